"""An operator who takes a market out of the config at one restart, and puts it back at a later one.

Cancelling the orders there is the live shell's job. Here they stay, as they do when its cancels fail.
"""

import random

from halfspread.chaos.oracles.evidence import Evidence
from halfspread.chaos.oracles.market_record import MarketRecord
from halfspread.chaos.oracles.referee import Referee
from halfspread.engine.checkpoint import Checkpoint
from halfspread.engine.units import MINUTE

_CHANCE = 0.5
_LONGEST_ABSENCE_NS = 15 * MINUTE  # The bot rereads only 20 minutes of fills and funding.


class Dropping:
    def __init__(self, referee: Referee, seed: int) -> None:
        self._referee, self._evidence = referee, referee.evidence
        self._rng = random.Random(f"dropping {seed}")
        self._dropped_ns = 0
        self.market = ""  # The one that is out of the config now.

    def wants_it_back(self) -> bool:
        return self._may_return() and self._rng.random() < _CHANCE

    def before_restart(self, saved: Checkpoint) -> bool:
        """Edits the config. True if the market is back."""
        if self._may_return():
            self._referee.on_return(self.market, saved.markets[self.market])
            self.market = ""
            return True
        if not self.market and (spare := self._spare_markets(saved)) and self._rng.random() < _CHANCE:
            self.market, self._dropped_ns = self._rng.choice(spare), self._evidence.now_ns()
            self._referee.on_drop(self.market, saved.markets[self.market])
        return False

    def _may_return(self) -> bool:
        return bool(self.market) and self._evidence.now_ns() < self._dropped_ns + _LONGEST_ABSENCE_NS

    def _spare_markets(self, saved: Checkpoint) -> list[str]:
        return [m.name for m in spare_markets(self._evidence) if saved.markets[m.name].has_ledger]


def spare_markets(evidence: Evidence) -> list[MarketRecord]:
    """Those that neither their venue nor any strategy needs."""
    markets = evidence.markets.values()
    if not all(market.is_built_in for market in markets):
        return []
    named = {str(value).casefold() for market in markets for value in market.plan.parameters.values()}
    return [
        market
        for market in markets
        if any(other.plan.strategy for other in evidence.accounts[market.venue] if other is not market)
        and market.name.casefold() not in named
        and not market.parameter("hedge_market")
    ]
