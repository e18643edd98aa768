import asyncio
import os
import subprocess
import sys
import threading
import time

import aiohttp
import pytest

from halfspread import Bot
from halfspread.sim.wire.registry import create_simulator
from halfspread.sim.wire.virtual_time.loop import virtual_loop
from halfspread.sim.wire.virtual_time.machine import Machine
from halfspread.sim.wire.virtual_time.runner import START_NS, run_in_virtual_time
from tests.support.shared import ROOT
from tests.support.wire import KINDS, config_for, in_virtual_time, stage, still_simulator, until


async def trade(kind):
    server = create_simulator(kind)
    await server.start()
    bot = Bot(config_for(server), live=True)
    bot.needs_watchdog = False
    asyncio.get_running_loop().call_later(2.5, stage, server, "disconnect")
    await bot.run(5)
    await server.stop()
    assert server.exchange.fills
    return repr((server.credentials(), list(server.exchange.ended_orders.values())))


def test_a_seed_repeats_to_the_nanosecond_in_another_process():
    here = [run_in_virtual_time(trade(kind), seed=5) for kind in KINDS]
    script = f"""
from tests.sim.wire.test_virtual_time import *
for kind in reversed({KINDS}):
    print(run_in_virtual_time(trade(kind), seed=5))
"""
    env = os.environ | {"PYTHONHASHSEED": "random"}
    there = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, env=env, text=True, timeout=240)
    assert there.splitlines()[::-1] == here
    assert run_in_virtual_time(trade(KINDS[0]), seed=6) != here[0]


def test_clocks_and_chance_are_virtual_only_inside():
    async def look():
        await asyncio.sleep(86_400)
        elsewhere = []
        thread = threading.Thread(target=lambda: elsewhere.append(os.urandom(16)))
        thread.start()
        thread.join()
        worker = await asyncio.to_thread(threading.current_thread)
        assert worker is not threading.current_thread()
        return round((time.time_ns() - START_NS) / 10**9), os.urandom(16), elsewhere

    real = time.time_ns, time.monotonic, os.urandom
    first, second = run_in_virtual_time(look()), run_in_virtual_time(look())
    assert first[:2] == second[:2] and first[0] == 86_400 and first[2] != second[2]
    assert (time.time_ns, time.monotonic, os.urandom) == real


async def test_a_real_server_cannot_be_reached():
    async def fetch(url):
        async with aiohttp.ClientSession() as session:
            with pytest.raises(aiohttp.ClientConnectorError):
                await session.get(f"{url}/_sim/state")

    async with still_simulator("standx") as server:
        await asyncio.to_thread(run_in_virtual_time, fetch(server.url))


def test_an_error_that_asyncio_would_only_log_is_raised():
    async def main():
        asyncio.get_running_loop().call_soon(lambda: 1 / 0)
        await asyncio.sleep(1)

    with pytest.raises(ZeroDivisionError):
        run_in_virtual_time(main())
    with pytest.raises(RuntimeError, match="no timer is left"):
        run_in_virtual_time(asyncio.Event().wait())


@pytest.mark.parametrize(("stops_its_clock", "expected"), [(True, (3610, 10)), (False, (3604, 3604))])
@in_virtual_time
async def test_a_suspended_machine_runs_nothing(stops_its_clock, expected):
    async def nap():
        wall_s, monotonic_s = time.time(), time.monotonic()
        await asyncio.sleep(10)
        return round(time.time() - wall_s), round(time.monotonic() - monotonic_s)

    loop, machine = virtual_loop(), Machine()
    task = loop.start_on(machine, nap())
    await asyncio.sleep(4)
    loop.suspend(machine, 3600, stops_its_clock=stops_its_clock)
    assert await task == expected


@in_virtual_time
async def test_a_blocking_sleep_holds_up_only_its_own_machine():
    loop, machine, start_s, seen = virtual_loop(), Machine(), time.monotonic(), []

    async def note(name, after_s):
        await asyncio.sleep(after_s)
        seen.append((name, round(time.monotonic() - start_s)))

    async def block():
        for _ in range(2):
            time.sleep(2)  # noqa: ASYNC251
        seen.append(("blocker", round(time.monotonic() - start_s)))

    jobs = (
        (machine, block()),
        (machine, note("due", 0)),
        (machine, note("timer", 1)),
        (Machine(), note("other", 3)),
    )
    await asyncio.gather(*(loop.start_on(*job) for job in jobs))
    assert seen == [("other", 3), ("blocker", 4), ("due", 4), ("timer", 5)]


@in_virtual_time
async def test_a_bot_whose_machine_is_switched_off_cancels_nothing_and_saves_nothing():
    async with still_simulator("standx") as server:
        loop, machine, config = virtual_loop(), Machine(), config_for(server)
        bot = Bot(config, live=True)
        bot.needs_watchdog = False
        task = loop.start_on(machine, bot.run())
        await until(lambda: len(server.exchange.open_orders) == 4)
        loop.switch_off(machine)
        files = [path for path in config.state_path.parent.iterdir() if path.name.endswith("-wal")]
        saved = [path.read_bytes() for path in files]
        await asyncio.sleep(5)
        assert saved and [path.read_bytes() for path in files] == saved
        task.cancel()
        await asyncio.wait([task])
        assert len(server.exchange.open_orders) == 4 and not server.peers
