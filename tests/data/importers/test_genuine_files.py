"""Files as their sources published them, against values worked out here in plain Python."""

import csv
import gzip
import json
import zipfile
from decimal import Decimal as D

import pytest

from halfspread import BookUpdate, InputError, import_csv
from halfspread.data.quality.inspection import inspect_recording
from halfspread.data.recording import Recording
from tests.support.downloads import replayed
from tests.support.shared import binance_pair, shared_json, shared_path


def imported(tmp_path, name, **options):
    path = shared_path(f"data/{name}")
    result = import_csv([path], tmp_path / "rec", **options)
    return path, result, *replayed(tmp_path / "rec")


def rows_of(path):
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as file:
        return list(csv.DictReader(file))


def book_after(messages):
    book = ({}, {})
    for is_snapshot, *sides in messages:
        book = ({}, {}) if is_snapshot else book
        for side, levels in zip(book, sides, strict=True):
            side.update((D(price), D(size)) for price, size in levels)
    return tuple({price: size for price, size in side.items() if size} for side in book)


@pytest.mark.parametrize("depth", [5, 25])
def test_tardis_snapshots(tmp_path, depth):
    path, result, book, _ = imported(
        tmp_path, f"formats/tardis/binance-futures_book_snapshot_{depth}_BTCUSDT.csv"
    )
    rows = rows_of(path)
    assert book == tuple(
        {D(rows[-1][f"{side}[{n}].price"]): D(rows[-1][f"{side}[{n}].amount"]) for n in range(depth)}
        for side in ("bids", "asks")
    )
    assert result["markets"]["binance-futures:BTCUSDT"]["snapshots"] == len(rows)


def test_tardis_inverse_trades(tmp_path):
    path, _, _, trades = imported(tmp_path, "formats/tardis/bitmex_trades_XBTUSD.csv", inverse=True)
    assert trades == [
        (
            int(r["timestamp"]) * 1000,
            r["side"] == "buy",
            D(r["price"]),
            round(D(r["amount"]) / D(r["price"]), 8),
        )
        for r in rows_of(path)
    ]


def test_a_tardis_book_in_dollars(tmp_path):
    path, result, book, _ = imported(tmp_path, "formats/tardis/deribit_incremental_book_L2_BTC-PERPETUAL.csv")
    rows = rows_of(path)
    sides = ([(r["price"], r["amount"]) for r in rows if r["side"] == side] for side in ("bid", "ask"))
    assert book == book_after([(True, *sides)]) and "counts in contracts" in result["warnings"][0]


def test_tardis_quotes_in_inverse_contracts(tmp_path):
    name = "formats/tardis/huobi-dm-swap_quotes_BTC-USD.csv"
    path, _, book, _ = imported(tmp_path, name, contract_size=D(100), inverse=True)
    last = rows_of(path)[-1]
    tops = [(D(last[f"{side}_price"]), D(last[f"{side}_amount"])) for side in ("bid", "ask")]
    assert book == tuple({price: round(contracts * 100 / price, 8)} for price, contracts in tops)


def test_tardis_marks(tmp_path):
    path, *_ = imported(tmp_path, "formats/tardis/derivative_ticker_1.csv")
    assert [
        (m.recv_ns, m.price, m.funding_rate, m.next_funding_ns) for m in Recording(tmp_path / "rec").events()
    ] == [
        (
            int(r["local_timestamp"]) * 1000,
            D(r["mark_price"]),
            D(r["funding_rate"]),
            int(r["funding_timestamp"]) * 1000,
        )
        for r in rows_of(path)
    ]


def test_a_bybit_book(tmp_path):
    path, result, book, _ = imported(tmp_path, "formats/bybit/xrpusdt-ob500.data.zip")
    with zipfile.ZipFile(path) as archive:
        lines = [json.loads(line) for line in archive.read(archive.namelist()[0]).splitlines()]
    assert book == book_after((m["type"] == "snapshot", m["data"]["b"], m["data"]["a"]) for m in lines)
    assert [(e.venue_ns, e.recv_ns) for e in Recording(tmp_path / "rec").events()] == [
        (m["cts"] * 10**6, (m["ts"] + 20) * 10**6) for m in lines
    ]
    assert list(result["markets"]) == ["bybit:XRPUSDT"]


