"""What the parts of one simulator have in common: its books, clock, faults and count of offences."""

import logging
import time

from halfspread.sim.model.exchange import Exchange, SimMarket
from halfspread.sim.wire.faults import StagedFaults

log = logging.getLogger(__name__)


class VenueState:
    def __init__(self, exchange: Exchange, *, is_spot: bool) -> None:
        self.exchange = exchange
        self.is_spot = is_spot
        self.markets = {market.instrument.symbol: market for market in exchange.markets.values()}
        self.delisted: set[str] = set()  # Symbols. Their markets stay, for the rows that name them.
        self.faults = StagedFaults()
        self.limit_violations = self.bad_signatures = self.nonce_errors = 0
        self.skew_ns = 0
        self._epoch_ns = time.time_ns() - time.monotonic_ns()

    @property
    def listed(self) -> dict[str, SimMarket]:
        if not self.delisted:
            return self.markets
        return {symbol: market for symbol, market in self.markets.items() if symbol not in self.delisted}

    def now_ns(self) -> int:
        """The venue's clock, which a fault can skew. Count limits with `time.monotonic_ns`."""
        return self._epoch_ns + time.monotonic_ns() + self.skew_ns

    def is_crossed(self, market: SimMarket) -> bool:
        fault = self.faults.active("cross_book")
        return fault is not None and (fault.symbol or next(iter(self.markets))) == market.instrument.symbol

    def violation(self, what: str) -> None:
        self.limit_violations += 1
        log.warning("simulator: limit broken: %s", what)
