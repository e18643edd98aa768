"""Each fault shows on the wire as its documentation says, on every venue that could show it."""

import asyncio
from decimal import Decimal

import aiohttp
import pytest

from halfspread import BookUpdate, Fill, InputError, Side
from halfspread.connectors.errors import VenueError
from halfspread.engine.events import OrderReport, Outcome, PositionReport
from halfspread.engine.requests import OrderSpec
from halfspread.sim.model.margin import Margin
from tests.support.wire import (
    KINDS,
    connector_for,
    in_virtual_time,
    stage,
    still_simulator,
    streaming_connector,
    until,
)

PUSHING = [kind for kind in KINDS if "gaiaex" not in kind]


def simulator(kind):
    return still_simulator(kind, **({"read_lag_s": 0} if kind.startswith(("standx", "gaiaex")) else {}))


async def position(connector):
    await asyncio.sleep(0.05)  # StandX's reads catch up with the next block.
    return sum(report.size for report in await connector.positions())


def listen(connector):
    traffic = []
    connector.transport.tap = lambda what, url, headers, body: traffic.append((what, body))
    return traffic


@pytest.mark.parametrize("kind", KINDS)
@in_virtual_time
async def test_stale_reads_show_the_old_account_and_leave_the_books_alone(kind):
    async with simulator(kind) as server, connector_for(server) as connector:
        stage(server, "manual_order")
        old = await position(connector)
        stage(server, "stale_reads", seconds=600)
        stage(server, "fill")
        stage(server, "manual_trade", size=Decimal("-0.5"))
        books = server.state()
        assert await position(connector) == old
        assert (len(await connector.open_orders()), await connector.fills(server.now_ns() - 10**11)) == (
            1,
            [],
        )
        assert server.state() == books and (books["open_orders"], books["fills"]) == (0, 2)

        stage(server, "stale_reads", seconds=0)
        fresh = await position(connector)
        assert fresh == old + Decimal(books["positions"][server.default_symbol])

        stage(server, "flapping_reads", seconds=600)
        stage(server, "manual_trade", size=Decimal("-0.5"))
        seen = [fresh - await position(connector) for _ in range(4)]
        assert seen in ([0, 0.5] * 2, [0.5, 0] * 2)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if "spot" not in kind])
@in_virtual_time
async def test_an_account_with_little_margin_shows_its_liquidation_price_and_can_still_be_closed(kind):
    async with simulator(kind) as server, connector_for(server) as connector:
        market = server.markets[server.default_symbol]
        server.exchange.open_on(Margin(Decimal(10), leverage=20))
        stage(server, "manual_trade", size=Decimal("0.1"))
        await asyncio.sleep(0.1)
        (report,) = await connector.positions()
        assert server.exchange.available < 0
        assert abs(report.liquidation_price - server.exchange.liquidation_price(market)) < Decimal("1e-8")

        instrument = connector.instruments[report.market]
        terms = report.market, Side.SELL, instrument.ticks(Decimal(2520)), instrument.lots(report.size)
        await connector.place([OrderSpec(1, *terms), OrderSpec(2, *terms, reduce_only=True)])
        await asyncio.sleep(0.5)
        assert [order.reduce_only for order in server.exchange.open_orders.values()] == [True]


@pytest.mark.parametrize("kind", KINDS)
@in_virtual_time
async def test_a_bad_row_spoils_one_row_of_a_list(kind):
    async with simulator(kind) as server, connector_for(server) as connector:
        stage(server, "manual_order")
        stage(server, "manual_order")
        stage(server, "bad_row", seconds=600)
        traffic = listen(connector)
        with pytest.raises(VenueError):
            await connector.open_orders()
        assert max(reply.count(b'"n/a"') for _, reply in traffic if reply) == 1


@pytest.mark.parametrize("kind", KINDS)
@in_virtual_time
async def test_a_failing_read_spares_the_others(kind):
    async with simulator(kind) as server, connector_for(server) as connector:
        reads = {
            "failing_reads": connector.balances,
            "failing_funding": lambda: connector.funding_payments(server.now_ns() - 10**11),
            "failing_quota": connector.quota,
        }
        for name in reads:
            if not server.can_show(name):
                with pytest.raises(InputError, match=f"{kind} has nothing that '{name}' could strike"):
                    stage(server, name)
                continue
            stage(server, name, seconds=600)
            results = await asyncio.gather(*(read() for read in reads.values()), return_exceptions=True)
            assert [isinstance(result, VenueError) for result in results] == [
                other == name for other in reads
            ]
            stage(server, name, seconds=0)


@pytest.mark.parametrize("kind", ["sodex-perps", "standx", "sunx"])
@in_virtual_time
async def test_adl_is_pushed(kind):
    async with simulator(kind) as server, streaming_connector(server) as wire:
        stage(server, "manual_trade", size=Decimal("-0.4"))
        await until(lambda: wire.seen(Fill))
        stage(server, "adl", fraction=0.25)
        await until(lambda: wire.seen(PositionReport, size=Decimal("-0.3")))
        assert server.state()["fills"] == (2 if kind == "sunx" else 1)


