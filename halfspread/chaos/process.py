"""The bot as a process that can crash or freeze: a core, its own clock, and what it has saved."""

from collections.abc import Callable
from typing import Any

import msgspec

from halfspread.assembly import Setup, build_engine
from halfspread.engine import events as ev
from halfspread.engine.bus import Bus, Subscription
from halfspread.engine.checkpoint import BookedEntry, Checkpoint
from halfspread.engine.core import Engine
from halfspread.engine.requests import Request
from halfspread.engine.units import NEVER
from halfspread.sim.virtual.schedule import Schedule


class Process:
    def __init__(
        self, schedule: Schedule, on_told: Callable[[ev.Event], None], on_alert: Callable[[ev.Alert], None]
    ) -> None:
        self._schedule = schedule
        self._on_told, self._on_alert = on_told, on_alert
        self._clock_error_ns = 0
        self._entries_published: Subscription[Any] = Bus().subscribe(ev.Fill)
        self._alerts = Bus().subscribe(ev.Alert)
        self._entries: list[BookedEntry] = []
        self._unread: list[ev.Event] = []  # What came while it was frozen.
        self.saved: Checkpoint | None = None
        self.engine: Engine | None = None
        self.is_frozen = False

    @property
    def now_ns(self) -> int:
        """By its own clock."""
        return self._schedule.time_ns + self._clock_error_ns

    @property
    def wake_ns(self) -> int:
        return NEVER if self.engine is None or self.is_frozen else self.engine.wake_ns - self._clock_error_ns

    def start(self, setup: Setup, clock_error_ns: int, venue_steps_ns: dict[str, int]) -> None:
        """`clock_error_ns` is how wrong the wall clock is as the process reads it."""
        self._clock_error_ns, true_ns, bus = clock_error_ns, self._schedule.time_ns, Bus()
        self._entries_published = bus.subscribe(ev.Fill, ev.FundingPayment)
        self._alerts = bus.subscribe(ev.Alert)
        self._alerts.on_ready = self._pass_on_alerts
        self.engine = build_engine(msgspec.structs.replace(setup, start_ns=true_ns + clock_error_ns), bus)
        for venue, step_ns in venue_steps_ns.items():
            self.measure_clock(venue, step_ns)
        if saved := self.saved:
            self.deliver(ev.Restarted(0, saved, self._entries))
        self.save()

    def measure_clock(self, venue: str, venue_step_ns: int) -> None:
        self.deliver(ev.ClockOffset(0, venue, venue_step_ns - self._clock_error_ns))

    def save(self) -> Checkpoint:
        assert self.engine is not None
        latest = self.engine.checkpoint()
        # As in the store, a market that has left the config keeps what was saved for it.
        earlier = self.saved.markets if self.saved else {}
        self.saved = msgspec.structs.replace(latest, markets=earlier | latest.markets)
        self._entries += [
            BookedEntry(event.market.partition(":")[0], event.key, event.venue_ns, None)
            for event in self._entries_published.drain()
        ]
        return self.saved

    def end(self) -> None:
        self.engine = None

    def thaw(self) -> None:
        unread, self._unread, self.is_frozen = self._unread, [], False
        for event in unread:
            self.deliver(event)

    def deliver(self, event: ev.Event) -> None:
        if self.is_frozen:
            self._unread.append(event)
        elif self.engine is not None:
            self._on_told(event)
            self.engine.apply(msgspec.structs.replace(event, recv_ns=self.now_ns))

    def decide(self) -> list[Request]:
        return [] if self.engine is None else self.engine.decide(self.now_ns)

    def _pass_on_alerts(self) -> None:
        for alert in self._alerts.drain():
            self._on_alert(alert)
