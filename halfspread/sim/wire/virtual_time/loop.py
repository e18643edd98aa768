"""asyncio's own scheduler, with a clock that skips to the next timer and with no real I/O.

looptime keeps real sockets and lets time run while a thread works, so a seed would not repeat.
async-solipsism is under the GPL. Neither has delays on the wire, or a machine that can sleep or die.
"""

import asyncio
import contextvars
import heapq
import math
import socket
import weakref
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, TypeVarTuple

from halfspread.engine.units import MS, SECOND, US
from halfspread.sim.wire.virtual_time.machine import Machine, current_machine
from halfspread.sim.wire.virtual_time.network import Address, Network, ProtocolFactory

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

_UPTIME_AT_START_NS = 1000 * SECOND
_TURN_NS = US  # Each turn of the loop takes time, so that code that spins until a moment gets there.
_THREAD_JOB_NS = 2 * MS
_WAKING_NS = MS  # A call that has blocked returns before its machine's overdue timers fire.


class VirtualLoop(asyncio.BaseEventLoop):
    _scheduled: list[Any]
    _ready: Any
    _run_once: Callable[[], None]

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network
        self.now_ns = _UPTIME_AT_START_NS  # On a machine that has never slept.
        self._selector = self
        # A turn of the loop counts its callbacks beforehand, so this takes the place of one that is gone.
        self._nothing = asyncio.Handle(lambda: None, (), self, contextvars.Context())
        self._thread = ThreadPoolExecutor(1, "virtual-time")
        self._addresses: weakref.WeakKeyDictionary[socket.socket, Address] = weakref.WeakKeyDictionary()

    # Machines

    def start_on(self, machine: Machine, job: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        context = contextvars.copy_context()
        context.run(current_machine.set, machine)
        return self.create_task(job, context=context)

    def suspend(self, machine: Machine, seconds: float, *, stops_its_clock: bool = True) -> None:
        """Nothing runs on the machine for so long. With its clock running, it is a frozen process."""
        waking_s = self.now_ns / SECOND + seconds
        for timer in self._scheduled:
            if timer._context.get(current_machine) is machine:
                timer._when = timer._when + seconds if stops_its_clock else max(timer._when, waking_s)
        heapq.heapify(self._scheduled)
        machine.slept_ns += round(seconds * SECOND) if stops_its_clock else 0
        machine.wakes_s = waking_s
        self._put_off_ready(machine)

    def block(self, seconds: float) -> None:
        """`time.sleep`: the caller's machine stands still, while the rest of the world goes on."""
        machine, task, callbacks_due = current_machine.get(), asyncio.current_task(self), len(self._ready)
        assert machine is not None
        self.suspend(machine, seconds + _WAKING_NS / SECOND, stops_its_clock=False)
        if task:
            asyncio.tasks._leave_task(self, task)
        try:
            contextvars.Context().run(self._run_all_but, machine, seconds)
        finally:
            if task:
                asyncio.tasks._enter_task(self, task)
            self._ready.extend([self._nothing] * callbacks_due)

    def _run_all_but(self, machine: Machine, seconds: float) -> None:
        is_over = asyncio.Event()
        self.call_later(seconds, is_over.set)
        while not is_over.is_set():
            self._run_once()
            self._put_off_ready(machine)

    def _put_off_ready(self, machine: Machine) -> None:
        for index, handle in enumerate(list(self._ready)):
            if handle._context.get(current_machine) is machine:
                self._ready[index] = self._nothing
                super().call_at(machine.wakes_s, self._ready.append, handle, context=handle._context.copy())

    def switch_off(self, machine: Machine) -> None:
        """It loses the network and its threads' work, so its tasks can be cancelled without a trace."""
        machine.is_on = False
        self.network.cut(machine)

    # Time

    def time(self) -> float:
        return self.monotonic_ns() / SECOND

    def monotonic_ns(self) -> int:
        machine = current_machine.get()
        return self.now_ns - machine.slept_ns if machine else self.now_ns

    def call_at(
        self, when: float, callback: Callable[[*Ts], object], *args: *Ts, context: Any = None
    ) -> asyncio.TimerHandle:
        if machine := current_machine.get():
            when = max(when + machine.slept_ns / SECOND, machine.wakes_s)
        return super().call_at(when, callback, *args, context=context)

    def select(self, timeout_s: float | None) -> list[object]:
        """Where a real loop would wait."""
        if timeout_s is None:
            raise RuntimeError("every task is waiting, and no timer is left to wake one")
        self.now_ns += max(_TURN_NS, math.ceil(timeout_s * SECOND))
        return []

    def _process_events(self, events: object) -> None:
        pass

    def _write_to_self(self) -> None:
        pass

    # Threads

    def run_in_executor(self, executor: Any, func: Callable[[*Ts], T], *args: *Ts) -> asyncio.Future[T]:
        """On a real thread, with the world held still, so the job takes the same time in every run."""
        future, machine = self.create_future(), current_machine.get()
        if machine and not machine.is_on:
            future.cancel()
            return future
        job = self._thread.submit(func, *args)
        error = job.exception()

        def finish() -> None:
            if not future.done():
                future.set_exception(error) if error else future.set_result(job.result())

        self.call_later(_THREAD_JOB_NS / SECOND, finish)
        return future

    def close(self) -> None:
        self._thread.shutdown()
        super().close()

    # The network

    async def getaddrinfo(self, host: Any, port: Any, **options: Any) -> list[Any]:
        raise socket.gaierror(socket.EAI_NONAME, f"there is no host {host!r} in virtual time")

    async def sock_connect(self, sock: socket.socket, address: Any) -> None:
        """aiohttp brings a real socket. It is never connected, and only stands for the address."""
        await asyncio.sleep(2 * self.network.delay_s())
        self.network.listener_at(address[:2])
        self._addresses[sock] = address[:2]

    async def create_connection(
        self, protocol_factory: ProtocolFactory, host: Any = None, port: Any = None, **options: Any
    ) -> Any:
        if (sock := options.get("sock")) is None:
            return self.network.connect((host, port), protocol_factory)
        with sock:
            return self.network.connect(self._addresses.pop(sock), protocol_factory)

    async def create_server(
        self, protocol_factory: ProtocolFactory, host: Any = None, port: Any = None, **options: Any
    ) -> Any:
        return self.network.listen((host, port), protocol_factory)


def virtual_loop() -> VirtualLoop:
    if not isinstance(loop := asyncio.get_running_loop(), VirtualLoop):
        raise RuntimeError("this needs `run_in_virtual_time`")
    return loop
