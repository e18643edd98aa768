"""A book as the public sees it."""

from halfspread.engine.instruments import Side
from halfspread.sim.model.exchange import SimMarket
from halfspread.sim.wire.state import VenueState

_LEAST_CROSS_TICKS = 30  # Enough to show through a venue's buckets.


def public_levels(venue: VenueState, market: SimMarket, side: Side, depth: int) -> list[tuple[int, int]]:
    """(ticks, lots), best first, with the account's own orders among them."""
    levels = dict(market.book.of(side).top(depth))
    for order in market.matcher.resting:
        if order.side is side:
            levels[order.price_ticks] = levels.get(order.price_ticks, 0) + order.open_lots
    if venue.is_crossed(market):
        mid_ticks = int(market.price / market.instrument.tick)
        levels[max(1, mid_ticks + side * max(_LEAST_CROSS_TICKS, mid_ticks // 1000))] = 777
    return sorted(levels.items(), key=lambda level: -side * level[0])[:depth]
