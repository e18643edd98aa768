"""How much a market's limits, and its account's, leave room for."""

import math
from collections.abc import Mapping

from halfspread.engine.account import Account
from halfspread.engine.instruments import BUY, SELL, SIDES, Side
from halfspread.engine.market import Market, WantedTake
from halfspread.engine.reasons import NO_REASON, Reason
from halfspread.engine.units import MS, NEVER, SECOND, ZERO
from halfspread.risk.limits import BOOK_AGE_MS, BOOK_DELAY_MS, PRICE_BAND_BPS, RiskLimits


class Room:
    """One for each market."""

    def __init__(self, account: Account, market: Market, limits: RiskLimits) -> None:
        self.account = account
        self.market = market
        self.retune(limits)
        self.short_of_margin = NO_REASON  # The tripwires'.
        self.closes_by_quotes = False  # The exposure stage's, on a venue with no immediate orders.
        self.funded_sides = (BUY,) if market.instrument.spot else SIDES  # Whose orders tie up money.

    def retune(self, limits: RiskLimits) -> None:
        self.limits = limits
        self.burst_window_ns = int(self.limits.burst_window_s * SECOND)
        age_ms, delay_ms = self.limits.max_book_age_ms, self.limits.max_book_delay_ms
        self._book_limits_ns = int(age_ms * MS), int(delay_ms * MS)
        self._exit_book_limits_ns = int(max(age_ms, BOOK_AGE_MS) * MS), int(max(delay_ms, BOOK_DELAY_MS) * MS)

    @property
    def reduce_only(self) -> Reason:
        """Why the position may only shrink."""
        return self.short_of_margin or (Reason.CLOSING if self.closes_by_quotes else NO_REASON)

    @property
    def exit_band_bps(self) -> float:
        """Here and for the book's age, a setting can loosen the default for exits, and cannot tighten it."""
        return max(self.limits.price_band_bps, PRICE_BAND_BPS)

    def book_problem(self, now_ns: int, for_exits: bool = False) -> Reason:
        """Why nothing may be priced from the book. A side that holds only our own orders is empty."""
        prices = self.market.prices
        max_age_ns, max_delay_ns = self._exit_book_limits_ns if for_exits else self._book_limits_ns
        problem = prices.book.problem(now_ns, self.account.clock_offset_ns, max_age_ns, max_delay_ns)
        return problem or (NO_REASON if prices.bids.best and prices.asks.best else Reason.BOOK_ONE_SIDED)

    def needs_snapshot(self, now_ns: int) -> bool:
        """Asks at half the age limit, so that a market that is merely quiet keeps its quotes."""
        max_age_ns, max_delay_ns = self._book_limits_ns
        problem = self.market.prices.book.problem(
            now_ns, self.account.clock_offset_ns, max_age_ns // 2, max_delay_ns
        )
        return problem is not NO_REASON and problem is not Reason.BOOK_ONE_SIDED

    def notional(self, ticks: int, lots: int) -> float:
        return ticks * lots * self.market.instrument.tick_float * self.market.instrument.lot_float

    def order_lots(self, ticks: int) -> int:
        """The largest single order at this price."""
        instrument = self.market.instrument
        lots = instrument.round_size(self.limits.max_order_notional / (ticks * instrument.tick_float))
        return lots if (venue_cap := instrument.largest_lots(ticks)) is None else min(lots, venue_cap)

    def largest_position(self, drift: float = 1.0) -> float:
        """In base units, on either side."""
        limits, reference = self.limits, self.market.prices.reference
        size = limits.max_position_notional * drift / reference if reference else 0.0
        return limits.max_position if limits.max_position is not None and limits.max_position < size else size

    def position_lots(self, side: Side, drift: float = 1.0) -> tuple[int, Reason]:
        """How far the booked position may move this way, and what sets that bound."""
        market = self.market
        room, reason = self.largest_position(drift) - market.furthest_size(side), Reason.POSITION_LIMIT
        # A read that is not believed narrows the limit, but never keeps the ledger's position from closing.
        if room < (closing := -market.position_size * side):
            room = closing
        if side is SELL and market.instrument.spot:
            coins = float(market.reported_size)
            if coins < room:
                room, reason = coins, Reason.NO_COINS
        return market.instrument.round_size(room) if room > 0 else 0, reason

    def adding_lots(self, side: Side, drift: float = 1.0) -> tuple[int, Reason]:
        """The same, held to the position while the market is reduce-only."""
        room = self.position_lots(side, drift)
        return min(room, (self.market.closing_lots(side), why)) if (why := self.reduce_only) else room

    def lots_up_to(self, gross_notional: float, side: Side) -> int:
        """How far the position may move this way within a notional. It may always shrink."""
        market = self.market
        if gross_notional == math.inf:
            return NEVER
        size = gross_notional / (market.prices.reference or math.inf) - market.furthest_size(side)
        return max(self.market.instrument.round_size(max(0.0, size)), market.closing_lots(side))

    def worst_notional(self, lots: Mapping[Side, int]) -> float:
        return _worst_notional(self.market, lots)

    def free_lots(self, order: WantedTake) -> int:
        """Worst case: every order on this side fills, whether resting, in flight or unknown."""
        market, side = self.market, order.side
        lots = (self.position_lots(side) if order.reduce_only else self.adding_lots(side))[0]
        if self.limits.account.max_gross_notional is not None:
            lots = min(lots, self.lots_up_to(self._gross_left(with_orders=True), side))
        if market.untraced.by_venue_id and not order.is_exit and lots <= market.closing_lots(side):
            # The position may always close, but an earlier run's orders may have closed it already.
            lots -= market.instrument.round_size(market.untraced.sizes[side])
        lots -= market.exposure_lots(side)
        if order.reduce_only:  # A venue counts all such orders against the position together.
            closing = [o.exposure_lots for o in market.orders.values() if o.side is side and o.is_exit]
            lots = min(lots, market.closing_lots(side) - sum(closing))
        if market.instrument.spot:
            lots = min(lots, self._affordable_lots(side, order.price_ticks, with_orders=True))
            # No flag stops an exit from selling what a quote has just sold, so it has its side to itself.
            if (take := market.take) and take.reduce_only and take.side is side:
                lots = (
                    min(lots, market.closing_lots(side) - market.exposure_lots(side)) if order is take else 0
                )
        return lots

    def cleared_lots(self, side: Side, ticks: int, gross_share: float = 1.0) -> tuple[int, Reason]:
        """The room that an exit or a hedge has, once every quote is out of its way."""
        gross = self._gross_left(with_orders=False)
        if gross < math.inf:
            held = self.worst_notional({BUY: 0, SELL: 0})
            gross = held + (gross - held) * gross_share
        return min(
            self.adding_lots(side),
            (self.lots_up_to(gross, side), Reason.POSITION_LIMIT),
            (self._affordable_lots(side, ticks, with_orders=False), Reason.NO_CASH),
        )

    def may_add_order(self) -> bool:
        account, limits = self.account, self.limits
        if limits.max_open_orders is not None and len(self.market.orders) >= limits.max_open_orders:
            return False
        count, most = len(account.orders), limits.account.max_open_orders
        # The venue's last slot is for exits.
        return count < account.rules.max_open_orders - 1 and (most is None or count < most)

    def cash(self) -> float:
        """On spot, less the fee that a venue may take from it."""
        balance = self.account.balances.get(self.market.instrument.quote)
        return float(balance.total / (1 + max(ZERO, self.market.instrument.taker_fee))) if balance else 0.0

    def _gross_left(self, *, with_orders: bool) -> float:
        """What the account's cap leaves for this market, when every other takes its worst case."""
        if (left := self.limits.account.max_gross_notional) is None:
            return math.inf
        for other in self.account.markets.values():
            if other is not self.market:
                if not other.position_known:
                    return 0.0
                left -= _worst_notional(other, {s: other.exposure_lots(s) * with_orders for s in SIDES})
        return left

    def _affordable_lots(self, side: Side, price_ticks: int, *, with_orders: bool) -> int:
        instrument = self.market.instrument
        if not (instrument.spot and side is BUY):
            return NEVER
        cash = self.cash()
        for market in self.account.markets.values() if with_orders else ():
            other = market.instrument
            if other.quote == instrument.quote:
                bids = (o.exposure_lots * o.price_ticks for o in market.orders.values() if o.side is BUY)
                cash -= sum(bids) * other.tick_float * other.lot_float
        return instrument.round_size(max(0.0, cash) / (price_ticks * instrument.tick_float))


def _worst_notional(market: Market, lots: Mapping[Side, int]) -> float:
    """The position's notional, if orders of these sizes filled on whichever side is worse."""
    lot = market.instrument.lot_float
    return (
        max(market.furthest_size(BUY) + lots[BUY] * lot, market.furthest_size(SELL) + lots[SELL] * lot)
        * market.prices.reference
    )
