"""What orders that the price has just passed will cost. The book often comes before their fills."""

from decimal import Decimal

from halfspread.engine.market import Market
from halfspread.engine.order import Order
from halfspread.engine.units import SECOND, ZERO

_PATIENCE_NS = 3 * SECOND  # On a wide book, a quote can rest beyond the reference price and not fill.


class LateFills:
    def __init__(self, markets: list[Market]) -> None:
        self._markets = markets
        self._passed_ns: dict[Order, int] = {}

    def losses(self, now_ns: int) -> dict[Market, Decimal]:
        losses: dict[Market, Decimal] = {}
        passed_before_ns, self._passed_ns = self._passed_ns, {}
        for market in self._markets:
            instrument, reference = market.instrument, market.prices.reference
            for order in market.orders.values() if reference else ():
                distance = (order.price_ticks * instrument.tick_float - reference) * order.side
                order.is_sent_beyond_reference &= distance > 0
                if distance <= 0 or order.is_sent_beyond_reference:
                    continue
                passed_ns = self._passed_ns[order] = passed_before_ns.get(order, now_ns)
                if now_ns - passed_ns < _PATIENCE_NS:
                    loss = distance * order.exposure_lots * instrument.lot_float
                    losses[market] = losses.get(market, ZERO) + Decimal(f"{loss:.8f}")
        return losses
