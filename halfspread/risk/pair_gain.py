"""What a hedged position has gained since it was opened.

The legs' own entry prices cannot tell. They average different trades whenever a fill is not hedged at once
and in full, and the market's drift then shows as a gain or a loss. So each leg is kept in two parts. The
hedged parts grow and shrink together, and the bare part counts from when it became bare.
"""

import math
from collections.abc import Mapping

from halfspread.engine.checkpoint import LegParts
from halfspread.engine.events import Fill
from halfspread.engine.market import Market

_FLAT = LegParts(0.0, 0.0, 0.0, 0.0)


class PairGain:
    def __init__(self, markets: list[Market], factors: Mapping[Market, float]) -> None:
        self._markets, self._factors = markets, factors
        self.parts: dict[Market, LegParts] = {}
        self._fills: list[tuple[Market, Fill]] = []

    @property
    def amount(self) -> float:
        return sum(
            part.hedged_size * (leg.prices.reference - part.hedged_price)
            + (part.size - part.hedged_size) * (leg.prices.reference - part.bare_price)
            for leg, part in self.parts.items()
        )

    def size_in(self, market: Market) -> float:
        """Of the longs or of the shorts, whichever is larger, in this leg's units."""
        return max(self._side_units({leg: leg.position_size for leg in self._markets})) * self._factor(market)

    def note_fill(self, market: Market, fill: Fill) -> None:
        self._fills.append((market, fill))

    def follow(self) -> None:
        """Takes each leg's move since the last time as one trade. So old fills that cancel out do nothing."""
        for market in self._markets:
            if market.position_size != self.parts.get(market, _FLAT).size:
                self._trade(market, self._price_of_move(market))
        self._fills.clear()

    def _price_of_move(self, market: Market) -> float:
        size_before = self.parts.get(market, _FLAT).size
        fills = [
            f for m, f in self._fills if m is market and f.side * (market.position_size - size_before) > 0
        ]
        if size_before and fills:
            return float(sum(fill.price * fill.size for fill in fills) / sum(fill.size for fill in fills))
        return (size_before and market.prices.reference) or float(market.entry.price)

    def _trade(self, market: Market, price: float) -> None:
        sizes = {leg: self.parts.get(leg, _FLAT).size for leg in self._markets}
        sizes[market] = market.position_size
        longs, shorts = self._side_units(sizes)
        for leg, size in sizes.items():
            hedged_size = size and size * (min(longs, shorts) / (longs if size > 0 else shorts))
            parts = self.parts.get(leg, _FLAT)
            self.parts[leg] = _moved(
                parts, size, hedged_size, price, leg.prices.reference or parts.hedged_price
            )

    def _side_units(self, sizes: Mapping[Market, float]) -> tuple[float, float]:
        units = [size / self._factor(leg) for leg, size in sizes.items()]
        return sum(size for size in units if size > 0), -sum(size for size in units if size < 0)

    def _factor(self, market: Market) -> float:
        return self._factors.get(market, 1)


def _moved(old: LegParts, size: float, hedged_size: float, trade_price: float, price_now: float) -> LegParts:
    """What is no longer hedged becomes bare, then the trade comes, then what is newly hedged goes over."""
    stays_hedged = min(old.hedged_size, hedged_size, key=abs) if old.hedged_size * hedged_size > 0 else 0.0
    bare_price = _averaged(old.bare_price, old.size - old.hedged_size, old.size - stays_hedged, price_now)
    bare_price = _averaged(bare_price, old.size - stays_hedged, size - stays_hedged, trade_price)
    return LegParts(
        size, hedged_size, _averaged(old.hedged_price, stays_hedged, hedged_size, bare_price), bare_price
    )


def _averaged(entry_price: float, before: float, after: float, price: float) -> float:
    if math.isclose(before, after) or (before * after > 0 and abs(after) < abs(before)):
        return entry_price
    return price if before * after <= 0 else (entry_price * before + price * (after - before)) / after
