"""Limits go by one reference price, and the band judges the price that was asked for."""

from decimal import Decimal

import pytest

from halfspread import PositionReport, Side
from halfspread.engine.events import BookGap
from tests.support.world import HEDGE, PAIR, SPOT, A, World, own_strategy


@pytest.mark.parametrize(
    "limit", ["risk.max_drawdown=1", "risk.max_move_bps=20", "strategy.stop_loss_bps=20"]
)
@pytest.mark.parametrize("has_mark", [True, False])
@pytest.mark.parametrize(
    ("size", "hollow"),
    [(5, (95, 100.01)), (5, (95, 99.97)), (5, (99.99, 105)), (-5, (99.99, 105)), (5, (0, 100.01))],
)
def test_a_side_that_vanishes_for_a_moment_trips_nothing(has_mark, size, hollow, limit):
    world = World(limit, "strategy.spread_bps=390", held={A: size})
    world.marks = {A: 100} if has_mark else {}
    world.play(1)
    world.books[A] = hollow
    world.play(0.5)
    world.move(100)
    world.play(1)
    assert world.state() == ("active", "") and world.position() == size


@pytest.mark.parametrize(
    ("book", "mark"), [((98.99, 99.01), 100), ((98.99, 99.01), None), ((95, 100.01), 99), ((97, 99), None)]
)
def test_a_real_fall_halts_at_once_even_before_the_mark_has_moved(book, mark):
    world = World("risk.max_drawdown=1", held={A: 5})
    world.books[A], world.marks = book, {A: mark} if mark else {}
    world.play(0.4)
    assert world.state() == ("halted", "drawdown limit")


def test_no_quote_follows_a_hollow_mid_across_the_reference_price():
    world = World()
    world.books[A] = (99, 100.01)
    world.play(0.5)
    assert world.activity(Side.SELL) == "a side of the book has just vanished"
    world.move(100)
    world.play(1)
    assert world.exchange().fill_count == 0 and len(world.resting()) == 2


def test_a_spread_that_stays_wide_is_the_market():
    world = World("risk.max_drawdown=1", "strategy.spread_bps=390", held={A: 5})
    world.books[A] = (99, 100.01)
    world.play(2.5)
    assert world.state()[0] == "active"
    world.play(1.5)
    assert world.state()[0] == "halted"


def test_a_fall_of_the_mark_counts_while_the_book_is_stale():
    world = World("risk.max_drawdown=1", held={A: 5})
    world.silent, world.marks = {A}, {A: 99}
    world.play(11)
    assert world.state()[0] == "halted"


@pytest.mark.parametrize("stalled_s", [1, 30])
def test_a_mark_that_has_stalled_does_not_hide_a_near_liquidation(stalled_s):
    world = World("risk.price_band_bps=1000", "execution.reconcile_interval_s=3600", held={A: 5})
    world.marks = {A: 100}
    world.play(1)
    world.marks = {}
    world.play(stalled_s)
    world.simulation.deliver(PositionReport(world.now_ns, world.now_ns, A, Decimal(5), None, Decimal(95)))
    world.move(95.2)
    world.play(1)
    assert world.state() == ("reduce_only", "near liquidation") and not world.resting(side=Side.BUY)
    assert [order.reduce_only for order in world.resting(side=Side.SELL)] == [True]


def test_a_quote_that_is_far_through_the_market_is_refused_and_not_moved_to_the_touch(tmp_path):
    world = World(
        own_strategy(tmp_path, "def quote(self, market): return [Quote.ask(0.1, 1), Quote.ask(99.5, 1)]")
    )
    assert [(order.side, order.price_ticks) for order in world.sent] == [(Side.SELL, 10000)]


@pytest.mark.parametrize("held", [0, 1])
def test_legs_with_unlike_prices_are_neither_quoted_nor_hedged(held):
    world = World(text=PAIR, held={A: held}, start=False)
    world.move(100_000, A)
    world.start()
    world.play(5)
    assert world.sent == [] and world.position(HEDGE) == 0
    assert world.activity(Side.SELL) == "hedge market: its price is unlike this one's"


def test_a_gap_in_the_book_does_not_jump_to_a_mark_that_stands_apart():
    world = World("risk.max_drawdown=1", held={A: 5})
    world.marks = {A: 99}
    world.play(1)
    world.silent = {A}
    world.simulation.deliver(BookGap(world.now_ns, world.now_ns, A, "lost"))
    world.play(2)
    assert world.state()[0] == "active"
    world.marks = {A: 98.5}
    world.play(0.4)
    assert world.state()[0] == "halted"


def test_when_marks_stop_too_the_price_does_not_go_back_to_the_stale_book():
    world = World("risk.max_drawdown=1", held={A: -5})
    world.silent, world.marks = {A}, {A: 95}
    world.play(15)
    world.marks = {}
    world.play(15)
    assert world.state()[0] == "active" and world.view().pnl == pytest.approx(25)


@pytest.mark.parametrize("is_restart", [False, True])
def test_a_start_on_a_wide_book_waits_for_the_mark_before_it_judges_a_position(is_restart):
    settings = ("risk.max_drawdown=1", "strategy.take_profit_bps=50", "strategy.spread_bps=390")
    world = World(*settings, held={A: 5}, start=False)
    world.books[A], world.marks = (99.8, 101.6), {A: 100} if is_restart else {}
    world.start()
    if is_restart:
        world.stop()
        world.crash_and_restart()
        world.marks = {}
        world.play(2)
    world.marks = {A: 100}
    world.play(10)
    assert world.state()[0] == "active" and world.view().position == world.position() == 5


def test_a_vanished_side_does_not_jump_to_a_mark_that_stands_apart():
    world = World("risk.max_drawdown=1", "strategy.spread_bps=300", held={A: 5})
    world.marks = {A: 99.6}
    world.play(1)
    world.books[A] = (95, 100.01)
    world.play(2)
    assert world.state()[0] == "active"


def test_with_no_mark_and_no_asks_a_stop_follows_the_bids():
    world = World("strategy.stop_loss_bps=50", "strategy.spread_bps=390", held={A: 5})
    world.books[A] = (99, 0)
    world.play(4.5)
    assert world.position() == 0


@pytest.mark.parametrize("book", [(95, 110), (90, 120), (50, 160), (50, 0)])
@pytest.mark.parametrize(
    "rule", [["strategy.stop_loss_bps=100"], ["risk.max_daily_loss=20", "risk.on_halt=flatten"]]
)
def test_a_long_is_not_sold_to_a_stub_bid_when_both_sides_have_gone(book, rule):
    world = World(SPOT, "strategy.order_size=9", "risk.max_position=9", *rule)
    world.fill()
    world.play(2)
    held = world.position()
    world.books[A] = book
    world.play(6)
    world.move(100)
    world.play(1)
    assert (world.position(), world.state()[0]) == (held, "active"), f"its PnL is {world.pnl():.2f}"
