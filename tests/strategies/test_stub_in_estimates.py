"""A second with a stub order as the best price does not outlast itself in a strategy's estimates."""

import pytest

from halfspread import Side, Trade
from halfspread.engine.events import BookGap
from tests.support.world import HEDGE, PAIR, A, World


def play_with_trades(world, seconds):
    for second in range(seconds):
        side = Side.BUY if second % 2 else Side.SELL
        world.simulation.deliver(Trade(world.now_ns, world.now_ns, A, side, 10_000 + side, 10))
        world.play(1)


@pytest.mark.parametrize("stub_bid", [99.99, 90, 50])
@pytest.mark.parametrize("name", ["avellaneda_stoikov", "glft"])
def test_a_model_quotes_as_before_five_minutes_after_a_stub(name, stub_bid):
    world = World(f'strategy={{name="{name}"}}')
    play_with_trades(world, 120)
    assert [order.price_ticks for order in world.resting()] == [9_998, 10_002]
    world.books[A] = (stub_bid, 100.01)
    world.play(1)
    world.move(100)
    play_with_trades(world, 300)
    assert [order.price_ticks for order in world.resting()] == pytest.approx([9_998, 10_002], abs=5)


@pytest.mark.parametrize("market", [A, HEDGE], ids=["our book", "the leader's"])
def test_a_stub_does_not_bend_the_basis(market):
    world = World(f'strategy={{name="ladder",fair_price="{HEDGE}",basis_half_life_s=60}}', text=PAIR)
    world.play(120)
    world.books[market] = (50, 100.01)
    world.play(1)
    world.move(100)
    world.play(30)
    assert [order.price_ticks for order in world.resting()] == pytest.approx([9_995, 10_005], abs=2)


@pytest.mark.parametrize("stub_bid", [99.99, 98, 90])
def test_a_stub_at_the_start_does_not_bend_the_basis(stub_bid):
    world = World(
        f'strategy={{name="ladder",fair_price="{HEDGE}",basis_half_life_s=60}}', text=PAIR, start=False
    )
    world.books[A] = (stub_bid, 100.01)
    world.start()
    world.play(3)
    world.move(100)
    world.play(30)
    assert [order.price_ticks for order in world.resting()] == pytest.approx([9_995, 10_005], abs=2)


@pytest.mark.parametrize("stub_bid", [99.99, 90])
@pytest.mark.parametrize("name", ["avellaneda_stoikov", "glft"])
def test_a_stub_at_the_start_does_not_widen_a_model(name, stub_bid):
    world = World(f'strategy={{name="{name}"}}', start=False)
    world.books[A] = (stub_bid, 100.01)
    world.start()
    world.play(3)
    world.move(100)
    play_with_trades(world, 300)
    assert [order.price_ticks for order in world.resting()] == pytest.approx([9_998, 10_002], abs=5)


FOLLOWS = f'strategy={{name="ladder",fair_price="{HEDGE}",basis_half_life_s=60}}'


@pytest.mark.parametrize("later_s", [5, 30])
@pytest.mark.parametrize(("half_spread", "passes"), [(1, False), (0.3, True), (0.5, True), (1, True)])
def test_a_passing_bid_near_the_ask_does_not_lift_ours_over_the_leaders_price(half_spread, passes, later_s):
    world = World(FOLLOWS, text=PAIR, start=False)
    world.move(100, A, half_spread=half_spread)
    world.start()
    world.play(200)
    if passes:
        world.books[A] = (100 + half_spread - 0.05, 100 + half_spread)
    world.play(0.5)
    world.move(100, A, half_spread=half_spread)
    world.play(later_s)
    assert world.resting(A, Side.BUY)[0].price_ticks <= 10_000


@pytest.mark.parametrize("bids", [(), (99, 99.5, 99.8)], ids=["at once", "in steps"])
def test_a_stub_at_the_start_may_leave_in_steps(bids):
    world = World(FOLLOWS, text=PAIR, start=False)
    world.books[A] = (98, 100.01)
    world.start()
    world.play(3)
    for bid in bids:
        world.books[A] = (bid, 100.01)
        world.play(0.5)
    world.move(100)
    world.play(30)
    assert [order.price_ticks for order in world.resting()] == pytest.approx([9_995, 10_005], abs=2)


def lose_the_feed(world, market, seconds):
    world.silent = {market}
    world.simulation.deliver(BookGap(world.now_ns, world.now_ns, market, "disconnected"))
    world.play(seconds)
    world.silent = set()


def pause(world, market, seconds):
    world.command("pause")
    world.play(seconds)


@pytest.mark.parametrize("seconds", [1, 120])
@pytest.mark.parametrize("interrupt", [lose_the_feed, pause])
def test_a_leaders_stub_ask_does_not_lift_our_bid(interrupt, seconds):
    world = World(f'strategy={{name="ladder",fair_price="{HEDGE}"}}', text=PAIR, start=False)
    world.books[A] = (99.5, 100.5)
    world.start()
    world.play(10)
    interrupt(world, HEDGE, seconds)
    world.books[HEDGE] = (99.99, 101)
    world.play(0.2)
    world.command("resume")
    world.play(5)
    assert world.resting(A, Side.BUY)[0].price_ticks == pytest.approx(9_995, abs=2)


@pytest.mark.parametrize(("silent_s", "stub_bid"), [(1, 96), (600, 99.99), (600, 96)])
def test_a_stub_after_an_outage_does_not_widen_a_model(silent_s, stub_bid):
    world = World('strategy={name="avellaneda_stoikov"}')
    lose_the_feed(world, A, silent_s)
    world.books[A] = (stub_bid, 100.01)
    world.play(5)
    world.move(100)
    play_with_trades(world, 200)
    assert [order.price_ticks for order in world.resting()] == pytest.approx([9_998, 10_002], abs=5)
