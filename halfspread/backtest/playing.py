"""Plays one feed to one or more backtests, chunk by chunk."""

import contextlib
import itertools
import random
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import msgspec

from halfspread.assembly import make_setup
from halfspread.backtest.feed import Feed, Progress
from halfspread.backtest.simulation import Simulation
from halfspread.backtest.tape.player import TapePlayer
from halfspread.backtest.tape.tape import Winder
from halfspread.backtest.timeline import Moment, timeline
from halfspread.config.model import Config
from halfspread.data.rows import Rows
from halfspread.data.source import SYNTHETIC_NOTICE
from halfspread.engine.bus import Bus
from halfspread.engine.errors import InputError
from halfspread.engine.events import Alert, Fill
from halfspread.engine.instruments import Instrument
from halfspread.runs.observer import ObserverFactory
from halfspread.strategies.loader import forget_files
from halfspread.times import time_text


class Run:
    def __init__(
        self, config: Config, instruments: list[Instrument], observer_factories: Sequence[ObserverFactory]
    ) -> None:
        self._config, self._instruments, self._observer_factories = config, instruments, observer_factories
        self._bus = Bus()
        self.fills, self.alerts = self._bus.subscribe(Fill), self._bus.subscribe(Alert, capacity=1000)
        self.random_state: Any = None
        self.numpy_random_state: Any = None

    def start(self, start_ns: int, notices: list[str], stack: contextlib.ExitStack) -> None:
        setup = make_setup(self._config, self._instruments, start_ns, simulated=True)
        self.setup = setup = msgspec.structs.replace(setup, data_notices=notices)
        self.simulation = simulation = Simulation(setup, self._config.backtest, self._bus)
        for make in self._observer_factories:
            simulation.observers.append(stack.enter_context(make(setup, simulation.engine)))
        self.player = TapePlayer(simulation) if TapePlayer.can_play(simulation) else None
        simulation.start()


def play_together(
    runs: Sequence[Run],
    feed: Feed,
    bounds_ns: tuple[int | None, int | None],
    about_data: dict[str, Any],
    progress: Progress | None,
) -> None:
    notices = [SYNTHETIC_NOTICE] * about_data["synthetic"] + about_data["warnings"]
    winder, has_started = Winder(delay_ns := feed.longest_delay_ns()), False
    with contextlib.ExitStack() as stack:
        for stretch in feed.stretches(*bounds_ns, progress):
            first_ns, chunks = _with_first_ns(stretch, delay_ns)
            for run in _in_turn(runs):
                if has_started:
                    run.simulation.skip_to(first_ns)
                else:
                    forget_files(keep_shared=len(runs) == 1)
                    run.start(max(first_ns, bounds_ns[0] or 0), notices, stack)
            has_started = True
            if runs[0].player:
                for tape in winder.tapes(chunks):
                    for run in _in_turn(runs):
                        assert run.player, "all have the same observers"
                        run.player.play(tape)
            else:
                for moments in _moments(chunks, delay_ns):
                    for run in _in_turn(runs):
                        run.simulation.play(moments)
        if not has_started:
            raise InputError(
                f"{feed.name} has no events in that range; it begins at {time_text(feed.first_ns)}"
            )
        for run in _in_turn(runs):
            run.simulation.stop()


def _moments(chunks: Iterable[Rows], delay_ns: int) -> Iterator[list[Moment]]:
    return timeline(itertools.chain.from_iterable(map(Rows.events, chunks)), delay_ns)


def _with_first_ns(stretch: Iterator[Rows], delay_ns: int) -> tuple[int, Iterator[Rows]]:
    """When the venue saw its first event, and the stretch unread."""
    read: list[Rows] = []

    def reading() -> Iterator[Rows]:
        for rows in stretch:
            read.append(rows)
            yield rows

    return next(_moments(reading(), delay_ns))[0][0], itertools.chain(read, stretch)


def _in_turn(runs: Sequence[Run]) -> Iterator[Run]:
    """Each keeps its own state of the global random generators, which a strategy may have seeded."""
    if len(runs) == 1:
        yield from runs
        return
    for run in runs:
        if run.random_state:
            random.setstate(run.random_state)
        if run.numpy_random_state:
            sys.modules["numpy.random"].set_state(run.numpy_random_state)
        yield run
        run.random_state = random.getstate()
        if numpy_random := sys.modules.get("numpy.random"):  # It is slow to load, and few strategies use it.
            run.numpy_random_state = numpy_random.get_state()
