"""A jump sells our position, and the fill is reported after the new book. The gain between was never ours."""

import contextlib

import msgspec
import pytest

from halfspread import Side
from halfspread.engine.units import DAY, SECOND
from tests.support import world as worlds
from tests.support.world import A, World


@contextlib.contextmanager
def reports_held_back(world, late_s):
    venue, held_back = world.simulation.venues["main"], []
    push = venue.push
    if late_s:
        venue.push = held_back.append
    yield
    world.play(late_s)
    venue.push = push
    for event in held_back:
        push(msgspec.structs.replace(event, recv_ns=world.now_ns))
    world.play(3)


def pnls_around_a_sweep(world, late_s, book, mark=None):
    """Our ask is filled as the book jumps. Gives the venue's PnL before, at and after that."""
    pnls = [world.pnl()]
    with reports_held_back(world, late_s):
        world.refusing.add(A)  # So that the sweep finds no second ask.
        world.fill(Side.SELL)
        world.books[A] = book
        if mark:
            world.marks[A] = mark
        pnls.append(world.pnl())
    assert world.position() == 0
    return [*pnls, world.pnl()]


@pytest.mark.parametrize("jumps_after_s", [0, 0.1, 0.2])
@pytest.mark.parametrize("late_s", [0, 0.2, 1])
def test_a_fill_that_comes_after_the_price_makes_no_drawdown(late_s, jumps_after_s):
    world = World("strategy.order_size=9", "risk.max_position=9", "risk.max_drawdown=10", held={A: 9})
    world.play(jumps_after_s)
    pnls = pnls_around_a_sweep(world, late_s, (101.49, 101.51))
    assert pnls == sorted(pnls)
    assert world.state()[0] == "active", world.alerts()


@pytest.mark.parametrize("late_s", [0, 0.3, 1])
@pytest.mark.parametrize("has_mark", [False, True])
@pytest.mark.parametrize(
    "before, after", [((99.99, 100.01), (100.05, 101.6)), ((99.5, 100.5), (99.9, 101.6))]
)
def test_a_late_fill_makes_no_drawdown_while_the_bids_lag(before, after, has_mark, late_s):
    world = World(
        "strategy.order_size=9", "risk.max_position=9", "risk.max_drawdown=5", held={A: 9}, start=False
    )
    world.books[A] = before
    if has_mark:
        world.marks[A] = 100
    world.start()
    world.play(8)
    pnls = pnls_around_a_sweep(world, late_s, after, 101 if has_mark else None)
    assert pnls == sorted(pnls)
    assert world.state()[0] == "active", world.alerts()


@pytest.mark.parametrize("late_s", [0, 0.5, 1])
def test_an_exit_whose_fill_is_late_makes_no_drawdown(late_s):
    world = World(
        "strategy.spread_bps=600", "strategy.take_profit_bps=30", "risk.max_drawdown=5", held={A: 9}
    )
    with reports_held_back(world, late_s):
        world.move(100.5)
        for _ in range(10):
            if world.position():
                world.play(0.1)
        assert world.position() == 0
        pnl = world.pnl()
        world.move(101.5)
    assert world.pnl() == pnl > 0
    assert world.state()[0] == "active", world.alerts()


@pytest.mark.parametrize("mark", [100, 99.55])
@pytest.mark.parametrize("limit", ["max_daily_loss", "max_drawdown"])
def test_a_loss_past_the_limit_halts(monkeypatch, limit, mark):
    monkeypatch.setattr(worlds, "START_NS", (worlds.START_NS // DAY + 1) * DAY - 15 * SECOND)
    world = World("strategy.order_size=9", "strategy.levels=3", f"risk.{limit}=10", held={A: 9}, start=False)

    def shift(by):
        world.books[A], world.marks[A] = (99.5 + by, 100.5 + by), round(mark + by, 2)

    def slide(start, end):
        for cents in range(start, end, 2 if end > start else -2):
            shift(cents / 100)
            world.play(0.2)
        shift(end / 100)

    shift(0)
    world.start()
    world.play(4)
    slide(0, 80)
    world.play(10)  # Past midnight.
    best = world.pnl()
    slide(80, -70)
    world.play(6)
    assert world.position() == 9
    assert best - world.pnl() == pytest.approx(13.5)
    assert world.state()[0] == "halted"


@pytest.mark.parametrize("late_s", [0, 0.3, 1])
@pytest.mark.parametrize("mark", [100, 99.85])
def test_a_bid_that_rests_beyond_the_mark_does_not_use_up_the_wait_for_a_late_fill(mark, late_s):
    world = World(
        "strategy.order_size=9", "risk.max_position=18", "risk.max_drawdown=5", held={A: 9}, start=False
    )
    world.books[A], world.marks[A] = (99.5, 100.5), 100
    world.start()
    world.play(4)
    world.marks[A] = mark  # Our bid is at 99.90.
    world.play(5)
    pnls = pnls_around_a_sweep(world, late_s, (99.9, 101.6), 101)
    assert max(pnls) - pnls[-1] < 1
    assert world.state()[0] == "active", (pnls, world.alerts())


@pytest.mark.parametrize("sign", [1, -1])
def test_quotes_that_are_always_new_and_beyond_the_mark_do_not_lower_the_peak(sign):
    ladder = "strategy.order_size=9", "strategy.levels=3", "execution.price_tolerance_bps=0"
    world = World(*ladder, "risk.max_drawdown=10", held={A: 9 * sign}, start=False)
    world.books[A], world.marks[A] = (99.5, 100.5), 100 - 0.45 * sign
    world.start()
    for cents in (*range(0, 80, 2), *range(80, -44, -2)):
        mid = 100 + sign * cents / 100
        world.books[A], world.marks[A] = (mid - 0.5, mid + 0.5), round(mid - 0.45 * sign, 2)
        world.play(0.5)
    assert (world.position(), world.state()[0]) == (9 * sign, "halted")  # It has lost 11 since its best.


@pytest.mark.parametrize("late_s", [0, 0.3, 1])
@pytest.mark.parametrize("first_mark", [100, 100.15])
def test_a_quote_sent_beyond_the_mark_gets_the_wait_once_the_mark_has_returned(first_mark, late_s):
    world = World(
        "strategy.order_size=9", "risk.max_position=18", "risk.max_drawdown=5", held={A: 9}, start=False
    )
    world.books[A], world.marks[A] = (99.5, 100.5), first_mark  # Our ask goes to 100.10.
    world.start()
    world.play(4)
    world.marks[A] = 100  # From here on, the price has not passed it.
    world.play(5)
    pnls = pnls_around_a_sweep(world, late_s, (99.9, 101.6), 101)
    assert max(pnls) - pnls[-1] < 1
    assert world.state()[0] == "active", (pnls, world.alerts())


@pytest.mark.parametrize("mark, beyond", [(99.55, {Side.BUY}), (100, set()), (100.45, {Side.SELL})])
def test_only_a_quote_sent_beyond_the_mark_is_known_as_such(mark, beyond):
    world = World(start=False)
    world.books[A], world.marks[A] = (99.5, 100.5), mark
    world.start()
    world.play(4)
    orders = world.engine.markets[A].orders.values()
    assert len(orders) == 2
    assert {order.side for order in orders if order.is_sent_beyond_reference} == beyond
