"""No quote is sent before the bot knows its account, has a dead-man switch and is rid of its leftovers."""

from halfspread.chaos.oracles.evidence import ACTION_NS, CHORE_NS, NEWS_NS, CallOracle, Ending, Evidence
from halfspread.chaos.oracles.market_record import MarketRecord
from halfspread.engine import events as ev
from halfspread.engine.requests import OrderSpec, Request, SetCancelTimer, Sync
from halfspread.engine.units import MINUTE, MS, NEVER, SECOND

_READ_GRACE_NS = 30 * SECOND + 2 * CHORE_NS


class AccountNews(CallOracle):
    def __init__(self, evidence: Evidence) -> None:
        super().__init__(evidence)
        self._interval_ns = {venue: _read_interval_ns(evidence, venue) for venue in evidence.accounts}
        self._behind: set[str] = set()
        self._stream_up_ns = dict.fromkeys(evidence.accounts, NEVER)
        self._asked_ns: dict[tuple[str, int], int] = {}  # Of each read that is out.
        self._last_asked_ns = dict.fromkeys(evidence.accounts, evidence.now_ns())
        self._read_ns = dict.fromkeys(evidence.accounts, 0)  # When the latest that succeeded was asked for.

    def on_sent(self, request: Request) -> None:
        if isinstance(request, Sync):
            now_ns = self._last_asked_ns[request.venue] = self.evidence.now_ns()
            self._asked_ns[request.venue, request.request_id] = now_ns

    def on_told(self, event: ev.Event) -> None:
        if isinstance(event, ev.Connection) and event.stream == ev.ACCOUNT_STREAM:
            self._stream_up_ns[event.venue] = self.evidence.now_ns() if event.up else NEVER
        elif isinstance(event, ev.Backlog):
            (self._behind.add if event.behind else self._behind.discard)(event.venue)
        elif isinstance(event, ev.SyncReply):
            asked_ns = self._asked_ns.pop((event.venue, event.request_id))
            if not event.error:
                self._read_ns[event.venue] = max(self._read_ns[event.venue], asked_ns)

    def on_order_sent(self, market: MarketRecord, order: OrderSpec) -> None:
        evidence, venue = self.evidence, market.venue
        if order.immediate:
            return
        if why := self._why_blind(venue):
            evidence.violation("blind quote", market.name, f"a quote was sent {why}")
        # A fault since the last run can hide its orders or lose their cancels, and a twin's are left alone.
        is_plain = evidence.venue_trouble_ns[venue] < evidence.ended_ns and venue not in evidence.venue_faults
        if is_plain and any(left.created_ns < evidence.started_ns for left in market.orders.values()):
            evidence.violation("leftovers", market.name, "a quote was sent beside an earlier run's orders")

    def look(self) -> None:
        """A read that is due may wait a minute for its rate budget."""
        evidence = self.evidence
        for venue, markets in evidence.accounts.items():
            is_late = evidence.now_ns() > self._last_asked_ns[venue] + self._interval_ns[venue] + ACTION_NS
            if evidence.owe(
                ("reads", venue), is_late and not markets[0].rules.watch_only, 2 * MINUTE, *markets
            ):
                evidence.violation("reads", venue, "the account is no longer read")

    def _why_blind(self, venue: str) -> str:
        now_ns, read_ns = self.evidence.now_ns(), self._read_ns[venue]
        if self._stream_up_ns[venue] == NEVER:
            return "while the account stream was down"
        if read_ns < self._stream_up_ns[venue]:
            return "with no read since the account stream came up"
        if now_ns > read_ns + 2 * self._interval_ns[venue] + _READ_GRACE_NS:
            return f"{(now_ns - read_ns) // SECOND} s after the last read"
        return "while messages piled up unread" if venue in self._behind else ""


def _read_interval_ns(evidence: Evidence, venue: str) -> int:
    """The config's, unless reads must slow down to use at most half of a rate limit."""
    rules, markets = evidence.accounts[venue][0].rules, len(evidence.accounts[venue])
    costs = rules.cost("sync", markets)
    paces_ns = [2 * costs.get(x.name, 0) * x.window_ns // max(1, x.capacity) for x in rules.limits]
    return max(int(evidence.config.execution.reconcile_interval_s * SECOND), NEWS_NS, *paces_ns)


class CancelTimers(CallOracle):
    """A timer cancels every order of an account, so it must be off when it is not needed, too."""

    def __init__(self, evidence: Evidence) -> None:
        super().__init__(evidence)
        self._armed_until_ns = {
            venue: 0
            for venue, markets in evidence.accounts.items()
            if markets[0].rules.cancel_timer and evidence.config.execution.cancel_timer_s
        }
        self._asked_until_ns: dict[tuple[str, int], int] = {}
        self._idle_ns: dict[str, int] = {}  # Since when nothing has rested, or been allowed to.

    def on_sent(self, request: Request) -> None:
        if not isinstance(request, SetCancelTimer):
            return
        evidence, venue, now_ns = self.evidence, request.venue, self.evidence.now_ns()
        self._asked_until_ns[venue, request.request_id] = now_ns + request.timeout_ms * MS
        if not request.timeout_ms:
            self._armed_until_ns[venue] = min(self._armed_until_ns[venue], now_ns)
        elif self._idle_ns.get(venue, NEVER) < now_ns - NEWS_NS and self._is_idle(venue):
            evidence.violation("cancel timer", venue, "it is renewed though nothing may be quoted")

    def on_told(self, event: ev.Event) -> None:
        if isinstance(event, ev.TimerReply):
            until_ns = self._asked_until_ns.pop((event.venue, event.request_id))
            if not event.error:
                self._armed_until_ns[event.venue] = max(self._armed_until_ns[event.venue], until_ns)

    def on_order_sent(self, market: MarketRecord, order: OrderSpec) -> None:
        armed_until_ns = self._armed_until_ns.get(market.venue, NEVER)
        if not order.immediate and armed_until_ns < self.evidence.now_ns() - CHORE_NS:
            self.evidence.violation("cancel timer", market.name, "a quote was sent while it was not armed")

    def on_resume(self) -> None:
        self._idle_ns.clear()

    def look(self) -> None:
        self._idle_ns = {
            venue: self._idle_ns.get(venue, self.evidence.now_ns())
            for venue in filter(self._is_idle, self._armed_until_ns)
        }

    def on_exit(self, ending: Ending) -> None:
        evidence = self.evidence
        for venue in self._armed_until_ns if ending.summary["clean_exit"] and evidence.starts == 1 else ():
            markets = evidence.accounts[venue]
            if markets[0].exchange.cancel_all_ns is not None and evidence.is_clear(*markets):
                evidence.violation("cancel timer", venue, "it stays armed after a clean exit")

    def _is_idle(self, venue: str) -> bool:
        """A user's own strategy may want its exits to rest through a halt."""
        evidence, markets = self.evidence, self.evidence.accounts[venue]
        has_orders = any(
            m.orders or not m.status or m.status.open_orders + m.status.unknown_orders for m in markets
        )
        if has_orders or evidence.stopping or not evidence.is_clear(*markets):
            return False
        return evidence.paused_ns < NEVER or all(m.is_built_in and m.is_halted for m in markets)
