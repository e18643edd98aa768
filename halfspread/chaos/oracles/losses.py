"""A loss past a limit halts the bot, nothing else does without cause, and only `resume` ends a halt."""

import math
from dataclasses import dataclass

from halfspread.chaos.oracles.evidence import NEWS_NS, RECOVERY_NS, Evidence, Oracle
from halfspread.chaos.oracles.market_record import MarketRecord, Span
from halfspread.engine.units import HOUR, SECOND
from halfspread.sim.model.matching import SimOrder

_DAY_NS = 24 * HOUR
_HEDGE_SETTLING_NS = 4 * SECOND
_CATCHING_UP_NS = 10 * SECOND  # On a wide book a start waits 5 s for a mark.
_UNSAVED_NS = 2 * SECOND
_ROUNDING = 1e-6
_UNKNOWN = Span(-math.inf, math.inf)


@dataclass
class _Count:
    """One limit of one scope. What the bot counts from is known only within bounds."""

    table: str  # `account`, `total`, or empty for a market's own.
    key: str
    subject: str
    markets: list[MarketRecord]
    base: Span = Span(0, 0)  # noqa: RUF009
    may_have_tripped: bool = False
    has_tripped: bool = False

    @property
    def limit(self) -> float | None:
        limits = self.markets[0].plan.limits
        limit: float | None = getattr(getattr(limits, self.table) if self.table else limits, self.key)
        return limit


