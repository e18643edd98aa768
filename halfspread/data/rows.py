"""A run of recorded events as integer columns, which can be cut and joined with no object for each event."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from halfspread.engine.events import BookGap, BookUpdate, Mark, MarketData, SignalUpdate, Trade
from halfspread.engine.instruments import BUY, SELL, SIDES, Side

Recorded = MarketData | SignalUpdate
Ints = npt.NDArray[np.int64]

KINDS = ("delta", "snapshot", "trade", "mark", "gap", "signal")
DELTA, SNAPSHOT, TRADE, MARK, GAP, SIGNAL = range(len(KINDS))
NO_MARKET = -1  # A signal's.

_KIND_OF: dict[type, int] = {Trade: TRADE, Mark: MARK, BookGap: GAP, SignalUpdate: SIGNAL}
COLUMNS = 9


@dataclass(frozen=True)
class Rows:
    """`columns` has a line for each property below, in their order, and then two for `counts`."""

    markets: Sequence[str]
    columns: Ints
    levels: dict[Side, Ints]  # A line of ticks and one of lots, with all rows' levels end to end.
    rare: npt.NDArray[Any]  # The event itself for a mark, a gap or a signal, and else None.

    @property
    def recv_ns(self) -> Ints:
        return self._column(0)

    @property
    def venue_ns(self) -> Ints:
        return self._column(1)

    @property
    def kind(self) -> Ints:
        return self._column(2)

    @property
    def market(self) -> Ints:
        """As an index into `markets`."""
        return self._column(3)

    @property
    def taker_side(self) -> Ints:
        return self._column(4)

    @property
    def trade_ticks(self) -> Ints:
        return self._column(5)

    @property
    def trade_lots(self) -> Ints:
        return self._column(6)

    def counts(self, side: Side) -> Ints:
        """Of each row's levels."""
        return self._column(7 if side is BUY else 8)

    def __len__(self) -> int:
        return len(self.rare)

    @property
    def nbytes(self) -> int:
        return self.columns.nbytes + sum(levels.nbytes for levels in self.levels.values())

    def cut(self, start: int, end: int) -> "Rows":
        levels = {}
        for side in SIDES:
            counts = self.counts(side)
            levels[side] = self.levels[side][:, counts[:start].sum() : counts[:end].sum()]
        return Rows(self.markets, self.columns[:, start:end], levels, self.rare[start:end])

    def split_at(self, recv_ns: int) -> tuple["Rows", "Rows"]:
        """Those received before that time, and the rest."""
        count = int(self.recv_ns.searchsorted(recv_ns))
        return self.cut(0, count), self.cut(count, len(self))

    def take(self, indices: Ints) -> "Rows":
        levels = {side: self.levels_of(indices, side) for side in SIDES}
        return Rows(self.markets, self.columns[:, indices], levels, self.rare[indices])

    def levels_of(self, indices: Ints, side: Side) -> Ints:
        counts, levels = self.counts(side), self.levels[side]
        taken = counts[indices]
        shifts = np.cumsum(counts)[indices] - np.cumsum(taken)
        if not shifts.any():
            return levels[:, : taken.sum()]
        return levels.take(np.repeat(shifts, taken) + np.arange(taken.sum()), axis=1)

    def events(self) -> Iterator[Recorded]:
        (bid_ticks, bid_lots), (ask_ticks, ask_lots) = ([line.data for line in self.levels[s]] for s in SIDES)
        bid_end = ask_end = 0
        for recv_ns, venue_ns, kind, market, taker, ticks, lots, bid_count, ask_count, rare in zip(
            *self.columns.tolist(), self.rare, strict=True
        ):
            bids = slice(bid_end, bid_end := bid_end + bid_count)
            asks = slice(ask_end, ask_end := ask_end + ask_count)
            if kind <= SNAPSHOT:
                # Python integers are made only now, so that they are still in the CPU's cache when used.
                yield BookUpdate(
                    recv_ns,
                    venue_ns,
                    self.markets[market],
                    kind == SNAPSHOT,
                    bid_ticks[bids].tolist(),
                    bid_lots[bids].tolist(),
                    ask_ticks[asks].tolist(),
                    ask_lots[asks].tolist(),
                )
            elif kind == TRADE:
                yield Trade(recv_ns, venue_ns, self.markets[market], BUY if taker > 0 else SELL, ticks, lots)
            else:
                yield rare

    def _column(self, index: int) -> Ints:
        column: Ints = self.columns[index]
        return column


def joined(parts: Sequence[Rows]) -> Rows:
    if len(parts) == 1:
        return parts[0]
    levels = {side: np.concatenate([part.levels[side] for part in parts], axis=1) for side in SIDES}
    columns = np.concatenate([part.columns for part in parts], axis=1)
    return Rows(parts[0].markets, columns, levels, np.concatenate([part.rare for part in parts]))


def rows_of(events: Iterable[Recorded], markets: Sequence[str]) -> Rows:
    columns: list[list[int]] = []
    bids: tuple[list[int], list[int]] = [], []
    asks: tuple[list[int], list[int]] = [], []
    rare: list[Recorded | None] = []
    for event in events:
        market = NO_MARKET if isinstance(event, SignalUpdate) else markets.index(event.market)
        trade, counts = (0, 0, 0), (0, 0)
        if isinstance(event, BookUpdate):
            kind = SNAPSHOT if event.is_snapshot else DELTA
            counts = len(event.bid_ticks), len(event.ask_ticks)
            more = event.bid_ticks, event.bid_lots, event.ask_ticks, event.ask_lots
            for line, values in zip((*bids, *asks), more, strict=True):
                line.extend(values)
        else:
            kind = _KIND_OF[type(event)]
            if isinstance(event, Trade):
                trade = event.taker_side, event.price_ticks, event.lots
        columns.append([event.recv_ns, event.venue_ns, kind, market, *trade, *counts])
        rare.append(event if kind > TRADE else None)
    levels = {BUY: np.array(bids, np.int64), SELL: np.array(asks, np.int64)}
    table = np.array(columns, np.int64).reshape(-1, COLUMNS).T.copy()
    return Rows(markets, table, levels, np.fromiter(rare, object, len(rare)))
