"""What the core needs from the risk stages, which live outside it."""

from collections import Counter
from decimal import Decimal
from typing import Any, Literal, NamedTuple, Protocol

from halfspread.engine.checkpoint import ReadMarks, RiskCheckpoint
from halfspread.engine.events import Control, Event, Fill, OrderReport, PositionReport, SyncReply, VenueFault
from halfspread.engine.exits import ExitRules, Wish
from halfspread.engine.instruments import Side
from halfspread.engine.market import Level, Market, WantedTake
from halfspread.engine.order import Order
from halfspread.engine.reasons import Reason
from halfspread.engine.requests import Request

RiskState = Literal["active", "paused", "reduce_only", "halted"]

Levels = dict[Side, list[Level]]
"""Each side's quotes, best first."""


class Review(NamedTuple):
    changed: list[str]  # The markets whose quotes must be screened again.
    over_limits: list[Order]  # Quotes that must go.


class Guard(Protocol):
    """Stands between strategies and execution."""

    def state(self, market: Market) -> tuple[RiskState, str]: ...

    def book_problem(self, market: Market, now_ns: int, for_exits: bool = False) -> Reason: ...

    def needs_snapshot(self, market: Market, now_ns: int) -> bool: ...

    def stop_reason(self, market: Market) -> Reason:
        """Why no order may add to our exposure here."""

    def lets_exits_rest(self, market: Market) -> bool: ...

    def screening_inputs(self, market: Market) -> object:
        """While this stays equal, the same quotes are screened to the same result."""

    def screen_quotes(self, market: Market, asked: Levels) -> tuple[Levels, dict[Side, Reason]]:
        """The levels that may rest, and on each side the reason for the last one held back."""

    def room_lots(self, market: Market, order: WantedTake) -> int:
        """The largest such order that may be sent now, counting every order that can still fill."""

    def may_add_order(self, market: Market) -> bool: ...

    def review(self, now_ns: int) -> Review:
        """Called on a timer, and after fills and commands."""

    def on_command(self, event: Control | VenueFault) -> None: ...

    def retune(self, market: Market, limits: dict[str, Any]) -> None: ...

    def checkpoint(self) -> RiskCheckpoint: ...

    def restore(self, saved: RiskCheckpoint, dropped_pnl: dict[str, Decimal], now_ns: int) -> None:
        """`dropped_pnl` is that of the markets which earlier runs traded and this one does not."""


class Exposure(Protocol):
    """Decides every immediate order, and leaves it in its market's `take` for the executor."""

    def set_rules(self, market: Market, rules: ExitRules, *, hedges: bool) -> None: ...

    def want(self, market: Market, wishes: list[Wish], hedge_withheld: str) -> None:
        """All that a market's strategy wants now."""

    def is_exposed(self, market: Market) -> bool:
        """There is a position here, or in a market that it is hedged with."""

    def is_closing(self, market: Market) -> bool: ...

    def quote_reason(self, market: Market) -> Reason:
        """Why quotes here would work against it."""

    def plan(self, now_ns: int) -> list[str]:
        """Gives the markets whose strategies must be asked again."""

    def on_sent(self, market: Market) -> None: ...

    def on_fill(self, market: Market, fill: Fill, *, is_ours: bool) -> None: ...

    def stop(self, flatten: bool, timeout_ns: int, now_ns: int) -> None: ...

    @property
    def holds_up_stop(self) -> bool: ...

    def unhedged(self) -> dict[str, float]:
        """By quoted market, the net position in base units where a hedge is due."""


class Reconciler(Protocol):
    findings: Counter[str]

    def read_marks(self) -> ReadMarks: ...

    def restore(self, read_to: ReadMarks, trust_from_ns: int) -> None: ...

    def on_unread_history(self, market: Market) -> None:
        """Some of its fills since the last run can no longer be read."""

    def poll(self, now_ns: int) -> list[Request]: ...

    def hear(self, pushed: Fill | OrderReport | PositionReport, now_ns: int) -> bool:
        """Shown what the account stream brings. False for an order that is not ours to touch."""

    def on_found_by_read(self, fill: Fill, now_ns: int) -> None: ...

    def drop_read(self) -> None:
        """The one under way can no longer be relied on."""

    def news_in(self, reply: SyncReply, now_ns: int) -> list[Event]:
        """The parts of a reply that the core applies like stream events, before `conclude`."""

    def conclude(self, reply: SyncReply, now_ns: int) -> None: ...
