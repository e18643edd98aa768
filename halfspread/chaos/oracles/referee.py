"""Watches the venues' books, is told what else happens, and puts it all before the oracles."""

import contextlib
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from decimal import Decimal
from typing import Any

from halfspread.chaos.oracles.accounts import Accounts, cash_error
from halfspread.chaos.oracles.dead_man import check_dead_man
from halfspread.chaos.oracles.evidence import ACTION_NS, NEWS_NS, CallOracle, Ending, Evidence
from halfspread.chaos.oracles.limits import Limits
from halfspread.chaos.oracles.losses import Losses
from halfspread.chaos.oracles.market_record import MarketRecord, Status
from halfspread.chaos.oracles.order_terms import OrderTerms
from halfspread.chaos.oracles.pricing import Pricing
from halfspread.chaos.oracles.pulling import Pulling
from halfspread.chaos.oracles.quoting import Quoting
from halfspread.chaos.oracles.readiness import AccountNews, CancelTimers
from halfspread.chaos.oracles.refusals import Refusals
from halfspread.chaos.oracles.states import States
from halfspread.chaos.oracles.stops import Stops
from halfspread.chaos.oracles.way_out import WayOut
from halfspread.config.model import Config
from halfspread.engine.checkpoint import Checkpoint, MarketCheckpoint
from halfspread.engine.events import Alert, BookUpdate, Event, Mark, OrderStatus, Trade
from halfspread.engine.requests import Action, Batch, Request
from halfspread.engine.units import NEVER, ZERO
from halfspread.sim.model.exchange import USER_CANCEL, Exchange, SimFill, SimFunding
from halfspread.sim.model.matching import SimOrder


