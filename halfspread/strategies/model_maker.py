"""What Avellaneda-Stoikov and GLFT share: the estimates, the warm-up, and one quote on each side."""

import math
from abc import abstractmethod
from typing import Annotated, Any

import msgspec

from halfspread.engine.instruments import SIDES, Side
from halfspread.engine.settings import NonNegative
from halfspread.engine.strategy import Intent, Withhold
from halfspread.engine.units import BPS
from halfspread.engine.view import MarketView
from halfspread.strategies.estimates import Estimates
from halfspread.strategies.maker import Maker, quote_at
from halfspread.strategies.prices import spread_of

_FEWEST_ARRIVALS = 3
_STUB_SPREAD = 100 * BPS
_FORGET_AFTER_S = 60  # After so long without a look at the market, the estimates describe another one.


class ModelMaker(Maker):
    """Prices are in basis points and inventory in orders, so one setting suits markets of any price."""

    risk_aversion: Annotated[float, msgspec.Meta(ge=1e-9, le=1000)] = 0.01
    min_spread_bps: NonNegative = 4  # The models know nothing of fees.
    half_life_s: Annotated[float, msgspec.Meta(ge=1, le=1e6)] = 300
    warmup_s: Annotated[float, msgspec.Meta(ge=1, le=1e6)] = 60

    def on_start(self) -> None:
        self._estimates, self._first_spread = Estimates(), 0.0

    def on_trade(self, market: MarketView, taker_side: Side, price: float, size: float) -> None:
        self._estimates.on_trade(market.time_s, taker_side, price)

    def make_quotes(self, market: MarketView, fair: float, centre: float, size: float) -> list[Intent]:
        began_on_a_stub = self._first_spread > _STUB_SPREAD and spread_of(market) < self._first_spread / 4
        if began_on_a_stub or market.time_s - self._estimates.time_s > _FORGET_AFTER_S:
            self._estimates, self._first_spread = Estimates(), spread_of(market)
        self._estimates.on_mid(market.time_s, self.steady_mid(market), self.half_life_s)
        if reason := self._not_ready():
            return [Withhold(reason)]
        half_spread_bps, shift_bps = self.half_spread_and_shift_bps(self._estimates)
        distance = fair * max(half_spread_bps, self.min_spread_bps / 2) * BPS
        centre -= fair * shift_bps * BPS * market.position / size
        return [quote_at(market, side, centre - side * distance, size) for side in SIDES]

    @abstractmethod
    def half_spread_and_shift_bps(self, estimates: Estimates) -> tuple[float, float]:
        """The shift is for each order's worth of inventory."""

    def stats(self) -> dict[str, Any]:
        if self._not_ready():
            return {}
        estimates = self._estimates
        half_spread_bps, shift_bps = self.half_spread_and_shift_bps(estimates)
        figures = {
            "volatility_bps": math.sqrt(estimates.variance),
            "arrivals_per_s": estimates.arrival_rate,
            "decay_per_bps": estimates.decay,
            "model_spread_bps": 2 * half_spread_bps,
            "model_skew_bps": shift_bps,
        }
        return {name: round(value, 4) for name, value in figures.items()}

    def _not_ready(self) -> str:
        if self._estimates.watched_s < self.warmup_s:
            return "warming up"
        return "too few trades to estimate from" if self._estimates.arrivals < _FEWEST_ARRIVALS else ""
