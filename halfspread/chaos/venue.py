"""A virtual venue behind a bad network, with a connector's part played between it and the bot."""

from collections.abc import Callable
from typing import TypeVar

import msgspec

from halfspread.chaos.dice import HARMLESS
from halfspread.chaos.metering import Metering
from halfspread.chaos.past import Past
from halfspread.chaos.world import World
from halfspread.engine import events as ev
from halfspread.engine.instruments import Instrument
from halfspread.engine.nonces import NonceSource
from halfspread.engine.requests import (
    Action,
    Batch,
    OrderSpec,
    Reconnect,
    Relist,
    Request,
    SetCancelTimer,
    Sync,
)
from halfspread.engine.rules import VenueRules
from halfspread.engine.units import MS, SECOND
from halfspread.sim.model.exchange import Exchange
from halfspread.sim.virtual.venue import VirtualVenue

Named = TypeVar("Named", ev.OrderReport, ev.Fill)

_LONGEST_REPORT_DELAY_NS = 12 * SECOND


class FaultyVenue(VirtualVenue):
    """A request arrives within the venue's request timeout or never. Histories lag by at most what its
    rules declare. Replies, reports, and lists of orders and positions have no such bounds."""

    def __init__(
        self,
        name: str,
        rules: VenueRules,
        exchange: Exchange,
        world: World,
        latencies_ns: tuple[int, int],
        metering: Metering,
    ) -> None:
        super().__init__(name, rules, exchange, world.schedule, world.deliver, *latencies_ns)
        self.past = Past(exchange)
        self.down_until_ns = self.throttled_until_ns = self.no_funding_until_ns = self.no_reads_until_ns = 0
        self.stream_back_ns = 0
        self.stream_up = False
        self.silent_until_ns = 0  # A new login ends it too.
        self.has_hidden_a_fill = False  # Since it fell silent.
        self.frozen_ns = (0, 0)  # From and until.
        self.unreadable_until_ns = dict.fromkeys(exchange.markets, 0)
        self.dropped = ""  # A market that the config has dropped. A connector tells nothing of it.
        self.clock_step_ns = 0  # How far the venue's stamps are from true time.
        self.new_rules: dict[str, Instrument] = {}  # Enforced already. The books turn to them with the bot.
        self.on_relist: Callable[[Instrument], None] = lambda instrument: None
        self._metering = metering
        self._dice, self._referee = world.dice, world.referee
        self._nonces = NonceSource(100)
        self._process = 0  # Nothing meant for a dead process reaches the next one.
        self._connection = self._connected_ns = 0
        self._listing = 0
        self._swept: set[int] = set()
        self._is_outdated = False  # The request at hand was written under earlier rules.

    def strikes(self, fault: str, lasts_ns: int = 0) -> bool:
        if not self._dice.strikes(fault):
            return False
        if fault in HARMLESS:
            self._referee.note(self.name, fault)
        else:
            self._referee.trouble(self.name, fault, lasts_ns)
        return True

    def lose_process(self) -> None:
        self._process += 1
        self._nonces = NonceSource(100)
        self._metering.on_new_process()
        self.stream_up = False
        self._end_connection()

    def set_stream(self, up: bool) -> None:
        if up != self.stream_up:
            self.stream_up = up
            self._end_connection()
            self.deliver(ev.Connection(0, self.name, ev.ACCOUNT_STREAM, up))

    def announce_new_rules(self) -> None:
        if changed := [name for name in self.new_rules if name != self.dropped]:
            self.deliver(ev.RulesChanged(0, self.name, changed))

    def take_up_new_rules(self) -> list[Instrument]:
        while self.new_rules:
            name, instrument = self.new_rules.popitem()
            self._listing += 1
            self.exchange.relist(instrument, self.scheduler.now_ns())
            self.past.forget_orders(name)
            for order in self.exchange.open_orders.values():
                self.past.note(self.report(order))
            self._end_connection()
            self.on_relist(instrument)
        return [market.instrument for name, market in self.exchange.markets.items() if name != self.dropped]

    def submit(self, request: Request) -> None:
        now_ns, timeout_ns = self.scheduler.now_ns(), self.rules.request_timeout_ns
        if isinstance(request, Reconnect | Relist):
            self.scheduler.call_at(now_ns + self.order_latency_ns, self._log_in_again, request, self._process)
            return
        self._metering.on_sent(request, now_ns)
        nonce = 0
        if isinstance(request, Sync):
            self.deliver(ev.BudgetUsed(0, self.name, "hold", self._cost(request)))
        else:
            nonce = self._nonces.issue((now_ns + self.clock_step_ns) // MS)
            self._nonces.release(nonce)
        if now_ns < self.down_until_ns or self.strikes("lost_request", timeout_ns):
            self._reply_at(
                now_ns + timeout_ns, request, self._failure(request, ev.Outcome.UNKNOWN), self._process
            )
            return
        delay_ns = self._dice.up_to(timeout_ns) if self.strikes("slow_request", timeout_ns) else 0
        arrival_ns = now_ns + min(self.order_latency_ns + delay_ns, timeout_ns)
        self.scheduler.call_at(
            arrival_ns, self._serve, request, nonce, now_ns + timeout_ns, self._process, self._listing
        )

    def push(self, event: ev.Event) -> None:
        if isinstance(event, ev.OrderReport):
            self.past.note(event)
        if isinstance(event, ev.MarketEvent) and event.market == self.dropped:
            return
        if self.scheduler.now_ns() < self.silent_until_ns:
            is_owed = (
                self.scheduler.now_ns() > self._connected_ns + 2 * SECOND
            )  # Else it may predate the login.
            self.has_hidden_a_fill |= is_owed and isinstance(event, ev.Fill)
            self._referee.trouble(self.name, "unpushed_report")
            return
        if not self.stream_up or self.strikes("lost_report"):
            return
        for _ in range(1 + self.strikes("duplicated_report")):
            is_delayed = self.strikes("delayed_report", _LONGEST_REPORT_DELAY_NS)
            delay_ns = self._dice.up_to(_LONGEST_REPORT_DELAY_NS) if is_delayed else 0
            self.scheduler.call_at(event.recv_ns + delay_ns, self._push_now, event, self._connection)

    def act(self, action: Action, spec: OrderSpec, now_ns: int) -> ev.Verdict:
        if action is Action.CANCEL:
            return super().act(action, spec, now_ns)
        self._metering.on_new_order(spec.client_id)
        if self._is_outdated or not self._meets_new_rules(spec):
            self.scheduler.call_at(now_ns + SECOND, self.announce_new_rules)
            return ev.Verdict(spec.client_id, ev.Outcome.REFUSED, reason="invalid price or size")
        if self.strikes("order_refused"):
            return ev.Verdict(spec.client_id, ev.Outcome.REFUSED, reason="refused by chance")
        return super().act(action, spec, now_ns)

    def _meets_new_rules(self, spec: OrderSpec) -> bool:
        if (new := self.new_rules.get(spec.market)) is None:
            return True
        old = self.exchange.markets[spec.market].instrument
        return not (old.price(spec.price_ticks) % new.tick or old.size(spec.lots) % new.lot)

    def _end_connection(self) -> None:
        self._connection, self._connected_ns = self._connection + 1, self.scheduler.now_ns()
        self.silent_until_ns, self.has_hidden_a_fill = 0, False

    def _log_in_again(self, request: Reconnect | Relist, process: int) -> None:
        now_ns = self.scheduler.now_ns()
        if process != self._process:
            return
        if now_ns < self.down_until_ns:  # A connector keeps trying.
            self.scheduler.call_at(self.down_until_ns, self._log_in_again, request, process)
            return
        self.set_stream(False)
        self.stream_back_ns = max(self.stream_back_ns, now_ns)
        if isinstance(request, Relist):
            self._referee.trouble(self.name, "relisting")
            self.deliver(ev.Relisted(0, self.name, self.take_up_new_rules()))

    def _serve(self, request: Request, nonce: int, timeout_ns: int, process: int, listing: int) -> None:
        now_ns, dice = self.scheduler.now_ns(), self._dice
        heard_ns = now_ns + self.response_latency_ns
        self._metering.on_call(self._cost(request), now_ns)
        if nonce:
            self._metering.on_nonce(nonce)
        if wait_ns := self._wait_asked_ns(request, now_ns):
            self.scheduler.call_at(heard_ns, self._throttle, wait_ns, process)
            self._reply_at(heard_ns, request, self._failure(request, ev.Outcome.NOT_SENT), process)
            return
        failed, self._is_outdated = self.strikes("http_5xx"), listing != self._listing
        reply = None if failed and dice.random() < 0.5 else self._carry_out(request)
        longest_ns = self.rules.request_timeout_ns + 3 * SECOND
        if reply is None or failed:
            reply = self._failure(request, ev.Outcome.UNKNOWN)
        elif self.strikes("lost_reply", longest_ns):
            reply, heard_ns = self._failure(request, ev.Outcome.UNKNOWN), max(heard_ns, timeout_ns)
        elif self.strikes("slow_reply", longest_ns):
            heard_ns += dice.up_to(longest_ns)
        self._reply_at(heard_ns, request, reply, process)

    def _wait_asked_ns(self, request: Request, now_ns: int) -> int:
        if now_ns < self.throttled_until_ns:
            is_cancel = isinstance(request, Batch) and request.action is Action.CANCEL
            return 0 if is_cancel and self._dice.random() < 0.5 else self.throttled_until_ns - now_ns
        return SECOND + self._dice.up_to(4 * SECOND) if self.strikes("http_429", 5 * SECOND) else 0

    def _carry_out(self, request: Request) -> ev.Event:
        if isinstance(request, Sync):
            is_failing = self.scheduler.now_ns() < self.no_reads_until_ns
            return self._failure(request, ev.Outcome.UNKNOWN) if is_failing else self._read(request)
        reply = self.reply_to(request)
        if isinstance(reply, ev.BatchReply):
            kept = [verdict for verdict in reply.verdicts if not self.strikes("order_without_result")]
            return msgspec.structs.replace(reply, verdicts=kept)
        return reply

    def _read(self, request: Sync) -> ev.SyncReply:
        step_ns, now_ns = self.clock_step_ns, self.scheduler.now_ns()
        since = {
            "since_ns": request.since_ns - step_ns,
            "funding_since_ns": request.funding_since_ns - step_ns,
        }
        self.exchange.check_timer(now_ns)
        reply = self.read_account(msgspec.structs.replace(request, **since))
        if now_ns < self.frozen_ns[1]:
            reply = self.past.state_at(self.frozen_ns[0], request, reply)
        elif self.strikes("lagging_read"):
            reply = self.past.all_at(now_ns - self._dice.up_to(self.rules.read_lag_ns), request, reply)
        self._sweep_nameless(request, reply)
        unreadable = {name: "a bad row" for name, ns in self.unreadable_until_ns.items() if now_ns < ns}
        hidden = {*unreadable, self.dropped}
        unreadable.pop(self.dropped, None)
        funding_error = "HTTP 500" if now_ns < self.no_funding_until_ns else ""
        # A connector's lookup names the orders that it was asked for, even where the venue's rows do not.
        named = {spec.client_id for spec in (*request.resting, *request.doubtful)}
        orders = [report if report.client_id in named else self._as_sent(report) for report in reply.orders]
        return msgspec.structs.replace(
            reply,
            orders=[report for report in orders if report.market not in hidden],
            fills=[self._as_sent(fill) for fill in reply.fills if fill.market not in hidden],
            positions=[position for position in reply.positions if position.market not in hidden],
            funding=[] if funding_error else [paid for paid in reply.funding if paid.market != self.dropped],
            unreadable=unreadable,
            funding_error=funding_error,
        )

    def _sweep_nameless(self, request: Sync, reply: ev.SyncReply) -> None:
        """A connector cancels a whole market for an order that it can neither find nor name."""
        now_ns, found = self.scheduler.now_ns(), {report.client_id for report in reply.orders}
        for spec in () if self.rules.cancel_by_client_id else request.doubtful:
            is_overdue = now_ns - spec.sent_ns >= self.rules.absent_after_ns
            if is_overdue and not (spec.venue_id or spec.client_id in found or spec.client_id in self._swept):
                self._swept.add(spec.client_id)
                for order in list(self.exchange.markets[spec.market].matcher.resting):
                    self.exchange.cancel(order, now_ns)

    def _as_sent(self, event: Named) -> Named:
        if self.rules.lists_client_ids and not self.clock_step_ns:
            return event
        client_id = event.client_id if self.rules.lists_client_ids else 0
        return msgspec.structs.replace(
            event, client_id=client_id, venue_ns=event.venue_ns + self.clock_step_ns
        )

    def _push_now(self, event: ev.Event, connection: int) -> None:
        if connection == self._connection:
            if isinstance(event, ev.OrderReport):
                event = self._as_sent(event)
            self.deliver(self._as_sent(event) if isinstance(event, ev.Fill) else event)

    def _throttle(self, wait_ns: int, process: int) -> None:
        if process == self._process:
            self._metering.on_told_to_wait(wait_ns, self.scheduler.now_ns())
            self.deliver(ev.Throttled(0, self.name, wait_ns))

    def _reply_at(self, time_ns: int, request: Request, reply: ev.Event, process: int) -> None:
        def hand_over() -> None:
            if process == self._process:
                if isinstance(request, Sync):
                    self.deliver(ev.BudgetUsed(0, self.name, "settle", self._cost(request)))
                self.deliver(reply)

        self.scheduler.call_at(time_ns, hand_over)

    def _failure(self, request: Request, outcome: ev.Outcome) -> ev.Event:
        if isinstance(request, Batch):
            verdicts = [ev.Verdict(order.client_id, outcome) for order in request.orders]
            return ev.BatchReply(0, self.name, request.request_id, request.action, verdicts)
        reply_type = ev.TimerReply if isinstance(request, SetCancelTimer) else ev.SyncReply
        return reply_type(0, self.name, request.request_id, outcome.value)

    def _cost(self, request: Request) -> dict[str, int]:
        if isinstance(request, Batch):
            return self.rules.cost(request.action, len(request.orders))
        if isinstance(request, Sync):
            return self.rules.cost("sync", len(self.exchange.markets.keys() - {self.dropped}))
        return self.rules.cost("timer")
