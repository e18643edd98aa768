"""A stop loss or a take profit fires only if the position can have lost or gained that much."""

from itertools import pairwise

from halfspread.chaos.oracles.evidence import NEWS_NS, CallOracle
from halfspread.chaos.oracles.market_record import MarketRecord
from halfspread.engine.events import Alert
from halfspread.engine.units import BPS, MINUTE

_RULES = {"the stop loss": ("stop_loss_bps", -1), "the take profit": ("take_profit_bps", 1)}
_LAG_NS = 2 * NEWS_NS  # Of news of a fill, where the account is polled.
_LONGEST_RUN_NS = 4 * MINUTE  # The record forgets older prices.
_MARGIN = 1.1


class Stops(CallOracle):
    """Judges only a run with no fault so far, since any can give the bot another entry price."""

    def on_alert(self, alert: Alert) -> None:
        evidence = self.evidence
        for name, market in evidence.markets.items():
            legs = [market, *filter(None, [evidence.named(market, "hedge_market")])]
            if (
                evidence.last_trouble_ns(legs) > 0
                or evidence.now_ns() > evidence.started_ns + _LONGEST_RUN_NS
            ):
                continue
            for words, (rule, sign) in _RULES.items():
                if alert.message.startswith(f"closing {name}: {words}") and (bps := market.parameter(rule)):
                    most_bps = self._pair_bps(legs) if len(legs) > 1 else self._lone_bps(market, sign)
                    if most_bps * _MARGIN < bps:
                        detail = f"{rule} = {bps:g} fired after a move of at most {most_bps:.1f} bps"
                        evidence.violation("needless stop", name, detail)

    def _lone_bps(self, market: MarketRecord, sign: int) -> float:
        """The most that it has gained, or with a negative sign lost. Its entry is among its fills' prices."""
        since_ns = self.evidence.now_ns() - _LAG_NS
        sides = {1 if held.position > 0 else -1 for held in market.holdings_since(since_ns) if held.position}
        moves = (
            sign * side * (price / float(fill.price) - 1)
            + float(abs(fill.fee) / fill.size) * fill.fee_in_base
            for side in sides
            for price in market.reference_span(since_ns)
            for fill in market.fills
        )
        return max(moves, default=0.0) / BPS

    def _pair_bps(self, legs: list[MarketRecord]) -> float:
        """The most that it has gained or lost: on each trade, while it was bare, and between its legs now."""
        now_ns = self.evidence.now_ns()
        fills = sorted((fill for leg in legs for fill in leg.fills), key=lambda fill: fill.time_ns)
        lag_ns = NEWS_NS // 2 if all(leg.rules.pushes_fills for leg in legs) else _LAG_NS
        amount = sum(
            float(fill.size) * _range(legs, fill.time_ns - NEWS_NS, fill.time_ns + lag_ns, float(fill.price))
            for fill in fills
        )
        for from_ns, until_ns in pairwise([*(fill.time_ns for fill in fills), now_ns]):
            net = sum(list(leg.holdings_since(from_ns))[-1].position for leg in legs)
            amount += abs(net) * _range(legs, from_ns, until_ns)
        sizes = [[abs(held.position) for held in leg.holdings_since(now_ns - _LAG_NS)] for leg in legs]
        amount += max(map(max, sizes)) * _range(legs, now_ns - NEWS_NS, now_ns)
        cost = max(map(min, sizes)) * min((float(fill.price) for fill in fills), default=0.0)
        return amount / cost / BPS if cost else float("inf")


def _range(legs: list[MarketRecord], from_ns: int, until_ns: int, *traded: float) -> float:
    """How far apart any two prices are that the bot can have had for these legs in that time."""
    values = [
        value
        for leg in legs
        for prices in leg.prices_since(leg.news_since_ns(from_ns))
        if prices.time_ns <= until_ns
        for value in prices.references
    ]
    values += traded
    return max(values) - min(values) + max(leg.blur for leg in legs)
