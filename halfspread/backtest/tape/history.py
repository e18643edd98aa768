"""One side of a book through a run of messages, and a book side that is only a position in that."""

from bisect import bisect_left, bisect_right

import numpy as np

from halfspread.data.level_ranges import best_prices, stable_sort
from halfspread.data.rows import Ints
from halfspread.engine.book import BookSide
from halfspread.engine.instruments import Side
from halfspread.engine.units import NEVER


class SideHistory:
    """One sort by price gives each level's history. From that come all best prices at once.

    `counts` has each message's number of levels, and `wiped_at` the next snapshot after it.
    """

    def __init__(self, side: Side, levels: Ints, counts: Ints, wiped_at: Ints) -> None:
        self.side = side
        order, prices = stable_sort(levels[0])
        # A size holds from its message until its price is named again, or the next snapshot.
        since = np.repeat(np.arange(len(counts)), counts)[order]
        until, lots = wiped_at[since], levels[1][order]
        np.minimum(until[:-1], since[1:], out=until[:-1], where=prices[1:] == prices[:-1])
        shown = np.flatnonzero((lots > 0) & (until > since))
        self._shown = prices[shown], lots[shown], since[shown], until[shown]
        self.bests = best_prices(self._shown[0], *self._shown[2:], len(counts), side)  # After each message.
        # An array's `data` gives Python integers, and much faster than the array does.
        self.best = self.bests.data
        self._prices, self._lots, self._since, self._until = (a.data for a in (prices, lots, since, until))
        self._named, self._ends = levels[0].data, np.append(0, np.cumsum(counts)).data

    def lots(self, ticks: int, message: int) -> int:
        first, end = self._entries_of(ticks)
        entry = bisect_right(self._since, message, first, end) - 1
        return self._lots[entry] if entry >= first and self._until[entry] > message else 0

    def messages_naming(self, ticks: int, after: int, through: int) -> list[int]:
        first, end = self._entries_of(ticks)
        since = self._since
        return since[
            bisect_right(since, after, first, end) : bisect_right(since, through, first, end)
        ].tolist()

    def prices_named(self, message: int) -> list[int]:
        return list(self._named[self._ends[message] : self._ends[message + 1]])

    def levels(self, message: int, depth: int | None = None) -> Ints:
        """Ticks and lots, best first. It looks ever further from the best until it has enough."""
        prices, lots, since, until = self._shown
        best, reach = self.best[message], NEVER if depth is None else 2 * depth + 1
        while True:
            low, high = (
                prices.searchsorted((best - reach, best + reach)) if reach < 2**60 else (0, len(prices))
            )
            found = low + np.flatnonzero((since[low:high] <= message) & (until[low:high] > message))
            if depth is None or len(found) >= depth or high - low == len(prices):
                found = found[:: -self.side][:depth]
                return np.array([prices[found], lots[found]])
            reach *= 4

    def _entries_of(self, ticks: int) -> tuple[int, int]:
        first = bisect_left(self._prices, ticks)
        return first, bisect_right(self._prices, ticks, first)


class TapeSide(BookSide):
    """An update takes it to `next_message`, which costs the same however far that is."""

    __slots__ = ("history", "message", "next_message")
    history: SideHistory

    def __init__(self, side: Side) -> None:
        super().__init__(side)
        self.message = self.next_message = 0

    @property
    def lots_at(self) -> dict[int, int]:
        return dict(self.top())

    def lots(self, ticks: int) -> int:
        return self.history.lots(ticks, self.message)

    def update(self, ticks: list[int], lots: list[int], replace: bool) -> None:
        self.message = self.next_message
        self.best = self.history.best[self.message]

    def top(self, depth: int | None = None) -> list[tuple[int, int]]:
        if not self.best:
            return []
        ticks, lots = self.history.levels(self.message, depth and max(depth, 0)).tolist()
        return list(zip(ticks, lots, strict=True))
