"""Reconciliation: reading the account to settle what the streams left open.

It runs at start, after a reconnect, whenever an order is unknown, on a timer, and last thing before exit.
Every conclusion allows for reads that lag the truth.
"""

from collections import Counter
from collections.abc import Iterator

import msgspec

from halfspread.engine.account import Account
from halfspread.engine.checkpoint import ReadMarks
from halfspread.engine.events import Alert, Event, Fill, OrderReport, OrderStatus, PositionReport, SyncReply
from halfspread.engine.held_sizes import ECHO_NS
from halfspread.engine.limiter import Priority
from halfspread.engine.market import Market
from halfspread.engine.order import Order
from halfspread.engine.order_states import Signal, State
from halfspread.engine.recovery import LONGEST_CATCH_UP_NS
from halfspread.engine.requests import OrderSpec, Request, Sync
from halfspread.engine.settings import ExecutionSettings
from halfspread.engine.units import MINUTE, MS, SECOND
from halfspread.risk.halts import Halts
from halfspread.risk.positions import PositionAudit
from halfspread.risk.silent_stream import SilentStreamWatch
from halfspread.risk.strangers import Strangers

_FILL_OVERLAP_NS = 30 * SECOND  # Each read of fills starts this long before the last one ended.
_FILL_PATIENCE_NS = SECOND  # How long the stream gets to bring a fill that it has announced.
_FIRST_GAP_NS = 500 * MS
_READ_GRACE_NS = 30 * SECOND  # Beyond two missed turns, until the last good read is too old to quote on.
_READ_TIMEOUT_NS = 2 * MINUTE  # Paging can wait on the rate budget.


