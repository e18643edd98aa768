"""All that the oracles may know, and what they have found."""

from collections import deque
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

from halfspread.chaos.oracles.market_record import ECHO_NS, MarketRecord
from halfspread.chaos.timeline import Timeline
from halfspread.config.model import Config
from halfspread.engine.checkpoint import Checkpoint
from halfspread.engine.events import Alert, Event
from halfspread.engine.requests import OrderSpec, Request
from halfspread.engine.units import MS, NEVER, SECOND
from halfspread.sim.model.exchange import Exchange, SimFill
from halfspread.sim.model.matching import SimOrder

# After a fault, the bot has this long to put everything right.
RECOVERY_NS = 180 * SECOND
# With no fault, the bot knows of a price or a fill within this time. StandX sends a mark every 3 s.
NEWS_NS = 4 * SECOND
# With no fault, it acts within this time. After many misses an exit waits 12.8 s.
ACTION_NS = 20 * SECOND
# What it has been told, or what has run out, it heeds within this time whatever the faults.
CHORE_NS = 500 * MS


class Violation(NamedTuple):
    check: str
    detail: str
    timeline: list[str]


class Ending(NamedTuple):
    summary: dict[str, Any]  # As `run --json` prints it.
    stored: Checkpoint
    flattened: bool
    in_storm: bool


class Evidence:
    def __init__(
        self, config: Config, exchanges: Mapping[str, Exchange], now_ns: Callable[[], int], has_watchdog: bool
    ) -> None:
        self.config = config
        self.now_ns = now_ns
        self.has_watchdog = has_watchdog
        self.timeline = Timeline(now_ns)
        self.violations: dict[str, Violation] = {}  # The first of each check.
        records = (MarketRecord(config, v, x, name) for v, x in exchanges.items() for name in x.markets)
        self.listed = {market.name: market for market in records}  # With those that the config has dropped.
        self.markets: dict[str, MarketRecord] = {}
        self.accounts: dict[str, list[MarketRecord]] = {venue: [] for venue in exchanges}
        self.leave_out_dropped()
        self.troubled_until_ns = dict.fromkeys(exchanges, -NEVER)
        self.venue_trouble_ns = dict(self.troubled_until_ns)  # The same, without deaths and restarts.
        self.venue_faults: set[str] = set()  # Venues that have given the bot cause to halt.
        self.twin_ns: dict[str, int] = {}  # By venue, when a twin showed that has yet to halt the bot.
        self.starts = self.started_ns = 0
        self.woke_ns = 0  # Or started.
        self.ended_ns = 0  # When the run before this one did.
        self.deaths_ns: deque[int] = deque(maxlen=8)
        self.died_ns = NEVER  # Or froze.
        self.paused_ns = NEVER  # By the operator.
        self.resumed_ns = self.stopped_ns = 0
        self.stopping = self.flattening = False
        self.owed_since_ns: dict[Hashable, int] = {}
        self._round_trip_ns = int(
            (config.backtest.order_latency_ms + config.backtest.response_latency_ms) * MS
        )
        self._venues_behind = {name: self._venues_of(market) for name, market in self.markets.items()}

    def leave_out_dropped(self) -> None:
        self.markets = {name: market for name, market in self.listed.items() if market.left_pnl is None}
        self.accounts = {v: [m for m in self.markets.values() if m.venue == v] for v in self.accounts}

    def named(self, market: MarketRecord, parameter: str) -> MarketRecord | None:
        """The market that a parameter of its strategy names."""
        wanted = market.parameter(parameter, "").casefold()
        return next((other for name, other in self.markets.items() if name.casefold() == wanted), None)

    def last_trouble_ns(self, markets: Iterable[MarketRecord]) -> int:
        """When the last fault ended on any venue that these markets depend on."""
        return max(self.troubled_until_ns[v] for market in markets for v in self._venues_behind[market.name])

    @property
    def recovery_deadline_ns(self) -> int:
        """For a storm that ends now. A move that passes for a stale read takes the longest."""
        is_moved = any(market.unreported_size for market in self.markets.values())
        return self.now_ns() + 3 * RECOVERY_NS + ECHO_NS * is_moved

    def is_clear(self, *markets: MarketRecord) -> bool:
        """No fault can still be keeping anything from the bot."""
        return self.now_ns() > self.last_trouble_ns(markets) + RECOVERY_NS

    def decided_since_ns(self, market: MarketRecord) -> int:
        """An order that arrives now was decided after this time."""
        slow_ns = 0 if self.is_clear(market) else market.rules.request_timeout_ns
        return self.now_ns() - SECOND - self._round_trip_ns - slow_ns

    def seen_since_ns(self, market: MarketRecord) -> int:
        """A quote that arrives now was priced from the market as it was after this time."""
        limits, since_ns = market.plan.limits, self.decided_since_ns(market) - NEWS_NS
        if self.is_clear(market):
            return since_ns
        return since_ns - int((limits.max_book_age_ms + limits.max_book_delay_ms) * MS)

    def has_bad_book(self, market: MarketRecord) -> bool:
        return self.now_ns() >= min(market.bad_book_ns, market.one_sided_ns)

    def violation(self, check: str, subject: str, detail: str) -> None:
        if check not in self.violations:
            seconds = (self.now_ns() - self.timeline.start_ns) / SECOND
            text = f"{f'{subject}: ' if subject else ''}{detail} (at {seconds:.1f} s)"
            self.violations[check] = Violation(check, text, self.timeline.leading_to(subject))

    def owe(self, key: Hashable, is_owed: bool, within_ns: int, *markets: MarketRecord) -> bool:
        """Tracks something that the bot must put right. True once that is overdue."""
        if not is_owed:
            self.owed_since_ns.pop(key, None)
            return False
        now_ns = self.now_ns()
        since_ns = self.owed_since_ns.setdefault(key, now_ns)
        return now_ns > since_ns + within_ns + 2 * self._round_trip_ns and self.is_clear(*markets)

    def restart_wait(self, key: Hashable) -> None:
        """It is still owed, but the bot has made progress or cannot act now."""
        if key in self.owed_since_ns:
            self.owed_since_ns[key] = self.now_ns()

    def _venues_of(self, market: MarketRecord) -> set[str]:
        if not all(other.is_built_in for other in self.markets.values()):
            return set(self.accounts)
        read = (self.named(market, name) for name in ("hedge_market", "fair_price"))
        hedged = (other for other in self.markets.values() if self.named(other, "hedge_market") is market)
        return {other.venue for other in (market, *read, *hedged) if other}


class Oracle:
    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence

    def on_order(self, market: MarketRecord, order: SimOrder) -> None:
        """An order of the bot's has reached the venue, or been moved. It may have been rejected."""

    def on_fill(self, market: MarketRecord, fill: SimFill) -> None:
        """Of an order of the bot's, once the record has it."""

    def on_resume(self) -> None:
        """The operator has said `resume`."""

    def look(self) -> None:
        """About once a second, while the bot runs and has not been told to stop."""

    def on_exit(self, ending: Ending) -> None:
        """The bot has stopped, when told to."""


class CallOracle(Oracle):
    """Also sees what passes between one run of the bot and its venues, so no fault is an excuse."""

    def on_sent(self, request: Request) -> None:
        """As it leaves the bot. It may never arrive."""

    def on_order_sent(self, market: MarketRecord, order: OrderSpec) -> None:
        """Each new order or replacement in a request."""

    def on_told(self, event: Event) -> None:
        """News of an account, as it reaches the bot."""

    def on_alert(self, alert: Alert) -> None:
        """What the bot tells its user."""
