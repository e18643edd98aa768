"""Where the bot is in one market's track."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable

import numpy as np

from halfspread.backtest.tape.history import TapeSide
from halfspread.backtest.tape.tape import Tape
from halfspread.engine.book import OrderBook
from halfspread.engine.core import Engine
from halfspread.engine.events import BookUpdate, Event
from halfspread.engine.instruments import BUY, SELL, SIDES
from halfspread.runs.observer import SkippingObserver

_NO_LEVELS: list[int] = []


class BotCursor:
    def __init__(
        self, name: str, engine: Engine, deliver: Callable[[Event], None], observers: list[SkippingObserver]
    ) -> None:
        self.name = name
        self.next_ns = 0  # Of the first book message that it has not reached.
        self.snapshots_due: list[int] = []  # The messages that answer a resubscription.
        self._engine, self._deliver, self._observers = engine, deliver, observers
        self._bids, self._asks = sides = TapeSide(BUY), TapeSide(SELL)
        self.market, self._book = engine.markets[name], OrderBook(sides)
        self.market.prices.open_book(self.market.instrument, self._book)

    def open(self, tape: Tape) -> None:
        self._tape = tape
        self._track = track = tape.tracks[self.name]
        self.snapshots_due = [message - self._bids.message for message in self.snapshots_due]
        for side in (self._bids, self._asks):
            side.history, side.message = track.sides[side.side], 0
        self._recv_ns, self._venue_ns = track.recv_ns, track.venue_ns
        self._best_bids, self._best_asks = self._bids.history.best, self._asks.history.best
        self.next_ns = self._recv_ns[1]

    @property
    def next_row(self) -> int:
        return self._track.row_of[self._bids.message + 1]

    def skip_through(self, time_ns: int) -> None:
        """Through books that are all sound, and that the core does not heed one by one."""
        self._skip_to(bisect_right(self._recv_ns, time_ns, self._bids.message) - 1)

    def catch_up(self, before_row: int) -> None:
        """Shows the bot the last book before that row. There must be one that it has not seen."""
        message = bisect_left(self._track.row_of, before_row, self._bids.message) - 1
        if self._track.is_unsound[message] or self._book.broken or self.snapshots_due:
            self._show(message)
        else:
            self._skip_to(message)

    def _skip_to(self, message: int) -> None:
        """The usual case, which needs no event."""
        bids, asks, recv_ns = self._bids, self._asks, self._recv_ns[message]
        if self._observers:
            self._tell_of_skipped(bids.message + 1, message + 1)
        bids.message = asks.message = message
        bids.best, asks.best = self._best_bids[message], self._best_asks[message]
        self.next_ns = self._recv_ns[message + 1]
        self.market.prices.on_sound_book(recv_ns, self._venue_ns[message])
        self._engine.on_book_moved(self.market, recv_ns)

    def _show(self, message: int) -> None:
        tape, track, bids = self._tape, self._track, self._bids
        row, recv_ns, self.next_ns = track.row_of[message], self._recv_ns[message], self._recv_ns[message + 1]
        if self._observers:
            self._tell_of_skipped(bids.message + 1, message)
        is_snapshot = bool(track.is_snapshot[message])
        if self.snapshots_due and self.snapshots_due[0] == message:
            del self.snapshots_due[0]
            is_snapshot = True
            for side in SIDES:  # The whole book comes in the message's place.
                levels = track.sides[side].levels(message).shape[1]
                self._engine.market_events += levels - int(tape.rows.counts(side)[row])
        bids.next_message = self._asks.next_message = message
        none = _NO_LEVELS
        self._deliver(BookUpdate(recv_ns, tape.venue_ns[row], self.name, is_snapshot, none, none, none, none))

    def _tell_of_skipped(self, first: int, end: int) -> None:
        rows, skipped = self._tape.rows, self._track.book_rows[first - 1 : end - 1]
        venue_ns = np.minimum(rows.venue_ns[skipped], rows.recv_ns[skipped]).tolist()
        for observer in self._observers:
            observer.on_skipped_books(self.name, venue_ns, self._track.twice_mids[first:end].tolist())
