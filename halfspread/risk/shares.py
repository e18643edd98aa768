"""Shares out what an account's markets have in common: the gross cap, spot cash and order slots.

First come, first served would let one market take all. Here each gets an equal part, and what one does not
want goes to the rest. Positions, and the exits and hedges about to be sent, come before any quote.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from halfspread.engine.instruments import BUY, SIDES
from halfspread.engine.market import Market
from halfspread.risk.room import Room


class Claim(NamedTuple):
    gross_notional: float
    cash: float
    slots: float
    exit_slots: int = 0  # Of those, for reduce-only quotes.


class _Need(NamedTuple):
    floor: float  # It has this, fair or not.
    wanted: float
    step: float  # Less than this above the floor is of no use to it.
    held: float  # With the quotes that it has out now.


_UNLIMITED = Claim(math.inf, math.inf, math.inf)
_NOTHING = Claim(0, 0, 0)


class AccountShares:
    def __init__(self, rooms: list[Room]) -> None:
        self._rooms = rooms
        self._is_spot = any(room.market.instrument.spot for room in rooms)
        self._claims: dict[Market, Claim] = {}
        self._shares: dict[Market, Claim] = {}
        self.retune()

    def retune(self) -> None:
        limits = self._rooms[0].limits.account
        self.applies = self._is_spot or (limits.max_gross_notional, limits.max_open_orders) != (None, None)

    def share_of(self, market: Market) -> Claim:
        return self._shares.get(market, _UNLIMITED)

    def claim(self, market: Market, claim: Claim) -> Claim:
        """Takes all that a market wants, and gives what it may have now."""
        self._claims[market] = claim
        return self.divide(market)

    def divide(self, asking: Market | None = None) -> Claim:
        """The one asking gets no more than the others have let go of, so it quotes smaller meanwhile."""
        self._shares = {}
        if not self.applies:
            return _UNLIMITED
        rooms, limits = self._rooms, self._rooms[0].limits.account
        pools: list[tuple[str, float | None, list[Room], Callable[[Room], _Need]]] = [
            ("gross_notional", limits.max_gross_notional, rooms, self._gross_need),
            ("slots", limits.max_open_orders, rooms, self._slot_need),
        ]
        for asset in {room.market.instrument.quote for room in rooms} if self._is_spot else ():
            payers = [room for room in rooms if room.market.instrument.quote == asset]
            pools.append(("cash", payers[0].cash(), payers, self._cash_need))
        free = _UNLIMITED
        for name, total, members, need_of in pools:
            if total is None:
                continue
            needs = [need_of(room) for room in members]
            held = sum(need.held for need in needs)
            parts = _fair_parts(total, needs, whole=name == "slots")
            for room, need, part in zip(members, needs, parts, strict=True):
                spoken_for = need.floor if name == "cash" else 0  # By an exit or a hedge.
                share = self.share_of(room.market)
                self._shares[room.market] = share._replace(**{name: part - spoken_for})  # type: ignore[arg-type]
                if room.market is asking:
                    left = min(part, total - held + need.held) - spoken_for
                    free = free._replace(**{name: max(left, 0)})  # type: ignore[arg-type]
        return free

    def _gross_need(self, room: Room) -> _Need:
        market = room.market
        sure = {side: _immediate_lots(market, side) for side in SIDES}
        quoted = {side: sure[side] + sum(lots for _, lots in _quotes(market, side)) for side in SIDES}
        wanted = self._claims.get(market, _NOTHING).gross_notional
        return _Need(room.worst_notional(sure), wanted, _least_notional(room), room.worst_notional(quoted))

    def _cash_need(self, room: Room) -> _Need:
        market = room.market
        ticks = market.take.price_ticks if market.take else market.prices.asks.best
        floor = room.notional(ticks, _immediate_lots(market, BUY))
        quoted = sum(room.notional(*quote) for quote in _quotes(market, BUY))
        return _Need(
            floor, floor + self._claims.get(market, _NOTHING).cash, _least_notional(room), floor + quoted
        )

    def _slot_need(self, room: Room) -> _Need:
        claim = self._claims.get(room.market, _NOTHING)
        return _Need(claim.exit_slots, claim.slots, 1, len(room.market.staying_quotes))


def _fair_parts(total: float, needs: list[_Need], *, whole: bool) -> list[float]:
    """Raises every part from its floor to one level, or to what it wants, until the total is used."""
    wanted = [max(need.floor, need.wanted) for need in needs]
    if (spare := total - sum(wanted)) >= 0:
        return [part + spare for part in wanted]  # Nobody is short, so nobody is held to a claim.
    while True:
        level = _level(total, [need.floor for need in needs], wanted)
        parts = [min(max(level, need.floor), most) for need, most in zip(needs, wanted, strict=True)]
        starved = [n for n, need in enumerate(needs) if parts[n] < min(wanted[n], need.floor + need.step)]
        if len(starved) < 2:
            break
        wanted[starved[-1]] = needs[starved[-1]].floor  # Better that some quote than none.
    if whole:
        parts = [math.floor(part) for part in parts]
        for n in [n for n, most in enumerate(wanted) if parts[n] < most][: int(total - sum(parts))]:
            parts[n] += 1
    return parts


def _level(total: float, floors: list[float], ceilings: list[float]) -> float:
    left, level, rising = total - sum(floors), 0.0, 0
    for edge, change in sorted([(floor, 1) for floor in floors] + [(ceiling, -1) for ceiling in ceilings]):
        if left <= 0:
            break
        if rising > 0 and (edge - level) * rising >= left:
            return level + left / rising
        left, level, rising = left - (edge - level) * rising, edge, rising + change
    return level


def _quotes(market: Market, side: int) -> list[tuple[int, int]]:
    """(ticks, lots) of those that are meant to stay."""
    return [(order.price_ticks, order.resting_lots) for order in market.staying_quotes if order.side is side]


def _immediate_lots(market: Market, side: int) -> int:
    take = market.take
    wanted = take.lots if take and take.is_exit and take.side is side else 0
    return wanted + sum(o.exposure_lots for o in market.orders.values() if o.immediate and o.side is side)


def _least_notional(room: Room) -> float:
    ticks = room.market.prices.bids.best
    return room.notional(ticks, room.market.instrument.least_lots(ticks)) * 1.05 if ticks else 0.0
