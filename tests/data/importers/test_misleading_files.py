"""Synthetic files that would give a backtest false fills, or cost it true ones, if taken as they stand."""

import json
from decimal import Decimal

import pytest

from halfspread import BookUpdate, InputError, Trade
from halfspread.data.importers import spool, text_file
from halfspread.data.recording import Recording
from halfspread.engine.events import BookGap
from tests.data.importers.test_combined import LONG, MS, M, cut, imported, trusted_depths
from tests.support.downloads import T0_MS, Market, replayed, tardis_head

BOOK, TRADES, QUOTES = next(M.tardis_book()), next(M.tardis_trades()), next(M.tardis_quotes())


@pytest.fixture(params=["whole", "in pieces"])
def any_chunks(request, monkeypatch):
    if request.param == "in pieces":
        monkeypatch.setattr(text_file, "_CHUNK_BYTES", 1000)
        monkeypatch.setattr(spool, "_MERGE_BYTES", 1)


def row(venue_ms, local_ms, rest):
    return f"x,A,{T0_MS + venue_ms}000,{T0_MS + local_ms}000,{rest}"


def events(folder, kind):
    return [event for event in Recording(folder / "rec").events() if isinstance(event, kind)]


def is_among(text, remarks):
    return any(text in remark for remark in remarks)


