"""Works out one side of a book from whole arrays of its levels, with no step for each message."""

import numpy as np

from halfspread.data.rows import Ints


def stable_sort(ticks: Ints) -> tuple[Ints, Ints]:
    """The order, and the sorted values. Keys that carry their index sort several times faster."""
    bits = len(ticks).bit_length()
    if max(int(ticks.max(initial=0)), -int(ticks.min(initial=0))).bit_length() + bits > 63:
        order = np.argsort(ticks, kind="stable")
        return order, ticks[order]
    keys = ticks << bits
    keys |= np.arange(len(ticks))
    keys.sort()
    return keys & (1 << bits) - 1, np.right_shift(keys, bits, out=keys)


def best_prices(prices: Ints, since: Ints, until: Ints, messages: int, side: int) -> Ints:
    """After each message, or 0 for none. `prices` are sorted, and each holds from `since` up to `until`."""
    last = _last_cover(since[::side], until[::side], messages)
    best: Ints = np.append(0, prices[::side]).take(last)
    return best


def _last_cover(since: Ints, until: Ints, size: int) -> Ints:
    """For each index, the last range that covers it, counted from 1.

    Any range is two blocks whose length is a power of two, and each block passes on to its halves.
    """
    power = np.frexp(until - since)[1].astype(np.int64) - 1
    numbers = np.arange(1, len(since) + 1, dtype=np.int32)
    # Fresh pages from `zeros` would fault twice: when read, and when written.
    blocks = np.full((int(power.max(initial=0)) + 1, size), 0, np.int32)
    offsets = power * size
    np.maximum.at(blocks.ravel(), offsets + since, numbers)
    np.maximum.at(blocks.ravel(), offsets + until - (1 << power), numbers)
    for level in range(len(blocks) - 1, 0, -1):
        whole, halves, half = blocks[level], blocks[level - 1], 1 << level - 1
        np.maximum(halves, whole, out=halves)
        np.maximum(halves[half:], whole[:-half], out=halves[half:])
    last: Ints = blocks[0]
    return last
