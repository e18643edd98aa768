"""Halts, which last until an operator lifts them: for a fault, or for a loss."""

from decimal import Decimal

from halfspread.engine.bus import Bus
from halfspread.engine.checkpoint import LossMarks, RiskCheckpoint
from halfspread.engine.events import Alert
from halfspread.engine.market import Market
from halfspread.engine.reasons import Reason
from halfspread.engine.units import DAY, ZERO
from halfspread.risk.late_fills import LateFills
from halfspread.risk.legs import Hedges
from halfspread.risk.limits import LossLimits
from halfspread.risk.losses import LossWatch
from halfspread.risk.room import Room

WHOLE_BOT = "*"

_Doubt = tuple[list[Market], tuple[float, float]]  # Legs, and how far below and above their PnL may be.


class Halts:
    """A scope is a market, a venue or the whole bot."""

    def __init__(self, rooms: list[Room], hedges: Hedges, bus: Bus) -> None:
        self._rooms = {room.market: room for room in rooms}
        self._hedges = hedges
        self._bus = bus
        self._faults: dict[str, str] = {}  # Reasons, by scope.
        self._lasting_faults: dict[str, str] = {}  # Those that a restart does not mend.
        self._losses = LossWatch()
        self.is_any = False
        self._counted: object = None  # What losses were last counted from.
        self._late_fills = LateFills(list(self._rooms))
        self._dropped_pnl: dict[str, Decimal] = {}  # By scope.
        self._scopes: dict[str, list[Market]] = {}
        for depth in range(3):
            for market in self._rooms:
                self._scopes.setdefault(_scopes_of(market.name)[depth], []).append(market)

    def reason(self, market: Market) -> str:
        if not self.is_any:
            return ""
        reasons = (self._faults.get(s) or self._losses.halts.get(s) for s in _scopes_of(market.name))
        return str(next(filter(None, reasons), ""))

    def fault(self, market: Market) -> bool:
        return market.instrument.venue in self._faults or WHOLE_BOT in self._faults

    def venue_fault(self, venue: str) -> str:
        return self._faults.get(venue, "")

    def flattens(self, market: Market) -> bool:
        return self._rooms[market].limits.on_halt == "flatten" and bool(self.reason(market))

    def halt(self, scope: str, reason: str, now_ns: int, *, until_restart: bool = False) -> None:
        if not until_restart:
            self._lasting_faults.setdefault(scope, reason)
        if scope not in self._faults:
            self._faults[scope] = reason
            self._begin(scope, reason, now_ns)

    def resume(self, now_ns: int) -> None:
        """A limit that was passed during the halt has not been seen by the operator, and halts anew."""
        self._faults, self._lasting_faults, self._counted = {}, {}, None
        self._losses.resume()
        self.is_any = False
        self.review_losses(now_ns)

    def review_losses(self, now_ns: int) -> None:
        pnls = self._pnls()
        doubts = [(legs.markets, legs.pnl_doubt()) for legs in self._hedges.groups if len(legs.markets) > 1]
        unbooked = self._late_fills.losses(now_ns)
        # The same figures give the same counts, and what they trip has tripped.
        if (inputs := (now_ns // DAY, pnls, doubts, unbooked)) != self._counted:
            self._counted = inputs
            self._count_losses(pnls, doubts, unbooked, now_ns)

    def retune(self) -> None:
        self._counted = None

    def _count_losses(
        self, pnls: dict[Market, Decimal], doubts: list[_Doubt], unbooked: dict[Market, Decimal], now_ns: int
    ) -> None:
        counts = []
        for scope, markets in self._scopes.items():
            least = most = sum([pnls[market] for market in markets], self._dropped_pnl.get(scope, ZERO))
            for legs, (below, above) in doubts:
                if all(leg in markets for leg in legs):
                    least, most = least - Decimal(f"{below:.8f}"), most + Decimal(f"{above:.8f}")
            self._losses.count(
                scope, least, sum([unbooked[m] for m in unbooked if m in markets], ZERO), now_ns
            )
            limits = self._limits(scope, markets[0])
            has_limit = limits.max_daily_loss is not None or limits.max_drawdown is not None
            if has_limit and not all(map(self.reason, markets)):
                counts.append((scope, most, limits))
        for scope, most, limits in counts:
            if reason := self._losses.trip(scope, most, limits):
                self._begin(scope, reason, now_ns)

    def loss_room(self) -> list[tuple[str, str, float, Decimal]]:
        """(scope, key, limit, what is left of it) for each loss limit that is set. It changes nothing."""
        rooms, all_marks, pnls = [], self._losses.checkpoint(), self._pnls()
        for scope, markets in self._scopes.items():
            pnl = sum([pnls[market] for market in markets], self._dropped_pnl.get(scope, ZERO))
            marks, limits = all_marks.get(scope) or LossMarks(0, pnl, pnl), self._limits(scope, markets[0])
            for key, start in (("max_daily_loss", marks.day_start_pnl), ("max_drawdown", marks.peak_pnl)):
                if (limit := getattr(limits, key)) is not None:
                    rooms.append((scope, key, limit, max(ZERO, Decimal(str(limit)) - (start - pnl))))
        return rooms

    def checkpoint(self) -> tuple[dict[str, str], dict[str, LossMarks]]:
        return dict(self._lasting_faults), self._losses.checkpoint()

    def restore(self, saved: RiskCheckpoint, dropped_pnl: dict[str, Decimal], now_ns: int) -> None:
        for name, pnl in dropped_pnl.items():
            for scope in _scopes_of(name)[1:]:
                self._dropped_pnl[scope] = self._dropped_pnl.get(scope, ZERO) + pnl
        # Version 1 kept loss halts among the others.
        losses = {
            s: Reason(why) for s, why in saved.halts.items() if why in (Reason.DAILY_LOSS, Reason.DRAWDOWN)
        }
        losses |= {
            scope: Reason(marks.tripped[0]) for scope, marks in saved.loss_marks.items() if marks.tripped
        }
        self._losses.restore(saved.loss_marks, losses)
        self._counted = None
        self._faults = {scope: why for scope, why in saved.halts.items() if why != losses.get(scope)}
        self._lasting_faults = dict(self._faults)
        for scope, reason in (*self._faults.items(), *losses.items()):
            self._begin(scope, reason, now_ns)

    def _pnls(self) -> dict[Market, Decimal]:
        return {market: legs.risk_pnl(market) for legs in self._hedges.groups for market in legs.markets}

    def _limits(self, scope: str, market: Market) -> LossLimits:
        limits = self._rooms[market].limits
        return limits if scope == market.name else limits.total if scope == WHOLE_BOT else limits.account

    def _begin(self, scope: str, reason: str, now_ns: int) -> None:
        self.is_any = True
        name = "the bot" if scope == WHOLE_BOT else scope
        self._bus.publish(
            Alert(now_ns, "error", "risk", f"{name} is halted until `halfspread resume`: {reason}")
        )


def _scopes_of(market: str) -> tuple[str, str, str]:
    return market, market.partition(":")[0], WHOLE_BOT