def test_binance_trades(tmp_path):
    path, result, _, trades = imported(tmp_path, "formats/binance/ETHUSDT.trades.csv.gz")
    assert list(result["markets"]) == ["binance-futures:ETHUSDT"]
    assert trades == [
        (int(r["time"]) * 10**6, r["is_buyer_maker"] == "false", D(r["price"]), D(r["qty"]))
        for r in rows_of(path)
    ]


@pytest.mark.parametrize(
    ("key", "name", "market"),
    [
        ("binance_spot", "feeds/spot_ethusdt_20240808.gz", "binance:ETHUSDT"),
        ("binance_usdm", "binance-usdm/ethusdt_20240808.gz", "binance-futures:ETHUSDT"),
        ("hyperliquid", "feeds/btcusd_20250126.gz", "hyperliquid:BTC"),
    ],
)
def test_a_capture(tmp_path, key, name, market):
    expected = shared_json("data/feeds/expected.json")[key]
    path, result, (bids, asks), trades = imported(tmp_path, name)
    for side, is_buy in (("buy", True), ("sell", False)):
        sizes = [size for _, bought, _, size in trades if bought == is_buy]
        assert (len(sizes), sum(sizes)) == (
            expected["taker"][f"{side}_count"],
            D(expected["taker"][f"{side}_volume"]),
        )
    top = [D(expected["last_top"][name]) for name in ("bid", "bid_size", "ask", "ask_size")]
    assert [max(bids), bids[max(bids)], min(asks)] == top[:3]
    assert asks[min(asks)] == top[3] or key == "binance_spot"  # Its last ticker is newer than its last diff.
    assert list(result["markets"]) == [market] and not any("gap" in text for text in result["warnings"])
    if key != "hyperliquid":
        with gzip.open(path, "rt") as file:
            frames = [json.loads(line[20:]) for line in file if "@depth" in line or "lastUpdateId" in line]
        (first,) = [frame for frame in frames if "lastUpdateId" in frame]
        diffs = [f["data"] for f in frames if f is not first and f["data"]["u"] > first["lastUpdateId"]]
        assert (bids, asks) == book_after(
            [(True, first["bids"], first["asks"]), *((False, d["b"], d["a"]) for d in diffs)]
        )
        assert any("feed delay is negative" in warning for warning in result["warnings"])


def test_overlapping_cuts_of_real_data_import_to_the_same_events(tmp_path):
    book, trades = binance_pair()
    header, *rows = gzip.decompress(trades.read_bytes()).splitlines(keepends=True)
    (tmp_path / "late.csv").write_bytes(b"".join([header, *rows[5000:]]))
    (tmp_path / "early.csv").write_bytes(b"".join([header, *rows[:9000]]))
    import_csv([book, trades], tmp_path / "whole")
    result = import_csv([tmp_path / "late.csv", book, tmp_path / "early.csv"], tmp_path / "cuts")
    events = list(Recording(tmp_path / "cuts").events())
    assert events == list(Recording(tmp_path / "whole").events()) and result["notes"][0].endswith(": 4,000")
    assert (len(events), sum(isinstance(event, BookUpdate) for event in events)) == (6582 + 14_075, 6582)
    assert inspect_recording(tmp_path / "cuts")["warnings"] == []


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("formats/tardis/options_chain.csv", "is Tardis options_chain"),
        ("feeds/activeAssetCtx.jsonl", "is Hyperliquid frames with no receive times"),
        ("feeds/usdm_exchangeInfo_2021.json.gz", "is Binance's exchangeInfo"),
        ("htx-linear-swap/HUOBI_SWAP.ws.2.0.gz", "is a raw capture by cryptofeed"),
        ("standx/trades_BTC-USD_2026-01-06_13.parquet", "is a Parquet file"),
    ],
)
def test_the_rest_are_refused_by_name(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        imported(tmp_path, name)
