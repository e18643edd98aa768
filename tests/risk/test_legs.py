"""Hedged legs move in step, and are judged together."""

from decimal import Decimal

import pytest

from halfspread import Side
from halfspread.engine.events import BookGap, RulesChanged, VenueFault
from tests.support.world import HEDGE, PAIR, TWO_MARKETS, A, B, World, own_strategy

HEDGED = {A: 8, HEDGE: -8}
WIDE = "strategy.edge_bps=150"  # So that moves of the market fill no quote.
OWN_HEDGER = """
def quote(self, market):
    return [Quote.bid(market.mid - 1, 1)]
def hedge(self, market):
    other = market.other("far:A")
    if problem := market.problem or other.problem:
        return [Withhold(problem)]
    size = market.position * market.mid / other.mid + other.position
    return [Take(Side.SELL, other.best_bid * 0.999, size, other.name)] if size > 0.2 else []
"""


def pair(*overrides, **options):
    return World(*overrides, text=PAIR, **options)


def widest_net(world):
    """Over the fills so far, taking those of one instant together."""
    fills = sorted(
        (f.time_ns, f.order.side * f.size) for name in (A, HEDGE) for f in world.exchange(name).fills
    )
    return max(abs(sum(size for at_ns, size in fills if at_ns <= time_ns)) for time_ns, _ in fills)


@pytest.mark.parametrize("stale", [A, HEDGE])
def test_flattening_leaves_a_pair_hedged_while_one_book_is_stale(stale):
    world = pair(held=HEDGED)
    world.silent = {stale}
    world.play(11)
    world.stop(flatten=True)
    assert (world.position(A), world.position(HEDGE)) == (8, -8)
    assert world.alerts()[-1] == f"stopping with {A} not closed: book is stale"


def test_legs_close_in_equal_steps_that_the_thinner_side_can_take():
    world = pair("risk.max_order_notional=300", held=HEDGED, lots={HEDGE: "0.1"})
    world.depth = 1.25
    world.play(0.2)
    world.stop(flatten=True)
    assert (world.position(A), world.position(HEDGE), widest_net(world)) == (0, 0, 0)
    assert world.exchange(A).fill_count == 7


@pytest.mark.parametrize("refusing", [A, HEDGE])
def test_a_leg_that_will_not_follow_has_its_hedge_put_back_once(refusing):
    world = pair("risk.max_order_notional=300", held=HEDGED)
    world.refusing = {refusing}
    world.stop(flatten=True)
    assert (world.position(A), world.position(HEDGE)) == (8, -8)
    assert sum(world.exchange(name).fill_count for name in (A, HEDGE)) == 2
    assert world.engine.exposure.unhedged() == {}


def test_what_is_unhedged_is_closed_first_and_alone():
    world = pair(held={A: 5, HEDGE: -5})
    world.silent = {HEDGE}
    world.play(11)
    world.trade_by_hand(A, Side.BUY, 300)
    world.stop(flatten=True)
    assert (world.position(A), world.position(HEDGE)) == (5, -5)


@pytest.mark.parametrize("command", ["pause", "halt"])
def test_a_fill_that_races_a_pause_or_a_halt_is_hedged(command):
    world = pair()
    world.fill()
    world.command(command)
    world.play(1)
    assert world.position(A) == 1 and world.net() == 0 and not world.resting()


def test_a_pause_leaves_the_operators_own_trades_alone():
    world = pair(held=HEDGED)
    world.command("pause")
    world.play(1)
    world.trade_by_hand(HEDGE, Side.BUY, 300)
    world.play(5)
    assert world.net() == 3
    world.command("resume")
    world.play(1)
    assert world.net() == 0


def test_a_stop_says_how_much_it_could_not_hedge():
    world = pair()
    world.refusing = {HEDGE}
    world.fill()
    world.stop()
    assert world.engine.exposure.unhedged() == {A: world.net()} == {A: 1}


