"""Checks one market's batches, and turns them into the recording's columns, in coins and on a grid."""

from collections import Counter
from decimal import Decimal

import numpy as np
import pyarrow as pa

from halfspread.data import rows
from halfspread.data.importers.batches import GAP, Array, Batch, Books, Marks, Times, Trades
from halfspread.data.importers.contracts import Contract
from halfspread.data.importers.step_inference import MOST_DECIMALS, StepInference, misfits
from halfspread.data.importers.text_file import TextFile
from halfspread.data.kernels import take
from halfspread.engine.errors import InputError
from halfspread.engine.instruments import Instrument
from halfspread.engine.units import plain

Columns = dict[str, Array]

UNKNOWN_SIDE = "trades whose side is unknown, left out"

_INVERSE_LOT = Decimal("1e-8")
_MOST_TICKS = 2**50  # Above this a float no longer holds a whole number of steps exactly.
_MOST_LOTS = 2**62  # A size may lose its sixteenth digit, but must fit an integer.
_NEAR_THE_MARKET = 0.01
_BOOK_KINDS = np.array([rows.DELTA, rows.SNAPSHOT, rows.GAP], np.int8)


class ImportedMarket:
    def __init__(
        self, venue: str, symbol: str, tick: Decimal | None, lot: Decimal | None, contract: Contract | None
    ) -> None:
        self.venue, self.symbol, self.name = venue, symbol, f"{venue}:{symbol}"
        self.notes: Counter[str] = Counter()  # What was left out or changed, and how often.
        self.counts_contracts = self.is_inverse = False
        self._tick, self._contract = tick, contract
        self._lot = lot or (_INVERSE_LOT if contract and contract.inverse else None)
        self._ticks, self._lots = StepInference(), StepInference()
        self._highest_price = self._largest_size = 0.0

    def columns(self, file: TextFile, batch: Batch) -> tuple[Times, Columns]:
        """Of the messages that are kept."""
        if isinstance(batch, Books):
            return batch.times, self._book_columns(file, batch)
        if isinstance(batch, Trades):
            return self._trade_columns(file, batch)
        assert isinstance(batch, Marks)
        return self._mark_columns(file, batch)

    def instrument(self) -> Instrument:
        # Marks lie on no grid, and 1 leaves alone the steps of any recording that this one is played with.
        tick = self._tick or self._ticks.step or Decimal(1)
        if (lot := self._lot or self._lots.step) is None and self._highest_price:
            raise InputError(f"{self.symbol} has no size above zero to infer a lot from: give --lot")
        lot = lot or Decimal(1)
        for what, largest, option, step, most in (
            ("price", self._highest_price, "tick", tick, _MOST_TICKS),
            ("size", self._largest_size, "lot", lot, _MOST_LOTS),
        ):
            if largest / float(step) > most:
                raise InputError(
                    f"{self.name}: the {what} {largest:.15g} is more than the limit of {most:.1e} steps "
                    f"of {plain(step)}: give a larger --{option}"
                )
        return Instrument(venue=self.venue, symbol=self.symbol, tick=tick, lot=lot)

    def _book_columns(self, file: TextFile, books: Books) -> Columns:
        price, size, line, is_bid = books.price, books.size, books.level_line, books.is_bid
        _check_numbers(file, line, price, size)
        bounds = np.append(books.starts, len(price))
        kept = self._keep("book levels at a price of zero, left out", price > 0)
        if self._tick and (off_tick := misfits(price / float(self._tick))).any():
            # Orders from before a change of tick live on far from the market. Near it, the tick is wrong.
            middle = np.sort(price)[len(price) // 2]
            kept &= self._keep(
                "distant book levels off the tick, left out",
                ~off_tick | (np.abs(price - middle) < middle * _NEAR_THE_MARKET),
            )
        if not kept.all():
            bounds = np.flatnonzero(kept).searchsorted(bounds)
            price, size, line, is_bid = price[kept], size[kept], line[kept], is_bid[kept]
        size = self._on_grid(file, line, price, size)
        columns = {"kind": _BOOK_KINDS.take(books.kind)}
        if books.order is not None:
            _refuse(file, books.times.line, ~(np.abs(books.order) < 2**53), "the update id must be a number")
            columns["order"] = books.order.astype(np.int64)
        if (is_gap := books.kind == GAP).any():
            columns["reason"] = pa.array(["an update was lost"] * len(is_gap), mask=~is_gap)
        bids_before = np.append(False, is_bid).cumsum(dtype=np.int32).take(bounds)
        for side, is_ours, before in (("bid", is_bid, bids_before), ("ask", ~is_bid, bounds - bids_before)):
            levels, offsets = np.flatnonzero(is_ours), before.astype(np.int32)
            columns[f"{side}_prices"] = pa.ListArray.from_arrays(offsets, price.take(levels))
            columns[f"{side}_sizes"] = pa.ListArray.from_arrays(offsets, size.take(levels))
        return columns

    def _trade_columns(self, file: TextFile, trades: Trades) -> tuple[Times, Columns]:
        _check_numbers(file, trades.times.line, trades.price, trades.size)
        is_real = self._keep(
            "trades with a price or size of zero, left out", (trades.price > 0) & (trades.size > 0)
        )
        has_side = self._keep(UNKNOWN_SIDE, (trades.side != 0) | ~is_real)
        kept = np.flatnonzero(is_real & has_side)
        times, price = trades.times.take(kept), trades.price[kept]
        return times, {
            "kind": np.full(len(kept), rows.TRADE, np.int8),
            "price": price,
            "size": self._on_grid(file, times.line, price, trades.size[kept]),
            "taker_side": trades.side[kept].astype(np.int8),
            **({} if trades.ids is None else {"id": take(trades.ids, kept)}),
        }

    def _mark_columns(self, file: TextFile, marks: Marks) -> tuple[Times, Columns]:
        line = marks.times.line
        _refuse(
            file,
            line,
            np.isinf(marks.price) | (marks.price < 0),
            "the mark price must be a number above zero",
        )
        _refuse(file, line, np.isinf(marks.funding_rate), "the funding rate must be a number")
        kept = self._keep("marks with no price, left out", marks.price > 0)
        rate, next_ns = marks.funding_rate[kept], marks.next_funding_ns[kept]
        return marks.times.take(kept), {
            "kind": np.full(len(rate), rows.MARK, np.int8),
            "price": marks.price[kept],
            "funding_rate": pa.array(rate, mask=np.isnan(rate)),
            "next_funding_ns": pa.array(next_ns, mask=next_ns == 0),
        }

    def _keep(self, note: str, kept: Array) -> Array:
        self.notes[note] += len(kept) - int(np.count_nonzero(kept))
        return kept

    def _on_grid(self, file: TextFile, line: Array, price: Array, size: Array) -> Array:
        """Checks the prices, and gives the sizes in coins and whole lots."""
        too_fine = f"has more than the limit of {MOST_DECIMALS} decimals"
        if self._tick:
            problem = f"is not a multiple of --tick {self._tick}: leave that out, and the tick is inferred"
            _refuse(file, line, misfits(price / float(self._tick)), f"price {{}} {problem}", price)
        else:
            _refuse(file, line, self._ticks.take_in(price), f"price {{}} {too_fine}", price)
        if self._contract:
            size = self._contract.coins(size, price)
        if not self._lot:
            _refuse(
                file, line, self._lots.take_in(size), f"amount {{}} {too_fine}: give --lot to round it", size
            )
        elif (off_lot := misfits(lots := size / float(self._lot))).any():
            self.notes[f"sizes rounded to the lot of {plain(self._lot)}"] += int(off_lot.sum())
            numerator, denominator = map(float, self._lot.as_integer_ratio())
            # At least one lot, since a size of zero would remove its level.
            size = np.where(off_lot, np.maximum(np.rint(lots), 1) * numerator / denominator, size)
        self._highest_price = max(self._highest_price, float(price.max(initial=0)))
        self._largest_size = max(self._largest_size, float(size.max(initial=0)))
        return size


def _check_numbers(file: TextFile, line: Array, price: Array, size: Array) -> None:
    _refuse(file, line, ~((price >= 0) & (price < 1e100)), "price must be a number above zero")
    _refuse(file, line, ~((size >= 0) & (size < 1e100)), "amount must be a number, zero or more")


def _refuse(file: TextFile, line: Array, is_bad: Array, problem: str, values: Array = None) -> None:
    if is_bad.any():
        row = is_bad.argmax()
        raise file.error(line[row], problem if values is None else problem.format(repr(float(values[row]))))
