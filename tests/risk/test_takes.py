"""Immediate orders from a strategy of the user's own."""

import pytest

from halfspread import Side
from halfspread.engine.events import SignalUpdate
from tests.support.world import HEDGE, PAIR, A, World, own_strategy

FOLLOWS_A_SIGNAL = """
def quote(self, market):
    target = market.signal("target")
    if target and target.value < market.position:
        return [Take(Side.SELL, market.best_bid, market.position - target.value)]
    return []
"""
HEDGES_BY_VALUE = """
hedge_market: str = "far:A"
def quote(self, market):
    return [] if market.position else [Quote.bid(market.best_bid - 0.1, 5)]
def hedge(self, market):
    other = market.other(self.hedge_market)
    if problem := market.problem or other.problem:
        return [Withhold(problem)]
    size = market.position * market.mid / other.mid + other.position
    return [Take(Side.SELL, other.best_bid, size, other.name)] if size > other.min_size else []
"""


@pytest.mark.parametrize(("held", "target"), [(5, 0), (5, -1), (0, -5)], ids=["exit", "reversal", "entry"])
def test_a_take_waits_for_the_bids_to_come_back(tmp_path, held, target):
    world = World(own_strategy(tmp_path, FOLLOWS_A_SIGNAL), held={A: held})
    pnl_before = world.pnl()
    world.books[A] = (98.2, 100.01)
    world.play(0.3)
    world.simulation.deliver(SignalUpdate(world.now_ns, "main", world.now_ns, "target", target))
    world.play(0.7)
    world.move(100)
    world.play(3)
    assert world.position() == target
    assert world.pnl() - pnl_before > -0.5


def test_a_hedge_that_is_sized_by_value_waits_for_the_bids_to_come_back(tmp_path):
    world = World(own_strategy(tmp_path, HEDGES_BY_VALUE), text=PAIR)
    world.books[HEDGE] = (98.2, 100.01)
    world.play(0.3)
    world.fill(Side.BUY)
    world.play(0.7)
    world.move(100)
    world.play(3)
    assert abs(world.net()) < 0.1
    assert world.pnl(HEDGE) > -0.5


QUOTES_AND_FOLLOWS_A_SIGNAL = """
def quote(self, market):
    intents = [Quote.ask(market.mid * (1 + level / 1000), 4) for level in (1, 2, 3)]
    target = market.signal("target")
    if target and target.value < market.position:
        intents.append(Take(Side.SELL, market.best_bid * 0.999, market.position - target.value))
    return intents
"""


@pytest.mark.parametrize("target", [0, -1])
def test_a_take_closes_a_long_although_asks_fill_the_position_limit(tmp_path, target):
    world = World(own_strategy(tmp_path, QUOTES_AND_FOLLOWS_A_SIGNAL), "risk.max_position=5", held={A: 5})
    world.simulation.deliver(SignalUpdate(world.now_ns, "main", world.now_ns, "target", target))
    world.play(30)
    assert world.position() <= 0, world.alerts()


OTHER_HEDGE = "far:B"
AT_THE_BETTER_BID = """
def quote(self, market):
    return [] if market.position else [Quote.bid(market.best_bid - 0.1, 5)]
def hedge(self, market):
    others = [market.other("far:A"), market.other("far:B")]
    size = market.position + sum(other.position for other in others)
    best = max(others, key=lambda other: other.best_bid)
    if size <= 0 or best.problem:
        return []
    return [Take(Side.SELL, best.best_bid * 0.999, size, best.name)]
"""


def test_a_fill_is_hedged_once_when_the_better_market_changes(tmp_path):
    text = PAIR + f'[markets."{OTHER_HEDGE}"]\nquote = false\n'
    settings = ("venues.far.symbols=['A','B']", "backtest.order_latency_ms=150")
    world = World(own_strategy(tmp_path, AT_THE_BETTER_BID), *settings, text=text)
    world.play(2)
    world.fill(Side.BUY)
    world.move(100.01, OTHER_HEDGE)
    world.play(3)
    assert (world.position(A), world.position(HEDGE) + world.position(OTHER_HEDGE)) == (5, -5)


QUOTES_BOTH_SIDES = """
def quote(self, market):
    intents = [Quote.bid(market.mid * (1 - BID_BPS / 10_000), 1), Quote.ask(market.mid * 1.005, 1)]
    target = market.signal("target")
    if target and target.value < market.position:
        intents.append(Take(Side.SELL, market.best_bid * 0.999, market.position - target.value))
    return intents
"""


@pytest.mark.parametrize("target", [0, -1])
@pytest.mark.parametrize(
    ("bid_bps", "limit"),
    [(5, "risk.max_position=20"), (50, "risk.max_open_orders=2"), (50, "risk.max_position=20")],
    ids=["our bid is within its limit price", "no order slot", "nothing in the way"],
)
def test_a_take_closes_a_long(tmp_path, target, bid_bps, limit):
    strategy = own_strategy(tmp_path, QUOTES_BOTH_SIDES.replace("BID_BPS", str(bid_bps)))
    world = World(strategy, limit, held={A: 5})
    world.simulation.deliver(SignalUpdate(world.now_ns, "main", world.now_ns, "target", target))
    world.play(30)
    assert world.position() <= 0, world.alerts()


SELLS_TO_A_TARGET = """
def quote(self, market):
    target = market.signal("target")
    if target and target.value < market.position:
        return [Take(Side.SELL, market.best_bid * 0.999, market.position - target.value)]
    return []
"""


@pytest.mark.parametrize("target", [0, -5])
def test_a_take_closes_a_long_although_the_venue_has_no_margin_for_a_short(tmp_path, target):
    margin = ("backtest.capital=110", "backtest.leverage=5")
    world = World(own_strategy(tmp_path, SELLS_TO_A_TARGET), *margin, held={A: 5})
    world.slide(100, 97, 10)
    world.simulation.deliver(SignalUpdate(world.now_ns, "main", world.now_ns, "target", target))
    world.play(60)
    assert world.position() <= 0, world.alerts()


def test_a_reversal_with_nothing_in_its_way_is_one_order(tmp_path):
    world = World(own_strategy(tmp_path, SELLS_TO_A_TARGET), held={A: 5})
    world.simulation.deliver(SignalUpdate(world.now_ns, "main", world.now_ns, "target", -2))
    world.play(2)
    assert [order.lots for order in world.sent] == [700]


def test_a_second_fill_is_hedged_elsewhere_while_the_first_hedge_is_on_its_way(tmp_path):
    text = PAIR + f'[markets."{OTHER_HEDGE}"]\nquote = false\n'
    settings = ("venues.far.symbols=['A','B']", "backtest.order_latency_ms=900")
    world = World(own_strategy(tmp_path, AT_THE_BETTER_BID), *settings, text=text)
    world.play(6)
    world.fill(Side.BUY, lots=300)
    world.play(0.1)
    world.move(100.01, OTHER_HEDGE)
    world.fill(Side.BUY, lots=200)
    world.play(1.3)
    assert (world.position(HEDGE), world.position(OTHER_HEDGE)) == (-3, -2)