@pytest.mark.parametrize("kind", ["sodex-spot", "gaiaex-spot"])
@in_virtual_time
async def test_a_transfer_moves_the_coin_and_is_no_trade(kind):
    async with simulator(kind) as server, connector_for(server) as connector:
        before = await position(connector)
        stage(server, "transfer", size=Decimal("-1.5"))
        assert await position(connector) == before - Decimal("1.5")
        assert (server.state()["positions"], server.state()["cash"]) == ({server.default_symbol: "0"}, "0")
        with pytest.raises(InputError, match="is free to take out"):
            stage(server, "transfer", size=-before)


@pytest.mark.parametrize("kind", PUSHING)
@in_virtual_time
async def test_a_silent_socket_stays_open_and_a_new_one_hears(kind):
    async with simulator(kind) as server, streaming_connector(server) as old:
        stage(server, "silent_account")
        silenced = set(server.peers)
        async with streaming_connector(server) as new:
            stage(server, "manual_trade")
            await until(lambda: new.seen(Fill))
            await asyncio.sleep(0.2)
        assert not old.seen(Fill | OrderReport) and silenced <= server.peers


@pytest.mark.parametrize("kind", KINDS)
@in_virtual_time
async def test_new_steps_are_enforced_and_the_book_moves_to_them(kind):
    async with simulator(kind) as server:
        async with connector_for(server) as connector:
            orders = [connector.new_order(server.default_symbol, Side.BUY, 2490.3, 0.02) for _ in range(2)]
            await connector.place(orders[:1])
            stage(server, "change_tick")
            assert server.state()["open_orders"] == 0
            (verdict,) = await connector.place(orders[1:])
            assert "price" in verdict.reason.lower() and server.state()["open_orders"] == 0
        stage(server, "change_lot", factor=Decimal("0.1"))
        async with streaming_connector(server) as wire:
            (rules,) = wire.connector.instruments.values()
            book = wire.seen(BookUpdate)[0]
            ticks, lots = max(zip(book.bid_ticks, book.bid_lots, strict=True))
            assert (rules.lot, rules.price(ticks)) == (Decimal("0.0001"), 2499)
            assert rules.size(lots) == 5


@pytest.mark.parametrize("kind", KINDS)
@in_virtual_time
async def test_a_delisted_market_is_emptied_and_unknown(kind):
    async with simulator(kind) as server, connector_for(server) as connector:
        stage(server, "manual_order")
        stage(server, "manual_trade", size=Decimal("-0.5"))
        stage(server, "delist")
        (verdict,) = await connector.place([connector.new_order(server.default_symbol, Side.BUY, 2490, 0.02)])
        assert verdict.outcome is not Outcome.ACCEPTED and server.state()["open_orders"] == 0
        assert server.state()["positions"][server.default_symbol] == ("-0.5" if "spot" in kind else "0")
        with pytest.raises(InputError, match="no tradable symbol"):
            await connector_for(server).__aenter__()


@in_virtual_time
async def test_outages_and_long_429s_answer_everything_but_the_simulators_own_routes():
    async with simulator("standx") as server, aiohttp.ClientSession(server.url) as session:

        async def answer(**fault):
            async with session.post("/_sim/fault", json=fault) as staged:
                assert staged.status == 200
            with pytest.raises(aiohttp.WSServerHandshakeError) as refused:
                await session.ws_connect("/ws-stream/v1")
            async with session.get("/api/kline/time") as reply:
                assert refused.value.status == reply.status
                return reply.status, await reply.text(), reply.headers.get("Retry-After")

        assert (await answer(name="long_429", seconds=60, retry_after_s=600))[::2] == (429, "600")
        assert await answer(name="outage", seconds=60) == (503, "<html>Service Unavailable</html>", None)
        assert await answer(name="outage", seconds=60, status=403, page="blocked") == (403, "blocked", None)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"name": "adl"}, "no position in ETH-USD"),
        ({"name": "delist", "symbol": "NOPE"}, "no market 'NOPE'"),
        ({"name": "deposit"}, "give the amount as `size`"),
        ({"name": "manual_order", "size": "0.0005"}, "not a multiple of the lot"),
        ({"name": "manual_order", "size": "NaN"}, "`size` must be a number"),
        ({"name": "change_lot", "factor": -1}, "`factor` must be above zero"),
        ({"name": "change_tick", "factor": 5}, "only powers of ten"),
        ({"name": "change_tick", "factor": 10**6}, "too coarse"),
        ({"name": "outage", "status": 99}, "status"),
    ],
)
@in_virtual_time
async def test_a_fault_that_cannot_be_is_refused_with_the_cause(fault, cause):
    async with simulator("standx") as server, aiohttp.ClientSession(server.url) as session:
        before = server.state(), server.markets["ETH-USD"].instrument
        async with session.post("/_sim/fault", json=fault) as reply:
            assert reply.status == 400 and cause in (await reply.json())["error"]
        assert (server.state(), server.markets["ETH-USD"].instrument) == before
