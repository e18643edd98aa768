"""Quoting off a market that leads: the basis, the price factor and the guard."""

import pytest

from halfspread import Side, Withhold, make_view
from halfspread.strategies.ladder import Ladder
from tests.support.views import prices, started
from tests.support.world import HEDGE, PAIR, A, World

LEADER = HEDGE
LED = PAIR.replace('"cross_venue"', '"ladder"\nspread_bps = 40').replace("hedge_market", "guard_market")


def led_view(mid, leader_mid, time_s=0):
    leader = make_view(leader_mid - 0.01, leader_mid + 0.01, name="far:X")
    return make_view(mid - 0.01, mid + 0.01, others=[leader], time_s=time_s)


def test_the_factor_scales_an_outside_price():
    ladder = started(Ladder(fair_price="far:X", price_factor=1000, spread_bps=20))
    assert prices(ladder.quote(led_view(2000, 2)), Side.BUY) == [1998]


def test_the_basis_keeps_quotes_at_our_markets_level_while_they_follow_the_leaders_moves():
    ladder = started(Ladder(fair_price="far:X", basis_half_life_s=60, spread_bps=20))
    for time_s in range(600):
        assert prices(ladder.quote(led_view(101, 100, time_s)), Side.BUY) == [101 * 0.999]
    bids = [ladder.quote(led_view(101, 102, 599 + step / 10))[0].price / 0.999 for step in range(601)]
    assert bids[0] == pytest.approx(103.02) and bids[-1] == pytest.approx((103.02 * 101) ** 0.5, abs=0.01)


@pytest.mark.parametrize(("leader_mid", "threatened"), [(100.06, Side.SELL), (99.94, Side.BUY)])
def test_the_guard_pulls_only_the_threatened_side_and_does_not_wait_for_the_interval(leader_mid, threatened):
    world = World("execution.requote_interval_ms=2000", text=LED)
    world.play(0.5)
    (safe,) = world.resting(side=threatened.opposite)
    world.move(leader_mid, LEADER)
    world.play(0.2)
    assert world.resting() == [safe] and world.activity(threatened) == "the leader has moved"
    world.play(6)
    assert len(world.resting()) == 2


def test_the_side_comes_back_once_our_market_has_followed():
    world = World(text=LED)
    world.move(100.1, LEADER)
    world.play(0.5)
    world.move(100.1)
    world.play(0.3)
    assert [order.price_ticks for order in world.resting(side=Side.SELL)] == [10031]


@pytest.mark.parametrize(("own_mid", "leader_mid"), [(100, 100.04), (100.1, 100.1), (99.9, 100)])
def test_a_small_move_a_shared_one_or_one_of_ours_alone_pulls_nothing(own_mid, leader_mid):
    ladder = started(Ladder(guard_market="far:X"))
    ladder.quote(led_view(100, 100))
    assert not any(isinstance(i, Withhold) for i in ladder.quote(led_view(own_mid, leader_mid, time_s=1)))


def test_a_dead_leader_withholds_the_quotes_that_depend_on_it_and_no_others():
    unguarded = 'markets."main:B".strategy.name=ladder'
    world = World("venues.main.symbols=['A','B']", unguarded, text=LED)
    world.silent = {LEADER}
    world.play(12)
    assert world.activity(Side.BUY) == "guard market: book is stale"
    assert (len(world.resting(A)), len(world.resting("main:B"))) == (0, 2)


def test_cross_venue_hedges_a_coin_listed_by_the_thousand_and_closes_it_in_step():
    world = World("strategy.price_factor=10", "strategy.order_size=1", text=PAIR, start=False)
    world.move(10, HEDGE)
    world.start()
    assert [order.price_ticks for order in world.resting(side=Side.BUY)] == [9980]
    world.fill()
    world.play(1)
    assert (world.position(A), world.position(HEDGE)) == (1, -10)
    world.stop(flatten=True)
    assert (world.position(A), world.position(HEDGE)) == (0, 0)
