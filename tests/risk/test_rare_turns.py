"""Rare turns of a long live run that could cost money."""

import sys
from decimal import Decimal

import msgspec
import pytest

from halfspread import PositionReport, Quote, Side, Take
from halfspread.engine.events import Alert, Control, Outcome, QuotaReport, Restarted, SyncReply
from halfspread.engine.requests import OrderSpec
from halfspread.engine.units import SECOND
from tests.support.rig import ETH, MARKET, VENUE, Rig, sent

BID = Quote.bid(999, 0.1)
ALT = msgspec.structs.replace(ETH, symbol="ALT-USD")


def restarted(rig, *overrides, clean=True, instruments=(ETH,)):
    saved = msgspec.structs.replace(rig.engine.checkpoint(), clean=clean)
    fresh = Rig(*overrides, instruments=instruments, start=False)
    fresh.touch = rig.touch
    fresh.apply(Restarted(fresh.now_ns, saved, []))
    fresh.connect()
    fresh.step()
    return fresh


def holding(rig, market, size, entry_price=None):
    return [PositionReport(rig.now_ns, rig.now_ns, market, Decimal(size), entry_price)]


@pytest.mark.parametrize("entry_price", [900, 1100])
def test_an_opening_position_read_before_any_book_brings_no_old_pnl(entry_price):
    rig = Rig("risk.max_daily_loss=5", start=False)
    rig.feeds_book = False
    rig.connect()
    rig.step()
    positions = holding(rig, MARKET, "0.2", Decimal(entry_price))
    rig.answer_sync(positions=positions)
    rig.feeds_book = True
    rig.keep_answering(3, positions=positions)
    assert (rig.market.position.size, rig.market.total_pnl(Decimal(1000))) == (Decimal("0.2"), 0)
    assert rig.engine.guard.state(rig.market) == ("active", "")


def test_a_position_that_vanished_while_the_bot_was_down_is_not_traded_on():
    rig = restarted(Rig(position="0.2"))
    rig.intents = [Quote.ask(1001, 0.1)]
    rig.answer_sync("0")
    assert rig.step() == [] and rig.market.disputed
    assert sent(rig.keep_answering(15, position="0"))[0] == ("place", 10010, 10)
    assert rig.market.position.size == 0


def test_a_lagging_read_does_not_excuse_a_fill_that_was_only_just_announced():
    rig = Rig("risk.max_position=0.1")
    (order,) = rig.rest(BID)
    rig.step(10)
    rig.apply(rig.report(order, "open", filled_lots=2))  # The fill itself is delayed.
    rig.keep_answering(1.5, position="0", orders=[rig.report(order, "open")])
    rig.apply(rig.report(order, "canceled", filled_lots=2))
    assert sent(rig.step(0.5)) == [("place", 9990, 8)]


def test_a_push_with_no_liquidation_price_leaves_the_last_one_in_force():
    rig = Rig(position="0.2")
    rig.apply(PositionReport(rig.now_ns, rig.now_ns, MARKET, Decimal("0.2"), None, Decimal(980)))
    rig.apply(PositionReport(rig.now_ns, rig.now_ns, MARKET, Decimal("0.2")))
    rig.touch = (9849, 9851)
    rig.step(0.5)
    assert rig.engine.guard.state(rig.market) == ("reduce_only", "near liquidation")


def test_a_routine_read_that_keeps_failing_is_tried_ever_less_often():
    rig = Rig()
    rig.step(29)
    rig.keep_answering(20, error="HTTP 503")
    assert 3 <= rig.engine.desks[VENUE].reconciler.findings["read_failed"] <= 8


def test_a_read_that_always_takes_minutes_is_given_longer_in_the_end():
    rig = Rig(start=False)
    rig.connect()
    rig.step()
    for _ in range(4):
        request = rig.syncs[-1]
        rig.step(150.25)
        rig.apply(SyncReply(rig.now_ns, VENUE, request.request_id))
    assert rig.account.synced


@pytest.mark.parametrize(("alt_size", "then_mid", "state"), [("-2", 9960, "active"), ("1", 9940, "halted")])
def test_dropping_a_market_from_the_config_keeps_the_accounts_loss_count(alt_size, then_mid, state):
    limit = "risk.account.max_drawdown=5" if state == "active" else "risk.account.max_daily_loss=9"
    rig = Rig(limit, instruments=(ETH, ALT), start=False)
    rig.connect()
    rig.step()
    rig.answer_sync(positions=holding(rig, MARKET, "1") + holding(rig, ALT.market, alt_size))
    rig.touch = (9959, 9961)
    rig.step(0.5)
    assert rig.engine.guard.state(rig.market)[0] == "active"
    rig.touch = (then_mid - 1, then_mid + 1)
    rig = restarted(rig, limit)
    rig.keep_answering(1)
    assert rig.engine.guard.state(rig.market)[0] == state


def test_a_strategy_that_calls_exit_has_its_quotes_pulled():
    rig = Rig()
    rig.rest(BID)
    rig.intents = lambda market: sys.exit("done for today")
    assert sent(rig.step()) == [("cancel", 9990, 10)]
    assert "done for today" in rig.events(Alert)[-1].message


def test_a_hedge_still_goes_when_the_quota_is_down_to_its_reserve():
    rig = Rig(position="0.1")
    rig.apply(QuotaReport(rig.now_ns, VENUE, 900, 9000))
    rig.step(1)
    assert rig.timers[-1].timeout_ms == 0 and "reserve" in rig.engine.stop_reason(rig.market)
    quoter = rig.engine.quoters[MARKET]
    quoter.strategy.hedge, quoter.hedges = lambda market: [Take(Side.SELL, 999, 0.1)], True
    assert sent(rig.step()) == [("place", 9990, 10)]


