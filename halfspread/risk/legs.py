"""Markets whose positions offset each other. One that is not hedged is a group of one leg."""

import math
from decimal import Decimal

from halfspread.engine.instruments import Side
from halfspread.engine.market import Market
from halfspread.engine.prices import are_alike
from halfspread.engine.units import SECOND
from halfspread.risk.pair_gain import PairGain

_LEAD_NS = 2 * SECOND  # How far one venue's price may run ahead of another's.


class Legs:
    def __init__(self, markets: list[Market]) -> None:
        self.markets = markets
        self.factors: dict[Market, float] = {}  # For a hedge market whose unit is a part of the quoted one's.
        self.gain = PairGain(markets, self.factors)
        # Each leg's lowest and highest price, in this stretch of time and the one before.
        self._ranges: list[dict[Market, tuple[float, float]]] = [{}, {}]
        self._stretch_ns = 0

    def weight(self, market: Market) -> float:
        """A unit's worth. Legs on one coin share a price, so that equal sizes offset exactly."""
        factors = self.factors
        price = market.prices.reference * factors.get(market, 1)
        prices = (leg.prices.reference * factors.get(leg, 1) for leg in self.markets)
        shared = next((other for other in prices if other and (not price or are_alike(price, other))), 0.0)
        return shared / factors.get(market, 1)

    @property
    def net_notional(self) -> float:
        return sum([leg.position_size * self.weight(leg) for leg in self.markets])

    def net_size(self, market: Market) -> float:
        """The net position, in this leg's base units."""
        weight = self.weight(market)
        return round(self.net_notional / weight, 12) if weight else 0.0

    def offsetting_lots(self, market: Market, side: Side) -> int:
        """What an order on this side can take off the net position."""
        if len(self.markets) == 1:
            return market.closing_lots(side)
        lots = -self.net_size(market) * side / market.instrument.lot_float
        return max(0, int(round(lots, 6)))

    def review(self, now_ns: int) -> None:
        if len(self.markets) == 1:
            return
        self.gain.follow()
        held = [leg for leg in self.markets if leg.position_size and leg.can_be_judged]
        if all(leg.prices.reference_ns > self._stretch_ns + _LEAD_NS for leg in held):
            self._ranges, self._stretch_ns = [{}, self._ranges[0]], now_ns
        for leg in held:
            price = leg.prices.reference
            low, high = self._ranges[0].get(leg, (price, price))
            self._ranges[0][leg] = (min(low, price), max(high, price))

    def risk_pnl(self, market: Market) -> Decimal:
        """After a start, a leg that cannot be judged yet is taken to have moved as one that can."""
        pnl = market.risk_pnl
        for leg in self.markets if market.carried_size and not market.can_be_judged else ():
            if leg.can_be_judged and leg.carried_size and leg.carried_reference:
                # By less than its price if it was closed meanwhile, as this one then was too.
                earned = (leg.risk_pnl - leg.carried_risk_pnl) / (leg.carried_size * leg.carried_reference)
                move = min(earned, leg.prices.exact_reference / leg.carried_reference - 1, key=abs)
                return pnl + market.carried_size * market.carried_reference * move
        return pnl

    def pnl_doubt(self) -> tuple[float, float]:
        """How far below and above the sum of the legs' PnL the truth may be.

        A move reaches one venue first, and until the other follows, a hedged pair shows a gain or a loss
        that is not there. So its hedged part counts only what has outlasted a few seconds on every leg.
        """
        gross = sum([abs(leg.position_size) * self.weight(leg) for leg in self.markets])
        if len(self.markets) == 1 or not gross:
            return 0.0, 0.0
        below = above = 0.0
        for leg in self.markets:
            price = leg.prices.reference
            gains = [
                leg.position_size * (past - price) for ranges in self._ranges for past in ranges.get(leg, ())
            ]
            below, above = below - min([0.0, *gains]), above + max([0.0, *gains])
        hedged_share = 1 - abs(self.net_notional) / gross
        return below * hedged_share, above * hedged_share


class Hedges:
    """Which markets are legs of each other."""

    def __init__(self, markets: list[Market]) -> None:
        self._legs = {market: Legs([market]) for market in markets}
        self.groups = list(self._legs.values())
        self.hedged_on: dict[Market, list[Market]] = {}  # By quoted market.
        self.in_full: dict[Market, Market] = {}  # Where its strategy has said that every fill is hedged.

    def legs_of(self, market: Market) -> Legs:
        return self._legs[market]

    def has_former_hedge(self, market: Market) -> bool:
        """Its strategy cannot see that position, and so would size each new hedge wrongly."""
        hedge = self.in_full.get(market)
        return hedge is not None and any(not (m is hedge or m.is_flat) for m in self.hedged_on[market])

    def lots_on_their_way(self, market: Market, hedge: Market, side: Side) -> int:
        """In this hedge market's lots, the immediate orders on that side in the market's other ones."""
        legs, others = self._legs[market], [m for m in self.hedged_on.get(market, ()) if m is not hedge]
        worth = sum(
            order.exposure_lots * other.instrument.lot_float * legs.weight(other)
            for other in others
            for order in other.orders.values()
            if order.immediate and order.side is side
        )
        return round(worth / (legs.weight(hedge) * hedge.instrument.lot_float or math.inf))

    def link(self, market: Market, hedge: Market) -> None:
        ours, theirs = self._legs[market], self._legs[hedge]
        if hedge is not market and hedge not in self.hedged_on.setdefault(market, []):
            self.hedged_on[market].append(hedge)
        if ours is not theirs:
            ours.markets += theirs.markets
            ours.factors |= theirs.factors
            ours.gain.parts |= theirs.gain.parts
            self._legs |= dict.fromkeys(theirs.markets, ours)
            self.groups.remove(theirs)
