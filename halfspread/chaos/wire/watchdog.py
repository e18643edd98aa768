"""The real watchdog in virtual time. A task stands in for its process, and a queue for its pipe."""

import asyncio
import math
from collections.abc import AsyncIterator

from halfspread.chaos.oracles.referee import Referee
from halfspread.live.watchdog.child import serve
from halfspread.sim.wire.virtual_time.loop import virtual_loop
from halfspread.sim.wire.virtual_time.machine import Machine


class VirtualWatchdog:
    """It has a machine of its own, so that it can outlive its bot, or sleep and die with it."""

    pid = 0

    def __init__(self, first_line: bytes) -> None:
        self.machine = Machine()
        self.is_ready = asyncio.Event()
        self._pipe: asyncio.Queue[bytes | None] = asyncio.Queue()
        self.send(first_line)
        job = serve(self._lines(), self.is_ready.set, last_signal_s=lambda: -math.inf)
        self.task = virtual_loop().start_on(self.machine, job)

    def send(self, line: bytes) -> None:
        self._pipe.put_nowait(line)

    def close_pipe(self) -> None:
        self._pipe.put_nowait(None)

    async def wait(self) -> None:
        await asyncio.wait([self.task])

    def kill(self) -> None:
        virtual_loop().switch_off(self.machine)
        self.task.cancel()

    async def _lines(self) -> AsyncIterator[bytes]:
        while (line := await self._pipe.get()) is not None:
            yield line


class Host:
    """The watchdogs of a trial's bots. While they sleep or are lost, only a venue's timer owes anything."""

    def __init__(self, referee: Referee) -> None:
        self._referee, self._evidence = referee, referee.evidence
        self._watchdogs: list[VirtualWatchdog] = []

    def start_watchdog(self, first_line: bytes) -> VirtualWatchdog:
        self._watchdogs.append(watchdog := VirtualWatchdog(first_line))
        watchdog.task.add_done_callback(self._on_end)
        self._evidence.has_watchdog = True
        return watchdog

    def sleep(self, seconds: float) -> None:
        loop, self._evidence.has_watchdog = virtual_loop(), False
        for watchdog in self._watchdogs:
            loop.suspend(watchdog.machine, seconds)
        loop.call_later(seconds, setattr, self._evidence, "has_watchdog", True)

    def lose(self) -> list[asyncio.Task[int]]:
        """Gives the tasks that are ending."""
        self._evidence.has_watchdog = False
        for watchdog in self._watchdogs:
            watchdog.kill()
        return [watchdog.task for watchdog in self._watchdogs]

    def _on_end(self, task: asyncio.Task[int]) -> None:
        if not task.cancelled() and (error := task.exception()):
            self._referee.violation("failure", "", f"the watchdog raised {error!r}")
