"""Starts a watchdog as a process of its own, with a pipe to it."""

import asyncio
import sys
from collections.abc import Awaitable, Callable
from typing import Protocol

from halfspread.live import supervisor
from halfspread.live.watchdog.messages import PIPE_BYTES, READY


class Child(Protocol):
    """A watchdog that is ready, as its bot sees it."""

    pid: int

    def send(self, line: bytes) -> None:
        """Never waits. A line that the watchdog cannot take is lost."""

    def close_pipe(self) -> None: ...

    async def wait(self) -> object:
        """Until it has ended."""


Spawn = Callable[[bytes], Awaitable[Child]]  # It is given the first line.


class _Process:
    def __init__(self, process: asyncio.subprocess.Process, pipe: asyncio.StreamWriter) -> None:
        self.pid = process.pid
        self._process = process
        self._pipe = pipe

    def send(self, line: bytes) -> None:
        pipe = self._pipe
        if not pipe.is_closing() and pipe.transport.get_write_buffer_size() < PIPE_BYTES:
            pipe.write(line + b"\n")

    def close_pipe(self) -> None:
        self._pipe.close()

    async def wait(self) -> int:
        return await self._process.wait()


async def spawn_process(first_line: bytes) -> Child:
    # In a session of its own, so that a signal to the bot's process group does not reach it.
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", "halfspread.live.watchdog.child"),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        start_new_session=True,
    )
    assert process.stdin and process.stdout
    supervisor.outlive(process.pid)
    child = _Process(process, process.stdin)
    child.send(first_line)
    if await process.stdout.readline() != READY:
        raise RuntimeError("the watchdog process did not start")
    return child
