"""Where the venue is in one market's track, and the next event there that it must see."""

import math
from bisect import bisect_left, bisect_right

from halfspread.backtest.tape.history import TapeSide
from halfspread.backtest.tape.tape import Tape
from halfspread.data.rows import SNAPSHOT
from halfspread.engine.book import OrderBook
from halfspread.engine.events import BookUpdate, SignalUpdate
from halfspread.engine.instruments import BUY, SELL
from halfspread.engine.units import NEVER
from halfspread.sim.model.exchange import Exchange
from halfspread.sim.model.matching import Matcher, SimOrder

_SEARCHED_EVENTS = 1024  # If none of so many matters, the next is played all the same.
_NO_LEVELS: list[int] = []


class VenueCursor(Matcher):
    """The fill model on a tape. An order's place in its queue is worked out only when it could matter."""

    def __init__(self, name: str, exchange: Exchange) -> None:
        self.name = name
        self.next_moment = 0  # That it must be shown.
        self._exchange, self._market = exchange, exchange.markets[name]
        self._bids, self._asks = sides = TapeSide(BUY), TapeSide(SELL)
        replaced = self._market.matcher
        super().__init__(replaced._partial_fills, replaced._queue_power, OrderBook(sides))
        self._market.matcher, self._market.book = self, self.book
        self._joined_at: dict[SimOrder, int] = {}  # Messages. Other queues are as of `_settled_at`.
        self._searched_for: object = None

    def open(self, tape: Tape, moment: int) -> None:
        self._tape, self._track = tape, tape.tracks[self.name]
        self._played = bisect_left(self._track.moments, moment)  # Of the track's events.
        self._settled_at, self._searched_for = self._track.messages_before[self._played], None
        for side in (self._bids, self._asks):
            side.history, side.message = self._track.sides[side.side], self._settled_at

    def join(self, order: SimOrder) -> None:
        super().join(order)
        self._joined_at[order] = self._bids.message

    def look_ahead(self, wants_snapshot: bool) -> None:
        """Sets `next_moment`. It must be called whenever the exchange may have changed."""
        track, first = self._track, self._played
        if self.book.broken or wants_snapshot:
            self.next_moment, self._searched_for = track.moments[first], None
            return
        bid, ask = 0, NEVER
        for order in self.resting:
            if order.side is BUY:
                bid = order.price_ticks if order.price_ticks > bid else bid
            elif order.price_ticks < ask:
                ask = order.price_ticks
        due_ns, safe_prices = self._exchange.timer_due_ns, self._exchange.safe_prices(self._market)
        if (sought := (bid, ask, due_ns, safe_prices, *self._liquidity.used)) == self._searched_for:
            return
        end = min(first + _SEARCHED_EVENTS, len(track.offered))
        if self._liquidity.used:
            end = bisect_left(track.messages_before, self._next_change_to_used(), first, end + 1) - 1
        if first < end:
            matters = (track.offered[first:end] <= bid) | (track.wanted[first:end] >= ask)
            if safe_prices:
                low, high = (2 * price / self._market.instrument.tick for price in safe_prices)
                twice_mids = track.twice_mid_then[first:end]
                matters |= (twice_mids <= float(math.ceil(low))) | (twice_mids >= float(math.floor(high)))
            if matters[found := int(matters.argmax())]:
                end = first + found
        if due_ns <= self._tape.moment_ns[track.moments[end]]:
            end = bisect_left(track.moments, bisect_left(self._tape.moment_ns, due_ns), first, end)
        self.next_moment, self._searched_for = track.moments[end], sought

    def _next_change_to_used(self) -> int:
        """The next message that could renew a level which our orders have traded with."""
        now, changes = self._bids.message, self._track.depth_changes
        later = changes[bisect_right(changes, now) :][:1]
        for side, ticks in self._liquidity.used:
            later += self._track.sides[side].messages_naming(ticks, now, NEVER)[:1]
        return min(later, default=NEVER)

    def skip_to(self, moment: int) -> None:
        """Past all events before that moment, none of which matters."""
        track = self._track
        if track.moments[self._played] >= moment:
            return
        skipped_from, self._played = self._played, bisect_left(track.moments, moment, self._played)
        if (message := track.messages_before[self._played]) != self._bids.message:
            self.book.apply(update := self._update(message))
            self._last_snapshot = update if update.is_snapshot else None
        if (row := track.trade_row_before[self._played]) != track.trade_row_before[skipped_from]:
            self._last_trade = self._tape.trade(row)

    def play_next(self, now_ns: int) -> int:
        """Shows the exchange the next event. Gives its message if that is a book update, and else 0."""
        self.settle_queues()
        row, message = self._tape.row_of_moment[self._track.moments[self._played]], 0
        self._played, self._searched_for = self._played + 1, None
        if self._tape.kind[row] <= SNAPSHOT:
            message = self._settled_at = self._track.messages_before[self._played]
        event = self._update(message) if message else self._tape.event(row)
        assert not isinstance(event, SignalUpdate)
        self._exchange.on_market(event, now_ns)
        return message

    def settle_queues(self) -> None:
        """Runs the queue model over the skipped messages that could change an order's level."""
        now, last_snapshot, changes = self._bids.message, self._last_snapshot, self._track.depth_changes
        for order in self.resting:
            if order.lots_ahead and (after := self._joined_at.get(order, self._settled_at)) < now:
                side = self._bids if order.side is BUY else self._asks
                named = side.history.messages_naming(order.price_ticks, after, now)
                for side.message in sorted(
                    {*named, *changes[bisect_right(changes, after) : bisect_right(changes, now)]}
                ):
                    is_snapshot = self._track.is_snapshot[side.message]
                    self._last_snapshot = self._update(side.message) if is_snapshot else None
                    if order.lots_ahead:
                        self._move_up(order)
                side.message, self._last_snapshot = now, last_snapshot
        self._joined_at.clear()
        self._settled_at = now

    def _update(self, message: int) -> BookUpdate:
        """Of an update's levels, the fill model reads only how deep a snapshot goes."""
        tape, row, bids, asks = self._tape, self._track.row_of[message], _NO_LEVELS, _NO_LEVELS
        self._bids.next_message = self._asks.next_message = message
        if is_snapshot := bool(self._track.is_snapshot[message]):
            bids, asks = self._bids.history.prices_named(message), self._asks.history.prices_named(message)
        times_ns = tape.recv_ns[row], tape.venue_ns[row]
        return BookUpdate(*times_ns, self.name, is_snapshot, bids, _NO_LEVELS, asks, _NO_LEVELS)
