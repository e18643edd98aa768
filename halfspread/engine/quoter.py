"""Runs one market's strategy. Its quotes become screened levels, and its takes go to the exposure stage."""

import math
import traceback
from collections.abc import Callable
from itertools import islice
from typing import Any, Protocol

import msgspec

from halfspread.engine.events import Alert, Fill, Trade
from halfspread.engine.exits import Alarm, ExitingStrategy, ExitRules, Wish
from halfspread.engine.instruments import BUY, SELL, SIDES, Side
from halfspread.engine.market import Level, Market, WantedTake
from halfspread.engine.reasons import NO_REASON, Reason
from halfspread.engine.stages import Exposure, Guard, Levels
from halfspread.engine.strategy import Intent, Quote, Strategy, Take, Withhold
from halfspread.engine.surroundings import Core, Surroundings
from halfspread.engine.units import SECOND

_HEARTBEAT_NS = SECOND  # A strategy is called this often even when nothing changes.
_RETRY_AFTER_ERROR_NS = 5 * SECOND
_MAX_INTENTS = 1000
_MAX_REASON_LENGTH = 100


class Host(Core, Protocol):
    """The part of the engine that a quoter sees."""

    guard: Guard
    exposure: Exposure
    stopping: bool

    def stop_reason(self, market: Market) -> Reason: ...

    def resting_problem(self, market: Market) -> Reason: ...

    def watch(self, market: Market, quoter: "Quoter") -> None: ...

    def has_account(self, market: Market) -> bool: ...