def test_one_legs_loss_halt_stops_the_quotes_and_not_the_hedge():
    world = pair(f'markets."{HEDGE}".risk.max_daily_loss=5', WIDE, held=HEDGED)
    world.move(101)
    world.play(0.1)
    world.fill()
    world.play(2)
    assert world.state(HEDGE)[0] == "halted" and world.activity(Side.BUY) == "hedge market: halted"
    assert world.position(A) > 8 and world.net() == 0


@pytest.mark.parametrize("lag_s", [0, 1.5, 20])
@pytest.mark.parametrize("leader", [A, HEDGE])
def test_the_total_limit_judges_the_legs_together_even_when_one_price_lags(leader, lag_s):
    limits = ("risk.total.max_daily_loss=5", "risk.total.max_drawdown=5", "strategy.stop_loss_bps=50")
    world = pair(*limits, "strategy.edge_bps=500", held=HEDGED)
    world.silent = {A, HEDGE} - {leader} if lag_s > 10 else set()
    world.move(102, leader)
    world.play(lag_s)
    world.silent = set()
    world.move(102)
    world.play(10)
    assert world.state() == world.state(HEDGE) == ("active", "") and world.position(A) == 8


def test_the_total_limit_halts_every_venue_when_the_basis_runs_and_can_flatten_in_step():
    world = pair("risk.total.max_drawdown=5", "risk.on_halt=flatten", "strategy.edge_bps=500", held=HEDGED)
    world.move(101, HEDGE)
    world.play(6)
    assert world.state() == world.state(HEDGE) == ("halted", "drawdown limit")
    assert (world.position(A), world.position(HEDGE), widest_net(world)) == (0, 0, 0)


def test_the_total_limit_counts_what_is_unhedged_at_once_and_over_a_restart():
    world = pair("risk.total.max_daily_loss=5", WIDE, held={A: 8}, start=False)
    world.refusing = {HEDGE}
    world.start()
    world.move(99.5)
    world.crash_and_restart()
    world.play(15)
    assert world.state()[0] == "active"
    world.move(99.3)
    world.play(0.4)
    assert world.state() == ("halted", "daily loss limit")


def test_a_pairs_stop_loss_closes_both_legs():
    world = pair("strategy.stop_loss_bps=50", "strategy.edge_bps=500", held=HEDGED)
    world.move(100.6, HEDGE)
    world.play(6)
    assert (world.position(A), world.position(HEDGE), widest_net(world)) == (0, 0, 0)


def test_no_quote_is_larger_than_its_hedge_has_room_for():
    world = pair(f'markets."{HEDGE}".risk.max_position=1.5')
    for _ in range(2):
        world.fill()
        world.play(1)
    assert (world.position(A), world.net()) == (1.5, 0) and world.activity(
        Side.BUY
    ) == "no room to hedge a fill"


def test_a_fill_whose_hedge_a_new_limit_blocks_is_undone():
    world = pair()
    world.fill()
    world.reload(f'markets."{HEDGE}".risk.max_position=0.4')
    world.play(2)
    assert (world.position(A), world.position(HEDGE)) == (0.4, -0.4)


def test_a_users_hedge_in_other_units_goes_on_in_a_halt_and_is_closed_in_step_after_a_restart(tmp_path):
    world = pair(own_strategy(tmp_path, OWN_HEDGER), start=False)
    world.move(10, HEDGE)
    world.start()
    world.fill()
    world.command("halt")
    world.play(1)
    assert (world.position(A), world.position(HEDGE)) == (1, -10)
    world.crash_and_restart()
    world.silent = {A}
    world.simulation.deliver(BookGap(world.now_ns, world.now_ns, A, "lost"))
    world.stop(flatten=True)
    assert (world.position(A), world.position(HEDGE)) == (1, -10)


def test_a_restart_with_another_hedge_market_does_not_hedge_twice():
    world = pair("venues.far.symbols=['A','B']", 'markets."far:B".quote=false', held=HEDGED)
    world.crash_and_restart('strategy.hedge_market="far:B"')
    world.play(20)
    assert world.position("far:B") == 0 and any("no longer hedged on" in alert for alert in world.alerts())


