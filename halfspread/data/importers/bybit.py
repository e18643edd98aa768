"""Bybit's own downloads: books as JSON lines, and trades as CSV.

A book file does not say whether its market is spot or a perpetual, so both have the venue name `bybit`.
"""

import re
from collections.abc import Iterator
from typing import Literal

import msgspec

from halfspread.data.importers import batches
from halfspread.data.importers.batches import DELTA, SNAPSHOT, Batch, Format, Origin, Times, Trades
from halfspread.data.importers.csv_table import TAKER_SIDE, Cell, Cells, CsvTable, Layout
from halfspread.data.importers.json_lines import EpochMs, Gatherer, Level, decoder
from halfspread.data.importers.text_file import TextFile
from halfspread.engine.units import MS

_VENUE = "bybit"
_BOOK = Format("Bybit order book", batches.EVERY_CHANGE)
_FUTURES_TRADES = Format(
    "Bybit perpetual trades", batches.SINGLE_TRADES, in_any_order=True, segment="futures"
)
_SPOT_TRADES = Format("Bybit spot trades", batches.SINGLE_TRADES, in_any_order=True, segment="spot")
_SPOT_FILE_NAME = re.compile(r"([A-Z0-9]+)[_-]\d{4}-\d\d")

_FUTURES_CELLS: Cells = {
    "timestamp": Cell.DECIMAL_SECONDS,
    "symbol": Cell.NAME,
    "side": TAKER_SIDE,
    "size": Cell.NUMBER,
    "price": Cell.NUMBER,
    "trdmatchid": Cell.ID,
}
_SPOT_CELLS: Cells = {
    "id": Cell.ID,
    "timestamp": Cell.TIME,
    "price": Cell.NUMBER,
    "volume": Cell.NUMBER,
    "side": TAKER_SIDE,
}


class _Levels(msgspec.Struct, gc=False):
    s: str
    b: list[Level]
    a: list[Level]
    u: int = 0


class _BookMessage(msgspec.Struct, gc=False):
    type: Literal["snapshot", "delta"]
    ts: EpochMs
    data: _Levels
    cts: EpochMs | None = None


def read_book(file: TextFile) -> Iterator[Batch]:
    decode, gatherer = decoder(_BookMessage), Gatherer()
    last_numbers: dict[str, int] = {}

    def on_line(line: int, text: bytes) -> None:
        message = decode(text)
        book, is_snapshot = message.data, message.type == "snapshot"
        origin, at = Origin(_BOOK, _VENUE, book.s), (line, (message.cts or message.ts) * MS, message.ts * MS)
        if not is_snapshot and book.u and book.u != last_numbers.get(book.s, book.u - 1) + 1:
            gatherer.gap(origin, at)
        last_numbers[book.s] = book.u
        gatherer.book(origin, at, SNAPSHOT if is_snapshot else DELTA, book.b, book.a, (book.u - 1, book.u))

    return gatherer.read(file, on_line)


def _read_futures_trades(table: CsvTable) -> Iterator[Trades]:
    for chunk in table.chunks(_FUTURES_CELLS):
        for (symbol,), rows in table.by_name(chunk, "symbol"):
            # Books have whole milliseconds. A finer time would put a trade after the book that shows it.
            time_ns = rows["timestamp"] // MS * MS
            origin, times = Origin(_FUTURES_TRADES, _VENUE, symbol), Times(rows["line"], time_ns, time_ns)
            yield Trades(origin, times, rows["side"], rows["price"], rows["size"], rows["trdmatchid"])


def _read_spot_trades(table: CsvTable) -> Iterator[Trades]:
    origin = Origin(_SPOT_TRADES, _VENUE, table.file.find_in_name(_SPOT_FILE_NAME))
    for rows in table.chunks(_SPOT_CELLS):
        times = Times(rows["line"], rows["timestamp"], rows["timestamp"])
        # The id may only number the file's rows, so it cannot match a trade with its copy in another.
        yield Trades(origin, times, rows["side"], rows["price"], rows["volume"], None)


LAYOUTS = (
    Layout(_FUTURES_TRADES.name, _FUTURES_CELLS, _read_futures_trades),
    Layout(_SPOT_TRADES.name, _SPOT_CELLS, _read_spot_trades),
)
