"""Prices, exits, stops and reads while something else is wrong too."""

from decimal import Decimal

import msgspec
import pytest

from halfspread import Quote, Side
from halfspread.engine.events import BudgetUsed, Control, Outcome, Restarted, RulesChanged, VenueFault
from halfspread.engine.requests import OrderSpec
from halfspread.engine.summary import exposure_left
from halfspread.engine.units import SECOND
from tests.support.rig import VENUE, Rig, sent
from tests.support.world import HEDGE, PAIR, A, World


def spend_weight(world, up_to):
    used, _ = world.engine.desks["main"].account.limiter.usage(world.now_ns)["ip_weight"]
    world.simulation.deliver(BudgetUsed(world.now_ns, "main", "charge", {"ip_weight": up_to - used}))


@pytest.mark.parametrize("first", [(50, 100.01), (0, 100.01)])
def test_a_stub_bid_sets_no_price_however_long_it_stands(first):
    world = World("risk.max_drawdown=1", "strategy.spread_bps=390", held={A: 5})
    for book in (first, (50, 100.01)):
        world.books[A] = book
        world.play(10)
    assert world.state() == ("active", "") and world.position() == 5
    assert min(order.price_ticks for order in world.sent if order.side is Side.SELL) > 10_000
    world.books[A] = (50, 99)
    world.play(1)
    assert world.state() == ("halted", "drawdown limit")


@pytest.mark.parametrize(("band_bps", "quotes"), [(200, 0), (4000, 2)])
def test_a_bot_that_starts_on_a_stub_bid_does_not_sell_at_the_mid_unless_its_band_says_so(band_bps, quotes):
    world = World(f"risk.price_band_bps={band_bps}", start=False)
    world.books[A] = (50, 100.01)
    world.start()
    world.play(10)
    assert len(world.resting()) == quotes


def test_reads_cannot_spend_the_budget_that_exits_need():
    world = World("risk.max_order_notional=50", held={A: 3})
    spend_weight(world, 972)  # All that reads may have of 1,080.
    world.command("flatten_and_stop")
    world.play(3)
    assert world.position() == 0


def test_a_stop_waits_for_a_rate_budget_that_is_about_to_come_back():
    world = World("strategy.spread_bps=390", held={A: 3})
    spend_weight(world, 1080)
    world.play(35)
    assert 15 < world.stop(flatten=True) < 45 and world.position() == 0


def test_a_pair_closes_in_full_steps_once_a_halted_venue_has_filled_the_least_order():
    world = World("risk.max_order_notional=100", text=PAIR, held={A: 20, HEDGE: -20})
    world.simulation.deliver(VenueFault(world.now_ns, "main", "a twin"))
    world.stop(flatten=True)
    exits = [order.lots for order in world.sent if order.market == A and order.immediate]
    assert (world.position(), world.position(HEDGE)) == (0, 0) and exits[0] < 15 and exits[1] > 90


def test_a_stop_says_what_is_bare_while_the_position_is_in_doubt():
    world = World(text=PAIR)
    world.simulation.venues["main"].submit = lambda request: None  # So the new rules never come.
    world.simulation.deliver(RulesChanged(world.now_ns, "main", [A]))
    world.fill(Side.SELL)
    world.play(1)
    world.command("stop")
    world.play(50)
    assert world.net() == -1 and exposure_left(world.engine)["unhedged"] == {A: "-1"}


def test_an_exit_closes_what_a_read_shows_if_that_is_less_and_then_believes_the_venue():
    world = World("execution.reconcile_interval_s=5", "strategy.stop_loss_bps=50", "strategy.spread_bps=60")
    for _ in range(2):
        world.fill()
        world.play(1)
    world.exchange().move_position(world.at_venue(), -world.at_venue().position / 2, Decimal(100))
    world.play(12)
    world.move(99)
    world.play(3)
    assert world.position() == 0 and world.view().position > 0
    world.play(22 * 60)
    assert world.view().position == 0 and len(world.resting()) == 2