class Referee:
    """`exchanges` are by the config's venue names, and must have their own listeners before `listen`.

    Markets are named as the bot names them, whatever an exchange calls its venue. Call `on_market` after
    each piece of market data, and `look` about once a second. Once the faults are over, go on until
    `is_settled`: whatever the bot owes is then either done or a violation.
    """

    def __init__(
        self,
        config: Config,
        exchanges: Mapping[str, Exchange],
        now_ns: Callable[[], int],
        *,
        has_watchdog: bool = False,
        listen: bool = True,
    ) -> None:
        self.evidence = evidence = Evidence(config, exchanges, now_ns, has_watchdog)
        self.violations, self.violation = evidence.violations, evidence.violation
        self.faults: Counter[str] = Counter()
        self.orders = self.fills = 0  # The bot's.
        self._now_ns = now_ns
        self._oracles = [
            kind(evidence) for kind in (Limits, Pricing, Losses, WayOut, States, Quoting, Accounts)
        ]
        self._call_oracles: list[CallOracle] = []
        self._is_outsider = False
        if listen:
            self.listen()

    def listen(self) -> None:
        for venue, markets in self.evidence.accounts.items():
            self._listen(venue, markets[0].exchange, {market.listed_as: market for market in markets})

    @property
    def is_settled(self) -> bool:
        return bool(self.violations) or not (self.evidence.owed_since_ns or self.evidence.died_ns < NEVER)

    # What was done to the bot

    def note(self, subject: str, fault: str) -> None:
        """Something harsh that excuses nothing, such as a trend. The subject is a market or a venue."""
        self.faults[fault] += 1
        self.evidence.timeline.note_cause(subject, fault)

    def trouble(self, venue: str, fault: str, lasts_ns: int = 0, *, may_halt: bool = False) -> None:
        """A fault that can keep news from the bot, or its requests from the venue."""
        self.note(venue, fault)
        for until_ns in (self.evidence.troubled_until_ns, self.evidence.venue_trouble_ns):
            until_ns[venue] = max(until_ns[venue], self._now_ns() + lasts_ns)
        if may_halt:
            self.evidence.venue_faults.add(venue)

    def on_twin(self, venue: str) -> None:
        """Another bot of the same name is about to place an order."""
        evidence = self.evidence
        self.note(venue, "twin")
        evidence.venue_faults.add(venue)
        # A bot that has only just started takes it for a leftover of its last run.
        if (
            evidence.died_ns == NEVER
            and not evidence.stopping
            and self._now_ns() > evidence.started_ns + ACTION_NS
        ):
            evidence.twin_ns.setdefault(venue, self._now_ns())

    @contextlib.contextmanager
    def outsider(self) -> Iterator[None]:
        """Orders placed within it are not the bot's."""
        self._is_outsider = True
        try:
            yield
        finally:
            self._is_outsider = False

    def showed_bad_book(self, market: str, why: str, from_ns: int) -> None:
        """From that time, which may lie ahead, the bot can tell that its book is `why`, such as "stale"."""
        record = self.evidence.listed[market]
        if from_ns < record.bad_book_ns:
            if not record.bad_book and record.blind_until_ns < self._now_ns() - 3 * NEWS_NS:
                record.blind_from_ns = self._now_ns()
            record.bad_book, record.bad_book_ns = why, from_ns

    def showed_good_book(self, market: str) -> None:
        record = self.evidence.listed[market]
        if record.bad_book:
            record.bad_book, record.bad_book_ns, record.blind_until_ns = "", NEVER, self._now_ns()

    # What the operator did

    def on_command(self, command: str) -> None:
        """`pause`, `resume`, `stop` or `flatten_and_stop`, as the bot takes it."""
        evidence, now_ns = self.evidence, self._now_ns()
        evidence.timeline.note_cause("", f"the operator says {command}")
        if command == "pause":
            evidence.paused_ns = min(evidence.paused_ns, now_ns)
        elif command == "resume":
            for oracle in (*self._oracles, *self._call_oracles):
                oracle.on_resume()
            evidence.paused_ns, evidence.resumed_ns = NEVER, now_ns
        else:
            evidence.stopping, evidence.stopped_ns = True, now_ns
            evidence.flattening = command == "flatten_and_stop"
            evidence.owed_since_ns.clear()

    def on_reload(self, config: Config) -> None:
        self.evidence.timeline.note_cause("", "the operator reloads")
        for name, market in self.evidence.listed.items():
            market.plans.append((self._now_ns(), config.plan_for(name)))

    def on_drop(self, name: str, saved: MarketCheckpoint) -> None:
        """The next start's config lacks this market. Only the loss limits still owe it anything."""
        self.note(name, "market_dropped")
        market = self.evidence.listed[name]
        market.left_pnl, market.status = float(saved.pnl), None
        self.evidence.leave_out_dropped()

    def on_return(self, name: str, saved: MarketCheckpoint) -> None:
        """The bot must find the position, but need not book the fills that it missed."""
        self.note(name, "market_returned")
        market = self.evidence.listed[name]
        market.left_pnl, market.returned_ns = None, self._now_ns()
        market.outside_size += abs(float(market.position - saved.size))
        if saved.size != market.position or cash_error(market, saved, unread_since_ns=0):
            market.cash_doubt = math.inf
        self.evidence.leave_out_dropped()

    # The bot's life

    def on_start(self) -> None:
        evidence = self.evidence
        evidence.timeline.note_cause("", "the bot starts")
        evidence.starts += 1
        evidence.started_ns, evidence.ended_ns = self._now_ns(), min(evidence.died_ns, self._now_ns())
        evidence.paused_ns, evidence.stopping, evidence.flattening = NEVER, False, False
        self.on_wake()

    def watch_calls(self) -> None:
        """After `on_start`, by a trial that will pass all of this run's to `on_sent` and `on_told`."""
        self._call_oracles = [
            kind(self.evidence) for kind in (AccountNews, CancelTimers, Refusals, OrderTerms, Pulling, Stops)
        ]

    def on_sent(self, request: Request) -> None:
        orders = request.orders if isinstance(request, Batch) and request.action is not Action.CANCEL else []
        for oracle in self._call_oracles:
            oracle.on_sent(request)
            for order in orders:
                oracle.on_order_sent(self.evidence.markets[order.market], order)

    def on_told(self, event: Event) -> None:
        for oracle in () if isinstance(event, BookUpdate | Trade | Mark) else self._call_oracles:
            oracle.on_told(event)

    def on_alert(self, alert: Alert) -> None:
        self.evidence.timeline.note_cause("", f"the bot says: {alert.message}")
        for oracle in self._call_oracles:
            oracle.on_alert(alert)

    def on_death(self, fault: str = "crash") -> None:
        """Also a freeze, which `on_wake` ends."""
        self.note("", fault)
        self.evidence.died_ns = self._now_ns()
        self.evidence.deaths_ns.append(self._now_ns())
        for market in self.evidence.markets.values():
            if self._now_ns() < market.first_order_ns + NEWS_NS:  # Its ledger may not have been saved.
                market.first_order_ns = NEVER
        self.evidence.owed_since_ns.clear()
        self._trouble_all()

    def on_wake(self) -> None:
        if self.evidence.died_ns < NEVER or self.evidence.starts > 1:
            self._trouble_all()
        self.evidence.died_ns, self.evidence.woke_ns = NEVER, self._now_ns()

    def on_exit(self, summary: dict[str, Any], stored: Checkpoint, *, in_storm: bool = False) -> None:
        """`in_storm`: it was told to stop before it had had time to recover."""
        self.find_outside_moves()
        for name, saved in stored.markets.items():
            if (market := self.evidence.markets.get(name)) and market.looks_stale(saved.size, self._now_ns()):
                self.trouble(market.venue, "position_jump")
                in_storm = True
        for oracle in (*self._oracles, *self._call_oracles):
            oracle.on_exit(Ending(summary, stored, self.evidence.flattening, in_storm))
        self.evidence.died_ns = self._now_ns()

    def on_market(self, market: str) -> None:
        record = self.evidence.listed[market]
        # A bot that has just started may know no better price.
        if record.stubs.sides and record.stubs.from_ns < self.evidence.woke_ns + 2 * NEWS_NS:
            record.stubs.may_be_believed = True
        record.note_prices(self._now_ns())

    def look(self, statuses: Mapping[str, Status] | None) -> None:
        """`statuses` is None while the bot is not running."""
        evidence = self.evidence
        self.find_outside_moves()
        if evidence.died_ns < NEVER:
            check_dead_man(evidence)
        elif statuses and not evidence.stopping and all(m.prices for m in evidence.markets.values()):
            for name, market in evidence.markets.items():
                old, new = market.status, statuses[name]
                if new.state != (old.state if old else "active"):
                    evidence.timeline.note_cause(name, f"{new.state} {f'({new.reason})' * bool(new.reason)}")
                market.status = new
                # With a fill missing, it holds sizes that the venue never did.
                if not market.instrument.spot:
                    market.sizes_held.add(new.position)
            for oracle in (*self._oracles, *self._call_oracles):
                oracle.look()

    def _trouble_all(self) -> None:
        until_ns = self.evidence.troubled_until_ns
        until_ns.update({venue: max(time_ns, self._now_ns()) for venue, time_ns in until_ns.items()})

    def find_outside_moves(self) -> None:
        """Changes of position with no fill, such as ADL. The bot books them later, at the price of then."""
        evidence, now_ns = self.evidence, self._now_ns()
        for market in evidence.markets.values():
            if size := market.listing.position - market.position:
                market.unreported_size, market.moved_ns = market.unreported_size + size, now_ns
                market.book(size, -size * market.listing.price, now_ns)
                market.outside_size += abs(float(size))
                market.unpriced.append((abs(float(size)), float(market.listing.price), 0.0))
            if size or (market.status and market.looks_stale(market.status.position, now_ns)):
                until_ns = evidence.troubled_until_ns
                until_ns[market.venue] = max(until_ns[market.venue], now_ns)
            if market.outside_size and evidence.is_clear(market):
                market.outside_size, market.unpriced = 0.0, []
            for index, (amount, price, doubt) in enumerate(market.unpriced):
                widest = max(doubt, *(amount * abs(p - price) for p in market.price_span(now_ns - NEWS_NS)))
                market.unpriced[index] = (amount, price, widest)
                market.cash_doubt += widest - doubt

    def _listen(self, venue: str, exchange: Exchange, markets: dict[str, MarketRecord]) -> None:
        tell_order, tell_fill, tell_funding = exchange.on_order, exchange.on_fill, exchange.on_funding
        tell_liquidation = exchange.on_liquidation
        terms: dict[int, tuple[str, Decimal] | None] = {}  # Of each open order. None for an outsider's.

        def on_order(order: SimOrder) -> None:
            self._on_order(markets[order.market], order, terms)
            tell_order(order)

        def on_fill(fill: SimFill) -> None:
            self._on_fill(markets[fill.order.market], fill)
            tell_fill(fill)

        def on_funding(payment: SimFunding) -> None:
            market = markets[payment.market]
            market.funding += payment.amount
            market.book(ZERO, payment.amount, self._now_ns())
            self.faults["funding"] += 1
            tell_funding(payment)

        def on_liquidation() -> None:
            self.trouble(venue, "liquidation", may_halt=True)
            tell_liquidation()

        exchange.on_order, exchange.on_fill, exchange.on_funding = on_order, on_fill, on_funding
        exchange.on_liquidation = on_liquidation

    def _on_order(
        self, market: MarketRecord, order: SimOrder, terms: dict[int, tuple[str, Decimal] | None]
    ) -> None:
        order_id, now = order.order_id, (order.client_id, market.instrument.price(order.price_ticks))
        is_open = order.status is OrderStatus.OPEN
        if order_id not in terms and (self._is_outsider or order.filled_lots):
            terms[order_id] = None
        elif (before := terms.get(order_id, ())) is not None and before != now:
            terms[order_id] = now
            if is_open:
                market.orders[order_id] = order
            self.orders += 1
            if self.evidence.died_ns == NEVER:
                market.first_order_ns = min(market.first_order_ns, self._now_ns())
            self._note_order(market, order, "moved to" if before else "new")
            for oracle in self._oracles:
                oracle.on_order(market, order)
        if not is_open:
            if (
                terms[order_id] is None
                and order.reason == USER_CANCEL
                and market.rules.lists_client_ids
                and not self._is_outsider
            ):
                self.violation("manual orders", market.name, "the bot cancelled an order that is not its own")
            if terms.pop(order_id) and order.status is not OrderStatus.FILLED:
                self._note_order(market, order, f"{order.status} ({order.reason}):")
            market.orders.pop(order_id, None)

    def _on_fill(self, market: MarketRecord, fill: SimFill) -> None:
        market.note_fill(fill, self._now_ns())
        is_ours = fill.order.order_id in market.orders
        text = f"{fill.order.side.name.lower()} {fill.size} at {fill.price}, position {market.position:f}"
        self.evidence.timeline.note_order(market.name, f"{'fill' if is_ours else 'outside fill'}: {text}")
        if not is_ours:
            market.outside_size += float(fill.size)
            # The bot may take it for held at its start, and then adjust for it, each at the price of then.
            if market.first_order_ns == NEVER:
                market.unpriced.append((2 * float(fill.size), float(fill.price), 0.0))
                market.cash_doubt += abs(float(fill.fee))
            until_ns = self.evidence.troubled_until_ns
            until_ns[market.venue] = max(until_ns[market.venue], self._now_ns())
            return
        self.fills += 1
        if not fill.is_maker:
            market.last_taken_ns = self._now_ns()
        for oracle in self._oracles:
            oracle.on_fill(market, fill)

    def _note_order(self, market: MarketRecord, order: SimOrder, what: str) -> None:
        instrument = market.instrument
        kind = " immediate" * (order.time_in_force == "ioc") + " reduce-only" * order.reduce_only
        terms = f"{order.lots * instrument.lot_float:g} at {order.price_ticks * instrument.tick_float:g}"
        text = f"#{order.order_id} {what}{kind} {order.side.name.lower()} {terms}"
        self.evidence.timeline.note_order(market.name, text)
