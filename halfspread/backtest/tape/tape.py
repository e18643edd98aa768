"""A chunk of a feed, laid out so that its books can be read as of any message. Playing changes none of it.

A *row* counts events in the bot's order, and a *moment* in the venue's. A *message* counts one market's book
updates, which both see in the same order. Message 0 is the book that the tape opens with.
"""

from bisect import bisect_left
from collections.abc import Iterable, Iterator

import numpy as np
import numpy.typing as npt

from halfspread.backtest.tape.history import SideHistory
from halfspread.backtest.timeline import LONGEST_DELAY_NS
from halfspread.data.rows import SIGNAL, SNAPSHOT, TRADE, Ints, Recorded, Rows, joined
from halfspread.engine.events import Trade
from halfspread.engine.instruments import BUY, SELL, SIDES, Side
from halfspread.engine.stray_prints import is_near
from halfspread.engine.units import NEVER

TAPE_BYTES = 2**21  # Of rows. A tape takes several times that.

Flags = npt.NDArray[np.bool_]
_NO_LEVELS = np.zeros((2, 0), np.int64)


class Track:
    """One market's part of a tape."""

    def __init__(self, rows: Rows, own_rows: Ints, rows_played: int, before: "Track | None") -> None:
        kind = rows.kind[own_rows]
        self.own_rows, self._is_book, self._is_trade = own_rows, kind <= SNAPSHOT, kind == TRADE
        self.book_rows: Ints = own_rows[self._is_book]
        self.last_message = int(self.book_rows.searchsorted(rows_played))
        is_snapshot = np.append(True, kind[self._is_book] == SNAPSHOT)
        wiped_at = np.append(np.flatnonzero(is_snapshot), len(is_snapshot))[np.cumsum(is_snapshot)]
        self.sides: dict[Side, SideHistory] = {}
        self.opening_bytes = 0
        for side in SIDES:
            opening = before.sides[side].levels(before.last_message) if before else _NO_LEVELS
            levels = np.concatenate([opening, rows.levels_of(self.book_rows, side)], axis=1)
            counts = np.append(opening.shape[1], rows.counts(side)[self.book_rows])
            self.sides[side] = SideHistory(side, levels, counts, wiped_at)
            self.opening_bytes += opening.nbytes
        self._bids, self._asks = self.sides[BUY].bests, self.sides[SELL].bests
        self.twice_mids: Ints = self._bids + self._asks
        self.is_unsound = ((self._bids <= 0) | (self._bids >= self._asks)).data  # Crossed, or one-sided.
        self.is_snapshot = is_snapshot.data
        self.row_of = _ended(np.append(-1, self.book_rows), len(rows))  # By message, like the times.
        # What lies beyond a snapshot's depth is unknown, and counts as empty again one message later.
        self.depth_changes: list[int] = np.flatnonzero(is_snapshot | np.roll(is_snapshot, 1)).tolist()
        recv_ns, venue_ns = rows.recv_ns[self.book_rows], rows.venue_ns[self.book_rows]
        self.recv_ns, self.venue_ns = _ended(np.append(0, recv_ns), NEVER), np.append(0, venue_ns).data
        seen_ns = _seen_ns(venue_ns, recv_ns)
        floor_ns = before.books_seen_ns[before.last_message] if before else 0
        self.books_seen_ns: Ints = np.maximum.accumulate(np.append(floor_ns, seen_ns))

    def loud_rows(self, rows: Rows, rows_played: int) -> Ints:
        """Those that the bot must be shown, whatever it is doing."""
        is_loud, is_far = self._loudness(self._is_book, self._is_trade, rows.trade_ticks[self.own_rows])
        # Whether a far trade is a stray goes by the trade before it, which can be a tape's last.
        trades = np.flatnonzero(self._is_trade)
        is_loud[trades[:-1][is_far[trades[1:]]]] = True
        is_loud[trades[self.own_rows[trades] < rows_played][-1:]] = True
        return self.own_rows[is_loud]

    def order_for_venue(self, rows: Rows, moment_of_row: Ints) -> None:
        """An event can fill a bid at or above `offered`, or an ask at or below `wanted`."""
        order = np.argsort(moment_of_row[self.own_rows], kind="stable")
        own_rows, is_book, is_trade = self.own_rows[order], self._is_book[order], self._is_trade[order]
        ticks, taker, messages = rows.trade_ticks[own_rows], rows.taker_side[own_rows], np.cumsum(is_book)
        offered = np.where(is_book, self._asks[messages], np.where(taker < 0, ticks, NEVER))
        self.offered: Ints = np.where(self._loudness(is_book, is_trade, ticks)[0], 0, offered)
        self.wanted: Ints = np.where(is_book, self._bids[messages], np.where(taker > 0, ticks, 0))
        self.twice_mid_then: Ints = self.twice_mids[messages]
        # These three have an entry for each of its events in the venue's order, and one more.
        self.moments = _ended(moment_of_row[own_rows], len(rows))
        self.messages_before = np.append(0, messages).data
        self.trade_row_before = np.append(-1, own_rows)[_last_where(np.append(True, is_trade))].data

    def _loudness(self, is_book: Flags, is_trade: Flags, ticks: Ints) -> tuple[Flags, Flags]:
        """Marks, gaps, books that are crossed or one-sided, and far trades. And those trades alone."""
        messages = np.cumsum(is_book)
        bids, asks = self._bids[messages], self._asks[messages]
        is_far = is_trade & ~is_near(ticks, bids, asks)
        return np.where(is_book, (bids <= 0) | (bids >= asks), is_far | ~is_trade), is_far


