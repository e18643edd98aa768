"""What a crashed run's orders filled unseen counts towards the limits while reads are frozen."""

import msgspec
import pytest

from halfspread import Side
from tests.support.world import TWO_MARKETS, A, B, World

LIMIT = "strategy.order_size=1", "risk.max_position=1"


def freeze_reads(world):
    venue = world.simulation.venues["main"]
    read, asked = venue.read_account, []
    venue.read_account = lambda request: asked.append(read(request)) or asked[-1]
    while not asked:
        world.play(1)
    venue.read_account = lambda request: msgspec.structs.replace(
        asked[0], recv_ns=read(request).recv_ns, request_id=request.request_id
    )


def fill_unseen(world, lots=None):
    venue = world.simulation.venues["main"]
    push, venue.push = venue.push, lambda event: None
    world.fill(Side.BUY, A, lots)
    venue.push = push


def fill_every_bid(world, market=A):
    for _ in range(5):
        if world.resting(market, Side.BUY):
            world.fill(Side.BUY, market)
        world.play(2)


@pytest.mark.parametrize("then", ["nothing", "another crash", "a stop and a start"])
def test_the_position_limit_holds_over_a_second_restart(then):
    world = World(*LIMIT)
    freeze_reads(world)
    fill_unseen(world)
    world.crash_and_restart()
    world.play(60)
    if then == "a stop and a start":
        world.stop()
    if then != "nothing":
        world.crash_and_restart()
        world.play(60)
    fill_every_bid(world)
    assert world.position() <= 1, world.alerts()


@pytest.mark.parametrize("filled_lots", [100, 80])
def test_the_position_limit_holds_when_a_leftover_filled_in_part(filled_lots):
    world = World(*LIMIT)
    freeze_reads(world)
    fill_unseen(world, filled_lots)
    world.crash_and_restart()
    world.play(60)
    fill_every_bid(world)
    assert world.position() <= 1, world.alerts()


@pytest.mark.parametrize("crashes", [False, True])
def test_the_gross_limit_counts_another_markets_leftover(crashes):
    world = World(TWO_MARKETS, "strategy.order_size=1", "risk.account.max_gross_notional=210")
    freeze_reads(world)
    fill_unseen(world)
    if crashes:
        world.crash_and_restart()
    world.command("pause")
    world.play(60)
    world.command("resume")
    world.play(2)
    for _ in range(3):
        fill_every_bid(world, B)
        fill_every_bid(world, A)
    assert (abs(world.position(A)) + abs(world.position(B))) * 100 <= 210, world.alerts()


@pytest.mark.parametrize("booked_lots", [0, 40])
def test_a_crash_with_sound_reads_takes_no_room_from_the_next_run(booked_lots):
    world = World(*LIMIT)
    if booked_lots:
        world.fill(lots=booked_lots)
    world.crash_and_restart(down_s=60)
    world.play(8)
    assert [order.open_lots for order in world.resting()] in (
        [100 - booked_lots, 100],
        [100, 100 - booked_lots],
    )


@pytest.mark.parametrize("crashes", [False, True])
@pytest.mark.parametrize("limit", ["risk.max_position=1", "risk.account.max_gross_notional=105"])
def test_the_limit_holds_when_unseen_fills_reversed_the_position(limit, crashes):
    world = World("strategy.order_size=1", "strategy.levels=2", limit, held={A: 1})
    freeze_reads(world)
    venue = world.simulation.venues["main"]
    push, venue.push = venue.push, lambda event: None
    while world.resting(A, Side.SELL):
        world.fill(Side.SELL)
    venue.push = push
    assert -1.05 <= world.position() <= -1
    if crashes:
        world.crash_and_restart()
    world.play(60)
    for _ in range(5):
        if world.resting(A, Side.SELL):
            world.fill(Side.SELL)
        world.play(2)
    assert world.position() >= -1.05, world.alerts()


def test_a_crashed_runs_asks_do_not_hold_up_a_flatten():
    world = World("strategy.order_size=1", "strategy.levels=2", "risk.max_position=1", held={A: 1})
    freeze_reads(world)
    venue = world.simulation.venues["main"]
    push, venue.push = venue.push, lambda event: None
    world.crash_and_restart(down_s=60)
    world.play(20)
    venue.push = push
    assert world.engine.markets[A].untraced.sizes[Side.SELL] == 2
    world.command("flatten_and_stop")
    world.play(5)
    assert world.position() == 0


def test_an_order_that_was_replaced_after_the_last_save_is_traced_too():
    world = World("strategy.order_size=1", "risk.max_position=2")
    saved = world.engine.checkpoint()
    world.move(100.05)
    world.play(1)
    assert world.engine.desks["main"].executor.replaces_sent == 2
    world.engine.checkpoint = lambda: saved
    venue = world.simulation.venues["main"]
    push, venue.push = venue.push, lambda event: None  # The cancel timer ends both while nobody listens.
    world.crash_and_restart(down_s=60)
    world.play(0.1)
    venue.push = push
    world.play(40)
    fill_every_bid(world)
    assert world.position() == 2
