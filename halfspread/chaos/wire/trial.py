"""One seed over the wire: a storm of faults, calm in which the bot must recover, and then a shutdown."""

import asyncio
import contextlib
import logging
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from halfspread.chaos.dice import Dice
from halfspread.chaos.dropping import spare_markets
from halfspread.chaos.market import harsh_market
from halfspread.chaos.operator import Command, Operator
from halfspread.chaos.oracles.evidence import RECOVERY_NS
from halfspread.chaos.oracles.market_record import MarketRecord
from halfspread.chaos.oracles.referee import Referee
from halfspread.chaos.readout import statuses_of
from halfspread.chaos.trial import FUNDING_INTERVAL_NS, LOOK_NS, MIDNIGHT_NS, STORM_NS
from halfspread.chaos.wire.dropped_market import check_start_without, without
from halfspread.chaos.wire.isolation import separate_nonces
from halfspread.chaos.wire.margin import LiquidationHalt, leave_little_margin
from halfspread.chaos.wire.mishaps import WireMishaps
from halfspread.chaos.wire.process import WireProcess
from halfspread.chaos.wire.simulators import pointed_at, simulator_for
from halfspread.chaos.wire.watchdog import Host
from halfspread.config.model import Config
from halfspread.engine.events import MarketData
from halfspread.engine.instruments import Instrument
from halfspread.engine.units import MS, NEVER, SECOND
from halfspread.live.watchdog.switch import until
from halfspread.sim.model.market import SimMarket
from halfspread.sim.wire.server import SimServer
from halfspread.sim.wire.virtual_time.runner import run_in_virtual_time

_START_UP_NS = 3 * SECOND
_HOST_SHARE = 1 / 3  # Of crashes and suspends, those that take the watchdog too.
# In each second of the storm. The seed picks one.
_WIRE_CHANCES = {
    "dropped_market": (0, 0.1),
    "loss_elsewhere": (0, 0.1, 0.1),
    "twin": (0, 0, 0, 0, 0.02),
    "book_gap": (0, 0.1),
}
_POOR_SHARE = 0.25  # Of accounts.
_OFFENCES = {"limit_violations": "rate limit", "bad_signatures": "signature", "nonce_errors": "nonce"}


def run_wire_trial(config: Config, instruments: list[Instrument], seed: int, warm_up_ns: int = 0) -> Referee:
    """`warm_up_ns` of calm come first, for a strategy that watches before it quotes."""
    dice, warm_up_ns = Dice(seed), warm_up_ns + _START_UP_NS
    dice.chances |= {name: dice.choice(chances) for name, chances in _WIRE_CHANCES.items()}
    start_ns = MIDNIGHT_NS - warm_up_ns - dice.randrange(2 * STORM_NS)
    # The oracles allow for the config's latencies, so the wire is no slower.
    delay_s = min(config.backtest.order_latency_ms, config.backtest.response_latency_ms) * MS / SECOND
    with tempfile.TemporaryDirectory(prefix="halfspread-chaos-") as folder, separate_nonces():
        trial = _WireTrial(config, seed, dice, warm_up_ns, Path(folder))
        return run_in_virtual_time(
            trial.run(instruments), seed, start_ns=start_ns, delay_s=(delay_s / 10, delay_s)
        )