def test_tardis_rows_of_one_receive_time_are_one_message(tmp_path):
    rows = [row(0, 5, "true,bid,100,9"), row(0, 5, "true,ask,101,9"), row(50, 60, "false,bid,101,9")]
    rows += [row(51, 60, "false,ask,101,0"), row(51, 60, "false,ask,102,9")]
    assert not is_among("crossed", imported(tmp_path, {"b": [BOOK, *rows]})["warnings"])
    assert [event.venue_ns // MS - T0_MS for event in events(tmp_path, BookUpdate)] == [0, 51]


def test_whole_tardis_updates_that_arrived_together_keep_their_venue_times(tmp_path):
    rows = [row(ms, 60, f"false,{level},{ms}") for ms in (10, 50) for level in ("bid,100", "ask,101")]
    imported(tmp_path, {"b": [BOOK, row(0, 5, "true,bid,100,9"), *rows]})
    assert [event.venue_ns // MS - T0_MS for event in events(tmp_path, BookUpdate)] == [0, 10, 50]


@pytest.mark.parametrize(("ids", "kept"), [("own", 200), ("", 203), ("0", 203), ("7", 203)])
def test_a_trade_that_is_sent_again_counts_once_if_its_id_is_its_own(tmp_path, any_chunks, ids, kept):
    sent = [(n, n) for n in range(200)] + [(0, 200), (150, 200), (150, 200)]
    rows = [row(n, at + 5, f"{n + 1 if ids == 'own' else ids},sell,100,6") for n, at in sent]
    notes = imported(tmp_path, {"t": [TRADES, *rows]})["notes"]
    assert len(events(tmp_path, Trade)) == kept
    assert is_among("with the same id, left out: 3", notes) == (kept == 200)


@pytest.mark.parametrize("source", ["bybit_trades", "okx_trades", "binance_trades"])
def test_overlapping_cuts_of_trades_that_were_joined_count_once(tmp_path, any_chunks, source):
    header, *rows = getattr(M, source)()
    imported(tmp_path, {"SYN-trades-1": [header, *rows[:90], *rows[40:]]})
    assert len(events(tmp_path, Trade)) == len(rows)


@pytest.mark.parametrize("source", ["bybit_book", "okx_book", "binance_capture", "hyperliquid_capture"])
def test_overlapping_cuts_of_json_lines_that_were_joined_count_once(tmp_path, any_chunks, source):
    lines = list(getattr(M, source)())
    (tmp_path / "whole").mkdir()
    imported(tmp_path / "whole", {"b": lines})
    assert is_among(
        "a second time, left out: 50", imported(tmp_path, {"b": lines[:90] + lines[40:]})["notes"]
    )
    assert events(tmp_path, object) == events(tmp_path / "whole", object)


@pytest.mark.parametrize("source", ["bybit_book", "okx_book"])
def test_an_old_change_that_is_no_copy_is_a_gap(tmp_path, source):
    lines = list(getattr(M, source)())
    respelled = json.dumps(json.loads(lines[40]), separators=(",", ":"))
    notes = imported(tmp_path, {"b": [*lines[:90], respelled, *lines[90:]]})["notes"]
    assert events(tmp_path, BookGap)[0].recv_ns == events(tmp_path, BookUpdate)[89].recv_ns
    assert is_among("time went back", notes)


@pytest.mark.parametrize("spot", [False, True])
@pytest.mark.parametrize("overlap", [0, 30])
def test_a_capture_s_late_snapshot_does_not_rewind_the_book(tmp_path, spot, overlap):
    first, second = M.binance_capture(spot), M.binance_capture(spot, snapshot_step=53)
    imported(tmp_path, {"1": cut(first, 0, 50 + overlap), "2": cut(second, 50, 120)})
    books = events(tmp_path, BookUpdate)
    assert sum(book.is_snapshot for book in books) == 2
    assert [book.venue_ns for book in books] == sorted(book.venue_ns for book in books)
    assert trusted_depths(tmp_path, M) == dict.fromkeys(range(5, 120), 5)


def test_a_snapshot_from_before_the_capture_s_first_change_is_not_used(tmp_path):
    lines = M.binance_capture(snapshot_step=3)
    imported(
        tmp_path, {"c": [line for line in cut(lines, 5, 120) if "lastUpdateId" in line or "@depth" in line]}
    )
    assert not any(book.is_snapshot for book in events(tmp_path, BookUpdate))


@pytest.mark.parametrize("later_ms", [-350, 0, 350])
def test_a_handover_between_two_recorders_makes_each_change_once(tmp_path, any_chunks, later_ms):
    lines = [line for line in LONG.binance_capture() if "bookTicker" not in line]
    first, second = (
        [f"{int(line[:19]) + ms * MS}{line[19:]}" for line in cut(lines, *steps)]
        for steps, ms in (((0, 100), 350), ((50, 200), 350 + later_ms))
    )
    imported(tmp_path, {"1": first, "2": second})
    steps = [
        (book.venue_ns // MS - T0_MS) // 100 for book in events(tmp_path, BookUpdate) if not book.is_snapshot
    ]
    assert steps == sorted(steps) and set(steps) >= set(range(6, 200))
    assert replayed(tmp_path / "rec")[0] == tuple(LONG.steps[199][3:])


@pytest.mark.parametrize(
    "files",
    [
        {"b": M.bybit_book, "SYNUSDT-trades-1": M.binance_trades},
        {"b": M.bybit_book, "renamed": M.binance_trades},
        {"futures": M.binance_capture, "spot": lambda: M.binance_capture(spot=True)},
        {"renamed": M.binance_trades, "spot": lambda: M.binance_capture(spot=True)},
    ],
)
def test_the_market_option_does_not_fuse_two_markets(tmp_path, files):
    with pytest.raises(InputError, match="import them apart"):
        imported(tmp_path, {name: lines() for name, lines in files.items()}, market="x:SYNUSDT")


@pytest.mark.parametrize("basis", [0, 1, -1])
def test_trades_of_another_market_are_warned_of(tmp_path, basis):
    header, *rows = M.bybit_spot_trades()
    cells = (line.split(",") for line in rows)
    moved = [",".join([n, ms, str(Decimal(price) + basis), *rest]) for n, ms, price, *rest in cells]
    warnings = imported(tmp_path, {"b": M.bybit_book(), "SYNUSDT_2027-01-15.csv": [header, *moved]})[
        "warnings"
    ]
    assert is_among("another market's", warnings) == bool(basis)


@pytest.mark.parametrize("skew_ms", [0, 3])
def test_a_hole_in_the_better_file_of_trades_is_filled_from_the_other(tmp_path, any_chunks, skew_ms):
    market = Market(steps=600)
    holed = [
        f"bybit,SYNUSDT,{ms + skew_ms}000,{ms + 9}000,{n},{('sell', 'buy')[is_buy]},{price},{size}"
        for n, (ms, is_buy, price, size) in enumerate(market.trades)
        if not 10_000 < ms - T0_MS < 40_000
    ]
    imported(tmp_path, {"t": market.bybit_trades(), "tardis": [TRADES, *holed]})
    inner = [ms for ms, *_ in market.trades if ms > market.trades[0][0]]
    kept = [trade.venue_ns // MS // 50 * 50 for trade in events(tmp_path, Trade)]
    assert [ms for ms in kept if ms > market.trades[0][0]] == inner


def quotes(tick, count, first=0):
    for n in range(first, first + count):
        bid = 20_000 + n % 37 * Decimal(tick)
        yield f"{tardis_head(T0_MS + n * 100)},1,{bid + Decimal(tick)},{bid},1"


@pytest.mark.parametrize("tick", ["2.5", "5", "1000"])
def test_a_tick_that_does_not_divide_one_is_named(tmp_path, tick):
    assert is_among(f"--tick {tick}", imported(tmp_path, {"q": [QUOTES, *quotes(tick, 100)]})["warnings"])


@pytest.mark.parametrize("ticks", [("0.1", "0.01"), ("0.01", "0.1"), ("0.01", "0.01")])
def test_a_tick_that_changes_is_warned_of(tmp_path, any_chunks, ticks):
    warnings = imported(tmp_path, {"q": [QUOTES, *quotes(ticks[0], 2100), *quotes(ticks[1], 2100, 2100)]})[
        "warnings"
    ]
    assert is_among("steps of 0.1 at 2027-01-15T08:0", warnings) == ("0.1" in ticks)


@pytest.mark.parametrize("age_s", [29, 31])
def test_a_print_that_comes_long_after_its_time_is_warned_of(tmp_path, age_s):
    rows = [row(n, n + 5, f"{n + 1},buy,100,1") for n in range(9)] + [row(-age_s * 1000, 20, "99,sell,99,1")]
    assert is_among(
        "1 of its 10 trades came over 30 s late", imported(tmp_path, {"t": [TRADES, *rows]})["warnings"]
    ) == (age_s > 30)


def delayed(lines, ms):
    return [f"{int(line[:19]) + ms * MS}{line[19:]}" for line in lines]


def tardis_from(step, end_step, delay_ms, with_snapshot=True):
    yield BOOK
    for n, (ms, *sides) in enumerate(LONG.steps[step:end_step]):
        is_snapshot = with_snapshot and not n
        for side, levels in zip(("bid", "ask"), sides[2:] if is_snapshot else sides[:2], strict=True):
            head = f"binance-futures,SYNUSDT,{ms}000,{ms + delay_ms}000,{is_snapshot},{side}"
            yield from (f"{head},{price},{size}" for price, size in levels.items())


def assert_never_rewound(folder, last_step):
    book, steps = ({}, {}), []
    for event in events(folder, BookUpdate):
        book = ({}, {}) if event.is_snapshot else book
        book[0].update(zip(event.bid_ticks, event.bid_lots, strict=True))
        book[1].update(zip(event.ask_ticks, event.ask_lots, strict=True))
        steps.append((event.venue_ns // MS - T0_MS) // 100)
        seen = [{Decimal(t) / 10: Decimal(n) / 1000 for t, n in side.items() if n} for side in book]
        assert seen == list(LONG.steps[steps[-1]][3:])
    assert steps == sorted(steps) and steps[-1] == last_step and not events(folder, BookGap)


@pytest.mark.parametrize("first_ends", [52, 55, 100])
@pytest.mark.parametrize("later_ms", [-350, 0, 350, 3000])
def test_a_slower_recorder_s_snapshot_does_not_rewind_the_book(tmp_path, any_chunks, first_ends, later_ms):
    imported(tmp_path, {"1": tardis_from(0, first_ends, 400), "2": tardis_from(50, 200, 400 + later_ms)})
    assert_never_rewound(tmp_path, 199)


@pytest.mark.parametrize("second_begins", [90, 97, 100])
def test_a_slower_recorder_that_begins_as_another_ends_does_not_rewind_the_book(tmp_path, second_begins):
    lines = [line for line in LONG.binance_capture() if "bookTicker" not in line]
    imported(tmp_path, {"1": cut(lines, 0, 100), "2": delayed(cut(lines, second_begins, 200), 1050)})
    assert_never_rewound(tmp_path, 199)


@pytest.mark.parametrize("later_ms", [-350, 350])
def test_changes_go_on_from_another_format_s_book_by_the_venue_s_time(tmp_path, later_ms):
    lines = [line for line in LONG.binance_capture() if "bookTicker" not in line]
    imported(tmp_path, {"1": tardis_from(0, 100, 400), "2": delayed(cut(lines, 50, 200), 400 + later_ms)})
    assert_never_rewound(tmp_path, 199)


@pytest.mark.parametrize(("second_begins", "later_ms"), [(103, -350), (103, 0), (150, 0)])
def test_changes_do_not_go_on_from_another_format_s_book_that_ended_before_them(
    tmp_path, second_begins, later_ms
):
    lines = [line for line in LONG.binance_capture() if "bookTicker" not in line]
    second = delayed(cut(lines, second_begins, 200), 400 + later_ms)
    imported(tmp_path, {"1": tardis_from(0, 100, 400), "2": second})
    assert max(event.venue_ns for event in events(tmp_path, BookUpdate)) == LONG.steps[99][0] * MS
    assert events(tmp_path, BookGap)


def test_a_slower_recorder_of_another_format_does_not_rewind_the_book(tmp_path):
    lines = [line for line in LONG.binance_capture() if "bookTicker" not in line]
    imported(tmp_path, {"1": tardis_from(0, 100, 400), "2": delayed(cut(lines, 95, 200), 1050)})
    assert_never_rewound(tmp_path, 199)


def test_a_snapshot_with_a_wrong_time_cuts_nothing_from_the_file_before_it(tmp_path):
    ms = LONG.steps[100][0]
    second = [
        row.replace(f"SYNUSDT,{ms}000", f"SYNUSDT,{ms - 60_000}000") for row in tardis_from(100, 200, 5)
    ]
    imported(tmp_path, {"1": tardis_from(0, 100, 5), "2": second})
    assert LONG.steps[99][0] * MS in [event.venue_ns for event in events(tmp_path, BookUpdate)]
