"""Real quotes rest on both sides, unless the venue's books or the strategy's own choice say why not."""

from halfspread.chaos.oracles.evidence import NEWS_NS, Evidence, Oracle
from halfspread.chaos.oracles.market_record import MarketRecord
from halfspread.engine.instruments import SIDES, Side
from halfspread.engine.reasons import QUOTA_REASONS, Reason
from halfspread.engine.units import SECOND

# A minute's rate budget may be spent, and refusals build up a wait of 32 s.
_QUOTING_NS = 75 * SECOND
_ENGINE_REASONS = frozenset(Reason)
# These follow from what a strategy asked for, which the venue never sees.
_ASKED_FOR = frozenset({Reason.PRICE_BAND, Reason.BELOW_MINIMUM, Reason.ORDER_SIZE})
_ALWAYS_QUOTE = ("ladder", "grid", "cross_venue")
_ROOM_MARGIN = 1.1


class Quoting(Oracle):
    def look(self) -> None:
        evidence = self.evidence
        for name, market in evidence.markets.items():
            if not market.plan.strategy or market.status is None or not market.prices:
                continue
            resting = {quote.side for quote in market.quotes()}
            for side in SIDES:
                key, activity = ("quoting", name, side), market.status.activity[side]
                missing = side not in resting and not self._is_excused(market, side, activity)
                if missing and self._must_wait(market):
                    evidence.restart_wait(key)
                within_ns = _QUOTING_NS + int(
                    (market.plan.limits.pause_s + market.plan.limits.burst_window_s) * SECOND
                )
                if evidence.owe(key, missing, within_ns, market):
                    detail = f"no {'bid' if side > 0 else 'ask'} rests, and the bot says: {activity}"
                    evidence.violation("quoting", name, detail)

    def _legs(self, market: MarketRecord) -> list[MarketRecord]:
        named = (self.evidence.named(market, name) for name in ("hedge_market", "fair_price"))
        return [market, *filter(None, named)]

    def _must_wait(self, market: MarketRecord) -> bool:
        """For something that passes."""
        evidence, now_ns = self.evidence, self.evidence.now_ns()
        legs = self._legs(market)
        if evidence.paused_ns <= now_ns or any(map(evidence.has_bad_book, legs)):
            return True
        if any(leg.stubs.sides for leg in legs):
            return True
        # A fill shows that it quoted, or is closing, and may have begun a pause.
        return any(leg.fills and leg.fills[-1].time_ns > now_ns - NEWS_NS for leg in legs) or any(
            _moves_fast(leg, now_ns) for leg in legs
        )

    def _is_excused(self, market: MarketRecord, side: Side, activity: str) -> bool:
        evidence, legs = self.evidence, self._legs(market)
        # Whether a halt is right is for the oracle of losses.
        if any(leg.status and leg.status.state == "halted" for leg in legs):
            return True
        if activity in _ASKED_FOR or (activity in QUOTA_REASONS and market.rules.quota):
            return True
        has_stop = market.parameter("stop_loss_bps") or market.parameter("take_profit_bps")
        if has_stop and not market.rules.immediate_orders and market.position * side > 0:
            return True  # There a stop makes the market reduce-only.
        own_price = market.parameter("fair_price", "mid").lower() == "mid"
        by_choice = activity not in _ENGINE_REASONS or activity == Reason.NO_QUOTE_WANTED
        by_choice |= activity == Reason.OWN_CROSS and not market.orders  # It asks for a bid above its ask.
        if by_choice and not (market.plan.strategy in _ALWAYS_QUOTE and own_price):
            return True
        if not all(leg.has_funds for leg in legs) or not _has_room(evidence, market, side):
            return True
        if hedge := evidence.named(market, "hedge_market"):
            unhedged = float(market.position + hedge.position) * side + market.least_size
            is_full = unhedged * market.price * _ROOM_MARGIN > market.parameter("max_unhedged_notional", 200)
            return is_full or not _has_room(evidence, hedge, side.opposite)
        return not market.is_built_in and activity in (Reason.NOTHING_TO_REDUCE, Reason.NO_ROOM_TO_HEDGE)


def _has_room(evidence: Evidence, market: MarketRecord, side: Side) -> bool:
    """For the smallest order, even within an equal share of the account's limits."""
    limits, account = market.plan.limits, evidence.accounts[market.venue]
    size = (float(market.position) * side + market.least_size) * _ROOM_MARGIN
    if size > min(limits.max_position_notional / market.price, limits.max_position or size):
        return False
    if cap := limits.account.max_gross_notional:
        others = sum(abs(float(x.position)) * x.price for x in account if x.position and x is not market)
        share = (cap - others * _ROOM_MARGIN) / len(account)
        if size > abs(market.position) and size * market.price > share:
            return False
    slots = min(limits.max_open_orders or 2, (limits.account.max_open_orders or 1000) // len(account))
    return slots >= 2


def _moves_fast(market: MarketRecord, now_ns: int) -> bool:
    limits = market.plan.limits
    if not limits.max_move_bps:
        return False
    low, high = market.reference_span(now_ns - int(limits.burst_window_s * SECOND))
    return (high / low - 1) * 10_000 > limits.max_move_bps
