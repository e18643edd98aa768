"""Follows one account's orders through the state table, whatever order the news comes in."""

import math
from collections import Counter, OrderedDict
from collections.abc import Iterator

from halfspread.engine.bus import Bus
from halfspread.engine.events import Alert, Fill, OrderChanged, OrderReport, OrderStatus, Outcome, Verdict
from halfspread.engine.instruments import Instrument
from halfspread.engine.market import Market
from halfspread.engine.nonces import ClientIds
from halfspread.engine.order import Order
from halfspread.engine.order_states import LIVE_STATES, TRANSITIONS, Signal, State
from halfspread.engine.requests import Action, OrderSpec
from halfspread.engine.units import MS, NEVER

_REMEMBERED_ORDERS = 5_000
_REMEMBERED_STRAYS = 1_000
_REPORT_SIGNALS = {
    OrderStatus.OPEN: Signal.SEEN_OPEN,
    OrderStatus.FILLED: Signal.SEEN_FILLED,
    OrderStatus.CANCELED: Signal.SEEN_CANCELED,
    OrderStatus.REJECTED: Signal.SEEN_REJECTED,
}
_AWAITING_NEWS = frozenset({State.PLACING, State.CANCELING, State.REPLACING})


class OrderTracker:
    def __init__(self, markets: dict[str, Market], ids: ClientIds, timeout_ns: int, bus: Bus) -> None:
        self._markets = markets
        self._ids = ids
        self._timeout_ns = timeout_ns
        self._bus = bus
        self._active: dict[int, Order] = {}
        self._ended: OrderedDict[int, Order] = OrderedDict()
        self._by_venue_id: dict[tuple[str, str], Order] = {}
        # News that names only a venue id, which a later reply may tie to an order of ours.
        self._strays: OrderedDict[tuple[str, str], tuple[int, OrderReport | None]] = OrderedDict()
        # Ended as far as we know, and cancelled all the same, in case the list that shows them is right.
        self.to_sweep: dict[int, Order] = {}
        self.transitions: Counter[State] = Counter()
        self.last_change_ns = 0

    def __iter__(self) -> Iterator[Order]:
        """The orders that are live, or have fills still to come."""
        return iter(list(self._active.values()))

    def __len__(self) -> int:
        return len(self._active)

    def find(self, client_id: int, market: str = "", venue_id: str = "") -> Order | None:
        if client_id:
            return self._active.get(client_id) or self._ended.get(client_id)
        return self._by_venue_id.get((market, venue_id))

    def may_be_ours(self, fill: Fill) -> bool:
        if fill.client_id:
            return self._ids.is_ours(fill.client_id)
        unnamed = (order for order in self._markets[fill.market].orders.values() if not order.venue_id)
        return (fill.market, fill.venue_id) in self._by_venue_id or any(unnamed)

    def add(self, order: Order, now_ns: int) -> None:
        """Called before the order is sent, since its fill may beat its reply."""
        self._markets[order.market].prices.on_our_order(order)
        self._entered_state(order, now_ns, "")

    def signal(self, order: Order, signal: Signal, now_ns: int, reason: str = "") -> None:
        state = TRANSITIONS[order.state].get(signal)
        if state is None:
            return
        if not order.is_live and state in LIVE_STATES:
            order.cancel_wanted, order.is_cancel_answered = True, False
            self.to_sweep.pop(order.client_id, None)
            self._markets[order.market].prices.on_our_order(order)
            self._bus.publish(Alert(now_ns, "warning", "reconcile", f"{_name(order)} turned up again"))
        order.state = state
        self._entered_state(order, now_ns, reason)
        if state is State.REJECTED and order.replaces:
            self._replacement_failed(order, now_ns)

    def expire(self, now_ns: int) -> None:
        for order in [order for order in self._active.values() if order.deadline_ns <= now_ns]:
            self.signal(order, Signal.DOUBT, now_ns, "no answer in time")

    def hurry_exits(self) -> None:
        for market in self._markets.values():
            market.back_offs.hurry_exits()

    def on_verdict(self, action: Action, verdict: Verdict, now_ns: int) -> None:
        order = self.find(verdict.client_id) or self.to_sweep.get(verdict.client_id)
        if order is None:
            return
        if action is Action.CANCEL:
            self._on_cancel_verdict(order, verdict, now_ns)
        elif verdict.outcome is Outcome.ACCEPTED:
            self._name_order(order, verdict.venue_id, now_ns)
            self._markets[order.market].back_offs.on_accepted(order)
            if not order.cancels_sent:  # Else this reply is older than what we know.
                self.signal(order, Signal.ACCEPTED, now_ns)
        elif verdict.outcome is Outcome.UNKNOWN:
            if order.state is State.PLACING:
                self.signal(order, Signal.DOUBT, now_ns, verdict.reason)
        else:
            self._on_refusal(order, verdict, now_ns)

    def on_report(self, report: OrderReport, now_ns: int) -> None:
        if (market := self._markets[report.market]).untraced.by_venue_id:
            market.untraced.on_report(report, market.instrument.lot_float)
        order = self.find(report.client_id, report.market, report.venue_id)
        if order is None:
            if not report.client_id:
                self._keep_stray(report.market, report.venue_id, 0, report)
            elif report.status is OrderStatus.OPEN and self._ids.is_ours(report.client_id):
                self.adopt(report, now_ns)
            return
        if not order.venue_id:
            self._name_order(order, report.venue_id, now_ns)
        if report.lots > order.lots:
            order.lots = report.lots
        filled_lots = report.filled_lots
        if report.status is OrderStatus.FILLED and not filled_lots:
            filled_lots = order.lots
        if filled_lots > order.reported_lots:
            order.reported_lots, order.reported_ns = filled_lots, now_ns
        if order.replaces:
            lived = report.status is OrderStatus.OPEN or report.filled_lots > 0
            self._settle_replaced(order, report.venue_id, now_ns, lived=lived)
        ended_unasked = order.is_live and not order.cancel_wanted and not filled_lots
        if ended_unasked and report.status is not OrderStatus.OPEN:
            self._markets[order.market].back_offs.on_failure(order, now_ns, routine=True)
        state = order.state
        self.signal(order, _REPORT_SIGNALS[report.status], now_ns, report.reason)
        if order.state is state:  # Else it has been filed.
            self.file(order)

    def on_fill(self, fill: Fill, lots: int, now_ns: int) -> None:
        """For a fill that has just been booked for the first time."""
        self._markets[fill.market].untraced.on_fill(fill)
        order = self.find(fill.client_id, fill.market, fill.venue_id)
        if order is not None:
            self._name_order(order, fill.venue_id, now_ns)
            if order.replaces and fill.client_id:  # Its reports may all be lost.
                self._settle_replaced(order, fill.venue_id, now_ns, lived=True)
            self._count_fill(order, lots, now_ns)
        elif not fill.client_id:
            self._keep_stray(fill.market, fill.venue_id, lots, None)

    def adopt(self, report: OrderReport, now_ns: int) -> None:
        """Takes on an order that an earlier run of this bot left, so as to cancel it."""
        client_id = report.client_id or -self._ids.issue(now_ns)
        order = Order(client_id, report.market, report.side, report.price_ticks, report.lots, now_ns)
        order.state, order.cancel_wanted, order.is_leftover = State.OPEN, True, True
        # The list may be older than fills that were booked under this venue id.
        order.booked_lots, _ = self._strays.pop((order.market, report.venue_id), (0, None))
        order.reported_lots = report.filled_lots
        order.excused_lots = max(0, report.filled_lots - order.booked_lots)
        order.sent_ns = min(now_ns, report.venue_ns)
        self._markets[order.market].prices.on_our_order(order)
        self._entered_state(order, now_ns, "left by an earlier run")
        self._name_order(order, report.venue_id, now_ns)
        self._bus.publish(Alert(now_ns, "warning", "reconcile", f"cancelling leftover {_name(order)}"))

    def sweep(self, order: Order) -> None:
        if not order.is_gone and order.client_id not in self.to_sweep:
            order.is_cancel_answered, order.cancels_unanswered = False, 0
            self.to_sweep[order.client_id] = order

    def sweep_leftover(self, spec: OrderSpec, now_ns: int) -> None:
        """An order that the last run had out. A stale list would hide it, so it is cancelled by its id."""
        order = Order(spec.client_id, spec.market, spec.side, spec.price_ticks, spec.lots, spec.sent_ns)
        self._markets[order.market].prices.on_our_order(order)
        order.state, order.is_live = State.ABSENT, False
        order.changed_ns, order.excused_lots = now_ns, spec.lots
        self._ended[order.client_id], order.is_leftover = order, True
        self._name_order(order, spec.venue_id, now_ns)
        self.sweep(order)

    def excuse(self, order: Order) -> None:
        """Stops waiting for the fills that were announced for it."""
        order.excused_lots += order.unbooked_lots
        self.file(order)

    def rescale(self, market: Market, old: Instrument) -> None:
        """Into a market's new ticks and lots. A live order is now only rounded, and so is cancelled."""
        ticks_ratio, lots_ratio = old.tick / market.instrument.tick, old.lot / market.instrument.lot
        for order in (*self._ended.values(), *market.orders.values()):
            if order.market == market.name:
                order.price_ticks = round(order.price_ticks * ticks_ratio)
                order.lots = math.ceil(order.lots * lots_ratio)
                order.booked_lots = math.floor(order.booked_lots * lots_ratio)
                order.reported_lots = math.floor(order.reported_lots * lots_ratio)
                order.excused_lots = math.ceil(order.excused_lots * lots_ratio) + (order.booked_lots > 0)
                order.cancel_wanted = True
        for order in market.orders.values():
            market.prices.on_our_order(order)
        market.order_changes += 1

    def file(self, order: Order) -> None:
        """Keeps an order among the active ones for exactly as long as it can move the position."""
        market = self._markets[order.market]
        market.order_changes += 1
        if order.is_live or order.unbooked_lots:
            if self._active.get(order.client_id) is not order:
                self._active[order.client_id] = market.orders[order.client_id] = order
                self._ended.pop(order.client_id, None)
        elif self._active.pop(order.client_id, None):
            del market.orders[order.client_id]
            self._ended[order.client_id] = order
            if len(self._ended) > _REMEMBERED_ORDERS:
                _, oldest = self._ended.popitem(last=False)
                if self._by_venue_id.get((oldest.market, oldest.venue_id)) is oldest:
                    del self._by_venue_id[oldest.market, oldest.venue_id]

    def _entered_state(self, order: Order, now_ns: int, reason: str) -> None:
        state = order.state
        order.is_live = state in LIVE_STATES
        order.changed_ns = self.last_change_ns = now_ns
        order.lookups_missed = 0
        awaiting = state in _AWAITING_NEWS or (order.immediate and state is State.OPEN)
        order.deadline_ns = now_ns + self._timeout_ns if awaiting else NEVER
        # An immediate order that has not ended in time may be resting after all.
        if order.immediate and state is State.UNKNOWN:
            order.cancel_wanted = True
        self.transitions[state] += 1
        self.file(order)
        if not self._bus.is_heard(OrderChanged):
            return
        self._bus.publish(
            OrderChanged(
                now_ns,
                now_ns,
                order.market,
                order.client_id,
                state.value,
                order.side,
                order.price_ticks,
                order.lots,
                reason,
            )
        )

    def _on_refusal(self, order: Order, verdict: Verdict, now_ns: int) -> None:
        routine = verdict.outcome not in (Outcome.REFUSED, Outcome.NO_FUNDS)
        self._markets[order.market].back_offs.on_failure(order, now_ns, routine=routine)
        self._markets[order.market].reject_count += verdict.outcome is not Outcome.NOT_SENT
        if not routine:
            self._bus.publish(Alert(now_ns, "warning", "refused", f"{_name(order)}: {verdict.reason}"))
        self.signal(order, Signal.REFUSED, now_ns, verdict.reason or verdict.outcome.value)

    def _on_cancel_verdict(self, order: Order, verdict: Verdict, now_ns: int) -> None:
        if verdict.outcome is Outcome.UNKNOWN:
            order.cancels_unanswered += 1
        elif verdict.outcome is not Outcome.NOT_SENT:
            order.is_cancel_answered = True
            order.is_gone = verdict.outcome is Outcome.NOT_FOUND and bool(order.venue_id)
        if order.is_cancel_settled and order.client_id in self.to_sweep:
            del self.to_sweep[order.client_id]
            self.last_change_ns = now_ns
        if verdict.outcome is Outcome.ACCEPTED or order.state is not State.CANCELING:
            return
        if verdict.outcome is Outcome.NOT_FOUND:
            # It has probably filled. The stream gets a moment to say so before the order is looked up.
            order.deadline_ns = min(order.deadline_ns, now_ns + 500 * MS)
        elif verdict.outcome is Outcome.UNKNOWN:
            self.signal(order, Signal.DOUBT, now_ns, verdict.reason)
        else:
            if verdict.outcome is not Outcome.NOT_SENT:
                message = f"cancel of {_name(order)}: {verdict.reason}"
                self._bus.publish(Alert(now_ns, "warning", "refused", message))
            self.signal(order, Signal.CHANGE_REFUSED, now_ns, verdict.reason)

    def _settle_replaced(self, order: Order, venue_id: str, now_ns: int, *, lived: bool) -> None:
        """The first news of a replacement says whether the original is gone."""
        original = self.find(order.replaces)
        if original is None or not (lived or venue_id == original.venue_id):
            self._replacement_failed(order, now_ns)
            return
        order.replaces = 0
        original.replaced_by = order.client_id
        # A replacement's cumulative figure includes the original's fills.
        order.excused_lots += original.booked_lots + original.excused_lots
        self.signal(original, Signal.SEEN_REPLACED, now_ns)

    def _replacement_failed(self, order: Order, now_ns: int) -> None:
        original, order.replaces = self.find(order.replaces), 0
        if original is not None and original.state is State.REPLACING:
            self.signal(original, Signal.CHANGE_REFUSED, now_ns)

    def _count_fill(self, order: Order, lots: int, now_ns: int) -> None:
        order.booked_lots += lots
        self._markets[order.market].back_offs.on_fill(order)
        if order.booked_lots >= order.lots:
            self.signal(order, Signal.SEEN_FILLED, now_ns)
        elif order.state is State.PLACING:
            self.signal(order, Signal.SEEN_OPEN, now_ns)
        self.file(order)
        while order.replaced_by and (successor := self.find(order.replaced_by)):
            order = successor
            order.excused_lots += lots
            self.file(order)

    def _name_order(self, order: Order, venue_id: str, now_ns: int) -> None:
        if not venue_id or order.venue_id:
            return
        order.venue_id = venue_id
        self._by_venue_id[order.market, venue_id] = order
        lots, report = self._strays.pop((order.market, venue_id), (0, None))
        if lots:
            self._count_fill(order, lots, now_ns)
        if report:
            self.on_report(report, now_ns)

    def _keep_stray(self, market: str, venue_id: str, lots: int, report: OrderReport | None) -> None:
        earlier_lots, earlier = self._strays.get((market, venue_id), (0, None))
        if report is None or (earlier and earlier.status is not OrderStatus.OPEN):
            report = earlier
        self._strays[market, venue_id] = (earlier_lots + lots, report)
        if len(self._strays) > _REMEMBERED_STRAYS:
            self._strays.popitem(last=False)


def _name(order: Order) -> str:
    return f"{order.side.name.lower()} order {order.client_id} on {order.market}"
