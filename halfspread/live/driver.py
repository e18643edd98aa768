"""Runs the core on the event loop: events go in as they come, and it decides once they are all in."""

import asyncio
from collections.abc import Callable

from halfspread.connectors.clock import LAPSE_NS, Clock
from halfspread.engine.core import Engine
from halfspread.engine.events import Alert, BatchReply, Control, Event, Outcome, Verdict
from halfspread.engine.requests import Action, Batch, Request
from halfspread.engine.units import MS, NEVER, SECOND
from halfspread.runs.observer import Observer

_LONGEST_DECISION_NS = SECOND


class Driver:
    def __init__(self, engine: Engine, clock: Clock, send: Callable[[Request], None]) -> None:
        self.observers: list[Observer] = []
        self.on_lapse: list[Callable[[int], None]] = []  # Told of a gap in time, before the core is.
        self.shortest_lapse_ns = LAPSE_NS
        self._awake_ns = NEVER
        self._engine = engine
        self._clock = clock
        self._send = send
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.Handle | None = None
        self._timer_ns = 0  # Nothing is decided before `start`.
        # Done once the core has stopped cleanly. Holds the exception if the core or a task of its failed.
        self.ended: asyncio.Future[None] = self._loop.create_future()

    @property
    def has_decided(self) -> bool:
        return self._awake_ns < NEVER

    def start(self) -> None:
        self._schedule()

    def apply(self, event: Event) -> None:
        if self.ended.done():
            return
        try:
            if event.recv_ns - self._awake_ns > self.shortest_lapse_ns:
                self._note_lapse()
            for observer in self.observers:
                observer.on_event(event)
            self._engine.apply(event)
        except Exception as error:
            self.fail(error)
            return
        if self._engine.wake_ns < self._timer_ns:
            self._schedule()

    def _note_lapse(self) -> None:
        now_ns = self._clock.now_ns()
        gap_ns, self._awake_ns = now_ns - self._awake_ns, now_ns
        for callback in self.on_lapse if gap_ns > self.shortest_lapse_ns else ():
            callback(gap_ns)

    def halt(self, reason: str) -> None:
        self.apply(Control(self._clock.now_ns(), "halt", reason))

    def _schedule(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        wait_ns = self._engine.wake_ns - self._clock.now_ns()
        if wait_ns <= 0:
            # Not at once: frames that have already arrived are applied first, so no backlog is traded on.
            self._timer, self._timer_ns = self._loop.call_soon(self._decide), 0
        else:
            # uvloop's timers count whole milliseconds, and may fire early.
            self._timer = self._loop.call_later((wait_ns + MS) / SECOND, self._decide)
            self._timer_ns = self._engine.wake_ns

    def fail(self, error: BaseException) -> None:
        if self.ended.done():
            self._loop.call_exception_handler(
                {"message": "a failure after the core ended", "exception": error}
            )
        else:
            self.ended.set_exception(error)

    def fail_if_raised(self, task: asyncio.Task[None]) -> None:
        """The done callback of a task that the core cannot do without."""
        if not task.cancelled() and (error := task.exception()):
            self.fail(error)

    def close(self) -> None:
        self.ended.cancel()

    def _hold_back(self, batch: Batch) -> None:
        now_ns, reason = self._clock.now_ns(), "deciding took so long that its price is old"
        verdicts = [Verdict(order.client_id, Outcome.NOT_SENT, reason=reason) for order in batch.orders]
        self.apply(Alert(now_ns, "warning", "strategy", f"orders held back: {reason}"))
        self.apply(BatchReply(now_ns, batch.venue, batch.request_id, batch.action, verdicts))

    def _decide(self) -> None:
        self._timer, self._timer_ns = None, 0
        if self.ended.done():
            return
        try:
            while (now_ns := self._clock.now_ns()) - self._awake_ns > self.shortest_lapse_ns:
                self._note_lapse()
            self._awake_ns = now_ns
            requests = self._engine.decide(now_ns)
            for observer in self.observers:
                observer.on_decision(now_ns, requests)
            too_old = bool(requests) and self._clock.now_ns() - now_ns > _LONGEST_DECISION_NS
            for request in requests:
                if too_old and isinstance(request, Batch) and request.action is not Action.CANCEL:
                    self._hold_back(request)
                else:
                    self._send(request)
        except Exception as error:
            self.fail(error)
            return
        if self._engine.finished:
            self.ended.set_result(None)
        else:
            self._schedule()
