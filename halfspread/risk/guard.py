"""The risk stage as the core sees it: each market's checks, and its state of active, paused, reduce-only
or halted."""

from decimal import Decimal
from typing import Any

import msgspec

from halfspread.engine.account import Account
from halfspread.engine.bus import Bus
from halfspread.engine.checkpoint import RiskCheckpoint
from halfspread.engine.events import Alert, Control, VenueFault
from halfspread.engine.instruments import SIDES, Side
from halfspread.engine.market import Market, WantedTake
from halfspread.engine.reasons import NO_REASON, Reason
from halfspread.engine.stages import Levels, Review, RiskState
from halfspread.risk.halts import WHOLE_BOT, Halts
from halfspread.risk.legs import Hedges
from halfspread.risk.limits import RiskLimits
from halfspread.risk.pretrade import PreTradeChecks, Reasons
from halfspread.risk.room import Room
from halfspread.risk.shares import AccountShares
from halfspread.risk.tripwires import Tripwires


class RiskGuard:
    def __init__(self, accounts: list[Account], limits: dict[str, RiskLimits], bus: Bus) -> None:
        self._bus = bus
        self.rooms = {
            m: Room(account, m, limits[m.name]) for account in accounts for m in account.markets.values()
        }
        self.hedges = Hedges(list(self.rooms))
        self.halts = Halts(list(self.rooms.values()), self.hedges, bus)
        self.paused = ""  # Why the operator has paused the bot.
        self._shares = {
            account.venue: AccountShares([self.rooms[market] for market in account.markets.values()])
            for account in accounts
            if account.markets
        }
        self._checks = {
            m: PreTradeChecks(room, self._shares[m.instrument.venue]) for m, room in self.rooms.items()
        }
        self._tripwires = {market: Tripwires(room, self._checks) for market, room in self.rooms.items()}
        self._reviews = 0
        self._is_retuned = False

    def state(self, market: Market) -> tuple[RiskState, str]:
        if reason := self.halts.reason(market):
            return "halted", reason
        if reason := self.paused or str(self._tripwires[market].paused):
            return "paused", reason
        reason = str(self.rooms[market].reduce_only)
        return "reduce_only" if reason else "active", reason

    def book_problem(self, market: Market, now_ns: int, for_exits: bool = False) -> Reason:
        return self.rooms[market].book_problem(now_ns, for_exits)

    def needs_snapshot(self, market: Market, now_ns: int) -> bool:
        return self.rooms[market].needs_snapshot(now_ns)

    def stop_reason(self, market: Market) -> Reason:
        if self.halts.is_any and self.halts.reason(market):
            return Reason.HALTED
        return Reason.PAUSED if self.paused else NO_REASON

    def lets_exits_rest(self, market: Market) -> bool:
        """An operator's pause empties the book, and after a fault nothing may be there to cancel them."""
        return not (self.paused or self.halts.fault(market))

    def screening_inputs(self, market: Market) -> object:
        prices = market.prices
        depends_on_others = self._shares[market.instrument.venue].applies or market in self.hedges.in_full
        return (
            prices.bids.best,
            prices.asks.best,
            prices.mark,
            prices.reference,
            prices.sound_spread,
            market.position_size,
            market.doubted_size,
            market.untraced.sizes,
            self._reviews * depends_on_others,
        )

    def screen_quotes(self, market: Market, asked: Levels) -> tuple[Levels, Reasons]:
        if paused := self._tripwires[market].paused:
            asked = {side: [level for level in asked[side] if level.reduce_only] for side in SIDES}
        levels, reasons = self._checks[market].screen_quotes(asked, self._hedgeable_lots(market))
        return levels, dict.fromkeys(SIDES, paused) if paused and not self.stop_reason(market) else reasons

    def screen_take(self, market: Market, take: WantedTake, *, is_hedge: bool) -> WantedTake | Reason:
        # A tripwire lets hedges through: a burst of fills is when they matter most.
        paused = NO_REASON if is_hedge else self._tripwires[market].paused
        return paused or self._checks[market].screen_take(take)

    def room_lots(self, market: Market, order: WantedTake) -> int:
        return self.rooms[market].free_lots(order)

    def may_add_order(self, market: Market) -> bool:
        return self.rooms[market].may_add_order()

    def review(self, now_ns: int) -> Review:
        self._reviews += 1
        review = Review([], [])
        for market, room in self.rooms.items():
            market.prices.review(now_ns, room.book_problem(now_ns, for_exits=True))
        for legs in self.hedges.groups:
            legs.review(now_ns)
        self.halts.review_losses(now_ns)
        for market, tripwires in self._tripwires.items():
            if tripwires.review(now_ns):
                review.changed.append(market.name)
                state, reason = self.state(market)
                message = f"{market.name} is {state.replace('_', '-')}" + (f": {reason}" if reason else "")
                self._bus.publish(Alert(now_ns, "warning" if reason else "info", "tripwire", message))
        for shares in self._shares.values():
            shares.divide()
        awaits_room = [m.instrument.venue for m in self.rooms if m.take and m.take.is_exit]
        for market, checks in self._checks.items():
            exactly = self._is_retuned or market.instrument.venue in awaits_room
            if over := checks.quotes_over_limits(exactly=exactly):
                review.changed.append(market.name)
                review.over_limits.extend(over)
        self._is_retuned = False
        return review

    def on_command(self, event: Control | VenueFault) -> None:
        now_ns = event.recv_ns
        if isinstance(event, VenueFault):
            self.halts.halt(event.venue, event.reason, now_ns)
        elif event.command == "halt":
            self.halts.halt(
                WHOLE_BOT, event.reason or "by the operator", now_ns, until_restart=event.until_restart
            )
        elif event.command == "pause":
            self.paused = event.reason or "by the operator"
            self._bus.publish(Alert(now_ns, "info", "risk", f"paused: {self.paused}"))
        else:
            self.paused = ""
            held = [f"{m.name} is still paused: {t.paused}" for m, t in self._tripwires.items() if t.paused]
            self._bus.publish(Alert(now_ns, "info", "risk", "; ".join(["resumed", *held])))
            self.halts.resume(now_ns)

    def retune(self, market: Market, limits: dict[str, Any]) -> None:
        self.rooms[market].retune(msgspec.convert(limits, RiskLimits))
        self._shares[market.instrument.venue].retune()
        self.halts.retune()
        self._is_retuned = True

    def checkpoint(self) -> RiskCheckpoint:
        held = {
            m.name: [h.name for h in hedges if not h.is_flat] for m, hedges in self.hedges.hedged_on.items()
        }
        hedges = {name: hedges for name, hedges in held.items() if hedges}
        legs = {m.name: parts for legs in self.hedges.groups for m, parts in legs.gain.parts.items()}
        return RiskCheckpoint(*self.halts.checkpoint(), hedges, legs)

    def restore(self, saved: RiskCheckpoint, dropped_pnl: dict[str, Decimal], now_ns: int) -> None:
        self.halts.restore(saved, dropped_pnl, now_ns)
        markets = {market.name: market for market in self.rooms}
        for market in list(self.hedges.hedged_on):
            for name in saved.hedges.get(market.name, ()):
                hedge = markets.get(name)
                if hedge is not None:
                    self.hedges.link(market, hedge)
                if hedge is None or self.hedges.in_full.get(market, hedge) is not hedge:
                    message = f"{name} still holds a hedge of {market.name}, and is no longer hedged on"
                    self._bus.publish(Alert(now_ns, "error", "risk", f"{message}: close it yourself"))
        for legs in self.hedges.groups:
            if len(legs.markets) > 1 and all(market.name in saved.legs for market in legs.markets):
                legs.gain.parts = {market: saved.legs[market.name] for market in legs.markets}

    def _hedgeable_lots(self, market: Market) -> dict[Side, int] | None:
        """Where every fill must be hedged, no quote is larger than the hedge market has room for."""
        if (hedge := self.hedges.in_full.get(market)) is None or not hedge.prices.twice_mid_ticks:
            return None
        room, net_size = self.rooms[hedge], self.hedges.legs_of(market).net_size(market)
        gross_share = 0.5 if room.account is self.rooms[market].account else 1.0  # The fill uses it up too.
        lot_size = hedge.instrument.lot_float / self.hedges.legs_of(market).factors[hedge]
        hedgeable = {}
        for side in SIDES:
            lots, _ = room.cleared_lots(side.opposite, (hedge.prices.twice_mid_ticks + 1) // 2, gross_share)
            hedgeable[side] = market.instrument.round_size(max(0.0, lots * lot_size - side * net_size))
        return hedgeable
