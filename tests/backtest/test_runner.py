from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from halfspread import InputError, Side, Trade, import_csv, load_config, run_backtest
from halfspread.backtest.timeline import AT_BOT, timeline
from tests.support.configs import MINIMAL, config_from
from tests.support.recordings import BOOK_HEADER, START_US, TRADE_HEADER, synthetic_recording
from tests.support.shared import ROOT, binance_pair


def backtest(data, *overrides):
    return run_backtest(load_config(ROOT / "configs/backtest.toml", overrides), data)


def test_the_real_recording_gives_fills_the_right_final_book_and_the_same_result_twice(tmp_path):
    counts = import_csv(binance_pair(), tmp_path / "rec")["markets"]["binance-futures:ETHUSDT"]
    assert list(counts.values()) == ["0.01", "0.001", 430_411, 6_582, 1, 14_075]
    first, second = (backtest(tmp_path / "rec") for _ in range(2))
    assert first.fills == second.fills and first.summary | {"timing": 0} == second.summary | {"timing": 0}
    summary = first.summary
    assert list(summary["markets"]["ETHUSDT"]["book"].values()) == [
        "2681.38",
        "8.486",
        3181,
        "2681.39",
        "22.624",
        3013,
    ]
    assert summary["fills"] == len(first.fills) > 0 == summary["open_orders"] == summary["unknown_orders"]
    worth = sum(fill.side * fill.size * (Decimal("2681.385") - fill.price) - fill.fee for fill in first.fills)
    assert Decimal(summary["pnl"]) == worth
    assert Decimal(summary["fees"]) == Decimal(summary["volume"]) * Decimal("0.00012")


def test_the_venues_rate_limits_bind_unless_switched_off(tmp_path):
    data = synthetic_recording(tmp_path, seconds=60)
    greedy = ("strategy.levels=8", "execution.price_tolerance_bps=0", "risk.max_position_notional=1e6")
    limited, free = (
        backtest(data, *greedy, f"backtest.venue_limits={flag}").summary for flag in ("true", "false")
    )
    assert limited["orders"] + limited["cancels"] <= 600 < free["orders"]


def scripted(folder, book_rows, trade_rows=()):
    """Rows are (venue ms, receive ms, the rest), after a snapshot at 999.9 / 1000.1."""
    opening = [(0, 0, "true,bid,999.9,1.001"), (0, 0, "true,ask,1000.1,1")]
    trades = [(0, 0, "1,buy,1000.1,1"), *trade_rows]
    for name, header, rows in (("b.csv", BOOK_HEADER, opening + book_rows), ("t.csv", TRADE_HEADER, trades)):
        lines = [f"x,S,{START_US + at * 1000},{START_US + seen * 1000},{rest}\n" for at, seen, rest in rows]
        (folder / name).write_text(header + "".join(lines))
    import_csv([folder / "b.csv", folder / "t.csv"], folder / "rec")
    return folder / "rec"


@pytest.mark.parametrize(("seen_ms", "latency_ms", "fills"), [(1000, 20, 0), (1400, 20, 1), (1000, 300, 1)])
def test_the_bot_acts_no_sooner_than_receive_time_plus_latency(tmp_path, seen_ms, latency_ms, fills):
    """The bid drops at 1000 ms, and at 1200 ms a sale goes through our old price."""
    drop = [
        (1000, seen_ms, "false,bid,999.9,0"),
        (1000, seen_ms, "false,bid,990,1"),
        (3000, 3000, "false,bid,980,1"),
    ]
    data = scripted(tmp_path, drop, [(1200, 1400, "2,sell,999,1")])
    result = backtest(data, "strategy.levels=1", f"backtest.order_latency_ms={latency_ms}")
    assert [fill.price for fill in result.fills] == [Decimal("999.8")] * fills


def test_a_quote_overtaken_on_its_way_is_rejected_and_not_filled(tmp_path):
    data = scripted(
        tmp_path, [(50, 500, "false,bid,999.9,0"), (50, 500, "false,bid,990,1"), (50, 500, "false,ask,995,1")]
    )
    summary = backtest(data, "strategy.levels=1").summary
    assert summary["rejects"] >= 1 and summary["fills"] == 0


