"""Accounts with little margin, and the halt that a liquidation must bring."""

from decimal import Decimal

from halfspread.chaos.dice import Dice
from halfspread.chaos.oracles.evidence import NEWS_NS, Evidence
from halfspread.chaos.oracles.referee import Referee
from halfspread.config.model import Config
from halfspread.engine.units import NEVER
from halfspread.sim.model.exchange import Exchange
from halfspread.sim.model.margin import Margin
from halfspread.sim.model.synthetic import START_PRICE
from halfspread.sim.wire.server import SimServer

_ANNOUNCE_LIQUIDATION = ("sodex-perps", "sunx")


def leave_little_margin(exchange: Exchange, config: Config, venue: str, dice: Dice) -> None:
    """About enough for one market's position limit, or less."""
    instruments = [market.instrument for market in exchange.markets.values()]
    limit = config.plan_for(f"{venue}:{instruments[0].symbol}").limits.max_position_notional
    leverage = 1 if instruments[0].spot else dice.choice((20, 40, 40))
    exchange.open_on(Margin(Decimal(f"{limit / leverage * dice.choice((0.5, 1, 2)):.2f}"), leverage))
    for instrument in instruments:
        if instrument.spot:
            coins = limit / START_PRICE * dice.choice((0, 0.4, 2))
            exchange.transfer(Decimal(f"{coins:.4f}"), instrument.market)


def lose_elsewhere(server: SimServer, dice: Dice, referee: Referee, venue: str) -> None:
    """A loss outside the bot's markets takes most or all of what stands between it and liquidation."""
    exchange = server.exchange
    held = [market for market in exchange.markets.values() if market.position and not market.instrument.spot]
    if exchange.margin and held and dice.strikes("loss_elsewhere"):
        referee.note(venue, "loss_elsewhere")
        cushion = exchange.margin.cushion(exchange.wallet, held)
        exchange.transfer(-round(cushion * Decimal(dice.choice(("0.8", "0.97", "1.05"))), 4))
        server.on_holdings(None)


class LiquidationHalt:
    """Where the venue announces a liquidation, a bot that can hear of it halts that venue."""

    def __init__(self, evidence: Evidence, venue: str, exchange: Exchange) -> None:
        self._evidence, self._venue = evidence, venue
        self._announced_ns = NEVER
        tell_referee = exchange.on_liquidation

        def on_liquidation() -> None:
            is_listening = evidence.died_ns == NEVER and evidence.now_ns() > evidence.started_ns + NEWS_NS
            if is_listening and evidence.is_clear(*evidence.accounts[venue]):
                self._announced_ns = evidence.now_ns()
            tell_referee()  # To which it is a fault that excuses everything for a while.

        if evidence.config.venues[venue].kind in _ANNOUNCE_LIQUIDATION:
            exchange.on_liquidation = on_liquidation

    def look(self) -> None:
        evidence, announced_ns = self._evidence, self._announced_ns
        if evidence.now_ns() < announced_ns + NEWS_NS:
            return
        self._announced_ns = NEVER
        # Its own fills count as trouble too, in the same instant.
        is_disturbed = evidence.troubled_until_ns[self._venue] > announced_ns
        is_overruled = evidence.stopping or max(evidence.resumed_ns, evidence.started_ns) > announced_ns
        is_halted = all(market.is_halted for market in evidence.accounts[self._venue])
        if not (is_halted or is_disturbed or is_overruled):
            evidence.violation("liquidation", self._venue, "the bot did not halt after one")
