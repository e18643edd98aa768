"""Plays only a range of a feed."""

from collections.abc import Iterator

import msgspec
import numpy as np

from halfspread.data.level_ranges import stable_sort
from halfspread.data.rows import DELTA, GAP, SNAPSHOT, TRADE, Ints, Recorded, Rows, rows_of
from halfspread.engine.events import BookUpdate, Mark, SignalUpdate
from halfspread.engine.instruments import BUY, SELL


def between(chunks: Iterator[Rows], start_ns: int | None, end_ns: int | None) -> Iterator[Rows]:
    """What was received from `start_ns` up to, but not at, `end_ns`."""
    if end_ns is not None:
        chunks = _before(chunks, end_ns)
    return filter(len, chunks if start_ns is None else _from(chunks, start_ns))


def _before(chunks: Iterator[Rows], end_ns: int) -> Iterator[Rows]:
    for chunk in chunks:
        rows, later = chunk.split_at(end_ns)
        yield rows
        if len(later):
            return


def _from(chunks: Iterator[Rows], start_ns: int) -> Iterator[Rows]:
    past = _Past()
    for chunk in chunks:
        earlier, rows = chunk.split_at(start_ns)
        past.add(earlier)
        if len(rows):
            yield rows_of(past.as_of(start_ns), rows.markets)
            yield rows
            yield from chunks


class _Past:
    """The books, marks and signals that the events before a start add up to."""

    def __init__(self) -> None:
        self._books: dict[str, tuple[int, list[Ints]]] = {}  # The whole ones: venue time, bids and asks.
        self._marks: dict[str, Mark] = {}
        self._signals: dict[tuple[str, str], SignalUpdate] = {}

    def add(self, rows: Rows) -> None:
        for event in rows.rare[rows.kind > TRADE]:
            if isinstance(event, Mark):
                self._marks[event.market] = event
            elif isinstance(event, SignalUpdate):
                self._signals[event.venue, event.name] = event
            else:
                self._marks.pop(event.market, None)
        is_of_book = (rows.kind <= SNAPSHOT) | (rows.kind == GAP)
        for code in np.flatnonzero(np.bincount(rows.market[is_of_book])).tolist():
            self._follow_book(rows.markets[code], rows, np.flatnonzero(is_of_book & (rows.market == code)))

    def as_of(self, start_ns: int) -> Iterator[Recorded]:
        for market, (venue_ns, (bids, asks)) in self._books.items():
            # It keeps its venue time, so that an old book does not pass for a fresh one.
            yield BookUpdate(start_ns, venue_ns, market, True, *bids[:, ::-1].tolist(), *asks.tolist())
        for mark in self._marks.values():
            if not 0 < mark.next_funding_ns <= start_ns:
                yield msgspec.structs.replace(mark, recv_ns=start_ns)
        for signal in self._signals.values():
            yield msgspec.structs.replace(signal, recv_ns=start_ns)

    def _follow_book(self, market: str, rows: Rows, own: Ints) -> None:
        """Only its last snapshot or gap counts, and what follows that."""
        own = own[np.flatnonzero(rows.kind[own] != DELTA).max(initial=0) :]
        if (kind := rows.kind[own[0]]) == GAP or (kind == DELTA and market not in self._books):
            self._books.pop(market, None)
            return
        sides = [rows.levels_of(own, side) for side in (BUY, SELL)]
        if kind == DELTA:
            sides = [np.hstack(both) for both in zip(self._books[market][1], sides, strict=True)]
        self._books[market] = int(rows.venue_ns[own[-1]]), list(map(_standing, sides))


def _standing(levels: Ints) -> Ints:
    """Each price with the size that it was last given, if that is not zero, from the lowest up."""
    order, ticks = stable_sort(levels[0])
    last = order[np.flatnonzero(np.diff(ticks, append=ticks[-1:] + 1))]
    return levels[:, last[levels[1, last] != 0]]
