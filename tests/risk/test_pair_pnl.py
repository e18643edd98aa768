"""A hedged pair that has lost nothing is neither halted nor stopped out."""

import pytest

from halfspread import Side
from tests.support.world import HEDGE, PAIR, SPOT, A, World

LARGE = ("strategy.order_notional=1000", "strategy.max_unhedged_notional=1000")


@pytest.mark.parametrize("limit", ["max_daily_loss", "max_drawdown"])
@pytest.mark.parametrize("price", [98, 102])
def test_a_restart_after_a_move_does_not_halt_a_pair_whose_spot_leg_has_a_wide_book(limit, price):
    world = World(SPOT, f"risk.total.{limit}=10", *LARGE, text=PAIR)
    world.move(100, A, half_spread=0.03)
    world.play(6)
    world.fill(Side.BUY)
    world.play(6)
    assert world.position() > 9 and abs(world.net()) < 0.1
    world.stop()
    pnl_before = world.pnl() + world.pnl(HEDGE)

    world.crash_and_restart(down_s=3600)
    world.move(price, HEDGE)
    world.move(price, A, half_spread=0.03)
    world.play(15)

    assert world.pnl() + world.pnl(HEDGE) == pytest.approx(pnl_before, abs=0.5)
    assert world.state() == ("active", "")


def test_small_fills_that_cancel_out_do_not_stop_out_a_pair():
    world = World("strategy.stop_loss_bps=30", text=PAIR)
    world.fill(Side.BUY)
    world.play(2)
    held = world.position()
    world.slide(100, 103, 60)
    world.play(5)
    assert (world.position(), world.net()) == (held, 0)
    for _ in range(3):
        for side in (Side.BUY, Side.SELL):
            if world.resting(A, side):
                world.fill(side, lots=9)  # Below the hedge venue's least order.
            world.play(3)

    assert world.pnl() + world.pnl(HEDGE) > 0
    assert [message for message in world.alerts() if "stop loss" in message] == []
    assert world.position() == held


def test_a_quick_restart_does_not_halt_a_pair_whose_venues_are_trusted_at_different_times():
    world = World("venues.main.kind=gaiaex-perps", "risk.total.max_drawdown=10", *LARGE, text=PAIR)
    world.play(6)
    world.fill(Side.SELL)
    world.play(6)
    pnl_before = world.pnl() + world.pnl(HEDGE)

    world.crash_and_restart(down_s=5)
    world.play(1)
    world.slide(100, 98, 10)
    world.play(30)

    assert world.pnl() + world.pnl(HEDGE) == pytest.approx(pnl_before, abs=0.5)
    assert world.state() == ("active", "")


@pytest.mark.parametrize("first", [Side.BUY, Side.SELL])
def test_fills_that_cancel_out_leave_the_entry_price_and_hide_no_real_loss(first):
    world = World("strategy.stop_loss_bps=30", text=PAIR)
    world.fill(Side.BUY)
    world.play(2)
    entry_price = world.view().entry_price
    world.slide(100, 97, 60)
    world.play(5)
    for side in (first, first.opposite) * 3:
        world.fill(side, lots=9)
        world.play(3)
    assert world.view().entry_price == entry_price
    world.move(96.5, A)
    world.play(10)
    assert any("stop loss" in message for message in world.alerts())


def test_a_loss_between_the_legs_while_the_bot_was_down_still_halts_it():
    world = World(SPOT, "risk.total.max_drawdown=10", *LARGE, text=PAIR)
    world.fill(Side.BUY)
    world.play(6)
    world.crash_and_restart(down_s=3600)
    world.move(102, HEDGE)
    world.move(100, A, half_spread=0.03)
    world.play(15)
    assert world.state() == ("halted", "drawdown limit")
