"""The exposure stage. It decides every order that reduces exposure: exits, stops, hedges and flattening.

What stops quoting does not stop it. It takes a strategy's `Take`s too, since only here can it be told which
of them reduce exposure. The rest face the checks that quotes do.
"""

from dataclasses import dataclass, field

from halfspread.engine.bus import Bus
from halfspread.engine.events import Alert, Fill
from halfspread.engine.exits import ExitRules, Wish
from halfspread.engine.instruments import Side
from halfspread.engine.market import Market, WantedTake
from halfspread.engine.reasons import NO_REASON, Reason
from halfspread.engine.units import NEVER, SECOND
from halfspread.risk.closing import Closing, Takes
from halfspread.risk.guard import RiskGuard
from halfspread.risk.legs import Legs
from halfspread.risk.reducer import CLOSING_SLIPPAGE_BPS, Reducer
from halfspread.risk.triggers import Cause, triggered

_PATIENCE_NS = 15 * SECOND  # How long a stop waits for an exit or a hedge that makes no progress.
_LAST_STEP_NS = 6 * SECOND  # No step starts nearer to giving up than this, so that it can be put back.
_STUCK_AFTER_NS = 10 * SECOND

# Why an exit that was granted is not sent. It lacks room only until our own quotes have gone.
_DELAYS = {
    Reason.RATE_LIMIT: Reason.RATE_LIMIT,
    Reason.POSITION_LIMIT: Reason.IN_FLIGHT,
    Reason.OWN_CROSS: Reason.IN_FLIGHT,
}
# A stop waits these out, for as long as it has time.
_PASSING = (Reason.RATE_LIMIT, Reason.IN_FLIGHT, Reason.RECONCILING, Reason.RULES_CHANGED)
_NO_ROOM = (
    Reason.POSITION_LIMIT,
    Reason.NEAR_LIQUIDATION,
    Reason.LOW_BALANCE,
    Reason.NO_COINS,
    Reason.NO_CASH,
)


@dataclass(slots=True)
class _Strategy:
    """What one market's strategy wants."""

    rules: ExitRules
    wishes: list[Wish] = field(default_factory=list)
    hedge_withheld: str = ""


@dataclass(slots=True)
class _Work:
    """What is being done for one group of legs."""

    cause: Cause | None = None
    closing: Closing | None = None
    outstanding: str = ""  # Why an exit or a hedge is not done yet.
    hedge_is_due: bool = False
    owes_hedge: bool = False  # A pause hedges the bot's own fills, and leaves the operator's trades alone.
    fill_count: int = 0
    waiting_ns: int = NEVER  # Since when something has been outstanding with no progress.
    has_warned: bool = False
    gave_up: bool = False


