"""The seed's choice of faults."""

import random

# The chance of each fault at each opportunity: a call, an order, a push or a second.
# These hide nothing from the bot, so it must go on meeting every promise at once.
HARMLESS = {
    "duplicated_report": 0.1,
    "lagging_read": 0.7,
    "fill_burst": 0.4,
    "book_gap": 0.03,
    "stale_book": 0.02,
    "late_book": 0.02,
    "crossed_book": 0.02,
    "cash_transfer": 0.03,
    "manual_order": 0.02,
    "twin": 0.003,
}
# After these it has time to recover.
TROUBLES = {
    "lost_request": 0.06,
    "slow_request": 0.06,
    "lost_reply": 0.06,
    "slow_reply": 0.08,
    "http_429": 0.015,
    "long_429": 0.006,
    "http_5xx": 0.04,
    "order_refused": 0.02,
    "order_without_result": 0.04,
    "lost_report": 0.04,
    "delayed_report": 0.15,
    "disconnect": 0.04,
    "outage": 0.01,
    "clock_step": 0.03,
    "crash": 0.03,
    "suspend": 0.008,
    "frozen_reads": 0.015,
    "unreadable_market": 0.01,
    "unreadable_funding": 0.015,
    "silent_stream": 0.015,
    "rules_change": 0.015,
    "adl": 0.02,
    "position_jump": 0.015,
    "manual_trade": 0.02,
    "coin_transfer": 0.04,
}
# Troubles that stop all quoting for long, so few seeds have them. They have dice of their own.
RARE = {"failing_reads": 0.05, "backlog": 0.1}
_SHARE_WITH_RARE = 0.02


class Dice(random.Random):
    """Each seed turns some faults off and others up. All at once would mostly keep the bot from trading."""

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self.is_storming = False
        share_on = self.choice((0, 0, 0.15, 0.3, 0.6))
        self.chances = {name: chance * self.choice((0, 0, 0.3, 1, 2)) for name, chance in HARMLESS.items()}
        for name, chance in TROUBLES.items():
            self.chances[name] = chance * self.choice((0.3, 1, 2)) * (self.random() < share_on)
        if self.chances["clock_step"]:  # Nobody can tell that a book is late by a clock that has jumped.
            self.chances["late_book"] = 0
        self._rare = random.Random(f"rare {seed}")
        self.chances |= {
            name: chance * (self._rare.random() < _SHARE_WITH_RARE) for name, chance in RARE.items()
        }

    def strikes(self, fault: str) -> bool:
        return self.is_storming and (self._rare if fault in RARE else self).random() < self.chances[fault]

    def up_to(self, most_ns: int) -> int:
        """A delay. Short ones and the very longest are both common."""
        return int(most_ns * min(1.0, 1.1 * self.random() ** 2))
