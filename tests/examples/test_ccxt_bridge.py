"""The bridge, from a venv that has ccxt, against our Binance simulators and a stand-in for OKX."""

import asyncio
import contextlib
import os
import signal
import time

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from halfspread.connectors.feeds.external.connector import External
from halfspread.connectors.feeds.external.settings import ExternalSettings
from halfspread.engine.book import snapshot_of
from halfspread.engine.events import BookUpdate
from tests.support.feeds import book_from, running, socket_path
from tests.support.shared import ROOT
from tests.support.wire import Wire, stage, still_simulator, until

PYTHON = os.environ.get("HALFSPREAD_CCXT_PYTHON")
pytestmark = pytest.mark.skipif(not PYTHON, reason="set HALFSPREAD_CCXT_PYTHON to a Python that has ccxt")


@pytest.mark.parametrize(
    ("kind", "exchange", "symbol"),
    [("binance-spot", "binance", "ETH/USDT"), ("binance-perps", "binanceusdm", "ETH/USDT:USDT")],
)
async def test_it_forwards_the_top_and_empties_it_when_the_exchange_fails(kind, exchange, symbol):
    path, events = socket_path(), []
    connector = External(
        ExternalSettings(kind="external", symbols=(symbol,), socket=str(path)), emit=events.append
    )
    await connector.open()
    async with still_simulator(kind) as server, running(connector):
        wire = Wire(server, connector, events)

        def has_forwarded(bid_ticks):
            server.play(snapshot_of(*server.exchange.markets, 0, 0, [(bid_ticks, 1500)], [(25001, 2000)]))
            return wire.seen(BookUpdate, bid_ticks=[bid_ticks * 10**7], bid_lots=[15 * 10**7])

        arguments = (exchange, symbol, "--socket", path, "--simulator", server.url)
        bridge = await asyncio.create_subprocess_exec(PYTHON, ROOT / "examples/ccxt_bridge.py", *arguments)
        try:
            await until(lambda: has_forwarded(24990))
            stage(server, "disconnect")
            await until(lambda: wire.seen(BookUpdate, bid_ticks=[], ask_ticks=[]))
            await until(lambda: has_forwarded(24980))
        finally:
            bridge.kill()
            await bridge.wait()
    assert not connector.transport.counts["malformed"]


SWAP = "ETH/USDT:USDT"
# With its one market given and its addresses replaced, ccxt can reach nothing but the stand-in.
ON_A_STAND_IN = f"""
import asyncio, sys, ccxt.pro, ccxt_bridge
url, path, stream, settle = sys.argv[1:]
async def main():
    async with ccxt.pro.okx() as okx:
        okx.urls["api"] = dict(ws=url)
        okx.has["watchBidsAsks"] = stream == "bbo-tbt"
        size = dict(inverse=True, contractSize=10) if settle == "coin" else dict(contractSize=0.1)
        names = dict(id="X", symbol="{SWAP}", base="ETH", quote="USDT")
        okx.set_markets([dict(type="swap", spot=False, **names, **size)])
        await ccxt_bridge.bridge(okx, ["{SWAP}"], path)
asyncio.run(main())
"""


class Okx:
    """One swap, whose best bid and ask each hold 50 contracts."""

    def __init__(self):
        self.subscription = None

    async def serve(self, request):
        self.socket = web.WebSocketResponse()
        await self.socket.prepare(request)
        async for frame in self.socket:
            if frame.data != "ping":
                (self.subscription,) = frame.json()["args"]
        return self.socket

    async def show(self, bid):
        bids, asks = ([[str(price), "50", "0", "1"]] for price in (bid, bid + 1))
        book = {"bids": bids, "asks": asks, "ts": str(time.time_ns() // 10**6)}
        action = {"action": "snapshot"} if self.subscription["channel"] == "books" else {}
        await self.socket.send_json({"arg": self.subscription, "data": [book], **action})


@contextlib.asynccontextmanager
async def bridged(stream="bbo-tbt", settle="dollar"):
    path, events, okx, app = socket_path(), [], Okx(), web.Application()
    app.router.add_get("/public", okx.serve)
    connector = External(
        ExternalSettings(kind="external", symbols=(SWAP,), socket=str(path)), emit=events.append
    )
    await connector.open()
    async with TestServer(app) as server, running(connector):
        arguments = f"ws://127.0.0.1:{server.port}", path, stream, settle
        okx.bridge = await asyncio.create_subprocess_exec(
            PYTHON, "-B", "-c", ON_A_STAND_IN, *arguments, cwd=ROOT / "examples"
        )
        try:
            await until(lambda: okx.subscription)
            await okx.show(2500)
            await until(lambda: book_from(events).bids.best)
            yield okx, events
        finally:
            with contextlib.suppress(ProcessLookupError):
                okx.bridge.kill()
            await okx.bridge.wait()
    assert not connector.transport.counts["malformed"]


@pytest.mark.parametrize("stream", ["bbo-tbt", "books"])
async def test_the_last_price_of_a_burst_is_the_one_that_stands(stream):
    async with bridged(stream) as (okx, events):
        okx.bridge.send_signal(signal.SIGSTOP)  # So that it reads them all at once.
        for bid in range(2501, 2511):
            await okx.show(bid)
        await okx.socket.send_str("pong")  # Or any frame of another symbol.
        okx.bridge.send_signal(signal.SIGCONT)
        await until(lambda: book_from(events).bids.best == 2510 * 10**8, 20)


@pytest.mark.parametrize(("settle", "coins"), [("dollar", 5), ("coin", 0.2)])
async def test_contracts_become_coins(settle, coins):
    async with bridged(settle=settle) as (_, events):
        assert book_from(events).bids.top() == [(2500 * 10**8, round(coins * 10**8))]


@pytest.mark.parametrize("ending", ["interrupt", "refusal"])
async def test_a_bridge_that_ends_takes_its_price_with_it(ending):
    async with bridged() as (okx, events):
        if ending == "interrupt":
            okx.bridge.send_signal(signal.SIGINT)
        else:
            await okx.socket.send_json({"event": "error", "code": "60012", "msg": "Illegal request"})
        assert await okx.bridge.wait() != 0
        await until(lambda: not book_from(events).bids.best, 20)