class ExposureStage:
    def __init__(self, guard: RiskGuard, bus: Bus) -> None:
        self._guard = guard
        self._bus = bus
        self._hedges = guard.hedges
        self._markets = {room.market.name: room.market for room in guard.rooms.values()}
        self._reducers = {market: Reducer(room, guard.halts) for market, room in guard.rooms.items()}
        self._strategies: dict[Market, _Strategy] = {}
        self._work: dict[Legs, _Work] = {}  # Only for groups that have any.
        self._stopping = self._flattening = False
        self._is_called_on = False  # By an exit rule, a wish or a stop, at any time so far.
        self._last_progress_ns = NEVER  # Progress after this no longer puts off giving up.

    def set_rules(self, market: Market, rules: ExitRules, *, hedges: bool) -> None:
        self._strategies.setdefault(market, _Strategy(rules)).rules = rules
        self._is_called_on |= rules.can_trigger
        if hedges:
            self._hedges.hedged_on.setdefault(market, [])
        if rules.hedge_market:
            self._link(market, self._markets[rules.hedge_market])
            if rules.hedges_in_full:
                self._hedges.in_full[market] = hedge = self._markets[rules.hedge_market]
                self._hedges.legs_of(market).factors[hedge] = rules.hedge_factor

    def want(self, market: Market, wishes: list[Wish], hedge_withheld: str) -> None:
        if not (self._is_called_on or wishes or hedge_withheld):
            return
        strategy, self._is_called_on = self._strategies[market], True
        for wish in wishes:
            opposes = wish.take.side * market.position_size < 0 and wish.market not in self._strategies
            if wish.is_hedge or opposes:
                self._link(market, wish.market)
        strategy.wishes, strategy.hedge_withheld = wishes, hedge_withheld
        for target in {wish.market for wish in wishes} | {market} if wishes else ():
            if target.has_immediate_order:
                self._drop_wishes(market, target)

    def is_exposed(self, market: Market) -> bool:
        return not all(leg.is_flat for leg in self._hedges.legs_of(market).markets)

    def is_closing(self, market: Market) -> bool:
        work = self._work.get(self._hedges.legs_of(market)) if self._work else None
        return work is not None and work.cause is not None and not work.gave_up

    def quote_reason(self, market: Market) -> Reason:
        if not (self._work or self._hedges.hedged_on):
            return NO_REASON
        legs = self._hedges.legs_of(market)
        # Hedges go on through a halt, so new fills would keep adding to the leg that it was meant to stop.
        if len(legs.markets) > 1 and any(self._guard.halts.reason(leg) for leg in legs.markets):
            return Reason.HEDGE_HALTED
        if self._hedges.has_former_hedge(market):
            return Reason.FORMER_HEDGE
        is_closing = self._stops_quotes(self._work.get(legs)) if self._work else False
        return Reason.CLOSING if is_closing and not self._guard.rooms[market].closes_by_quotes else NO_REASON

    def plan(self, now_ns: int) -> list[str]:
        changed: list[str] = []
        if not (self._is_called_on or self._work or self._guard.halts.is_any):
            return changed
        for legs in self._hedges.groups:
            if legs not in self._work and self._is_idle(legs):
                continue
            work = self._work.setdefault(legs, _Work())
            cause = work.cause
            takes = {} if work.gave_up else self._plan(legs, work, now_ns)
            for market in legs.markets:
                market.take = takes.get(market)
            self._mind_the_time(legs, work, now_ns)
            if work.cause is not cause:
                changed += [market.name for market in legs.markets]
                for room in map(self._guard.rooms.__getitem__, legs.markets):
                    room.closes_by_quotes = (
                        self._stops_quotes(work) and not room.account.rules.immediate_orders
                    )
                if work.cause in (Cause.STOP_LOSS, Cause.TAKE_PROFIT, Cause.HALT):
                    message = f"closing {self._quoted(legs).name}: {work.cause}"
                    self._bus.publish(Alert(now_ns, "info", "exposure", message))
            if not (takes or work.cause or work.outstanding or work.owes_hedge or work.gave_up):
                del self._work[legs]
        return changed

    def on_sent(self, market: Market) -> None:
        market.take = None
        for source in self._strategies:
            self._drop_wishes(source, market)

    def on_fill(self, market: Market, fill: Fill, *, is_ours: bool) -> None:
        legs = self._hedges.legs_of(market)
        if len(legs.markets) > 1:
            legs.gain.note_fill(market, fill)
        if is_ours and (len(legs.markets) > 1 or market in self._hedges.hedged_on):
            self._work.setdefault(legs, _Work()).owes_hedge = True

    def stop(self, flatten: bool, timeout_ns: int, now_ns: int) -> None:
        if not self._stopping:
            self._last_progress_ns = now_ns + timeout_ns - 2 * _PATIENCE_NS
            for work in self._work.values():
                work.waiting_ns = NEVER
        self._stopping, self._flattening, self._is_called_on = True, flatten, True

    @property
    def holds_up_stop(self) -> bool:
        return any((work.outstanding or work.cause) and not work.gave_up for work in self._work.values())

    def unhedged(self) -> dict[str, float]:
        bare = [legs for legs, work in self._work.items() if work.hedge_is_due and self._is_uneven(legs)]
        return {self._quoted(legs).name: legs.net_size(self._quoted(legs)) for legs in bare}

    def _link(self, market: Market, hedge: Market) -> None:
        ours, theirs = self._hedges.legs_of(market), self._hedges.legs_of(hedge)
        self._hedges.link(market, hedge)
        if ours is not theirs and (work := self._work.pop(theirs, None)):
            self._work.setdefault(ours, _Work()).owes_hedge |= work.owes_hedge

    @staticmethod
    def _stops_quotes(work: _Work | None) -> bool:
        return work is not None and work.cause not in (None, Cause.HELD_TOO_LONG)

    def _is_idle(self, legs: Legs) -> bool:
        for market in legs.markets:
            strategy = self._strategies.get(market)
            if strategy and (strategy.wishes or strategy.hedge_withheld):
                return False
            if market.position_size and (
                (strategy and strategy.rules.can_trigger)
                or self._flattening
                or self._guard.halts.flattens(market)
            ):
                return False
        return True

    def _plan(self, legs: Legs, work: _Work, now_ns: int) -> Takes:
        work.outstanding, work.hedge_is_due = "", False
        self._choose_cause(legs, work, now_ns)
        if work.closing is None:
            return self._plan_wishes(legs, work, now_ns)
        may_step = not self._stopping or now_ns < work.waiting_ns + _PATIENCE_NS - _LAST_STEP_NS
        takes, reason = work.closing.next_takes(now_ns, may_step=may_step)
        if takes or reason:
            work.outstanding = reason or Reason.NOT_FILLED
            work.hedge_is_due = len(legs.markets) > 1 and self._is_uneven(legs)
        else:
            work.cause = work.closing = None
        return takes

    def _choose_cause(self, legs: Legs, work: _Work, now_ns: int) -> None:
        """A stop that has fired is carried through, even if the price comes back."""
        cause, slippage_bps = None, float(CLOSING_SLIPPAGE_BPS)
        if self._flattening:
            cause = Cause.FLATTEN
        elif any(self._guard.halts.flattens(market) for market in legs.markets):
            cause = Cause.HALT
        elif strategy := self._strategies.get(market := self._quoted(legs)):
            rules = strategy.rules
            is_set = {Cause.STOP_LOSS: rules.stop_loss_bps, Cause.TAKE_PROFIT: rules.take_profit_bps}
            if (
                work.cause
                and is_set.get(work.cause)
                and self._guard.rooms[market].account.rules.immediate_orders
            ):
                return
            cause = None if self._stopping else triggered(rules, market, legs, now_ns)
            slippage_bps = rules.slippage_bps
        if cause is not work.cause:
            work.cause, work.closing = cause, Closing(legs, self._reducers, slippage_bps) if cause else None

    def _plan_wishes(self, legs: Legs, work: _Work, now_ns: int) -> Takes:
        takes: Takes = {}
        is_hedged, is_paused = len(legs.markets) > 1, bool(self._guard.paused)
        for source in legs.markets:
            if (strategy := self._strategies.get(source)) is None:
                continue
            # What a strategy could not price may be too small to trade anyway.
            is_bare = self._is_uneven(legs) if source in self._hedges.in_full else self.is_exposed(source)
            if strategy.hedge_withheld and is_bare:
                work.outstanding, work.hedge_is_due = strategy.hedge_withheld, True
            for wish in strategy.wishes:
                market, take = self._grant(source, wish, now_ns)
                if take in (Reason.BELOW_MINIMUM, Reason.NOTHING_TO_REDUCE):
                    continue
                if is_hedged and wish.is_hedge and is_paused and not work.owes_hedge:
                    take = Reason.PAUSED
                if isinstance(take, WantedTake):
                    takes.setdefault(market, take)
                if wish.is_hedge or wish.take.reduce_only:
                    work.outstanding = take if isinstance(take, Reason) else Reason.NOT_FILLED
                    work.hedge_is_due |= wish.is_hedge
        if work.hedge_is_due:
            work.owes_hedge |= is_hedged and not is_paused
        elif not any(market.position_doubt for market in legs.markets):
            work.owes_hedge = False
        return takes

    def _grant(self, source: Market, wish: Wish, now_ns: int) -> tuple[Market, WantedTake | Reason]:
        """A take that does more than reduce goes whole if nothing stands in its way, and else in part."""
        market, asked = wish.market, wish.take
        side, in_full = asked.side, self._hedges.in_full.get(source) is market
        # The strategy cannot see a hedge that is on its way to another market.
        if wish.is_hedge and (sent_lots := self._hedges.lots_on_their_way(source, market, side)):
            if not market.is_tradeable(asked.lots - sent_lots):
                return market, Reason.IN_FLIGHT
            asked = asked._replace(lots=asked.lots - sent_lots)
        lots = min(asked.lots, market.closing_lots(side)) if asked.reduce_only else asked.lots
        if not market.instrument.meets_minimum(asked.price_ticks, lots) and not market.is_tradeable(lots):
            return market, Reason.BELOW_MINIMUM
        reducing_lots, reason = self._reducing_lots(market, side, now_ns)
        if lots > reducing_lots and not in_full:
            opening = wish.refusal or self._guard.screen_take(market, asked, is_hedge=wish.is_hedge)
            if not market.is_tradeable(reducing_lots):
                return market, opening
            # Only an exit clears our quotes out of its way, and is spared their waits.
            if (
                isinstance(opening, WantedTake)
                and reducing_lots < opening.lots <= self._guard.room_lots(market, opening)
                and not market.delayed[side]
            ):
                return market, opening
        if reason:
            return market, reason
        take = self._reducers[market].at_limit(side, min(lots, reducing_lots), asked.price_ticks, now_ns)
        if in_full and take in _NO_ROOM and not source.has_immediate_order:
            # A limit of the hedge market's must not leave the fill bare, so the fill is undone instead.
            lots = min(source.closing_lots(side), self._hedges.legs_of(source).offsetting_lots(source, side))
            undo = self._reducers[source].at_touch(
                side, lots, self._strategies[source].rules.slippage_bps, now_ns
            )
            if isinstance(undo, WantedTake):
                return source, undo
        return market, take

    def _reducing_lots(self, market: Market, side: Side, now_ns: int) -> tuple[int, Reason]:
        """How much of an order on this side reduces exposure, or why that cannot be told."""
        legs, closing_lots = self._hedges.legs_of(market), market.closing_lots(side)
        if len(legs.markets) == 1 and not market.instrument.spot:
            return closing_lots, NO_REASON
        for leg in legs.markets:
            if leg.position_doubt:
                return 0, leg.position_doubt
        lots = legs.offsetting_lots(market, side)
        if self._reducers[market].is_faulty():
            return min(lots, closing_lots), NO_REASON if closing_lots else Reason.HALTED
        # One leg's exit leaves the others bare until they follow, so they must be able to.
        others = [self._reducers[leg] for leg in legs.markets if leg is not market and not leg.is_flat]
        if not any(
            r.is_failing(side.opposite, now_ns) or r.room.book_problem(now_ns, for_exits=True) for r in others
        ):
            lots = max(lots, closing_lots)
        return lots, NO_REASON

    def _mind_the_time(self, legs: Legs, work: _Work, now_ns: int) -> None:
        fill_count = sum(market.fill_count for market in legs.markets)
        has_progressed, work.fill_count = fill_count != work.fill_count, fill_count
        for market in legs.markets if work.outstanding else ():
            if market.take and (delay := market.delayed[market.take.side]) in _DELAYS:
                work.outstanding = _DELAYS[delay]
        has_progressed |= self._stopping and work.outstanding in _PASSING
        if work.gave_up:
            return
        if not work.outstanding:
            work.waiting_ns, work.has_warned = NEVER, False
        elif work.waiting_ns == NEVER or (has_progressed and now_ns < self._last_progress_ns):
            work.waiting_ns = now_ns
        elif self._stopping and now_ns >= work.waiting_ns + _PATIENCE_NS:
            work.gave_up = True
            for market in legs.markets:
                market.take = None
            self._alert(legs, work, "stopping with {} not {}: {}", now_ns)
        elif not self._stopping and now_ns >= work.waiting_ns + _STUCK_AFTER_NS and not work.has_warned:
            work.has_warned = True
            self._alert(legs, work, "{} is still not {}: {}", now_ns)

    def _alert(self, legs: Legs, work: _Work, text: str, now_ns: int) -> None:
        message = text.format(
            self._quoted(legs).name, "hedged" if work.hedge_is_due else "closed", work.outstanding
        )
        self._bus.publish(Alert(now_ns, "error", "risk", message))

    def _drop_wishes(self, source: Market, target: Market) -> None:
        """Their sizes were worked out from a position that the immediate order there may still change."""
        strategy, is_undoing = self._strategies[source], target is source and source in self._hedges.in_full
        dropped = [wish for wish in strategy.wishes if wish.market is target or is_undoing]
        if dropped:
            strategy.wishes = [wish for wish in strategy.wishes if wish not in dropped]
        if any(wish.is_hedge for wish in dropped):
            strategy.hedge_withheld = strategy.hedge_withheld or Reason.NOT_FILLED

    def _is_uneven(self, legs: Legs) -> bool:
        """By more than the least that its hedge markets can trade."""
        hedges = [market for market in legs.markets if market not in self._strategies] or legs.markets
        return any(m.is_tradeable(m.instrument.round_size(abs(legs.net_size(m)))) for m in hedges)

    def _quoted(self, legs: Legs) -> Market:
        return next((market for market in legs.markets if market in self._strategies), legs.markets[0])
