"""The seed's faults, as they are staged on a wire simulator from one second to the next."""

import asyncio
from decimal import Decimal
from typing import Any

from halfspread.chaos.dice import Dice
from halfspread.chaos.oracles.referee import Referee
from halfspread.chaos.wire.books import BookFaults
from halfspread.chaos.wire.margin import lose_elsewhere
from halfspread.chaos.wire.twin import trade_as_twin
from halfspread.engine.instruments import BUY, SELL, SIDES
from halfspread.engine.rules import VenueRules
from halfspread.engine.units import SECOND, ZERO
from halfspread.sim.model.exchange import SimMarket
from halfspread.sim.wire.faults import Fault
from halfspread.sim.wire.server import SimServer

# By the dice's name, the simulator's.
_ON_CALLS = {
    "lost_request": "lose_request",
    "lost_reply": "lose_reply",
    "slow_reply": "slow_reply",
    "http_429": "http_429",
    "http_5xx": "http_503",
    "order_refused": "refuse_order",
}
# With the least and the most seconds that each lasts.
_SPELLS = {
    "outage": (("outage",), 5, 50),
    "long_429": (("long_429",), 15, 60),
    "lost_report": (("mute_account",), 0, 3),
    "frozen_reads": (("stale_reads", "flapping_reads"), 10, 70),
    "unreadable_market": (("bad_row", "bad_row", "failing_reads"), 5, 40),
    "unreadable_funding": (("failing_funding", "failing_quota"), 5, 50),
}
_ERROR_PAGES = (
    (None, None),
    (502, "<html>Bad Gateway</html>"),
    (200, "<html>Down for maintenance</html>"),
    (401, "<html>401 Authorization Required</html>"),
    (403, "error code: 1015"),
    (404, "404 page not found"),
)


