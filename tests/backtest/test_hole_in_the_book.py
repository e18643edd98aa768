"""A backtest's exit does not trade with a book that the recording lost long before."""

from decimal import Decimal

from halfspread import Side, import_csv, run_backtest
from tests.support.configs import config_from
from tests.support.recordings import BOOK_HEADER, START_US, TRADE_HEADER

TICKER_HEADER = (
    "exchange,symbol,timestamp,local_timestamp,funding_timestamp,funding_rate,"
    "predicted_funding_rate,open_interest,last_price,index_price,mark_price\n"
)
CONFIG = """
[venues.main]
kind = "sodex-perps"
maker_fee_bps = 0
taker_fee_bps = 0
[strategy]
name = "ladder"
spread_bps = 20
order_size = 10
stop_loss_bps = 100
[risk]
max_order_notional = 2000
max_position_notional = 1000
"""


def head(second):
    return f"made-up,SYN,{START_US + second * 10**6},{START_US + second * 10**6 + 1000}"


def price_at(second):
    """100 until the book goes missing at 30 s, then down 3% within a minute."""
    return 100 - Decimal("0.05") * min(60, max(0, second - 30))


def test_a_stop_loss_in_a_gap_of_the_book_gets_no_price_from_before_the_gap(tmp_path):
    book = [
        f"{head(second)},true,{side},{price_at(second) + Decimal(away)},{50 + second % 2}.01\n"
        for second in (*range(30), *range(600, 630))
        for side, away in (("bid", "-0.01"), ("ask", "0.01"))
    ]
    marks = [f"{head(second)},,,,,,,{price_at(second)}\n" for second in range(630)]
    files = {
        "book.csv": [BOOK_HEADER, *book],
        "trades.csv": [TRADE_HEADER, f"{head(10)},1,sell,99.8,100\n"],
        "ticker.csv": [TICKER_HEADER, *marks],
    }
    for name, lines in files.items():
        (tmp_path / name).write_text("".join(lines))
    import_csv([tmp_path / name for name in files], tmp_path / "rec")

    result = run_backtest(config_from(CONFIG), tmp_path / "rec")

    bought, sold = result.fills
    assert (bought.side, bought.price, sold.side) == (Side.BUY, Decimal("99.9"), Side.SELL)
    market_price = price_at(sold.venue_ns // 10**9 - START_US // 10**6)
    assert market_price < 99
    assert sold.price <= market_price + Decimal("0.1"), f"the stop loss made {result.summary['pnl']}"
