"""A Unix socket that only its owner can reach, read line by line.

It uses plain sockets, because asyncio's streams drop the lines still unread when a reply cannot be sent.
"""

import asyncio
import contextlib
import logging
import os
import socket
from collections.abc import Callable
from pathlib import Path

import msgspec

from halfspread.connectors.feeds.external.limits import MOST_LINE_BYTES, MOST_LINES_PER_S, MOST_SENDERS
from halfspread.connectors.transport import Transport
from halfspread.engine.errors import InputError
from halfspread.engine.units import SECOND

log = logging.getLogger(__name__)

_MOST_PATH_BYTES = 103  # macOS allows no more, and Linux four.
_READ_BYTES = 1024  # Everything else gets a turn after each read.
_LOG_INTERVAL_NS = 5 * SECOND


class Listener:
    def __init__(
        self,
        path: Path,
        transport: Transport,
        on_line: Callable[[bytes, int], None],
        on_too_fast: Callable[[int], None],
    ) -> None:
        """`on_line` refuses a line by raising ValueError. `on_too_fast` is told of each that goes unread."""
        self._path = path
        self._transport = transport
        self._on_line = on_line
        self._on_too_fast = on_too_fast
        self._socket = _listen(path)
        self._senders = self._lines_this_second = self._second = self._next_log_ns = 0

    def close(self) -> None:
        self._path.unlink(missing_ok=True)
        self._socket.close()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            while True:
                sender, _ = await asyncio.get_running_loop().sock_accept(self._socket)
                if self._senders < MOST_SENDERS:
                    self._senders += 1
                    group.create_task(self._serve(sender))
                else:
                    with sender:
                        self._refuse(sender, 0, f"at most {MOST_SENDERS} senders may be connected")
                await asyncio.sleep(0)

    async def _serve(self, sender: socket.socket) -> None:
        unfinished, count = b"", 0
        with sender:
            while chunk := await _receive(sender):
                *lines, unfinished = (unfinished + chunk).split(b"\n")
                unfinished = unfinished[: MOST_LINE_BYTES + 1]  # Enough to know that it is too long.
                for line in lines:
                    self._take(sender, count := count + 1, line)
                await asyncio.sleep(0)
            self._take(sender, count + 1, unfinished)
        self._senders -= 1

    def _take(self, sender: socket.socket, number: int, line: bytes) -> None:
        now_ns = self._transport.clock.now_ns()
        if now_ns // SECOND != self._second:
            self._second, self._lines_this_second = now_ns // SECOND, 0
        self._lines_this_second += 1
        if len(line) <= MOST_LINE_BYTES and not line.strip():
            return
        if self._lines_this_second > MOST_LINES_PER_S:
            self._refuse(sender, number, f"at most {MOST_LINES_PER_S:,} lines a second are taken")
            self._on_too_fast(now_ns)
        else:
            try:
                self._on_line(line, now_ns)
            except ValueError as error:
                self._refuse(sender, number, str(error))

    def _refuse(self, sender: socket.socket, number: int, problem: str) -> None:
        transport, now_ns = self._transport, self._transport.clock.now_ns()
        transport.counts["malformed"] += 1
        if now_ns >= self._next_log_ns:
            self._next_log_ns = now_ns + _LOG_INTERVAL_NS
            total = transport.counts["malformed"]
            log.warning("%s: line %d refused (%d so far): %s", transport.venue, number, total, problem)
        # A sender need not read its errors, or wait for them. The count and the log have them too.
        with contextlib.suppress(BlockingIOError, ConnectionError):
            sender.send(msgspec.json.encode({"error": problem, "line": number}) + b"\n")


async def _receive(sender: socket.socket) -> bytes:
    try:
        return await asyncio.get_running_loop().sock_recv(sender, _READ_BYTES)
    except ConnectionError:  # It left with errors unread. This comes after all that it sent.
        return b""


def _listen(path: Path) -> socket.socket:
    if not hasattr(socket, "AF_UNIX"):
        raise InputError("`external` needs Unix sockets, which this system lacks")
    if len(os.fsencode(path)) > _MOST_PATH_BYTES:
        raise InputError(
            f"{path} is too long for a socket: set `socket` to a path of {_MOST_PATH_BYTES} bytes at most"
        )
    listener = socket.socket(socket.AF_UNIX)
    with contextlib.ExitStack() as undo:
        undo.enter_context(listener)
        try:
            _clear_abandoned(path)
            listener.bind(str(path))
            path.chmod(0o600)  # Nobody can connect before `listen`.
            listener.listen()
        except OSError as error:
            raise InputError(f"cannot listen on {path}: {error.strerror}") from error
        undo.pop_all()
    listener.setblocking(False)
    return listener


def _clear_abandoned(path: Path) -> None:
    """A killed process leaves its socket's file behind."""
    if not os.path.lexists(path):
        return
    if path.is_symlink() or not path.is_socket():
        raise InputError(f"{path} exists and is not a socket: set `socket` to another path")
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1)
        try:
            probe.connect(str(path))
        except ConnectionRefusedError:
            path.unlink()
        else:
            raise InputError(f"another process listens on {path}: stop it, or set `socket` to another path")
