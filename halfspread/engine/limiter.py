"""The token-bucket limiter.

A venue counts a request when it arrives, which is some time between our sending it and our hearing
back. So tokens are *held* from the send, *settled* at the reply, and return one window after that. No
amount of network jitter can then squeeze two windows' worth of requests into one.
"""

import bisect
import enum
from collections import deque
from collections.abc import Iterable
from itertools import takewhile

from halfspread.engine.events import BudgetUsed, Throttled
from halfspread.engine.rules import Costs, Limit
from halfspread.engine.units import NEVER, SECOND


class Priority(enum.IntEnum):
    QUOTE = 0
    READ = 1  # Reconciliation, and immediate orders that add to our exposure.
    EXIT = 2  # Exits and hedges.
    CANCEL = 3  # And the cancel timer.


_ALL_BUT_CANCELS = (Priority.QUOTE, Priority.READ, Priority.EXIT)
# The share of each limit that a priority must leave for those above it.
_RESERVE = (0.25, 0.1, 0.04, 0.0)
# However long a venue asks us to wait, cancels are tried after these gaps: a resting quote costs money.
_CANCEL_GAPS_S = (3, 4, 6, 8, 8, 16, 32, 60)


class _Bucket:
    """A windowed limit: each token returns one window after it was settled."""

    def __init__(self, limit: Limit) -> None:
        self.limit = limit
        self.ceilings = [limit.capacity - int(limit.capacity * share) for share in _RESERVE]
        self.held = 0
        self._spent = 0
        self._returns: deque[tuple[int, int]] = deque()

    def spend(self, tokens: int, now_ns: int) -> None:
        self.spent(now_ns)  # Expires old entries, so that the queue stays bounded.
        self._spent += tokens
        returns, entry = self._returns, (now_ns + self.limit.window_ns, tokens)
        if returns and returns[-1][0] > entry[0]:  # An earlier process's spending.
            bisect.insort(returns, entry)
        else:
            returns.append(entry)

    def spent(self, now_ns: int) -> int:
        returns = self._returns
        while returns and returns[0][0] <= now_ns:
            self._spent -= returns.popleft()[1]
        return self._spent

    def peek_spent(self, now_ns: int) -> int:
        """`spent` for an onlooker, whose clock must not expire anything."""
        returned = takewhile(lambda entry: entry[0] <= now_ns, self._returns)
        return self._spent - sum(tokens for _, tokens in returned)

    def time_when_spent_is(self, target: int) -> int:
        spent = self._spent
        for return_ns, tokens in self._returns:
            spent -= tokens
            if spent <= target:
                return return_ns
        return NEVER


class _RefillingBucket(_Bucket):
    def __init__(self, limit: Limit) -> None:
        super().__init__(limit)
        self._ns_per_token = -(-limit.window_ns // max(1, limit.capacity))
        self._full_ns = 0

    def spend(self, tokens: int, now_ns: int) -> None:
        self._full_ns = max(self._full_ns, now_ns) + tokens * self._ns_per_token

    def spent(self, now_ns: int) -> int:
        return max(0, -((now_ns - self._full_ns) // self._ns_per_token))

    peek_spent = spent

    def time_when_spent_is(self, target: int) -> int:
        return self._full_ns - target * self._ns_per_token if target >= 0 else NEVER


class Limiter:
    def __init__(self, limits: Iterable[Limit]) -> None:
        self._buckets = {
            limit.name: _RefillingBucket(limit) if limit.refills else _Bucket(limit) for limit in limits
        }
        self._blocked_until_ns = [0] * len(Priority)
        self.back_off_ends_ns = 0  # For quotes, which wait the longest.
        self._cancel_rounds = 0  # Turned away during the present back-off.

    def blocked_until_ns(self, priority: Priority) -> int:
        """When the latest back-off ends for this priority."""
        return self._blocked_until_ns[priority]

    def ready_ns(self, costs: Costs, priority: Priority, now_ns: int, *, heed_back_off: bool = True) -> int:
        """When `costs` can be held: `now_ns`, later, or `NEVER` until something held is settled."""
        blocked_ns = self._blocked_until_ns[priority]
        ready_ns = blocked_ns if heed_back_off and blocked_ns > now_ns else now_ns
        for name, tokens in costs.items():
            bucket = self._buckets[name]
            may_be_spent = bucket.ceilings[priority] - bucket.held - tokens
            if tokens and bucket.spent(now_ns) > may_be_spent:
                ready_ns = max(ready_ns, bucket.time_when_spent_is(may_be_spent))
        return ready_ns

    def ceiling(self, limit: str, priority: Priority) -> int:
        """The most tokens of a limit that a priority may have in use."""
        return self._buckets[limit].ceilings[priority]

    def too_small_for(self, costs: Costs, priority: Priority) -> str | None:
        """The name of a limit that could not pay `costs` even when idle."""
        return next((name for name in costs if costs[name] > self._buckets[name].ceilings[priority]), None)

    def hold(self, costs: Costs) -> None:
        for name, tokens in costs.items():
            self._buckets[name].held += tokens

    def settle(self, costs: Costs, now_ns: int) -> None:
        for name, tokens in costs.items():
            bucket = self._buckets[name]
            bucket.held -= tokens
            bucket.spend(tokens, now_ns)

    def apply(self, event: BudgetUsed | Throttled) -> None:
        if isinstance(event, Throttled):
            self._back_off(event)
            return
        if event.step != "settle":
            self.hold(event.costs)
        if event.step != "hold":
            self.settle(event.costs, event.recv_ns)

    def _back_off(self, event: Throttled) -> None:
        blocked_ns, now_ns = self._blocked_until_ns, event.recv_ns
        is_new = now_ns >= blocked_ns[Priority.READ]
        for priority in (Priority.QUOTE,) if event.quotes_only else _ALL_BUT_CANCELS:
            blocked_ns[priority] = max(blocked_ns[priority], now_ns + event.wait_ns)
        self.back_off_ends_ns = blocked_ns[Priority.QUOTE]
        if event.quotes_only:
            return
        if now_ns >= blocked_ns[Priority.CANCEL]:  # Else it was in flight with the one that began this gap.
            self._cancel_rounds = 0 if is_new else min(self._cancel_rounds + 1, len(_CANCEL_GAPS_S) - 1)
        gap_ns = _CANCEL_GAPS_S[self._cancel_rounds] * SECOND
        blocked_ns[Priority.CANCEL] = min(blocked_ns[Priority.READ], now_ns + gap_ns)

    def usage_ahead(self, now_ns: int, parts: int) -> dict[str, list[int]]:
        """What will still be in use after each of so many parts of a limit's window, but the last."""
        return {
            name: [
                bucket.held + bucket.peek_spent(now_ns + bucket.limit.window_ns * part // parts)
                for part in range(1, parts)
            ]
            for name, bucket in self._buckets.items()
            if bucket.limit.window_ns > SECOND and not bucket.limit.refills
        }

    def usage(self, now_ns: int) -> dict[str, tuple[int, int]]:
        """Tokens in use and capacity, by limit."""
        return {
            name: (bucket.held + bucket.peek_spent(now_ns), bucket.limit.capacity)
            for name, bucket in self._buckets.items()
        }
