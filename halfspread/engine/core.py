"""The engine: `apply` takes in an event, and `decide` says what to send.

The same events and the same times of deciding always give the same requests. Whoever drives it calls
`decide` once its clock reaches `wake_ns`.
"""

from collections.abc import Callable
from typing import Any

from halfspread.engine import events as ev
from halfspread.engine.account import Account
from halfspread.engine.bus import Bus
from halfspread.engine.cancel_timer import CancelTimer
from halfspread.engine.checkpoint import Checkpoint
from halfspread.engine.desk import Desk
from halfspread.engine.execution import Executor
from halfspread.engine.market import Market
from halfspread.engine.quoter import Quoter
from halfspread.engine.reasons import Reason
from halfspread.engine.recovery import restore, take_checkpoint
from halfspread.engine.requests import Request, Resubscribe
from halfspread.engine.settings import ExecutionSettings
from halfspread.engine.stages import Exposure, Guard, Reconciler
from halfspread.engine.strategy import Strategy
from halfspread.engine.stray_prints import is_stray
from halfspread.engine.units import MS, NEVER, SECOND

_CHORES_INTERVAL_NS = 250 * MS
_RESUBSCRIBE_INTERVAL_NS = 3 * SECOND
_LONG_SILENCE_NS = 60 * SECOND
_TIME_JUMP_NS = 5 * SECOND  # With chores four times a second, the process or the machine was asleep.


