"""An earlier run's orders that may have filled unseen, where a stale read would not show it."""

from collections.abc import Iterable

from msgspec.structs import replace

from halfspread.engine.checkpoint import UntracedOrder
from halfspread.engine.events import Fill, OrderReport, OrderStatus
from halfspread.engine.instruments import BUY, SELL

_FLOAT_NOISE = 1e-9


class UntracedOrders:
    """One for each market. An order stays until its end is known and its fills are booked, or it expires."""

    def __init__(self, saved: Iterable[UntracedOrder] = ()) -> None:
        self._keep(saved)

    def on_report(self, report: OrderReport, lot: float) -> None:
        if report.status is not OrderStatus.OPEN and (order := self.by_venue_id.get(report.venue_id)):
            is_whole = report.status is OrderStatus.FILLED and not report.filled_lots
            most_size = order.most_size if is_whole else report.filled_lots * lot
            self._keep([*self.by_venue_id.values(), replace(order, most_size=most_size, has_ended=True)])

    def on_fill(self, fill: Fill) -> None:
        if order := self.by_venue_id.get(fill.venue_id):
            booked_size = order.booked_size + float(fill.size)
            self._keep([*self.by_venue_id.values(), replace(order, booked_size=booked_size)])

    def expire(self, venue_ns: int) -> None:
        self._keep(order for order in self.by_venue_id.values() if order.until_ns > venue_ns)

    def _keep(self, orders: Iterable[UntracedOrder]) -> None:
        latest = {order.spec.venue_id: order for order in orders}.values()
        self.by_venue_id = {
            o.spec.venue_id: o for o in latest if o.booked_size < o.most_size * (1 - _FLOAT_NOISE)
        }
        self.sizes = {BUY: 0.0, SELL: 0.0}  # How far they may have moved the position beyond the ledger's.
        for order in self.by_venue_id.values():
            self.sizes[order.spec.side] += order.most_size - order.booked_size
