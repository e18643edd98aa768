"""Limits on the day's loss and on the fall from the best PnL so far."""

import copy
from decimal import Decimal

from halfspread.engine.checkpoint import LossMarks
from halfspread.engine.reasons import NO_REASON, Reason
from halfspread.engine.units import DAY
from halfspread.risk.limits import LossLimits


class LossWatch:
    """By scope: market, venue or whole bot. It counts even with no limit, as a reload can add one."""

    def __init__(self) -> None:
        self._marks: dict[str, LossMarks] = {}
        self.halts: dict[str, Reason] = {}

    def count(self, scope: str, least_pnl: Decimal, unbooked_loss: Decimal, now_ns: int) -> None:
        """While prices that lag leave the PnL in doubt, losses count from its least and up to its most."""
        day = now_ns // DAY
        if (marks := self._marks.get(scope)) is None:
            marks = self._marks[scope] = LossMarks(day, least_pnl, least_pnl)
        if day > marks.day:
            marks.day, marks.day_start_pnl = day, least_pnl
        if least_pnl - unbooked_loss > marks.peak_pnl:  # A fill on its way would undo a higher peak.
            marks.peak_pnl = least_pnl - unbooked_loss
        if marks.tripped and scope not in self.halts:
            _start_afresh(marks, least_pnl)

    def trip(self, scope: str, most_pnl: Decimal, limits: LossLimits) -> Reason:
        """Halts the scope if it has passed a limit."""
        marks = self._marks[scope]
        if limits.max_daily_loss is not None and marks.day_start_pnl - most_pnl > limits.max_daily_loss:
            marks.tripped.append(Reason.DAILY_LOSS.value)
        if limits.max_drawdown is not None and marks.peak_pnl - most_pnl > limits.max_drawdown:
            marks.tripped.append(Reason.DRAWDOWN.value)
        if not marks.tripped:
            return NO_REASON
        marks.tripped_day, self.halts[scope] = marks.day, Reason(marks.tripped[0])
        return self.halts[scope]

    def resume(self) -> None:
        """The next count of each scope starts afresh what tripped there."""
        self.halts = {}

    def checkpoint(self) -> dict[str, LossMarks]:
        marks = copy.deepcopy(self._marks)
        for scope in marks.keys() - self.halts.keys():  # Such as a market that the config has dropped.
            marks[scope].tripped = []
        return marks

    def restore(self, marks: dict[str, LossMarks], halts: dict[str, Reason]) -> None:
        self._marks, self.halts = copy.deepcopy(marks), halts
        for scope, reason in halts.items():
            if (saved := self._marks.get(scope)) and not saved.tripped:  # Version 1 has only the halt.
                saved.tripped, saved.tripped_day = [reason.value], saved.day


def _start_afresh(marks: LossMarks, pnl: Decimal) -> None:
    """Only a count that tripped, or it would halt again at once. Midnight has already reset the day's."""
    if Reason.DAILY_LOSS in marks.tripped and marks.tripped_day == marks.day:
        marks.day_start_pnl = pnl
    if Reason.DRAWDOWN in marks.tripped:
        marks.peak_pnl = pnl
    marks.tripped = []