def test_quoting_resumes_after_a_recording_was_briefly_crossed(tmp_path):
    rows = [(1000, 1000, "false,bid,1000.1,1"), (1100, 1100, "false,bid,1000.1,0")]
    data = scripted(tmp_path, rows + [(ms, ms, "false,bid,990,1") for ms in range(2000, 20000, 500)])
    seconds = backtest(data, "strategy.spread_bps=20").summary["markets"]["S"]["seconds_per_side"]
    assert seconds["book is crossed"] > 1 and seconds["quoting"] > 15


def test_the_timeline_is_ordered_across_chunks_and_the_venue_is_never_behind_the_bot():
    trades = [Trade(n * 10**8, n * 10**8 + (n % 7 - 5) * 10**9, "m", Side.BUY, 1, 1) for n in range(10_000)]
    moments = [moment for chunk in timeline(trades) for moment in chunk]
    assert moments == sorted(moments) and len(moments) == 20_000
    at_venue = set()
    for time_ns, place, index, event in moments:
        assert place != AT_BOT or (index in at_venue and time_ns == event.recv_ns)
        at_venue.add(index)


def test_a_symbol_that_is_not_recorded_is_named(tmp_path):
    with pytest.raises(InputError, match="sodex-perps:BTC; it has made-up:SYN"):
        backtest(synthetic_recording(tmp_path, seconds=3), "venues.sodex-perps.symbols=['BTC']")


def recording(folder, name, from_s=0, seconds=10, *, venue="x", symbol="S", size="1.001", trades=()):
    """One snapshot at 999.9 / 1000.1, then a deep level changes twice a second. Trades are (s, the rest)."""
    book = [(0, f"true,bid,999.9,{size}"), (0, "true,ask,1000.1,1")]
    book += [(n / 2, f"false,bid,990,{n}") for n in range(1, 2 * seconds + 1)]
    paths = [folder / f"{name}-book.csv", folder / f"{name}-trades.csv"]
    contents = (BOOK_HEADER, book), (TRADE_HEADER, [(0, "1,buy,1000.1,1"), *trades])
    for path, (header, rows) in zip(paths, contents, strict=True):
        stamped = [(START_US + int((from_s + at_s) * 10**6), rest) for at_s, rest in rows]
        path.write_text(header + "".join(f"{venue},{symbol},{us},{us},{rest}\n" for us, rest in stamped))
    import_csv(paths, folder / name)
    return folder / name


def fill_seconds(result):
    return [(fill.venue_ns - START_US * 1000) / 1e9 for fill in result.fills]


def test_recordings_of_two_venues_are_merged_in_time(tmp_path):
    sales = [[(s, "2,sell,999,1") for s in seconds] for seconds in ((2, 6), (4, 8))]
    data = [recording(tmp_path, v, venue=v, trades=t) for v, t in zip("ab", sales, strict=True)]
    text = "[venues.a]\nkind='sodex-perps'\n[venues.b]\nkind='sodex-perps'\n" + MINIMAL.partition("\n\n")[2]
    result = run_backtest(config_from(text), data)
    assert fill_seconds(result) == [2, 4, 6, 8]
    assert [fill.market for fill in result.fills] == ["a:S", "b:S", "a:S", "b:S"]


@pytest.mark.parametrize("pause_s", [5, 365 * 86400])
def test_nothing_rests_between_two_recordings_of_one_market(tmp_path, pause_s):
    """A quote left resting would be filled by the sale that opens the second. Their lots differ too."""
    first = recording(tmp_path, "first", trades=[(5, "2,sell,999,1")])
    sales = [(0, "2,sell,999,1"), (5, "2,sell,999,1")]
    second = recording(tmp_path, "second", 10 + pause_s, size="1.5", trades=sales)
    result = backtest([second, first], "strategy.levels=1")
    assert fill_seconds(result) == [5, 15 + pause_s] and not result.alerts
    market = result.summary["markets"]["S"]
    assert market["book"]["best_bid_size"] == "1.5" and result.summary["positions"] == {"S": "0.4"}
    assert market["seconds_per_side"]["book has a gap"] == pytest.approx(pause_s, abs=1)
    assert result.summary["quota"]["sodex-perps"]["actions_left"] > 10_000


