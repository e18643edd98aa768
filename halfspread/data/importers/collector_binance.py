"""Binance's streams in a capture. The book is a REST snapshot, and diffs that begin before it."""

import functools
import re
from collections import deque
from dataclasses import replace
from typing import Annotated

import msgspec

from halfspread.data.importers import batches
from halfspread.data.importers.batches import DELTA, SNAPSHOT, Format, Origin
from halfspread.data.importers.binance import venue_name
from halfspread.data.importers.csv_values import LATEST_NS
from halfspread.data.importers.json_lines import EpochMs, Gatherer, Level, Moment, decoder
from halfspread.data.importers.text_file import TextFile
from halfspread.engine.units import MS

_DIFFS = Format("Binance capture", batches.EVERY_CHANGE, has_receive_time=True)
_TICKER, _MARKS = replace(_DIFFS, detail=1), replace(_DIFFS, detail=0)
_TRADES = {
    "trade": replace(_DIFFS, detail=batches.RECEIVED_TRADES),
    "aggTrade": replace(_DIFFS, detail=batches.AGGREGATED_TRADES),
}
_MOST_WAITING_DIFFS = 1000  # Many times more than arrive while a snapshot is on its way.
_FUTURES_ONLY = re.compile(r'"(pu|X)"\s*:|"e"\s*:\s*"(bookTicker|markPriceUpdate)"')
_SPOT_ONLY = re.compile(r'"M"\s*:|@bookTicker"|@depth')


class _Timed(msgspec.Struct, kw_only=True, gc=False):
    T: EpochMs | None = None
    E: EpochMs | None = None


class _Frame(_Timed):
    """A stream's message, or a REST snapshot."""

    stream: str = ""
    data: msgspec.Raw = msgspec.Raw()
    snapshot_id: int | None = msgspec.field(name="lastUpdateId", default=None)
    symbol: str = ""
    bids: list[Level] = []
    asks: list[Level] = []


class _Diff(_Timed):
    U: int
    u: int
    b: list[Level]
    a: list[Level]
    pu: int | None = None

    @property
    def builds_on(self) -> int:
        return self.U - 1 if self.pu is None else self.pu


class _Ticker(_Timed):
    b: float
    B: float
    a: float
    A: float


class _Trade(_Timed):
    p: float
    q: float
    m: bool
    t: int = 0
    a: int = 0
    X: str = "MARKET"
    nq: float | None = None  # An aggregate's size without hidden orders' fills.


