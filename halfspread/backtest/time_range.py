"""Plays only a range of a feed."""

from collections.abc import Iterator

import msgspec
import numpy as np

from halfspread.data.level_ranges import stable_sort
from halfspread.data.rows import DELTA, SNAPSHOT, TRADE, Ints, Recorded, Rows, rows_of
from halfspread.engine.book import OrderBook
from halfspread.engine.events import BookGap, BookUpdate, Mark, SignalUpdate
from halfspread.engine.instruments import SIDES
from halfspread.engine.reasons import Reason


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
        for event in _condensed(earlier):
            past.add(event)
        if len(rows):
            yield rows_of(past.as_of(start_ns), rows.markets)
            yield rows
            yield from chunks


class _Past:
    """The books, marks and signals that the events before a start add up to."""

    def __init__(self) -> None:
        self._books: dict[str, OrderBook] = {}
        self._marks: dict[str, Mark] = {}
        self._signals: dict[tuple[str, str], SignalUpdate] = {}

    def add(self, event: Recorded) -> None:
        if isinstance(event, BookUpdate):
            self._books.setdefault(event.market, OrderBook()).apply(event)
        elif isinstance(event, Mark):
            self._marks[event.market] = event
        elif isinstance(event, SignalUpdate):
            self._signals[event.venue, event.name] = event
        elif isinstance(event, BookGap):
            self._books.setdefault(event.market, OrderBook()).broken = Reason.BOOK_GAP
            self._marks.pop(event.market, None)

    def as_of(self, start_ns: int) -> Iterator[Recorded]:
        for market, book in self._books.items():
            if book.broken in (Reason.NONE, Reason.BOOK_CROSSED):
                # It keeps its venue time, so that an old book does not pass for a fresh one.
                yield book.snapshot(market, book.venue_ns, start_ns)
        for mark in self._marks.values():
            if not 0 < mark.next_funding_ns <= start_ns:
                yield msgspec.structs.replace(mark, recv_ns=start_ns)
        for signal in self._signals.values():
            yield msgspec.structs.replace(signal, recv_ns=start_ns)


def _condensed(rows: Rows) -> Iterator[Recorded]:
    """Fewer events with the same outcome: no trades, and for each book a snapshot and a delta at most."""
    is_kept, deltas = rows.kind > TRADE, []
    for code in dict.fromkeys(rows.market[rows.kind <= SNAPSHOT].tolist()):
        books = np.flatnonzero((rows.market == code) & (rows.kind <= SNAPSHOT))
        last_snapshot = books[rows.kind[books] == SNAPSHOT][-1:]
        is_kept[last_snapshot] = True
        later = books[(rows.kind[books] == DELTA) & (books > last_snapshot.max(initial=-1))]
        if len(later):
            bids, asks = (_last_sizes(rows.levels_of(later, side)).tolist() for side in SIDES)
            times_ns = int(rows.recv_ns[later[-1]]), int(rows.venue_ns[later[-1]])
            deltas.append(BookUpdate(*times_ns, rows.markets[code], False, *bids, *asks))
    yield from rows.take(np.flatnonzero(is_kept)).events()
    yield from deltas


def _last_sizes(levels: Ints) -> Ints:
    """Each price once, with the size that it was last given."""
    order, ticks = stable_sort(levels[0])
    return levels[:, order[np.flatnonzero(np.diff(ticks, append=ticks[-1:] + 1))]]
