"""All that the core knows of one market. Everyone may read it, and each part has one writer."""

from collections import Counter
from dataclasses import dataclass, field
from decimal import Decimal
from typing import NamedTuple

from halfspread.engine.back_off import BackOffs
from halfspread.engine.events import PositionReport, Trade
from halfspread.engine.held_sizes import HeldSizes
from halfspread.engine.instruments import BUY, SELL, SIDES, Instrument, Side
from halfspread.engine.ledger import Entry, Position
from halfspread.engine.order import Order
from halfspread.engine.order_states import State
from halfspread.engine.prices import Prices
from halfspread.engine.reasons import NO_REASON, Reason
from halfspread.engine.units import EXACT, SECOND, ZERO
from halfspread.engine.untraced import UntracedOrders

_MAX_REASONS = 64
# Of the reference price. A lower bid may be a stub order, which must not make dust of a position.
_NEAR_BID = 0.98
_QUOTING = str(Reason.QUOTING)


class Level(NamedTuple):
    price_ticks: int
    lots: int
    reduce_only: bool = False


class WantedTake(NamedTuple):
    side: Side
    price_ticks: int
    lots: int
    reduce_only: bool = False  # It shrinks this market's position.
    is_exit: bool = False  # It shrinks our exposure, and so goes ahead of quotes.


@dataclass(slots=True, eq=False, repr=False)
class Market:
    name: str
    instrument: Instrument
    prices: Prices

    # The account's
    position: Position = field(default_factory=Position)
    position_size: float = 0.0  # The ledger's size as a float, for model maths.
    entry: Entry = field(default_factory=Entry)
    has_ledger: bool = False  # Opened from the venue's position, in this run or an earlier one.
    added_ns: int = 0  # On the venue's clock, if it joined the config after the account's first run.
    earlier_pnl: Decimal = ZERO
    carried_size: Decimal = ZERO  # These three as the last run left them.
    carried_reference: Decimal = ZERO
    carried_risk_pnl: Decimal = ZERO
    fill_count: int = 0
    last_fill_ns: int = 0
    held_sizes: HeldSizes = field(default_factory=HeldSizes)
    awaits_new_rules: bool = False
    venue_position: PositionReport | None = None

    # The position audit's
    position_known: bool = False  # Held against the venue's in this run.
    disputed: bool = False  # The ledger and the venue disagree.
    doubted_size: float = 0.0  # What a read that is not believed would add to the position.
    unreadable: bool = False
    has_unread_history: bool = False  # Since the last run. Cleared once a read agrees, or is adopted.

    # The order tracker's
    orders: dict[int, Order] = field(default_factory=dict)  # Live, or ended with fills still to come.
    untraced: UntracedOrders = field(default_factory=UntracedOrders)
    order_changes: int = 0
    reject_count: int = 0
    back_offs: BackOffs = field(default_factory=BackOffs)

    # The quoter's. `wanted` is replaced when it changes, and never edited. Plain text is a `Withhold`'s.
    wanted: dict[Side, list[Level]] = field(default_factory=lambda: {BUY: [], SELL: []})
    withheld: dict[Side, Reason | str] = field(default_factory=lambda: dict.fromkeys(SIDES, Reason.STARTING))
    plots: dict[str, float] = field(default_factory=dict)  # The latest value of each, all finite.

    # The exposure stage's
    take: WantedTake | None = None

    # The executor's: why it has not sent what is wanted.
    delayed: dict[Side, Reason] = field(default_factory=lambda: dict.fromkeys(SIDES, NO_REASON))

    # The core's
    last_trade: Trade | None = None  # That was not stray.
    stray_prints: int = 0
    side_time_ns: Counter[str] = field(default_factory=Counter)  # Both sides' time, by what they were doing.

    @property
    def reported_size(self) -> Decimal:
        """The position as the venue should report it: on spot, the whole balance."""
        return EXACT.add(self.position.baseline, self.position.size)

    @property
    def is_flat(self) -> bool:
        """Less than a minimum order cannot be closed, so it is no position."""
        return not (
            self.position_size and self.is_tradeable(self.instrument.round_size(abs(self.position_size)))
        )

    @property
    def can_be_judged(self) -> bool:
        """At a start, the book may hold our leftovers, and the reference price may be about to jump."""
        if self.has_unread_history and self.disputed:
            return False
        return self.position_known and (not self.carried_size or self.prices.is_settled)

    @property
    def risk_pnl(self) -> Decimal:
        """The total PnL as the loss limits see it."""
        return self.total_pnl(self.prices.exact_reference) if self.can_be_judged else self.carried_risk_pnl

    @property
    def staying_quotes(self) -> list[Order]:
        """Those that rest or are on their way in, and are not being cancelled."""
        return [o for o in self.orders.values() if o.is_live and not (o.immediate or o.cancel_wanted)]

    @property
    def has_immediate_order(self) -> bool:
        for order in self.orders.values():  # noqa: SIM110  A generator would cost more than the loop.
            if order.immediate:
                return True
        return False

    @property
    def position_doubt(self) -> Reason:
        if not self.position_known:
            return Reason.RECONCILING
        if self.unreadable or self.awaits_new_rules:
            return Reason.UNREADABLE if self.unreadable else Reason.RULES_CHANGED
        return Reason.DISPUTED if self.disputed else NO_REASON

    def is_tradeable(self, lots: int) -> bool:
        instrument, bid_ticks = self.instrument, self.prices.bids.best
        ticks = round(self.prices.reference / instrument.tick_float)
        if ticks * _NEAR_BID < bid_ticks < ticks:  # A sale gets no more than the bid.
            ticks = bid_ticks
        return instrument.meets_minimum(ticks, lots) if ticks else lots >= instrument.min_lots

    def position_age_s(self, now_ns: int) -> float:
        return max(0, now_ns - (self.entry.opened_ns or now_ns)) / SECOND

    def furthest_size(self, side: Side) -> float:
        """How far the position may be towards this side, whichever source is right."""
        doubt = self.doubted_size * side
        return self.position_size * side + (doubt if doubt > 0 else 0.0) + self.untraced.sizes[side]

    def closing_lots(self, side: Side) -> int:
        """What an order on this side can take off the position."""
        size = -self.position_size * side
        return self.instrument.round_size(size) if size > 0 else 0

    def exposure_lots(self, side: Side) -> int:
        lots = 0
        for order in self.orders.values():
            if order.side is side:
                lots += order.exposure_lots
        return lots

    def total_pnl(self, price: Decimal) -> Decimal:
        """Of this run and all before it."""
        return EXACT.add(self.earlier_pnl, self.position.pnl(price))

    def activity(self, side: Side) -> str:
        """`quoting`, or the reason why not."""
        doubtful = False
        for order in self.orders.values():
            if order.side is side and not order.immediate:
                if (order.state is State.OPEN and not order.cancel_wanted) or order.state is State.REPLACING:
                    return _QUOTING
                doubtful |= order.state is State.UNKNOWN
        if not self.wanted[side]:
            return str(self.withheld[side] or Reason.NO_QUOTE_WANTED)
        return str(self.delayed[side] or (Reason.OUTCOME_UNKNOWN if doubtful else Reason.IN_FLIGHT))

    def count_time(self, elapsed_ns: int) -> None:
        for side in SIDES:
            activity = self.activity(side)
            if activity not in self.side_time_ns and len(self.side_time_ns) >= _MAX_REASONS:
                activity = "other"
            self.side_time_ns[activity] += elapsed_ns
