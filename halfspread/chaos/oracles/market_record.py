"""One market's recent past, by the venue's books."""

import math
from collections import deque
from collections.abc import Iterator
from decimal import Decimal
from typing import Any, NamedTuple

from halfspread.chaos.oracles.stub_record import StubRecord
from halfspread.config.model import Config, MarketPlan
from halfspread.engine.instruments import BUY, Instrument, Side
from halfspread.engine.units import BPS, MINUTE, MS, NEVER, SECOND, ZERO
from halfspread.sim.model.exchange import Exchange, SimFill, SimMarket
from halfspread.sim.model.matching import SimOrder

_MEMORY_NS = 300 * SECOND
_NARROW_SPREAD_BPS = 4
_ROUGH_SPREAD_BPS = 100
_GAPING_SPREAD_BPS = 400
# The bot holds its price for 3 s once the spread has doubled. Only clear cases of that count here.
_HOLLOW_SPREAD_RATIO = 4
_HOLLOW_SLACK = 0.2  # Of the spread. If the side that stayed has moved further, the price has moved.
ECHO_NS = 21 * MINUTE  # The longest that a read may be taken for a stale one.
HOLLOW_NS = 2400 * MS


class Status(NamedTuple):
    """What the bot tells its user of a market."""

    state: str
    reason: str
    activity: dict[Side, str]
    position: Decimal
    open_orders: int
    unknown_orders: int


class Prices(NamedTuple):
    """Of others' orders."""

    time_ns: int
    reference: float
    mid: float
    mark: float  # The reference price where there is none.
    is_narrow: bool
    references: tuple[float, ...]  # Under a stub, more than one price may be the reference.
    without_mark: tuple[float, ...] = ()  # And these, to a bot that has missed the marks.


class Holding(NamedTuple):
    time_ns: int
    position: float
    cash: float


class Span(NamedTuple):
    low: float
    high: float


