"""The step that a market's best prices keep to, throughout and in each run of their moves."""

import math

import numpy as np

from halfspread.data.quality.touch import Array

_TELLING_MOVES = 20  # Fewer prices may share a step by chance.
_MOVES_IN_A_RUN = 1000
_ROUND = 10**18  # Ticks are made of twos and fives. Prices share any other factor only by chance.


class TouchSteps:
    """All steps are in ticks."""

    def __init__(self) -> None:
        self._moves = self._throughout = 0
        self._run_step = self._run_began_ns = 0
        self._coarsest = 0, 0  # Of the whole runs: the step, and when the first with that step began.

    def add(self, times_ns: Array, bid: Array, ask: Array) -> None:
        """The first of each is the last of those before."""
        moves = np.flatnonzero(np.diff(bid) | np.diff(ask)) + 1
        while len(moves):
            run, moves = np.split(moves, [_MOVES_IN_A_RUN - self._moves % _MOVES_IN_A_RUN])
            if not self._moves % _MOVES_IN_A_RUN:
                self._run_step, self._run_began_ns = _ROUND, int(times_ns[run[0]])
            self._run_step = int(np.gcd.reduce(np.append(bid[run], ask[run]), initial=self._run_step))
            self._throughout = math.gcd(self._throughout, self._run_step)
            self._moves += len(run)
            if not self._moves % _MOVES_IN_A_RUN and self._run_step > self._coarsest[0]:
                self._coarsest = self._run_step, self._run_began_ns

    @property
    def throughout(self) -> int:
        return self._throughout if self._moves >= _TELLING_MOVES else 1

    @property
    def for_a_time(self) -> tuple[int, int] | None:
        """A coarser step than that, and a time at which it held."""
        return self._coarsest if self._coarsest[0] > self.throughout else None
