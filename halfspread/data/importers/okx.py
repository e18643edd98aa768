"""OKX's own downloads: books as JSON lines, and trades as CSV."""

import functools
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

_BOOK = Format("OKX order book", batches.EVERY_CHANGE)
_TRADES = Format("OKX trades", batches.SINGLE_TRADES, in_any_order=True)
_TRADE_CELLS: Cells = {
    "instrument_name": Cell.NAME,
    "trade_id": Cell.ID,
    "side": TAKER_SIDE,
    "price": Cell.NUMBER,
    "size": Cell.NUMBER,
    "created_time": Cell.TIME,
}
# By how an instrument's name ends. The names are Tardis's, so that files from both join up.
_VENUES = {r"-SWAP$": "okex-swap", r"-\d{6}$": "okex-futures", r"-\d{6}-[\d.]+-[CP]$": "okex-options"}


class _BookMessage(msgspec.Struct, gc=False, rename={"instrument": "instId"}):
    instrument: str
    action: Literal["snapshot", "update"]
    ts: EpochMs
    bids: list[Level]
    asks: list[Level]


def read_book(file: TextFile) -> Iterator[Batch]:
    decode, gatherer = decoder(_BookMessage), Gatherer()
    last_ms: dict[str, int] = {}

    def on_line(line: int, text: bytes) -> None:
        book = decode(text)
        origin, at = (
            Origin(_BOOK, _venue(book.instrument), book.instrument),
            (line, book.ts * MS, book.ts * MS),
        )
        if book.action == "update" and book.ts < last_ms.get(book.instrument, 0):
            gatherer.gap(origin, at)  # With no update numbers, only the time shows that the order is broken.
        last_ms[book.instrument] = book.ts
        gatherer.book(origin, at, SNAPSHOT if book.action == "snapshot" else DELTA, book.bids, book.asks)

    return gatherer.read(file, on_line)


def _read_trades(table: CsvTable) -> Iterator[Trades]:
    for chunk in table.chunks(_TRADE_CELLS):
        for (symbol,), rows in table.by_name(chunk, "instrument_name"):
            origin, times = (
                Origin(_TRADES, _venue(symbol), symbol),
                Times(rows["line"], *[rows["created_time"]] * 2),
            )
            yield Trades(origin, times, rows["side"], rows["price"], rows["size"], rows["trade_id"])


@functools.lru_cache(maxsize=1024)
def _venue(symbol: str) -> str:
    return next((venue for end, venue in _VENUES.items() if re.search(end, symbol, re.IGNORECASE)), "okex")


LAYOUTS = (Layout(_TRADES.name, _TRADE_CELLS, _read_trades),)
