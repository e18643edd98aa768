"""Files that are each sound, and must not mislead when they are put together."""

import json
import random
from decimal import Decimal

import pytest

from halfspread import BookUpdate, Quote, Strategy, Trade, import_csv, load_config, run_backtest
from halfspread.data.recording import Recording
from halfspread.engine.book import OrderBook
from halfspread.engine.events import BookGap
from halfspread.engine.reasons import Reason
from tests.support.downloads import T0_MS, TARDIS, Market, captured, pairs, replayed, save, tardis_head
from tests.support.shared import ROOT

M, LONG = Market(), Market(steps=900)
MS = 10**6


def imported(folder, files, **options):
    paths = [save(folder / name, lines) for name, lines in files.items()]
    return import_csv(paths, folder / "rec", **options)


def trusted_depths(folder, market):
    """For each step at which a bot would trust the book, its depth. Every such book must be the true one."""
    recording, book, depths = Recording(folder / "rec"), OrderBook(), {}
    (instrument,) = recording.instruments
    for event in recording.events():
        if isinstance(event, BookGap):
            book.broken = Reason.BOOK_GAP
        elif isinstance(event, BookUpdate):
            book.apply(event)
            seen = [
                [(ticks * instrument.tick, lots * instrument.lot) for ticks, lots in side.top()]
                for side in (book.bids, book.asks)
            ]
            depths[(event.recv_ns // MS - T0_MS) // 100] = None if book.broken else seen
    depths = {step: seen for step, seen in depths.items() if seen}
    for step, seen in depths.items():
        true = [list(side.items()) for side in market.steps[step][3:]]
        assert seen in (true, [side[:1] for side in true]), f"a false book at step {step}"
    return {step: len(seen[0]) for step, seen in depths.items()}


def cut(lines, start_step, end_step):
    return [line for line in lines if start_step <= (int(line[:13]) - T0_MS) // 100 < end_step]


@pytest.mark.parametrize("spot", [False, True])
def test_a_capture_s_next_file_goes_on_with_the_book_that_has_no_new_snapshot(tmp_path, spot):
    lines = LONG.binance_capture(spot)
    files = {"3": cut(lines, 200, 900), "1": cut(lines, 0, 100), "2": cut(lines, 100, 200)}
    assert imported(tmp_path, files)["warnings"] == []
    assert trusted_depths(tmp_path, LONG) == dict.fromkeys(range(5, 900), 5)


def test_a_capture_that_lost_updates_between_files_goes_on_with_the_best_prices(tmp_path):
    lines = LONG.binance_capture()
    imported(tmp_path, {"1": cut(lines, 0, 100), "2": cut(lines, 130, 900)})
    assert trusted_depths(tmp_path, LONG) == dict.fromkeys(range(5, 100), 5) | dict.fromkeys(
        range(130, 900), 1
    )


@pytest.mark.parametrize("lost", [0, 1])
def test_an_update_that_is_lost_between_two_files_is_a_gap(tmp_path, lost):
    lines = list(M.bybit_book())
    result = imported(tmp_path, {"2": lines[50 + lost :], "1": lines[:50], "t": M.bybit_trades()})
    assert list(trusted_depths(tmp_path, M)) == list(range(50 if lost else 120))
    assert any("it has a gap" in warning for warning in result["warnings"]) == lost


def tardis_steps(lines, start_step, end_step):
    header, *rows = lines
    return [header, *(r for r in rows if start_step <= (int(r.split(",")[2][:13]) - T0_MS) // 100 < end_step)]


def test_best_prices_take_over_soon_after_a_deep_book_ends(tmp_path):
    imported(tmp_path, {"b": tardis_steps(LONG.tardis_book(), 0, 100), "q": LONG.tardis_quotes()})
    assert set(trusted_depths(tmp_path, LONG)) >= {*range(100), *range(120, 900)}


def test_best_prices_do_not_displace_the_second_half_of_a_deep_book(tmp_path):
    halves = {
        f"b{n}": tardis_steps(LONG.tardis_book(), *steps) for n, steps in enumerate([(0, 99), (99, 900)])
    }
    imported(tmp_path, halves | {"q": tardis_steps(LONG.tardis_quotes(), 0, 800)})
    assert trusted_depths(tmp_path, LONG) == dict.fromkeys(range(900), 5)


def test_changes_to_a_deep_book_are_not_laid_over_best_prices(tmp_path):
    files = {"b": tardis_steps(M.tardis_book(), 10, 120), "q": tardis_steps(M.tardis_quotes(), 0, 50)}
    result = imported(tmp_path, files | {"t": M.tardis_trades()})
    assert trusted_depths(tmp_path, M) == dict.fromkeys(range(50), 1)
    assert any("it has a gap" in warning for warning in result["warnings"])


@pytest.mark.parametrize("seed", range(12))
def test_any_pieces_of_any_captures_give_no_false_book(tmp_path, seed):
    rng, files = random.Random(seed), {}
    for name in range(rng.randint(2, 5)):
        start = rng.randrange(0, 120, 10) * (name > 0)
        lines = cut(
            M.binance_capture(snapshot_step=start + rng.choice((1, 25, 999)) * (name > 0)),
            start,
            start + rng.choice((10, 30, 60)),
        )
        files[str(name)] = [line for line in lines if seed % 2 or "bookTicker" not in line]
    imported(tmp_path, files)
    assert trusted_depths(tmp_path, M)


@pytest.mark.parametrize(("snapshot_after_s", "gaps"), [(1, 1), (600, 0)])
def test_changes_that_come_just_before_another_day_s_snapshot_are_in_the_gap(
    tmp_path, snapshot_after_s, gaps
):
    later_ms = T0_MS + 30 * 86_400_000
    rows = [
        (T0_MS, "true,bid,99"),
        (T0_MS, "true,ask,101"),
        (later_ms, "false,ask,150"),
        (later_ms + snapshot_after_s * 1000, "true,bid,149"),
    ]
    imported(
        tmp_path, {"b": [next(M.tardis_book()), *(f"{tardis_head(ms)},{level},1" for ms, level in rows)]}
    )
    events = list(Recording(tmp_path / "rec").events())
    assert [e.recv_ns for e in events if isinstance(e, BookGap)] == [events[0].recv_ns] * gaps


def test_shuffled_best_prices_of_one_millisecond_go_by_their_update_id(tmp_path):
    rows = [f"{n},{bid},1,{bid + 1},1,{T0_MS},{T0_MS}" for n, bid in ((9, 103), (7, 101), (8, 102))]
    imported(tmp_path, {"AB-bookTicker-1": rows})
    assert [event.bid_ticks for event in Recording(tmp_path / "rec").events()] == [[101], [102], [103]]


class Joins(Strategy):
    def quote(self, market):
        return [Quote.bid(100, 1)]


def test_a_bybit_trade_does_not_move_the_queue_twice(tmp_path):
    """Ten are ahead of our bid, and six trade. The trade's time has more digits than that of its book."""

    def book(n):
        sides = {"b": pairs({100: 10 if n < 5 else 4}), "a": pairs({"100.01": 10})}
        times = dict.fromkeys(("ts", "cts"), T0_MS + n * 1000)
        data = {"s": "A", "u": n + 1, **sides}
        return json.dumps(
            {"topic": "orderbook.200.A", "type": "delta" if n else "snapshot", "data": data} | times
        )

    trades = ["timestamp,symbol,side,size,price,trdMatchID", f"{T0_MS // 1000 + 5}.0004,A,Sell,6,100,a"]
    imported(tmp_path, {"b": map(book, range(8)), "t": trades})
    run = run_backtest(load_config(ROOT / "configs/backtest.toml"), tmp_path / "rec", strategy=Joins)
    assert (run.summary["orders"], run.summary["fills"]) == (1, 0)


def test_a_snapshot_is_as_new_as_its_newest_level(tmp_path):
    rows = [
        f"x,A,{T0_MS - age_ms}000,{T0_MS + 5}000,true,{level},1"
        for age_ms, level in ((3_600_000, "bid,99"), (0, "bid,100"), (7, "ask,101"))
    ]
    imported(tmp_path, {"b": [next(M.tardis_book()), *rows]})
    assert [event.venue_ns for event in Recording(tmp_path / "rec").events()] == [T0_MS * MS]


def test_fills_of_hidden_orders_are_taken_out_of_a_captured_aggregate(tmp_path):
    trade = {"T": T0_MS, "p": "9", "q": "5", "m": True}
    frames = [{"stream": "a@aggTrade", "data": trade | {"a": n, "nq": str(n)}} for n in (2, 0)]
    imported(tmp_path, {"c": captured((T0_MS, frame) for frame in frames)})
    assert [size for *_, size in replayed(tmp_path / "rec")[1]] == [2]


def test_hyperliquid_s_replay_after_a_long_outage_is_left_out(tmp_path):
    def frame(*seconds):
        trade = {"coin": "A", "side": "B", "px": "1", "sz": "1"}
        rows = [trade | {"time": T0_MS + s * 1000, "tid": n} for n, s in enumerate(seconds)]
        return T0_MS + seconds[-1] * 1000, {"channel": "trades", "data": rows}

    imported(tmp_path, {"c": captured([frame(0), frame(1), frame(*range(100, 130)), frame(*[131] * 30)])})
    trades = [event for event in Recording(tmp_path / "rec").events() if isinstance(event, Trade)]
    assert [trade.venue_ns // MS - T0_MS for trade in trades] == [0, 1000] + [131_000] * 30


def test_a_hyperliquid_capture_that_is_cut_into_files_loses_no_trade(tmp_path):
    lines = M.hyperliquid_capture()
    imported(tmp_path, {"monday": lines[: len(lines) // 2], "tuesday": lines[len(lines) // 2 :]})
    assert [trade[1:] for trade in replayed(tmp_path / "rec")[1]] == [trade[1:] for trade in M.trades]


@pytest.mark.parametrize(("hours", "is_warned"), [((0, 1, 2), False), ((0, 2), True)])
def test_a_forgotten_file_of_trades_is_warned_of(tmp_path, hours, is_warned):
    times = range(T0_MS, T0_MS + 3 * 3_600_000, 5000)
    files = {"q": [next(M.tardis_quotes()), *(f"{tardis_head(ms)},1,101,100,1" for ms in times)]}
    for hour in hours:
        rows = (f"{tardis_head(ms)},{ms},buy,101,1" for ms in times[hour * 720 : (hour + 1) * 720])
        files[f"t{hour}"] = [f"{TARDIS},id,side,price,amount", *rows]
    assert any("no trade for 60" in text for text in imported(tmp_path, files)["warnings"]) == is_warned


@pytest.mark.parametrize(("far_price", "is_warned"), [("1000.1", False), ("1000.01", True)])
def test_a_tick_that_one_distant_order_makes_too_fine_is_warned_of(tmp_path, far_price, is_warned):
    header, *rows = M.tardis_book()
    warnings = imported(tmp_path, {"b": [header, f"{tardis_head(T0_MS)},true,bid,{far_price},1", *rows]})[
        "warnings"
    ]
    assert any("--tick 0.1" in text for text in warnings) == is_warned


@pytest.mark.parametrize(
    ("name", "is_warned"), [("BTCUSD_PERP-trades-1.csv", True), ("BTCUSDT-trades-1.csv", False)]
)
def test_an_inverse_contract_that_is_taken_for_coins_is_warned_of(tmp_path, name, is_warned):
    warnings = imported(tmp_path, {name: M.binance_trades()}, contract_size=Decimal(100))["warnings"]
    assert any("--inverse" in text for text in warnings) == is_warned
