"""A spell in which a far stub order is all that is left of one side of a book, or of both."""

import random

import msgspec

from halfspread.chaos.world import World
from halfspread.engine.events import BookUpdate
from halfspread.engine.instruments import BUY, SELL, Instrument
from halfspread.engine.units import NEVER, SECOND
from halfspread.sim.model.exchange import Exchange

_SHARE_OF_SEEDS = 0.1
_SHARES_OF_PRICE = {BUY: (0.98, 0.95, 0.9, 0.5, 0.01), SELL: (1.02, 1.05, 1.1, 1.6, 3)}
_STUB_NOTIONAL = 5000  # At the sound price. Enough to take a whole exit.


def has_stubs(seed: int) -> bool:
    return random.Random(f"stubs {seed}").random() < _SHARE_OF_SEEDS


class Stubs:
    """At most one spell for each market. It has dice of its own."""

    def __init__(self, market: str, world: World, seed: int) -> None:
        self._market, self._world = market, world
        self._rng = rng = random.Random(f"stubs {seed} {market}")
        sides = rng.choice(((BUY,), (SELL,), (BUY, SELL)))
        self._shares = {side: rng.choice(_SHARES_OF_PRICE[side]) for side in sides}
        self._lasts_ns = rng.choice((2, 6, 12, 30, 45, 120)) * SECOND
        self._cue = rng.choice(("start", "outage", "outage", "any", "any", "any")) if has_stubs(seed) else ""
        self._is_sweep_due = rng.random() < 0.5
        self._from_ns = NEVER
        if self._cue == "start":
            self._begin()

    @property
    def are_standing(self) -> bool:
        return 0 <= self._world.schedule.time_ns - self._from_ns < self._lasts_ns

    def strike(self, is_feed_out: bool) -> None:
        """Once a second in the storm. After an outage or a restart, the first book back has the stub."""
        chance = {"outage": 0.4 if is_feed_out else 0.02, "any": 0.08}.get(self._cue)
        if chance and self._rng.random() < chance:
            self._begin()

    def put_into(self, book: BookUpdate, instrument: Instrument) -> BookUpdate:
        record = self._world.referee.evidence.listed[self._market]
        if not self.are_standing:
            record.stubs.end()
            return book
        if self._is_sweep_due:
            self._is_sweep_due = False
            self._world.schedule.call_at(self._world.schedule.time_ns, self._sweep, record.exchange)
        bid, ask = book.bid_ticks[0], book.ask_ticks[0]
        tick = instrument.tick_float
        record.stubs.note(self._world.schedule.time_ns, set(self._shares), bid * tick, ask * tick)
        lots = [instrument.round_size(_STUB_NOTIONAL / (bid * tick))]
        for side, share in self._shares.items():
            ticks = [instrument.valid_ticks(round((bid if side is BUY else ask) * share), side)]
            if side is BUY:
                book = msgspec.structs.replace(book, bid_ticks=ticks, bid_lots=lots)
            else:
                book = msgspec.structs.replace(book, ask_ticks=ticks, ask_lots=lots)
        return book

    def _sweep(self, exchange: Exchange) -> None:
        """What took a side's levels takes our quotes there too."""
        for order in list(exchange.markets[self._market].matcher.resting):
            if order.side in self._shares and order.client_id and order.order_id in exchange.open_orders:
                exchange.fill(order, order.open_lots, self._world.schedule.time_ns)

    def _begin(self) -> None:
        self._cue, self._from_ns = "", self._world.schedule.time_ns
        self._world.referee.note(self._market, "stub_order")
