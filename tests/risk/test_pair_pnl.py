"""A hedged pair that has lost nothing is neither halted nor stopped out."""

import random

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
def test_fills_that_cancel_out_hide_no_real_loss(first):
    world = World("strategy.stop_loss_bps=30", text=PAIR)
    world.fill(Side.BUY)
    world.play(2)
    world.slide(100, 97, 60)
    world.play(5)
    for side in (first, first.opposite) * 3:
        world.fill(side, lots=9)
        world.play(3)
    assert closings(world) == []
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


def closings(world):
    return [message for message in world.alerts() if message.startswith("closing")]


@pytest.mark.parametrize(
    ("rule", "price"),
    [("stop_loss_bps", 100), ("stop_loss_bps", 100.6), ("take_profit_bps", 100), ("take_profit_bps", 99.4)],
)
def test_a_fill_that_shrinks_a_pair_after_a_drift_does_not_close_the_rest(rule, price):
    world = World(f"strategy.{rule}=30", "strategy.order_size=1", text=PAIR)
    for _ in range(2):
        world.fill(Side.BUY)
        world.play(2)
    world.slide(100, price, 30)
    world.play(10)
    assert (world.position(A), world.position(HEDGE), closings(world)) == (2, -2, [])
    assert world.pnl() + world.pnl(HEDGE) == pytest.approx(0.2, abs=0.01)  # 10 bps.

    world.fill(Side.SELL)
    world.play(5)

    assert (world.position(A), world.position(HEDGE), closings(world)) == (1, -1, [])


@pytest.mark.parametrize("hedge_lot", ["0.01", "1"])
def test_a_round_trip_that_is_hedged_to_the_lot_leaves_no_loss_behind(hedge_lot):
    world = World("strategy.order_size=1.5", text=PAIR, lots={HEDGE: hedge_lot})
    world.fill(Side.BUY, lots=100)
    world.play(2)
    world.slide(100, 105, 80)
    world.play(30)
    for side in (Side.BUY, Side.SELL):
        world.fill(side)
        world.play(6)
    assert world.pnl() + world.pnl(HEDGE) > 0

    world.reload("strategy.stop_loss_bps=30")
    world.play(5)

    assert (world.position(A), world.position(HEDGE), closings(world)) == (1, -1, [])


@pytest.mark.parametrize("seed", range(6))
def test_only_a_move_between_the_legs_stops_a_pair_however_it_has_traded_and_restarted(seed):
    dice, price = random.Random(seed), 100
    lots = {HEDGE: dice.choice(["0.01", "0.1"])}
    world = World(
        "strategy.stop_loss_bps=40", "strategy.order_size=1.5", text=PAIR, lots=lots, held={A: 5, HEDGE: -5}
    )
    for _ in range(12):
        world.slide(price, price := price + dice.choice([-0.5, 0.5, 1]), 10)
        for _ in range(dice.randrange(1, 4)):
            if world.resting(A, side := Side.SELL if world.position() > 5 else Side.BUY):
                world.fill(side, lots=dice.choice([7, 60, 150]))
            world.play(dice.choice([0.1, 2]))
        assert closings(world) == []
        if dice.random() < 0.2:
            world.crash_and_restart()
    world.play(20)
    assert closings(world) == [] and world.position() > 3
    world.move(price * 0.993, A)
    world.play(10)
    assert closings(world) == ["closing main:A: the stop loss is reached"]


@pytest.mark.parametrize("first", [Side.BUY, Side.SELL])
@pytest.mark.parametrize(
    ("rule", "price"),
    [("stop_loss_bps", 100), ("stop_loss_bps", 99), ("take_profit_bps", 100), ("take_profit_bps", 101)],
)
def test_a_round_trip_during_a_crash_does_not_close_a_pair(rule, price, first):
    world = World(f"strategy.{rule}=30", "strategy.order_size=1", text=PAIR)
    world.fill(Side.BUY)
    world.play(5)
    venue = world.simulation.venues["main"]
    push, venue.push = venue.push, lambda event: None
    world.fill(first)
    world.fill(first.opposite)
    world.crash_and_restart(down_s=600)
    venue.push = push
    world.move(price)
    # So that the books come before the account has been read.
    venue.response_latency_ns *= 10
    world.play(30)
    assert (world.position(A), world.position(HEDGE), closings(world)) == (1, -1, [])


def fill_with_late_news(world, sides, late_s):
    venue, held = world.simulation.venues["main"], []
    push, venue.push = venue.push, held.append
    for side in sides:
        world.fill(side)
    world.play(late_s)
    venue.push = push
    for event in held:
        push(event)
    world.play(5)


@pytest.mark.parametrize("late_s", [0.2, 1.2])
def test_a_late_sale_takes_no_profit_in_a_market_that_has_not_moved(late_s):
    world = World("strategy.take_profit_bps=40", "strategy.edge_bps=30", "strategy.order_size=1", text=PAIR)
    for _ in range(2):
        world.fill(Side.BUY)
        world.play(5)
    fill_with_late_news(world, [Side.SELL], late_s)
    assert (world.position(A), world.position(HEDGE)) == (1, -1), world.alerts()


@pytest.mark.parametrize("late_s", [0.2, 1.2])
def test_a_late_round_trip_does_not_put_off_the_stop(late_s):
    world = World("strategy.stop_loss_bps=30", "strategy.order_size=1", text=PAIR)
    world.fill(Side.BUY)
    world.play(5)
    fill_with_late_news(world, [Side.SELL, Side.BUY], late_s)
    world.command("pause")
    world.play(1)
    assert (world.position(A), world.position(HEDGE)) == (1, -1)
    world.move(100.55, HEDGE)
    world.play(20)
    assert (world.position(A), world.position(HEDGE)) == (0, 0), world.alerts()


def test_a_restart_keeps_a_pairs_gain_although_its_entry_prices_have_parted():
    world = World("strategy.stop_loss_bps=30", text=PAIR)
    world.fill(Side.BUY)
    world.play(2)
    world.slide(100, 103, 60)
    for side in (Side.BUY, Side.SELL) * 3:
        world.fill(side, lots=9)
        world.play(3)
    assert world.view().entry_price > 100.5
    world.crash_and_restart()
    world.play(30)
    assert closings(world) == []


@pytest.mark.parametrize("side", [Side.BUY, Side.SELL])
@pytest.mark.parametrize("is_hedged", [True, False])
def test_a_pair_that_shrinks_keeps_the_loss_of_what_is_left_and_no_more(side, is_hedged):
    world = World("strategy.order_size=1", "strategy.max_unhedged_notional=500", text=PAIR)
    world.refusing = set() if is_hedged else {HEDGE}
    for _ in range(2):
        world.fill(side)
        world.play(2)
    world.command("pause")
    world.play(1)
    world.move(100 - side * 0.5, A)
    world.play(5)
    gain = world.engine.guard.hedges.legs_of(world.engine.markets[A]).gain
    before = gain.amount
    world.trade_by_hand(A, side.opposite, 100)
    world.play(3)
    assert (before, gain.amount) == pytest.approx((-0.8, -0.4), abs=0.05)