class Tape:
    """It is played from where the one before ended until `end_ns`. The rows left over open the next."""

    def __init__(self, rows: Rows, end_ns: int, before: "Tape | None") -> None:
        self.rows, self.end_ns = rows, end_ns
        self.start_ns: int = before.end_ns if before and before.end_ns != NEVER else 0
        self.recv_ns, self.venue_ns = _ended(rows.recv_ns, NEVER), rows.venue_ns.data
        self.rows_played = played = bisect_left(self.recv_ns, end_ns)
        earlier = before.tracks if before else {}
        self.tracks: dict[str, Track] = {
            name: Track(rows, np.flatnonzero(rows.market == code), played, earlier.get(name))
            for code, name in enumerate(rows.markets)
        }
        is_loud: Flags = rows.kind == SIGNAL
        # The rules of `timeline`, for all rows at once.
        seen_ns = np.where(is_loud, rows.recv_ns, _seen_ns(rows.venue_ns, rows.recv_ns))
        for track in self.tracks.values():
            seen_ns[track.book_rows] = track.books_seen_ns[1:]
            is_loud[track.loud_rows(rows, played)] = True
        order = np.argsort((seen_ns - seen_ns[0]) * 2 + (rows.kind <= SNAPSHOT), kind="stable")
        moment_of_row = np.empty_like(order)
        moment_of_row[order] = np.arange(len(order))
        for track in self.tracks.values():
            track.order_for_venue(rows, moment_of_row)
        self.moment_ns, self.row_of_moment = _ended(seen_ns[order], NEVER), order.data
        self.kind, self.market = rows.kind.data, rows.market.data
        self._loud_rows = [*np.flatnonzero(is_loud).tolist(), len(rows)]
        is_book, is_trade = rows.kind[:played] <= SNAPSHOT, rows.kind[:played] == TRADE
        levels = sum(int(rows.counts(side)[:played] @ is_book) for side in SIDES)
        self.levels_and_trades = levels + int(np.count_nonzero(is_trade))  # That are played.
        self._trades = [line.data for line in (rows.taker_side, rows.trade_ticks, rows.trade_lots)]

    def loud_rows(self, heeded_markets: list[int]) -> list[int]:
        """Those that the bot must be shown, with all trades of these markets, and then the end."""
        if not heeded_markets:
            return self._loud_rows
        trades = np.flatnonzero((self.rows.kind == TRADE) & np.isin(self.rows.market, heeded_markets))
        return sorted({*self._loud_rows, *trades.tolist()})

    def event(self, row: int) -> Recorded:
        """Of a row that is no book update."""
        event: Recorded = self.trade(row) if self.kind[row] == TRADE else self.rows.rare[row]
        return event

    def trade(self, row: int) -> Trade:
        taker, ticks, lots = self._trades
        market, side = self.rows.markets[self.market[row]], BUY if taker[row] > 0 else SELL
        return Trade(self.recv_ns[row], self.venue_ns[row], market, side, ticks[row], lots[row])


class Winder:
    """Makes tapes of a feed's stretches, which must come in turn."""

    def __init__(self, longest_delay_ns: int) -> None:
        self._look_ahead_ns = min(longest_delay_ns, LONGEST_DELAY_NS)
        self._last: Tape | None = None

    def tapes(self, stretch: Iterable[Rows]) -> Iterator[Tape]:
        held: list[Rows] = []
        new_bytes = carried_bytes = 0
        for rows in stretch:
            held.append(rows)
            new_bytes += rows.nbytes
            # The venue may have seen a later row as early as this.
            end_ns = int(rows.recv_ns[-1]) - self._look_ahead_ns
            if new_bytes >= max(TAPE_BYTES, carried_bytes):
                tape = self._last = Tape(joined(held), end_ns, self._last)
                yield tape
                held, new_bytes = [tape.rows.cut(tape.rows_played, len(tape.rows))], 0
                carried_bytes = held[0].nbytes + sum(track.opening_bytes for track in tape.tracks.values())
        self._last = Tape(joined(held), NEVER, self._last)
        yield self._last


def _seen_ns(venue_ns: Ints, recv_ns: Ints) -> Ints:
    return np.clip(venue_ns, recv_ns - LONGEST_DELAY_NS, recv_ns)


def _last_where(flags: Flags) -> Ints:
    return np.maximum.accumulate(np.where(flags, np.arange(len(flags)), 0))


def _ended(values: Ints, last: int) -> memoryview:
    return np.append(values, last).data
