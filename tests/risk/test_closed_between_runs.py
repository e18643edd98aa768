"""A position is closed by hand while the bot is down, and the price then moves."""

import pytest

from halfspread import Side
from halfspread.engine.units import MS
from tests.support.world import HEDGE, PAIR, SPOT, A, World


def sell_by_hand_and_restart(world, hours, price):
    world.fill(Side.BUY)
    world.play(3)
    world.stop()
    world.engine.apply = lambda event: None  # It has exited.
    world.trade_by_hand(A, Side.SELL, 800)
    world.play(1)
    assert world.position() == 0
    world.crash_and_restart(down_s=hours * 3600)
    world.move(price)
    world.play(30)


@pytest.mark.parametrize("hours", [40, 60])
def test_a_later_fall_is_no_loss(hours):
    world = World("strategy.order_size=8", "risk.max_daily_loss=20")
    sell_by_hand_and_restart(world, hours, price=95)
    booked = float(world.engine.markets[A].total_pnl(95))
    assert (world.state()[0], booked) == ("active", pytest.approx(world.pnl(), abs=0.1)), world.alerts()


@pytest.mark.parametrize("hours", [40, 60])
def test_on_spot_it_is_not_sold_again_out_of_earlier_coins(hours):
    world = World(SPOT, "strategy.order_size=8", start=False)
    world.at_venue().starting_coins = 50
    world.start()
    sell_by_hand_and_restart(world, hours, price=100)
    world.stop(flatten=True)
    assert world.position() == 0, world.alerts()


@pytest.mark.parametrize("is_closed", [False, True])
@pytest.mark.parametrize("price", [98, 102])
@pytest.mark.parametrize("far_latency_ms", [None, 400])
def test_a_restart_makes_no_drawdown(far_latency_ms, price, is_closed):
    world = World(
        "strategy.order_size=9", "strategy.max_unhedged_notional=1000", "risk.total.max_drawdown=5", text=PAIR
    )
    if far_latency_ms:
        world.simulation.venues["far"].response_latency_ns = far_latency_ms * MS
    world.fill(Side.BUY)
    world.play(3)
    world.stop()
    assert (world.position(A), world.position(HEDGE)) == (9, -9)
    before = world.pnl(A) + world.pnl(HEDGE)
    if is_closed:
        world.engine.apply = lambda event: None  # It has exited.
        world.trade_by_hand(A, Side.SELL, 900)
        world.trade_by_hand(HEDGE, Side.BUY, 900)
        world.play(1)
        assert (world.position(A), world.position(HEDGE)) == (0, 0)
    world.crash_and_restart(down_s=3600)
    world.move(price)
    world.play(20)
    assert abs(world.pnl(A) + world.pnl(HEDGE) - before) < 1
    assert world.state()[0] == "active", world.alerts()
