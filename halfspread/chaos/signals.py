"""A user's own process that sends whatever signals the strategy asks for, and in a storm sends them badly."""

import random

from halfspread.chaos.process import Process
from halfspread.chaos.readout import signals_read_by
from halfspread.chaos.world import World
from halfspread.engine.events import SignalUpdate
from halfspread.engine.units import HOUR, SECOND

SIGNAL_FAULTS = ("stale_signal", "wild_signal", "stopped_signal")

_FAULT_CHANCE = 0.1  # In a second.
_LONGEST_FAULT_NS = 12 * SECOND
_WILD_VALUES = (1e-300, 30.0, 1e3, 1e9, 1e300)


class SignalSender:
    """Sound values wander between -1 and 1."""

    def __init__(self, venue: str, process: Process, world: World, seed: int) -> None:
        self._venue, self._process, self._world = venue, process, world
        self._rng = random.Random(f"signals {seed}")
        self._values: dict[str, float] = {}
        self._fault, self._fault_until_ns = "", 0
        self.is_wild = False  # The values last sent.

    def send(self) -> None:
        """Once a second."""
        rng, engine = self._rng, self._process.engine
        if engine is None or not (names := signals_read_by(engine)) or self._fault_now() == "stopped_signal":
            return
        self.is_wild = self._fault == "wild_signal"
        age_ns = rng.choice((8 * SECOND, 23 * HOUR)) if self._fault == "stale_signal" else 0
        for name in names:
            value = self._values[name] = max(-1.0, min(1.0, self._values.get(name, 0) + rng.gauss(0, 0.2)))
            if self.is_wild:
                value = rng.choice((-1, 1)) * rng.choice(_WILD_VALUES)
            self._world.deliver(SignalUpdate(0, self._venue, self._process.now_ns - age_ns, name, value))

    def _fault_now(self) -> str:
        rng, now_ns = self._rng, self._world.schedule.time_ns
        if now_ns >= self._fault_until_ns or not self._world.dice.is_storming:
            self._fault = ""
        if not self._fault and self._world.dice.is_storming and rng.random() < _FAULT_CHANCE:
            self._fault = rng.choice(SIGNAL_FAULTS)
            self._fault_until_ns = now_ns + rng.randrange(_LONGEST_FAULT_NS)
            self._world.referee.note(self._venue, self._fault)
        return self._fault
