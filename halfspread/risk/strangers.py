"""Orders on our account that this run did not send: leftovers of ours, a person's, or a twin bot's."""

from collections import deque

from halfspread.engine.account import Account
from halfspread.engine.events import Alert, OrderReport, OrderStatus
from halfspread.engine.units import HOUR, MINUTE, SECOND
from halfspread.risk.halts import Halts

_LAST_ARRIVAL_NS = 5 * SECOND  # Beyond when a dead process's orders must have landed, for clocks that step.
_NAMELESS_READS = 3
_NAMELESS_WINDOW_NS = 3 * MINUTE


class Strangers:
    def __init__(self, account: Account, halts: Halts, has_cancel_timer: bool) -> None:
        self._account = account
        self._halts = halts
        self._has_cancel_timer = has_cancel_timer
        self._leftovers_until_ns = 0
        self._warned_ns = -HOUR
        self._nameless_reads_ns: deque[int] = deque(maxlen=_NAMELESS_READS)
        named = (
            f"another bot named {account.ids.bot_name!r} is trading on this account: stop it, or rename one"
        )
        nameless = "another bot or a person keeps placing orders here, and they cannot be told from ours"
        self._twin_reason = named if account.rules.lists_client_ids else nameless

    def expect_leftovers(self, until_ns: int) -> None:
        self._leftovers_until_ns = until_ns and until_ns + _LAST_ARRIVAL_NS

    def is_twins(self, report: OrderReport) -> bool:
        """Once a twin is known its orders are left alone, or each bot would cancel the other's for ever."""
        return self._has_twin and self._has_our_name(report)

    def hear(self, report: OrderReport, now_ns: int) -> bool:
        """False for a twin's. A new order under our name that we did not send cannot be a leftover."""
        if not self._has_our_name(report):
            return True
        placed_ns = min(now_ns, report.venue_ns - self._account.clock_offset_ns)
        if not report.filled_lots and placed_ns > self._leftovers_until_ns:
            self._halts.halt(self._account.venue, self._twin_reason, now_ns)
        return not self._has_twin

    def on_read(self, reports: list[OrderReport], now_ns: int) -> None:
        account = self._account
        strangers = [report for report in reports if self._is_stranger(report)]
        if not account.rules.lists_client_ids:
            self._adopt_nameless(strangers, now_ns)
        elif self._has_cancel_timer and now_ns >= self._warned_ns + HOUR:
            self._warn_of_others(sum(not account.ids.is_ours(r.client_id) for r in strangers), now_ns)

    def _warn_of_others(self, count: int, now_ns: int) -> None:
        if count:
            self._warned_ns = now_ns
            message = (
                f"{self._account.venue} has {count} open order(s) that are not this bot's. The cancel timer "
                "cancels all of an account's orders, so they go too if this bot dies or loses the venue"
            )
            self._account.bus.publish(Alert(now_ns, "warning", "cancel_timer", message))

    @property
    def _has_twin(self) -> bool:
        return self._halts.venue_fault(self._account.venue) == self._twin_reason

    def _is_stranger(self, report: OrderReport) -> bool:
        is_open = report.status is OrderStatus.OPEN
        return is_open and self._account.orders.find(report.client_id, report.market, report.venue_id) is None

    def _has_our_name(self, report: OrderReport) -> bool:
        return self._is_stranger(report) and self._account.ids.is_ours(report.client_id)

    def _adopt_nameless(self, strangers: list[OrderReport], now_ns: int) -> None:
        """Where rows have no client id, an order is a leftover unless one of ours still awaits its name."""
        account, reads_ns = self._account, self._nameless_reads_ns
        leftovers = [
            report
            for report in strangers
            if not report.client_id
            and all(o.venue_id for o in account.markets[report.market].orders.values())
        ]
        newest_ns = max((r.venue_ns - account.clock_offset_ns for r in leftovers), default=0)
        if newest_ns > max(self._leftovers_until_ns, *reads_ns, 0) and account.synced:
            reads_ns.append(now_ns)
            if len(reads_ns) == _NAMELESS_READS and reads_ns[0] > now_ns - _NAMELESS_WINDOW_NS:
                reads_ns.clear()
                self._halts.halt(account.venue, self._twin_reason, now_ns)
        for report in () if self._has_twin else leftovers:
            if self._is_stranger(report):  # A reply can list one twice.
                account.orders.adopt(report, now_ns)
