"""A second with a stub order as the best price does not outlast itself in a strategy's estimates."""

import pytest

from halfspread import Side, Trade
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
