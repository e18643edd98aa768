import gzip
from decimal import Decimal

import pyarrow.parquet as pq
import pytest

from halfspread import BookUpdate, InputError, Side, Trade, import_csv
from halfspread.data.importers import text_file
from halfspread.data.recording import Recording
from tests.support.recordings import BOOK_HEADER, TRADE_HEADER, synthetic_csv

BOOK = BOOK_HEADER + (
    "x,ABC,1800000000000000,1800000000002000,true,bid,1099.5,2\n"
    "x,ABC,1800000000000000,1800000000002000,true,ask,1100.25,1.125\n"
    "x,ABC,1800000001000000,1800000001002000,false,bid,1099.5,0\n"
)
TRADES = TRADE_HEADER + "x,ABC,1800000001000000,1800000001002000,9,sell,1099.5,2\n"
T0, T1, DELAY = 18 * 10**17, 18 * 10**17 + 10**9, 2 * 10**6
EXPECTED = [
    BookUpdate(T0 + DELAY, T0, "x:ABC", True, [4398], [16], [4401], [9]),
    Trade(T1 + DELAY, T1, "x:ABC", Side.SELL, 4398, 16),
    BookUpdate(T1 + DELAY, T1, "x:ABC", False, [4398], [0], [], []),
]


def imported(folder, book, **options):
    (folder / "book.csv").write_bytes(book if isinstance(book, bytes) else book.encode())
    (folder / "trades.csv").write_text(TRADES)
    import_csv([folder / "book.csv", folder / "trades.csv"], folder / "rec", **options)
    return Recording(folder / "rec")


def reordered(text):
    return "\n".join(",".join(line.split(",")[::-1]) for line in text.splitlines())


@pytest.mark.parametrize(
    "book",
    [
        BOOK,
        gzip.compress(BOOK.encode()),
        BOOK.encode("utf-8-sig"),
        BOOK.replace("\n", "\r\n").encode("utf-16"),
        BOOK.replace(",", ";").replace(".", ","),
        BOOK.replace(",", ";").replace(".", ",").replace("1099", "1.099"),
        BOOK.replace(",", "\t").replace("true", "TRUE").replace("local_timestamp", "Local Timestamp"),
        "Order book export\n\n" + BOOK.replace("\n", "\n,,,,,,,\n\n"),
        reordered(BOOK),
        BOOK.replace("x,ABC", "X,abc", 1),
        BOOK.replace("ABC", "\uff21BC.", 1),
        BOOK.replace("000,", ","),
        BOOK.replace("000,", "000000,"),
        BOOK.replace(",180000000", ",180000000!").replace("!0", "0.").replace("!1", "1."),
        BOOK.replace("1800000000002000", "2027-01-15T09:00:00.002+01:00").replace(
            "1800000001000000", "2027-01-15 08:00:01"
        ),
    ],
    ids=range(15),
)
def test_every_way_of_saving_gives_the_same_recording(tmp_path, book):
    recording = imported(tmp_path, book)
    assert list(recording.events()) == EXPECTED
    assert (recording.instruments[0].tick, recording.instruments[0].lot) == (
        Decimal("0.25"),
        Decimal("0.125"),
    )


@pytest.mark.parametrize(
    ("book", "message"),
    [
        (BOOK.replace("1100.25", "abc"), "line 3: price 'abc' is not a number"),
        (BOOK.replace("1100.25", ""), "line 3: price '' is not a number"),
        (BOOK.replace("1100.25", "nan"), "line 3: price must be a number above zero"),
        (BOOK.replace(",1.125", ",-1"), "line 3: amount must be"),
        (BOOK.replace(",ask,", ",buy,"), "line 3: side 'buy' is not bid or ask"),
        (BOOK.replace(",1.125", ""), "line 3: 7 fields, where the header has 8"),
        (BOOK.replace("1.125", "1,125"), "line 3: 9 fields"),
        (BOOK.replace("1800000001002000", "1700000001002000"), "line 4: local_timestamp goes backwards"),
        (BOOK.replace("1800000001002000", "1.80001E+15"), "line 4: local_timestamp .* has lost digits"),
        (BOOK.replace("1800000001000000", "5"), "line 4: timestamp '5' is not a time"),
        (
            BOOK.replace(",", ";").replace(".5", "").replace(".25", ""),
            "line 3: amount '1.125' could have a decimal mark",
        ),
        (BOOK.replace(",amount", ""), "line 1: .* no column amount"),
        (gzip.compress(BOOK.encode())[:-12], "line .*cut short"),
        ("", "line 1: the file is empty"),
    ],
    ids=range(14),
)
def test_a_bad_file_is_named_with_line_and_cause_and_nothing_is_left(tmp_path, book, message):
    with pytest.raises(InputError, match=f"book.csv, {message}"):
        imported(tmp_path, book)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["book.csv", "trades.csv"]


def test_a_given_tick_is_used_and_checked(tmp_path):
    with pytest.raises(InputError, match=r"line 3: price 1100\.25 is not a multiple of --tick 0\.1"):
        imported(tmp_path, BOOK, tick=Decimal("0.1"))
    assert next(imported(tmp_path, BOOK, tick=Decimal("0.01")).events()).bid_ticks == [109950]


def test_an_existing_recording_is_not_overwritten(tmp_path):
    imported(tmp_path, BOOK)
    with pytest.raises(InputError, match="already exists"):
        imported(tmp_path, BOOK)


def test_chunk_size_does_not_change_the_result_for_several_markets(tmp_path, monkeypatch):
    files = synthetic_csv(tmp_path, 10, symbol="A") + synthetic_csv(tmp_path, 10, seed=2, symbol="B")
    import_csv(files, tmp_path / "whole")
    monkeypatch.setattr(text_file, "_CHUNK_BYTES", 700)
    import_csv(files, tmp_path / "pieces")
    whole, pieces = (pq.read_table(tmp_path / name / "part-000001.parquet") for name in ("whole", "pieces"))
    assert whole == pieces and set(whole["market"].to_pylist()) == {"made-up:A", "made-up:B"}


def test_a_damaged_or_newer_recording_is_refused(tmp_path):
    folder = imported(tmp_path, BOOK).path
    part, manifest = folder / "part-000001.parquet", folder / "recording.json"
    part.write_bytes(part.read_bytes()[:-20])
    with pytest.raises(InputError, match=r"part-000001\.parquet is damaged"):
        Recording(folder)
    manifest.write_text(manifest.read_text().replace('"version": 2', '"version": 99'))
    with pytest.raises(InputError, match="has version 99"):
        Recording(folder)


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize("odd", ["", "\n", "quoted"])
def test_a_line_keeps_its_number_after_many_chunks(tmp_path, monkeypatch, ending, odd):
    monkeypatch.setattr(text_file, "_CHUNK_BYTES", 700)
    header, row = BOOK.splitlines()[:2]
    odd = row.replace("ABC", '"ABC\n"') + "\n" if odd == "quoted" else odd
    text = f"{header}\n" + f"{row}\n" * 25 + odd + f"{row}\n" * 60 + row.replace("bid", "ask") + "\n"
    text += row.replace("bid", "bit") + "\n"
    with pytest.raises(InputError, match=f"line {text.count(chr(10))}: side 'bit' is not bid or ask"):
        imported(tmp_path, text.replace("\n", ending))
