"""The best price on one side of a book after each message, worked out on whole arrays."""

from typing import Any

import numpy as np

from halfspread.data.level_ranges import best_prices, stable_sort

Array = Any


class BestPrices:
    def __init__(self, sign: int) -> None:
        """`sign` is 1 for bids and -1 for asks."""
        self._sign = sign
        self._standing: Array = np.zeros(0, np.int64)  # The levels that the last messages left.

    def after(self, is_snapshot: Array, counts: Array, ticks: Array, has_size: Array) -> Array:
        """In ticks, or 0 for an empty side. `counts` says how many of the levels each message has."""
        messages = len(counts) + 1  # The first stands for all that went before.
        start: Array = np.repeat(np.arange(messages), np.append(len(self._standing), counts))
        order, price = stable_sort(np.concatenate([self._standing, ticks]))
        start = start.take(order)
        has_size = np.concatenate([np.ones(len(self._standing), bool), has_size]).take(order)
        # A level holds until its price is named again, or until the next snapshot.
        cleared_at = np.where(np.append(is_snapshot, True), np.arange(1, messages + 1), messages)
        end = np.minimum.accumulate(cleared_at[::-1])[::-1].take(start)
        np.minimum(end[:-1], start[1:], out=end[:-1], where=price[1:] == price[:-1])
        holds = np.flatnonzero(has_size & (end > start))
        start, end, price = start.take(holds), end.take(holds), price.take(holds)
        self._standing = price[end == messages]
        return best_prices(price, start, end, messages, self._sign)[1:]