@pytest.mark.parametrize("command", ["halt", "pause"])
def test_a_bot_that_may_not_trade_spends_no_quota_on_the_cancel_timer(command):
    rig = Rig()
    rig.rest(BID)
    rig.apply(Control(rig.now_ns, command))
    rig.accept(*rig.step())
    rig.timers.clear()
    rig.keep_answering(40)
    assert [timer.timeout_ms for timer in rig.timers] == [0]
    rig.apply(Control(rig.now_ns, "resume"))
    assert sent(rig.step(0.5)) == [("place", 9990, 10)] and rig.timers[-1].timeout_ms


def test_flattening_goes_on_when_the_last_read_brings_a_fill():
    rig = Rig("execution.cancel_timer_s=0")
    rig.apply(Control(rig.now_ns, "flatten_and_stop"))
    rig.step()
    rig.answer_sync("0.1", fills=[rig.fill(OrderSpec(7, MARKET, Side.BUY, 9990, 10))])
    (first,) = rig.step()
    rig.apply(rig.report(first.orders[0], "canceled"))  # It missed.
    assert rig.step() == [] and not rig.engine.finished
    (second,) = rig.step(0.5)
    rig.apply(rig.fill(second.orders[0]))
    rig.keep_answering(3)
    assert rig.engine.finished and rig.market.position.size == 0


def test_flattening_spot_after_a_restart_waits_for_the_position_to_be_read():
    spot = (msgspec.structs.replace(ETH, spot=True),)
    rig = Rig(instruments=spot, position="5")  # Coins that are not the bot's to sell.
    rig.apply(rig.fill(OrderSpec(7, MARKET, Side.BUY, 9990, 10)))
    rig = restarted(rig, instruments=spot)
    rig.apply(Control(rig.now_ns, "flatten_and_stop"))
    assert rig.step() == []
    sold_meanwhile = rig.fill(OrderSpec(8, MARKET, Side.SELL, 10010, 4))
    rig.answer_sync("5.06", fills=[sold_meanwhile])
    assert sent(rig.step()) == [("place", 9980, 6)]


def test_a_stop_hedges_a_position_that_its_last_reads_adjust():
    rig = Rig("execution.cancel_timer_s=0", "execution.requote_interval_ms=3000")
    quoter = rig.engine.quoters[MARKET]
    quoter.strategy.hedge = lambda market: [Take(Side.SELL, 999, rig.market.position_size)]
    quoter.hedges = True
    rig.apply(Control(rig.now_ns, "stop"))
    while not rig.market.position_size:
        rig.keep_answering(0.25, position="0.1")
    assert sent(rig.step(0.001)) == [("place", 9990, 10)] and not rig.engine.finished


def test_the_account_cap_leaves_no_room_while_another_position_is_unread():
    rig = Rig("risk.account.max_gross_notional=250", instruments=(ETH, ALT), start=False)
    rig.connect()
    rig.step()
    leftover = OrderSpec(rig.account.ids.issue(rig.now_ns), ALT.market, Side.SELL, 10050, 1)
    rig.answer_sync(positions=holding(rig, ALT.market, "0.2"), orders=[rig.report(leftover, "open")])
    rig.intents = [BID]
    batches = rig.keep_answering(3, positions=holding(rig, ALT.market, "0.2"))
    assert rig.market.position_known and sent(batches) == [("cancel", 10050, 1)]


def test_a_stop_before_any_book_still_shows_the_position():
    rig = Rig(start=False)
    rig.feeds_book = False
    rig.connect()
    rig.apply(Control(rig.now_ns, "stop"))
    rig.keep_answering(3, positions=holding(rig, MARKET, "0.2", Decimal(900)))
    assert rig.engine.finished and rig.market.position.size == Decimal("0.2")


def test_the_read_that_confirms_a_stop_asks_for_funding():
    rig = Rig()
    (order,) = rig.rest(Quote.bid(999, 0.1))
    rig.intents = []
    # It has ended with a fill that never comes, as a leftover whose fill the last run booked.
    rig.apply(rig.report(order, "canceled", filled_lots=1))
    rig.apply(Control(rig.now_ns, "stop"))
    reads = []
    for _ in range(100):
        rig.step(0.25)
        if rig.syncs:
            reads.append(rig.syncs[-1].full)
            rig.answer_sync()
    assert rig.engine.finished and reads[-1], reads


@pytest.mark.parametrize(("is_found", "down_s", "lots"), [(False, 0, 5), (True, 0, 10), (False, 1300, 10)])
def test_the_last_runs_order_counts_until_a_lookup_says_how_it_ended(is_found, down_s, lots):
    limits = "risk.max_position=0.15", "execution.size_tolerance=0.5"
    first, rig = Rig(*limits), Rig(*limits, start=False)
    (left,) = first.rest(Quote.bid(999, 0.1))
    rig.now_ns += down_s * SECOND
    rig.apply(Restarted(rig.now_ns, first.engine.checkpoint(), []))
    rig.connect()
    rig.intents, placed = [Quote.bid(999, 0.1)], []
    for _ in range(80):
        for batch in rig.step(0.25):
            if batch.action == "cancel":
                rig.reply(batch, Outcome.NOT_FOUND)
            else:
                placed += batch.orders
        if rig.syncs:
            is_told = is_found and rig.syncs[-1].doubtful
            rig.answer_sync(position="0", orders=[rig.report(left, "canceled")] if is_told else [])
    assert (left.lots, placed[0].lots) == (10, lots)
