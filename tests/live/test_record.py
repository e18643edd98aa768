import asyncio
import sys
import time
from decimal import Decimal

import pyarrow.parquet as pq
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from halfspread import BookUpdate, InputError, Side, Trade
from halfspread.connectors.registry import VENUES, settings_type
from halfspread.connectors.relisting import RulesFollower
from halfspread.data.recording import Recording
from halfspread.data.source import clash
from halfspread.engine.events import BookGap
from halfspread.live.demo import simulator_config
from halfspread.live.record import CheckedFeed, MarketRecorder
from halfspread.live.record_source import source_of
from tests.support.configs import config_from
from tests.support.wire import config_for, stage, still_simulator, until, venue_tables


def rows_in(folder):
    try:
        return [row for path in sorted(folder.glob("*.parquet")) for row in pq.read_table(path).to_pylist()]
    except FileNotFoundError:  # A period has just ended.
        return rows_in(folder)


def books_and_gaps(folder):
    """`b` for each unbroken stretch of books, and `g` for each gap."""
    letters = ""
    for row in rows_in(folder):
        letter = {"snapshot": "b", "gap": "g"}.get(row["kind"], "")
        letters += "" if letter == "b" and letters.endswith("b") else letter
    return letters


@pytest.mark.parametrize("kind", VENUES)
async def test_it_needs_no_keys_keeps_the_rules_and_marks_a_disconnect(tmp_path, kind, listing_read_often):
    async with still_simulator(kind) as server:
        server.credentials = dict
        recorder = MarketRecorder(config_for(server), tmp_path)
        task = asyncio.create_task(recorder.run())
        await until(lambda: task.done() or books_and_gaps(tmp_path) == "b")
        stage(server, "disconnect")
        await until(lambda: task.done() or books_and_gaps(tmp_path) == "bgb")
        recorder.stop()
        (counts,) = (await task)["markets"].values()
    recording = Recording(tmp_path)
    books = [event for event in recording.events() if isinstance(event, BookUpdate)]
    assert books_and_gaps(tmp_path) == "bgbg" and counts["book_messages"] == len(books)
    touch = map(recording.instruments[0].price_text, (max(books[0].bid_ticks), min(books[0].ask_ticks)))
    assert list(touch) == ["2499.9", "2500.1"]
    assert recording.has_trading_rules and recording.instruments[0].taker_fee > 0


async def test_after_a_kill_the_recording_opens_and_the_next_session_adds_to_it(tmp_path):
    config, rec = tmp_path / "sim.toml", tmp_path / "rec"
    command = [sys.executable, "-m", "halfspread", "record", config, "--out", rec]
    async with still_simulator("sodex-perps") as server:
        config.write_text(simulator_config(server))
        for wanted, stop, status in (("b", "kill", -9), ("bgb", "terminate", 0)):
            process = await asyncio.create_subprocess_exec(*command)
            try:
                await until(lambda: books_and_gaps(rec) == wanted)  # noqa: B023
                flushed = rows_in(rec)
            finally:
                getattr(process, stop)()
                assert await process.wait() == status
            assert rows_in(rec)[: len(flushed)] == flushed
            assert len(list(Recording(rec).events())) == len(rows_in(rec))
    reasons = [row["reason"] for row in rows_in(rec) if row["kind"] == "gap"]
    assert reasons[0] == "the recording was cut off" and len(reasons) == 2


async def test_a_full_disk_stops_the_recorder_with_its_cause(tmp_path, monkeypatch):
    def no_space(*arguments):
        raise OSError(28, "No space left on device")

    async with still_simulator("sodex-perps") as server:
        task = asyncio.create_task(MarketRecorder(config_for(server), tmp_path).run())
        await until(lambda: books_and_gaps(tmp_path))
        monkeypatch.setattr("os.fsync", no_space)
        with pytest.raises(InputError, match="No space left"):
            await asyncio.wait_for(task, 90)
    assert Recording(tmp_path).rows > 0


@pytest.fixture
def listing_read_often(monkeypatch):
    monkeypatch.setattr(RulesFollower, "read_every_s", 0.5)
    monkeypatch.setattr(RulesFollower, "contracts_read_every_s", 0.5)


async def test_a_new_contract_size_ends_its_market_and_no_other(tmp_path, listing_read_often):
    """SunX counts in contracts, so every later size would be ten times too large."""

    def kinds(venue):
        return [row["kind"] for row in rows_in(tmp_path) if row["market"].startswith(venue)]

    async with still_simulator("sunx") as sunx, still_simulator("gaiaex-perps") as other:
        other.credentials = dict
        config = config_from(simulator_config(sunx) + venue_tables(other=other))
        recorder = MarketRecorder(config, tmp_path)
        task = asyncio.create_task(recorder.run())
        await until(lambda: task.done() or kinds("sunx"))
        stage(sunx, "change_lot", factor=Decimal("0.1"))
        ours = await until(lambda: "gap" in kinds("sunx") and kinds("sunx"), 20)
        theirs = len(kinds("other"))
        await until(lambda: task.done() or len(kinds("other")) > theirs + 3)
        recorder.stop()
        with pytest.raises(InputError, match=r"^sunx:\S+ ends early .* lot of 0.0001, not 0.1 and 0.001"):
            await task
    assert kinds("sunx") == ours and ours[-1] == "gap" and kinds("other").count("gap") == 1


async def test_a_new_tick_in_its_only_market_stops_the_recorder(tmp_path, listing_read_often):
    async with still_simulator("standx") as server:
        task = asyncio.create_task(MarketRecorder(config_for(server), tmp_path).run())
        await until(lambda: task.done() or books_and_gaps(tmp_path))
        stage(server, "change_tick", factor=Decimal("0.1"))
        with pytest.raises(InputError, match=r"tick of 0.01 .* new folder"):
            await asyncio.wait_for(task, 20)
    assert books_and_gaps(tmp_path) == "bg"


async def test_a_testnet_does_not_pass_for_the_real_market():
    async with TestServer(web.Application()) as tunnel:
        kind, url = "sodex-perps", str(tunnel.make_url(""))
        real, test = [
            await source_of(settings_type(kind)(kind=kind, endpoint=url, network=network))
            for network in ("mainnet", "testnet")
        ]
    assert str(test) == "the venue sodex-perps testnet, synthetic" and clash([real, test])


def test_a_lost_update_becomes_one_gap_and_a_repeated_one_is_dropped():
    feed, now_ns = CheckedFeed(), time.time_ns()
    feed.add_market("m")
    for sequence, is_snapshot in ((5, True), (6, False), (6, False), (8, False), (10, False), (11, True)):
        feed.on_event(BookUpdate(now_ns, now_ns, "m", is_snapshot, [1], [1], [2], [1], sequence))
    feed.on_event(Trade(now_ns - 1, now_ns - 2, "m", Side.BUY, 2, 1))
    *books, trade = feed.unwritten
    assert ["gap" if isinstance(e, BookGap) else e.sequence for e in books] == [5, 6, "gap", 8, 10, 11]
    assert (trade.recv_ns, trade.venue_ns) == (now_ns, now_ns - 2)
