"""The only measuring done on the quoting path: a type check for each event, and two times a batch."""

from prometheus_client import Histogram

from halfspread.connectors.clock import Clock
from halfspread.engine.core import Engine
from halfspread.engine.events import BatchReply, Event
from halfspread.engine.requests import Action, Batch, Request
from halfspread.engine.units import SECOND

_LOCAL_BUCKETS_S = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5)
_NETWORK_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)


class Timings:
    """An observer of the driver."""

    def __init__(self, engine: Engine, clock: Clock) -> None:
        self._engine = engine
        self._clock = clock
        # When each batch was sent, and when its book came. Every batch ends in a reply, which bounds this.
        self._times_ns: dict[tuple[str, int], tuple[int, int]] = {}
        self.decided_ns = 0
        self.loop_lag = Histogram(
            "halfspread_event_loop_lag_seconds",
            "How late a timer of the event loop fires.",
            registry=None,
            buckets=_LOCAL_BUCKETS_S,
        )
        self.tick_to_send = Histogram(
            "halfspread_tick_to_send_seconds",
            "From a book update's arrival until the batch after it is handed over for signing.",
            ["venue"],
            registry=None,
            buckets=_LOCAL_BUCKETS_S,
        )
        self.ack = Histogram(
            "halfspread_ack_seconds",
            "From handing a batch over until its reply, or its timeout.",
            ["venue", "action"],
            registry=None,
            buckets=_NETWORK_BUCKETS_S,
        )
        self._tick_to_send_of = {venue: self.tick_to_send.labels(venue) for venue in engine.desks}
        self._ack_of = {(v, action): self.ack.labels(v, action) for v in engine.desks for action in Action}

    def on_event(self, event: Event) -> None:
        if type(event) is BatchReply and (times := self._times_ns.pop((event.venue, event.request_id), None)):
            sent_ns, tick_ns = times
            self._ack_of[event.venue, event.action].observe((event.recv_ns - sent_ns) / SECOND)
            if tick_ns:
                self._tick_to_send_of[event.venue].observe((sent_ns - tick_ns) / SECOND)

    def on_decision(self, now_ns: int, requests: list[Request]) -> None:
        for request in requests:
            if type(request) is Batch:
                tick_ns = self._engine.markets[request.orders[0].market].prices.book.recv_ns
                tick_ns *= tick_ns > self.decided_ns  # Else something other than the book brought it about.
                self._times_ns[request.venue, request.request_id] = self._clock.now_ns(), tick_ns
        self.decided_ns = now_ns
