"""What a bot may take for the price while stub orders are the best of a book."""

import math

from halfspread.engine.instruments import Side
from halfspread.engine.units import NEVER, SECOND

_BELIEVED_MOVE = 0.02  # At once, and as much again for each `_PATIENCE_NS`.
_PATIENCE_NS = 15 * SECOND
_MARGIN = 0.005
_STEADY_RANGE = 0.01


class StubRecord:
    def __init__(self) -> None:
        self.sides: set[Side] = set()  # Those that have only a stub now.
        self.from_ns, self.last_ns = NEVER, -NEVER
        self.sound_mid = 0.0  # Of the book as it would be without them.
        self.may_be_believed = False  # With no mark.
        self.low, self.high = math.inf, 0.0  # Of sound prices, from the last that the bot saw before.

    @property
    def is_steady(self) -> bool:
        """A price held from before is still near the sound side."""
        return not self.may_be_believed and self.high < self.low * (1 + _STEADY_RANGE)

    def note(self, now_ns: int, sides: set[Side], sound_bid: float, sound_ask: float) -> None:
        self.sides, self.from_ns, self.last_ns = sides, min(self.from_ns, now_ns), now_ns
        self.sound_mid = (sound_bid + sound_ask) / 2
        self.cover(sound_bid, sound_ask)

    def end(self) -> None:
        self.sides.clear()

    def cover(self, low: float, high: float) -> None:
        self.low, self.high = min(self.low, low), max(self.high, high)

    def believable(self, bid: float, ask: float, *made_by_stubs: float) -> tuple[float, float]:
        """Bounds of the reference price with no mark. Once a stub may count, anything in the spread may."""
        reach = _BELIEVED_MOVE * (1 + (self.last_ns - self.from_ns) / _PATIENCE_NS) + _MARGIN
        self.may_be_believed |= any(
            self.low * (1 - reach) <= price <= self.high * (1 + reach) for price in made_by_stubs
        )
        return (min(bid, self.low), max(ask, self.high)) if self.may_be_believed else (self.low, self.high)
