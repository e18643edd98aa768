"""Hyperliquid's streams in a capture."""

from dataclasses import replace
from typing import Literal

import msgspec

from halfspread.data.importers import batches
from halfspread.data.importers.batches import SNAPSHOT, Format, Origin
from halfspread.data.importers.json_lines import EpochMs, Gatherer, decoder
from halfspread.data.importers.text_file import TextFile
from halfspread.engine.units import HOUR, MS

_VENUE = "hyperliquid"
_BOOK = Format("Hyperliquid capture", 20, has_receive_time=True)
_MARKS = replace(_BOOK, detail=0)
_TRADES = replace(_BOOK, detail=batches.RECEIVED_TRADES)
_REMEMBERED_TRADES = 1000  # A new subscription replays 30.
_LONGEST_FRAME_MS = 2000  # New prints come block by block.


class _Frame(msgspec.Struct):
    channel: str
    data: msgspec.Raw = msgspec.Raw()


class _Level(msgspec.Struct, gc=False, rename={"price": "px", "size": "sz"}):
    price: float
    size: float


class _Book(msgspec.Struct):
    coin: str
    time: EpochMs
    levels: tuple[list[_Level], list[_Level]]


class _Top(msgspec.Struct):
    coin: str
    time: EpochMs
    bbo: tuple[_Level | None, _Level | None]


class _Trade(msgspec.Struct):
    coin: str
    side: Literal["A", "B"]
    px: float
    sz: float
    time: EpochMs
    tid: int


class _Prices(msgspec.Struct, rename={"mark": "markPx"}):
    mark: float
    funding: float


class _Context(msgspec.Struct):
    coin: str
    ctx: _Prices


_frame = decoder(_Frame)
_book = decoder(_Book)
_top = decoder(_Top)
_trades = decoder(list[_Trade])
_context = decoder(_Context)


class HyperliquidCapture:
    def __init__(self, file: TextFile, gatherer: Gatherer) -> None:
        self._file, self._gatherer = file, gatherer
        self._books: dict[str, _Book] = {}
        self._tops: dict[str, _Top] = {}
        self._recent: dict[str, dict[tuple[int, int], None]] = {}

    def __call__(self, line: int, recv_ns: int, text: bytes) -> None:
        frame, gatherer = _frame(text), self._gatherer
        if frame.channel == "l2Book":
            book = _book(frame.data)
            self._books[book.coin] = book
            self._publish(line, recv_ns, book.coin)
        elif frame.channel == "bbo":
            top = _top(frame.data)
            self._tops[top.coin] = top
            self._publish(line, recv_ns, top.coin)
        elif frame.channel == "trades":
            self._on_trades(line, recv_ns, _trades(frame.data))
        elif frame.channel == "activeAssetCtx":
            context = _context(frame.data)
            origin, next_hour_ns = Origin(_MARKS, _VENUE, context.coin), (recv_ns // HOUR + 1) * HOUR
            gatherer.mark(
                origin, (line, recv_ns, recv_ns), context.ctx.mark, context.ctx.funding, next_hour_ns
            )
        elif frame.channel not in ("subscriptionResponse", "pong"):
            self._file.notes["messages with no book, trade or mark, left out"] += 1

    def _publish(self, line: int, recv_ns: int, coin: str) -> None:
        """Whole books may come many seconds apart, so a newer best bid and ask is laid over the last."""
        book, top = self._books.get(coin) or _Book(coin, 0, ([], [])), self._tops.get(coin)
        time_ms, (bids, asks) = book.time, book.levels
        if top and top.time >= book.time:
            time_ms, (bid, ask) = top.time, top.bbo
            bids = [bid, *(level for level in bids if level.price < bid.price)] if bid else []
            asks = [ask, *(level for level in asks if level.price > ask.price)] if ask else []
        self._gatherer.book(Origin(_BOOK, _VENUE, coin), (line, time_ms * MS, recv_ns), SNAPSHOT, bids, asks)

    def _on_trades(self, line: int, recv_ns: int, trades: list[_Trade]) -> None:
        """A subscription begins with old prints, unmarked. They repeat others, or span many blocks.

        A file may begin in the middle of a subscription, so its first prints are judged by their age too.
        """
        is_replay = any(
            (t.coin not in self._recent and recv_ns // MS - t.time > _LONGEST_FRAME_MS)
            or (t.time, t.tid) in self._recent.get(t.coin, ())
            or abs(t.time - trades[0].time) > _LONGEST_FRAME_MS
            for t in trades
        )
        for trade in trades:
            recent = self._recent.setdefault(trade.coin, {})
            recent[trade.time, trade.tid] = None
            if len(recent) > _REMEMBERED_TRADES:
                del recent[next(iter(recent))]
            if is_replay:
                self._file.notes["old trades that were replayed on subscribing, left out"] += 1
            else:
                origin, at = Origin(_TRADES, _VENUE, trade.coin), (line, trade.time * MS, recv_ns)
                self._gatherer.trade(
                    origin, at, 1 if trade.side == "B" else -1, trade.px, trade.sz, trade.tid
                )
