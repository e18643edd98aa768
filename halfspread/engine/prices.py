"""The one source of a market's prices: the book without our own orders, the mark, and the reference price.

The reference price is what risk goes by. It is the mid of a sound book. The mid of a wide or hollow book
says little, so there it is the mark, or else the last sound mid, held between the best bid and ask. One
side's levels can then vanish without moving it, and both sides cannot move without it.
"""

import functools
import math
from decimal import Decimal

from halfspread.engine.book import BookSide, OrderBook
from halfspread.engine.events import BookUpdate, Mark
from halfspread.engine.instruments import BUY, SELL, Instrument, Side
from halfspread.engine.order import Order
from halfspread.engine.others_book import OthersBook, OthersSide
from halfspread.engine.reasons import Reason
from halfspread.engine.units import BPS, SECOND, ZERO

_MARK_MAX_AGE_NS = 10 * SECOND
_TIGHT_SPREAD = 4 * BPS  # The mid of such a book is sound, whatever came before.
_GAPING_SPREAD = 400 * BPS  # One side of such a book may be a stub order, far from any real price.
_HOLLOW_WIDENING = 2  # A spread that grows by more than this factor at once has lost a side's levels.
_HOLLOW_SLACK = 0.25  # Of the hole: how far the side that stayed may move meanwhile.
_HOLLOW_PATIENCE_NS = 3 * SECOND  # After so long, that is what the market is like.
_STUB_PATIENCE_NS = 15 * SECOND
_QUIET_BOOK_NS = 5 * SECOND  # A longer time between two books is an outage.
_FIRST_MARK_WAIT_NS = 5 * SECOND
_ALIKE_RATIO = 1.25


def are_alike(price: float, other_price: float) -> bool:
    """Prices further apart than this are of different things, or in different units."""
    return max(price, other_price) <= _ALIKE_RATIO * min(price, other_price)


@functools.lru_cache(maxsize=256)
def _without_residue(price: float) -> Decimal:
    return Decimal(f"{price:.14g}")