def test_overlapping_recordings_of_one_market_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"first and .*second both hold sodex-perps:S .* must not overlap"):
        backtest([recording(tmp_path, "first"), recording(tmp_path, "second", 5)])


@pytest.mark.parametrize(
    ("start", "end"),
    [("+3s", "+0.15m"), ("2027-01-15T08:00:03", "2027-01-15T09:00:09+01:00"), (1800000003, "1800000009000")],
)
def test_a_range_opens_with_a_whole_book_and_leaves_out_its_end(tmp_path, start, end):
    data = recording(tmp_path, "rec", trades=[(s, "2,sell,999,1") for s in (2, 5, 9)])
    result = run_backtest(config_from(MINIMAL.replace("ETH-USD", "S")), data, start=start, end=end)
    book = result.summary["markets"]["S"]["book"]
    assert fill_seconds(result) == [5] and (book["best_bid"], book["bid_levels"]) == ("999.9", 2)


def test_a_range_may_start_in_a_later_recording_or_before_it(tmp_path):
    data = [recording(tmp_path, f"r{s}", s, trades=[(5, "2,sell,999,1")]) for s in (0, 1000, 2000)]
    config = config_from(MINIMAL.replace("ETH-USD", "S"))
    for start in ("+500s", "+1002s"):
        assert fill_seconds(run_backtest(config, data, start=start)) == [1005, 2005]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ({"start": "noon"}, "'noon' is not a time"),
        ({"start": "+5s", "end": "+2s"}, "is not before the end"),
        ({"start": "+1h"}, "no events in that range; it begins at 2027-01-15T08:00:00Z"),
        ({"end": "9999-01-01"}, "not between 1970 and 2262"),
    ],
)
def test_a_bad_range_is_named(tmp_path, times, message):
    with pytest.raises(InputError, match=message):
        run_backtest(config_from(MINIMAL.replace("ETH-USD", "S")), recording(tmp_path, "rec"), **times)


def test_tables_agree_with_the_summary_and_watching_changes_nothing(tmp_path):
    data, config = synthetic_recording(tmp_path, seconds=20), load_config(ROOT / "configs/backtest.toml")
    plain, result = run_backtest(config, data), run_backtest(config, data, tables=True)
    assert plain.summary | {"timing": 0} == result.summary | {"timing": 0} and not plain.tables
    fills, series = result.tables["fills"].to_pydict(), result.tables["series"].to_pydict()
    assert fills["price"] == [fill.price for fill in result.fills] != []
    assert sum(fills["fee"]) == Decimal(result.summary["fees"])
    assert series["pnl"][-1] == float(result.summary["pnl"]) and len(series["time"]) > 20


def test_a_liquidation_costs_the_capital_halts_the_bot_and_is_in_the_summary(tmp_path):
    fall = [(2000, 2000, "true,bid,953,5"), (2000, 2000, "true,ask,953.2,5"), (5000, 5000, "false,bid,900,1")]
    data, settings = scripted(tmp_path, fall), ("strategy.levels=1", "strategy.order_size=0.1")
    assert "capital" not in backtest(data, *settings).summary
    result = backtest(data, *settings, "backtest.capital=5", "backtest.leverage=50")
    summary = result.summary
    assert (summary["pnl"], summary["capital"], summary["return_on_capital"]) == ("-5", "5", -1)
    assert [(one["position"], one["price"]) for one in summary["liquidations"]] == [("0.1", "953.1")]
    assert summary["positions"] == {"S": "0"} and any("liquidated" in a.message for a in result.alerts)
    assert backtest(data, *settings, "backtest.capital=5").summary["fills"] == 0


@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("ask_prices", lambda old: [levels and [float("nan"), *levels[1:]] for levels in old]),
        ("kind", lambda old: [*old[:-1], None]),
        ("kind", lambda old: [1] * len(old)),
    ],
)
def test_a_damaged_column_is_named(tmp_path, column, values):
    (part,) = synthetic_recording(tmp_path, seconds=3).glob("*.parquet")
    table = pq.read_table(part)
    changed = pa.array(values(table[column].to_pylist()))
    pq.write_table(table.set_column(table.column_names.index(column), column, changed), part)
    with pytest.raises(InputError, match=f"parquet is damaged: .*{column}"):
        run_backtest(load_config(ROOT / "configs/backtest.toml"), part.parent)
