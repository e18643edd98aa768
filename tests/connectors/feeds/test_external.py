"""The `external` socket, as a sender meets it."""

import asyncio
import contextlib
import json
import socket
import stat
import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from halfspread.connectors.feeds.external import limits
from halfspread.connectors.feeds.external.connector import External
from halfspread.connectors.feeds.external.messages import SignalLine, parse_line
from halfspread.connectors.feeds.external.settings import ExternalSettings
from halfspread.engine.errors import InputError
from halfspread.engine.events import BookGap, BookUpdate, SignalUpdate
from tests.support.feeds import book_from, running, send_lines, socket_path
from tests.support.fuzz import damaged
from tests.support.wire import Wire, until

BOOK = {"symbol": "eth/usdt", "bid": 2500.1, "ask": "2500.2", "bid_size": 3, "ask_size": 0.5}
SIGNAL = {"signal": "skew", "value": -0.1}


def external(path, emit=lambda event: None):
    return External(ExternalSettings(kind="external", symbols=("ETH/USDT",), socket=str(path)), emit=emit)


@contextlib.asynccontextmanager
async def listening(path=None):
    path, events = path or socket_path(), []
    connector = external(path, events.append)
    await connector.open()
    async with running(connector):
        yield path, Wire(None, connector, events)


async def test_books_and_signals_become_events_and_only_the_owner_can_connect():
    async with listening() as (path, wire):
        assert stat.S_IMODE(path.stat().st_mode) == 0o600
        sent_ms = int(time.time() * 1000) - 5000
        assert await send_lines(path, BOOK, b" \r", SIGNAL | {"time_ms": sent_ms}, BOOK | {"bid": None}) == []
    first, second = wire.seen(BookUpdate, market="external:ETH/USDT")
    assert (first.bid_ticks, first.ask_ticks, first.ask_lots) == ([250010000000], [250020000000], [50000000])
    assert second.bid_ticks == [] and wire.seen(
        SignalUpdate, name="skew", value=-0.1, venue_ns=sent_ms * 10**6
    )
    assert not path.exists()


BAD_LINES = [
    (b"{'signal': 1}", "not valid JSON"),
    (b'{"signal": "a", "value": NaN}', "no NaN"),
    (b'{"signal": "\xff", "value": 1}', "not valid JSON"),
    (b'{"signal": "a", "value": 1e999}', "finite number"),
    (b"[" * 1000, "not valid JSON"),
    (b"x" * 100_000, "at most 1,024 bytes"),
    ([1], "JSON object"),
    (SIGNAL | {"value": True}, "finite number"),
    (SIGNAL | {"signal": "<b>\x1b"}, "1 to 64 letters"),
    (SIGNAL | {"valeu": 1}, "'valeu' is not a known key"),
    (SIGNAL | {"time_ms": 1_700_000_000}, "milliseconds since 1970"),
    (SIGNAL | {"time_ms": 1_700_000_000_000_000}, "milliseconds since 1970"),
    ({"signal": "a"}, "`value` is required"),
    ({"symbol": "ETH/USDT", "bid": 1}, "`ask` is required"),
    (BOOK | {"symbol": "BTC\x1b"}, r"'BTC\x1b' is not in venues.external.symbols: ETH/USDT"),
    (BOOK | {"bid": 2600}, "above the ask"),
    (BOOK | {"bid": 0}, "`bid` must be a number above zero"),
    (BOOK | {"ask": 1e12}, "`ask` must be a number above zero and below"),
    (BOOK | {"ask_size": "lots"}, "`ask_size` must be a number"),
    (BOOK | {"bid": 1.2e-9, "ask": 1.3e-9}, "`bid` loses more than 1 bp"),
    (BOOK | {"bid": 7.12e-6, "ask": 7.124e-6}, "`ask` loses more than 1 bp"),
]


async def test_each_bad_line_is_named_and_costs_no_good_one():
    async with listening() as (path, wire):
        errors = await send_lines(path, *(line for bad, _ in BAD_LINES for line in (bad, SIGNAL)))
    assert [error["line"] for error in errors] == list(range(1, 2 * len(BAD_LINES), 2))
    assert [e for e, (_, words) in zip(errors, BAD_LINES, strict=True) if words not in e["error"]] == []
    assert len(wire.seen(SignalUpdate)) == wire.connector.transport.counts["malformed"] == len(BAD_LINES)
    assert not wire.seen(BookUpdate)