class Prices:
    def __init__(self, instrument: Instrument, shows_our_orders: bool, is_bucketed: bool) -> None:
        self._shows_our_orders = shows_our_orders
        self._is_bucketed = is_bucketed
        self.open_book(instrument, OrderBook())
        self.twice_mid_ticks = 0  # Of the last good book.
        self.last_mark: Mark | None = None
        self.mark = 0.0  # 0 unless it is fresh.
        self.sound_spread = math.inf
        self._last_fill_price = ZERO
        self._has_waited = False
        self._first_book_ns = self._last_book_ns = 0
        self._last_reference = 0.0  # From the last usable book.
        self._last_touch = (0.0, 0.0)  # Of that book.
        self._mark_then = 0.0
        self._sound_mid = 0.0
        self._sound_ns = self._held_ns = 0
        self._old_book_ns = -1  # The receive time of a book that has been found stale or late.

    def open_book(self, instrument: Instrument, book: OrderBook) -> None:
        self._instrument = instrument
        self._tick = instrument.tick_float
        self.book = book  # As the venue shows it. For its age and sequence, not for prices.
        self._others = others = OthersBook(book, self._is_bucketed) if self._shows_our_orders else None
        self.bids: BookSide | OthersSide = others.sides[BUY] if others else book.bids
        self.asks: BookSide | OthersSide = others.sides[SELL] if others else book.asks

    def relist(self, instrument: Instrument) -> None:
        """The book starts afresh in the new ticks and lots."""
        self.twice_mid_ticks = round(self.twice_mid_ticks * self._instrument.tick / instrument.tick)
        self.open_book(instrument, OrderBook())

    def of(self, side: Side) -> BookSide | OthersSide:
        return self.bids if side is BUY else self.asks

    def touch_ticks(self, side: Side) -> int:
        """The best that this side's best price can be, where the book shows buckets. 0 if it is empty."""
        best = self.of(side).best
        return best + side * self._others.hidden_ticks(side) if self._others and best else best

    def on_book(self, update: BookUpdate, clock_offset_ns: int) -> None:
        if self._others is None:
            self.book.apply(update)
        else:
            self._others.apply(update, clock_offset_ns)
        if (bid := self.bids.best) and (ask := self.asks.best) and not self.book.broken:
            self.twice_mid_ticks = bid + ask

    def on_sound_book(self, recv_ns: int, venue_ns: int) -> None:
        """In place of `on_book`, from a backtest that has moved the sides itself, from sound to sound."""
        self.book.recv_ns, self.book.venue_ns = recv_ns, venue_ns
        self.twice_mid_ticks = self.bids.best + self.asks.best

    def on_gap(self) -> None:
        self.book.broken = Reason.BOOK_GAP

    def on_mark(self, mark: Mark) -> None:
        self.last_mark, self.mark = mark, float(mark.price)

    def on_our_order(self, order: Order) -> None:
        if self._others is not None and not order.immediate:
            self._others.add(order)

    def on_our_trade(self, price: Decimal) -> None:
        self._last_fill_price = price

    def restore(self, price: Decimal, reference: Decimal) -> None:
        """What the last run ended on, until the market gives better."""
        self._last_fill_price = price
        self._last_reference = self._last_reference or float(reference)

    def review(self, now_ns: int, book_problem: Reason) -> None:
        """All that depends on time passing. Reading a price changes nothing, so onlookers may."""
        if self.last_mark and now_ns - self.last_mark.recv_ns > _MARK_MAX_AGE_NS:
            self.mark = 0.0
        # By the book's time, since a stalled feed proves nothing.
        is_impatient = self.book.recv_ns - self._sound_ns > _HOLLOW_PATIENCE_NS
        if not book_problem:
            if is_impatient or not self.is_hollow:
                self.sound_spread = (self.asks.best - self.bids.best) * self._tick
                self._sound_mid, self._sound_ns = self.twice_mid_ticks * self._tick / 2, now_ns
        elif book_problem is Reason.BOOK_ONE_SIDED:
            if is_impatient and (best := (self.bids.best or self.asks.best) * self._tick):
                self.sound_spread = math.inf  # That is all the market there is.
                self._last_reference = self._first_near(self._last_reference or best, best)
        else:
            self._sound_ns = now_ns  # The wait for a hollow book to fill again starts when it comes back.
            if book_problem is Reason.BOOK_STALE or book_problem is Reason.BOOK_LATE:
                self._old_book_ns = self.book.recv_ns
        if self.book.recv_ns != self._last_book_ns and not self._is_book_unusable():
            elapsed_ns, self._last_book_ns = self.book.recv_ns - self._last_book_ns, self.book.recv_ns
            self._last_reference = self.reference
            self._last_touch = self.bids.best * self._tick, self.asks.best * self._tick
            self._doubt_a_held_price(elapsed_ns)
            self._mark_then = float(self.last_mark.price) if self.last_mark else 0.0
            self._first_book_ns = self._first_book_ns or now_ns
        self._has_waited = 0 < self._first_book_ns < now_ns - _FIRST_MARK_WAIT_NS or self.is_settled

    @property
    def is_settled(self) -> bool:
        """The first mark, which moves the reference price of a wide book, has come or is not awaited."""
        is_tight = 0 < self.asks.best <= self.bids.best * (1 + _TIGHT_SPREAD)
        return self._has_waited or self.last_mark is not None or is_tight

    @property
    def is_hollow(self) -> bool:
        """The spread has just opened wide, and nearly all on one side."""
        bid, ask = self.bids.best * self._tick, self.asks.best * self._tick or math.inf
        if ask - bid <= bid * _TIGHT_SPREAD or not self._has_widened(ask - bid):
            return False
        slack = (ask - bid) * _HOLLOW_SLACK
        return bid - slack <= self._sound_mid <= ask + slack

    def has_just_vanished(self, side: Side) -> bool:
        """The book is hollow, and this is the side that has lost its levels."""
        return self.is_hollow and (self.reference - self.twice_mid_ticks * self._tick / 2) * side > 0

    @property
    def reference(self) -> float:
        """0 until there has been any price."""
        book, tick = self.book, self._tick
        if (book.broken or book.recv_ns == self._old_book_ns) and self._is_book_unusable():
            return self._without_book()
        bid, ask = self.bids.best * tick, self.asks.best * tick
        if ask and ask - bid <= bid * _TIGHT_SPREAD:
            return (bid + ask) / 2
        spread = ask - bid if bid and ask else math.inf
        has_widened = self._has_widened(spread)
        if spread < math.inf and not (self.mark or has_widened):
            is_gaping = self._last_reference and spread > bid * _GAPING_SPREAD
            return self._despite_a_stub(bid, ask) if is_gaping else (bid + ask) / 2
        if self.mark:
            anchor = self._without_book() if has_widened else self.mark
        else:
            anchor = self._last_reference or float(self.valuation)
        return anchor and min(max(anchor, bid), ask or math.inf)

    @property
    def exact_reference(self) -> Decimal:
        return _without_residue(self.reference)

    @property
    def reference_ns(self) -> int:
        """When the newest input of the reference price came."""
        mark_ns = self.last_mark.recv_ns if self.last_mark and self.mark else 0
        is_book_used = not self.book.broken and self.book.recv_ns != self._old_book_ns
        return self.book.recv_ns if is_book_used else mark_ns

    @property
    def valuation(self) -> Decimal:
        """What reports value a position at: the last good mid, else the mark, else our last fill."""
        if self.twice_mid_ticks:
            return self._instrument.price(self.twice_mid_ticks) / 2
        return self.last_mark.price if self.last_mark else self._last_fill_price

    def _despite_a_stub(self, bid: float, ask: float) -> float:
        """The mid, unless it is far off and the sides have not moved together. Then a side that stayed."""
        (old_bid, old_ask), mid = self._last_touch, (bid + ask) / 2
        shared_move = sorted((0.0, bid - old_bid, ask - old_ask))[1] if old_bid and old_ask else 0.0
        expected = self._last_reference + shared_move
        return min(max(self._first_near(expected, mid, bid, ask), bid), ask)

    def _first_near(self, expected: float, *prices: float) -> float:
        """One far from the expected price may be a stub order's. If all are, the expected one stands."""
        for patience in (1, 1 + self._held_ns / _STUB_PATIENCE_NS):
            for price in prices:
                if abs(price - expected) <= expected * _GAPING_SPREAD / 2 * patience:
                    return price
        return expected

    def _doubt_a_held_price(self, elapsed_ns: int) -> None:
        """The longer that nothing bears the reference price out, the further off a side may be and count."""
        bid, ask = self._last_touch
        is_borne_out = self.mark or self._last_reference in ((bid + ask) / 2, bid, ask)
        self._held_ns = 0 if is_borne_out else self._held_ns + min(elapsed_ns, _QUIET_BOOK_NS)

    def _has_widened(self, spread: float) -> bool:
        return spread > _HOLLOW_WIDENING * self.sound_spread + self._tick / 2

    def _is_book_unusable(self) -> bool:
        """An old book is still the best that we have, unless marks have come since."""
        book, mark = self.book, self.last_mark
        if book.broken or book.recv_ns != self._old_book_ns:
            return bool(book.broken)
        return mark is not None and (self.mark > 0 or mark.recv_ns > book.recv_ns)

    def _without_book(self) -> float:
        """The last price follows the mark's moves, and does not jump to a mark that lagged or stood apart."""
        last, mark = self._last_reference, float(self.last_mark.price) if self.last_mark else 0.0
        if last and self._mark_then:
            return sorted((last, mark, last * mark / self._mark_then))[1]
        return mark or last or float(self.valuation)