class MarketRecord:
    def __init__(self, config: Config, venue: str, exchange: Exchange, listed_as: str) -> None:
        self.name = f"{venue}:{exchange.markets[listed_as].instrument.symbol}"
        self.listed_as = listed_as
        self.venue = venue
        self.exchange = exchange
        self.rules = config.rules_for(venue)
        self.plans = deque(
            [(0, config.plan_for(self.name))], maxlen=16
        )  # Each with the time at which it was loaded.
        self.status: Status | None = None  # None while the bot is not running.
        self.left_pnl: float | None = None  # While the config has dropped it, the PnL that it was left at.
        self.returned_ns = 0  # When it was last put back.
        self.orders: dict[int, SimOrder] = {}  # The bot's open ones.
        self.prices: deque[Prices] = deque()
        self.holdings = deque([Holding(0, 0.0, 0.0)])
        self.fills: deque[SimFill] = deque(maxlen=2000)
        self.position = self.cash = self.fees = self.funding = ZERO
        self.opened_ns = 0  # When the position was last flat, or changed sides.
        self.moved_ns = 0  # When the position last changed with no fill.
        self.unreported_size = ZERO  # Of all such changes.
        self.sizes_held = {ZERO}  # By a bot that has missed them.
        self.first_order_ns = NEVER  # By then the bot has opened its ledger.
        self.last_taken_ns = 0  # When an immediate order of the bot's last filled.
        self.outside_size = 0.0  # Traded by others, by hand or by the venue, and perhaps not yet known.
        self.unpriced: list[
            tuple[float, float, float]
        ] = []  # (size, price, doubt) of moves that no fill reports.
        self.cash_doubt = 0.0  # The bot books those at its own price.
        self.bad_book = ""  # Why the book that the bot was shown is unusable.
        self.bad_book_ns = NEVER
        self.blind_from_ns, self.blind_until_ns = NEVER, 0  # The last spell in which books were kept from it.
        self.one_sided_ns = NEVER
        self.rough_ns = 0  # When there was last next to nothing to trade with.
        self.spread_bps = 0.0
        self._before_hollow = 0.0
        self.hollow_ns = 0  # When one side's levels last vanished.
        self.stubs = StubRecord()

    @property
    def plan(self) -> MarketPlan:
        return self.plans[-1][1]

    @property
    def listing(self) -> SimMarket:
        return self.exchange.markets[self.listed_as]

    @property
    def instrument(self) -> Instrument:
        return self.listing.instrument

    @property
    def has_funds(self) -> bool:
        """So much that neither the venue nor a limit on balances can be holding an order back."""
        limits, listing = self.plan.limits, self.listing
        needed = limits.max_position_notional + (limits.account.min_available_balance or 0)
        coins = float(listing.starting_coins + listing.position) * self.price
        return self.exchange.available > 2 * needed and (not listing.instrument.spot or coins > 2 * needed)

    @property
    def is_built_in(self) -> bool:
        return ".py" not in (self.plan.strategy or "")

    @property
    def is_halted(self) -> bool:
        return self.status is not None and self.status.state == "halted"

    @property
    def price(self) -> float:
        return self.prices[-1].reference

    @property
    def blur(self) -> float:
        """How far rounding and a venue's buckets can put a price out."""
        return 2 * self.instrument.tick_float + self.price * BPS * self.rules.bucketed_book

    @property
    def least_size(self) -> float:
        """A size that is surely enough for an order."""
        instrument = self.instrument
        for_notional = 1.05 * float(instrument.min_notional) / self.price
        return max(instrument.min_lots * instrument.lot_float, for_notional) + instrument.lot_float

    @property
    def is_open(self) -> bool:
        return abs(self.position) >= self.least_size

    def looks_stale(self, believed: Decimal, now_ns: int) -> bool:
        """It moved with no fill, and now has a size that the bot has held. That passes for an old read."""
        is_recent = now_ns < self.moved_ns + ECHO_NS
        return is_recent and believed != self.position and self.position in self.sizes_held

    def parameter(self, name: str, default: Any = None) -> Any:
        """Of a built-in strategy. What a user's own means by a name is unknown."""
        value = self.plan.parameters.get(name) if self.is_built_in else None
        if value is None:
            return default
        return value if name in ("fair_price", "hedge_market") else float(value)

    def plans_since(self, time_ns: int) -> Iterator[MarketPlan]:
        for loaded_ns, plan in reversed(self.plans):
            yield plan
            if loaded_ns <= time_ns:
                return

    def prices_since(self, time_ns: int) -> Iterator[Prices]:
        for prices in reversed(self.prices):
            yield prices
            if prices.time_ns <= time_ns:
                return

    def holdings_since(self, time_ns: int) -> Iterator[Holding]:
        for holding in reversed(self.holdings):
            yield holding
            if holding.time_ns <= time_ns:
                return

    def news_since_ns(self, since_ns: int) -> int:
        """A bot whose book was bad after that time may have had a price from before it went bad."""
        was_blind = self.bad_book or self.blind_until_ns > since_ns
        return min(since_ns, self.blind_from_ns - SECOND) if was_blind else since_ns

    def reference_span(self, since_ns: int) -> Span:
        values = [
            value for prices in self.prices_since(self.news_since_ns(since_ns)) for value in prices.references
        ]
        blur = self.blur + self.price * BPS * _NARROW_SPREAD_BPS / 2
        return Span(min(values) - blur, max(values) + blur)

    def price_span(self, since_ns: int) -> Span:
        """Wider: a bot that has missed a mark goes by the mid, and one with no book by the mark."""
        values = [
            value
            for prices in self.prices_since(self.news_since_ns(since_ns))
            for value in (*prices[1:4], *prices.without_mark)
        ]
        return Span(min(values) - self.blur, max(values) + self.blur)

    def quotes(self) -> list[SimOrder]:
        return [order for order in self.orders.values() if order.time_in_force != "ioc"]

    def size_of(self, order: SimOrder) -> float:
        return order.open_lots * self.instrument.lot_float

    def worst_position(self, side: Side) -> float:
        """How far the position would be on this side if all the bot's orders there filled."""
        held, adding, reducing = float(self.position) * side, 0, 0
        for order in self.orders.values():
            if order.side is side:
                if order.reduce_only:
                    reducing += order.open_lots
                else:
                    adding += order.open_lots
        lot = self.instrument.lot_float
        return held + min(reducing * lot, max(0.0, -held)) + adding * lot

    def note_prices(self, now_ns: int) -> None:
        market = self.listing
        tick = market.instrument.tick_float
        bid, ask = market.book.bids.best * tick, market.book.asks.best * tick
        mark = float(market.mark.price) if market.mark else 0.0
        if bid and ask:
            self.one_sided_ns = NEVER
            mid = reference = (bid + ask) / 2
            spread_bps = (ask - bid) / mid / BPS
            if self.prices and spread_bps > _HOLLOW_SPREAD_RATIO * self.spread_bps:
                self.hollow_ns = now_ns
            elif spread_bps < self.spread_bps / 2:
                self.hollow_ns = 0
            self.spread_bps = spread_bps
            if now_ns == self.hollow_ns:
                self._before_hollow = self.price
            slack = (ask - bid) * _HOLLOW_SLACK
            is_hollow = (
                now_ns < self.hollow_ns + HOLLOW_NS and bid - slack < self._before_hollow < ask + slack
            )
            if spread_bps > _NARROW_SPREAD_BPS and (mark or is_hollow):
                reference = min(max(mark or self.price, bid), ask)
            elif spread_bps > _GAPING_SPREAD_BPS and self.prices and abs(mid / self.price - 1) > 0.02:
                reference = bid if self.price < mid else ask
        elif self.prices:
            self.one_sided_ns = min(self.one_sided_ns, now_ns)
            mid = mark or self.price
            reference = min(max(mid, bid), ask or math.inf)
            if (bid or ask) and not mark and now_ns > self.one_sided_ns + HOLLOW_NS:
                reference = bid or ask
        else:
            return
        if not (bid and ask) or self.spread_bps > _ROUGH_SPREAD_BPS:
            self.rough_ns = now_ns
        is_narrow = bool(bid and ask) and self.spread_bps < _NARROW_SPREAD_BPS
        believable: tuple[float, ...] = ()
        if self.stubs.sides:
            believable, reference = self._believable(bid, ask), reference if mark else self.stubs.sound_mid
        references = believable if believable and not mark else (reference,)
        self.prices.append(
            Prices(now_ns, reference, mid, mark or reference, is_narrow, references, believable)
        )
        if self.prices[0].time_ns < now_ns - _MEMORY_NS:
            self.prices.popleft()

    def _believable(self, bid: float, ask: float) -> tuple[float, float]:
        stubs, tick = self.stubs, self.instrument.tick_float
        if self.prices and self.prices[-1].time_ns < stubs.from_ns:
            stubs.cover(*self.reference_span(stubs.from_ns - SECOND))
        # A bid placed by hand may be better than the stub.
        by_hand = [o.price_ticks * tick for o in self.listing.matcher.resting if not o.client_id]
        mids = [(max(bid, other) + ask) / 2 for other in (bid, *by_hand)]
        return stubs.believable(bid, ask, *mids, *(bid if side is BUY else ask for side in stubs.sides))

    def note_fill(self, fill: SimFill, now_ns: int) -> None:
        signed_size = fill.size * fill.order.side
        fee = fill.fee * fill.price if fill.fee_in_base else fill.fee
        self.fills.append(fill)
        self.fees += fee
        if fill.fee_in_base:
            self.book(signed_size - fill.fee, -signed_size * fill.price, now_ns)
        else:
            self.book(signed_size, -signed_size * fill.price - fee, now_ns)

    def book(self, size: Decimal, cash: Decimal, now_ns: int) -> None:
        if not self.is_open or self.position * (self.position + size) <= 0:
            self.opened_ns = now_ns
        if size and self.unreported_size:  # A read may have shown this size, and would look old with it now.
            self.sizes_held.add(self.position)
        self.position += size
        self.cash += cash
        if not self.instrument.spot:
            self.sizes_held.add(self.position - self.unreported_size)
        self.holdings.append(Holding(now_ns, float(self.position), float(self.cash)))
        if self.holdings[1].time_ns < now_ns - _MEMORY_NS:
            self.holdings.popleft()
