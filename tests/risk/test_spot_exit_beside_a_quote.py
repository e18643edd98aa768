"""Spot has no reduce-only flag, so an exit beside an ask that has filled sells the position twice."""

import msgspec
import pytest

from halfspread import Side
from tests.support.world import SPOT, A, World

WIDE = "strategy.spread_bps=60"  # So that the exit need not wait for our bid to go.
ACCOUNTS = pytest.mark.parametrize("kind, coins", [("venues.main.kind=sodex-perps", 0), (SPOT, 20)])


def long_five(kind, coins, *overrides):
    world = World(kind, "strategy.order_size=5", *overrides, held={A: coins})
    world.fill(Side.BUY)
    world.play(2)
    assert world.position() == coins + 5
    return world


def positions_with_late_news(world, late_s, event):
    """Our ask fills and `event` happens, and the account stream says nothing for `late_s`."""
    venue, held_back, positions = world.simulation.venues["main"], [], []
    push, venue.push = venue.push, held_back.append
    world.fill(Side.SELL)
    event()
    for step in range(80):
        if step == round(late_s * 10):
            venue.push = push
            for news in held_back:
                push(msgspec.structs.replace(news, recv_ns=world.now_ns))
        world.play(0.1)
        positions.append(world.position())
    return positions


def takes(world):
    return [(order.side.name, order.lots) for order in world.sent if order.immediate]


@ACCOUNTS
@pytest.mark.parametrize("late_s", [0.1, 0.3, 1])
def test_a_take_profit_does_not_sell_what_an_ask_has_just_sold(kind, coins, late_s):
    world = long_five(kind, coins, "strategy.take_profit_bps=30")
    positions = positions_with_late_news(world, late_s, lambda: world.move(100.5))
    assert min(positions) == coins, (takes(world), positions[-1])


@ACCOUNTS
@pytest.mark.parametrize("late_s", [0.1, 0.3, 1])
def test_a_flatten_does_not_sell_what_an_ask_has_just_sold(kind, coins, late_s):
    world = long_five(kind, coins, WIDE)
    positions = positions_with_late_news(world, late_s, lambda: world.command("flatten_and_stop"))
    assert min(positions) == coins, (takes(world), positions[-1])


@ACCOUNTS
@pytest.mark.parametrize("late_s", [0.3, 1])
def test_a_timed_exit_does_not_sell_what_an_ask_has_just_sold(kind, coins, late_s):
    world = long_five(kind, coins, WIDE, "strategy.flatten_after_s=2.1")
    positions = positions_with_late_news(world, late_s, lambda: None)
    assert min(positions) == coins, (takes(world), positions[-1])


@pytest.mark.parametrize("kind, coins", [("venues.main.kind=sodex-perps", 0), (SPOT, 0), (SPOT, 40)])
@pytest.mark.parametrize("latency_ms", [60, 120, 150])
def test_a_timed_exit_waits_for_one_cancel_at_most(kind, coins, latency_ms):
    world = World(
        kind,
        "strategy.order_size=1",
        "strategy.spread_bps=60",
        "strategy.flatten_after_s=2",
        f"backtest.order_latency_ms={latency_ms}",
        f"backtest.response_latency_ms={latency_ms}",
        held={A: coins},
    )
    world.play(3)
    world.fill(Side.BUY)
    assert world.position() == coins + 1
    filled_ns, sent_before = world.now_ns, len(world.sent)
    for _ in range(600):
        if world.position() != coins:
            world.play(0.1)
    held_s = (world.now_ns - filled_ns) / 1e9
    assert held_s < 3, f"held for {held_s} s, with {len(world.sent) - sent_before} orders sent"