@pytest.mark.parametrize("closing", ["halt", "flatten_and_stop"])
def test_a_fill_that_cannot_be_closed_is_hedged_instead(closing):
    world = pair("risk.on_halt=flatten")
    world.fill()
    world.refusing = {A}
    world.command(closing)
    world.play(5)
    assert (world.position(A), world.position(HEDGE)) == (1, -1)


def test_the_hedge_is_put_back_even_after_a_crash_in_mid_step():
    world = pair("risk.on_halt=flatten", held=HEDGED)
    world.refusing = {HEDGE}
    world.command("halt")
    world.play(1)
    assert world.net() == -8
    world.crash_and_restart()
    world.play(20)
    assert world.net() == 0


def test_a_venue_with_a_fault_is_tried_before_the_other_leg_is_touched():
    world = pair("risk.on_halt=flatten", held=HEDGED)
    world.refusing = {HEDGE}
    world.simulation.deliver(VenueFault(world.now_ns, "far", "the key was refused"))
    world.play(20)
    assert world.exchange(A).fill_count == 0


def test_a_leg_stays_while_its_counterpart_is_too_small_to_close():
    world = pair(held={A: 0.9, HEDGE: -0.9}, changes={HEDGE: {"min_notional": Decimal(100)}})
    world.stop(flatten=True)
    assert (world.position(A), world.position(HEDGE)) == (0.9, -0.9)


def test_a_pause_hedges_the_first_fill_of_a_users_strategy(tmp_path):
    world = pair(own_strategy(tmp_path, OWN_HEDGER))
    world.fill()
    world.command("pause")
    world.play(1)
    assert (world.position(A), world.position(HEDGE)) == (1, -1)


def test_two_markets_that_share_a_hedge_market_stop_cleanly(tmp_path):
    body = """
def quote(self, market):
    return [Quote.bid(market.mid - 1, 1)]
def hedge(self, market):
    size = sum(market.other(name).position for name in ("main:A", "main:B", "far:A"))
    return [Take(Side.SELL, 99.9, size, "far:A")] if size > 0.2 else []
"""
    world = pair(own_strategy(tmp_path, body), TWO_MARKETS)
    world.fill()
    world.simulation.run_before(world.now_ns + 30_000_000)
    world.fill(market=B)
    world.play(2)
    assert world.stop() < 2 and world.position(HEDGE) == -2 and world.engine.exposure.unhedged() == {}


def test_a_users_exit_outlives_an_old_failure_of_the_hedge_and_a_hedge_that_raises(tmp_path):
    body = """
hedge_market: str = "far:A"
def quote(self, market):
    if market.mid < 99:
        return [Take(Side.SELL, market.best_bid, market.position, reduce_only=True)]
    return []
def hedge(self, market):
    if market.mid < 99:
        raise ValueError
    return [Take(Side.BUY, 100.1, 1, "far:A")] * (market.position == 7)
"""
    world = pair(own_strategy(tmp_path, body), held=HEDGED)
    world.refusing = {HEDGE}
    world.trade_by_hand(A, Side.SELL, 100)
    world.play(1)
    world.trade_by_hand(A, Side.BUY, 100)
    world.play(30)
    world.command("halt")
    world.move(98)
    world.play(1)
    assert world.position(A) == 0


def test_a_hedge_markets_halt_pulls_the_quotes_of_a_strategy_that_does_not_look(tmp_path):
    world = pair(own_strategy(tmp_path, OWN_HEDGER))
    world.fill()
    world.play(1)
    assert world.resting() and world.position(HEDGE) == -1
    world.simulation.deliver(VenueFault(world.now_ns, "far", "the key was refused"))
    world.play(1)
    assert not world.resting() and world.activity(Side.BUY) == "hedge market: halted"


