"""A position is closed by hand while the bot does not trade its market, and the price then moves."""

import asyncio
from decimal import Decimal

import pytest

from halfspread import Side
from halfspread.live.demo import simulator_config
from tests.support.configs import config_from
from tests.support.scene import Run
from tests.support.wire import Others, fill_best, in_virtual_time, market_of, still_simulator, venue_tables

LADDER = ["strategy.levels=1", "strategy.spread_bps=20", "strategy.order_size=0.1"]
RISK = ["risk.max_order_notional=400", "risk.max_position_notional=600", "risk.total.max_drawdown=3"]
PAIR = """
[strategy]
name = "cross_venue"
hedge_market = "far:ETH-USD"
order_size = 0.1
max_unhedged_notional = 300
[markets."far:ETH-USD"]
quote = false
"""


def close_by_hand(server):
    market = market_of(server)
    side = Side.SELL if market.position > 0 else Side.BUY
    lots = int(abs(market.position) / market.instrument.lot)
    server.exchange.place(market.instrument.market, "", side, 25000 + side * 5, lots, "ioc", server.now_ns())
    assert market.position == 0


@pytest.mark.parametrize("is_closed", [False, True])
@pytest.mark.parametrize("ticks", [-500, 500])
@pytest.mark.parametrize("far_kind", ["sodex-perps", "standx"])
@in_virtual_time
async def test_a_restarted_pair_has_no_drawdown(far_kind, ticks, is_closed):
    book = Others()
    async with still_simulator("sodex-perps", book) as main, still_simulator(far_kind, book) as far:
        config = config_from(venue_tables(main=main, far=far) + PAIR, *RISK)
        run = Run(config)
        await fill_best(main, Side.BUY)
        await asyncio.sleep(5)
        await run.stop()
        assert market_of(main).position == -market_of(far).position == Decimal("0.1")
        for server in (main, far) if is_closed else ():
            close_by_hand(server)
        book.move(ticks)
        await asyncio.sleep(60)
        fill_count = main.exchange.fill_count + far.exchange.fill_count
        run = Run(config)
        await asyncio.sleep(30)
        await run.stop()
        assert main.exchange.fill_count + far.exchange.fill_count == fill_count
        assert abs(sum(s.exchange.cash + market_of(s).position * market_of(s).price for s in (main, far))) < 1
        assert not run.said("halted")


@pytest.mark.parametrize("away_s", [60, 2400])
@in_virtual_time
async def test_a_market_that_is_put_back_makes_no_loss(away_s, tmp_path):
    book = Others()
    async with still_simulator("sodex-perps", book, coins=("ETH", "SOL")) as server:
        settings = [*LADDER, *RISK, f"bot.state_dir={tmp_path}"]
        both = config_from(simulator_config(server), *settings)
        without = config_from(simulator_config(server), *settings, "venues.sodex-perps.symbols=['SOL-USD']")
        run, market = Run(both), market_of(server)
        await asyncio.sleep(10)
        (bid,) = (order for order in market.matcher.resting if order.side is Side.BUY)
        server.exchange.fill(bid, bid.open_lots, server.now_ns())
        await asyncio.sleep(3)
        await run.stop()
        close_by_hand(server)
        book.move(-500)
        await asyncio.sleep(away_s)
        run = Run(without)
        await asyncio.sleep(10)
        await run.stop()
        run = Run(both)
        await asyncio.sleep(30)
        await run.stop()
        assert abs(server.exchange.cash) < 1 and market.position == 0
        assert not run.said("halted"), run.alerts
