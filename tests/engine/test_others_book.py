"""The book without our own orders, while the venue's book runs ahead of our news or behind it."""

import pytest

from halfspread import BookUpdate, Quote, Side
from halfspread.engine.book import snapshot_of
from tests.support.rig import MARKET, Rig

ASKS = [(10100, 50)]


@pytest.fixture
def rig():
    return live_rig()


def live_rig(**rules):
    rig = Rig(books_show_ours=True, rules=rules, start=False)
    rig.touch = (9900, 10100)
    rig.connect()
    rig.keep_answering(1)
    rig.feeds_book = False
    show(rig, [(9900, 50)])
    return rig


def show(rig, bids, asks=ASKS, after_s=0.1):
    """What a strategy sees of this snapshot."""
    rig.now_ns += int(after_s * 10**9)
    rig.apply(snapshot_of(MARKET, rig.now_ns, rig.now_ns, bids, asks))
    return rig.market.prices.bids.top(), rig.market.prices.asks.top()


def test_an_order_is_taken_out_from_before_its_reply_until_the_book_has_dropped_it(rig):
    others = ([(9900, 50)], ASKS)
    rig.intents = [Quote.bid(999, 0.1)]
    (place,) = rig.step()
    assert show(rig, [(9990, 10), (9900, 50)]) == others
    rig.accept(place)
    rig.intents = []
    rig.accept(*rig.step())
    assert show(rig, [(9990, 10), (9900, 50)], after_s=1) == others
    assert show(rig, [(9900, 50)]) == others
    assert show(rig, [(9990, 10), (9900, 50)])[0] == [(9990, 10), (9900, 50)]


@pytest.mark.parametrize("theirs", [4, 10, 25])
def test_joining_a_level_never_hides_what_others_have_there(rig, theirs):
    others = ([(9990, theirs), (9900, 50)], ASKS)
    assert show(rig, others[0]) == others
    (order,) = rig.rest(Quote.bid(999, 0.1))
    for ours in (0, 10):
        assert show(rig, [(9990, theirs + ours), (9900, 50)]) == others
    rig.apply(rig.fill(order, 3))
    for ours in (10, 7):
        assert show(rig, [(9990, theirs + ours), (9900, 50)]) == others
    assert show(rig, [(9990, 7), (9900, 50)])[0] == [(9900, 50)]


def test_deltas_and_a_side_that_is_ours_alone(rig):
    rig.rest(Quote.bid(999, 0.1))
    rig.apply(BookUpdate(rig.now_ns, rig.now_ns, MARKET, False, [9990], [10], [], []))
    assert rig.market.prices.bids.best == 9900
    rig.apply(BookUpdate(rig.now_ns, rig.now_ns, MARKET, False, [9900], [0], [], []))
    rig.accept(*rig.step(0.3))
    assert rig.market.activity(Side.BUY) == "book has an empty side"


@pytest.mark.parametrize("shown_asks", [[(10010, 10), (10020, 10)], [(10020, 10), (10030, 10)]])
def test_buckets_whichever_way_asks_are_rounded(shown_asks):
    rig = live_rig(bucketed_book=True)
    rig.rest(Quote.bid(999.7, 0.1), Quote.bid(999.2, 0.1), Quote.ask(1001.3, 0.1), Quote.ask(1002.3, 0.1))
    for after_s in (0.1, 3):
        assert show(rig, [(9990, 20), (9900, 50)], [*shown_asks, *ASKS], after_s) == ([(9900, 50)], ASKS)


def test_a_fill_that_the_book_shows_first_does_not_move_our_ask_to_another_bucket():
    rig = live_rig(bucketed_book=True)
    rig.rest(Quote.ask(1001.3, 0.1), Quote.ask(1002.3, 0.1))
    for lots in (10, 10, 4):
        assert show(rig, [(9900, 50)], [(10010, lots), (10020, 10), *ASKS])[1] == ASKS


def test_an_order_placed_again_at_one_price_is_still_ours_when_a_rival_leaves(rig):
    show(rig, [(9990, 4), (9900, 50)])
    for _ in range(2):
        rig.rest(Quote.bid(999, 0.1))
        assert show(rig, [(9990, 14), (9900, 50)])[0][0] == (9990, 4)
        if len(rig.account.orders._ended) == 0:
            rig.rest()
            show(rig, [(9990, 14), (9900, 50)])
    assert show(rig, [(9990, 10), (9900, 50)])[0] == [(9900, 50)]


def test_a_ladder_that_fills_the_feeds_depth_keeps_the_others_last_price():
    rig = live_rig(limits=(), costs={})
    orders = rig.rest(*[Quote.bid(999 - n / 10, 0.1) for n in range(20)])
    assert show(rig, [(order.price_ticks, 10) for order in orders[:19]] + [(9900, 50)])[0] == [(9900, 50)]
    assert show(rig, [(order.price_ticks, 10) for order in orders])[0] == [(9900, 50)]
    assert rig.step(1) == []


@pytest.mark.parametrize(
    ("bids", "ask_ticks"), [([(10000, 5), (9990, 5)], 10010), ([(10000, 5), (9999, 5)], 10003)]
)
def test_an_ask_stays_clear_of_a_bid_that_a_bucket_may_hide(bids, ask_ticks):
    rig = live_rig(bucketed_book=True)
    show(rig, bids, [(10020, 5), (10030, 5)])
    rig.intents = [Quote.ask(1000.3, 0.1)]
    rig.engine.quoters[rig.market.name].requote(rig.now_ns, at_once=True)
    rig.engine.decide(rig.now_ns)
    assert [level.price_ticks for level in rig.market.wanted[Side.SELL]] == [ask_ticks]
