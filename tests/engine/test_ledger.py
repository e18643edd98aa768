from decimal import Decimal
from fractions import Fraction

import msgspec
from hypothesis import given
from hypothesis import strategies as st

from halfspread import Fill, FundingPayment, Quote, Side
from halfspread.engine.events import BatchReply, ClockOffset, Outcome, Restarted, Verdict
from halfspread.engine.ledger import BookedEntries, Position
from halfspread.engine.units import MS
from tests.support.rig import MARKET, VENUE, Rig, venue_id

D = Decimal


def fill(side, size, price, fee="0", fee_in_base=False):
    return Fill(0, 0, MARKET, 0, "o", "t", side, D(price), D(size), D(fee), True, fee_in_base)


def test_average_cost_through_a_reversal():
    position = Position()
    for entry in (fill(Side.BUY, 1, 100, "0.1"), fill(Side.BUY, 3, 104), fill(Side.SELL, 2, 110, "-0.02")):
        position.book_fill(entry)
    assert (position.size, position.realized_pnl, position.unrealized_pnl(D(105))) == (2, 14, 4)
    position.book_fill(fill(Side.SELL, 5, 100))
    position.receive_funding(D("0.5"))
    assert (position.size, position.realized_pnl, position.unrealized_pnl(D(99))) == (-3, 8, 3)
    assert (position.fees, position.cash, position.pnl(D(99))) == (D("0.08"), D("308.42"), D("11.42"))


def test_a_spot_fee_in_the_base_coin_shrinks_the_position_and_not_the_cash():
    position = Position()
    position.book_fill(fill(Side.BUY, "0.001", 77296, "0.00000065", fee_in_base=True))
    assert (position.size, position.cash) == (D("0.00099935"), D("-77.296"))
    assert position.fees == -position.pnl(D(77296)) == D("0.0502424")


amounts = st.decimals(D("1e-12"), D("1e12"), places=12)


@given(st.lists(st.tuples(st.sampled_from(Side), amounts, amounts, amounts), max_size=20), amounts)
def test_pnl_is_exact_and_its_parts_add_up(trades, price):
    position, exact = Position(), Fraction(0)
    for side, size, paid, fee in trades:
        position.book_fill(fill(side, size, paid, fee))
        exact += side * Fraction(size) * (Fraction(price) - Fraction(paid)) - Fraction(fee)
    parts = (
        Fraction(position.realized_pnl) + Fraction(position.unrealized_pnl(price)) - Fraction(position.fees)
    )
    assert Fraction(position.pnl(price)) == exact == parts


@given(st.data())
def test_the_ledger_agrees_under_any_order_and_duplication_of_reports(data):
    rig = Rig()
    rig.intents = [Quote.bid(999, 0.1), Quote.bid(998, 0.1), Quote.ask(1001, 0.1), Quote.ask(1002, 0.1)]
    (batch,) = rig.step()
    verdicts = [Verdict(order.client_id, Outcome.ACCEPTED, venue_id(order)) for order in batch.orders]
    news = [BatchReply(rig.now_ns, VENUE, batch.request_id, batch.action, verdicts)]
    news.append(FundingPayment(rig.now_ns, rig.now_ns, MARKET, "f", D("-0.3")))
    fills = []
    for order in batch.orders:
        news.append(rig.report(order, "open"))
        filled = 0
        for lots in data.draw(st.lists(st.integers(1, 5), max_size=2)):
            filled += lots
            # Some venues' fills name only their own order id.
            fills.append(
                rig.fill(order, lots, "0.01", client_id=data.draw(st.sampled_from([0, order.client_id])))
            )
            news.append(rig.report(order, "open", filled))
        news.append(rig.report(order, "filled" if filled == order.lots else "canceled", filled))
    news += fills
    for event in data.draw(st.permutations(news + data.draw(st.lists(st.sampled_from(news), max_size=15)))):
        rig.apply(event)
        assert rig.market.position.size + rig.market.exposure_lots(Side.BUY) * D("0.01") >= sum(
            f.size * f.side for f in fills
        )

    position = rig.market.position
    assert position.size == sum(f.size * f.side for f in fills)
    assert position.cash == -sum(f.size * f.side * f.price + f.fee for f in fills) - D("0.3")
    assert sorted(f.trade_id for f in rig.heard_fills) == sorted(f.trade_id for f in fills)
    assert not rig.market.orders


def test_an_estimated_fee_is_corrected_once():
    rig = Rig()
    (order,) = rig.rest(Quote.bid(999, 0.1))
    guess = rig.fill(order, fee="0.02", fee_is_estimate=True)
    truth = msgspec.structs.replace(guess, fee=D("-0.005"), fee_is_estimate=False)
    for copy in (guess, guess, truth, truth, guess):
        rig.apply(copy)
    assert (rig.market.position.fees, len(rig.heard_fills)) == (D("-0.005"), 1)


def test_old_fill_keys_are_freed_only_after_a_read_and_nothing_is_lost_or_booked_twice():
    rig = Rig()
    (order,) = rig.rest(Quote.bid(999, 0.1))
    rig.intents = []

    def by_hand(number):
        return rig.fill(
            order, lots=1, client_id=0, venue_id="by hand", side=(Side.BUY, Side.SELL)[number % 2]
        )

    missed, payment = by_hand(0), FundingPayment(rig.now_ns, rig.now_ns, MARKET, "1", D("0.5"))
    fills = []
    for number in range(1, 3000):  # Three hours in which no read is answered.
        rig.now_ns += 3600 * MS
        fills.append(by_hand(number))
        rig.apply(fills[-1])
    rig.step()
    rig.apply(missed)
    assert rig.market.fill_count == len(rig.account.booked._venue_ns) == 3000

    rig.keep_answering(5)
    assert len(rig.account.booked._venue_ns) == 2000
    for event in (*fills, missed, payment, payment):
        rig.apply(event)
    assert (rig.market.fill_count, rig.market.position.funding) == (3000, D("0.5"))


def test_a_clock_step_just_after_a_restart_loses_no_fill_from_the_time_between():
    first = Rig()
    (order,) = first.rest(Quote.bid(999, 0.1))
    checkpoint, while_dead = first.engine.checkpoint(), first.fill(order, client_id=0, venue_id="unsaved")
    rig = Rig(start=False)
    rig.apply(Restarted(rig.now_ns, checkpoint, []))
    rig.apply(ClockOffset(rig.now_ns, VENUE, 8000 * MS))
    rig.apply(while_dead)
    assert rig.market.position.size == D("0.1")


def test_a_forgotten_entry_is_not_booked_again():
    booked = BookedEntries(capacity=2)
    assert [booked.add(key, time_ns) for key, time_ns in [("a", 1), ("b", 2), ("c", 3)] * 2] == [True] * 3 + [
        False
    ] * 3
