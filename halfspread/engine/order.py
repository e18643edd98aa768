"""One order of ours."""

from dataclasses import dataclass

from halfspread.engine.instruments import Side
from halfspread.engine.order_states import State
from halfspread.engine.requests import OrderSpec
from halfspread.engine.units import NEVER

_MOST_UNANSWERED_CANCELS = 4


@dataclass(slots=True, eq=False)
class Order:
    client_id: int
    market: str
    side: Side
    price_ticks: int
    lots: int
    sent_ns: int
    immediate: bool = False
    reduce_only: bool = False  # The venue's flag, which spot venues do not have.
    is_exit: bool = False  # It reduces our exposure.
    is_sent_beyond_reference: bool = False  # A quote that the price has not had to pass, so far.
    replaces: int = 0  # Cleared once the fate of the replaced order no longer hangs on this one.
    replaced_by: int = 0
    venue_id: str = ""

    state: State = State.PLACING
    is_live: bool = True
    changed_ns: int = 0
    deadline_ns: int = NEVER  # Silence past this time makes it unknown.
    lookups_missed: int = 0

    booked_lots: int = 0  # Its fills in the ledger.
    reported_lots: int = 0  # The venue's cumulative figure, which can run ahead of the fills.
    reported_ns: int = 0  # When that figure last rose.
    excused_lots: int = 0  # The part of that figure for which no fill of this order is awaited.

    cancel_wanted: bool = False
    next_cancel_ns: int = 0
    cancels_sent: int = 0
    cancels_unanswered: int = 0
    is_cancel_answered: bool = False
    is_leftover: bool = False  # Of an earlier run.
    is_gone: bool = False  # It existed, and a cancel did not find it. A list that still shows it is stale.

    @property
    def has_vanished(self) -> bool:
        """It went with no word of how, so it may have filled where stale reads do not show."""
        return self.is_gone and self.state is State.UNKNOWN and not self.is_leftover

    @property
    def resting_lots(self) -> int:
        return self.lots - (self.booked_lots if self.booked_lots > self.reported_lots else self.reported_lots)

    @property
    def unbooked_lots(self) -> int:
        """Filled, the venue says, but not in the ledger yet."""
        lots = self.reported_lots - self.booked_lots - self.excused_lots
        return lots if lots > 0 else 0

    @property
    def exposure_lots(self) -> int:
        """The most by which it can still move the ledger's position."""
        if not self.is_live:
            return self.unbooked_lots
        return self.lots - self.booked_lots if self.lots > self.booked_lots else 0

    @property
    def is_cancel_settled(self) -> bool:
        """Some venues never answer the cancel of an order that they do not have."""
        return self.is_cancel_answered or self.cancels_unanswered >= _MOST_UNANSWERED_CANCELS

    def spec(self) -> OrderSpec:
        return OrderSpec(
            self.client_id,
            self.market,
            self.side,
            self.price_ticks,
            self.lots,
            self.immediate,
            self.reduce_only,
            self.sent_ns,
            self.venue_id,
            self.replaces,
        )
