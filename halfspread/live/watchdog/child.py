"""The watchdog as a bot's child process, which hears from the bot through a pipe."""

import asyncio
import contextlib
import logging
import logging.handlers
import os
import queue
import signal
import sys
import time
from collections.abc import AsyncIterator, Callable
from pathlib import Path

import msgspec

from halfspread.connectors.registry import settings_type
from halfspread.connectors.secret import Secret
from halfspread.live.watchdog.messages import READY, Alive, Brief, Goodbye, Message
from halfspread.live.watchdog.pipe import whole_lines
from halfspread.live.watchdog.switch import Watchdog
from halfspread.live.watchdog.turn import Turn

log = logging.getLogger("halfspread.watchdog")

_GIVE_UP_S = 600
_FAIR_TRY_S = 45  # A whole sweep of a venue that answers takes about 30 s.
_SIGNAL_MEMORY_S = 60  # A signal that went to both processes comes before the bot's end.


class _Signals:
    """They end nothing by themselves: a service manager signals every process at once."""

    def __init__(self) -> None:
        self.last_s = float("-inf")
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, self._note)

    def _note(self, *arguments: object) -> None:
        self.last_s = time.monotonic()


async def serve(
    lines: AsyncIterator[bytes], say_ready: Callable[[], None], last_signal_s: Callable[[], float]
) -> int:
    """A watchdog's whole life, from its bot's `lines`. Gives the exit status."""
    if (line := await anext(lines, None)) is None:
        return 0  # The bot died before it could trade.
    brief = msgspec.json.decode(line, type=Brief)
    venues = {
        name: msgspec.convert(table, settings_type(table["kind"]), dec_hook=lambda _, value: Secret(value))
        for name, table in brief.venues.items()
    }
    with contextlib.closing(Turn(Path(brief.state_path))) as turn:
        watchdog, owner = Watchdog(brief.bot_name, venues, brief.timeout_s, turn), turn.owner()
        say_ready()
        if await _follow_bot(watchdog, lines):
            return 0
        # The owner is empty if a new bot's claim could not be written.
        return await _sweep_after_bot(watchdog, lambda: turn.owner() not in (owner, b""), last_signal_s)


async def _sweep_after_bot(
    watchdog: Watchdog, has_successor: Callable[[], bool], last_signal_s: Callable[[], float]
) -> int:
    log.warning("watchdog: the bot is gone; cancelling its orders")
    gone_s = time.monotonic()

    def is_out_of_time() -> bool:
        is_asked_to_end = last_signal_s() > gone_s - _SIGNAL_MEMORY_S
        return time.monotonic() - gone_s > (_FAIR_TRY_S if is_asked_to_end else _GIVE_UP_S)

    if await watchdog.sweep(unless=lambda: has_successor() or is_out_of_time()):
        return 0
    if has_successor():
        log.info("watchdog: a new bot has taken over, and sees to any orders that are left")
        return 0
    log.error("watchdog: giving up; orders may still be resting, so run `halfspread cancel-all`")
    return 1


async def _follow_bot(watchdog: Watchdog, lines: AsyncIterator[bytes]) -> bool:
    """Until it ends. True if it said goodbye."""
    decode, message = msgspec.json.Decoder(Message).decode, None
    async with asyncio.TaskGroup() as group:
        watching = group.create_task(watchdog.watch())
        async for line in lines:
            if isinstance(message := decode(line), Goodbye):
                break
            if isinstance(message, Alive):
                watchdog.beat(message.orders)
            else:
                watchdog.on_sending(message.venue, message.costs, message.new_orders)
        watching.cancel()
    return isinstance(message, Goodbye)


def _say_ready() -> None:
    with contextlib.suppress(BrokenPipeError):  # Then the other pipe is closed too.
        os.write(sys.stdout.fileno(), READY)


class _PlainText(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        """A venue's words must not drive the terminal."""
        return "".join(c if c.isprintable() else "?" for c in super().formatMessage(record))


def main() -> int:
    signals = _Signals()
    # A thread writes the log, so that a blocked terminal or pipe holds up no cancel.
    records: queue.SimpleQueue[logging.LogRecord] = queue.SimpleQueue()
    writer = logging.StreamHandler()
    writer.setFormatter(_PlainText("%(asctime)s %(levelname)-7s %(message)s", "%Y-%m-%d %H:%M:%S"))
    logging.basicConfig(
        level=logging.INFO, format="%(message)s", handlers=[logging.handlers.QueueHandler(records)]
    )
    listener = logging.handlers.QueueListener(records, writer)
    listener.start()
    bot_pid = os.getppid()
    lines = whole_lines(sys.stdin.fileno(), lambda: os.getppid() != bot_pid)
    try:
        return asyncio.run(serve(lines, _say_ready, lambda: signals.last_s))
    finally:
        listener.stop()


if __name__ == "__main__":
    sys.exit(main())
