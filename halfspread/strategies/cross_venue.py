"""Quotes one market from another's prices, and hedges each fill there."""

import math
from typing import Any

from halfspread.engine.exits import Bps, ExitRules
from halfspread.engine.instruments import BUY, SELL
from halfspread.engine.prices import are_alike
from halfspread.engine.settings import Positive
from halfspread.engine.strategy import Intent, Quote, Take, Withhold
from halfspread.engine.units import BPS
from halfspread.engine.view import MarketView
from halfspread.strategies.built_in import BuiltIn
from halfspread.strategies.prices import is_market_name

_UNLIKE = "hedge market: its price is unlike this one's"


class CrossVenue(BuiltIn):
    """The hedge is worked out from the two positions and not from fills, so a missed one is made good."""

    hedge_market: str
    edge_bps: Bps = 10  # From the hedge market's touch to our quote.
    max_unhedged_notional: Positive = 200

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_market_name(self.hedge_market):
            raise ValueError('hedge_market must be written as "venue:symbol"')

    def on_start(self) -> None:
        self._views: tuple[MarketView, MarketView] | None = None
        self._were_alike = False

    def exit_rules(self) -> ExitRules:
        return super().exit_rules()._replace(hedges_in_full=True, hedge_factor=self.price_factor)

    def unguarded_quotes(self, market: MarketView) -> list[Intent]:
        other = market.other(self.hedge_market)
        if problem := other.problem:
            return [Withhold(f"hedge market: {problem}")]
        if not self._are_alike(market, other.mid):
            return [Withhold(_UNLIKE)]
        price = other.mid * self.price_factor
        size = self.order_size or self.order_notional / price
        unhedged = self._unhedged(market, other)
        intents: list[Intent] = []
        for side, touch in ((BUY, other.best_bid), (SELL, other.best_ask)):
            room = self.max_unhedged_notional / price - side * unhedged
            if room < market.lot:
                intents.append(Withhold("unhedged limit", side))
            else:
                intents.append(
                    Quote(side, touch * self.price_factor * (1 - side * self.edge_bps * BPS), min(size, room))
                )
        return intents

    def hedge(self, market: MarketView) -> list[Take | Withhold]:
        other = market.other(self.hedge_market)
        self._views = (market, other)
        unhedged = self._unhedged(market, other)
        lots = math.floor(round(abs(unhedged) * self.price_factor / other.lot, 6))
        if not lots:
            return []
        side = SELL if unhedged > 0 else BUY
        touch = other.mark if other.problem else other.best_ask if side is BUY else other.best_bid
        if touch is None:
            return [Withhold(other.problem)]
        if not self._are_alike(market, touch):
            return [Withhold(market.problem or _UNLIKE)]
        return [Take(side, touch * (1 + side * self.max_slippage_bps * BPS), lots * other.lot, other.name)]

    def stats(self) -> dict[str, Any]:
        return {"unhedged": self._unhedged(*self._views)} if self._views else {}

    def _are_alike(self, market: MarketView, hedge_price: float) -> bool:
        """A hedge is sized by `price_factor`, and is far off if that is wrong for the two markets."""
        hedge_price *= self.price_factor
        if not market.problem:
            # Not by the mid: the sweep that fills a quote can leave a stub order as the best price.
            self._were_alike = are_alike(min(max(hedge_price, market.best_bid), market.best_ask), hedge_price)
            return self._were_alike
        return self._were_alike or are_alike(market.entry_price or 0.0, hedge_price)

    def _unhedged(self, market: MarketView, other: MarketView) -> float:
        return round(market.position + other.position / self.price_factor, 12)
