"""Turns a batch of a recording's prices and sizes into rows of ticks and lots."""

from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from halfspread.data.rows import COLUMNS, GAP, KINDS, MARK, NO_MARKET, SIGNAL, TRADE, Ints, Rows
from halfspread.engine.events import BookGap, Mark, SignalUpdate
from halfspread.engine.instruments import BUY, SELL, Instrument

WORD_COLUMNS = ["market", "kind"]  # They must be read as dictionaries.


class Played(NamedTuple):
    """How a recorded market comes out."""

    market: int  # An index into the markets of the rows.
    tick: float
    lot: float
    ticks_each: int = 1  # For when it is played on a finer grid than it was recorded on.
    lots_each: int = 1


# A signal's value is on no grid, and an endless step keeps it from overflowing one.
_LEFT_OUT = Played(NO_MARKET, np.inf, np.inf)


class Decoder:
    """`played` has an instrument for each recorded market that is wanted. Signals always come."""

    def __init__(
        self, recorded: Sequence[Instrument], played: Mapping[str, Instrument], markets: Sequence[str]
    ) -> None:
        self._markets = markets
        self._plans = dict.fromkeys((instrument.market for instrument in recorded), _LEFT_OUT)
        for old in recorded:
            if new := played.get(old.market):
                scales = int(old.tick / new.tick), int(old.lot / new.lot)
                self._plans[old.market] = Played(
                    markets.index(new.market), old.tick_float, old.lot_float, *scales
                )

    def wanted(self, batch: pa.RecordBatch) -> Ints:
        """Which rows come. It reads only `WORD_COLUMNS`."""
        return self._wanted(*_words(batch, "market"), _kinds(batch))

    def decode(self, batch: pa.RecordBatch) -> Rows:
        (names, codes), kind = _words(batch, "market"), _kinds(batch)
        wanted, plans = self._wanted(names, codes, kind), [self._plans.get(name, _LEFT_OUT) for name in names]
        index, tick, lot, ticks_each, lots_each = (np.array(line) for line in zip(*plans, strict=True))
        rows = Rows(
            self._markets, np.zeros((COLUMNS, len(batch)), np.int64), {}, np.empty(len(batch), object)
        )
        rows.recv_ns[:], rows.venue_ns[:] = batch["recv_ns"].to_numpy(), batch["venue_ns"].to_numpy()
        rows.kind[:], rows.market[:] = kind, np.where(kind == SIGNAL, NO_MARKET, index.take(codes))
        trades = np.flatnonzero(kind == TRADE)
        side, price, size = (_numbers(batch[name], trades) for name in ("taker_side", "price", "size"))
        rows.taker_side[trades], of_trade = np.where(side > 0, BUY, SELL), codes[trades]
        rows.trade_ticks[trades] = _steps(price, tick[of_trade]) * ticks_each[of_trade]
        rows.trade_lots[trades] = _steps(size, lot[of_trade]) * lots_each[of_trade]
        for book_side, word in ((BUY, "bid"), (SELL, "ask")):
            counts, prices = _lists(batch[f"{word}_prices"])
            size_counts, sizes = _lists(batch[f"{word}_sizes"])
            if not np.array_equal(counts, size_counts):
                raise ValueError("a row has unequal numbers of prices and sizes")
            if not (np.isfinite(prices).all() and np.isfinite(sizes).all()):
                raise ValueError(f"a level in {word}_prices or {word}_sizes is not a finite number")
            rows.counts(book_side)[:] = counts
            levels = rows.levels[book_side] = np.empty((2, len(prices)), np.int64)
            of_level = codes[0] if (codes == codes[0]).all() else np.repeat(codes, counts)
            np.multiply(_steps(prices, tick[of_level]), ticks_each[of_level], out=levels[0])
            np.multiply(_steps(sizes, lot[of_level]), lots_each[of_level], out=levels[1])
        self._add_rare(rows, wanted[kind[wanted] > TRADE], batch)
        return rows if len(wanted) == len(rows) else rows.take(wanted)

    def _wanted(self, names: list[str], codes: Any, kind: Any) -> Ints:
        is_played = np.array([self._plans.get(name, _LEFT_OUT) is not _LEFT_OUT for name in names])
        if is_played.all():
            return np.arange(len(codes))
        is_signal = kind == SIGNAL
        is_unknown = np.array([name not in self._plans for name in names])[codes] & ~is_signal
        if is_unknown.any():
            raise ValueError(f"a row has the unknown market {names[codes[is_unknown.argmax()]]!r}")
        return np.flatnonzero(is_played[codes] | is_signal)

    def _add_rare(self, rows: Rows, indices: Ints, batch: pa.RecordBatch) -> None:
        if not len(indices):
            return
        names, codes = _words(batch, "market")
        rates, fundings_ns = batch["funding_rate"], batch["next_funding_ns"]
        heads = rows.columns[:4, indices].tolist()
        values = _numbers(batch["price"], indices).tolist()
        for at, value, recv_ns, venue_ns, kind, market in zip(indices.tolist(), values, *heads, strict=True):
            if kind == GAP:
                rows.rare[at] = BookGap(recv_ns, venue_ns, self._markets[market], "a gap in the recording")
            elif kind == MARK:
                price, rate = Decimal(repr(float(value))), rates[at].as_py()
                funding = None if rate is None else Decimal(repr(rate)), fundings_ns[at].as_py() or 0
                rows.rare[at] = Mark(recv_ns, venue_ns, self._markets[market], price, *funding)
            else:
                venue, _, name = names[codes[at]].partition(":")
                rows.rare[at] = SignalUpdate(recv_ns, venue, venue_ns, name, float(value))


def _words(batch: pa.RecordBatch, name: str) -> tuple[list[str], Any]:
    column = batch[name]
    if column.null_count or not pa.types.is_dictionary(column.type):
        raise ValueError(f"a row has no text for its {name}")
    return column.dictionary.to_pylist(), column.indices.to_numpy()


def _kinds(batch: pa.RecordBatch) -> Any:
    words, codes = _words(batch, "kind")
    if unknown := [word for word in words if word not in KINDS]:
        raise ValueError(f"a row has the unknown kind {unknown[0]!r}")
    return np.array([KINDS.index(word) for word in words], np.int8).take(codes)


def _numbers(column: pa.Array, rows: Ints) -> Any:
    """With 0 for a null."""
    return np.nan_to_num(column.to_numpy(zero_copy_only=False)[rows])


def _lists(column: pa.ListArray) -> tuple[Any, Any]:
    """Each row's length, and all values end to end. `flatten` would load pyarrow.compute, which is slow."""
    offsets = column.offsets.to_numpy()
    return np.diff(offsets), column.values[offsets[0] : offsets[-1]].to_numpy()


def _steps(values: Any, step: Any) -> Any:
    return np.rint(values / step).astype(np.int64)
