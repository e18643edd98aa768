"""Faults that a user can stage on a running simulator, with `POST /_sim/fault`."""

import time
from collections import Counter
from decimal import Decimal
from typing import Annotated

import msgspec

FAULTS = {
    "lose_request": "The next `count` order calls are dropped unread, and their connections cut.",
    "lose_reply": "The next `count` order calls are carried out, and their connections cut with no reply.",
    "slow_reply": "The next `count` order calls are carried out, and answered `seconds` later.",
    "http_429": "The next `count` order calls get a 429 that asks for a wait of `seconds`.",
    "http_503": "The next `count` order calls are carried out, and answered with a 503.",
    "refuse_order": "The next `count` orders are refused for lack of funds, each by itself within its batch.",
    "outage": "For `seconds`, every call gets `status` (503) and `page`, and no socket stays open.",
    "long_429": "For `seconds`, every call gets a 429 that asks for `retry_after_s`, or for the time left.",
    "disconnect": "Every socket is closed.",
    "mute_account": "For `seconds`, account pushes are lost.",
    "silent_account": "The sockets now open keep their heartbeats, but push nothing more of the account.",
    "stall_book": "For `seconds`, market data stops while the sockets stay alive.",
    "cross_book": "For `seconds`, the market's book shows a bid above an ask. Neither can be traded with.",
    "skip_book": "The next `count` changes of a book are lost, so that its versions skip.",
    "malformed_frame": "Every socket gets a frame that is not valid.",
    "clock_skew": "The venue's clock moves to `seconds` from this machine's.",
    "fill": "The oldest open order fills, by the share `fraction` of what is left of it.",
    "position_jump": "The position moves by `count` lots, with no fill and no push.",
    "adl": "The venue closes the share `fraction` of the position, and pushes the new one.",
    "manual_order": "The account's owner places an order of `size`, 2% from the touch.",
    "manual_trade": "The account's owner trades `size` at the touch.",
    "transfer": "`size` of a spot market's coin is paid in.",
    "deposit": "`size` of the quote currency is paid in.",
    "stale_reads": "For `seconds`, reads show the account as it is now, beside current prices and times.",
    "flapping_reads": "For `seconds`, every other read of each route is stale in that way.",
    "failing_reads": "For `seconds`, reads of orders, fills, positions and balances get `status` (500).",
    "failing_funding": "For `seconds`, reads of funding payments get `status` (500).",
    "failing_quota": "For `seconds`, reads of the lifetime quota get `status` (500).",
    "bad_row": "For `seconds`, the market's first row in each list of the account has a size of `n/a`.",
    "change_tick": "The tick is multiplied by `factor`, and orders off the new grid are cancelled.",
    "change_lot": "The lot is multiplied by `factor`, and orders off the new grid are cancelled.",
    "delist": "The market's orders are cancelled, a perp position is closed, and its symbol is unknown.",
}


class Fault(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    name: str
    count: Annotated[int, msgspec.Meta(ge=1, le=10**9)] = 1
    seconds: Annotated[float, msgspec.Meta(ge=-1e6, le=1e6)] = 2.0
    fraction: Annotated[float, msgspec.Meta(gt=0, le=1)] = 1.0
    symbol: str = ""  # The first market, unless given.
    size: Decimal | None = None  # Below zero, a sale or a withdrawal.
    factor: Decimal = Decimal(10)
    status: Annotated[int, msgspec.Meta(ge=200, le=599)] | None = None
    page: str | None = None
    retry_after_s: Annotated[float, msgspec.Meta(gt=0, le=1e9)] | None = None

    def __post_init__(self) -> None:
        for name, value in (("size", self.size), ("factor", self.factor)):
            if value is not None and not (value.is_finite() and value and abs(value.adjusted()) < 13):
                raise ValueError(f"`{name}` must be a number of at most 12 digits, and not zero")
        if self.factor < 0:
            raise ValueError("`factor` must be above zero")


class StagedFaults:
    def __init__(self) -> None:
        self.fired: Counter[str] = Counter()
        self._latest: dict[str, tuple[Fault, float]] = {}
        self._left: Counter[str] = Counter()

    def stage(self, fault: Fault) -> None:
        self._latest[fault.name] = (fault, time.monotonic())
        self._left[fault.name] = fault.count

    def withdraw(self, name: str) -> None:
        """Drops what is left of a counted fault."""
        self._left[name] = 0

    def take(self, name: str) -> Fault | None:
        """Uses up one of a counted fault."""
        if self._left[name] <= 0:
            return None
        self._left[name] -= 1
        self.fired[name] += 1
        return self._latest[name][0]

    def active(self, name: str) -> Fault | None:
        """A timed fault, while it is in force."""
        return self._latest[name][0] if name in self._latest and self.seconds_left(name) > 0 else None

    def strike(self, name: str) -> Fault | None:
        """As `active`, and counted in `fired`."""
        if fault := self.active(name):
            self.fired[name] += 1
        return fault

    def seconds_left(self, name: str) -> float:
        fault, staged_s = self._latest[name]
        return staged_s + fault.seconds - time.monotonic()
