"""Turns the newest wanted quotes into batches, at the moment there is budget to send them.

Nothing is queued: what cannot go now is worked out afresh next time, so a superseded quote is never sent.
"""

from halfspread.engine.account import Account
from halfspread.engine.batcher import Batcher
from halfspread.engine.diff import Change, diff_side
from halfspread.engine.events import BatchReply, Outcome, Verdict
from halfspread.engine.instruments import BUY, SELL, Side
from halfspread.engine.limiter import Priority
from halfspread.engine.market import Market, WantedTake
from halfspread.engine.order import Order
from halfspread.engine.order_states import Signal, State
from halfspread.engine.reasons import NO_REASON, Reason
from halfspread.engine.requests import Action, Batch
from halfspread.engine.settings import ExecutionSettings
from halfspread.engine.stages import Exposure, Guard
from halfspread.engine.units import BPS, MS, NEVER

_CANCEL_RETRY_NS = 250 * MS


class Executor:
    """One for each account."""

    def __init__(
        self, account: Account, settings: ExecutionSettings, guard: Guard, exposure: Exposure
    ) -> None:
        self._account = account
        self._guard = guard
        self._exposure = exposure
        self._batcher = Batcher(account)
        self._price_tolerance = settings.price_tolerance_bps * BPS
        self._size_tolerance = settings.size_tolerance
        self._can_replace = settings.use_replace and account.rules.max_replace_batch > 0
        self._in_flight: dict[int, tuple[Batch, int]] = {}
        self._now_ns = 0
        self._waiting: set[Market] = set()  # Markets with something held back.
        self._diffed: dict[Market, tuple[object, ...]] = {}  # What each market was last worked out from.
        self._served_ns = dict.fromkeys(account.markets, 0)
        self.retry_ns = NEVER  # When something held back for time or budget can go.
        self.orders_sent = 0
        self.cancels_sent = 0
        self.replaces_sent = 0

    def plan(self, now_ns: int) -> list[Batch]:
        """Cancels first, then exits and hedges, then the touch, then outer levels."""
        if now_ns >= self.retry_ns:
            self.retry_ns = NEVER
            self._look_again()
        markets = []
        for market in self._account.markets.values():
            if self._diffed.get(market) != (market.order_changes, market.wanted, market.take):
                markets.append(market)
        return self._plan(markets, now_ns) if markets or self._account.orders.to_sweep else []

    def _plan(self, markets: list[Market], now_ns: int) -> list[Batch]:
        self._now_ns, diffed = now_ns, self._diffed
        changes = [change for market in markets for change in self._diff(market)]
        unwanted = [order for market in markets for order in market.orders.values() if order.cancel_wanted]
        for order in (*unwanted, *self._account.orders.to_sweep.values()):
            self._send_cancel(order)
        for market in markets:
            if market.take and self._send_take(market, market.take):
                self._exposure.on_sent(market)
        # Short of budget, markets take turns.
        if len(changes) > 1:
            changes.sort(key=lambda c: (not c[2].level.reduce_only, c[2].rank, self._served_ns[c[0].name]))
        for market, side, change in changes:
            self._send_quote(market, side, change)
        for market in markets:
            diffed[market] = (market.order_changes, market.wanted, market.take)
            if any(market.delayed.values()):
                self._waiting.add(market)
        batches = self._batcher.take()
        for batch in batches:
            self._in_flight[batch.request_id] = (batch, now_ns + self._account.timeout_ns)
        return batches

    def on_reply(self, reply: BatchReply, now_ns: int) -> None:
        verdicts = {verdict.client_id: verdict for verdict in reply.verdicts}
        if reply.request_id in self._in_flight:
            batch, _ = self._in_flight.pop(reply.request_id)
            self._account.limiter.settle(self._account.rules.cost(batch.action, len(batch.orders)), now_ns)
            for order in batch.orders:
                if order.client_id not in verdicts:
                    verdicts[order.client_id] = Verdict(order.client_id, Outcome.UNKNOWN, reason="no result")
        for verdict in verdicts.values():
            self._account.orders.on_verdict(reply.action, verdict, now_ns)
        if self._waiting:
            self.retry_ns = now_ns

    def on_budget_freed(self, now_ns: int) -> None:
        self.retry_ns = now_ns

    def withdraw(self, order: Order) -> None:
        order.cancel_wanted = True
        self._diffed.pop(self._account.markets[order.market], None)

    def expire(self, now_ns: int) -> None:
        if self._waiting:
            self._look_again()  # Room and quota come free with no event to say so.
        for batch, deadline_ns in list(self._in_flight.values()):
            if deadline_ns <= now_ns:
                self.on_reply(BatchReply(now_ns, batch.venue, batch.request_id, batch.action, []), now_ns)
        self._account.orders.expire(now_ns)

    def _look_again(self) -> None:
        for market in self._waiting:
            self._diffed.pop(market, None)
        self._waiting.clear()

    def _diff(self, market: Market) -> list[tuple[Market, Side, Change]]:
        entries, market.delayed = [], {BUY: NO_REASON, SELL: NO_REASON}
        quotes: dict[Side, list[Order]] = {BUY: [], SELL: []}
        for order in market.orders.values():
            if order.is_live and not order.immediate:
                quotes[order.side].append(order)
        for side, orders in quotes.items():
            changes, cancels = diff_side(
                side, market.wanted[side], orders, self._price_tolerance, self._size_tolerance
            )
            for order in cancels:
                order.cancel_wanted = True
            for change in changes:
                entries.append((market, side, change))
        return entries

    def _send_cancel(self, order: Order) -> None:
        """A wish to cancel an order that is still in flight is kept, and carried out once it exists."""
        account, now_ns = self._account, self._now_ns
        order.cancel_wanted = True
        if order.state not in (State.OPEN, State.UNKNOWN) and order.client_id not in account.orders.to_sweep:
            return
        if not account.can_cancel(order):
            return
        ready_ns = self._batcher.ready_ns(Action.CANCEL, order.market, Priority.CANCEL, now_ns)
        if self._must_wait(max(ready_ns, order.next_cancel_ns)):
            self._waiting.add(account.markets[order.market])
            return
        order.next_cancel_ns = now_ns + (_CANCEL_RETRY_NS << min(order.cancels_sent, 4))
        order.cancels_sent += 1
        self.cancels_sent += 1
        self._batcher.add(Action.CANCEL, order)
        account.orders.signal(order, Signal.CANCEL_SENT, now_ns)
        if account.governor:
            account.governor.spend(now_ns, cancel=True)

    def _send_take(self, market: Market, take: WantedTake) -> bool:
        if market.has_immediate_order:
            return False
        side = take.side
        room_lots = self._guard.room_lots(market, take)
        in_the_way = crossed = _crossed_by(market, side, take.price_ticks)
        if take.is_exit and room_lots < take.lots:
            in_the_way = crossed + [o for o in market.orders.values() if o.side is side and o.is_live]
        for order in in_the_way:
            self._send_cancel(order)
        # A cancel is worth one round trip. After that, an exit goes as far as it safely can.
        is_clearing = any(o.state is not State.UNKNOWN and o.cancels_sent < 2 for o in in_the_way)
        if take.is_exit and crossed and not is_clearing:
            take = _short_of(market, take, crossed)
        take = take._replace(lots=min(take.lots, room_lots))
        reason = self._obstacle(market, take, Action.PLACE, immediate=True, essential=True)
        if not reason and (is_clearing or not market.instrument.meets_minimum(take.price_ticks, take.lots)):
            reason = Reason.POSITION_LIMIT
        if reason:
            market.delayed[side] = reason
            return False
        self._send_order(Action.PLACE, self._new_order(market, take, immediate=True))
        return True

    def _send_quote(self, market: Market, side: Side, change: Change) -> None:
        (ticks, wanted_lots, reduce_only), old = change.level, change.old
        if old is not None and old.cancel_wanted:
            old = None  # A hedge has just taken it out of the way.
        # An order that offers a better price or more size than is wanted must not stay, budget or not.
        dangerous = old is not None and (
            (old.price_ticks - ticks) * side > ticks * self._price_tolerance
            or old.resting_lots > wanted_lots * (1 + self._size_tolerance)
            or (reduce_only and not old.is_exit)
        )
        terms = WantedTake(side, ticks, wanted_lots, reduce_only, reduce_only)
        room_lots = self._guard.room_lots(market, terms)
        if (take := market.take) and take.side is side:
            room_lots -= take.lots
        if room_lots < wanted_lots:
            terms = terms._replace(lots=room_lots)
        fits = terms.lots >= wanted_lots * (1 - self._size_tolerance)
        fits = fits and market.instrument.meets_minimum(ticks, terms.lots)
        # Venues do not agree on what replacing a part-filled order means, and none changes an order's flags.
        is_whole = old is not None and old.resting_lots == old.lots and old.is_exit == reduce_only
        replace = self._can_replace and fits and is_whole
        action = Action.REPLACE if replace else Action.PLACE
        reason = self._obstacle(market, terms, action, immediate=False, essential=old is None or dangerous)

        if old is not None and replace and not reason:
            if not old.replaces:  # Else the venue has yet to report its last replacement.
                order = self._new_order(market, terms, immediate=False)
                order.replaces, old.cancel_wanted = old.client_id, True
                self._account.orders.signal(old, Signal.REPLACE_SENT, self._now_ns)
                self.replaces_sent += 1
                self._send_order(Action.REPLACE, order)
            return
        if old is not None and (dangerous or not reason):
            self._send_cancel(old)
            reason = reason or self._lack_of_budget(market, action, Priority.QUOTE, essential=True)
        if reason or not fits:
            market.delayed[side] = reason or Reason.POSITION_LIMIT
        else:
            self._send_order(Action.PLACE, self._new_order(market, terms, immediate=False))

    def _obstacle(
        self, market: Market, terms: WantedTake, action: Action, *, immediate: bool, essential: bool
    ) -> Reason:
        (side, ticks, _, _, is_exit), account, take = terms, self._account, market.take
        if self._must_wait(market.back_offs.of(side, is_exit, immediate).until_ns):
            return Reason.BACKING_OFF
        if _crossed_by(market, side, ticks):
            return Reason.OWN_CROSS
        if take and take.side is not side and (ticks - take.price_ticks) * side >= 0:
            return Reason.OWN_CROSS
        if immediate and is_exit:
            if len(account.orders) >= account.rules.max_open_orders:
                return Reason.OPEN_ORDER_LIMIT
        elif action is Action.PLACE and not self._guard.may_add_order(market):
            return Reason.OPEN_ORDER_LIMIT
        priority = (Priority.EXIT if is_exit else Priority.READ) if immediate else Priority.QUOTE
        return self._lack_of_budget(market, action, priority, essential)

    def _lack_of_budget(self, market: Market, action: Action, priority: Priority, essential: bool) -> Reason:
        account, now_ns = self._account, self._now_ns
        if account.governor and (reason := account.governor.refusal(priority, essential, now_ns)):
            return reason
        if self._must_wait(self._batcher.ready_ns(action, market.name, priority, now_ns)):
            return Reason.RATE_LIMIT
        return Reason.RATE_LIMIT if account.read_needs_budget and priority is Priority.QUOTE else NO_REASON

    def _must_wait(self, ready_ns: int) -> bool:
        if ready_ns <= self._now_ns:
            return False
        self.retry_ns = min(self.retry_ns, ready_ns)
        return True

    def _new_order(self, market: Market, terms: WantedTake, *, immediate: bool) -> Order:
        side, ticks, lots, reduce_only, is_exit = terms
        # Spot venues have no such flag, so there the cut to the position is all that it means.
        flags = (immediate, reduce_only and not market.instrument.spot, is_exit)
        is_beyond = (
            not immediate and (ticks * market.instrument.tick_float - market.prices.reference) * side > 0
        )
        client_id = self._account.ids.issue(self._now_ns)
        return Order(client_id, market.name, side, ticks, lots, self._now_ns, *flags, is_beyond)

    def _send_order(self, action: Action, order: Order) -> None:
        self._account.orders.add(order, self._now_ns)
        self._batcher.add(action, order)
        self.orders_sent += 1
        self._served_ns[order.market] = self._now_ns
        if self._account.governor:
            self._account.governor.spend(self._now_ns)


def _crossed_by(market: Market, side: Side, ticks: int) -> list[Order]:
    """Our own orders that an order at this price could trade with, those on their way out included."""
    return [
        order
        for order in market.orders.values()
        if order.side is not side
        and (ticks - order.price_ticks) * side >= 0
        and order.is_live
        and not order.is_gone
    ]


def _short_of(market: Market, take: WantedTake, ours: list[Order]) -> WantedTake:
    """With a price that stops before these orders of ours, if others' orders lie in front of them."""
    side = take.side
    nearest = min(order.price_ticks * side for order in ours) * side
    ticks = market.instrument.valid_ticks(nearest - side, side)
    touch = market.prices.of(side.opposite).best
    return take._replace(price_ticks=ticks) if touch and (ticks - touch) * side >= 0 else take
