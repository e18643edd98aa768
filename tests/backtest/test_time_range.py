from hypothesis import given
from hypothesis import strategies as st

from halfspread.backtest.time_range import between
from halfspread.data.rows import rows_of
from halfspread.engine.book import OrderBook
from halfspread.engine.events import BookGap, BookUpdate, Trade
from halfspread.engine.instruments import BUY
from halfspread.engine.reasons import Reason

MARKETS, START_NS = ["x:A", "x:B"], 1000
SIDE = st.lists(st.tuples(st.integers(1, 6), st.integers(0, 2)), max_size=4)
MESSAGE = st.tuples(
    st.sampled_from(MARKETS), st.sampled_from(["delta", "delta", "snapshot", "gap"]), SIDE, SIDE
)


@given(st.lists(st.lists(MESSAGE, min_size=1, max_size=5), max_size=4))
def test_a_range_opens_with_the_whole_books_that_plain_ones_would_hold(batches):
    books, chunks, time_ns = {market: OrderBook() for market in MARKETS}, [], 0
    for messages in batches:
        events = []
        for market, kind, *sides in messages:
            time_ns += 2
            if kind == "gap":
                events.append(BookGap(time_ns, time_ns, market, ""))
                books[market].broken = Reason.BOOK_GAP
            else:
                lines = ([level[n] for level in side] for side in sides for n in (0, 1))
                events.append(BookUpdate(time_ns, time_ns - 1, market, kind == "snapshot", *lines))
                books[market].apply(events[-1])
        chunks.append(rows_of(events, MARKETS))
    first = Trade(START_NS, START_NS, "x:A", BUY, 1, 1)
    played = between(iter([*chunks, rows_of([first], MARKETS)]), START_NS, None)
    *opening, last = (event for rows in played for event in rows.events())
    assert last == first and sorted(opening, key=lambda event: event.market) == [
        book.snapshot(market, book.venue_ns, START_NS)
        for market, book in books.items()
        if book.broken in (Reason.NONE, Reason.BOOK_CROSSED)
    ]