class _Mark(msgspec.Struct):
    E: EpochMs
    p: float
    r: str = ""
    T: Annotated[int, msgspec.Meta(ge=0, lt=LATEST_NS // MS)] = 0


_frame = decoder(_Frame)
_diff = decoder(_Diff)
_ticker = decoder(_Ticker)
_trade = decoder(_Trade)
_mark = decoder(_Mark)


class BinanceCapture:
    def __init__(self, file: TextFile, gatherer: Gatherer) -> None:
        self._file, self._gatherer = file, gatherer
        head = "\n".join(file.head)
        self._is_spot = not _FUTURES_ONLY.search(head) and bool(_SPOT_ONLY.search(head))
        self._books: dict[str, _Book] = {}
        self._early_snapshot: tuple[int, int, _Frame] | None = None

    def __call__(self, line: int, recv_ns: int, text: bytes) -> None:
        frame = _frame(text)
        symbol, _, channel = frame.stream.partition("@")
        channel, gatherer = channel.partition("@")[0], self._gatherer
        if frame.snapshot_id is not None:
            self._on_snapshot(line, recv_ns, frame)
        elif channel == "depth":
            book = self._book(symbol)
            if early := self._early_snapshot:
                self._early_snapshot = None
                book.on_snapshot(*early)
            book.on_diff(line, recv_ns, _diff(frame.data))
        elif channel == "bookTicker":
            top = _ticker(frame.data)
            bids, asks = ([Level(*level)] if all(level) else [] for level in ((top.b, top.B), (top.a, top.A)))
            gatherer.book(self._origin(_TICKER, symbol), _moment(line, recv_ns, top), SNAPSHOT, bids, asks)
        elif channel in _TRADES:
            trade = _trade(frame.data)
            if trade.X != "MARKET" or trade.nq == 0:
                self._file.notes["prints that never touched the visible book, left out"] += 1
                return
            origin, at = self._origin(_TRADES[channel], symbol), _moment(line, recv_ns, trade)
            gatherer.trade(origin, at, -1 if trade.m else 1, trade.p, trade.nq or trade.q, trade.t or trade.a)
        elif channel == "markPrice":
            mark = _mark(frame.data)
            at = line, mark.E * MS, recv_ns
            gatherer.mark(self._origin(_MARKS, symbol), at, mark.p, float(mark.r or "nan"), mark.T * MS)
        elif channel in ("depth5", "depth10", "depth20"):
            whole = _frame(frame.data) if self._is_spot else _diff(frame.data)
            sides = (whole.b, whole.a) if isinstance(whole, _Diff) else (whole.bids, whole.asks)
            origin = self._origin(replace(_DIFFS, detail=int(channel.removeprefix("depth"))), symbol)
            gatherer.book(origin, _moment(line, recv_ns, whole), SNAPSHOT, *sides)
        else:
            self._file.notes["messages with no book, trade or mark, left out"] += 1

    def _origin(self, form: Format, symbol: str) -> Origin:
        return _origin(form, symbol.upper(), self._is_spot)

    def _book(self, symbol: str) -> "_Book":
        if symbol not in self._books:
            self._books[symbol] = _Book(self._origin(_DIFFS, symbol), self._gatherer)
        return self._books[symbol]

    def _on_snapshot(self, line: int, recv_ns: int, snapshot: _Frame) -> None:
        if not snapshot.symbol and len(self._books) > 1:
            raise ValueError("a snapshot names no symbol, so a capture must hold the diffs of only one")
        if symbol := snapshot.symbol.lower() or next(iter(self._books), ""):
            self._book(symbol).on_snapshot(line, recv_ns, snapshot)
        else:
            self._early_snapshot = line, recv_ns, snapshot


class _Book:
    """Diffs count before a snapshot too: the collector begins each day's file without a new one."""

    def __init__(self, origin: Origin, gatherer: Gatherer) -> None:
        self._origin, self._gatherer = origin, gatherer
        self._last_id: int | None = None
        self._awaits_snapshot = True
        self._waiting: deque[_Diff] = deque(maxlen=_MOST_WAITING_DIFFS)
        self._sent_ms: int | None = None

    def on_snapshot(self, line: int, recv_ns: int, snapshot: _Frame) -> None:
        number = snapshot.snapshot_id or 0
        if not self._awaits_snapshot and number <= (self._last_id or 0):
            return
        # It is old when it arrives, and would rewind a book that another file has kept up to date.
        bids, asks = ({level.price: level for level in side} for side in (snapshot.bids, snapshot.asks))
        snapshot.E = snapshot.E or self._sent_ms  # Spot's has no time of its own.
        newest: _Timed = snapshot
        for diff in self._waiting:
            if diff.u > number:
                if diff.builds_on > number:
                    return  # Updates since the snapshot are missing.
                bids.update((level.price, level) for level in diff.b)
                asks.update((level.price, level) for level in diff.a)
                number, newest = diff.u, diff
        self._last_id, self._awaits_snapshot = number, False
        self._waiting.clear()
        kept_bids, kept_asks = ([level for level in side.values() if level.size] for side in (bids, asks))
        self._gatherer.book(
            self._origin, _moment(line, recv_ns, newest), SNAPSHOT, kept_bids, kept_asks, (0, number)
        )

    def on_diff(self, line: int, recv_ns: int, diff: _Diff) -> None:
        self._sent_ms, at = diff.E, _moment(line, recv_ns, diff)
        if self._last_id is not None and diff.builds_on > self._last_id:
            self._gatherer.gap(self._origin, at)
            self._awaits_snapshot = True
        if self._awaits_snapshot:
            self._waiting.append(diff)
        if self._last_id is None or diff.u > self._last_id:
            self._last_id = diff.u
            self._gatherer.book(self._origin, at, DELTA, diff.b, diff.a, (diff.builds_on, diff.u))


@functools.lru_cache(maxsize=1024)
def _origin(form: Format, symbol: str, is_spot: bool) -> Origin:
    return Origin(
        replace(form, segment="spot" if is_spot else "futures"), venue_name(symbol, is_spot), symbol
    )


def _moment(line: int, recv_ns: int, message: _Timed) -> Moment:
    return line, (message.T or message.E or 0) * MS or recv_ns, recv_ns
