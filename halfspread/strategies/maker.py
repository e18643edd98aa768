"""What the single-venue strategies share: order size, fair price, skew, and when to close the position."""

from abc import abstractmethod
from collections import defaultdict
from typing import Annotated

import msgspec

from halfspread.engine.exits import ExitRules
from halfspread.engine.instruments import Side
from halfspread.engine.settings import NonNegative, Positive
from halfspread.engine.strategy import Intent, Quote, Withhold
from halfspread.engine.units import BPS
from halfspread.engine.view import MarketView
from halfspread.strategies.built_in import BuiltIn
from halfspread.strategies.leader import Basis
from halfspread.strategies.prices import OWN_PRICES, SteadyMid, fair_price, is_market_name

Levels = Annotated[int, msgspec.Meta(ge=1, le=100)]


class Maker(BuiltIn):
    fair_price: str = "mid"
    basis_half_life_s: Positive | None = None
    skew_bps: NonNegative = 0  # The shift for each order's worth of inventory.
    flatten_after_s: NonNegative | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._bases: dict[tuple[str, float], Basis] = {}  # One at a time, so that a reload starts it afresh.
        self._steady_mids: defaultdict[str, SteadyMid] = defaultdict(SteadyMid)
        if self.fair_price.lower() not in OWN_PRICES and not is_market_name(self.fair_price):
            raise ValueError(f'fair_price must be one of: {", ".join(OWN_PRICES)}, or "venue:symbol"')

    def exit_rules(self) -> ExitRules:
        return super().exit_rules()._replace(flatten_after_s=self.flatten_after_s)

    def unguarded_quotes(self, market: MarketView) -> list[Intent]:
        fair = fair_price(market, self.fair_price)
        if isinstance(fair, Withhold):
            return [fair]
        if ":" in self.fair_price:  # Another market's.
            fair = self.steady_mid(market.other(self.fair_price)) * self.price_factor
            fair *= self._basis(market, fair)
        size = self.order_size or self.order_notional / fair
        centre = fair * (1 - self.skew_bps * BPS * market.position / size)
        return self.make_quotes(market, fair, centre, size)

    @abstractmethod
    def make_quotes(self, market: MarketView, fair: float, centre: float, size: float) -> list[Intent]:
        """`centre` is the fair price shifted against the inventory."""

    def steady_mid(self, market: MarketView) -> float:
        """For whatever remembers a price or follows another market's, which a stub order would spoil."""
        return self._steady_mids[market.name].update(market)

    def _basis(self, market: MarketView, outside_price: float) -> float:
        if self.basis_half_life_s is None:
            return 1.0
        key, ratio = (self.fair_price, self.price_factor), self.steady_mid(market) / outside_price
        doubt = max(self._steady_mids[view.name].doubt for view in (market, market.other(self.fair_price)))
        self._bases = {key: self._bases.get(key) or Basis()}
        return self._bases[key].update(market.time_s, ratio, doubt, self.basis_half_life_s)


def quote_at(market: MarketView, side: Side, price: float, size: float) -> Quote:
    """A formula can run below zero in a wild market. That is for the risk checks, and is no failure."""
    return Quote(side, market.tick if price <= 0 else price, size)
