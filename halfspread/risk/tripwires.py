"""Conditions that hold a market back for a while, and clear by themselves."""

from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

from halfspread.engine.market import Market
from halfspread.engine.reasons import NO_REASON, Reason
from halfspread.engine.units import BPS, SECOND
from halfspread.risk.pretrade import PreTradeChecks
from halfspread.risk.room import Room

_MARGIN_CUSHION = 1.1  # The margin that quotes take is an estimate.
_CANCELS_NS = 2 * SECOND


class _Margin(NamedTuple):
    tied_up: float
    notional: float  # Of the positions and orders that tie it up.
    time_ns: int


class _Recent:
    """How far a total has risen lately."""

    def __init__(self) -> None:
        self._times_ns: deque[int] = deque()
        self._total = 0

    def count(self, total: int, now_ns: int, since_ns: int) -> int:
        times_ns = self._times_ns
        if total != self._total:
            times_ns.extend([now_ns] * (total - self._total))
            self._total = total
        while times_ns and times_ns[0] <= since_ns:
            times_ns.popleft()
        return len(times_ns)


class Tripwires:
    """One for each market. A reason lasts for `pause_s` after its cause was last seen, so it cannot flap."""

    def __init__(self, room: Room, checks: Mapping[Market, PreTradeChecks]) -> None:
        self._room = room
        self._market = room.market
        self._checks = checks
        self._prices: deque[tuple[int, float]] = deque()
        self._fills, self._rejects = _Recent(), _Recent()
        self._paused_until_ns = self._reduce_only_until_ns = 0
        self._at_low: _Margin | None = None  # When the balance was found low.
        self.paused = NO_REASON

    def review(self, now_ns: int) -> bool:
        """True if either reason changed."""
        room = self._room
        paused, short_of_margin = self.paused, room.short_of_margin
        if reason := self._burst(now_ns):
            self.paused, self._paused_until_ns = reason, now_ns + int(room.limits.pause_s * SECOND)
        elif paused and now_ns >= self._paused_until_ns:
            self.paused = NO_REASON
        if reason := self._near_liquidation() or self._low_balance(now_ns):
            room.short_of_margin = reason
            self._reduce_only_until_ns = now_ns + int(room.limits.pause_s * SECOND)
        elif now_ns >= self._reduce_only_until_ns:
            room.short_of_margin, self._at_low = NO_REASON, None
        return paused is not self.paused or short_of_margin is not room.short_of_margin

    def _burst(self, now_ns: int) -> Reason:
        market, limits = self._market, self._room.limits
        since_ns = now_ns - self._room.burst_window_ns
        fills = self._fills.count(market.fill_count, now_ns, since_ns)
        rejects = self._rejects.count(market.reject_count, now_ns, since_ns)
        if limits.max_move_bps is not None and self._move(now_ns, since_ns) > limits.max_move_bps * BPS:
            return Reason.FAST_MARKET
        if limits.max_fills is not None and fills > limits.max_fills:
            return Reason.TOO_MANY_FILLS
        return Reason.TOO_MANY_REJECTS if rejects > limits.max_rejects else NO_REASON

    def _move(self, now_ns: int, since_ns: int) -> float:
        """From the lowest reference price in the window to the highest, as a share."""
        past, prices = self._prices, self._market.prices
        if prices.twice_mid_ticks and (not past or past[-1][1] != prices.reference):
            past.append((now_ns, prices.reference))
        while len(past) > 1 and past[1][0] <= since_ns:
            past.popleft()
        seen = [price for _, price in past]
        return max(seen) / min(seen) - 1 if seen else 0.0

    def _near_liquidation(self) -> Reason:
        """By whichever is worse. The venue goes by its mark, and our copy of that can stall."""
        market, report = self._market, self._market.venue_position
        if not (
            report and report.liquidation_price and report.liquidation_price > 0 and market.position_size
        ):
            return NO_REASON
        mark, way = market.prices.last_mark, 1 if report.size > 0 else -1
        least = self._room.limits.min_liquidation_distance_bps * BPS
        for price in (market.prices.reference, float(mark.price) if mark else 0.0):
            if price and (price - float(report.liquidation_price)) * way < price * least:
                return Reason.NEAR_LIQUIDATION
        return NO_REASON

    def _low_balance(self, now_ns: int) -> Reason:
        """Pulling quotes frees their margin. So the balance counts as low until it could carry them again."""
        room, asset = self._room, self._market.instrument.quote
        floor = room.limits.account.min_available_balance
        if not floor or (balance := room.account.balances.get(asset)) is None:
            return NO_REASON
        available = float(balance.total if balance.available is None else balance.available)
        if available >= floor and self._at_low is None:
            return NO_REASON
        markets = [market for market in room.account.markets.values() if market.instrument.quote == asset]
        asked = sum(self._checks[market].asked_notional for market in markets)
        resting = sum(
            market.exposure_lots(side) * market.instrument.lot_float * market.prices.reference
            for market in markets
            for side in room.funded_sides
        )
        held = sum(abs(m.position_size) * m.prices.reference for m in markets if not m.instrument.spot)
        now = _Margin(max(0.0, float(balance.total) - available), held + resting, now_ns)
        low = self._at_low = self._at_low or now
        rate = low.tied_up / low.notional if low.notional else float(self._market.instrument.spot)
        # Better still is what the cancels have freed, since other things can tie up margin too.
        shows_cancels = balance.recv_ns > low.time_ns + _CANCELS_NS + room.account.rules.read_lag_ns
        if shows_cancels and low.tied_up > now.tied_up and low.notional > now.notional:
            rate = min(rate, (low.tied_up - now.tied_up) / (low.notional - now.notional))
        needed = min(rate, 1.0) * max(0.0, asked - resting) * _MARGIN_CUSHION
        return Reason.LOW_BALANCE if available - needed < floor else NO_REASON
