"""One market on a venue's books: its rules, its matcher, and the account's position in it."""

from decimal import Decimal

from halfspread.engine.events import Mark
from halfspread.engine.instruments import Instrument, Side
from halfspread.engine.units import MINUTE, SECOND, ZERO
from halfspread.sim.model.funding import FundingSchedule
from halfspread.sim.model.matching import Matcher

_STARTING_LOTS = 10**8  # Of each spot coin.
_MARK_MAX_AGE_NS = 2 * MINUTE
_BOOK_MAX_AGE_NS = 10 * SECOND


class SimMarket:
    def __init__(self, instrument: Instrument, partial_fills: bool, queue_power: float | None) -> None:
        self.instrument = instrument
        self.matcher = Matcher(partial_fills, queue_power)
        self.book = self.matcher.book
        self.mark: Mark | None = None
        self.funding = FundingSchedule()
        self.position = ZERO  # On spot, the change in the coin's balance.
        self.entry_price = ZERO
        self.starting_coins = instrument.size(_STARTING_LOTS) if instrument.spot else ZERO
        self.leverage = 20

    @property
    def known_price(self) -> Decimal | None:
        """The mark, unless the book has long outlived it, else the mid of a sound book."""
        book, mark = self.book, self.mark
        if mark and book.recv_ns - mark.recv_ns <= _MARK_MAX_AGE_NS:
            return mark.price
        if book.is_whole or (not book.broken and book.bids.best and book.asks.best):
            return self.instrument.price(book.bids.best + book.asks.best) / 2
        return None

    @property
    def price(self) -> Decimal:
        """For when a value is needed even though the market gives none."""
        best_ticks = self.book.bids.best or self.book.asks.best
        return self.known_price or self.entry_price or self.instrument.price(best_ticks)

    def best_taker_ticks(self, side: Side) -> int:
        """Where the marks have gone on without the book, a taker gets no better than the mark. Else 0."""
        book, mark = self.book, self.mark
        if mark is None or mark.venue_ns <= book.venue_ns + (0 if book.broken else _BOOK_MAX_AGE_NS):
            return 0
        return self.instrument.round_price(float(mark.price), side.opposite)

    @property
    def unrealized_pnl(self) -> Decimal:
        return self.position * (self.price - self.entry_price)

    def open_size(self, side: Side) -> Decimal:
        return self.instrument.size(sum(o.open_lots for o in self.matcher.resting if o.side is side))

    def open_value(self, side: Side | None = None) -> Decimal:
        total = sum(o.open_lots * o.price_ticks for o in self.matcher.resting if side in (None, o.side))
        return self.instrument.price(total) * self.instrument.lot