@pytest.mark.parametrize("side", Side)
def test_legs_on_one_account_each_get_half_of_what_its_gross_cap_leaves(side):
    strategy = f'strategy={{name="cross_venue",hedge_market="{B}",order_size=5,max_unhedged_notional=900}}'
    settings = (TWO_MARKETS, strategy, f'markets."{B}".quote=false', "risk.account.max_gross_notional=500")
    world = World(*settings, "execution.size_tolerance=0", held={A: side, B: -side})
    assert [order.open_lots for order in world.resting(A, side)] == [150]


@pytest.mark.parametrize(("back_after_s", "left"), [(8, 0), (10, 8)])
def test_no_step_starts_too_late_in_a_stop_to_be_put_back(back_after_s, left):
    world = pair(held=HEDGED)
    world.simulation.deliver(BookGap(world.now_ns, world.now_ns, HEDGE, "lost"))
    world.silent = {HEDGE}
    world.command("flatten_and_stop")
    world.play(back_after_s)
    world.silent = set()
    world.stop(flatten=True)
    assert (world.position(A), world.position(HEDGE)) == (left, -left)


def test_a_flatten_that_fails_reports_a_pairs_bare_part_as_unhedged_but_not_a_lone_position():
    paired, lone = pair(held=HEDGED), World(held={A: 3})
    paired.refusing, lone.refusing = {A, HEDGE}, {A}
    paired.fill(lots=50)
    for world in (paired, lone):
        world.stop(flatten=True)
    assert (paired.net(), paired.engine.exposure.unhedged()) == (0.5, {A: 0.5})
    assert (lone.position(), lone.engine.exposure.unhedged()) == (3, {})


def test_a_leg_is_closed_when_all_that_it_hedges_is_dust():
    world = pair(held={A: 0.12, HEDGE: -0.05})
    world.stop(flatten=True)
    assert (world.position(A), world.position(HEDGE)) == (0, -0.05)


def test_a_pause_hedges_a_fill_that_came_while_the_position_was_in_doubt():
    world = pair()
    world.simulation.deliver(RulesChanged(world.now_ns, "main", [A]))
    world.command("pause")
    world.fill(lots=50)
    assert world.engine.markets[A].position_doubt
    world.play(3)
    assert (world.position(A), world.position(HEDGE)) == (0.5, -0.5)


def test_a_leg_that_will_not_follow_is_tried_for_three_seconds():
    world = pair("risk.max_order_notional=300", held=HEDGED)
    world.refusing = {HEDGE}
    world.stop(flatten=True)
    step, put_back = world.exchange(A).fills
    assert 3 <= (put_back.time_ns - step.time_ns) / 1e9 < 3.6


@pytest.mark.parametrize("has_mark", [True, False])
@pytest.mark.parametrize(("side", "book"), [(Side.BUY, (50, 100.01)), (Side.SELL, (99.99, 160))])
def test_a_fill_is_hedged_though_the_sweep_left_only_a_stub_order(side, book, has_mark):
    world = World(text=PAIR)
    if has_mark:
        world.marks[A] = 100
    world.play(2)
    world.books[A] = book
    world.play(0.1)
    world.fill(side)
    world.play(30)
    assert world.position() * side > 0
    assert world.net() == 0


def test_fills_stay_hedged_after_a_restart_with_another_hedge_market():
    world = World(
        "venues.far.symbols=['A','B']", 'markets."far:B".quote=false', text=PAIR, held={A: 8, HEDGE: -8}
    )
    world.crash_and_restart('strategy.hedge_market="far:B"')
    world.play(20)
    for _ in range(8):
        if world.resting(A, Side.SELL):
            world.fill(Side.SELL)
        world.play(15)
    assert (world.net(), world.position("far:B")) == (0, 0)
    assert world.activity(Side.SELL) == "a former hedge is still open"
    world.trade_by_hand(HEDGE, Side.BUY, 800)
    world.play(10)
    assert world.position("far:B") == -8 and world.resting(A)
