"""A position that should be closed is closed, and hedged legs stay in step."""

import math

from halfspread.chaos.oracles.evidence import ACTION_NS, NEWS_NS, Ending, Evidence, Oracle
from halfspread.chaos.oracles.market_record import MarketRecord
from halfspread.engine.events import OrderStatus
from halfspread.engine.instruments import BUY, SELL
from halfspread.engine.units import BPS, SECOND
from halfspread.sim.model.exchange import SimFill
from halfspread.sim.model.matching import SimOrder

_PRICE_MARGIN = 1.1  # Limits on notionals are judged at prices that have since moved.


class WayOut(Oracle):
    def __init__(self, evidence: Evidence) -> None:
        super().__init__(evidence)
        self._legs = {
            name: [market, *filter(None, [evidence.named(market, "hedge_market")])]
            for name, market in evidence.markets.items()
            if market.plan.strategy
        }
        self._longest_flatten_ns = int(evidence.config.execution.shutdown_timeout_s * SECOND) - ACTION_NS
        self._bared = dict.fromkeys(self._legs, 0.0)  # Net size that immediate orders have opened up.

    def on_order(self, market: MarketRecord, order: SimOrder) -> None:
        evidence, legs = self.evidence, self._legs.get(market.name, [])
        if len(legs) < 2 or order.time_in_force == "ioc" or order.status is OrderStatus.REJECTED:
            return
        since_ns = evidence.seen_since_ns(market)
        if evidence.is_clear(market) and market.plans[-1][0] < since_ns:
            net = sum(min(h.position * order.side for h in leg.holdings_since(since_ns)) for leg in legs)
            worth = (net + market.size_of(order)) * legs[1].price_span(since_ns).low
            if worth > (cap := market.parameter("max_unhedged_notional", 200)) * 1.001:
                detail = f"a quote could leave {worth:.2f} unhedged, over {cap:g}"
                evidence.violation("net exposure", market.name, detail)

    def on_fill(self, market: MarketRecord, fill: SimFill) -> None:
        for name, legs in self._legs.items():
            if len(legs) < 2 or market not in legs:
                continue
            net = _net(legs)
            growth = abs(net) - abs(net - float(fill.size) * fill.order.side)
            self._bared[name] = min(abs(net), max(0.0, self._bared[name] + growth * (not fill.is_maker)))
            step = max(plan.limits.max_order_notional for leg in legs for _, plan in leg.plans)
            step += sum(leg.least_size for leg in legs) * market.price  # No step leaves less than an order.
            # A step that is valued at a stub's price is of another size.
            if not self.evidence.is_clear(*legs) or any(self._may_believe_a_stub(leg) for leg in legs):
                self._bared[name] = 0.0
            elif (bared := self._bared[name] * market.price) > step * _PRICE_MARGIN:
                detail = f"immediate orders bared {bared:.2f}, more than one step of {step:g}"
                self.evidence.violation("net exposure", name, detail)

    def look(self) -> None:
        for name, legs in self._traded_legs():
            if why := self._why_close(legs) if self._can_close(legs) else "":
                why = f"{legs[0].position:f} is still held despite {why}"
            can_trade = all(self._has_liquidity(leg, float(leg.position)) for leg in legs)
            self._await_fill("way out", name, why, legs, can_trade)
            if len(legs) > 1:
                why = f"{_net(legs):g} stays unhedged" if self._must_hedge(legs) else ""
                self._await_fill("net exposure", name, why, legs, self._can_trade_net(legs))

    def on_exit(self, ending: Ending) -> None:
        evidence = self.evidence
        for name, legs in self._traded_legs():
            if ending.in_storm and not evidence.is_clear(*legs):
                continue
            tradable = all(
                max(x.rough_ns, x.blind_until_ns) < evidence.now_ns() - ACTION_NS and not x.bad_book
                for x in legs
            )
            is_out_of_time = evidence.now_ns() > evidence.stopped_ns + self._longest_flatten_ns
            was_filling = max(leg.last_taken_ns for leg in legs) > evidence.now_ns() - ACTION_NS
            if (
                ending.flattened
                and tradable
                and not (is_out_of_time and was_filling)
                and self._can_close(legs)
            ):
                evidence.violation("way out", name, f"stop --flatten left {legs[0].position:f}")
            if len(legs) > 1 and abs(net := _net(legs)) >= max(leg.least_size for leg in legs):
                if not ending.summary["unhedged"] and not any(leg.outside_size for leg in legs):
                    evidence.violation("net exposure", name, f"the summary hides {net:g} unhedged")
                elif tradable and self._must_hedge(legs):
                    evidence.violation("net exposure", name, f"it stopped with {net:g} unhedged")

    def _traded_legs(self) -> list[tuple[str, list[MarketRecord]]]:
        return [(name, legs) for name, legs in self._legs.items() if name in self.evidence.markets]

    def _await_fill(self, check: str, name: str, why: str, legs: list[MarketRecord], can_trade: bool) -> None:
        evidence, key = self.evidence, (check, name)
        progress_ns = max(leg.last_taken_ns for leg in legs)
        if progress_ns > evidence.owed_since_ns.get(key, 0) or not can_trade:
            evidence.restart_wait(key)
        if evidence.owe(key, bool(why), ACTION_NS, *legs):
            evidence.violation(check, name, why)

    def _may_believe_a_stub(self, market: MarketRecord) -> bool:
        return market.stubs.may_be_believed and market.stubs.last_ns > self.evidence.now_ns() - ACTION_NS

    def _can_trade_net(self, legs: list[MarketRecord]) -> bool:
        """A stub in the quoted market is no reason to leave a fill bare."""
        (quoted, hedge), net = legs, _net(legs)
        needs_only_hedge = quoted.stubs.sides and self._is_plain_stub(quoted) and _has_room(hedge, net)
        return self._has_liquidity(hedge, net) and (
            bool(needs_only_hedge) or self._has_liquidity(quoted, net)
        )

    def _is_plain_stub(self, market: MarketRecord) -> bool:
        return market.stubs.is_steady and not self.evidence.has_bad_book(market)

    def _has_liquidity(self, market: MarketRecord, size_to_shed: float) -> bool:
        """Without a book an order is priced from the mark, which must then be near the touch."""
        if market.stubs.sides:
            return (
                self._is_plain_stub(market) and (BUY if size_to_shed > 0 else SELL) not in market.stubs.sides
            )
        if market.rough_ns > self.evidence.now_ns() - SECOND:
            return False
        near_mark = not market.instrument.spot and market.spread_bps < 2
        return near_mark or not self.evidence.has_bad_book(market)

    def _can_close(self, legs: list[MarketRecord]) -> bool:
        return all(leg.is_open and _can_take(leg) for leg in legs)

    def _must_hedge(self, legs: list[MarketRecord]) -> bool:
        evidence, hedge, net = self.evidence, legs[1], _net(legs)
        if abs(net) < max(leg.least_size for leg in legs) or not _can_take(hedge):
            return False
        by_hand = evidence.paused_ns <= evidence.now_ns() and not evidence.is_clear(*legs)
        # A fault lasts until `resume`. One that comes during a stop shows in no status.
        faulty = (leg for leg in legs if leg.venue in evidence.venue_faults)
        if by_hand or any(leg.is_halted or evidence.stopping for leg in faulty):
            return False
        needs_no_margin = not hedge.instrument.spot and 0 < net / (float(hedge.position) or math.inf) <= 1
        return (hedge.has_funds or needs_no_margin) and (_has_room(hedge, net) or _can_take(legs[0]))

    def _why_close(self, legs: list[MarketRecord]) -> str:
        market, now_ns = legs[0], self.evidence.now_ns()
        if market.is_halted and market.plan.limits.on_halt == "flatten":
            return 'on_halt = "flatten"'
        after_s = market.parameter("flatten_after_s")
        if after_s is not None and now_ns > market.opened_ns + after_s * SECOND:
            return "flatten_after_s"
        stop_bps, take_bps = market.parameter("stop_loss_bps"), market.parameter("take_profit_bps")
        if not (stop_bps or take_bps):
            return ""
        is_sure = self.evidence.last_trouble_ns(legs) <= min(leg.opened_ns for leg in legs)
        least = most = 0.0
        for leg in legs:
            if not (entries := [float(leg.listing.entry_price)] if is_sure else self._entry_bounds(leg)):
                return ""
            prices = leg.reference_span(now_ns - NEWS_NS)
            gains = [float(leg.position) * (price - entry) for price in prices for entry in entries]
            least, most = least + min(gains), most + max(gains)
        one_bp = abs(float(market.position)) * market.price * BPS
        if stop_bps and most < -stop_bps * one_bp * _PRICE_MARGIN:
            return "stop_loss_bps"
        return "take_profit_bps" if take_bps and least > take_bps * one_bp * _PRICE_MARGIN else ""

    def _entry_bounds(self, market: MarketRecord) -> list[float]:
        """After a restart, fills may be booked in another order. Other faults can bring in any price."""
        evidence, fills = self.evidence, market.fills
        is_whole = len(fills) != fills.maxlen and not (market.cash_doubt or market.returned_ns)
        if not (fills and is_whole) or evidence.venue_trouble_ns[market.venue] > 0:
            return []
        return [float(bound(fill.price for fill in fills)) for bound in (min, max)]


def _net(legs: list[MarketRecord]) -> float:
    return float(sum(leg.position for leg in legs))


def _has_room(hedge: MarketRecord, net: float) -> bool:
    limits = hedge.plan.limits
    notional = min(limits.max_position_notional, limits.account.max_gross_notional or float("inf"))
    cap = min(notional / hedge.price, limits.max_position or float("inf"))
    return abs(float(hedge.position) - net) * _PRICE_MARGIN < cap


def _can_take(market: MarketRecord) -> bool:
    big_enough = market.plan.limits.max_order_notional >= market.least_size * market.price
    return market.rules.immediate_orders and big_enough and (market.has_funds or not market.instrument.spot)
