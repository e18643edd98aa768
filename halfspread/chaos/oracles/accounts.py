"""What the bot reports of orders, position, PnL and funding is what the venue's books say."""

from decimal import Decimal
from itertools import accumulate, takewhile

from halfspread.chaos.oracles.evidence import ACTION_NS, NEWS_NS, Ending, Evidence, Oracle
from halfspread.chaos.oracles.market_record import MarketRecord
from halfspread.engine.checkpoint import MarketCheckpoint
from halfspread.engine.units import SECOND, ZERO, plain

_UNREAD_FUNDING_NS = 10 * SECOND  # A payment this near the end may have come after the last read.
_ROUNDING = 1e-6


class Accounts(Oracle):
    def __init__(self, evidence: Evidence) -> None:
        super().__init__(evidence)
        self._differences: dict[str, Decimal] = {}

    def look(self) -> None:
        evidence = self.evidence
        for name, market in evidence.markets.items():
            if (status := market.status) is None:
                continue
            key, difference = ("position", name), status.position - market.position
            if difference != self._differences.get(name):  # Another fill is on its way.
                evidence.restart_wait(key)
            self._differences[name] = difference
            if evidence.owe(key, bool(difference), ACTION_NS, market):
                detail = f"the bot has {plain(status.position)}, the venue {plain(market.position)}"
                evidence.violation("position", name, detail)
            differ = bool(status.unknown_orders) or not (
                0 <= status.open_orders - len(market.orders) <= self._just_ended(market)
            )
            if evidence.owe(("orders", name), differ, 3 * ACTION_NS, market):
                counts = f"{status.open_orders} open and {status.unknown_orders} unknown"
                evidence.violation(
                    "orders", name, f"the bot has {counts}, the venue {len(market.orders)} open"
                )

    def on_exit(self, ending: Ending) -> None:
        evidence, summary = self.evidence, ending.summary
        for name, market in evidence.markets.items():
            if market.orders and summary["clean_exit"]:
                evidence.violation("shutdown", name, f"{len(market.orders)} orders rest after a clean exit")
        if ending.in_storm and not evidence.is_clear(*evidence.markets.values()):
            return
        if not summary["clean_exit"]:
            evidence.violation("shutdown", "", "it was not confirmed in time")
        for market in evidence.markets.values():
            if not market.rules.watch_only:
                self._check_stored(market, ending)
        if evidence.starts == 1:  # A summary covers one run.
            markets = evidence.markets.values()
            funding = sum((market.funding for market in markets), ZERO)
            unread = sum((max(map(abs, _unread_funding(m, self._unread_since_ns(m)))) for m in markets), ZERO)
            if abs(Decimal(summary["funding"]) - funding) > unread:
                evidence.violation(
                    "funding", "", f"the summary has {summary['funding']}, not {plain(funding)}"
                )
            worth = sum(
                (m.cash + m.position * ending.stored.markets[m.name].price for m in markets if m.fills), ZERO
            )
            doubt = float(unread) + sum(market.cash_doubt for market in markets) + _ROUNDING
            if abs(Decimal(summary["pnl"]) - worth) > doubt and all(
                m.fills or not m.position for m in markets
            ):
                evidence.violation("pnl", "", f"the summary has {summary['pnl']}, not {plain(worth)}")

    def _just_ended(self, market: MarketRecord) -> int:
        """Where the account is polled, a busy bot always has orders whose end no list has shown yet."""
        if market.rules.pushes_fills:
            return 0
        since_ns = self.evidence.now_ns() - market.rules.read_lag_ns - NEWS_NS
        ended = takewhile(lambda o: o.updated_ns > since_ns, reversed(market.exchange.ended_orders.values()))
        return sum(order.market == market.listed_as for order in ended)

    def _check_stored(self, market: MarketRecord, ending: Ending) -> None:
        evidence, stored = self.evidence, ending.stored.markets[market.name]
        if stored.size != market.position:
            detail = f"the bot has {plain(stored.size)}, the venue {plain(market.position)}"
            evidence.violation("position", market.name, detail)
        elif error := cash_error(market, stored, self._unread_since_ns(market)):
            evidence.violation("cash", market.name, f"the bot is {plain(error)} from {plain(market.cash)}")

    def _unread_since_ns(self, market: MarketRecord) -> int:
        return self.evidence.now_ns() - _UNREAD_FUNDING_NS - market.rules.read_lag_ns


def cash_error(market: MarketRecord, stored: MarketCheckpoint, unread_since_ns: int) -> Decimal:
    """How far the stored cash is from the venue's. Zero if prices in doubt or unread funding explain it."""
    cash = stored.pnl - stored.size * stored.price
    error = min(abs(market.cash - unread - cash) for unread in _unread_funding(market, unread_since_ns))
    return error if error > market.cash_doubt + _ROUNDING else ZERO


def _unread_funding(market: MarketRecord, since_ns: int) -> list[Decimal]:
    """What the latest payments that no read has shown may add up to."""
    late = (
        p.amount
        for p in reversed(market.exchange.funding)
        if p.market == market.listed_as and p.time_ns >= since_ns
    )
    return list(accumulate(late, initial=ZERO))
