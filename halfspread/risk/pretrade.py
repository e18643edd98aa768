"""The checks that every order which may add to our exposure passes before it is sent."""

import math

from halfspread.engine.instruments import BUY, SELL, SIDES, Side
from halfspread.engine.market import Level, WantedTake
from halfspread.engine.order import Order
from halfspread.engine.reasons import NO_REASON, Reason
from halfspread.engine.stages import Levels
from halfspread.engine.units import BPS
from halfspread.risk.room import Room
from halfspread.risk.shares import AccountShares, Claim

Reasons = dict[Side, Reason]

# The price moves all the time, and must not cancel a quote that was sized to a notional limit at each tick.
_DRIFT_ALLOWED = 1.05
_WIDEST_HALF_SPREAD = 0.1


class PreTradeChecks:
    """One for each market. Every limit is applied to what is wanted, so that what rests follows it."""

    def __init__(self, room: Room, shares: AccountShares) -> None:
        self._room = room
        self._shares = shares
        self._market = room.market
        self.asked_notional = 0.0  # Of the quotes that would tie up money, were the market not reduce-only.

    def screen_quotes(self, asked: Levels, hedgeable_lots: dict[Side, int] | None) -> tuple[Levels, Reasons]:
        room, reasons = self._room, {BUY: NO_REASON, SELL: NO_REASON}
        levels = {BUY: self._priced(BUY, asked[BUY], reasons), SELL: self._priced(SELL, asked[SELL], reasons)}
        for side in SIDES:
            if levels[side]:
                self._cut(levels, side, *room.position_lots(side), reasons)
            if hedgeable_lots is not None:
                self._cut(levels, side, hedgeable_lots[side], Reason.NO_ROOM_TO_HEDGE, reasons)
        if room.limits.account.min_available_balance:
            self.asked_notional = sum(self._notional(levels[side]) for side in room.funded_sides)
        if room.reduce_only:
            for side in SIDES:
                self._cut(levels, side, self._market.closing_lots(side), room.reduce_only, reasons)
                levels[side] = [level._replace(reduce_only=True) for level in levels[side]]
        if room.limits.max_open_orders is not None:
            self._keep_nearest(levels, room.limits.max_open_orders, reasons)
        if self._shares.applies:
            self._cut_to_share(levels, reasons)
        return levels, reasons

    def screen_take(self, take: WantedTake) -> WantedTake | Reason:
        room, side, ticks = self._room, take.side, take.price_ticks
        if not room.account.rules.immediate_orders:
            return Reason.NO_IMMEDIATE_ORDERS
        if self._has_no_price():
            return Reason.BOOK_ONE_SIDED
        if self._market.prices.has_just_vanished(side.opposite):
            return Reason.BOOK_HOLLOW
        if not self._within_band(ticks):
            return Reason.PRICE_BAND
        lots, reason = self._sized(ticks, take.lots)
        if reason:
            return reason
        room_lots, reason = room.adding_lots(side)
        if take.reduce_only and self._market.closing_lots(side) < room_lots:
            room_lots, reason = self._market.closing_lots(side), Reason.NOTHING_TO_REDUCE
        lots = min(lots, room_lots)
        return take._replace(lots=lots) if self._market.instrument.meets_minimum(ticks, lots) else reason

    def quotes_over_limits(self, *, exactly: bool) -> list[Order]:
        """What rests is let differ from what is wanted, to keep its place in the queue. Not past a limit."""
        if not exactly and self._plainly_fit():
            return []
        return self._over_limits(self._market.staying_quotes, exactly)

    def _over_limits(self, quotes: list[Order], exactly: bool) -> list[Order]:
        market, room, drift = self._market, self._room, 1 if exactly else _DRIFT_ALLOWED
        quotes.sort(key=lambda order: (not order.is_exit, -order.side * order.price_ticks))
        share = self._shares.share_of(market)
        cash, over, kept = share.cash * drift, [], []
        for side in SIDES:
            closing_lots = market.closing_lots(side)
            lots = min(room.adding_lots(side, drift)[0], room.lots_up_to(share.gross_notional * drift, side))
            for rank, order in enumerate(order for order in quotes if order.side is side):
                cost = self._cost(order.price_ticks, order.resting_lots) if side is BUY else 0
                fits = (
                    order.resting_lots <= (closing_lots if order.is_exit else max(lots, 0)) and cost <= cash
                )
                if exactly:
                    fits = fits and order.resting_lots <= room.order_lots(order.price_ticks)
                    fits = fits and self._within_band(order.price_ticks, order.is_exit)
                if fits:
                    lots, cash = lots - order.resting_lots, cash - cost
                    closing_lots -= order.resting_lots * order.is_exit
                    kept.append((self._precedence(side, rank, order.is_exit), order))
                else:
                    over.append(order)
        slots = min(share.slots, room.limits.max_open_orders or math.inf)
        if len(kept) > slots:
            over += [entry[-1] for entry in sorted(kept)[int(slots) :]]
        return over

    def _plainly_fit(self) -> bool:
        """The usual case, which must be quick: only the position limit applies, and it is not near."""
        room, market, most_orders, lots = self._room, self._market, self._room.limits.max_open_orders, 0
        if market.untraced.by_venue_id or self._shares.applies or room.reduce_only:
            return False
        if most_orders and len(market.orders) > most_orders:
            return False
        for order in market.orders.values():
            if order.is_exit:
                return False
            lots += order.lots
        held = abs(market.position_size) + abs(market.doubted_size)
        return held + lots * market.instrument.lot_float < room.largest_position()

    def _priced(self, side: Side, asked: list[Level], reasons: Reasons) -> list[Level]:
        if not asked:
            return asked
        prices = self._market.prices
        if self._has_no_price():
            reasons[side] = Reason.BOOK_ONE_SIDED
            return []
        # A quote that would trade at once goes one tick behind the far side instead.
        far_ticks = prices.touch_ticks(side.opposite)
        best_passive = self._market.instrument.valid_ticks(far_ticks - side, side)
        closing_lots, levels = self._market.closing_lots(side), []
        # The mid of a hollow book is far off, and a quote set from it is run over when the levels return.
        fair_ticks = (
            prices.reference / self._market.instrument.tick_float if prices.is_hollow else side * math.inf
        )
        for level in asked:
            ticks, lots, reduce_only = level
            in_band = self._within_band(ticks, reduce_only)
            if in_band and (ticks - best_passive) * side > 0:
                ticks, in_band = best_passive, self._within_band(best_passive, reduce_only)
            lots, reason = self._sized(ticks, lots) if in_band else (0, Reason.PRICE_BAND)
            if (ticks - fair_ticks) * side > 0 and not reason:
                reason = Reason.BOOK_HOLLOW
            if reduce_only and not reason:
                lots = min(lots, closing_lots)
                if self._market.instrument.meets_minimum(ticks, lots):
                    closing_lots -= lots
                else:
                    reason = Reason.NOTHING_TO_REDUCE
            if reason:
                reasons[side] = reason
            else:
                levels.append(level if level[:2] == (ticks, lots) else Level(ticks, lots, reduce_only))
        return levels

    def _has_no_price(self) -> bool:
        """One side of such a book is a stub, and a bot that has just started cannot tell which."""
        prices, band = self._market.prices, max(_WIDEST_HALF_SPREAD, self._room.limits.price_band_bps * BPS)
        bid, ask = prices.bids.best, prices.asks.best
        return not prices.mark and ask - bid > band * (ask + bid) and bid > 0

    def _sized(self, ticks: int, lots: int) -> tuple[int, Reason]:
        if not self._market.instrument.meets_minimum(ticks, lots):
            return 0, Reason.BELOW_MINIMUM
        if lots <= (most_lots := self._room.order_lots(ticks)):
            return lots, NO_REASON
        return most_lots, NO_REASON if self._market.instrument.meets_minimum(
            ticks, most_lots
        ) else Reason.ORDER_SIZE

    def _within_band(self, ticks: int, is_exit: bool = False) -> bool:
        """Near the reference price, and near the mark too: a thin book can be far from the truth."""
        if not self._market.instrument.price_allowed(ticks):
            return False
        prices, price = self._market.prices, ticks * self._market.instrument.tick_float
        # The margin keeps float residue from deciding about a price right on the edge.
        band = (self._room.exit_band_bps if is_exit else self._room.limits.price_band_bps) * BPS + 1e-12
        if abs(price - (reference := prices.reference)) > band * reference:
            return False
        return is_exit or not prices.mark or abs(price - prices.mark) <= band * prices.mark

    def _cut(self, levels: Levels, side: Side, room_lots: int, reason: Reason, reasons: Reasons) -> None:
        """Reduce-only quotes take their room first, and then the others, from the best price outwards."""
        if sum([level.lots for level in levels[side]]) <= room_lots:
            return
        room_lots -= sum(level.lots for level in levels[side] if level.reduce_only)
        kept = []
        for level in levels[side]:
            if level.reduce_only:
                kept.append(level)
            elif self._market.instrument.meets_minimum(level.price_ticks, lots := min(level.lots, room_lots)):
                kept.append(level._replace(lots=lots))
                room_lots -= lots
            else:
                reasons[side] = reason
        levels[side] = kept

    def _cut_to_share(self, levels: Levels, reasons: Reasons) -> None:
        room, market = self._room, self._market
        sizes = {side: sum(level.lots for level in levels[side]) for side in SIDES}
        cost = sum(self._cost(level.price_ticks, level.lots) for level in levels[BUY])
        flags = [level.reduce_only for side in SIDES for level in levels[side]]
        claim = Claim(room.worst_notional(sizes), cost, len(flags), sum(flags))
        share = self._shares.claim(market, claim)
        if share.gross_notional < claim.gross_notional:
            for side in SIDES:
                self._cut(
                    levels, side, room.lots_up_to(share.gross_notional, side), Reason.POSITION_LIMIT, reasons
                )
        if share.cash < claim.cash:
            cash, bids = share.cash, []
            for level in sorted(levels[BUY], key=lambda level: not level.reduce_only):
                lots = min(level.lots, int(cash / self._cost(level.price_ticks, 1)))
                if self._market.instrument.meets_minimum(level.price_ticks, lots):
                    bids.append(level._replace(lots=lots))
                    cash -= self._cost(level.price_ticks, lots)
                else:
                    reasons[BUY] = Reason.NO_CASH
            levels[BUY] = sorted(bids, reverse=True)
        if share.slots < claim.slots:
            self._keep_nearest(levels, int(share.slots), reasons)

    def _cost(self, ticks: int, lots: int) -> float:
        """The cash that a bid ties up."""
        return self._room.notional(ticks, lots) if self._market.instrument.spot else 0.0

    def _notional(self, levels: list[Level]) -> float:
        return sum(self._room.notional(level.price_ticks, level.lots) for level in levels)

    def _precedence(self, side: Side, rank: int, is_exit: bool) -> tuple[bool, int, bool, int]:
        """Who gets an order slot first: exits, then the nearest, then the side that shrinks the position."""
        return not is_exit, rank, self._market.position_size * side > 0, -side

    def _keep_nearest(self, levels: Levels, count: int, reasons: Reasons) -> None:
        ranked = [
            (self._precedence(s, rank, q.reduce_only), s, q)
            for s in SIDES
            for rank, q in enumerate(levels[s])
        ]
        for _, side, level in sorted(ranked)[count:]:
            levels[side].remove(level)
            reasons[side] = Reason.OPEN_ORDER_LIMIT
