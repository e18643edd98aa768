"""Runs a coroutine with every clock and every source of chance under one seed's control."""

import asyncio
import contextlib
import os
import random
import time
import traceback
from collections.abc import Callable, Coroutine, Iterator
from typing import Any, TypeVar

import aiohttp.connector

from halfspread.engine.units import SECOND
from halfspread.sim.wire.virtual_time.loop import VirtualLoop
from halfspread.sim.wire.virtual_time.machine import Machine, current_machine
from halfspread.sim.wire.virtual_time.network import Network

T = TypeVar("T")

START_NS = 1_800_000_000 * SECOND  # 2027-01-15 08:00 UTC.


def run_in_virtual_time(
    main: Coroutine[Any, Any, T],
    seed: int = 0,
    *,
    start_ns: int = START_NS,
    delay_s: tuple[float, float] = (0.002, 0.02),
) -> T:
    """As `asyncio.run`. `delay_s` bounds the time that bytes take one way.

    Keys made inside follow from the seed, and are no secret. An error that asyncio only logs is raised.
    """
    wire_chance, errors = random.Random(f"wire {seed}"), list[BaseException]()
    loop = VirtualLoop(Network(lambda: wire_chance.uniform(*delay_s)))
    loop.set_exception_handler(
        lambda _, context: errors.append(context.get("exception") or RuntimeError(context["message"]))
    )
    token = current_machine.set(Machine())
    try:
        with (
            _clocks_of(loop, start_ns),
            _chance_from(seed),
            asyncio.Runner(loop_factory=lambda: loop) as runner,
        ):
            result = runner.run(main)
    finally:
        current_machine.reset(token)
    if errors:
        raise errors[0]
    return result


@contextlib.contextmanager
def _clocks_of(loop: VirtualLoop, start_ns: int) -> Iterator[None]:
    epoch_ns = start_ns - loop.now_ns

    def clock_gettime_ns(clock_id: int) -> int:
        if clock_id == time.CLOCK_REALTIME:
            return epoch_ns + loop.now_ns
        return loop.monotonic_ns() if clock_id == time.CLOCK_MONOTONIC else loop.now_ns

    with contextlib.ExitStack() as stack:
        for module, name, virtual in (
            (time, "time_ns", lambda: epoch_ns + loop.now_ns),
            (time, "time", lambda: (epoch_ns + loop.now_ns) / SECOND),
            (time, "monotonic_ns", loop.monotonic_ns),
            (time, "monotonic", loop.time),
            (time, "sleep", loop.block),
            (time, "clock_gettime_ns", clock_gettime_ns),
            (aiohttp.connector, "monotonic", loop.time),
        ):
            if hasattr(module, name):
                stack.enter_context(_replaced(module, name, virtual))
        yield


@contextlib.contextmanager
def _chance_from(seed: int) -> Iterator[None]:
    state, chance, real_urandom = random.getstate(), random.Random(f"urandom {seed}"), os.urandom

    def urandom(size: int) -> bytes:
        # A library that draws as it loads does so in the first run only, and keeps the bytes afterwards.
        callers = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(None))
        return real_urandom(size) if "<frozen importlib._bootstrap>" in callers else chance.randbytes(size)

    random.seed(seed)
    try:
        with (
            _replaced(os, "urandom", urandom),
            _replaced(random, "_urandom", urandom),
        ):  # `secrets` uses that.
            yield
    finally:
        random.setstate(state)


@contextlib.contextmanager
def _replaced(module: object, name: str, virtual: Callable[..., object]) -> Iterator[None]:
    """Other threads get the real thing, and so does a module that keeps the function after the run."""
    real = getattr(module, name)
    setattr(module, name, lambda *args: virtual(*args) if current_machine.get() else real(*args))
    try:
        yield
    finally:
        setattr(module, name, real)
