"""An account and the stages that work for it."""

from dataclasses import dataclass

from halfspread.engine.account import Account
from halfspread.engine.cancel_timer import CancelTimer
from halfspread.engine.execution import Executor
from halfspread.engine.limiter import Priority
from halfspread.engine.market import Market
from halfspread.engine.reasons import NO_REASON, Reason
from halfspread.engine.stages import Guard, Reconciler
from halfspread.engine.units import SECOND

_LONGEST_FROZEN_NS = 10 * SECOND  # Quotes that cannot be moved for longer than this are pulled.


@dataclass(frozen=True, slots=True)
class Desk:
    account: Account
    executor: Executor
    timer: CancelTimer
    reconciler: Reconciler
    guard: Guard

    def data_problem(self, market: Market, now_ns: int) -> Reason:
        """Why we may not know what we hold here, or what the price is."""
        account = self.account
        if not account.stream_up:
            return Reason.STREAM_DOWN
        if not (account.synced and market.position_known):
            return Reason.RECONCILING
        if account.streams_behind:
            return Reason.BACKLOG
        if account.is_read_too_old:
            return Reason.READ_TOO_OLD
        return market.position_doubt or self.guard.book_problem(market, now_ns)

    def resting_problem(self, market: Market, now_ns: int) -> Reason:
        """The same, or why an order that rested could not be moved or cancelled in time."""
        if problem := self.data_problem(market, now_ns):
            return problem
        limiter = self.account.limiter
        if limiter.back_off_ends_ns > now_ns and limiter.back_off_ends_ns - now_ns > _LONGEST_FROZEN_NS:
            return Reason.RATE_LIMIT
        if self.timer.protects(now_ns):
            return NO_REASON
        return self.quota_refusal(now_ns) or Reason.TIMER_NOT_ARMED

    def quota_refusal(self, now_ns: int) -> Reason:
        governor = self.account.governor
        return governor.refusal(Priority.QUOTE, True, now_ns) if governor else NO_REASON
