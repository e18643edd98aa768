"""Tardis's CSV files. Every row names its exchange and symbol, and has a receive time."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import count, takewhile

import numpy as np

from halfspread.data.importers import batches
from halfspread.data.importers.batches import (
    Array,
    Books,
    Format,
    Marks,
    Origin,
    Times,
    Trades,
    shallow_books,
)
from halfspread.data.importers.csv_table import FLAG, TAKER_SIDE, Cell, Cells, Columns, CsvTable, Layout

_HEAD = {"exchange": Cell.NAME, "symbol": Cell.NAME, "timestamp": Cell.TIME, "local_timestamp": Cell.TIME}
_AMOUNT = {"price": Cell.NUMBER, "amount": Cell.NUMBER}
_BOOK_CELLS: Cells = {**_HEAD, "is_snapshot": FLAG, "side": {"bid": 1, "ask": -1}, **_AMOUNT}
_TRADE_CELLS: Cells = {**_HEAD, "side": TAKER_SIDE, **_AMOUNT}
_QUOTE_CELLS = _HEAD | {f"{side}_{part}": Cell.NUMBER_OR_NAN for side in ("bid", "ask") for part in _AMOUNT}
_TICKER_CELLS = _HEAD | {
    "funding_timestamp": Cell.TIME_OR_ZERO,
    "funding_rate": Cell.NUMBER_OR_NAN,
    "mark_price": Cell.NUMBER_OR_NAN,
}

_BOOK = Format("Tardis incremental_book_L2", batches.EVERY_CHANGE, has_receive_time=True, names_venue=True)
_TRADES = replace(_BOOK, name="Tardis trades", detail=batches.RECEIVED_TRADES)
_QUOTES = replace(_BOOK, name="Tardis quotes or book_ticker", detail=1)
_TICKER = replace(_BOOK, name="Tardis derivative_ticker", detail=0)


def is_named_liquidations(name: str) -> bool:
    """They have the columns of trades, so only the name tells."""
    words = re.split(r"[\W_]+", name.lower())
    return bool({"liquidations", "liquidation"} & set(words)) and "trades" not in words


def _in_order(table: CsvTable, cells: Cells) -> Iterator[Columns]:
    last_ns = 0
    for rows in table.chunks(cells):
        if (goes_back := np.diff(rows["local_timestamp"], prepend=last_ns) < 0).any():
            raise table.file.error(rows["line"][goes_back.argmax()], "local_timestamp goes backwards")
        last_ns = rows["local_timestamp"][-1]
        yield rows


def _by_market(
    table: CsvTable, form: Format, chunks: Iterator[Columns]
) -> Iterator[tuple[Origin, Times, Columns]]:
    for chunk in chunks:
        for (exchange, symbol), rows in table.by_name(chunk, "exchange", "symbol"):
            yield (
                Origin(form, exchange, symbol),
                Times(rows["line"], rows["timestamp"], rows["local_timestamp"]),
                rows,
            )


def _read_book(table: CsvTable) -> Iterator[Books]:
    for origin, times, rows in _by_market(table, _BOOK, _whole_messages(table)):
        starts = _message_starts(rows)
        levels = rows["side"] == 1, rows["price"], rows["amount"], rows["line"]
        times = times.take(starts)._replace(venue_ns=np.maximum.reduceat(times.venue_ns, starts))
        yield Books(origin, times, rows["is_snapshot"][starts], starts, *levels)


def _whole_messages(table: CsvTable) -> Iterator[Columns]:
    """Holds back the rows of a chunk's last receive time, which may go on in the next."""
    held: Columns = {}
    for rows in _in_order(table, _BOOK_CELLS):
        if held:
            rows = {name: np.concatenate([held[name], column]) for name, column in rows.items()}
        times = rows["local_timestamp"]
        if np.searchsorted(times, times[0], "right") > batches.MOST_ROWS_AT_ONE_TIME:
            raise table.file.error(rows["line"][0], batches.TOO_MANY_ROWS)
        cut = np.searchsorted(times, times[-1])
        held = {name: column[cut:] for name, column in rows.items()}
        if cut:
            yield {name: column[:cut] for name, column in rows.items()}
    yield held


