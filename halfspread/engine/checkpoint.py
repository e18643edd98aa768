"""What a core must remember across a restart. It is stored by field name, so a new field needs a default.

Times are on the venue's clock, since ours may have been set in between.
"""

from decimal import Decimal

import msgspec

from halfspread.engine.requests import OrderSpec


class UntracedOrder(msgspec.Struct, frozen=True):
    """One that the venue accepted, and whose fills may not all be booked. Sizes are in base units."""

    spec: OrderSpec
    most_size: float  # That can have filled.
    booked_size: float
    has_ended: bool
    until_ns: int  # After this, no read is so old as to hide its fills.


class MarketCheckpoint(msgspec.Struct, frozen=True):
    size: Decimal
    baseline: Decimal
    price: Decimal  # What the position was valued at.
    pnl: Decimal  # Of all runs so far.
    has_ledger: bool  # If not, only fills are in it so far, and no opening position.
    reference: Decimal | None = None  # What the loss limits valued it at.
    entry_price: Decimal | None = None
    entry_is_estimate: bool = False
    opened_ns: int = 0
    orders: list[OrderSpec] = []  # Those that may be resting, which a list that lags would not show.
    held_lately: list[tuple[Decimal, int]] = []  # Earlier sizes, and until when. A stale read echoes them.
    added_ns: int = 0
    untraced: list[UntracedOrder] = []
    saved_ns: int = 0  # Older than its venue's, if a run has gone without it since.


class ReadMarks(msgspec.Struct, frozen=True):
    """How far the venue's histories have been read."""

    fills_ns: int
    funding_ns: int


class VenueCheckpoint(msgspec.Struct, frozen=True):
    saved_ns: int
    ledger_start_ns: int
    read_to: ReadMarks
    budget_used: dict[str, int]
    budget_still_used: dict[str, list[int]] = {}  # After each equal part of a limit's window, but the last.


class LossMarks(msgspec.Struct):
    day: int  # UTC days since the epoch.
    day_start_pnl: Decimal
    peak_pnl: Decimal
    tripped: list[str] = []  # The limits that halt its scope.
    tripped_day: int = 0


class LegParts(msgspec.Struct, frozen=True):
    """One leg of a hedged position, and the entry prices of its hedged part and of the rest."""

    size: float
    hedged_size: float
    hedged_price: float
    bare_price: float


class RiskCheckpoint(msgspec.Struct, frozen=True):
    """By scope: a market, a venue, or `*` for the whole bot."""

    halts: dict[str, str]
    loss_marks: dict[str, LossMarks]
    hedges: dict[str, list[str]] = {}  # By quoted market, the markets that hold its hedge.
    legs: dict[str, LegParts] = {}


class Checkpoint(msgspec.Struct, frozen=True):
    clean: bool  # The venues confirmed that nothing rests.
    last_client_id: int
    markets: dict[str, MarketCheckpoint]
    venues: dict[str, VenueCheckpoint]
    risk: RiskCheckpoint


class BookedEntry(msgspec.Struct, frozen=True, array_like=True):
    venue: str
    key: str
    venue_ns: int
    estimated_fee: Decimal | None

    @property
    def is_funding(self) -> bool:
        return "|funding|" in self.key
