"""Measures one market's rows as they stream past."""

from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa

from halfspread.data.kernels import distinct
from halfspread.data.quality.delays import Delays
from halfspread.data.quality.touch import Array, BestPrices
from halfspread.data.quality.touch_steps import TouchSteps
from halfspread.engine.instruments import Instrument
from halfspread.engine.units import SECOND, plain
from halfspread.times import ISO_MICROSECONDS, time_text

SILENCE_S = 10
FAR_FROM_BOOK = 0.01
OLD_PRINT_S = 30  # A backtest plays an older one as if it were this old.

_STATES = ("two_sided", "no_book_yet", "gap", "crossed", "locked", "one_sided", "silent")
_GOOD, _NO_BOOK, _GAP, _CROSSED, _LOCKED, _ONE_SIDED, _SILENT = range(len(_STATES))
_LISTED_GAPS = 10


class MarketCheck:
    def __init__(self, instrument: Instrument) -> None:
        self._instrument = instrument
        self._sides = {"bid": BestPrices(1), "ask": BestPrices(-1)}
        self._counts: Counter[str] = Counter()
        self._delays = Delays()
        self._spans_ns: dict[str, tuple[int, int]] = {}
        self._deepest = 0
        self._state_ns = np.zeros(len(_STATES), np.int64)
        self._longest_silence_ns = 0
        self._gaps: list[dict[str, Any]] = []
        self._open_gap: tuple[int, str] | None = None
        self._steps = TouchSteps()
        # On a clock that runs only while the book does.
        self._book_clock_ns = self._longest_without_trade_ns = 0
        self._traded_ns: int | None = None
        # As the last book row left them.
        self._since_ns, self._state, self._bid, self._ask = 0, _NO_BOOK, 0, 0

    def add(self, rows: pa.Table) -> None:
        """They must be in one chunk."""
        kinds, codes = distinct(rows["kind"].chunk(0))
        is_kind = {
            kind: codes == (kinds.index(kind) if kind in kinds else -1)
            for kind in ("snapshot", "delta", "trade", "mark", "gap")
        }
        self._counts.update({kind: int(np.count_nonzero(chosen)) for kind, chosen in is_kind.items()})
        recv_ns, is_gap = rows["recv_ns"].to_numpy(), is_kind["gap"]
        is_book = is_kind["snapshot"] | is_kind["delta"]
        delays_ns = recv_ns - rows["venue_ns"].to_numpy()
        self._delays.add(delays_ns[~is_gap])
        for name, times_ns in (
            ("all", recv_ns),
            ("book", recv_ns[is_book]),
            ("trades", recv_ns[is_kind["trade"]]),
        ):
            if len(times_ns):
                self._spans_ns[name] = self._spans_ns.get(name, (int(times_ns[0]),))[0], int(times_ns[-1])
        self._since_ns = self._since_ns or int(recv_ns[0])
        self._counts["funding_rates"] += len(rows) - rows["funding_rate"].null_count
        self._counts["funding_times"] += len(rows) - rows["next_funding_ns"].null_count
        self._follow_gaps(rows, recv_ns, is_gap, is_kind["snapshot"])
        changes = np.flatnonzero(is_book | is_gap)
        state, bid, ask, clock_ns = self._follow_book(
            rows, changes, is_kind["snapshot"][changes], is_gap[changes]
        )
        trades = np.flatnonzero(is_kind["trade"])
        before = changes.searchsorted(trades)
        self._follow_trades(clock_ns[before])
        self._counts["old"] += int(np.count_nonzero(delays_ns[trades] > OLD_PRINT_S * SECOND))
        has_touch = (state[before] == _GOOD) | (state[before] == _LOCKED)
        self._compare_prints(rows, trades[has_touch], bid[before[has_touch]], ask[before[has_touch]])

    def figures(self) -> dict[str, Any]:
        counts, (first_ns, last_ns) = self._counts, self._spans_ns.get("all", (0, 0))
        tail_ns = np.array([last_ns - self._since_ns])
        state_ns = self._state_ns + _time_by_state(np.array([self._state]), tail_ns)
        gaps = list(self._gaps)
        # A gap that only ends the recording is not a hole in it.
        is_cut_off = self._open_gap is not None and self._open_gap[0] < last_ns
        if self._open_gap and is_cut_off:
            gaps.append(_gap(*self._open_gap, last_ns))
        (book_from, book_to), (trades_from, trades_to) = (
            self._spans_ns.get(n, (0, 0)) for n in ("book", "trades")
        )
        with_trades_ns = max(0, min(book_to, trades_to) - max(book_from, trades_from))
        return {
            "tick": plain(self._instrument.tick),
            "lot": plain(self._instrument.lot),
            **self._coarser_ticks(),
            "start": time_text(first_ns, ISO_MICROSECONDS) if first_ns else None,
            "end": time_text(last_ns, ISO_MICROSECONDS) if first_ns else None,
            "seconds": (last_ns - first_ns) / SECOND,
            "book_rows": counts["book_rows"],
            "book_messages": counts["snapshot"] + counts["delta"],
            "snapshots": counts["snapshot"],
            "deepest_snapshot": self._deepest,
            "trades": counts["trade"],
            "marks": counts["mark"],
            "funding_rates": counts["funding_rates"],
            "funding_times": counts["funding_times"],
            "gaps": counts["closed_gaps"] + is_cut_off,
            "first_gaps": gaps[:_LISTED_GAPS],
            "book_seconds": dict(zip(_STATES, (state_ns / SECOND).tolist(), strict=True)),
            "crossed_books": counts["crossed"],
            "longest_silence_s": max(self._longest_silence_ns, int(tail_ns[0]) * _has_book(self._state))
            / SECOND,
            "seconds_beyond_trades": (book_to - book_from - with_trades_ns) / SECOND,
            "longest_without_trade_s": self._longest_without_trade_ns / SECOND,
            "feed_delay_ms": self._delays.figures_ms(),
            "negative_delays": self._delays.negative,
            "far_prints": counts["far"],
            "wrong_side_prints": counts["wrong_side"],
            "old_prints": counts["old"],
        }

    def _follow_book(self, rows: pa.Table, changes: Array, is_snapshot: Array, is_gap: Array) -> Array:
        """The state, best bid, best ask and the book's clock before these rows of it, and after each."""
        bid, ask = (self._best(rows, side, changes, is_snapshot) for side in self._sides)
        last_turn = np.maximum.accumulate(np.where(is_snapshot | is_gap, np.arange(len(changes)), -1))
        state = np.select(
            [
                (last_turn < 0) & (not _has_book(self._state)),
                (last_turn >= 0) & is_gap[last_turn],
                (bid == 0) | (ask == 0),
                bid >= ask + is_snapshot,  # As for a bot, a snapshot alone may be locked.
                bid == ask,
            ],
            [self._state, _GAP, _ONE_SIDED, _CROSSED, _LOCKED],
            _GOOD,
        )
        self._counts["crossed"] += int(np.count_nonzero(state == _CROSSED))
        state, bid, ask = np.append(self._state, state), np.append(self._bid, bid), np.append(self._ask, ask)
        times_ns = np.append(self._since_ns, rows["recv_ns"].to_numpy()[changes])
        self._steps.add(times_ns, bid, ask)
        held_ns = np.diff(times_ns)
        self._state_ns += _time_by_state(state[:-1], held_ns)
        self._longest_silence_ns = int(held_ns[_has_book(state[:-1])].max(initial=self._longest_silence_ns))
        self._since_ns, self._state, self._bid, self._ask = (
            int(each[-1]) for each in (times_ns, state, bid, ask)
        )
        running_ns = np.minimum(held_ns, SILENCE_S * SECOND) * _has_book(state[:-1])
        clock_ns = np.append(self._book_clock_ns, running_ns).cumsum()
        self._book_clock_ns = int(clock_ns[-1])
        return state, bid, ask, clock_ns

    def _compare_prints(self, rows: pa.Table, trades: Array, bid: Array, ask: Array) -> None:
        ticks = np.rint(rows["price"].to_numpy()[trades] / self._instrument.tick_float)
        is_far = (ticks < bid * (1 - FAR_FROM_BOOK)) | (ticks > ask * (1 + FAR_FROM_BOOK))
        is_wrong = np.where(rows["taker_side"].to_numpy()[trades] > 0, ticks < bid, ticks > ask)
        self._counts.update(far=int(is_far.sum()), wrong_side=int(is_wrong.sum()))

    def _follow_trades(self, clock_ns: Array) -> None:
        if len(clock_ns):
            waits_ns = np.diff(clock_ns, prepend=clock_ns[0] if self._traded_ns is None else self._traded_ns)
            self._longest_without_trade_ns = int(waits_ns.max(initial=self._longest_without_trade_ns))
            self._traded_ns = int(clock_ns[-1])

    def _coarser_ticks(self) -> dict[str, Any]:
        tick, throughout, for_a_time = self._instrument.tick, self._steps.throughout, self._steps.for_a_time
        return {
            "coarser_tick": plain(tick * throughout) if throughout > 1 else None,
            "changed_tick": for_a_time
            and {"tick": plain(tick * for_a_time[0]), "at": time_text(for_a_time[1], ISO_MICROSECONDS)},
        }

    def _best(self, rows: pa.Table, side: str, changes: Array, is_snapshot: Array) -> Array:
        prices, sizes = (rows[f"{side}_{part}"].chunk(0) for part in ("prices", "sizes"))
        counts = np.diff(prices.offsets.to_numpy())[changes]
        ticks = np.rint(_end_to_end(prices) / self._instrument.tick_float).astype(np.int64)
        has_size = _end_to_end(sizes) > 0
        if not counts.sum() == len(ticks) == len(has_size):
            raise ValueError("a row has unequal numbers of prices and sizes")
        self._counts["book_rows"] += len(ticks)
        self._deepest = int(counts[is_snapshot].max(initial=self._deepest))
        return self._sides[side].after(is_snapshot, counts, ticks, has_size)

    def _follow_gaps(self, rows: pa.Table, recv_ns: Array, is_gap: Array, is_snapshot: Array) -> None:
        turns = np.flatnonzero(is_gap | is_snapshot)
        for row in turns[np.diff(is_gap[turns], prepend=self._open_gap is not None)].tolist():
            if self._open_gap is None:
                self._open_gap = int(recv_ns[row]), rows["reason"][row].as_py() or ""
            else:
                self._counts["closed_gaps"] += 1
                self._gaps = [*self._gaps, _gap(*self._open_gap, int(recv_ns[row]))][:_LISTED_GAPS]
                self._open_gap = None


def _end_to_end(lists: pa.ListArray) -> Array:
    return lists.values[lists.offsets[0].as_py() : lists.offsets[-1].as_py()].to_numpy()


def _has_book(state: Array) -> Array:
    return (state != _NO_BOOK) & (state != _GAP)


def _time_by_state(state: Array, held_ns: Array) -> Array:
    """A good book counts as silent once it has gone without news for long."""
    silent_ns = np.where(state == _GOOD, np.maximum(held_ns - SILENCE_S * SECOND, 0), 0)
    totals = np.zeros(len(_STATES), np.int64)
    np.add.at(totals, state, held_ns - silent_ns)
    totals[_SILENT] = silent_ns.sum()
    return totals


def _gap(start_ns: int, reason: str, end_ns: int) -> dict[str, Any]:
    return {
        "start": time_text(start_ns, ISO_MICROSECONDS),
        "seconds": (end_ns - start_ns) / SECOND,
        "reason": reason,
    }
