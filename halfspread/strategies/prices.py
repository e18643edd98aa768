"""The fair price to quote around."""

import math

from halfspread.engine.strategy import Withhold
from halfspread.engine.units import BPS
from halfspread.engine.view import MarketView

OWN_PRICES = ("mid", "microprice", "mark")
_SUDDEN_WIDENING = 20 * BPS
_WIDENING_EACH_S = 1 * BPS


class SteadyMid:
    """A market's mid. While its spread has suddenly opened, it is the price from before, held within it."""

    def __init__(self) -> None:
        self._price, self._time_s = 0.0, 0.0
        self._spread = self._narrowest = math.inf
        self.was_wrong = False  # The latest book shows that the mids before it were a stub order's.

    def update(self, market: MarketView) -> float:
        bid, ask, mid, time_s = market.best_bid, market.best_ask, market.mid, market.time_s
        spread, has_jumped = (ask - bid) / mid, abs(self._price / mid - 1) > _SUDDEN_WIDENING
        self.was_wrong = has_jumped and 2 * spread + _SUDDEN_WIDENING < self._narrowest < math.inf
        self._narrowest = min(self._narrowest, spread)
        if spread <= self._spread + _SUDDEN_WIDENING + (time_s - self._time_s) * _WIDENING_EACH_S:
            self._price, self._spread, self._time_s = mid, spread, time_s
        self._price = min(max(self._price, bid), ask)
        return self._price


def is_market_name(text: str) -> bool:
    venue, _, symbol = text.partition(":")
    return bool(venue and symbol)


def fair_price(market: MarketView, source: str) -> float | Withhold:
    """No source stands in for another: quoting around the wrong price is worse than not quoting."""
    match source.lower():
        case "mid":
            return market.mid
        case "microprice":
            return market.microprice
        case "mark":
            return market.mark or Withhold("no mark price")
    other = market.other(source)
    if problem := other.problem:
        return Withhold(f"fair price: {problem}")
    return other.mid
