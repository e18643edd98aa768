"""A stub order, far from any real price, neither sets off an exit nor stands in the way of one."""

import pytest

from halfspread import Side
from halfspread.engine.events import BookGap
from tests.support.world import HEDGE, PAIR, SPOT, A, World

WIDE = "strategy.spread_bps=390"


@pytest.mark.parametrize("bid", [0, 50, 1])
def test_a_short_is_stopped_out_whatever_the_bids_are(bid):
    world = World("strategy.stop_loss_bps=50", WIDE, held={A: -1})
    world.books[A], world.marks = (bid, 101.01), {A: 101}
    world.play(30)
    assert world.position() == 0


@pytest.mark.parametrize("bid", [0, 50, 1])
def test_a_short_is_flattened_at_a_stop_whatever_the_bids_are(bid):
    world = World(WIDE, held={A: -1})
    world.books[A], world.marks = (bid, 100.01), {A: 100}
    world.play(5)
    world.stop(flatten=True)
    assert world.position() == 0, world.alerts()


@pytest.mark.parametrize("bid", [50, 1])
def test_a_moment_with_a_stub_bid_does_not_restart_the_age_of_a_position(bid):
    world = World("strategy.flatten_after_s=30", WIDE, held={A: 1})
    world.play(20)
    world.books[A] = (bid, 100.01)
    world.play(0.5)
    world.move(100)
    world.play(15)
    assert world.position() == 0


@pytest.mark.parametrize("bid", [50, 1])
def test_a_fill_that_cannot_be_hedged_for_a_stub_bid_is_told_at_the_stop(bid):
    world = World(text=PAIR)
    world.books[HEDGE] = (bid, 100.01)
    world.play(0.1)
    world.fill(Side.BUY)
    world.play(15)
    world.stop()
    assert world.net() > 0.9
    assert world.engine.exposure.unhedged() == {A: world.net()}, world.alerts()


@pytest.mark.parametrize("first_bid", [98.5, 97.5])
@pytest.mark.parametrize("ask", [160, 0], ids=["stub ask", "no asks"])
@pytest.mark.parametrize("rule", ["strategy.stop_loss_bps=500", "risk.max_daily_loss=45"])
def test_a_long_is_stopped_or_halted_as_the_bids_fall_by_a_fifth(rule, ask, first_bid):
    world = World(SPOT, "strategy.order_size=9", "risk.max_position=9", rule)
    world.fill()
    world.play(2)
    world.books[A] = (99.99, ask)
    world.play(10)
    for step in range(176):
        world.books[A] = (round(first_bid - step / 10, 2), ask)
        world.play(1)
    assert world.position() == 0 or world.state()[0] == "halted", f"the bot's PnL is {world.view().pnl:.2f}"


def long_on_spot(*overrides):
    world = World(SPOT, "strategy.order_size=9", "risk.max_position=9", *overrides)
    world.fill()
    world.play(2)
    world.command("pause")
    world.play(1)
    return world


def after_a_silence(world, silent_s, book, seconds):
    world.silent = {A}
    world.simulation.deliver(BookGap(world.now_ns, world.now_ns, A, "disconnected"))
    world.play(silent_s)
    world.silent, world.books[A] = set(), book
    world.play(seconds)
    world.move(100)
    world.play(5)


@pytest.mark.parametrize(("silent_s", "ask"), [(0.1, 110), (30, 110), (0.1, 160), (300, 160)])
def test_a_stub_ask_sets_no_peak_for_the_drawdown(silent_s, ask):
    world = long_on_spot("risk.max_drawdown=20")
    after_a_silence(world, silent_s, (99.99, ask), 5)
    assert world.pnl() > 0
    assert world.state()[0] != "halted", world.alerts()


@pytest.mark.parametrize("silent_s", [0.1, 12, 30])
@pytest.mark.parametrize(("bid", "seconds"), [(95, 5), (98.2, 1)])
def test_a_stub_bid_fires_no_stop_while_the_ask_has_stayed(silent_s, bid, seconds):
    world = long_on_spot("strategy.stop_loss_bps=50")
    after_a_silence(world, silent_s, (bid, 100.01), seconds)
    assert world.position() == 9, world.alerts()


@pytest.mark.parametrize("stall_s", [0.1, 5, 12])
def test_a_stop_does_not_sell_into_a_hollow_book_after_a_stall(stall_s):
    world = World(SPOT, "strategy.order_size=9", "risk.max_position=9", "strategy.stop_loss_bps=50")
    world.fill()
    world.play(2)
    world.command("pause")
    world.play(1)
    world.silent = {A}
    world.play(stall_s)
    world.silent, world.books[A] = set(), (98.2, 100.01)
    world.play(1)
    world.move(100)
    world.play(3)
    assert world.position() == 9, f"the venue's PnL is {world.pnl():.2f}"
