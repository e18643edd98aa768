"""The fair price to quote around."""

import math
from collections import deque

from halfspread.engine.strategy import Withhold
from halfspread.engine.units import BPS
from halfspread.engine.view import MarketView

OWN_PRICES = ("mid", "microprice", "mark")
_NARROW_SPREAD = 20 * BPS  # A spread that is wider than usual by more than this may end at a stub order.
_WIDENING_EACH_S = 1 * BPS
_REMEMBERED_S = 60


def spread_of(market: MarketView) -> float:
    return (market.best_ask - market.best_bid) / market.mid


class SteadyMid:
    """A market's mid. While its spread is unusually wide, it is the price from before, held within it."""

    def __init__(self) -> None:
        self._price, self._sampled_s, self._usual_spread = 0.0, -math.inf, math.inf
        self._spreads: deque[float] = deque(maxlen=_REMEMBERED_S)  # One for each second with a book.
        self.doubt = 0.0  # As a share of the price. A book that is briefly narrow says no more than usual.

    def update(self, market: MarketView) -> float:
        spread = spread_of(market)
        if market.time_s >= self._sampled_s + 1:
            self._sampled_s = market.time_s
            self._spreads.append(spread)
            median = sorted(self._spreads)[len(self._spreads) // 2]
            self._usual_spread = min(median, self._usual_spread + _WIDENING_EACH_S)
        if spread <= self._usual_spread + _NARROW_SPREAD:
            self._price = market.mid
        self.doubt = max(spread, self._usual_spread, _NARROW_SPREAD)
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
