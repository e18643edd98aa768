"""What a strategy asks of the core beyond its quotes: exits, hedges and alarms."""

from typing import Annotated, NamedTuple

import msgspec

from halfspread.engine.market import Market, WantedTake
from halfspread.engine.reasons import Reason
from halfspread.engine.settings import Positive
from halfspread.engine.strategy import Strategy

Bps = Annotated[float, msgspec.Meta(ge=0, le=1000)]


class ExitRules(NamedTuple):
    """Standing orders, which the stage carries out without calling the strategy."""

    stop_loss_bps: float | None = None
    take_profit_bps: float | None = None
    slippage_bps: float = 0
    flatten_after_s: float | None = None
    hedge_market: str = ""
    hedges_in_full: bool = False  # Every fill is hedged there, one for one.
    hedge_factor: float = 1  # A unit here is this many units there.

    @property
    def can_trigger(self) -> bool:
        return bool(self.stop_loss_bps or self.take_profit_bps or self.flatten_after_s is not None)


class Wish(NamedTuple):
    """A strategy's `Take`."""

    market: Market
    take: WantedTake
    is_hedge: bool  # From `hedge`, and not from `quote`.
    refusal: Reason  # Why only the part that reduces exposure may go.


class Alarm(NamedTuple):
    """A mid of this market outside these prices calls the strategy at once, whatever the requote interval."""

    market: str
    low: float
    high: float

    def is_set_off_by(self, market: Market) -> bool:
        mid = market.prices.twice_mid_ticks * market.instrument.tick_float / 2
        return market.name == self.market and not self.low < mid < self.high


class ExitingStrategy(Strategy):
    """The base of the built-in strategies."""

    stop_loss_bps: Positive | None = None
    take_profit_bps: Positive | None = None
    max_slippage_bps: Bps = 10

    def exit_rules(self) -> ExitRules:
        return ExitRules(self.stop_loss_bps, self.take_profit_bps, self.max_slippage_bps)

    def alarm(self) -> Alarm | None:
        """Asked after each `quote`."""
        return None
