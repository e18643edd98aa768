"""Faults of a simulator's public books, and from when a bot can tell that its book is bad."""

from halfspread.chaos.dice import Dice
from halfspread.chaos.oracles.market_record import MarketRecord
from halfspread.chaos.oracles.referee import Referee
from halfspread.engine.units import MS, SECOND
from halfspread.sim.model.matching import SimOrder
from halfspread.sim.wire.faults import Fault
from halfspread.sim.wire.server import SimServer

_NEXT_PUSH_MS = 500


class BookFaults:
    """One at a time, since a stall would hide a cross or a gap."""

    def __init__(self, name: str, server: SimServer, dice: Dice, referee: Referee) -> None:
        self._name, self._server, self._dice, self._referee = name, server, dice, referee
        self._markets = referee.evidence.accounts[name]
        self._gaps = 0
        judge_order = server.exchange.on_order

        def on_order(order: SimOrder) -> None:
            self.tell_referee()  # The book may have mended since the last look.
            judge_order(order)

        server.exchange.on_order = on_order

    def strike(self) -> None:
        dice, server = self._dice, self._server
        symbol = dice.choice(list(server.markets))
        if any(map(self._flaw, self._markets)):
            pass
        elif dice.strikes("stale_book"):
            lasts_ns = dice.up_to(20 * SECOND)
            server.stage(Fault("stall_book", seconds=lasts_ns / SECOND))
            self._referee.trouble(self._name, "stall_book", lasts_ns)
        elif server.can_show("cross_book") and dice.strikes("crossed_book"):
            server.stage(Fault("cross_book", seconds=1 + dice.up_to(15 * SECOND) / SECOND, symbol=symbol))
            self._referee.note(self._name, "cross_book")
        elif server.can_show("skip_book") and dice.strikes("book_gap"):
            server.stage(Fault("skip_book"))
        self.tell_referee()

    def tell_referee(self) -> None:
        referee = self._referee
        while self._gaps < self._server.faults.fired["skip_book"]:
            self._gaps += 1
            referee.note(self._name, "skip_book")
        for market in self._markets:
            if flaw := self._flaw(market):
                plain_ms = _NEXT_PUSH_MS + (market.plan.limits.max_book_age_ms if flaw == "stale" else 0)
                referee.showed_bad_book(market.name, flaw, referee.evidence.now_ns() + int(plain_ms * MS))
            else:
                referee.showed_good_book(market.name)

    def _flaw(self, market: MarketRecord) -> str:
        server = self._server
        if server.faults.active("outage"):
            return "disconnected"
        if server.faults.active("stall_book"):
            return "stale"
        if server.venue.is_crossed(market.listing):
            return "crossed"
        return "gapped" if server.has_book_gap(market.listing) else ""
