"""Bugs to plant in the core. Each takes a `monkeypatch`."""

from decimal import Decimal

import msgspec

from halfspread.engine import (
    account,
    back_off,
    cancel_timer,
    core,
    desk,
    execution,
    ledger,
    limiter,
    market,
    nonces,
    order,
    order_states,
    prices,
    quoter,
    tracker,
)
from halfspread.engine.instruments import Instrument
from halfspread.engine.order_states import Signal, State
from halfspread.engine.reasons import NO_REASON, Reason
from halfspread.risk import (
    closing,
    exposure,
    guard,
    halts,
    losses,
    pair_gain,
    positions,
    pretrade,
    reconcile,
    reducer,
    room,
    tripwires,
)
from halfspread.strategies import cross_venue

HUGE = 1e12


def ignoring(**changes):
    """The core sees these limits in place of the config's."""

    def plant(patch):
        def set_limits(self, limits):
            own = {key: value for key, value in changes.items() if key != "account"}
            wider = msgspec.structs.replace(limits.account, **changes.get("account", {}))
            self._planted = msgspec.structs.replace(limits, account=wider, **own)

        patch.setattr(room.Room, "limits", property(lambda self: self._planted, set_limits), raising=False)

    plant.__name__ = "ignoring_" + "_".join(changes.get("account", changes))
    return plant


def forgetting(rule):
    def plant(patch):
        set_rules = exposure.ExposureStage.set_rules

        def forget(self, market, rules, **options):
            set_rules(self, market, rules._replace(**{rule: None}), **options)

        patch.setattr(exposure.ExposureStage, "set_rules", forget)

    plant.__name__ = f"forgetting_{rule}"
    return plant


def quoting_despite(reason):
    def plant(patch):
        problem = desk.Desk.data_problem
        patch.setattr(
            desk.Desk,
            "data_problem",
            lambda *arguments: NO_REASON if (found := problem(*arguments)) is reason else found,
        )

    plant.__name__ = f"quoting_despite_{reason.name.lower()}"
    return plant


def never_quoting(patch):
    patch.setattr(quoter.Quoter, "_intents", lambda self: [])


def never_hedging(patch):
    patch.setattr(quoter.Quoter, "_ask_for_hedges", lambda self: None)


def never_arming_the_dead_man_switch(patch):
    patch.setattr(cancel_timer.CancelTimer, "poll", lambda self, now_ns, needed: None)
    patch.setattr(cancel_timer.CancelTimer, "protects", lambda self, now_ns: True)


def dead_man_switch_set_too_long(patch):
    start = cancel_timer.CancelTimer.__init__
    patch.setattr(
        cancel_timer.CancelTimer, "__init__", lambda self, of, timeout_s: start(self, of, 4 * timeout_s)
    )


def timer_renewed_while_idle(patch):
    patch.setattr(core.Engine, "_may_soon_rest", lambda self, quoter: True)


def timer_left_armed(patch):
    patch.setattr(
        cancel_timer.CancelTimer, "may_be_armed", property(lambda _: False, lambda *_: None), raising=False
    )


def quoting_on_bad_books(patch):
    problem = room.Room.book_problem

    def overlook(self, now_ns, for_exits=False):
        found = problem(self, now_ns, for_exits)
        return NO_REASON if found in (Reason.BOOK_GAP, Reason.BOOK_LATE, Reason.BOOK_STALE) else found

    patch.setattr(room.Room, "book_problem", overlook)


def pricing_from_our_own_orders(patch):
    start = prices.Prices.__init__
    patch.setattr(
        prices.Prices, "__init__", lambda self, instrument, ours, *rest: start(self, instrument, False, *rest)
    )


def judging_losses_at_the_mid(patch):
    patch.setattr(prices.Prices, "reference", property(lambda self: float(self.valuation)))
    patch.setattr(prices.Prices, "exact_reference", property(lambda self: self.valuation))


def quoting_into_a_hollow_book(patch):
    patch.setattr(prices.Prices, "is_hollow", property(lambda self: False))


def halts_forgotten_in_a_restart(patch):
    patch.setattr(halts.Halts, "restore", lambda *arguments: None)


def resume_resets_every_count(patch):
    def resume(self):
        self.halts = {}
        for marks in self._marks.values():
            marks.tripped = [Reason.DAILY_LOSS.value, Reason.DRAWDOWN.value]

    patch.setattr(losses.LossWatch, "resume", resume)


def quoting_through_a_halt(patch):
    stop_reason = guard.RiskGuard.stop_reason
    patch.setattr(
        guard.RiskGuard, "stop_reason", lambda self, m: stop_reason(self, m) if self.paused else NO_REASON
    )