class AccountReconciler:
    def __init__(
        self, account: Account, halts: Halts, settings: ExecutionSettings, start_ns: int, *, is_quoted: bool
    ) -> None:
        self._account = account
        self._interval_ns = int(settings.reconcile_interval_s * SECOND)
        self._positions = PositionAudit(account)
        self._silence = SilentStreamWatch(account)
        self._strangers = Strangers(
            account, halts, is_quoted and account.rules.cancel_timer and settings.cancel_timer_s > 0
        )
        self._pending: tuple[Sync, int] | None = None
        self._next_full_ns = start_ns + 2 * SECOND  # Sooner, once the account stream is up.
        self._not_before_ns = start_ns
        self._rounds_in_a_row = 0
        self._reads_given_up = 0  # In a row. Each doubles the next one's time, so that a slow read can end.
        self._absent_after_ns = max(account.rules.absent_after_ns, account.rules.read_lag_ns)
        self._longest_gap_ns = _sustainable_gap_ns(account)
        self._oldest_read_ns = 2 * max(self._interval_ns, self._longest_gap_ns) + _READ_GRACE_NS
        self._best_effort_errors = {"funding": "", "the lifetime quota": ""}
        self._was_stopping = False
        self._last_asked_ns = 0
        self._read_to: ReadMarks | None = None
        self._trust_from_ns = 0
        self.findings: Counter[str] = self._positions.findings

    def read_marks(self) -> ReadMarks:
        return self._read_to or ReadMarks(self._account.ledger_start_ns, self._account.ledger_start_ns)

    def restore(self, read_to: ReadMarks, trust_from_ns: int) -> None:
        self._read_to, self._trust_from_ns = read_to, trust_from_ns
        self._strangers.expect_leftovers(trust_from_ns)

    def on_unread_history(self, market: Market) -> None:
        self._positions.on_unread_history(market)

    def hear(self, pushed: Fill | OrderReport | PositionReport, now_ns: int) -> bool:
        if isinstance(pushed, OrderReport):
            return self._strangers.hear(pushed, now_ns)
        if isinstance(pushed, Fill):
            self._silence.on_push(pushed)
        else:
            self._positions.on_push(pushed)
        return True

    def on_found_by_read(self, fill: Fill, now_ns: int) -> None:
        self._silence.on_found_by_read(fill, now_ns)

    def drop_read(self) -> None:
        self._pending, self._not_before_ns, self._rounds_in_a_row = None, 0, 0

    def poll(self, now_ns: int) -> list[Request]:
        account = self._account
        if account.rules.watch_only:
            account.confirmed_empty = account.stopping
            return []
        was_too_old = account.is_read_too_old
        account.is_read_too_old = account.synced and now_ns > self._last_asked_ns + self._oldest_read_ns
        if account.is_read_too_old and not was_too_old:
            seconds = (now_ns - self._last_asked_ns) // SECOND
            self._alert(
                f"{account.venue} has not been read for {seconds} s, so its quotes are pulled", now_ns
            )
        reconnect, read = self._silence.poll(now_ns), self._next_read(now_ns)
        return [request for request in (reconnect, read) if request] if reconnect or read else []

    def _next_read(self, now_ns: int) -> Sync | None:
        account = self._account
        account.read_needs_budget = False
        if self._pending and now_ns < self._pending[1] + (_READ_TIMEOUT_NS << min(self._reads_given_up, 3)):
            return None
        if account.stopping and not self._was_stopping:
            self._was_stopping, self._rounds_in_a_row = True, 0
            self._not_before_ns = min(
                self._not_before_ns, self._trust_from_ns
            )  # Sooner, it would prove nothing.
        is_needed = self._is_needed(now_ns)
        if not is_needed and now_ns < self._next_full_ns:
            self._rounds_in_a_row = 0
            return None
        may_be_last = account.stopping and all(
            order.state is State.UNKNOWN or not order.is_live for order in account.orders
        )
        full = now_ns >= self._next_full_ns or not self._last_asked_ns or may_be_last
        costs = account.rules.cost("sync", len(account.markets))
        if not is_needed and now_ns < self._last_asked_ns + self._longest_gap_ns:
            usage = account.limiter.usage(now_ns)
            if any(usage[name][0] + tokens > usage[name][1] / 2 for name, tokens in costs.items()):
                return None  # Reads go ahead of quotes, so routine ones must not starve them.
        # A read too big to pay for at once is paced call by call, by whoever does it.
        payable = not account.limiter.too_small_for(costs, Priority.READ)
        ready_ns = account.limiter.ready_ns(costs if payable else {}, Priority.READ, now_ns)
        if max(ready_ns, self._not_before_ns) > now_ns:
            is_shared = not costs.keys().isdisjoint(account.rules.cost("place"))
            account.read_needs_budget = is_shared and self._not_before_ns <= now_ns
            return None
        if full and account.governor:
            account.governor.asking_venue()
        since_ns, funding_since_ns = self._read_from_ns(full, now_ns)
        resting = [order.spec() for order in account.orders if order.state is State.OPEN]
        doubtful = [order.spec() for order in account.orders if order.state is State.UNKNOWN]
        doubtful += self._untraced(now_ns)
        request = Sync(
            account.next_request_id(), account.venue, since_ns, resting, doubtful, full, funding_since_ns
        )
        self._reads_given_up = self._reads_given_up + 1 if self._pending else 0
        self._pending = (request, now_ns)
        return request

    def _untraced(self, now_ns: int) -> Iterator[OrderSpec]:
        """An earlier run's orders that have been cancelled, with no word of how they ended."""
        account = self._account
        for market in account.markets.values():
            market.untraced.expire(now_ns + account.clock_offset_ns)
            for order in market.untraced.by_venue_id.values():
                is_tracked = (
                    order.spec.client_id in account.orders.to_sweep or order.spec.client_id in market.orders
                )
                if not (order.has_ended or is_tracked):
                    # A replace that was sent after the last save has changed its client id.
                    sign = -1 if account.rules.max_replace_batch else 1
                    yield msgspec.structs.replace(order.spec, client_id=order.spec.client_id * sign)

    def _read_from_ns(self, full: bool, now_ns: int) -> tuple[int, int]:
        """For fills and for funding. A stale read hides both, and nothing else tells of missed funding."""
        account, read_to = self._account, self.read_marks()
        echo_ns = max(now_ns + account.clock_offset_ns - ECHO_NS, account.ledger_start_ns)
        may_miss_fills = self._positions.may_miss_fills(full, now_ns) or any(
            order.has_vanished or order.unbooked_lots for order in account.orders
        )
        fills_ns = min(read_to.fills_ns, echo_ns) if may_miss_fills else read_to.fills_ns
        margin_ns, oldest_ns = account.rules.read_lag_ns + _FILL_OVERLAP_NS, now_ns - LONGEST_CATCH_UP_NS
        return max(fills_ns - margin_ns, oldest_ns), max(
            min(read_to.funding_ns, echo_ns) - margin_ns, oldest_ns
        )

    def news_in(self, reply: SyncReply, now_ns: int) -> list[Event]:
        if not self._awaits(reply):
            return [*reply.fills, *reply.funding]  # A fill is true however late it comes.
        account, quota = self._account, [reply.quota] if reply.quota else []
        # Orders first, since they tie venue ids to ours, and endings before the lagging open list.
        orders = sorted(filter(self._is_believed, reply.orders), key=lambda r: r.status is OrderStatus.OPEN)
        fills = sorted(reply.fills, key=lambda fill: fill.venue_ns)
        echo = self._positions.may_be_echo
        positions = [r for r in reply.positions if not echo(account.markets[r.market], r, now_ns)]
        # The balances beside a stale position are as stale, and must not undo what the stream has pushed.
        balances = reply.balances if len(positions) == len(reply.positions) or not account.balances else []
        return [*orders, *fills, *reply.funding, *balances, *positions, *quota]

    def conclude(self, reply: SyncReply, now_ns: int) -> None:
        if not self._pending or not self._awaits(reply):
            return
        account = self._account
        (request, asked_ns), self._pending = self._pending, None
        gap_ns = min(_FIRST_GAP_NS << min(self._rounds_in_a_row, 8), self._longest_gap_ns)
        self._not_before_ns = now_ns + gap_ns
        self._rounds_in_a_row += 1
        if reply.error:
            self.findings["read_failed"] += 1
            self._alert(f"could not read the account on {account.venue}: {reply.error}", now_ns)
            return
        self._last_asked_ns, venue_ns = asked_ns, asked_ns + account.clock_offset_ns
        has_funding = request.full and not reply.funding_error
        if reply.unreadable:  # That market's fills are still to be read, within a bound on each read's size.
            venue_ns = max(self.read_marks().fills_ns, venue_ns - ECHO_NS)
        self._read_to = ReadMarks(venue_ns, venue_ns if has_funding else self.read_marks().funding_ns)
        account.is_read_too_old = False
        if request.full:
            self._note_best_effort("funding", reply.funding_error, now_ns)
            self._note_best_effort("the lifetime quota", reply.quota_error, now_ns)
            self._next_full_ns = asked_ns + self._interval_ns
        self._check_orders(request, reply, asked_ns, now_ns)
        for order in account.orders:
            # The read that can free an unknown order's slot is not put off.
            if (
                order.state is State.UNKNOWN
                and (due_ns := order.changed_ns + self._absent_after_ns) > asked_ns
            ):
                self._not_before_ns = min(self._not_before_ns, due_ns)
        if asked_ns < self._trust_from_ns:
            # Early looks find leftovers, but conclude nothing, so they are kept few.
            self._not_before_ns = min(self._trust_from_ns, now_ns + self._longest_gap_ns)
            return
        self._positions.check(reply.positions, reply.unreadable, asked_ns, now_ns)
        if account.stream_up and asked_ns >= account.stream_changed_ns:
            account.synced = True
        account.confirmed_empty = (
            account.stopping
            and not account.orders
            and account.orders.last_change_ns <= asked_ns
            and not any(market.disputed or market.unreadable for market in account.markets.values())
        )

    def _note_best_effort(self, part: str, error: str, now_ns: int) -> None:
        if error:
            self.findings["part_failed"] += 1
            if not self._best_effort_errors[part]:
                self._alert(
                    f"could not read {part} on {self._account.venue}, and trading goes on: {error}", now_ns
                )
        self._best_effort_errors[part] = error

    def _is_believed(self, report: OrderReport) -> bool:
        """The answer to a cancel comes from the matching engine, and so outweighs any list."""
        order = self._account.orders.find(report.client_id, report.market, report.venue_id)
        if order is None:
            return not self._strangers.is_twins(report)
        return not (order.is_gone and report.status is OrderStatus.OPEN)

    def _awaits(self, reply: SyncReply) -> bool:
        return self._pending is not None and self._pending[0].request_id == reply.request_id

    def _is_needed(self, now_ns: int) -> bool:
        account = self._account
        if account.stopping and not account.confirmed_empty and not account.orders:
            return True
        if account.stream_up and not account.synced:
            return True
        for order in account.orders:
            if order.state is State.UNKNOWN:
                return True
            if (
                order.unbooked_lots or not account.stream_up
            ) and now_ns - order.changed_ns >= _FILL_PATIENCE_NS:
                return True
        return self._positions.is_needed(self._last_asked_ns, now_ns)

    def _check_orders(self, request: Sync, reply: SyncReply, asked_ns: int, now_ns: int) -> None:
        orders, rules = self._account.orders, self._account.rules
        visible_ns = asked_ns - rules.read_lag_ns  # The reads show at least all that happened before this.
        found: set[int] = set()
        listed: list[Order] = []
        ended: set[int] = set()
        for report in filter(self._is_believed, reply.orders):
            if order := orders.find(report.client_id, report.market, report.venue_id):
                found.add(order.client_id)
                if report.status is OrderStatus.OPEN:
                    listed.append(order)
                else:
                    ended.add(order.client_id)
        self._strangers.on_read(reply.orders, now_ns)
        for order in listed:
            if not order.is_live and order.changed_ns < visible_ns - SECOND and order.client_id not in ended:
                self.findings["order_resurfaced"] += 1
                orders.sweep(order)
        for spec in (*request.resting, *request.doubtful):
            order = orders.find(spec.client_id)
            if order is None or order.client_id in found or order.changed_ns > asked_ns:
                continue
            if order.market in reply.unreadable and not order.is_gone:
                continue
            if order.state is State.OPEN and order.changed_ns < visible_ns:
                self.findings["order_missing"] += 1
                orders.signal(order, Signal.DOUBT, now_ns, "missing from the venue's lists")
            elif order.state is State.UNKNOWN:
                order.lookups_missed += 1
                # Cancelled as well, in case it rests where the lists do not show it.
                order.cancel_wanted = True
                orders.file(order)
                waited_ns = asked_ns - order.changed_ns
                patience_ns = ECHO_NS if order.has_vanished else self._absent_after_ns
                is_cancelled = order.is_cancel_settled or not self._account.can_cancel(order)
                if order.lookups_missed >= 2 and waited_ns >= patience_ns and is_cancelled:
                    self.findings["order_absent"] += 1
                    orders.signal(order, Signal.NOT_FOUND, now_ns, "the venue has no trace of it")

    def _alert(self, message: str, now_ns: int) -> None:
        self._account.bus.publish(Alert(now_ns, "warning", "reconcile", message))


def _sustainable_gap_ns(account: Account) -> int:
    """Reads this far apart take at most half of any limit."""
    costs = account.rules.cost("sync", len(account.markets))
    shares = (
        costs.get(limit.name, 0) * limit.window_ns // max(1, limit.capacity) for limit in account.rules.limits
    )
    return max(4 * SECOND, 2 * max(shares, default=0))