class Losses(Oracle):
    def __init__(self, evidence: Evidence) -> None:
        super().__init__(evidence)
        scopes = [("", name, [market]) for name, market in evidence.markets.items()]
        scopes += [("account", venue, markets) for venue, markets in evidence.accounts.items()]
        scopes.append(("total", "", list(evidence.markets.values())))
        self._scopes = [
            [_Count(table, key, subject, markets) for key in ("max_daily_loss", "max_drawdown")]
            for table, subject, markets in scopes
        ]
        self._day = evidence.now_ns() // _DAY_NS
        self._halted_ns: dict[str, int] = {}
        self._first_quote_ns: dict[str, int] = {}  # Since the bot last started or woke.
        # A user's strategy may hedge too.
        hedges = any(m.parameter("hedge_market") or not m.is_built_in for m in evidence.markets.values())
        self._window_ns = NEWS_NS + _HEDGE_SETTLING_NS * hedges

    def on_order(self, market: MarketRecord, order: SimOrder) -> None:
        if order.time_in_force != "ioc" and self._first_quote_ns.get(market.name, 0) <= self.evidence.woke_ns:
            self._first_quote_ns[market.name] = self.evidence.now_ns()

    def on_resume(self) -> None:
        self.look()
        self._halted_ns.clear()
        for counts in self._scopes:
            pnl = self._pnl(counts[0].markets) if self.evidence.is_clear(*counts[0].markets) else _UNKNOWN
            for count in counts:
                if count.has_tripped:
                    count.base = pnl
                elif count.may_have_tripped:
                    count.base = Span(min(count.base.low, pnl.low), max(count.base.high, pnl.high))
                count.may_have_tripped = count.has_tripped = False

    def look(self) -> None:
        now_ns = self.evidence.now_ns()
        is_new_day, self._day = now_ns // _DAY_NS != self._day, now_ns // _DAY_NS
        # A restarted bot's clock may be minutes out.
        near_midnight = (now_ns + RECOVERY_NS) % _DAY_NS < 2 * RECOVERY_NS
        spans = {name: self._market_pnl(market) for name, market in self.evidence.listed.items()}
        for daily, drawdown in self._scopes:
            if not daily.table and daily.subject not in self.evidence.markets:
                continue  # A dropped market counts only for its account and the total.
            parts = [spans[market.name] for market in daily.markets]
            pnl = Span(sum(part.low for part in parts), sum(part.high for part in parts))
            seen = pnl if self.evidence.is_clear(*daily.markets) else _UNKNOWN
            drawdown.base = Span(max(drawdown.base.low, seen.low), max(drawdown.base.high, seen.high))
            if is_new_day:
                self._judge(daily, drawdown, pnl, seen, may_be_due=False)
            if is_new_day or (near_midnight and seen is _UNKNOWN):
                daily.base, daily.has_tripped = seen, False
            self._judge(daily, drawdown, pnl, seen)
            self._judge(drawdown, daily, pnl, seen)
        self._judge_halts(now_ns)

    def _judge(self, count: _Count, sibling: _Count, pnl: Span, seen: Span, may_be_due: bool = True) -> None:
        evidence, limit = self.evidence, count.limit
        if limit and not sibling.has_tripped and count.base.high - seen.low >= limit:
            count.may_have_tripped = True
        key = (count.table, count.key, count.subject)
        if not (may_be_due and limit and (loss := count.base.low - pnl.high) > limit):
            evidence.owed_since_ns.pop(key, None)
            return
        halted = all(market.is_halted for market in count.markets if market.left_pnl is None)
        if halted and seen is pnl and not sibling.may_have_tripped and not self._has_other_cause(count):
            count.has_tripped = True
        is_overdue = evidence.owe(key, not halted, NEWS_NS, *count.markets)
        if is_overdue or (not halted and seen is not pnl and self._knows_after_restart(count, loss - limit)):
            name = ".".join(filter(None, ("risk", count.table, count.key)))
            detail = f"no halt at a loss of at least {loss:.2f}, with {name} = {limit:g}"
            evidence.violation("loss limit", count.subject, detail)

    def _knows_after_restart(self, count: _Count, excess: float) -> bool:
        """With no fault at a venue, a bot that quotes again has caught up, but for funding that it missed."""
        evidence, since_ns = self.evidence, self.evidence.now_ns() - _CATCHING_UP_NS
        markets = [market for market in count.markets if market.left_pnl is None]
        return all(
            evidence.venue_trouble_ns[market.venue] < 0
            and evidence.woke_ns < self._first_quote_ns.get(market.name, 0) < since_ns
            for market in markets
        ) and excess > sum(abs(paid.amount) for m in markets for paid in m.exchange.funding)

    def _has_other_cause(self, count: _Count) -> bool:
        others = (c for scope in self._scopes for c in scope if c is not count and c.may_have_tripped)
        if any(market in count.markets for other in others for market in other.markets):
            return True
        return any(market.venue in self.evidence.venue_faults for market in count.markets)

    def _judge_halts(self, now_ns: int) -> None:
        evidence = self.evidence
        for name, market in evidence.markets.items():
            if market.status is None:
                continue
            if market.status.state == "halted":
                if now_ns > evidence.resumed_ns + SECOND:
                    self._halted_ns.setdefault(name, now_ns)
                    if not self._has_cause(market):
                        detail = f"it halted ({market.status.reason}), and no limit was passed"
                        evidence.violation("needless halt", name, detail)
            elif (halted_ns := self._halted_ns.pop(name, None)) and not self._may_be_unsaved(halted_ns):
                evidence.violation("halt", name, "a halt ended with no `resume`")

    def _may_be_unsaved(self, halted_ns: int) -> bool:
        return any(0 <= died_ns - halted_ns < _UNSAVED_NS for died_ns in self.evidence.deaths_ns)

    def _has_cause(self, market: MarketRecord) -> bool:
        evidence = self.evidence
        legs = [market, *filter(None, [evidence.named(market, "hedge_market")])]
        legs += [
            other for other in evidence.markets.values() if evidence.named(other, "hedge_market") is market
        ]
        if not market.is_built_in:
            legs = list(evidence.markets.values())
        counts = [count for scope in self._scopes for count in scope if count.may_have_tripped]
        return any(
            leg.venue in evidence.venue_faults or any(leg in c.markets for c in counts) for leg in legs
        )

    def _pnl(self, markets: list[MarketRecord]) -> Span:
        parts = [self._market_pnl(market) for market in markets]
        return Span(sum(part.low for part in parts), sum(part.high for part in parts))

    def _market_pnl(self, market: MarketRecord) -> Span:
        """News of a fill and of a price may reach the bot in either order."""
        if market.left_pnl is not None:
            return Span(market.left_pnl - _ROUNDING, market.left_pnl + _ROUNDING)
        if len(market.holdings) == 1:
            return Span(0, 0)
        since_ns = self.evidence.now_ns() - self._window_ns
        prices = market.reference_span(since_ns)
        values = [h.cash + h.position * price for h in market.holdings_since(since_ns) for price in prices]
        return Span(min(values) - market.cash_doubt, max(values) + market.cash_doubt)
