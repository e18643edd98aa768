"""Sends the best bid and ask of any ccxt exchange to a halfspread bot's `external` socket.

Run it in a venv of its own, with only ccxt installed. See docs/feeds.md.
"""

import argparse
import asyncio
import contextlib
import json
import logging
import time
from collections.abc import AsyncIterator
from typing import Any

import ccxt.pro

log = logging.getLogger("bridge")

NO_PRICE = {"bid": None, "ask": None}  # The bot stops using the last price at once.


async def forward(exchange: Any, symbol: str, bot: asyncio.StreamWriter) -> None:
    def send(line: dict[str, Any]) -> None:
        bot.write(json.dumps({"symbol": symbol, **line}).encode() + b"\n")

    try:
        while True:
            try:
                async for top in tops_of_book(exchange, symbol):
                    send(line_for(exchange.market(symbol), *top))
                    await bot.drain()
            except ccxt.NetworkError as error:
                log.warning("%s: %s", symbol, error)
                send(NO_PRICE)
                await asyncio.sleep(1)
    finally:
        send(NO_PRICE)


async def tops_of_book(exchange: Any, symbol: str) -> AsyncIterator[tuple[Any, Any, int | None]]:
    """Bid, ask and time. A watch gives the first update of a burst, and only ccxt's cache has the last."""
    while exchange.has.get("watchBidsAsks"):
        await exchange.watch_bids_asks([symbol])
        if (top := exchange.bidsasks.get(symbol)) is None:
            break
        yield (top["bid"], top["bidVolume"]), (top["ask"], top["askVolume"]), top["timestamp"]
    while True:
        book = await exchange.watch_order_book(symbol)
        bid, ask = (book[side][0] if book[side] else (None, None) for side in ("bids", "asks"))
        yield bid, ask, book["timestamp"]


def line_for(market: dict[str, Any], bid: Any, ask: Any, time_ms: int | None) -> dict[str, Any]:
    line: dict[str, Any] = {"time_ms": time_ms or time.time_ns() // 10**6}
    for side, (price, size, *_) in (("bid", bid), ("ask", ask)):
        line[side] = price or None
        if price and size:  # ccxt counts contracts, and the bot coins.
            line[f"{side}_size"] = size * (market["contractSize"] or 1) / (price if market["inverse"] else 1)
    return line


async def log_refusals(replies: asyncio.StreamReader) -> None:
    async for reply in replies:
        log.warning("the bot refused a line: %s", reply.decode().strip())
    raise ConnectionResetError("the bot has gone")


async def bridge(exchange: Any, symbols: list[str], path: str) -> None:
    while True:
        try:
            replies, bot = await asyncio.open_unix_connection(path)
            log.info("connected to %s", path)
            with contextlib.closing(bot):
                async with asyncio.TaskGroup() as group:
                    group.create_task(log_refusals(replies))
                    for symbol in symbols:
                        group.create_task(forward(exchange, symbol, bot))
        except* (FileNotFoundError, ConnectionError):
            log.info("waiting for a bot on %s", path)
        await asyncio.sleep(1)


def point_at_simulator(exchange: Any, url: str) -> None:
    """For `binance` and `binanceusdm`. Every address is replaced, so that no call can reach Binance."""
    sockets = dict.fromkeys(("spot", "linear"), f"ws{url.removeprefix('http')}/ws")
    exchange.urls["api"] = {"public": f"{url}/api/v3", "fapiPublic": f"{url}/fapi/v1", "ws": sockets}
    exchange.options["fetchMarkets"] = {"types": ["spot" if exchange.id == "binance" else "linear"]}


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("exchange", choices=ccxt.pro.exchanges, metavar="EXCHANGE", help="ccxt's name for it")
    parser.add_argument("symbols", nargs="+", metavar="SYMBOL", help="as in ccxt and in the bot's `symbols`")
    parser.add_argument("--socket", default="external.sock")
    parser.add_argument("--simulator", metavar="URL", help="the address of `halfspread sim binance-...`")
    arguments = parser.parse_args()
    if arguments.simulator and arguments.exchange not in ("binance", "binanceusdm"):
        parser.error("--simulator goes with binance or binanceusdm")
    async with getattr(ccxt.pro, arguments.exchange)() as exchange:
        if arguments.simulator:
            point_at_simulator(exchange, arguments.simulator.rstrip("/"))
        if unknown := set(arguments.symbols) - (await exchange.load_markets()).keys():
            parser.error(f"{arguments.exchange} has no {', '.join(sorted(unknown))}")
        await bridge(exchange, arguments.symbols, arguments.socket)


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    asyncio.run(main())
