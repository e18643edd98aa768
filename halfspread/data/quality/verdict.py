"""Which of a market's figures would change a backtest's result."""

from collections.abc import Iterator
from typing import Any

from halfspread.data.quality.market_check import FAR_FROM_BOOK, OLD_PRINT_S, SILENCE_S
from halfspread.times import duration_text

_NOTABLE_SHARE = 0.01  # Of the time, or of the messages.
_NOTABLE_WAIT_S = 600
_NOTABLE_WAITS = 100  # Times the usual wait for a trade.
_LONG_DELAY_MS = 1000
_WRONG_SIDE_SHARE = 0.3  # Some trades always come before the book that explains them.
_TELLING_PRINTS = 20
_BAD_STATES = {
    "one_sided": "has an empty side",
    "silent": f"has had no update in {SILENCE_S} s",
    "no_book_yet": "has not begun",
}


def warnings_for(figures: dict[str, Any]) -> Iterator[str]:
    if figures["snapshots"]:
        yield from _of_the_book(figures)
    else:
        yield "it has no book snapshot, so a backtest cannot quote it"
    if not figures["trades"]:
        yield "it has no trades, so a backtest will miss most fills"
    elif (beyond_s := figures["seconds_beyond_trades"]) > max(
        _NOTABLE_WAIT_S, figures["seconds"] * _NOTABLE_SHARE
    ):
        yield (
            f"the book runs for {duration_text(beyond_s)} before or after the "
            "trades, so a backtest will miss fills there"
        )
    usual_wait_s = figures["book_seconds"]["two_sided"] / max(figures["trades"], 1)
    if (wait_s := figures["longest_without_trade_s"]) > max(_NOTABLE_WAIT_S, usual_wait_s * _NOTABLE_WAITS):
        yield (
            f"it has no trade for {duration_text(wait_s)} while its book runs: if a file of "
            "trades is missing, a backtest will miss fills there"
        )
    if far := figures["far_prints"]:
        yield f"{far:,} of its {figures['trades']:,} trades printed over {FAR_FROM_BOOK:.0%} from the book"
    if (wrong := figures["wrong_side_prints"]) > max(_TELLING_PRINTS, figures["trades"] * _WRONG_SIDE_SHARE):
        yield (
            f"{wrong / figures['trades']:.0%} of its trades are buys below the best bid or sells above "
            "the best ask: if they are another market's, or on another clock, a backtest gets false fills"
        )
    if old := figures["old_prints"]:
        yield (
            f"{old:,} of its {figures['trades']:,} trades came over {OLD_PRINT_S} s late, "
            "and can fill a backtest's orders at prices that were gone"
        )
    messages, delay = (
        figures["book_messages"] + figures["trades"] + figures["marks"],
        figures["feed_delay_ms"],
    )
    if figures["negative_delays"] > messages * _NOTABLE_SHARE:
        yield (
            "the feed delay is negative for "
            f"{figures['negative_delays'] / messages:.0%} of its messages, by up to "
            f"{-delay['min']:,.1f} ms: the recorder's clock was behind, so a "
            "backtest sees the market too early"
        )
    elif delay and delay["median"] > _LONG_DELAY_MS:
        yield (
            f"the median feed delay is {delay['median']:,.0f} ms: the feed was "
            "slow, or the recorder's clock ahead"
        )
    if figures["funding_rates"] and not figures["funding_times"]:
        yield "it has funding rates but no funding times, so a backtest pays no funding"


def _of_the_book(figures: dict[str, Any]) -> Iterator[str]:
    seconds, total_s = figures["book_seconds"], figures["seconds"]
    if gaps := figures["gaps"]:
        count = "a gap" if gaps == 1 else f"{gaps:,} gaps"
        yield (
            f"it has {count}, for {duration_text(seconds['gap'])}, in which a "
            "backtest holds its position and does not quote"
        )
    if crossed := figures["crossed_books"]:
        yield (
            f"its book is crossed for {duration_text(seconds['crossed'])}, after {crossed:,} of its messages"
        )
    for state, text in _BAD_STATES.items():
        if seconds[state] > max(SILENCE_S if state == "no_book_yet" else 0, total_s * _NOTABLE_SHARE):
            yield f"its book {text} for {duration_text(seconds[state])} of {duration_text(total_s)}"
    if seconds["locked"] > total_s * _NOTABLE_SHARE:
        yield (
            f"its best bid equals its best ask {seconds['locked'] / total_s:.0%} of "
            "the time, so its prices may be rounded"
        )
    if changed := figures["changed_tick"]:
        yield (
            f"its best prices move in steps of {changed['tick']} at {changed['at'][:19]}Z, and in "
            "finer ones at other times: if the venue changed its tick, a backtest can jump the queue there"
        )
    if figures["deepest_snapshot"] == 1 and figures["snapshots"] == figures["book_messages"]:
        yield "it has only the best bid and ask, so the queue behind them is unknown"