def test_a_fill_of_a_replacement_ends_the_original_when_every_report_is_lost():
    rig = Rig()
    (original,) = rig.rest(Quote.bid(999, 0.1))
    rig.intents = [Quote.bid(998, 0.1)]
    (batch,) = rig.step()
    rig.reply(batch, Outcome.ACCEPTED)
    rig.apply(rig.fill(batch.orders[0]))
    assert (batch.action, rig.state(original), rig.state(batch.orders[0])) == (
        "replace",
        "replaced",
        "filled",
    )


def test_an_order_that_has_vanished_is_in_no_quotes_way():
    rig = Rig()
    (bid,) = rig.rest(Quote.bid(999, 0.1))
    rig.intents = []
    rig.reply(*rig.step(), Outcome.NOT_FOUND)
    rig.touch, rig.intents = (9900, 9902), [Quote.ask(991, 0.1)]
    assert ("place", 9910, 10) in sent(rig.step(1)) and rig.state(bid) == "unknown"


def test_fills_from_while_a_market_was_unreadable_are_asked_for_again():
    rig = Rig("execution.reconcile_interval_s=5")
    began_ns = rig.now_ns
    rig.keep_answering(120, positions=[], unreadable={rig.market.name: "a bad row"})
    rig.step(15)
    assert rig.syncs[-1].since_ns < began_ns


def test_a_stale_read_of_a_size_that_only_the_venues_order_of_fills_gives_is_not_adopted():
    rig = Rig("execution.reconcile_interval_s=5")
    first, second = rig.rest(Quote.bid(999, 0.1), Quote.bid(998, 0.3))
    earlier = rig.fill(first)
    rig.intents = []
    rig.step(1)
    rig.apply(rig.fill(second))
    rig.apply(earlier)
    rig.keep_answering(60, position="0.1")
    assert rig.market.position.size == Decimal("0.4")


def freeze_positions(world):
    venue = world.simulation.venues["main"]
    read, frozen = venue.read_account, [venue._position(A)]
    venue.read_account = lambda request: msgspec.structs.replace(read(request), positions=frozen)


def test_flattening_under_a_stale_read_leaves_no_dust():
    world = World("execution.reconcile_interval_s=5")
    world.fill()
    world.play(8)
    freeze_positions(world)
    world.fill(lots=8)
    world.play(12)
    world.stop(flatten=True)
    assert world.position() == 0


def test_a_wide_book_that_rises_does_not_stop_out_a_long():
    world = World("strategy.stop_loss_bps=50", "strategy.spread_bps=390", held={A: 5})
    for book in ((97.9, 102.1), (99.1, 103.3), (102.1, 106.4)):
        world.books[A] = book
        world.play(5)
        assert world.engine.markets[A].prices.reference == pytest.approx(sum(book) / 2)
    assert not any(order.immediate for order in world.sent)


def test_exits_that_failed_long_ago_lend_a_frozen_read_no_credit():
    world = World("execution.reconcile_interval_s=5", "strategy.flatten_after_s=5")
    world.fill()
    world.refusing.add(A)
    world.play(130)
    world.trade_by_hand(A, Side.SELL, 100)
    world.play(1)
    world.refusing.clear()
    world.reload("strategy.flatten_after_s=100000")
    world.play(60)
    freeze_positions(world)
    world.fill()
    world.play(22 * 60)
    assert world.view().position == world.position() == 1


@pytest.mark.parametrize("clean", [True, False])
def test_spent_budget_keeps_its_age_through_a_restart(clean):
    old, new = Rig(), Rig(start=False, rules={"request_timeout_ns": 20 * SECOND})
    old.apply(BudgetUsed(old.now_ns, VENUE, "charge", {"ip_weight": 900}))
    old.keep_answering(45)
    new.now_ns = old.now_ns
    new.apply(Restarted(new.now_ns, msgspec.structs.replace(old.engine.checkpoint(), clean=clean), []))
    used = [new.account.limiter.usage(new.now_ns + s * SECOND)["ip_weight"][0] for s in (14, 21)]
    assert used[0] >= 900 > 200 > used[1]


