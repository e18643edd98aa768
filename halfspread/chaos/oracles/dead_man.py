"""A bot that dies or freezes loses its orders within `cancel_timer_s`."""

from halfspread.chaos.oracles.evidence import Evidence
from halfspread.engine.units import SECOND


def check_dead_man(evidence: Evidence) -> None:
    troubled_until_ns = evidence.venue_trouble_ns
    timer_ns = int(evidence.config.execution.cancel_timer_s * SECOND)
    for name, market in evidence.markets.items():
        rules, since_ns = market.rules, evidence.died_ns
        # What was left while the market was out of the config may have no timer over it.
        count = sum(order.created_ns >= market.returned_ns for order in market.orders.values())
        if not (timer_ns and count and (rules.cancel_timer or evidence.has_watchdog)):
            continue
        if not rules.cancel_timer:  # No watchdog can cancel while the venue is down.
            since_ns = max(since_ns, troubled_until_ns[market.venue])
        elif troubled_until_ns[market.venue] > since_ns:  # The last renewal may have been slow to arrive.
            since_ns += rules.request_timeout_ns
        if evidence.now_ns() > since_ns + timer_ns:
            seconds = (evidence.now_ns() - evidence.died_ns) / SECOND
            detail = f"{count} orders rest {seconds:.1f} s after the bot died or froze"
            evidence.violation("dead-man switch", name, detail)
