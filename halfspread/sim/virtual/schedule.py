"""A virtual clock with calls waiting on it."""

import heapq
from collections.abc import Callable
from typing import Any

from halfspread.engine.units import NEVER

_NO_CALL = (NEVER, 0, None, ())


class Schedule:
    def __init__(self, start_ns: int) -> None:
        self.time_ns = start_ns
        self.next_ns = NEVER
        self.next_callback: Callable[..., None] | None = None
        self._calls: list[tuple[int, int, Callable[..., None], tuple[Any, ...]]] = []
        self._count = 0

    def now_ns(self) -> int:
        return self.time_ns

    def call_at(self, time_ns: int, callback: Callable[..., None], *arguments: Any) -> None:
        self._count += 1
        heapq.heappush(self._calls, (time_ns, self._count, callback, arguments))
        if time_ns < self.next_ns:
            self.next_ns, self.next_callback = time_ns, callback

    def run_next(self) -> None:
        time_ns, _, callback, arguments = heapq.heappop(self._calls)
        self.next_ns, _, self.next_callback, _ = self._calls[0] if self._calls else _NO_CALL
        if time_ns > self.time_ns:
            self.time_ns = time_ns
        callback(*arguments)