class WireMishaps:
    def __init__(self, name: str, server: SimServer, rules: VenueRules, dice: Dice, referee: Referee) -> None:
        self._name, self._server, self._rules = name, server, rules
        self._dice, self._referee = dice, referee
        self._exchange, self._faults = server.exchange, server.faults
        self._pushed_side = dice.choice(SIDES)
        self._relisted: set[SimMarket] = set()
        self._fired = self._faults.fired.copy()
        self._fills_when_silenced = 0
        self._books = BookFaults(name, server, dice, referee)
        self.twin: asyncio.Task[None] | None = None

    def strike(self) -> None:
        market = self._dice.choice(list(self._server.markets.values()))
        self._network(market)
        self._books.strike()
        if not self._rules.watch_only:
            self._fills()
            self._rules_change(market)
            self._transfers(market)
            lose_elsewhere(self._server, self._dice, self._referee, self._name)
            if market.book.bids.best and market.book.asks.best:
                self._outsiders(market)
                self._let_in_twin(market)

    def tell_what_struck(self) -> None:
        """A fault that waits for an order call, or a silent socket, can strike long after it was staged."""
        self._books.tell_referee()
        if self.twin and self.twin.done():
            self.twin.result()
        fired = self._faults.fired
        for fault, name in _ON_CALLS.items():
            for _ in range(fired[name] - self._fired[name]):
                self._referee.trouble(self._name, fault, self._rules.request_timeout_ns + 5 * SECOND)
        self._fired = fired.copy()
        if self._is_silenced() and self._exchange.fill_count > self._fills_when_silenced:
            self._fills_when_silenced = self._exchange.fill_count
            self._referee.trouble(self._name, "unpushed_report")

    def calm_down(self) -> None:
        for name in (*_ON_CALLS.values(), "skip_book"):
            self._faults.withdraw(name)

    @property
    def is_over(self) -> bool:
        """No twin is left, and reads can show the last liquidation, whose fee may come only with one."""
        visible_ns = self._server.now_ns() - self._rules.read_lag_ns - SECOND
        return not self._has_twin and all(past.time_ns < visible_ns for past in self._exchange.liquidations)

    @property
    def _has_twin(self) -> bool:
        return self.twin is not None and not self.twin.done()

    def _let_in_twin(self, market: SimMarket) -> None:
        is_watched = f"{self._name}:{market.instrument.symbol}" in self._referee.evidence.markets
        if is_watched and not self._has_twin and self._dice.strikes("twin"):
            job = trade_as_twin(self._name, self._server, market, self._rules, self._referee)
            self.twin = asyncio.create_task(job)

    def _is_silenced(self) -> bool:
        return not all(peer.hears_account for peer in self._server.peers)

    def _stage(self, name: str, **fields: Any) -> None:
        self._server.stage(Fault(name, **fields))

    def _strikes(self, fault: str, lasts_ns: int = 0) -> bool:
        if has_struck := self._dice.strikes(fault):
            self._referee.trouble(self._name, fault, lasts_ns)
        return has_struck

    def _network(self, market: SimMarket) -> None:
        dice, server = self._dice, self._server
        for fault, name in _ON_CALLS.items():
            if dice.strikes(fault):
                most_ns = self._rules.request_timeout_ns + 3 * SECOND if name == "slow_reply" else 4 * SECOND
                self._stage(name, count=dice.randint(1, 3), seconds=1 + dice.up_to(most_ns) / SECOND)
        for fault, (names, least_s, most_s) in _SPELLS.items():
            if dice.strikes(fault) and not any(map(self._faults.active, names)):
                name, seconds = dice.choice(names), least_s + dice.up_to((most_s - least_s) * SECOND) / SECOND
                if server.can_show(name):
                    status, page = dice.choice(_ERROR_PAGES) if name == "outage" else (None, None)
                    self._stage(
                        name, seconds=seconds, symbol=market.instrument.symbol, status=status, page=page
                    )
                    # GaiaEx has only its lists, and halts if they stay wrong.
                    may_halt = fault == "frozen_reads" and not self._rules.pushes_fills
                    what = f"{name} {status or ''}".strip()
                    self._referee.trouble(self._name, what, int(seconds * SECOND), may_halt=may_halt)
        if self._strikes("disconnect", 2 * SECOND):
            self._stage(dice.choice(("disconnect", "disconnect", "malformed_frame")))
        if self._strikes("clock_step", 5 * SECOND):
            self._stage("clock_skew", seconds=server.venue.skew_ns / SECOND + dice.uniform(0, 5))
        if self._rules.pushes_fills and self._strikes("silent_stream"):
            self._fills_when_silenced = self._exchange.fill_count
            self._stage("silent_account")

    def _fills(self) -> None:
        """One-way flow drives the position to its limit, where a lost order would break it."""
        dice, markets = self._dice, self._referee.evidence.accounts[self._name]
        resting = [
            order for market in markets for order in market.quotes() if order.side is self._pushed_side
        ]
        if resting and dice.strikes("fill_burst"):
            self._referee.note(self._name, "fill_burst")
            for order in resting:
                lots = dice.choice((order.open_lots, order.open_lots, dice.randint(1, order.open_lots)))
                asyncio.get_running_loop().call_later(dice.uniform(0, 0.06), self._fill, order.order_id, lots)

    def _fill(self, order_id: int, lots: int) -> None:
        if order := self._exchange.open_orders.get(order_id):
            self._exchange.fill(order, min(lots, order.open_lots), self._server.now_ns())

    def _rules_change(self, market: SimMarket) -> None:
        if market in self._relisted or not self._dice.strikes("rules_change"):
            return
        name, factor = (
            self._dice.choice(("change_tick", "change_lot")),
            Decimal(self._dice.choice(("0.1", "10"))),
        )
        # A larger contract makes every order larger, with no refusal to tell a bot so.
        if (name, self._server.kind) == ("change_lot", "sunx"):
            name = "change_tick"
        # GaiaEx lists no tick, so a bot that stopped for one could not be started again.
        if (name, self._server.kind[:6]) == ("change_tick", "gaiaex"):
            name = "change_lot"
        self._relisted.add(market)
        self._stage(name, factor=factor, symbol=market.instrument.symbol)
        self._referee.trouble(
            self._name, f"{name} x{factor}", may_halt=self._server.kind.startswith("gaiaex")
        )

    def _transfers(self, market: SimMarket) -> None:
        dice, symbol = self._dice, market.instrument.symbol
        share = Decimal(dice.choice(SIDES) * dice.randint(1, 500)) / 1000
        amount = round(self._exchange.available * share, 2)
        if self._exchange.available > 0 and amount and dice.strikes("cash_transfer"):
            self._referee.note(self._name, "cash_transfer")
            self._stage("deposit", size=amount)
        # Only coins that the bot did not buy leave, so its position must stay as it is.
        free = market.starting_coins + min(ZERO, market.position - market.open_size(SELL))
        coins = round(share * (max(free, ZERO) if share < 0 else Decimal("0.377")), 7)
        if market.instrument.spot and coins and self._strikes("coin_transfer"):
            self._stage("transfer", size=coins, symbol=symbol)

    def _outsiders(self, market: SimMarket) -> None:
        dice, instrument, symbol = self._dice, market.instrument, market.instrument.symbol
        held_lots = int(abs(market.position) / instrument.lot)
        if held_lots > 1 and not instrument.spot:
            if self._strikes("adl"):
                self._stage("adl", fraction=dice.randint(1, held_lots) / held_lots, symbol=symbol)
            elif self._strikes("position_jump"):
                size = instrument.size(dice.randrange(1, held_lots)).copy_sign(-market.position)
                self._exchange.move_position(market, size, market.price)
            self._referee.find_outside_moves()
        lots = max(1, instrument.round_size(dice.uniform(20, 200) / float(market.price)))
        with self._referee.outsider():
            side = dice.choice(SIDES)
            has_margin = self._exchange.has_margin_for(instrument.market, side, market.book.asks.best, lots)
            if has_margin and self._strikes("manual_trade"):
                self._stage("manual_trade", size=instrument.size(lots) * side, symbol=symbol)
            if self._rules.lists_client_ids and not self._exchange.margin and dice.strikes("manual_order"):
                self._referee.note(self._name, "manual_order")
                # Far enough for no gap to bring the bot's own orders to it.
                terms = BUY, market.book.bids.best // 2, lots
                self._exchange.place(instrument.market, "7", *terms, "post_only", self._server.now_ns())
