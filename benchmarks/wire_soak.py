"""Trades a day against a wire simulator in virtual time, with the journal, run tables, store and metrics on.

It prints the process's memory and open files every hour. The simulator is in the same process, so its
history is cut short to keep it out of the figures. Every hour the venue drops its sockets and loses a reply.

The first third of the run is warm-up, in which bounded caches fill. The exit status is 1 if a figure's median
over the last third exceeds that over the middle third by more than ALLOWED_GROWTH, or if the bot ends badly.

Usage: python benchmarks/wire_soak.py [VENUE] [HOURS]
"""

import asyncio
import gc
import os
import resource
import sys
import tempfile
from collections import deque
from pathlib import Path
from statistics import median

import aiohttp

from halfspread import Bot, load_config
from halfspread.engine.instruments import Instrument
from halfspread.engine.units import SECOND
from halfspread.live.demo import simulator_config
from halfspread.live.observe.monitor import Monitor
from halfspread.live.observe.web import web_server
from halfspread.runs import row_writer
from halfspread.runs.journal import writer as journal_writer
from halfspread.runs.tables.writer import run_tables
from halfspread.sim.model import synthetic
from halfspread.sim.wire.faults import Fault
from halfspread.sim.wire.registry import create_simulator
from halfspread.sim.wire.server import Feed, SimServer
from halfspread.sim.wire.virtual_time.loop import virtual_loop
from halfspread.sim.wire.virtual_time.runner import run_in_virtual_time

SCRAPE_EVERY_S = 60
VENUE_HISTORY = 500
ALLOWED_GROWTH = {"resident KiB": 512, "Python blocks": 2000, "files": 0, "socket ends": 2, "tasks": 2}
SLOW_QUOTING = ["strategy.spread_bps=8", "strategy.levels=1", "execution.price_tolerance_bps=3"]


def slow_simulator(kind: str) -> SimServer:
    symbol = create_simulator(kind).default_symbol
    instrument = Instrument(venue=kind, symbol=symbol, tick=synthetic.TICK, lot=synthetic.LOT)
    server = create_simulator(
        kind, Feed([instrument], synthetic.synthetic_market(instrument, 1, 0, 2 * SECOND))
    )
    server.block_s = 0.5
    server.exchange._history, server.exchange.fills = VENUE_HISTORY, deque(maxlen=VENUE_HISTORY)
    return server


def usage() -> dict[str, int]:
    gc.collect()
    return {
        "resident KiB": int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() // 1024,
        "Python blocks": sys.getallocatedblocks(),
        "files": len(os.listdir("/proc/self/fd")),
        "socket ends": len(virtual_loop().network.ends),
        "tasks": len(asyncio.all_tasks()),
    }


def print_row(*cells: object) -> None:
    print(*(f"{cell:>13}" for cell in cells), flush=True)


def is_flat(hourly: list[dict[str, int]]) -> bool:
    third = len(hourly) // 3
    middle, last = hourly[-2 * third : -third], hourly[-third:]
    verdicts = []
    for name, allowed in ALLOWED_GROWTH.items():
        growth = median(hour[name] for hour in last) - median(hour[name] for hour in middle)
        verdicts.append(growth <= allowed)
        print(f"{name}: {growth:+g}, with {allowed} allowed: {'flat' if verdicts[-1] else 'GROWING'}")
    return all(verdicts)


async def soak(kind: str, hours: int, folder: Path) -> bool:
    # These threads keep real time. At their own pace, minutes of records would queue up between two writes.
    journal_writer._WRITE_INTERVAL_S = row_writer._FLUSH_INTERVAL_S = 0.01
    server = slow_simulator(kind)
    await server.start()
    (folder / "bot.toml").write_text(simulator_config(server))
    bot = Bot(load_config(folder / "bot.toml", SLOW_QUOTING), live=True)
    bot.needs_watchdog = False
    bot.recorders += [
        journal_writer.journal_observer(folder / "run", bot.config, live=True),
        run_tables(folder / "run", "soak"),
    ]
    async with web_server(Monitor(bot, "live"), "127.0.0.1", 0) as url, aiohttp.ClientSession(url) as session:
        running = asyncio.create_task(bot.run())
        hourly = []
        print_row("hour", "orders", "fills", *ALLOWED_GROWTH)
        for hour in range(1, hours + 1):
            server.stage(Fault("lose_reply"))
            server.stage(Fault("disconnect"))
            for _ in range(3600 // SCRAPE_EVERY_S):
                if (await asyncio.wait([running], timeout=SCRAPE_EVERY_S))[0]:
                    raise RuntimeError(f"the bot stopped early: {running.result()}")
                async with session.get("/metrics", raise_for_status=True) as reply:
                    await reply.read()
            hourly.append(usage())
            print_row(hour, server.exchange.order_count, server.exchange.fill_count, *hourly[-1].values())
        bot.stop()
        summary = await running
    await server.stop()
    books = server.state()
    agrees = (summary["fills"], summary["positions"]) == (books["fills"], books["positions"])
    print(f"clean exit: {summary['clean_exit']}; resting: {books['open_orders']}; books agree: {agrees}")
    return is_flat(hourly) and agrees and summary["clean_exit"] and not books["open_orders"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        kind, hours = (*sys.argv[1:2], "sodex-perps")[0], int((*sys.argv[2:3], 24)[0])
        if hours < 3:
            sys.exit("HOURS must be at least 3, since the run is judged in thirds")
        sys.exit(not run_in_virtual_time(soak(kind, hours, Path(scratch))))
