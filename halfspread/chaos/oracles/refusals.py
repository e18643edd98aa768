"""A refusal makes its side wait, and too many refusals or fills pause the market."""

from collections import Counter, defaultdict, deque

from halfspread.chaos.oracles.evidence import CHORE_NS, CallOracle, Evidence
from halfspread.chaos.oracles.market_record import MarketRecord
from halfspread.engine import events as ev
from halfspread.engine.instruments import Side
from halfspread.engine.requests import Action, OrderSpec
from halfspread.engine.units import MS, SECOND

_GRAVE = (ev.Outcome.REFUSED, ev.Outcome.NO_FUNDS)
_REJECTS = (*_GRAVE, ev.Outcome.WOULD_CROSS)
_ROUTINE_WAIT_NS = 200 * MS
_LONGEST_WAIT_S = 32

_Lane = tuple[str, Side, bool]  # A market, a side, and whether for reduce-only quotes, which wait apart.


class Refusals(CallOracle):
    def __init__(self, evidence: Evidence) -> None:
        super().__init__(evidence)
        self._sent: dict[int, OrderSpec] = {}
        self._fill_keys: set[tuple[str, str]] = set()
        self._wait_until_ns: dict[_Lane, int] = {}
        self._in_a_row: Counter[_Lane] = Counter()
        self._heard_ns: dict[tuple[str, str], deque[int]] = defaultdict(deque)  # By market and limit.
        self._bursts: dict[str, dict[int, str]] = defaultdict(dict)  # By market: when, and past which limit.

    def on_order_sent(self, market: MarketRecord, order: OrderSpec) -> None:
        evidence, self._sent[order.client_id] = self.evidence, order
        if order.immediate:
            return
        spot = market.instrument.spot  # There nothing shows that a quote is reduce-only.
        if not spot and evidence.now_ns() < self._wait_until_ns.get(_lane(order), 0):
            evidence.violation("back-off", market.name, "a quote was sent too soon after a refusal")
        if not order.reduce_only and (market.is_built_in or not spot) and (limit := self._pausing(market)):
            evidence.violation("burst", market.name, f"a quote was sent within pause_s of passing {limit}")

    def on_told(self, event: ev.Event) -> None:
        if isinstance(event, ev.BatchReply) and event.action is not Action.CANCEL:
            for verdict in event.verdicts:
                self._on_verdict(self._sent[verdict.client_id], verdict.outcome)
        elif isinstance(event, ev.SyncReply):  # An earlier run may have counted these.
            self._fill_keys.update((fill.market, fill.key) for fill in event.fills)
        elif isinstance(event, ev.Fill) and (event.market, event.key) not in self._fill_keys:
            self._fill_keys.add((event.market, event.key))
            if event.client_id in self._sent:
                self._count(self.evidence.markets[event.market], "max_fills")

    def look(self) -> None:
        for name, market in self.evidence.markets.items():
            is_running = market.status and market.status.state not in ("paused", "halted")
            if is_running and (limit := self._pausing(market)):
                self.evidence.violation("burst", name, f"it is not paused within pause_s of passing {limit}")

    def _on_verdict(self, order: OrderSpec, outcome: ev.Outcome) -> None:
        market, lane = self.evidence.markets[order.market], _lane(order)
        if outcome is ev.Outcome.ACCEPTED:
            del self._in_a_row[lane], self._in_a_row[order.market, order.side, False]
        if outcome not in _REJECTS:
            return
        self._count(market, "max_rejects")
        if not order.immediate:
            wait_ns = _ROUTINE_WAIT_NS
            if outcome in _GRAVE:
                wait_ns = min(2 ** self._in_a_row[lane], _LONGEST_WAIT_S) * SECOND
                self._in_a_row[lane] += 1
            self._wait_until_ns[lane] = max(
                self._wait_until_ns.get(lane, 0), self.evidence.now_ns() + wait_ns
            )

    def _count(self, market: MarketRecord, limit: str) -> None:
        limits, now_ns = market.plan.limits, self.evidence.now_ns()
        heard_ns = self._heard_ns[market.name, limit]
        heard_ns.append(now_ns)
        while heard_ns and heard_ns[0] < now_ns - int(limits.burst_window_s * SECOND) + CHORE_NS:
            heard_ns.popleft()
        if (most := getattr(limits, limit)) and len(heard_ns) > most:
            self._bursts[market.name][now_ns] = limit

    def _pausing(self, market: MarketRecord) -> str:
        """The limit that must be holding the market paused now. A freeze may come before the bot counts."""
        now_ns, bursts = self.evidence.now_ns(), self._bursts[market.name]
        since_ns = max([now_ns - int(market.plan.limits.pause_s * SECOND), *self.evidence.deaths_ns])
        return next((limit for at_ns, limit in bursts.items() if since_ns < at_ns < now_ns - CHORE_NS), "")


def _lane(order: OrderSpec) -> _Lane:
    return order.market, order.side, order.reduce_only
