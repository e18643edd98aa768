"""What the core believes when a venue's reads and its stream disagree."""

from decimal import Decimal

import msgspec
import pytest

from halfspread import PositionReport, Side
from halfspread.engine import events as ev
from halfspread.engine.nonces import ClientIds
from halfspread.engine.units import SECOND
from tests.support.world import HEDGE, PAIR, SPOT, TWO_MARKETS, A, B, World

SIZE_1 = "strategy.order_size=1"


def change_reads(world, change):
    """Gives a function that puts the honest reads back."""
    venue = world.simulation.venues["main"]
    honest = venue.read_account
    venue.read_account = lambda request: change(honest(request))
    return lambda: setattr(venue, "read_account", honest)


def freeze_reads(world, every=1):
    """From now on, all reads but each `every`-th give the account as it is now."""
    frozen, count = [], [0]

    def stale(reply):
        frozen.append(reply)
        count[0] += 1
        times = {"recv_ns": reply.recv_ns, "request_id": reply.request_id}
        return reply if every > 1 and count[0] % every == 0 else msgspec.structs.replace(frozen[0], **times)

    thaw = change_reads(world, stale)
    while not frozen:
        world.play(1)
    return thaw


def jump(world, size):
    world.exchange().move_position(world.at_venue(), Decimal(str(size)), Decimal(100))


def keep_filling(world, side, minutes):
    worst = 0
    for _ in range(int(minutes * 6)):
        if world.resting(side=side):
            world.fill(side)
        world.play(10)
        worst = max(worst, abs(world.position()))
    return worst


@pytest.mark.parametrize("kind", [[], [SPOT], ["venues.main.kind=standx"]])
def test_a_frozen_read_is_never_adopted_and_the_bot_stops_cleanly(kind):
    world = World(SIZE_1, "risk.max_position=6", *kind)
    freeze_reads(world)
    assert keep_filling(world, Side.BUY, minutes=4) == 6
    assert world.view().position == 6 and world.resting(side=Side.SELL)
    assert sum("may be stale" in alert for alert in world.alerts()) == 1
    world.stop()
    assert not world.resting() and world.view().position == world.position()


def test_a_read_that_stays_frozen_past_20_minutes_is_known_by_the_fills_that_it_misses():
    world = World(SIZE_1, "risk.max_position=2", "execution.requote_interval_ms=1000")
    freeze_reads(world)
    keep_filling(world, Side.BUY, minutes=2)
    world.play(21 * 60)
    assert world.view().position == world.position() == 2


@pytest.mark.parametrize("every", [0, 3])
def test_a_jump_to_a_size_never_held_is_adopted_even_among_stale_replies(every):
    world = World(SIZE_1)
    if every:
        freeze_reads(world, every)
    jump(world, 0.37)
    world.play(200)
    assert world.view().position == 0.37 and len(world.resting()) == 2


def test_a_jump_to_a_size_held_lately_narrows_the_limits_and_is_found_by_the_next_fills():
    world = World(SIZE_1, "risk.max_position=2")
    keep_filling(world, Side.BUY, minutes=0.5)
    jump(world, -2)
    world.play(60)
    assert (world.view().position, world.position()) == (2, 0)
    assert keep_filling(world, Side.SELL, minutes=3) == 2
    assert world.view().position == world.position() == -2


def test_a_jump_to_a_size_held_lately_is_adopted_once_no_read_can_be_so_old():
    world = World(SIZE_1, "execution.requote_interval_ms=1000")
    world.fill()
    world.play(40)
    jump(world, -1)
    world.play(21 * 60)
    assert world.view().position == 0


def test_a_jump_that_frees_room_is_quoted_on_though_the_book_stands_still():
    world = World(SIZE_1, "risk.max_position=2", held={A: 2})
    assert not world.resting(side=Side.BUY)
    jump(world, -1.5)
    world.play(60)
    assert [order.lots for order in world.resting(side=Side.BUY)] == [100]


def test_a_jump_that_the_stream_pushes_too_is_adopted_at_once():
    world = World(SIZE_1)
    world.fill()
    world.play(10)
    jump(world, -1)
    world.simulation.deliver(PositionReport(world.now_ns, world.now_ns, A, Decimal(0)))
    world.play(15)
    assert world.view().position == 0


def test_after_a_crash_a_stale_list_hides_no_leftover_and_a_stale_size_is_not_adopted():
    world = World(SIZE_1, "execution.cancel_timer_s=0")
    freeze_reads(world)
    world.fill()
    world.move(100.05)
    world.play(2)
    leftovers = {order.order_id for order in world.resting()}
    world.crash_and_restart()
    world.play(75)
    assert len(world.resting()) == 2 and not leftovers & {order.order_id for order in world.resting()}
    assert world.view().position == 1


def test_a_due_read_gets_its_budget_from_quotes_that_want_all_of_it():
    world = World("venues.main.kind=standx", "venues.main.symbols=['A','B','C']", "strategy.levels=5")
    reads_ns = []
    change_reads(world, lambda reply: reads_ns.append(reply.recv_ns) or reply)
    for step in range(700):
        world.move(100 + step % 2 / 50)
        world.play(0.1)
    assert len(reads_ns) == 2 and len(world.sent) > 300


def test_routine_reads_leave_quotes_their_budget_however_short_the_interval():
    world = World("execution.reconcile_interval_s=1")
    world.play(70)
    for step in range(20):
        world.move(100 + step % 2 / 20)
        world.play(3)
        assert [order.price_ticks for order in world.resting(side=Side.BUY)] == [9990 + step % 2 * 4]