class Quoter:
    def __init__(self, host: Host, market: Market, strategy: Strategy, interval_ns: int) -> None:
        self.market = market
        self.strategy = strategy
        self.due_ns = 0
        self.stop_reason = Reason.STARTING
        self.errors = 0
        self.hedges = type(strategy).hedge is not Strategy.hedge
        self.rests_exits = False  # Quoting has stopped, and reduce-only quotes are still wanted.
        self._host = host
        self._interval_ns, self._heartbeat_ns = interval_ns, max(_HEARTBEAT_NS, interval_ns)
        self.earliest_ns = 0  # New market data does not call the strategy sooner than this.
        self._failed_until_ns = self._hedge_failed_until_ns = 0
        self._screened: object = None  # What the wanted quotes were last worked out from.
        self.alarm: Alarm | None = None
        self._surroundings = Surroundings(host, lambda watched: host.watch(watched, self))
        self._wishes: list[Wish] = []
        self._hedge_withheld = ""
        self._view = self._surroundings.view_of(market.name)
        self.hears_trades = type(strategy).on_trade is not Strategy.on_trade
        self.hears_other_trades = type(strategy).on_other_trade is not Strategy.on_other_trade

    @property
    def has_failed(self) -> bool:
        return self.market.withheld[BUY] is Reason.STRATEGY_FAILED

    def start(self) -> None:
        self._set_exit_rules()
        self._guarded(self.strategy.on_start)

    def requote(self, now_ns: int, at_once: bool) -> None:
        if at_once:
            self._screened = None
        due_ns = now_ns if at_once or self.earliest_ns < now_ns else self.earliest_ns
        if due_ns < self.due_ns:
            self.due_ns = due_ns

    def on_book(self, market: Market, now_ns: int) -> None:
        if market.prices.book.broken or (self.alarm and self.alarm.is_set_off_by(market)):
            self.requote(now_ns, at_once=True)
        elif self.due_ns > self.earliest_ns and self.due_ns > now_ns:
            self.due_ns = now_ns if now_ns > self.earliest_ns else self.earliest_ns

    def reads_signal(self, name: str) -> bool:
        return name in self._surroundings.signal_names

    def run(self) -> None:
        host, market, now_ns = self._host, self.market, self._host.now_ns
        self.earliest_ns = now_ns + self._interval_ns
        self.due_ns = now_ns + self._heartbeat_ns
        self._wishes, self._hedge_withheld, self.rests_exits, self.alarm = [], "", False, None
        self.stop_reason = host.stop_reason(market)
        if now_ns < self._failed_until_ns:
            self._pull(self.stop_reason or Reason.STRATEGY_FAILED)
        elif not self.stop_reason:
            self._guarded(self._ask_for_quotes)
        elif self._may_ask_for_exits():
            self._guarded(self._ask_for_exits)
        else:
            self._pull(self.stop_reason)
        if self.hedges:
            self._hedge()
        self._surroundings.asks_for_exits = False
        host.exposure.want(market, self._wishes, self._hedge_withheld)

    def _hedge(self) -> None:
        """Hedging a position that is in doubt could undo a good hedge, and closing moves both legs itself."""
        host, market = self._host, self.market
        if not (market.position_doubt or host.exposure.is_closing(market)):
            self._guarded(self._ask_for_hedges)
        elif host.stopping:  # A stop must wait for the doubt to end, or say what is left bare.
            self._hedge_withheld = market.position_doubt

    def on_trade(self, trade: Trade) -> None:
        if self.hears_trades and self._host.now_ns >= self._failed_until_ns:
            view = self._view
            price, size = trade.price_ticks * view.tick, trade.lots * view.lot
            self._guarded(self.strategy.on_trade, view, trade.taker_side, price, size)

    def on_other_trade(self, trade: Trade) -> None:
        if self._host.now_ns >= self._failed_until_ns:
            view = self._surroundings.views[trade.market]
            price, size = trade.price_ticks * view.tick, trade.lots * view.lot
            self._guarded(self.strategy.on_other_trade, view, trade.taker_side, price, size)

    def on_fill(self, fill: Fill) -> None:
        self._guarded(self.strategy.on_fill, self._view, fill)

    def retune(self, parameters: dict[str, Any]) -> None:
        """Sets new parameters on the running strategy, which keeps all that it remembers."""
        fresh = msgspec.convert(parameters, type(self.strategy), strict=False)
        for name in type(self.strategy).parameter_names():
            setattr(self.strategy, name, getattr(fresh, name))
        self._set_exit_rules()

    def _set_exit_rules(self) -> None:
        rules = self.strategy.exit_rules() if isinstance(self.strategy, ExitingStrategy) else ExitRules()
        # By its usual name, so that a user's strategy has its legs known before its first hedge.
        if self.hedges and isinstance(name := getattr(self.strategy, "hedge_market", None), str):
            hedge = self._surroundings.market_named(name)
            rules = rules._replace(hedge_market=hedge.name if hedge else "")
        self._host.exposure.set_rules(self.market, rules, hedges=self.hedges)

    def _guarded(self, call: Callable[..., None], *arguments: Any) -> None:
        earlier_wishes = len(self._wishes)
        try:
            call(*arguments)
        except (Exception, SystemExit):
            host = self._host
            self.errors += 1
            self._failed_until_ns = host.now_ns + _RETRY_AFTER_ERROR_NS
            del self._wishes[earlier_wishes:]
            self._pull(Reason.STRATEGY_FAILED)
            message = f"the strategy on {self.market.name} failed, so its quotes are pulled\n"
            host.bus.publish(
                Alert(host.now_ns, "error", "strategy", message + traceback.format_exc(-3).rstrip())
            )

    def _pull(self, reason: Reason) -> None:
        self._screened = None
        self._want({BUY: [], SELL: []}, dict.fromkeys(SIDES, reason))

    def _want(self, asked: Levels, reasons: dict[Side, Reason | str]) -> None:
        market = self.market
        levels, refusals = self._host.guard.screen_quotes(market, asked)
        market.withheld = {BUY: refusals[BUY] or reasons[BUY], SELL: refusals[SELL] or reasons[SELL]}
        if levels != market.wanted:
            market.wanted = levels

    def _ask_for_quotes(self) -> None:
        intents = self._intents()
        if isinstance(self.strategy, ExitingStrategy) and (alarm := self.strategy.alarm()):
            self.alarm = alarm._replace(market=self._surroundings.view_of(alarm.market).name)
        # Most updates move only deep levels, and the same intents then screen to the same quotes.
        inputs = (intents, self._host.guard.screening_inputs(self.market))
        if inputs != self._screened:
            self._want(*self._sort_intents(intents))
            self._screened = None if self._wishes else inputs

    def _may_ask_for_exits(self) -> bool:
        host, market = self._host, self.market
        if host.stopping or host.exposure.is_closing(market) or not host.exposure.is_exposed(market):
            return False
        return market.position_known and not host.guard.book_problem(market, host.now_ns, for_exits=True)

    def _ask_for_exits(self) -> None:
        """A strategy's own stop is in its `quote`, which is therefore called for as long as it is exposed."""
        host, self._screened, self._surroundings.asks_for_exits = self._host, None, True
        levels, _ = self._sort_intents(self._intents())
        exits = {side: [level for level in levels[side] if level.reduce_only] for side in SIDES}
        self.rests_exits = any(exits.values()) and host.guard.lets_exits_rest(self.market)
        if self.rests_exits and not host.resting_problem(self.market):
            self._want(exits, dict.fromkeys(SIDES, self.stop_reason))
        else:
            self._pull(self.stop_reason)

    def _ask_for_hedges(self) -> None:
        """Called even while `quote` is failing, whose fault need not be the hedge's."""
        self._surroundings.asks_for_exits, self._hedge_withheld = True, Reason.STRATEGY_FAILED
        if self._host.now_ns < self._hedge_failed_until_ns:
            return
        self._hedge_failed_until_ns = self._host.now_ns + _RETRY_AFTER_ERROR_NS  # Unless it returns.
        withheld = ""
        for intent in islice(self.strategy.hedge(self._view), _MAX_INTENTS):
            if isinstance(intent, Withhold):
                withheld = withheld or str(intent.reason)[:_MAX_REASON_LENGTH] or "withheld"
            elif isinstance(intent, Take):
                self._wish(intent, is_hedge=True)
            else:
                raise TypeError(f"hedge() returned {intent!r}, which is no Take or Withhold")
        self._hedge_withheld, self._hedge_failed_until_ns = withheld, 0

    def _intents(self) -> list[Intent]:
        if (returned := self.strategy.quote(self._view)) is None:
            raise TypeError("quote() returned None: return a list, or an empty one for no quotes")
        if len(intents := [*islice(returned, _MAX_INTENTS + 1)]) > _MAX_INTENTS:
            raise ValueError(f"quote() returned more than {_MAX_INTENTS} intents")
        return intents

    def _sort_intents(self, intents: list[Intent]) -> tuple[Levels, dict[Side, Reason | str]]:
        instrument = self.market.instrument
        levels: Levels = {BUY: [], SELL: []}
        reasons: dict[Side, Reason | str] = {BUY: NO_REASON, SELL: NO_REASON}
        for intent in intents:
            if isinstance(intent, Quote):
                price, size = _checked(intent)
                ticks, lots = instrument.round_price(price, intent.side), instrument.round_size(size)
                levels[intent.side].append(Level(ticks, lots, bool(intent.reduce_only)))
            elif isinstance(intent, Take):
                self._wish(intent, is_hedge=False)
            elif isinstance(intent, Withhold):
                for side in SIDES if intent.side is None else (intent.side,):
                    reasons[side] = str(intent.reason)[:_MAX_REASON_LENGTH]
            else:
                raise TypeError(f"quote() returned {intent!r}, which is no Quote, Take or Withhold")
        for side in SIDES:
            levels[side].sort(reverse=side is BUY)
        if levels[BUY] and levels[SELL] and levels[BUY][0].price_ticks >= levels[SELL][0].price_ticks:
            best = {side: levels[side][0].price_ticks for side in SIDES}
            for side in SIDES:
                levels[side] = [q for q in levels[side] if (best[side.opposite] - q.price_ticks) * side > 0]
                reasons[side] = Reason.OWN_CROSS
        # While immediate orders are going out, a quote in their way would be placed and cancelled each time.
        for market, take, *_ in self._wishes:
            if market is self.market and (market.take or market.has_immediate_order):
                side = take.side.opposite
                levels[side] = [q for q in levels[side] if (take.price_ticks - q.price_ticks) * side > 0]
                reasons[side] = Reason.OWN_CROSS
        return levels, reasons

    def _wish(self, intent: Take, *, is_hedge: bool) -> None:
        price, size = _checked(intent)
        host = self._host
        market = host.markets[self._surroundings.view_of(intent.market or self.market.name).name]
        if not host.has_account(market):
            raise ValueError(f"{intent!r} cannot be sent: its venue is only watched, and has no keys")
        ticks, lots = market.instrument.round_price(price, intent.side), market.instrument.round_size(size)
        stopped = host.guard.stop_reason(self.market) if is_hedge else self.stop_reason
        take = WantedTake(intent.side, ticks, lots, bool(intent.reduce_only))
        self._wishes.append(Wish(market, take, is_hedge, stopped or host.market_problem(market)))


def _checked(intent: Quote | Take) -> tuple[float, float]:
    price, size = float(intent.price), float(intent.size)
    if not (isinstance(intent.side, Side) and 0 < price < math.inf and 0 <= size < math.inf):
        raise ValueError(f"{intent!r} needs a Side, a finite price above 0 and a finite size of 0 or more")
    return price, size
