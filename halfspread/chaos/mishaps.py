"""What befalls a venue and its account from one second to the next."""

from decimal import Decimal

import msgspec

from halfspread.chaos.venue import FaultyVenue
from halfspread.chaos.world import World
from halfspread.engine.events import ACCOUNT_STREAM, Backlog
from halfspread.engine.instruments import BUY, SELL, SIDES
from halfspread.engine.nonces import ClientIds
from halfspread.engine.units import MINUTE, MS, SECOND, ZERO
from halfspread.sim.model.exchange import SimMarket

_TWIN_ID_OFFSET = 63  # The last id of its millisecond, which the bot does not reach.


class Mishaps:
    def __init__(self, venue: FaultyVenue, world: World) -> None:
        self._venue, self._exchange = venue, venue.exchange
        self._schedule, self._dice, self._referee = world.schedule, world.dice, world.referee
        self._pushed_side = world.dice.choice(SIDES)
        self._relisted: set[str] = set()

    def strike(self) -> None:
        self._network()
        if not self._venue.rules.watch_only:
            market = self._dice.choice(
                [m for name, m in self._exchange.markets.items() if name != self._venue.dropped]
            )
            self._reads(market)
            self._fills()
            self._transfers(market)
            if market.book.bids.best and market.book.asks.best:
                self._outsiders(market)
                self._twin(market)

    def _spell(self, fault: str, least_s: int, most_s: int) -> int:
        """When the fault ends, or 0 if it does not strike."""
        if not self._dice.strikes(fault):
            return 0
        lasts_ns = least_s * SECOND + self._dice.up_to((most_s - least_s) * SECOND)
        self._referee.trouble(self._venue.name, fault, lasts_ns)
        return self._schedule.time_ns + lasts_ns

    def _network(self) -> None:
        venue = self._venue
        venue.down_until_ns = max(venue.down_until_ns, self._spell("outage", 5, 50))
        venue.stream_back_ns = max(venue.stream_back_ns, self._spell("disconnect", 1, 6), venue.down_until_ns)
        venue.throttled_until_ns = max(venue.throttled_until_ns, self._spell("long_429", 15, 60))
        venue.no_reads_until_ns = max(venue.no_reads_until_ns, self._spell("failing_reads", 45, 130))
        if caught_up_ns := self._spell("backlog", 1, 8):
            venue.deliver(Backlog(0, venue.name, ACCOUNT_STREAM, True))
            self._schedule.call_at(caught_up_ns, venue.deliver, Backlog(0, venue.name, ACCOUNT_STREAM, False))

    def _reads(self, market: SimMarket) -> None:
        venue, now_ns, name = self._venue, self._schedule.time_ns, market.instrument.market
        venue.no_funding_until_ns = max(venue.no_funding_until_ns, self._spell("unreadable_funding", 5, 50))
        unreadable_ns = self._spell("unreadable_market", 5, 40)
        venue.unreadable_until_ns[name] = max(venue.unreadable_until_ns[name], unreadable_ns)
        if now_ns >= venue.frozen_ns[1] and (thaw_ns := self._spell("frozen_reads", 10, 70)):
            venue.frozen_ns = (now_ns, thaw_ns)
        if venue.rules.pushes_fills and venue.strikes("silent_stream"):
            venue.silent_until_ns = now_ns + 4 * MINUTE
        if name not in self._relisted and (noticed_ns := self._spell("rules_change", 2, 10)):
            self._relisted.add(name)
            old, steps = market.instrument, (Decimal("0.1"), Decimal(1), Decimal(2))
            tick, lot = old.tick * self._dice.choice(steps), old.lot * self._dice.choice(steps)
            tick = old.tick if venue.rules.bucketed_book else tick
            venue.new_rules[name] = msgspec.structs.replace(old, tick=tick, lot=lot, min_lots=2)
            self._schedule.call_at(noticed_ns, venue.announce_new_rules)

    def _fills(self) -> None:
        """One-way flow drives the position to its limit, where a lost order would break it."""
        dice, orders = self._dice, self._exchange.open_orders.values()
        resting = [order for order in orders if order.side is self._pushed_side and order.client_id]
        if resting and self._venue.strikes("fill_burst"):
            for order in resting:
                lots = dice.choice((order.open_lots, order.open_lots, dice.randint(1, order.open_lots)))
                fill_ns = self._schedule.time_ns + dice.randrange(60 * MS)
                self._schedule.call_at(fill_ns, self._fill, order.order_id, lots)

    def _fill(self, order_id: int, lots: int) -> None:
        if order := self._exchange.open_orders.get(order_id):
            self._exchange.fill(order, min(lots, order.open_lots), self._schedule.time_ns)

    def _transfers(self, market: SimMarket) -> None:
        venue, exchange, instrument = self._venue, self._exchange, market.instrument
        share = Decimal(self._dice.randint(-900, 900)) / 1000
        if exchange.available > 0 and venue.strikes("cash_transfer"):
            exchange.transfer(round(exchange.available * share, 2))
        if instrument.spot and venue.strikes("coin_transfer"):
            # Only coins that the bot did not buy leave, so its position must stay as it is.
            free = market.starting_coins + min(ZERO, market.position - market.open_size(SELL))
            coins = round(share * (max(free, ZERO) if share < 0 else Decimal("0.377")), 7)
            exchange.transfer(coins, instrument.market)
            venue.past.note_move(self._schedule.time_ns, instrument.market, coins)

    def _twin(self, market: SimMarket) -> None:
        """Another bot of the same name places an order, and cancels it."""
        venue, exchange, now_ns = self._venue, self._exchange, self._schedule.time_ns
        if not (venue.rules.lists_client_ids and venue.stream_up and self._dice.strikes("twin")):
            return
        self._referee.on_twin(venue.name)
        client_id = str(ClientIds(self._referee.evidence.config.bot.name).issue(now_ns) + _TWIN_ID_OFFSET)
        with self._referee.outsider():
            exchange.cancel(
                exchange.place(
                    market.instrument.market,
                    client_id,
                    BUY,
                    market.book.bids.best // 2,
                    1,
                    "post_only",
                    now_ns,
                ),
                now_ns,
            )

    def _outsiders(self, market: SimMarket) -> None:
        venue, exchange, dice, now_ns = self._venue, self._exchange, self._dice, self._schedule.time_ns
        instrument, name = market.instrument, market.instrument.market
        held_lots, side = int(abs(market.position) / instrument.lot), dice.choice(SIDES)
        if held_lots > 1 and not instrument.spot:
            if venue.strikes("adl"):
                exchange.deleverage(name, dice.randint(1, held_lots), now_ns)
            elif venue.strikes("position_jump"):  # An ADL that no fill reports.
                size = instrument.size(dice.randrange(1, held_lots)).copy_sign(-market.position)
                exchange.move_position(market, size, market.price)
                venue.past.note_move(now_ns, name, size)
                self._referee.find_outside_moves()
        lots, touch = (
            max(1, instrument.round_size(dice.uniform(20, 200) / float(market.price))),
            market.book.of(side.opposite).best,
        )
        with self._referee.outsider():
            if exchange.has_margin_for(name, side, touch, lots) and venue.strikes("manual_trade"):
                exchange.place(name, "", side, touch, lots, "ioc", now_ns)
            if venue.rules.lists_client_ids and not exchange.margin and venue.strikes("manual_order"):
                exchange.place(name, "", BUY, market.book.bids.best // 2, lots, "post_only", now_ns)