def test_quotes_stop_while_the_last_good_read_is_too_old():
    world = World()
    mend = change_reads(
        world, lambda reply: ev.SyncReply(reply.recv_ns, "main", reply.request_id, "HTTP 500")
    )
    world.play(85)
    assert world.resting()
    world.play(5)
    assert not world.resting() and world.activity(Side.BUY) == "the account has not been read for too long"
    mend()
    world.play(15)
    assert world.resting()


def test_a_bad_part_of_a_read_stops_only_what_depends_on_it():
    world = World(TWO_MARKETS)
    bad = {"unreadable": {B: "no size"}, "funding_error": "HTTP 500", "quota_error": "HTTP 500"}
    mend = change_reads(world, lambda reply: msgspec.structs.replace(reply, **bad))
    world.play(120)
    assert len(world.resting(A)) == 2 and not world.resting(B)
    assert (
        len(world.alerts()) == 3
        and world.engine.checkpoint().venues["main"].read_to.funding_ns < world.now_ns - 100 * SECOND
    )
    mend()
    world.play(15)
    assert len(world.resting(B)) == 2


def test_a_fill_that_only_a_read_finds_condemns_the_stream():
    world = World()
    venue, ups = world.simulation.venues["main"], world.engine.bus.subscribe(ev.Connection)
    push, venue.push = venue.push, lambda event: None if isinstance(event, ev.Fill) else push(event)
    world.fill()
    world.play(5)
    assert [event.up for event in ups.drain()] == [False, True] and world.view().position == 1
    assert any("account stream is silent" in alert for alert in world.alerts())
    world.play(10)
    assert len(world.resting()) == 2


def test_a_long_wait_pulls_the_quotes_that_it_would_freeze():
    world = World()
    world.simulation.deliver(ev.Throttled(world.now_ns, "main", 60 * SECOND, quotes_only=True))
    world.play(1)
    assert not world.resting()
    world.play(61)
    assert len(world.resting()) == 2


def test_after_a_jump_in_time_the_timer_a_book_and_a_read_come_before_any_quote():
    world = World()
    world.sent.clear()
    reads = []
    change_reads(world, lambda reply: reads.append(len(world.sent)) or reply)
    world.simulation.schedule.time_ns += 3600 * SECOND
    world.play(20)
    assert reads[0] == 0 and len(world.resting()) == 2 and world.exchange().cancel_all_ns > world.now_ns


def test_others_orders_under_the_cancel_timer_get_one_warning():
    world = World()
    world.exchange().place(A, "0", Side.BUY, 9000, 100, "post_only", world.now_ns)
    world.play(100)
    assert [alert[:40] for alert in world.alerts()] == ["main has 1 open order(s) that are not th"]
    assert len(world.resting()) == 3


def test_a_twin_is_named_and_its_orders_are_left_alone():
    world = World()
    twin_id = ClientIds("halfspread").issue(world.now_ns)
    world.exchange().place(A, str(twin_id), Side.BUY, 9000, 100, "post_only", world.now_ns)
    world.play(100)
    assert world.state()[0] == "halted" and "another bot named 'halfspread'" in world.state()[1]
    assert [order.price_ticks for order in world.resting()] == [9000]


def test_a_halt_until_restart_is_not_saved():
    world = World()
    world.simulation.deliver(ev.Control(world.now_ns, "halt", "the watchdog died", until_restart=True))
    assert world.state() == ("halted", "the watchdog died")
    world.crash_and_restart()
    assert world.state() == ("active", "")


def test_a_first_read_that_predates_a_fill_does_not_undo_it():
    world = World(start=False)
    venue = world.simulation.venues["main"]
    answer, held_back = venue.answer, []
    venue.answer = lambda reply: held_back.append(reply) if isinstance(reply, ev.SyncReply) else answer(reply)
    world.start()
    world.trade_by_hand(A, Side.BUY, 100)
    world.play(1)
    venue.answer = answer
    world.simulation.deliver(held_back[0])
    world.play(4)
    assert world.view().position == 1 and len(world.resting()) == 2 and not world.alerts()


def test_with_frozen_reads_and_a_silent_stream_an_order_that_vanished_still_counts():
    world = World(SIZE_1, "risk.max_position=1")
    thaw = freeze_reads(world)
    world.simulation.venues["main"].push = lambda event: None
    world.fill()
    for step in range(12):
        world.move(100 + step % 2 / 20)
        world.play(10)
        assert not world.resting(side=Side.BUY)
    thaw()
    world.play(15)
    assert world.view().position == 1


@pytest.mark.parametrize("had_stale_read", [False, True])
def test_a_pushed_jump_to_zero_is_adopted_after_a_stale_read_and_a_later_fill(had_stale_read):
    world = World("strategy.order_size=1", text=PAIR)
    thaw = freeze_reads(world) if had_stale_read else lambda: None
    world.fill()
    world.play(35)
    thaw()
    world.fill()
    world.play(5)
    assert (world.position(A), world.position(HEDGE)) == (2, -2)
    jump(world, -2)  # An ADL.
    world.simulation.deliver(PositionReport(world.now_ns, world.now_ns, A, Decimal(0)))
    world.play(300)
    assert (world.view().position, world.net()) == (0, 0)


@pytest.mark.parametrize("stale_s", [20, 120])
def test_a_round_trip_during_a_crash_is_booked_once_reads_are_fresh_again(stale_s):
    world = World("strategy.order_size=9", "venues.main.kind=standx")
    thaw = freeze_reads(world)
    venue = world.simulation.venues["main"]
    push, venue.push = venue.push, lambda event: None
    world.fill(Side.BUY)
    world.fill(Side.SELL)
    world.crash_and_restart()
    venue.push = push
    world.play(stale_s)
    thaw()
    world.play(120)
    world.stop()
    assert world.exchange().cash > 1
    assert world.engine.markets[A].position.cash == world.exchange().cash
