"""When a position is to be closed."""

import enum

from halfspread.engine.exits import ExitRules
from halfspread.engine.market import Market
from halfspread.engine.units import BPS
from halfspread.risk.legs import Legs


class Cause(enum.StrEnum):
    FLATTEN = "the bot is stopping"
    HALT = "it is halted"
    STOP_LOSS = "the stop loss is reached"
    TAKE_PROFIT = "the take profit is reached"
    HELD_TOO_LONG = "it has been held long enough"


def triggered(rules: ExitRules, market: Market, legs: Legs, now_ns: int) -> Cause | None:
    """A hedged position gains and loses with its hedge, as a share of what it cost itself."""
    if market.is_flat or not all(leg.can_be_judged and leg.prices.reference for leg in legs.markets):
        return None
    if rules.stop_loss_bps or rules.take_profit_bps:
        size, entry_price = market.position_size, float(market.entry.price)
        gain, below, above = size * (market.prices.reference - entry_price), 0.0, 0.0
        if len(legs.markets) > 1:
            size, gain, (below, above) = legs.gain.size_in(market), legs.gain.amount, legs.pnl_doubt()
        # Shaved, so that float residue does not decide about a price right on the line.
        one_bps = abs(size) * entry_price * BPS * (1 - 1e-9)
        if rules.stop_loss_bps and gain + above <= -rules.stop_loss_bps * one_bps:
            return Cause.STOP_LOSS
        if rules.take_profit_bps and gain - below >= rules.take_profit_bps * one_bps:
            return Cause.TAKE_PROFIT
    if rules.flatten_after_s is not None and market.position_age_s(now_ns) >= rules.flatten_after_s:
        return Cause.HELD_TOO_LONG
    return None
