"""No quote is priced from a bad book or from our own orders, and none trades with another of ours."""

from halfspread.chaos.oracles.evidence import ACTION_NS, NEWS_NS, Oracle
from halfspread.chaos.oracles.limits import EXIT_BAND_BPS
from halfspread.chaos.oracles.market_record import HOLLOW_NS, MarketRecord
from halfspread.engine.instruments import BUY, Side
from halfspread.engine.units import BPS, NEVER, SECOND
from halfspread.sim.model.exchange import SELF_TRADE, SimFill
from halfspread.sim.model.matching import SimOrder

_OWN_ORDER_LAG_NS = 2 * SECOND  # For this long, an order of ours can pass for another's.
_HOLLOW_SPREAD_BPS = 50


class Pricing(Oracle):
    def on_order(self, market: MarketRecord, order: SimOrder) -> None:
        evidence = self.evidence
        if order.reason == SELF_TRADE:
            evidence.violation("self-trade", market.name, "an order crossed one of our own")
        if order.time_in_force == "ioc":
            return
        decided_ns = evidence.decided_since_ns(market)
        if market.bad_book_ns < decided_ns:
            evidence.violation("bad book", market.name, f"a quote was sent while it was {market.bad_book}")
        if evidence.is_clear(market) and market.bad_book_ns == NEVER:
            has_manual_order = not all(resting.client_id for resting in market.listing.matcher.resting)
            if market.one_sided_ns < decided_ns - _OWN_ORDER_LAG_NS and not has_manual_order:
                evidence.violation("bad book", market.name, "a quote was sent while it had an empty side")
            if self._is_plainly_hollow(market):
                low, high = market.reference_span(evidence.seen_since_ns(market))
                price = order.price_ticks * market.instrument.tick_float
                if price > high if order.side is BUY else price < low:
                    evidence.violation(
                        "hollow book", market.name, f"a quote at {price:g} crosses the reference price"
                    )
            if market.plan.strategy == "ladder" and market.parameter("fair_price", "mid").lower() == "mid":
                self._check_ladder(market, order)

    def on_fill(self, market: MarketRecord, fill: SimFill) -> None:
        evidence = self.evidence
        if not fill.is_maker and evidence.is_clear(market) and self._is_plainly_hollow(market):
            low, high = market.reference_span(evidence.seen_since_ns(market))
            far = market.price * market.spread_bps * BPS / 2
            if not low - far < fill.price < high + far:
                evidence.violation("hollow book", market.name, f"it traded at {fill.price} without waiting")
        if not fill.is_maker and evidence.is_clear(market) and fill.order.side.opposite in market.stubs.sides:
            low, high = market.reference_span(evidence.seen_since_ns(market))
            band = max(market.plan.limits.price_band_bps, EXIT_BAND_BPS) * BPS
            if not low * (1 - band) <= fill.price <= high * (1 + band):
                evidence.violation("stub order", market.name, f"it traded with one at {fill.price}")

    def _is_plainly_hollow(self, market: MarketRecord) -> bool:
        """One side's levels had just vanished when the order was decided, and the price had not moved."""
        evidence, since_ns = self.evidence, market.hollow_ns
        if not evidence.now_ns() - HOLLOW_NS < since_ns < evidence.decided_since_ns(market):
            return False
        if since_ns < evidence.started_ns + NEWS_NS:  # It may never have seen the book whole.
            return False
        if (
            market.spread_bps < _HOLLOW_SPREAD_BPS
            or market.bad_book
            or market.blind_until_ns > since_ns - NEWS_NS
        ):
            return False
        low, high = market.reference_span(since_ns - NEWS_NS)
        return (high - low) / market.price < market.spread_bps * BPS / 4

    def look(self) -> None:
        evidence = self.evidence
        for market in evidence.markets.values():
            exposed = evidence.has_bad_book(market) and bool(market.quotes())
            if evidence.owe(("bad book", market.name), exposed, ACTION_NS // 2, market):
                evidence.violation("bad book", market.name, "quotes were not pulled")

    def _check_ladder(self, market: MarketRecord, order: SimOrder) -> None:
        """Its prices are a known function of others' mid and the position, so ours in the mid would show."""
        since_ns, side = market.news_since_ns(self.evidence.seen_since_ns(market)), order.side
        if max(market.plans[-1][0], market.stubs.last_ns) > since_ns:
            return
        boldest = max if side is BUY else min
        mid = boldest(prices.mid for prices in market.prices_since(since_ns)) + side * market.blur
        size = market.parameter("order_size") or market.parameter("order_notional", 100) / mid
        shift_bps = boldest(
            -market.parameter("skew_bps", 0) * holding.position / size
            for holding in market.holdings_since(since_ns)
        )
        shift_bps += side * abs(shift_bps) * 0.1  # The size that it counts in moves with the mid.
        nearest = mid * (1 + (shift_bps - side * market.parameter("spread_bps", 10) / 2) * BPS)
        price = order.price_ticks * market.instrument.tick_float
        if (price - nearest) * side > 0 and not self._hides_others(market, side.opposite):
            detail = f"a quote is at {price:g}, and others' orders put it no nearer than {nearest:g}"
            self.evidence.violation("own orders", market.name, detail)

    def _hides_others(self, market: MarketRecord, side: Side) -> bool:
        """Others' best price is one that we have just left, so a book that lags may be showing our order."""
        since_ns, best = self.evidence.now_ns() - _OWN_ORDER_LAG_NS, market.listing.book.of(side).best
        return any(
            (order.market, order.side, order.price_ticks) == (market.listed_as, side, best)
            for order in market.exchange.ended_orders.values()
            if order.updated_ns > since_ns
        )
