"""Following a market that leads ours: its usual distance, and its moves that ours has yet to make."""

import math
from collections import deque

from halfspread.engine.instruments import BUY, SELL, Side
from halfspread.engine.units import BPS

GUARD_WINDOW_S = 3.0  # A move that our market has not followed by then is taken to be the leader's own.
_LONGEST_STEP_S = 2.0  # One look after a long gap must not outweigh all before it.


class Basis:
    """The smoothed ratio of our mid to the leader's."""

    def __init__(self) -> None:
        self._weighted_log = self._weight = 0.0
        self._time_s: float | None = None

    def update(self, time_s: float, ratio: float, doubt: float, half_life_s: float) -> float:
        """The wider either book is, the less its mid counts: one side may be a stub order."""
        step_s = 1e-6 if self._time_s is None else min(time_s - self._time_s, _LONGEST_STEP_S)
        kept, self._time_s = 0.5 ** (step_s / half_life_s), time_s
        weight = step_s / doubt**2
        # A ratio of sums that fade alike, so it does not lean towards its first value.
        self._weighted_log = self._weighted_log * kept + math.log(ratio) * weight
        self._weight = self._weight * kept + weight
        return math.exp(self._weighted_log / self._weight) if self._weight else ratio


class _Lowest:
    """Of a value over the guard's window. Each value lasts until the next one."""

    def __init__(self) -> None:
        self._rising: deque[list[float]] = deque()  # [value, until]

    def update(self, time_s: float, value: float) -> float:
        rising = self._rising
        if rising:
            rising[-1][1] = time_s
        while rising and rising[-1][0] >= value:
            rising.pop()
        rising.append([value, time_s])
        while rising[0][1] < time_s - GUARD_WINDOW_S:
            rising.popleft()
        return rising[0][0]


class LeaderGuard:
    """A side is threatened when the leader has moved towards it, and our market has not followed."""

    def __init__(self) -> None:
        self._lows = {side: (_Lowest(), _Lowest()) for side in (BUY, SELL)}
        self.threatened: set[Side] = set()
        self.safe_prices = (0.0, math.inf)  # Outside these, the leader's mid threatens a side that is up.

    def update(self, time_s: float, leader_mid: float, own_mid: float, guard_bps: float) -> None:
        bounds = {BUY: 0.0, SELL: math.inf}
        for side, (leader_low, gap_low) in self._lows.items():
            # Signed so that a rise is the threat, which for bids is a fall in price.
            leader, own = -side * math.log(leader_mid), -side * math.log(own_mid)
            calm = max(leader_low.update(time_s, leader), gap_low.update(time_s, leader - own) + own)
            # It comes back at half the distance, so that it does not flicker.
            if leader - calm >= guard_bps * BPS / (2 if side in self.threatened else 1):
                self.threatened.add(side)
            else:
                self.threatened.discard(side)
                bounds[side] = math.exp(-side * (calm + guard_bps * BPS))
        self.safe_prices = (bounds[BUY], bounds[SELL])
