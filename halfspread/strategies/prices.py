"""The fair price to quote around."""

import math

from halfspread.engine.strategy import Withhold
from halfspread.engine.units import BPS
from halfspread.engine.view import MarketView

OWN_PRICES = ("mid", "microprice", "mark")
NARROW_SPREAD = 20 * BPS  # A spread that widens by more than this at once may end at a stub order.
LONGEST_STEP_S = 2.0  # One look after a long gap counts for no more time than this.
_WIDENING_EACH_S = 1 * BPS


def spread_of(market: MarketView) -> float:
    return (market.best_ask - market.best_bid) / market.mid


class SteadyMid:
    """A market's mid. While its spread has suddenly opened, it is the price from before, held within it."""

    def __init__(self) -> None:
        self._price, self._time_s, self._widest = 0.0, 0.0, math.inf

    def update(self, market: MarketView) -> float:
        self._widest += min(market.time_s - self._time_s, LONGEST_STEP_S) * _WIDENING_EACH_S
        self._time_s = market.time_s
        if (spread := spread_of(market)) <= self._widest:
            self._price, self._widest = market.mid, spread + NARROW_SPREAD
        self._price = min(max(self._price, market.best_bid), market.best_ask)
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
