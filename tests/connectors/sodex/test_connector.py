from decimal import Decimal

import msgspec
import pytest

from halfspread import BookUpdate, InputError, Side, Trade
from halfspread.connectors import backlog
from halfspread.connectors.errors import BadCredentials, Malformed, Refused
from halfspread.engine.events import BudgetUsed, OrderReport, Outcome, Throttled, VenueFault
from halfspread.engine.requests import Action
from halfspread.engine.units import DAY, MINUTE, MS, SECOND
from halfspread.sim.model.exchange import SimFunding
from halfspread.sim.wire.sodex.trading import Trading
from tests.support.wire import (
    assert_no_violations,
    connector_for,
    stage,
    still_simulator,
    streaming_connector,
    until,
)

TABLE = "venues.sodex-perps"


@pytest.fixture
async def server():
    async with still_simulator("sodex-perps") as simulator:
        yield simulator


def make_fills(server, count, step_ns):
    (market,) = server.exchange.markets
    start_ns = server.now_ns() - MINUTE
    order = server.exchange.place(market, "7", Side.BUY, 24000, count, "gtc", start_ns)
    for index in range(count):
        server.exchange.fill(order, 1, start_ns + index * step_ns)
    return start_ns


async def test_history_is_paged_whole_and_its_extra_weight_is_charged(server):
    start_ns, events = make_fills(server, 2300, MS // 3), []
    async with connector_for(server, emit=events.append) as connector:
        fills = await connector.fills(start_ns)
        used, _ = connector.transport.gate.limiter.usage(connector.transport.clock.now_ns())["ip_weight"]
    assert len({fill.trade_id for fill in fills}) == len(fills) == 2300
    assert used == server.limits.weight.used(0)
    assert [e.costs["ip_weight"] for e in events if isinstance(e, BudgetUsed) and e.step == "charge"] == [
        50,
        50,
        15,
    ]


async def test_history_that_cannot_be_paged_is_an_error_and_not_a_short_list(server):
    start_ns = make_fills(server, 1001, 0)
    async with connector_for(server) as connector:
        with pytest.raises(Malformed, match="incomplete"):
            await connector.fills(start_ns)


async def test_replace_leverage_timer_quota_funding_and_depth(server):
    async with connector_for(server) as connector:
        await connector.set_leverage("eth-usd", 5)
        old = connector.new_order("ETH-USD", Side.BUY, 2490, 0.02)
        [placed] = await connector.place([old])
        await connector.set_leverage("ETH-USD", 5)
        with pytest.raises(Refused, match="open orders"):
            await connector.set_leverage("ETH-USD", 6)
        new = msgspec.structs.replace(
            connector.new_order("ETH-USD", Side.BUY, 2500, 0.03), replaces=old.client_id
        )
        assert [v.outcome for v in await connector.verdicts_on(Action.REPLACE, [new])] == [Outcome.ACCEPTED]
        book = await connector.order_book("ETH-USD")
        assert (book.bid_ticks[0], book.bid_lots[0], server.markets["ETH-USD"].leverage) == (25000, 30, 5)

        await connector.send_cancel_timer(20_000)
        server.exchange.check_timer(server.now_ns() + 21 * SECOND)
        assert await connector.open_orders() == []
        by_venue_id = msgspec.structs.replace(old, client_id=-old.client_id, venue_id=placed.venue_id)
        assert [found.client_id for found in await connector.find_orders([by_venue_id], [])] == [
            new.client_id
        ]
        assert (await connector.quota()).actions_left == 10_000 - 5
        server.exchange.funding.append(SimFunding(1, old.market, server.now_ns(), Decimal("-0.25")))
        assert [payment.amount for payment in await connector.funding_payments(0)] == [Decimal("-0.25")]
    assert_no_violations(server)


def sim_key(server):
    return server.keys.by_name[server.key_name]


def key_with(**changes):
    return lambda server: vars(sim_key(server)).update(changes) or "network='mainnet'"


@pytest.mark.parametrize(
    ("override", "message"),
    [
        (lambda server: f"address='{sim_key(server).address}'", "give the master wallet's address"),
        (lambda server: f"address='0x{'11' * 20}'", "has no account"),
        (lambda server: "account_id=77", "has no account"),
        (lambda server: "key_name='other'", r"no API key named 'other' .*it has: sim-key"),
        (lambda server: f"private_key='{'22' * 32}'", "but `private_key` belongs to"),
        (key_with(expires_ms=1), "has expired"),
        (lambda server: f"key_name='{'a1' * 16}'", r"no API key named '\(hidden\)' "),
        (key_with(engines={"spot"}), "no API key named 'sim-key' on the perps engine"),
        (key_with(permissions=1), "lacks the permission to trade"),
    ],
)
async def test_start_up_checks_name_the_cause(server, override, message):
    with pytest.raises(BadCredentials, match=message):
        await connector_for(server, f"{TABLE}.{override(server)}").__aenter__()


@pytest.mark.parametrize("kind", ["sodex-perps", "sodex-spot"])
async def test_a_sub_account_on_testnet(kind):
    async with still_simulator(kind, network="testnet", primary_account_id=900) as server:
        async with streaming_connector(server) as wire:
            order = wire.order(Side.BUY, 2490)
            await wire.connector.place([order])
            await until(lambda: wire.seen(OrderReport, client_id=order.client_id))
            assert [report.client_id for report in await wire.connector.open_orders()] == [order.client_id]
            assert await wire.connector.sub_accounts() == [1001]
        assert_no_violations(server)
        with pytest.raises(BadCredentials, match="it has: none"):
            await connector_for(server, f"venues.{kind}.account_id=900").__aenter__()
        async with connector_for(server, f"venues.{kind}.network='mainnet'") as connector:
            (verdict,) = await connector.place([connector.new_order(order.market, Side.BUY, 2490, 0.02)])
        assert verdict.outcome is Outcome.REFUSED and "network" in verdict.reason


async def test_isolated_margin_and_a_transfer(server):
    async with connector_for(server, f"{TABLE}.leverage=4", f"{TABLE}.margin_mode='isolated'") as connector:
        await connector.set_leverage("ETH-USD", 4)
        await connector.place([connector.new_order("ETH-USD", Side.SELL, 2510, 0.02)])
        stage(server, "fill")
        await connector.set_leverage("ETH-USD", 4)  # Unchanged, so not sent, and so not refused.
        await connector.add_margin("ETH-USD", "12.30")
        await connector.add_margin("ETH-USD", Decimal(-2))
        assert server.funds.added_margin == {"ETH-USD": Decimal("10.3")}
        (before,) = await connector.balances()
        await connector.transfer_to_spot("vUSDC", "250.50")
        (after,) = await connector.balances()
        assert before.total - after.total == Decimal("250.5")
        with pytest.raises(Refused, match="insufficient"):
            await connector.transfer_to_spot("vUSDC", "1e7")
    assert_no_violations(server)


@pytest.mark.parametrize(
    ("coin", "amount", "message"),
    [
        ("USDC", "1", "no coin 'USDC'; it has vUSDC"),
        ("vUSDC", "0.0000001", "at most 6 decimals"),
        ("vUSDC", "0", "not zero"),
        ("vUSDC", "-1", "above zero"),
        ("vUSDC", "nan", "not a number"),
        ("vUSDC", "1,5", "not a number"),
    ],
)
async def test_a_bad_transfer_is_never_sent(server, coin, amount, message):
    async with connector_for(server) as connector:
        with pytest.raises(InputError, match=message):
            await connector.transfer_to_spot(coin, amount)
    assert server.limits.actions_used == 0


async def test_mark_candles_and_fee_rates(server):
    (market,) = server.markets.values()
    day_ns = server.now_ns() // DAY * DAY
    for minute, ticks in ((0, 25000), (0, 25100), (1, 24900)):
        server.candles.on_trade(
            Trade(0, day_ns + minute * MINUTE, "", Side.BUY, ticks, 500), market.instrument
        )
    async with connector_for(server) as connector:
        assert (await connector.mark("ETH-USD")).price == 2500
        assert await connector.fee_rates("ETH-USD") == (Decimal("0.00012"), Decimal("0.0004"))
        assert [(c.open_ns, c.close) for c in await connector.candles("ETH-USD")] == [
            (day_ns, 2510),
            (day_ns + MINUTE, 2490),
        ]
        (day,) = await connector.candles("ETH-USD", "1d", 1)
        assert msgspec.structs.astuple(day) == (day_ns, 2500, 2510, 2490, 2490, Decimal("1.5"))
        with pytest.raises(InputError, match="1 to 1000"):
            await connector.candles("ETH-USD", count=1001)


@pytest.mark.parametrize(
    ("text", "expected"),
    [("rate limit exceeded", [Throttled]), ("API key not found", [VenueFault]), ("cancel only mode", [])],
)
async def test_a_batch_refused_by_one_item_acts_as_one_refused_by_the_envelope(monkeypatch, text, expected):
    monkeypatch.setattr(Trading, "new_order", lambda self, params: [{"code": -1, "error": text}])
    events = []
    async with still_simulator("sodex-perps") as server, connector_for(server, emit=events.append) as sodex:
        verdicts = await sodex.place([sodex.new_order("ETH-USD", Side.BUY, 2490, 0.02) for _ in range(2)])
    assert [verdict.reason for verdict in verdicts] == [text] * 2
    assert [type(event) for event in events if isinstance(event, Throttled | VenueFault)] == expected


async def test_while_frames_pile_up_the_newest_book_is_kept_and_the_ones_between_are_skipped(
    server, monkeypatch
):
    monkeypatch.setattr(backlog, "_PILE_BYTES", 0)
    async with streaming_connector(server) as wire:
        stage(server, "stall_book", seconds=600)
        peer = next(peer for peer in server.peers if ("l2Book", "ETH-USD") in peer.state)
        for n in range(1, 201):
            book = {"s": "ETH-USD", "u": 2 * 10**9 + n, "E": 1, "b": [[str(n), "1"]], "a": [["2500", "1"]]}
            peer.send_json({"channel": "l2Book", "type": "snapshot", "data": book})
        await until(lambda: wire.seen(BookUpdate, bid_ticks=[2000]))
    assert len(wire.seen(BookUpdate, venue_ns=MS)) < 100