def _message_starts(rows: Columns) -> Array:
    """Consecutive rows with one receive time and snapshot flag are one message, as a rule.

    Its levels may each have their own venue time, and a part of it alone can cross the book.
    """
    changes = {
        name: rows[name][1:] != rows[name][:-1] for name in ("timestamp", "local_timestamp", "is_snapshot")
    }
    is_start = np.concatenate([[True], changes["local_timestamp"] | changes["is_snapshot"]])
    is_piece = np.concatenate([[False], changes["timestamp"]]) & ~is_start
    starts = np.flatnonzero(is_start | is_piece)
    if not is_piece.any():
        return starts
    is_piece, is_snapshot = is_piece[starts], rows["is_snapshot"][starts] == 1
    # Changes whose every venue time has both sides are whole updates, which only arrived together.
    has_both_sides = np.minimum.reduceat(rows["side"], starts) < np.maximum.reduceat(rows["side"], starts)
    are_whole = np.logical_and.reduceat(has_both_sides, np.flatnonzero(~is_piece))[np.cumsum(~is_piece) - 1]
    # A snapshot's level that comes again begins a new snapshot.
    goes_on = is_piece & is_snapshot
    if goes_on.any():
        levels = np.split(rows["price"] * rows["side"], starts[1:])
        seen: set[float] = set()
        for index in np.flatnonzero(goes_on):
            if not goes_on[index - 1]:
                seen.clear()
            seen.update(levels[index - 1].tolist())
            goes_on[index] = seen.isdisjoint(levels[index].tolist())
    return starts[~np.where(is_snapshot, goes_on, is_piece & ~are_whole)]


def _read_trades(table: CsvTable) -> Iterator[Trades]:
    for origin, times, rows in _by_market(table, _TRADES, _in_order(table, {**_TRADE_CELLS, "id": Cell.ID})):
        yield Trades(origin, times, rows["side"], rows["price"], rows["amount"], rows.get("id"))


def _read_quotes(table: CsvTable) -> Iterator[Books]:
    for origin, times, rows in _by_market(table, _QUOTES, _in_order(table, _QUOTE_CELLS)):
        bids, asks = ([(rows[f"{side}_price"], rows[f"{side}_amount"])] for side in ("bid", "ask"))
        yield shallow_books(origin, times, bids, asks)


def _level_cells(level: int) -> dict[str, Cell]:
    return {f"{side}[{level}].{part}": Cell.NUMBER_OR_NAN for side in ("bids", "asks") for part in _AMOUNT}


def _read_snapshots(table: CsvTable) -> Iterator[Books]:
    levels = list(takewhile(lambda level: _level_cells(level).keys() <= set(table.names), count()))
    cells = _HEAD | {name: cell for level in levels for name, cell in _level_cells(level).items()}
    form = replace(_BOOK, name=f"Tardis book_snapshot_{len(levels)}", detail=len(levels))
    for origin, times, rows in _by_market(table, form, _in_order(table, cells)):
        bids, asks = (
            [(rows[f"{side}[{level}].price"], rows[f"{side}[{level}].amount"]) for level in levels]
            for side in ("bids", "asks")
        )
        yield shallow_books(origin, times, bids, asks)


def _read_ticker(table: CsvTable) -> Iterator[Marks]:
    stand_ins = dict.fromkeys(("index_price", "last_price"), Cell.NUMBER_OR_NAN)
    for origin, times, rows in _by_market(table, _TICKER, _in_order(table, _TICKER_CELLS | stand_ins)):
        price = rows["mark_price"]
        for name in filter(rows.__contains__, stand_ins):
            stands_in = np.isnan(price) & ~np.isnan(rows[name])
            table.file.notes[f"rows with no mark_price, for which the {name} is used"] += int(stands_in.sum())
            price = np.where(stands_in, rows[name], price)
        yield Marks(origin, times, price, rows["funding_rate"], rows["funding_timestamp"])


TRADES = Layout(_TRADES.name, _TRADE_CELLS, _read_trades)
LAYOUTS = (
    Layout(_BOOK.name, _BOOK_CELLS, _read_book),
    TRADES,
    Layout(_QUOTES.name, _QUOTE_CELLS, _read_quotes),
    Layout("Tardis book_snapshot", _HEAD | _level_cells(0), _read_snapshots),
    Layout(_TICKER.name, _TICKER_CELLS, _read_ticker),
)
