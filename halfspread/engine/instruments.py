"""A market's trading rules, and the one place that converts between prices and ticks, sizes and lots."""

import enum
import math
from collections.abc import Sequence
from decimal import Decimal
from functools import cached_property
from itertools import repeat
from operator import truediv

import msgspec

from halfspread.engine.units import EXACT, ZERO, plain

# Float residue below this share of a value is noise: 0.1 + 0.2 is three ticks of 0.1.
_FLOAT_NOISE = 1e-12


class Side(enum.IntEnum):
    """The value is the sign that a fill gives the position."""

    BUY = 1
    SELL = -1

    @property
    def opposite(self) -> "Side":
        return SELL if self is BUY else BUY


BUY, SELL = Side.BUY, Side.SELL
SIDES = (BUY, SELL)


class Instrument(msgspec.Struct, frozen=True, kw_only=True, dict=True):
    """For every maximum, 0 means no limit."""

    venue: str
    symbol: str
    tick: Decimal  # The finest price step.
    lot: Decimal  # In base units. Where a venue counts contracts, one lot is one contract.
    spot: bool = False
    base: str = ""
    quote: str = ""
    min_lots: int = 1
    max_lots: int = 0
    min_ticks: int = 1
    max_ticks: int = 0
    min_notional: Decimal = ZERO
    max_notional: Decimal = ZERO
    price_digits: int = 0  # Most significant figures in a price. Whole prices are always valid.
    maker_fee: Decimal = ZERO  # A share of notional. Negative is a rebate.
    taker_fee: Decimal = ZERO

    def __post_init__(self) -> None:
        if not all(step.is_finite() and step > 0 for step in (self.tick, self.lot)):
            raise ValueError(f"{self.symbol}: tick and lot must be above zero")

    @cached_property
    def market(self) -> str:
        """The name that events and orders use: `venue:symbol`."""
        return f"{self.venue}:{self.symbol}"

    @cached_property
    def tick_float(self) -> float:
        return float(self.tick)

    @cached_property
    def lot_float(self) -> float:
        return float(self.lot)

    @cached_property
    def _min_ticks_x_lots(self) -> int:
        return math.ceil(self.min_notional / (self.tick * self.lot))

    def price(self, ticks: int) -> Decimal:
        return EXACT.multiply(self.tick, ticks)

    def size(self, lots: int) -> Decimal:
        return EXACT.multiply(self.lot, lots)

    def price_text(self, ticks: int) -> str:
        return plain(self.price(ticks))

    def size_text(self, lots: int) -> str:
        return plain(self.size(lots))

    def ticks(self, price: Decimal) -> int:
        """Exact: raises ValueError for a price between ticks."""
        return _whole_steps(price, self.tick, "price")

    def lots(self, size: Decimal) -> int:
        """Exact: raises ValueError for a size between lots."""
        return _whole_steps(size, self.lot, "size")

    def round_price(self, price: float, side: Side) -> int:
        """The nearest valid price that is no worse for us: bids down, asks up."""
        exact = price / self.tick_float
        if side is BUY:
            return self.valid_ticks(math.floor(exact * (1 + _FLOAT_NOISE)), side)
        return self.valid_ticks(math.ceil(exact * (1 - _FLOAT_NOISE)), side)

    def valid_ticks(self, ticks: int, side: Side) -> int:
        """Applies the limit on significant figures, rounding away from the market."""
        if not self.price_digits:
            return ticks
        ticks_per_unit = max(1, round(1 / self.tick_float))
        step: int = min(10 ** max(0, len(str(ticks)) - self.price_digits), ticks_per_unit)
        return ticks // step * step if side is BUY else -(-ticks // step) * step

    def round_size(self, size: float) -> int:
        return math.floor(size / self.lot_float * (1 + _FLOAT_NOISE))

    def largest_lots(self, ticks: int) -> int | None:
        """The venue's cap on one order at this price, if it has one."""
        caps = [self.max_lots] if self.max_lots else []
        if self.max_notional:
            caps.append(int(self.max_notional / (self.price(ticks) * self.lot)))
        return min(caps) if caps else None

    def price_allowed(self, ticks: int) -> bool:
        return ticks >= self.min_ticks and (not self.max_ticks or ticks <= self.max_ticks)

    def meets_minimum(self, ticks: int, lots: int) -> bool:
        return lots >= self.min_lots and ticks * lots >= self._min_ticks_x_lots

    def least_lots(self, ticks: int) -> int:
        """The smallest order that the venue takes at this price."""
        return max(self.min_lots, -(-self._min_ticks_x_lots // ticks))

    def book_side(self, levels: Sequence[tuple[float, float]]) -> tuple[list[int], list[int]]:
        """Ticks and lots of (price, base size) levels. Raises ValueError for an impossible level."""
        if not levels:
            return [], []
        prices, sizes = zip(*levels, strict=True)
        try:
            ticks = list(map(float.__round__, map(truediv, prices, repeat(self.tick_float))))
            lots = list(map(float.__round__, map(truediv, sizes, repeat(self.lot_float))))
        except OverflowError:
            raise ValueError("a book level is not finite") from None
        if min(ticks) <= 0 or min(sizes) < 0:
            raise ValueError("a book level has no price or a negative size")
        if not all(lots):  # A size below one lot must not read as a deletion.
            lots = [count or int(size > 0) for count, size in zip(lots, sizes, strict=True)]
        return ticks, lots


def _whole_steps(value: Decimal, step: Decimal, what: str) -> int:
    if value.is_finite() and value.adjusted() - step.adjusted() < 30:
        steps, rest = EXACT.divmod(value, step)
        if not rest:
            return int(steps)
    raise ValueError(f"{what} {value} is not a multiple of {plain(step)}")