def quoting_through_a_pause(patch):
    patch.setattr(guard.RiskGuard, "stop_reason", lambda self, market: NO_REASON)


def resting_quotes_outlive_a_lower_limit(patch):
    def stop_deciding(self, parameters):
        self._want = lambda *arguments: None

    patch.setattr(quoter.Quoter, "retune", stop_deciding)
    patch.setattr(pretrade.PreTradeChecks, "quotes_over_limits", lambda self, exactly: [])


def closing_one_leg_only(patch):
    step = closing.Closing._step

    def lopsided(self, now_ns, may_step):
        takes, reason = step(self, now_ns, may_step)
        return dict(sorted(takes.items(), key=lambda item: item[0].name)[:1]), reason

    patch.setattr(closing.Closing, "_step", lopsided)
    patch.setattr(closing.Closing, "_even_out", lambda self, now_ns: ({}, NO_REASON))


def _force_flatten(patch, forced):
    stop = exposure.ExposureStage.stop
    patch.setattr(exposure.ExposureStage, "stop", lambda self, flatten, *rest: stop(self, forced, *rest))


def stop_does_not_flatten(patch):
    _force_flatten(patch, False)


def liquidation_price_unheeded(patch):
    patch.setattr(tripwires.Tripwires, "_near_liquidation", lambda self: NO_REASON)


def own_orders_unheeded(patch):
    patch.setattr(execution, "_crossed_by", lambda *arguments: [])


def every_order_taken_for_ours(patch):
    on_report = core.Engine._on_report

    def adopt(self, event):
        if not event.client_id:
            self._desk_of[event.market].account.rules = msgspec.structs.replace(
                self._desk_of[event.market].account.rules, lists_client_ids=False
            )
        on_report(self, event)

    patch.setattr(core.Engine, "_on_report", adopt)


def funding_never_booked(patch):
    patch.setattr(account.Account, "book_funding", lambda self, payment: None)


def summary_leaves_out_fees(patch):
    pnl = ledger.Position.pnl
    patch.setattr(ledger.Position, "pnl", lambda self, price: pnl(self, price) + Decimal(self.fees))


def jumps_never_adopted(patch):
    patch.setattr(positions.PositionAudit, "_compare", lambda *arguments: None)


def twin_ignored(patch):
    patch.setattr(halts.Halts, "halt", lambda *arguments, **options: None)


def silent_stream_kept(patch):
    patch.setattr(reconcile.AccountReconciler, "on_found_by_read", lambda *arguments: None)


def timeout_taken_as_rejection(patch):
    patch.setitem(order_states.TRANSITIONS[State.PLACING], Signal.DOUBT, State.REJECTED)


def fills_not_deduplicated(patch):
    patch.setattr(ledger.BookedEntries, "add", lambda self, key, venue_ns: True)


def missed_fills_not_read(patch):
    patch.setattr(reconcile, "_FILL_OVERLAP_NS", -(10**15))


def only_open_orders_count_as_exposure(patch):
    def exposure(self, side):
        return sum(o.exposure_lots for o in self.orders.values() if o.side is side and o.state is State.OPEN)

    patch.setattr(market.Market, "exposure_lots", exposure)


def nonce_is_just_the_clock(patch):
    patch.setattr(nonces.NonceSource, "issue", lambda self, now_ms: now_ms)
    patch.setattr(nonces.NonceSource, "release", lambda self, nonce: None)


def tokens_return_at_once(patch):
    patch.setattr(limiter._Bucket, "spend", lambda self, tokens, now_ns: None)


def retry_after_ignored(patch):
    apply = limiter.Limiter.apply
    patch.setattr(
        limiter.Limiter, "apply", lambda self, event: hasattr(event, "wait_ns") or apply(self, event)
    )


def client_ids_start_again_after_a_restart(patch):
    def issue(self, now_ns):
        self.count = getattr(self, "count", 0) + 1
        return self._tag << 48 | self.count

    patch.setattr(nonces.ClientIds, "issue", issue)


def position_forgotten_in_a_restart(patch):
    adjust = account.Account.adjust

    def forget(self, market, size, price, reason, *rest, **options):
        if reason != account.CARRIED_OVER:
            adjust(self, market, size, price, reason, *rest, **options)

    patch.setattr(account.Account, "adjust", forget)


def unanswered_orders_wait_for_ever(patch):
    patch.setattr(reconcile.AccountReconciler, "_check_orders", lambda *arguments: None)


