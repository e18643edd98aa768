"""Resting quotes are cancelled when the account stream goes down."""

from collections import Counter

from halfspread.chaos.oracles.evidence import NEWS_NS, CallOracle, Evidence
from halfspread.engine import events as ev
from halfspread.engine.requests import Action, Batch, Request
from halfspread.engine.units import NEVER

_BUSY_ORDERS = 250  # With more in one run, a cancel may be waiting for a minute's rate budget.


class Pulling(CallOracle):
    """A cancel may be lost, so one that has been sent is enough."""

    def __init__(self, evidence: Evidence) -> None:
        super().__init__(evidence)
        self._down_ns = dict.fromkeys(evidence.accounts, NEVER)
        self._held_until_ns = dict.fromkeys(evidence.accounts, 0)
        self._orders_sent: Counter[str] = Counter()
        self._accepted_ns: dict[str, int] = {}  # By client id.
        self._recalled: set[str] = set()  # Those for which a cancel or a replacement has been sent.

    def on_sent(self, request: Request) -> None:
        if isinstance(request, Batch):
            # A call keeps its rate budget until it is answered or times out.
            self._hold(request.venue, self.evidence.accounts[request.venue][0].rules.request_timeout_ns)
            self._orders_sent[request.venue] += len(request.orders)
            is_cancel = request.action is Action.CANCEL
            self._recalled.update(str(o.client_id if is_cancel else o.replaces) for o in request.orders)

    def on_told(self, event: ev.Event) -> None:
        now_ns = self.evidence.now_ns()
        if isinstance(event, ev.Connection) and event.stream == ev.ACCOUNT_STREAM:
            self._down_ns[event.venue] = NEVER if event.up else now_ns
        elif isinstance(event, ev.Throttled):
            self._hold(event.venue, event.wait_ns)
        elif isinstance(event, ev.BatchReply) and event.action is not Action.CANCEL:
            for verdict in event.verdicts:
                if verdict.outcome is ev.Outcome.ACCEPTED:
                    self._accepted_ns[str(verdict.client_id)] = now_ns

    def look(self) -> None:
        evidence = self.evidence
        for name, market in evidence.markets.items():
            able_ns = max(self._down_ns[market.venue], self._held_until_ns[market.venue], evidence.woke_ns)
            for quote in (
                market.quotes() if able_ns < NEVER and self._orders_sent[market.venue] < _BUSY_ORDERS else ()
            ):
                due_ns = max(able_ns, self._accepted_ns.get(quote.client_id, NEVER)) + NEWS_NS // 2
                if evidence.now_ns() > due_ns and quote.client_id not in self._recalled:
                    evidence.violation(
                        "blind quote", name, "a quote is left to rest while the account stream is down"
                    )

    def _hold(self, venue: str, wait_ns: int) -> None:
        self._held_until_ns[venue] = max(self._held_until_ns[venue], self.evidence.now_ns() + wait_ns)
