"""The exact ledger: a position for each market, and a memory that books each entry once."""

from collections import OrderedDict
from decimal import Decimal, localcontext

import msgspec

from halfspread.engine.events import Fill
from halfspread.engine.units import EXACT, ZERO

# Splitting an average cost is the one division here. Its rounding only moves value between realized and
# unrealized PnL, so their sum stays exact.
_COST_STEP = Decimal("1e-18")
_ALWAYS_KEPT = 2000  # A venue may list so many of the latest fills in every read, whatever their age.


class Position(msgspec.Struct):
    """Money is in the quote currency. On spot, `size` counts from `baseline`, the coins held at the start."""

    size: Decimal = ZERO
    cost: Decimal = ZERO  # What the open size cost. Signed like it.
    trade_cash: Decimal = ZERO
    fees: Decimal = ZERO
    funding: Decimal = ZERO
    volume: Decimal = ZERO
    baseline: Decimal = ZERO

    @property
    def cash(self) -> Decimal:
        return EXACT.add(EXACT.subtract(self.trade_cash, self.fees), self.funding)

    @property
    def realized_pnl(self) -> Decimal:
        """Before fees and funding."""
        return EXACT.add(self.trade_cash, self.cost)

    def unrealized_pnl(self, price: Decimal) -> Decimal:
        return EXACT.subtract(EXACT.multiply(self.size, price), self.cost)

    def pnl(self, price: Decimal) -> Decimal:
        """Realized plus unrealized, less fees, plus funding."""
        return EXACT.fma(self.size, price, self.cash)

    def book_fill(self, fill: Fill) -> None:
        with localcontext(EXACT):
            self.volume += fill.size * fill.price
            self.trade(fill.size * fill.side, fill.price)
            self.pay_fee(fill.fee, fill.price if fill.fee_in_base else None)

    def pay_fee(self, fee: Decimal, base_price: Decimal | None = None) -> None:
        """A fee taken in the base coin is a sale of that coin at `base_price`, whose proceeds are paid."""
        if base_price is not None:
            self.trade(fee.copy_negate(), base_price)
            fee = EXACT.multiply(fee, base_price)
        self.fees = EXACT.add(self.fees, fee)

    def receive_funding(self, amount: Decimal) -> None:
        self.funding = EXACT.add(self.funding, amount)

    def trade(self, signed_size: Decimal, price: Decimal) -> None:
        with localcontext(EXACT):
            before, after = self.size, self.size + signed_size
            if before * signed_size >= 0:
                self.cost += signed_size * price
            elif before * after > 0:
                self.cost = (self.cost * after / before).quantize(_COST_STEP)
            else:
                self.cost = after * price
            self.size = after
            self.trade_cash -= signed_size * price


class Entry(msgspec.Struct):
    """Where and when the open position was entered. Unlike `Position.cost`, it outlasts a run."""

    price: Decimal = ZERO
    is_estimate: bool = False  # Some of the position came with no fill, and so with no price.
    opened_ns: int = 0  # 0 while flat.

    def trade(self, before: Decimal, after: Decimal, price: Decimal, *, is_estimate: bool) -> None:
        with localcontext(EXACT):
            if before * after <= 0:
                self.price, self.is_estimate, self.opened_ns = price, is_estimate, 0
            elif abs(after) > abs(before):
                self.price = ((self.price * before + price * (after - before)) / after).quantize(_COST_STEP)
                self.is_estimate |= is_estimate


class BookedEntries:
    """The keys of the latest entries. One older than all that it remembers counts as booked."""

    def __init__(self, capacity: int = 50_000) -> None:
        self._capacity = capacity
        self._venue_ns: OrderedDict[str, int] = OrderedDict()
        self._forgotten_ns = -1
        self.estimated_fees: dict[str, Decimal] = {}

    def forget_before(self, venue_ns: int) -> None:
        self._forgotten_ns = max(self._forgotten_ns, venue_ns)

    def add(self, key: str, venue_ns: int) -> bool:
        """True the first time."""
        if key in self._venue_ns or venue_ns <= self._forgotten_ns:
            return False
        self._venue_ns[key] = venue_ns
        if len(self._venue_ns) > self._capacity:
            self._forget_oldest()
        return True

    def trim(self, before_ns: int) -> None:
        """Frees the keys of entries that no source can still bring for the first time."""
        times_ns = self._venue_ns
        while len(times_ns) > _ALWAYS_KEPT and next(iter(times_ns.values())) < before_ns:
            self._forget_oldest()

    def _forget_oldest(self) -> None:
        key, venue_ns = self._venue_ns.popitem(last=False)
        self.forget_before(venue_ns)
        self.estimated_fees.pop(key, None)