class _WireTrial:
    referee: Referee
    _process: WireProcess

    def __init__(self, config: Config, seed: int, dice: Dice, warm_up_ns: int, state_dir: Path) -> None:
        self._config, self._seed, self._dice = config, seed, dice
        self._warm_up_ns, self._state_dir = warm_up_ns, state_dir
        self._operator = Operator(config, seed)
        self._servers: dict[str, SimServer] = {}
        self._mishaps: list[WireMishaps] = []
        self._jobs: list[asyncio.Task[None]] = []
        self._absence_ns = 5 * SECOND  # At most, before the next start.
        self._is_ending = False
        self._liquidation_halts: list[LiquidationHalt] = []
        self._dropped: MarketRecord | None = None  # The next start leaves it out.
        self._away: MarketRecord | None = None  # This life of the bot does.

    async def run(self, instruments: list[Instrument]) -> Referee:
        self._start_ns = time.time_ns()
        for name, settings in self._config.venues.items():
            listed = [instrument for instrument in instruments if instrument.venue == name]
            self._servers[name] = simulator_for(settings.kind, listed, self._seed, self._generate_market)
            if self._servers[name].credentials() and self._dice.random() < _POOR_SHARE:
                leave_little_margin(self._servers[name].exchange, self._config, name, self._dice)
        async with contextlib.AsyncExitStack() as stack:
            for server in self._servers.values():
                await server.start()
                stack.push_async_callback(server.stop)
            self._seat_referee()
            stack.enter_context(_log_to(self.referee))
            await asyncio.sleep(0.1)
            self._start_bot()
            jobs = self._jobs
            jobs += map(asyncio.create_task, (self._restart_bot(), self._strike_each_second()))
            try:
                await self._storm_calm_and_stop(jobs)
            finally:
                self._process.kill()
                jobs += [mishaps.twin for mishaps in self._mishaps if mishaps.twin]
                for job in jobs:
                    job.cancel()
                await asyncio.wait([*jobs, self._process.task, *self._host.lose()])
        return self.referee

    def _start_bot(self) -> None:
        config = self._wired_config()
        if self._dropped is not self._away:
            saved = self._process.read_checkpoint().markets
            if self._away:
                self.referee.on_return(self._away.name, saved[self._away.name])
            if self._dropped:
                self.referee.on_drop(self._dropped.name, saved[self._dropped.name])
            self._away = self._dropped
        config = without(config, self._dropped) if self._dropped else config
        self._process = WireProcess(config, self.referee, self._host)

    def _wired_config(self) -> Config:
        return pointed_at(self._config, self._servers, self._state_dir)

    def _seat_referee(self) -> None:
        config = self._wired_config()
        exchanges = {name: server.exchange for name, server in self._servers.items()}
        self.referee = referee = Referee(config, exchanges, time.time_ns, has_watchdog=True)
        self._host = Host(referee)
        for name, server in self._servers.items():
            self._mishaps.append(WireMishaps(name, server, config.rules_for(name), self._dice, referee))
            self._liquidation_halts.append(LiquidationHalt(referee.evidence, name, server.exchange))
            if server.exchange.margin:
                referee.note(name, "little_margin")
            server.after_market = partial(self._tell_of_market, name)

    def _tell_of_market(self, venue: str, market: SimMarket) -> None:
        self.referee.on_market(f"{venue}:{market.instrument.symbol}")

    def _generate_market(self, instrument: Instrument) -> Iterator[MarketData]:
        times = self._start_ns, STORM_NS
        note = self.referee.note
        return harsh_market(instrument, self._seed, *times, note, FUNDING_INTERVAL_NS, self._warm_up_ns)

    async def _storm_calm_and_stop(self, jobs: list[asyncio.Task[None]]) -> None:
        referee, dice, storm_ns = self.referee, self._dice, self._start_ns + self._warm_up_ns

        async def watch(is_done: Callable[[], bool], deadline_ns: int) -> bool:
            """Also ends at the first violation."""
            while not referee.violations and not is_done():
                if time.time_ns() >= deadline_ns:
                    return False
                await asyncio.sleep(LOOK_NS / SECOND)
                for job in filter(asyncio.Task.done, jobs):
                    job.result()
                self._look()
            return True

        await watch(lambda: False, storm_ns)
        dice.is_storming = True
        await watch(lambda: False, storm_ns + STORM_NS)
        dice.is_storming = False
        for mishaps in self._mishaps:
            mishaps.calm_down()
        if not await watch(self._takes_commands, time.time_ns() + 2 * RECOVERY_NS):
            referee.violation("recovery", "", "the bot never started again")
        if not referee.violations and (referee.evidence.paused_ns < NEVER or dice.random() < 0.5):
            self._process.control("resume")
        settle_from_ns = time.time_ns() + SECOND
        if not await watch(
            lambda: self._has_recovered(settle_from_ns), self.referee.evidence.recovery_deadline_ns
        ):
            referee.violation(
                "recovery", "", f"it never settled: it owes {list(referee.evidence.owed_since_ns)}"
            )
        if not referee.violations:
            self._is_ending = True
            self._process.stop(self._operator.last_command(), in_storm=False)
            await watch(self._process.task.done, NEVER)

    def _takes_commands(self) -> bool:
        is_whole = not (self._dropped or self._away)
        return is_whole and self._process.is_running and not self._process.is_stopping

    def _has_recovered(self, from_ns: int) -> bool:
        calm_ns = max(from_ns, *self.referee.evidence.troubled_until_ns.values())
        is_calm = time.time_ns() > calm_ns and all(mishaps.is_over for mishaps in self._mishaps)
        return is_calm and self._takes_commands() and self.referee.is_settled

    def _look(self) -> None:
        for mishaps in self._mishaps:
            mishaps.tell_what_struck()
        evidence = self.referee.evidence
        # The last stop may bring a liquidation, or the first fill that a silent stream hides.
        if self._is_ending and max(evidence.venue_trouble_ns.values()) > evidence.stopped_ns:
            self._process.stopped_in_storm = True
        for name, server in self._servers.items():
            for count, check in _OFFENCES.items():
                # A stamp that is refused after the venue's clock has jumped counts as a nonce error.
                if getattr(server.venue, count) and not (check == "nonce" and server.venue.skew_ns):
                    self.referee.violation(
                        check, name, f"the simulator has counted {count.replace('_', ' ')}"
                    )
        self.referee.look(statuses_of(self._process.bot.engine) if self._process.is_running else None)
        for halt in self._liquidation_halts:
            halt.look()

    async def _restart_bot(self) -> None:
        while True:
            await asyncio.wait([self._process.task])
            if not self._process.task.cancelled():
                self._process.task.result()
            if self._is_ending:
                return
            absence_ns, self._absence_ns = self._dice.up_to(self._absence_ns), 5 * SECOND
            await asyncio.sleep(1 + absence_ns / SECOND)
            self._start_bot()

    async def _strike_each_second(self) -> None:
        dice, droppable = self._dice, spare_markets(self.referee.evidence)
        while True:
            await asyncio.sleep(dice.uniform(0.5, 1.5))
            if not dice.is_storming:
                continue
            for mishaps in self._mishaps:
                mishaps.strike()
            if not self._takes_commands():
                continue
            if dice.strikes("crash"):
                self._absence_ns = 35 * SECOND
                self._process.crash(with_host=dice.random() < _HOST_SHARE)
            elif dice.strikes("suspend"):
                seconds = 2 + dice.up_to(45 * SECOND) / SECOND
                self._process.suspend(seconds, with_host=dice.random() < _HOST_SHARE)
            elif (quoted := [market for market in droppable if market.orders]) and dice.strikes(
                "dropped_market"
            ):
                self._jobs.append(asyncio.create_task(self._drop_market(dice.choice(quoted))))
            elif command := self._operator.command():
                self.referee.faults[f"operator_{command}"] += 1
                self._obey(command)

    async def _drop_market(self, market: MarketRecord) -> None:
        """Ends this life of the bot, and lets it live one without the market."""
        referee, evidence, last = self.referee, self.referee.evidence, self._process
        self._dropped = market
        await self._end_life()
        ended_ns, last_known_size = time.time_ns(), last.read_checkpoint().markets[market.name].size
        for fault, is_left in (
            ("dropped_with_orders", market.orders),
            ("dropped_with_position", market.position),
        ):
            if is_left:
                referee.note(market.name, fault)
        await until(lambda: self._process.is_trading)
        is_excused = evidence.venue_trouble_ns[market.venue] > ended_ns
        check_start_without(market, evidence, self._process.alerts, last_known_size, is_excused=is_excused)
        await asyncio.sleep(self._dice.uniform(3, 25))
        self._dropped = None
        await self._end_life()

    async def _end_life(self) -> None:
        await until(lambda: self._process.is_trading and not self._process.is_stopping)
        process = self._process
        if self._dice.random() < 0.3:
            process.stop("stop", in_storm=True)
        else:
            process.crash(with_host=self._dice.random() < 0.7)
        await asyncio.wait([process.task])

    def _obey(self, command: Command) -> None:
        if command == "reload":
            self._config = self._operator.edited_config()
            self._process.reload(self._wired_config())
        elif command == "pause" or command == "resume":
            self._process.control(command)
        else:
            self._process.stop(command, in_storm=True)


class _TimelineHandler(logging.Handler):
    def __init__(self, referee: Referee) -> None:
        super().__init__(logging.WARNING)
        self._referee = referee

    def emit(self, record: logging.LogRecord) -> None:
        if record.name == "aiohttp.server":
            error = record.exc_info[1] if record.exc_info else None
            if not isinstance(error, ConnectionError):  # That is a client that died in mid-request.
                self._referee.violation("simulator", "", f"it failed to answer: {error!r}")
        else:
            self._referee.evidence.timeline.note_cause("", f"log: {record.getMessage()}")


@contextlib.contextmanager
def _log_to(referee: Referee) -> Iterator[None]:
    """Warnings are the normal course of a trial, so they go to its timeline and not to the screen."""
    handler, loggers = (
        _TimelineHandler(referee),
        list(map(logging.getLogger, ("halfspread", "aiohttp.server"))),
    )
    before = [(logger.handlers, logger.propagate) for logger in loggers]
    for logger in loggers:
        logger.handlers, logger.propagate = [handler], False
    try:
        yield
    finally:
        for logger, settings in zip(loggers, before, strict=True):
            logger.handlers, logger.propagate = settings