@pytest.mark.parametrize(
    "change", [{"bid": 2600}, {"bid": 0}, {"ask_size": 0}, {"time_ms": 5}, {"asks": 1}, {"symbol": "other"}]
)
async def test_a_refused_price_does_not_leave_the_one_before_it_in_use(change):
    async with listening() as (path, wire):
        assert len(await send_lines(path, BOOK, BOOK | change, BOOK | change)) == 2
        assert len(wire.seen(BookGap)) == bool(book_from(wire.events).broken) == ("symbol" not in change)
        assert await send_lines(path, BOOK) == [] and not book_from(wire.events).broken


async def test_a_sender_that_leaves_without_reading_its_errors_loses_nothing():
    async with listening() as (path, wire):
        with socket.socket(socket.AF_UNIX) as sender:
            sender.connect(str(path))
            sender.sendall((b"bad\n" + json.dumps(SIGNAL).encode() + b"\n") * 500 + json.dumps(BOOK).encode())
        await until(lambda: wire.seen(BookUpdate))
        assert len(wire.seen(SignalUpdate)) == 500


async def test_the_limits_on_names_senders_and_pace(monkeypatch):
    async with listening() as (path, wire):
        names = [{"signal": f"s{n}", "value": n} for n in (*range(limits.MOST_SIGNALS + 1), 0)]
        assert await send_lines(path, *names) == [
            {"error": "there may be at most 100 signal names", "line": 101}
        ]

        senders = [await asyncio.open_unix_connection(path) for _ in range(limits.MOST_SENDERS + 1)]
        assert b"at most 16 senders" in await senders[-1][0].readline()
        for reader, writer in senders[:-1]:
            writer.write_eof()
            await reader.read()
        for _, writer in senders:
            writer.close()

        monkeypatch.setattr(wire.connector.transport.clock, "now_ns", lambda: 10**18)
        (error,) = await send_lines(path, *[BOOK] * (limits.MOST_LINES_PER_S + 1))
        assert "5,000 lines a second" in error["error"] and len(wire.seen(BookUpdate)) == 5000
        assert book_from(wire.events).broken, "the line that was dropped may have moved the price"


async def test_only_an_abandoned_socket_is_taken_over():
    path = socket_path()
    path.write_text("mine")
    with pytest.raises(InputError, match="is not a socket"):
        await external(path).__aenter__()
    assert path.read_text() == "mine"
    path.unlink()
    with socket.socket(socket.AF_UNIX) as abandoned:
        abandoned.bind(str(path))
    async with listening(path) as (_, wire):
        with pytest.raises(InputError, match="another process listens"):
            await external(path).__aenter__()
        assert await send_lines(path, SIGNAL) == [] and wire.seen(SignalUpdate)
    for bad, words in ((path / ("x" * 100), "too long"), (path / "s", "No such file")):
        with pytest.raises(InputError, match=words):
            await external(bad).__aenter__()


ANYTHING = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text("aé 1.e-\x1b", max_size=8)
    | st.just([{}])
)


@settings(max_examples=200)
@given(st.sampled_from([BOOK, SIGNAL]), st.data())
def test_a_damaged_line_is_refused_in_printable_words_or_is_sound(line, data):
    text = json.dumps(damaged(line | {"time_ms": 10**12}, data, ANYTHING)).encode()
    try:
        parsed = parse_line(text, 10**18)
    except ValueError as error:
        assert str(error).isprintable()
        return
    if isinstance(parsed, SignalLine):
        assert abs(parsed.value) < float("inf") and parsed.venue_ns <= 10**18
    else:
        assert all(0 < price < 10**10 and size > 0 for price, size in filter(None, parsed.top[2:]))


@pytest.mark.parametrize("price", [float("nan"), float("inf")])
async def test_a_price_that_json_cannot_hold_also_withdraws_the_one_before_it(price):
    async with listening() as (path, wire):
        (refusal,) = await send_lines(path, BOOK, BOOK | {"bid": price})
        assert "NaN or Infinity" in refusal["error"] and book_from(wire.events).broken


@pytest.mark.parametrize(
    "line",
    [
        json.dumps(BOOK | {"note": "x" * 2000}),
        json.dumps([BOOK | {"symbol": "BTC/USDT"}, BOOK]),
        json.dumps(BOOK | {"symbol": "BTC/USDT"}) + json.dumps(BOOK),
        json.dumps(BOOK | {"bid": float("nan")}).replace("eth", "\\u0065th"),
    ],
    ids=["too long", "a list", "no line break", "escaped, as any name beyond ASCII is"],
)
async def test_a_line_withdraws_each_symbol_that_it_names_whyever_it_was_refused(line):
    async with listening() as (path, wire):
        assert len(await send_lines(path, BOOK, line.encode())) == 1
        assert book_from(wire.events).broken
