"""For files with a JSON message on each line: decodes them, and gathers them into batches."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from operator import attrgetter
from typing import Annotated, Any, Protocol, TypeVar

import msgspec
import numpy as np
import pyarrow as pa

from halfspread.data.importers.batches import GAP, Batch, Books, Marks, Origin, Times, Trades
from halfspread.data.importers.csv_values import EARLIEST_NS, LATEST_NS
from halfspread.data.importers.text_file import TextFile
from halfspread.engine.units import MS

T = TypeVar("T")

_REMEMBERED_LINES = 50_000  # At least.

EpochMs = Annotated[int, msgspec.Meta(ge=EARLIEST_NS // MS, lt=LATEST_NS // MS)]


class Level(msgspec.Struct, array_like=True, gc=False):
    price: float
    size: float


class AnyLevel(Protocol):
    price: float
    size: float


Moment = tuple[int, int, int]
"""A message's line, venue time and receive time."""


def decoder(kind: type[T]) -> Callable[[bytes | msgspec.Raw], T]:
    """Venues write numbers as text."""
    return msgspec.json.Decoder(kind, strict=False).decode


class Gatherer:
    def __init__(self) -> None:
        self._rows: dict[tuple[Callable[..., Batch], Origin], list[tuple[Any, ...]]] = {}

    def book(
        self,
        origin: Origin,
        at: Moment,
        kind: int,
        bids: Sequence[AnyLevel],
        asks: Sequence[AnyLevel],
        numbers: tuple[int, int] = (0, 0),
    ) -> None:
        """`numbers` are the update number that it builds on, and its own."""
        self._rows.setdefault((_books, origin), []).append((*at, kind, bids, asks, numbers))

    def gap(self, origin: Origin, at: Moment) -> None:
        self.book(origin, at, GAP, (), ())

    def trade(self, origin: Origin, at: Moment, side: int, price: float, size: float, id_: int) -> None:
        self._rows.setdefault((_trades, origin), []).append((*at, side, price, size, b"%d" % id_))

    def mark(self, origin: Origin, at: Moment, price: float, funding_rate: float, funding_ns: int) -> None:
        self._rows.setdefault((_marks, origin), []).append((*at, price, funding_rate, funding_ns))

    def read(self, file: TextFile, on_line: Callable[[int, bytes], None]) -> Iterator[Batch]:
        """`on_line` adds a line's messages, and raises `ValueError` if it cannot read them."""
        recent = _RecentLines()
        for chunk in file.chunks():
            for number, line in enumerate(chunk.text.split(b"\n"), chunk.first_line):
                try:
                    if not (line := line.strip()):
                        continue
                    if recent.has_seen(line):
                        file.notes["lines that came a second time, left out"] += 1
                    else:
                        on_line(number, line)
                except (msgspec.DecodeError, ValueError, RecursionError) as error:
                    raise file.error(number, f"the message cannot be read: {error}") from None
            gathered, self._rows = self._rows, {}
            for (make, origin), rows in gathered.items():
                columns = list(zip(*rows, strict=True))
                yield make(origin, Times(*map(np.array, columns[:3])), *columns[3:])


class _RecentLines:
    """Every line has a time or a number, so an equal one is a copy, as where overlapping cuts were joined."""

    def __init__(self) -> None:
        self._newer: set[int] = set()
        self._older: set[int] = set()

    def has_seen(self, line: bytes) -> bool:
        if (digest := hash(line)) in self._newer or digest in self._older:
            return True
        if len(self._newer) == _REMEMBERED_LINES:
            self._newer, self._older = set(), self._newer
        self._newer.add(digest)
        return False


def _books(origin: Origin, times: Times, kinds: Any, bids: Any, asks: Any, numbers: Any) -> Books:
    sides = list(chain.from_iterable(zip(bids, asks, strict=True)))
    counts = np.fromiter(map(len, sides), np.int64, len(sides))
    levels = list(chain.from_iterable(sides))
    price, size = (
        np.fromiter(map(attrgetter(name), levels), float, len(levels)) for name in ("price", "size")
    )
    is_bid = np.repeat(np.arange(len(sides)) % 2 == 0, counts)
    starts, lines = (np.cumsum(counts) - counts)[::2], np.repeat(times.line, counts[::2] + counts[1::2])
    span = numbers[0][0], numbers[-1][1]
    return Books(origin, times, np.array(kinds, np.int8), starts, is_bid, price, size, lines, span)


def _trades(origin: Origin, times: Times, sides: Any, prices: Any, sizes: Any, ids: Any) -> Trades:
    return Trades(
        origin, times, np.array(sides), np.array(prices), np.array(sizes), pa.array(ids, pa.binary())
    )


def _marks(origin: Origin, times: Times, *columns: Any) -> Marks:
    return Marks(origin, times, *map(np.array, columns))