def stop_does_not_cancel(patch):
    send = execution.Executor._send_cancel
    patch.setattr(
        execution.Executor, "_send_cancel", lambda self, order: self._account.stopping or send(self, order)
    )


def no_read_after_a_reconnect(patch):
    patch.setattr(account.Account, "read_afresh", lambda self, now_ns: None)


def no_routine_reads(patch):
    next_read = reconcile.AccountReconciler._next_read

    def only_when_needed(self, now_ns):
        self._oldest_read_ns = 10**15
        return next_read(self, now_ns) if self._is_needed(now_ns) else None

    patch.setattr(reconcile.AccountReconciler, "_next_read", only_when_needed)


def leftovers_left_alone(patch):
    patch.setattr(tracker.OrderTracker, "sweep_leftover", lambda *arguments: None)
    patch.setattr(tracker.OrderTracker, "adopt", lambda *arguments: None)


def no_wait_after_a_refusal(patch):
    patch.setattr(back_off.BackOffs, "on_failure", lambda *arguments, routine: None)


def the_wait_never_doubles(patch):
    on_failure = back_off.BackOffs.on_failure

    def forget_the_last(self, order, now_ns, routine):
        self.on_accepted(order)
        on_failure(self, order, now_ns, routine=routine)

    patch.setattr(back_off.BackOffs, "on_failure", forget_the_last)


def minimum_unheeded(patch):
    patch.setattr(Instrument, "meets_minimum", lambda self, ticks, lots: lots > 0)


def part_filled_orders_replaced(patch):
    patch.setattr(order.Order, "resting_lots", property(lambda self: self.lots * self.is_live))


def spot_cash_unheeded(patch):
    patch.setattr(room.Room, "cash", lambda self: HUGE)


def exits_lack_the_flag(patch):
    at_limit = reducer.Reducer.at_limit

    def unflagged(*arguments):
        take = at_limit(*arguments)
        return take if isinstance(take, Reason) else take._replace(reduce_only=False)

    patch.setattr(reducer.Reducer, "at_limit", unflagged)


def every_stop_flattens(patch):
    _force_flatten(patch, True)


def hedging_on_a_faulty_venue(patch):
    patch.setattr(reducer.Reducer, "is_faulty", lambda self: False)


def dropped_markets_loss_forgotten(patch):
    restore = halts.Halts.restore
    patch.setattr(halts.Halts, "restore", lambda self, saved, _, now_ns: restore(self, saved, {}, now_ns))


def dropped_markets_halt_forgotten(patch):
    restore = halts.Halts.restore

    def forget(self, saved, dropped_pnl, now_ns):
        marks = {scope: marks for scope, marks in saved.loss_marks.items() if scope not in dropped_pnl}
        restore(self, msgspec.structs.replace(saved, loss_marks=marks), dropped_pnl, now_ns)

    patch.setattr(halts.Halts, "restore", forget)


def entry_price_lost_in_a_restart(patch):
    carry_over = account.Account.carry_over

    def forget(self, market, saved, now_ns):
        carry_over(self, market, saved, now_ns)
        market.entry.price = Decimal(0)

    patch.setattr(account.Account, "carry_over", forget)


def jumps_adopted_after_ten_minutes(patch):
    patch.setattr(positions, "_TRANSIT_NS", 600 * 10**9)


def stubs_make_the_mid(patch):
    patch.setattr(prices.Prices, "_despite_a_stub", lambda self, bid, ask: (bid + ask) / 2)


def the_nearer_stub_is_the_price(patch):
    def nearer(self, bid, ask):
        return min(bid, ask, key=lambda price: abs(price - self._last_reference))

    patch.setattr(prices.Prices, "_despite_a_stub", nearer)


def positions_valued_at_a_stub_bid(patch):
    patch.setattr(market, "_NEAR_BID", 0)


def hedge_likened_to_the_mid(patch):
    def are_alike(self, quoted, hedge_price):
        return bool(quoted.problem) or prices.are_alike(quoted.mid, hedge_price)

    patch.setattr(cross_venue.CrossVenue, "_are_alike", are_alike)


def pair_gain_from_each_legs_entry(patch):
    def amount(self):
        return sum(leg.position_size * (leg.prices.reference - float(leg.entry.price)) for leg in self.parts)

    patch.setattr(pair_gain.PairGain, "amount", property(amount))


def no_cancel_while_the_stream_is_down(patch):
    send = execution.Executor._send_cancel
    patch.setattr(
        execution.Executor,
        "_send_cancel",
        lambda self, order: not self._account.stream_up or send(self, order),
    )