class Engine:
    def __init__(
        self,
        accounts: list[tuple[Account, Reconciler]],
        strategies: dict[str, Strategy],
        guard: Guard,
        exposure: Exposure,
        settings: ExecutionSettings,
        bus: Bus,
        start_ns: int,
    ) -> None:
        self.bus = bus
        self.guard = guard
        self.exposure = exposure
        self.start_ns = self.now_ns = self.wake_ns = start_ns
        self.market_events = 0
        self.stopping = False
        self.signals: dict[
            str, ev.SignalUpdate
        ] = {}  # The latest of each name. Their source bounds the names.
        self.desks = {
            account.venue: Desk(
                account,
                Executor(account, settings, guard, exposure),
                CancelTimer(account, settings.cancel_timer_s),
                reconciler,
                guard,
            )
            for account, reconciler in accounts
        }
        self.markets = {name: m for account, _ in accounts for name, m in account.markets.items()}
        self._desk_of = {name: self.desks[m.instrument.venue] for name, m in self.markets.items()}
        self._watchers: dict[str, list[Quoter]] = {name: [] for name in self.markets}
        self._resubscribe_ns = dict.fromkeys(self.markets, start_ns + _RESUBSCRIBE_INTERVAL_NS)
        self._chores_ns = self._last_chores_ns = start_ns
        self._shutdown_timeout_ns = int(settings.shutdown_timeout_s * SECOND)
        interval_ns = int(settings.requote_interval_ms * MS)
        self.quoters = {
            name: Quoter(self, self.markets[name], s, interval_ns) for name, s in strategies.items()
        }
        for quoter in self.quoters.values():
            quoter.start()
        self._handlers: dict[type[ev.Event], Callable[[Any], None]] = {
            ev.BookUpdate: self._on_book,
            ev.BookGap: self._on_gap,
            ev.Trade: self._on_trade,
            ev.Mark: self._on_mark,
            ev.SignalUpdate: self._on_signal,
            ev.OrderReport: self._on_push,
            ev.Fill: self._on_push,
            ev.PositionReport: self._on_push,
            ev.SyncReply: self._on_read,
            ev.BatchReply: self._on_batch_reply,
            ev.BudgetUsed: self._on_budget,
            ev.Throttled: self._on_budget,
            ev.Control: self._on_control,
            ev.Retune: self._on_retune,
            ev.Restarted: self._on_restart,
            ev.Alert: bus.publish,
        }

    def apply(self, event: ev.Event) -> None:
        if event.recv_ns > self.now_ns:
            if event.recv_ns > self.now_ns + _TIME_JUMP_NS:
                self._wake_up(event.recv_ns)
            self.now_ns = event.recv_ns
        (self._handlers.get(type(event)) or self._on_account_news)(event)

    def decide(self, now_ns: int) -> list[Request]:
        if now_ns > self.now_ns + _TIME_JUMP_NS:
            self._wake_up(now_ns)
        now_ns = self.now_ns = now_ns if now_ns > self.now_ns else self.now_ns
        chores_due = now_ns >= self._chores_ns
        requests = self._do_chores() if chores_due else []
        wake_ns = self._chores_ns
        for quoter in self.quoters.values():
            if quoter.due_ns <= now_ns:
                quoter.run()
            if quoter.due_ns < wake_ns:
                wake_ns = quoter.due_ns
        for name in self.exposure.plan(now_ns):
            self._requote(name, at_once=True)
            wake_ns = now_ns
        for desk in self.desks.values():
            if self.stopping:
                desk.account.wind_down(not any(map(self.exposure.is_closing, desk.account.markets.values())))
            requests += desk.executor.plan(now_ns)
            if desk.executor.retry_ns < wake_ns:
                wake_ns = desk.executor.retry_ns
            # Last, because its cost is reported only once it is under way.
            if chores_due:
                requests += desk.reconciler.poll(now_ns)
        self.wake_ns = wake_ns
        return requests

    @property
    def finished(self) -> bool:
        """Stopped and hedged, and every venue has confirmed that nothing of ours rests."""
        if not self.stopping or self.exposure.holds_up_stop or self._chores_ns <= self.now_ns:
            return False
        if any(quoter.hedges and quoter.due_ns <= self.now_ns for quoter in self.quoters.values()):
            return False  # It has yet to see the latest fill.
        return all(
            desk.account.confirmed_empty
            and not (desk.account.orders or desk.account.orders.to_sweep or desk.timer.may_be_armed)
            for desk in self.desks.values()
        )

    def checkpoint(self) -> Checkpoint:
        """It agrees with exactly the ledger entries published so far."""
        return take_checkpoint(self.desks, self.guard, self.finished, self.now_ns)

    def stop_reason(self, market: Market) -> Reason:
        """Why a strategy may not quote this market."""
        if self.stopping:
            return Reason.STOPPING
        return (
            self.guard.stop_reason(market)
            or self.exposure.quote_reason(market)
            or self._desk_of[market.name].resting_problem(market, self.now_ns)
        )

    def market_problem(self, market: Market) -> Reason:
        """Why no order may add to our exposure in this market."""
        return self.guard.stop_reason(market) or self._desk_of[market.name].data_problem(market, self.now_ns)

    def resting_problem(self, market: Market) -> Reason:
        """Why no order may rest here, not even one that reduces the position."""
        return self._desk_of[market.name].resting_problem(market, self.now_ns)

    def exit_problem(self, market: Market) -> Reason:
        """Why a strategy cannot work out an exit or a hedge from this market."""
        return market.position_doubt or self.guard.book_problem(market, self.now_ns, for_exits=True)

    def balance_of(self, market: Market) -> ev.Balance | None:
        return self._desk_of[market.name].account.balances.get(market.instrument.quote)

    def has_account(self, market: Market) -> bool:
        return not self._desk_of[market.name].account.rules.watch_only

    def watch(self, market: Market, quoter: Quoter) -> None:
        self._watchers[market.name].append(quoter)

    def heeds_books_from_ns(self, market: Market) -> int:
        """Of the sound books that come before this time, only the last counts, and only from this time on."""
        from_ns = 0 if market.prices.book.broken else NEVER
        for quoter in self._watchers[market.name]:
            if quoter.alarm or quoter.due_ns < self.wake_ns:
                return 0
            if quoter.earliest_ns < quoter.due_ns and quoter.earliest_ns < from_ns:
                from_ns = quoter.earliest_ns
        return from_ns

    def heeds_trades(self, market: str) -> bool:
        """If not, it never will, and a backtest may skip a trade that is near the book."""
        return any(
            quoter.hears_trades if name == market else quoter.hears_other_trades
            for name, quoter in self.quoters.items()
        )

    def on_book_moved(self, market: Market, recv_ns: int) -> None:
        """All that follows once the prices have taken a book in."""
        if recv_ns > self.now_ns:
            self.now_ns = recv_ns
        for quoter in self._watchers[market.name]:
            quoter.on_book(market, self.now_ns)
            if quoter.due_ns < self.wake_ns:
                self.wake_ns = quoter.due_ns

    def _on_book(self, event: ev.BookUpdate) -> None:
        market = self.markets[event.market]
        market.prices.on_book(event, self._desk_of[event.market].account.clock_offset_ns)
        self.market_events += len(event.bid_ticks) + len(event.ask_ticks)
        self.on_book_moved(market, event.recv_ns)
        self.bus.publish(event)

    def _on_gap(self, event: ev.BookGap) -> None:
        self.markets[event.market].prices.on_gap()
        self._requote(event.market, at_once=True)
        self.bus.publish(event)

    def _on_trade(self, event: ev.Trade) -> None:
        self.market_events += 1
        market = self.markets[event.market]
        if is_stray(event, market.prices.book, market.last_trade):
            market.stray_prints += 1
        else:
            market.last_trade = event
            if quoter := self.quoters.get(event.market):
                quoter.on_trade(event)
            for quoter in self._watchers[event.market]:
                if quoter.hears_other_trades and quoter.market.name != event.market:
                    quoter.on_other_trade(event)
        self.bus.publish(event)

    def _on_mark(self, event: ev.Mark) -> None:
        self.market_events += 1
        self.markets[event.market].prices.on_mark(event)
        self._requote(event.market)
        self.bus.publish(event)

    def _on_signal(self, event: ev.SignalUpdate) -> None:
        self.signals[event.name] = event
        for quoter in self.quoters.values():
            if quoter.reads_signal(event.name):
                quoter.requote(self.now_ns, at_once=False)
                self.wake_ns = min(self.wake_ns, quoter.due_ns)
        self.bus.publish(event)

    def _on_push(self, event: ev.OrderReport | ev.Fill | ev.PositionReport) -> None:
        if not self._desk_of[event.market].reconciler.hear(event, self.now_ns):
            self._chores_ns = self.wake_ns = self.now_ns
        elif isinstance(event, ev.OrderReport):
            self._on_report(event)
        elif isinstance(event, ev.Fill):
            self._on_fill(event)
        else:
            self._on_account_news(event)

    def _on_read(self, reply: ev.SyncReply) -> None:
        desk = self.desks[reply.venue]
        for part in desk.reconciler.news_in(reply, self.now_ns):
            if isinstance(part, ev.OrderReport):
                self._on_report(part)
            elif not isinstance(part, ev.Fill):
                self._on_account_news(part)
            elif self._on_fill(part):
                desk.reconciler.on_found_by_read(part, self.now_ns)
        desk.reconciler.conclude(reply, self.now_ns)
        self._chores_ns = self.wake_ns = self.now_ns
        if self.stopping:  # It may have moved a position that must be hedged before the exit.
            self._requote_all(desk.account)

    def _on_report(self, event: ev.OrderReport) -> None:
        market = self.markets[event.market]
        had_immediate_order = market.has_immediate_order
        self._desk_of[event.market].account.orders.on_report(event, self.now_ns)
        if had_immediate_order and not market.has_immediate_order:
            self._requote(event.market)  # What was wanted while it was out has been dropped.
        self.wake_ns = self.now_ns
        self.bus.publish(event)

    def _on_fill(self, event: ev.Fill) -> bool:
        """False if it was booked already."""
        account = self._desk_of[event.market].account
        if not account.book_fill(event, self.now_ns):
            return False
        self.exposure.on_fill(self.markets[event.market], event, is_ours=account.orders.may_be_ours(event))
        if quoter := self.quoters.get(event.market):
            quoter.on_fill(event)
        self._requote(event.market, at_once=True)
        self._chores_ns = self.wake_ns = self.now_ns
        return True

    def _on_batch_reply(self, event: ev.BatchReply) -> None:
        self.desks[event.venue].executor.on_reply(event, self.now_ns)
        self.wake_ns = self.now_ns

    def _on_budget(self, event: ev.BudgetUsed | ev.Throttled) -> None:
        desk = self.desks[event.venue]
        desk.account.limiter.apply(event)
        if isinstance(event, ev.Throttled):
            message = f"{event.venue}: backing off for {event.wait_ns / SECOND:.1f} s"
            self.bus.publish(ev.Alert(self.now_ns, "warning", "rate_limit", message))
        elif event.step == "settle":
            desk.executor.on_budget_freed(self.now_ns)
            self.wake_ns = self.now_ns

    def _on_account_news(self, event: ev.Event) -> None:
        self._chores_ns = self.wake_ns = self.now_ns
        match event:
            case ev.RulesChanged():
                self.desks[event.venue].account.on_rules_changed(event.markets, self.now_ns)
            case ev.Relisted():
                self.desks[event.venue].account.relist(event.instruments, self.now_ns)
                self.desks[event.venue].reconciler.drop_read()
                self._requote_all(self.desks[event.venue].account)
            case ev.TimerReply():
                self.desks[event.venue].timer.on_reply(event, self.now_ns)
                return
            case ev.FundingPayment():
                self._desk_of[event.market].account.book_funding(event)
                return
            case ev.PositionReport():
                self._desk_of[event.market].account.on_position(event)
            case ev.Balance():
                self.desks[event.venue].account.on_balance(event)
            case ev.Connection():
                self.desks[event.venue].account.on_connection(event)
            case ev.Backlog():
                behind = self.desks[event.venue].account.streams_behind
                (behind.add if event.behind else behind.discard)(event.stream)
            case ev.ClockOffset():
                self.desks[event.venue].account.on_clock_offset(event.offset_ns)
            case ev.QuotaReport():
                if governor := self.desks[event.venue].account.governor:
                    governor.on_report(event)
            case ev.VenueFault():
                self.guard.on_command(event)
            case _:
                raise TypeError(f"the engine takes no {type(event).__name__} event")
        self.bus.publish(event)

    def _on_control(self, event: ev.Control) -> None:
        if event.command in ("stop", "flatten_and_stop"):
            flatten = event.command == "flatten_and_stop"
            self.exposure.stop(flatten, self._shutdown_timeout_ns, self.now_ns)
            self.stopping = True
            for desk in self.desks.values():
                desk.account.orders.hurry_exits()
        else:
            self.guard.on_command(event)
        self._chores_ns = self.wake_ns = self.now_ns

    def _on_restart(self, event: ev.Restarted) -> None:
        restore(self.desks, self.guard, self.bus, event, self.now_ns)

    def _on_retune(self, event: ev.Retune) -> None:
        self.guard.retune(self.markets[event.market], event.limits)
        if quoter := self.quoters.get(event.market):
            quoter.retune(event.parameters)
        self._chores_ns = self.wake_ns = self.now_ns
        self._requote(event.market, at_once=True)

    def _wake_up(self, now_ns: int) -> None:
        """Whatever is time-bound has run out by itself. Books and accounts must be seen afresh too."""
        for desk in self.desks.values():
            desk.account.read_afresh(now_ns)
            desk.reconciler.drop_read()
            for market in desk.account.markets.values():
                if not market.prices.book.broken:
                    market.prices.on_gap()

    def _requote_all(self, account: Account) -> None:
        for name in account.markets:
            self._requote(name, at_once=True)

    def _requote(self, market: str, at_once: bool = False) -> None:
        for quoter in self._watchers[market]:
            quoter.requote(self.now_ns, at_once)
            if quoter.due_ns < self.wake_ns:
                self.wake_ns = quoter.due_ns

    def _do_chores(self) -> list[Request]:
        """All that depends on time passing: timeouts, stale books, limits and the cancel timer."""
        now_ns = self.now_ns
        elapsed_ns, self._last_chores_ns = now_ns - self._last_chores_ns, now_ns
        self._chores_ns = now_ns + _CHORES_INTERVAL_NS
        review = self.guard.review(now_ns)
        for name in review.changed:
            self._requote(name, at_once=True)
        for order in review.over_limits:
            self._desk_of[order.market].executor.withdraw(order)
        requests: list[Request] = []
        for desk in self.desks.values():
            account = desk.account
            desk.executor.expire(now_ns)
            if timer := desk.timer.poll(now_ns, self._needs_timer(desk)):
                requests.append(timer)
            if relist := account.relist_request(now_ns):
                requests.append(relist)
            for name, market in account.markets.items():
                account.note_position_age(market, now_ns)
                if now_ns >= self._resubscribe_ns[name] and self.guard.needs_snapshot(market, now_ns):
                    self._resubscribe_ns[name] = now_ns + _RESUBSCRIBE_INTERVAL_NS
                    requests.append(Resubscribe(account.next_request_id(), account.venue, name))
        for quoter in self.quoters.values():
            if not self.stopping:
                quoter.market.count_time(elapsed_ns)
            if self.stop_reason(quoter.market) is not quoter.stop_reason or quoter.rests_exits:
                self._requote(quoter.market.name, at_once=True)
        return requests

    def _needs_timer(self, desk: Desk) -> bool:
        """Renewals may spend the lifetime quota, so they stop when quoting has. Hedges do not rest."""
        account = desk.account
        if account.orders.to_sweep:
            return True
        for order in account.orders:
            if order.cancel_wanted or not order.immediate:
                return True
        quoters = [self.quoters[name] for name in account.markets if name in self.quoters]
        if self.stopping:
            return bool(quoters) and not account.confirmed_empty
        return not desk.quota_refusal(self.now_ns) and any(map(self._may_soon_rest, quoters))

    def _may_soon_rest(self, quoter: Quoter) -> bool:
        if self.guard.stop_reason(quoter.market):
            return quoter.rests_exits
        return not self._long_without_book(quoter.market)

    def _long_without_book(self, market: Market) -> bool:
        silent_ns = self.now_ns - max(market.prices.book.recv_ns, self.start_ns)
        return silent_ns > _LONG_SILENCE_NS and bool(self.guard.book_problem(market, self.now_ns))
