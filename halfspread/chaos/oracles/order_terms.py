"""Each order is one that the venue can take, and an immediate one has a cause and cannot overshoot."""

from halfspread.chaos.oracles.evidence import CallOracle, Evidence
from halfspread.chaos.oracles.market_record import MarketRecord
from halfspread.engine import events as ev
from halfspread.engine.requests import OrderSpec

_STOPS = ("stop_loss_bps", "take_profit_bps", "flatten_after_s")


class OrderTerms(CallOracle):
    def __init__(self, evidence: Evidence) -> None:
        super().__init__(evidence)
        self._filled_ids: set[int] = set()
        self._faulty_venues: set[str] = set()
        self._deposits = {venue: markets[0].exchange.deposits for venue, markets in evidence.accounts.items()}

    def on_told(self, event: ev.Event) -> None:
        if isinstance(event, ev.Fill) and event.client_id:
            self._filled_ids.add(event.client_id)
        elif isinstance(event, ev.VenueFault):
            self._faulty_venues.add(event.venue)
        elif isinstance(event, ev.BatchReply):
            is_short = any(verdict.outcome is ev.Outcome.NO_FUNDS for verdict in event.verdicts)
            if is_short and self._knows_spot_funds(event.venue):
                self.evidence.violation("funds", event.venue, "an order lacked the coins or the cash")

    def on_resume(self) -> None:
        self._faulty_venues.clear()

    def on_order_sent(self, market: MarketRecord, order: OrderSpec) -> None:
        evidence, instrument = self.evidence, market.instrument
        notional = instrument.price(order.price_ticks) * instrument.size(order.lots)
        if order.lots < instrument.min_lots or notional < instrument.min_notional:
            evidence.violation(
                "order size", market.name, f"an order worth {notional:.2f} is below the minimum"
            )
        if order.replaces in self._filled_ids:
            evidence.violation("replace", market.name, "an order was replaced after a fill")
        if order.immediate:
            self._check_immediate(market, may_add=not (order.reduce_only or instrument.spot))

    def _check_immediate(self, market: MarketRecord, may_add: bool) -> None:
        evidence = self.evidence
        if may_add and market.venue in self._faulty_venues:
            evidence.violation("faulty venue", market.name, "an immediate order may add to the position")
        if any(not m.is_built_in or m.parameter("hedge_market") for m in evidence.markets.values()):
            return
        if may_add:
            evidence.violation("exit flag", market.name, "an exit lacks the venue's reduce-only flag")
        has_stop = any(market.parameter(name) is not None for name in _STOPS)
        if not (has_stop or evidence.flattening or market.plan.limits.on_halt == "flatten"):
            evidence.violation("needless exit", market.name, "nothing asks for the position to be closed")

    def _knows_spot_funds(self, venue: str) -> bool:
        """Only a read tells of a transfer, and a dropped market's bids tie up cash unseen."""
        evidence, markets = self.evidence, self.evidence.accounts[venue]
        is_untouched = markets[0].exchange.deposits == self._deposits[venue] and evidence.starts == 1
        return markets[0].instrument.spot and is_untouched and evidence.is_clear(*markets)