def test_resume_names_a_market_that_a_tripwire_still_holds():
    world = World("risk.max_fills=1", "risk.pause_s=600")
    world.fill(Side.BUY)
    world.fill(Side.SELL)
    world.play(2)
    world.command("resume")
    assert world.alerts()[-1] == f"resumed; {A} is still paused: too many fills"


def test_a_nameless_leftover_keeps_the_fills_that_were_booked_before_a_stale_list_showed_it():
    rig = Rig(rules={"lists_client_ids": False})
    spec = OrderSpec(0, rig.market.name, Side.BUY, 9990, 10)
    rig.apply(rig.fill(spec))
    rig.account.orders.adopt(rig.report(spec, "open"), rig.now_ns)
    rig.apply(rig.report(spec, "open", 10))
    assert [order.unbooked_lots for order in rig.account.orders] == [0]
    rig.apply(rig.report(spec, "filled", 11))
    assert rig.market.exposure_lots(Side.BUY) == 1


def test_a_difference_that_follows_our_fills_is_adopted_though_the_size_was_held_before():
    rig = Rig("execution.reconcile_interval_s=5")
    bid, ask = rig.rest(Quote.bid(999, 0.1), Quote.ask(1001, 0.1))
    rig.apply(rig.fill(bid))
    rig.step(6)
    rig.answer_sync(position="0.07")
    rig.apply(rig.fill(ask, lots=7))
    rig.keep_answering(20, position="0")
    assert rig.market.position.size == 0


def test_a_feed_that_stalls_on_a_hollow_book_does_not_make_it_the_market():
    world = World("risk.max_drawdown=1", "strategy.spread_bps=390", held={A: 5})
    world.books[A] = (97, 100.01)
    world.play(0.5)
    world.silent.add(A)
    world.play(4)
    world.silent.clear()
    world.move(100)
    world.play(1)
    assert world.state() == ("active", "")


def test_a_read_that_does_not_show_a_later_fill_is_not_adopted_though_its_size_was_never_ours():
    rig = Rig("execution.reconcile_interval_s=5")
    bid, ask = rig.rest(Quote.bid(999, 0.1), Quote.ask(1001, 0.1))
    rig.apply(rig.fill(bid))
    rig.step(6)
    rig.answer_sync(position="0.07")  # After an ADL.
    rig.step(0.25)
    rig.apply(rig.fill(ask, lots=7))
    rig.keep_answering(20, position="0.07")
    assert rig.market.position.size == Decimal("0.03")
    rig.keep_answering(20, position="0")
    assert rig.market.position.size == 0


def test_a_read_that_may_settle_a_stops_last_order_asks_for_funding_too():
    rig = Rig()
    rig.intents = [Quote.bid(999, 0.1)]
    rig.reply(*rig.step(), Outcome.UNKNOWN)
    rig.apply(Control(rig.now_ns, "stop"))
    rig.step(1)
    assert rig.syncs[-1].doubtful and rig.syncs[-1].full


@pytest.mark.parametrize(("fill_is_older", "wait_s"), [(True, 20), (False, 1230)])
def test_a_read_that_stands_still_is_adopted_if_the_fill_was_older_or_after_twenty_minutes(
    fill_is_older, wait_s
):
    rig = Rig("execution.reconcile_interval_s=5")
    bid, ask = rig.rest(Quote.bid(999, 0.1), Quote.ask(1001, 0.1))
    rig.intents = []
    rig.apply(rig.fill(bid))
    older_fill = rig.fill(ask, lots=7)
    rig.step(6)
    rig.answer_sync(position="0.07")
    rig.step(0.25)
    rig.apply(
        msgspec.structs.replace(older_fill, recv_ns=rig.now_ns) if fill_is_older else rig.fill(ask, lots=7)
    )
    rig.keep_answering(wait_s, position="0.07")
    assert rig.market.position.size == Decimal("0.07")


def test_a_report_that_changes_no_state_still_announces_its_fills():
    rig = Rig()
    (bid,) = rig.rest(Quote.bid(999, 0.1))
    rig.apply(rig.report(bid, "canceled"))
    rig.apply(rig.report(bid, "canceled", filled_lots=4))
    assert rig.market.exposure_lots(Side.BUY) == 4
