"""Writes the configured markets' public data to a recording. It needs no keys and sends no order."""

import asyncio
import contextlib
import logging
from collections import Counter
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

import msgspec

from halfspread.config.model import Config
from halfspread.connectors.clock import Clock
from halfspread.connectors.contract import Connector
from halfspread.connectors.errors import VenueError
from halfspread.connectors.registry import FEEDS, connector_type
from halfspread.connectors.relisting import RulesFollower
from halfspread.data.rows import Recorded
from halfspread.data.writer import EventWriter
from halfspread.engine.book import OrderBook
from halfspread.engine.errors import InputError
from halfspread.engine.events import (
    Alert,
    BookGap,
    BookUpdate,
    ClockOffset,
    Event,
    Mark,
    MarketData,
    SignalUpdate,
    Trade,
    VenueFault,
)
from halfspread.engine.instruments import Instrument
from halfspread.engine.reasons import Reason
from halfspread.engine.units import MS, SECOND, plain
from halfspread.live.record_source import source_of
from halfspread.times import time_text

log = logging.getLogger(__name__)

_FLUSH_INTERVAL_S = 0.5
_MOST_UNWRITTEN_EVENTS = 500_000
_RESUBSCRIBE_INTERVAL_S = 3
_PROGRESS_INTERVAL_S = 60
_COUNTED = {BookUpdate: "book_messages", Trade: "trades", Mark: "marks", BookGap: "gaps"}


class CheckedFeed:
    """Connectors' events as a recording needs them. It stores no sequence numbers, so a break is marked."""

    def __init__(self) -> None:
        self.books: dict[str, OrderBook] = {}
        self.counts: dict[str, Counter[str]] = {}
        self.unwritten: list[Recorded] = []
        self.signal_counts: Counter[str] = Counter()
        self.last_ns = 0
        self.ended: dict[str, str] = {}  # Why each of these markets takes no more.
        self._sequences: dict[str, int] = {}

    def add_market(self, market: str) -> None:
        self.books[market] = OrderBook()
        self.counts[market] = Counter(dict.fromkeys(_COUNTED.values(), 0))

    def end_market(self, market: str, now_ns: int, cause: str) -> None:
        self.on_event(BookGap(now_ns, now_ns, market, cause))
        self.ended[market] = cause

    def on_event(self, event: MarketData) -> None:
        if event.market in self.ended:
            return
        book = self.books[event.market]
        if isinstance(event, BookGap):
            if book.broken == Reason.BOOK_GAP:
                return
            book.broken = Reason.BOOK_GAP
        elif isinstance(event, BookUpdate):
            if event.sequence and not event.is_snapshot:
                expected = self._sequences.get(event.market, 0) + 1
                if event.sequence < expected:
                    return
                if event.sequence > expected:
                    self.on_event(BookGap(event.recv_ns, event.venue_ns, event.market, "an update was lost"))
            self._sequences[event.market] = event.sequence
            book.apply(event)
        self.counts[event.market][_COUNTED[type(event)]] += 1
        self._keep(event)

    def on_signal(self, event: SignalUpdate) -> None:
        self.signal_counts[event.name] += 1
        self._keep(event)

    def _keep(self, event: Recorded) -> None:
        if event.recv_ns < self.last_ns:  # A connector may hold an event back, as while awaiting a snapshot.
            event = msgspec.structs.replace(event, recv_ns=self.last_ns)
        self.last_ns = event.recv_ns
        self.unwritten.append(event)


class MarketRecorder:
    def __init__(self, config: Config, folder: Path) -> None:
        for name, settings in config.venues.items():
            if not settings.symbols and settings.kind != "external":
                raise InputError(f"{config.path}: `venues.{name}.symbols` is required to record")
        self._config = config
        self._folder = folder
        self._clock = Clock()
        self._feed = CheckedFeed()
        self._stop_asked = asyncio.Event()
        self._failure = ""
        self._connectors: list[Connector[Any]] = [
            connector_type(settings.kind)(
                settings, name=name, rules=config.rules_for(name), clock=self._clock, emit=self._on_event
            )
            for name, settings in config.venues.items()
        ]

    def stop(self) -> None:
        self._stop_asked.set()

    async def run(self, seconds: float | None = None) -> dict[str, Any]:
        """Adds to the recording if the folder holds one. Gives this session's counts by market."""
        started_ns = self._clock.now_ns()
        async with contextlib.AsyncExitStack() as stack:
            for connector in self._connectors:
                stack.push_async_callback(connector.close)
                await connector.open()
            sources = [await source_of(settings) for settings in self._config.venues.values()]
            writer = stack.enter_context(EventWriter(self._folder, append=True))
            if writer.last_ns > self._clock.now_ns():
                raise InputError(f"{self._folder} ends later than this machine's time: check the clock")
            writer.add_sources(sources)
            for connector in self._connectors:
                for instrument in connector.instruments.values():
                    writer.add_instrument(instrument)
                    self._feed.add_market(instrument.market)
            log.info("recording %s to %s", ", ".join(self._feed.books) or "signals", self._folder)
            await self._record(writer, seconds)
        if self._failure:
            raise InputError(f"the recording in {self._folder} has stopped: {self._failure}")
        if self._feed.ended:
            raise InputError("; ".join(map(self._ending_text, self._feed.ended)))
        return {
            "recording": str(self._folder),
            "markets": {market: dict(counts) for market, counts in self._feed.counts.items()},
            "signals": dict(self._feed.signal_counts),
            "timing": {"seconds": round((self._clock.now_ns() - started_ns) / SECOND, 3)},
        }

    async def _record(self, writer: EventWriter, seconds: float | None) -> None:
        jobs = [job for c in self._connectors for job in (c.keep_clock(), *c.market_jobs())]
        jobs += [self._watch_steps(c) for c in self._connectors if c.settings.kind not in FEEDS]
        tasks = [asyncio.create_task(job) for job in (*jobs, self._mend_books(), self._log_progress())]
        writing = asyncio.create_task(self._keep_writing(writer))
        try:
            await asyncio.wait([writing, *tasks], timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            self.stop()
            await writing  # Not cancelled: its thread must be done before the writer is used here.
        writer.write(self._take_unwritten())
        for task in tasks:
            if not task.cancelled():
                task.result()

    async def _keep_writing(self, writer: EventWriter) -> None:
        while not self._stop_asked.is_set():
            # The interval runs while the disk works, so that a slow write does not lengthen it.
            await asyncio.gather(
                asyncio.to_thread(writer.write, self._take_unwritten()), asyncio.sleep(_FLUSH_INTERVAL_S)
            )

    def _take_unwritten(self) -> list[Recorded]:
        events, self._feed.unwritten = self._feed.unwritten, []
        return events

    def _on_event(self, event: Event) -> None:
        if self._failure:
            return
        if isinstance(event, BookUpdate | BookGap | Trade | Mark):
            self._feed.on_event(event)
        elif isinstance(event, SignalUpdate):
            self._feed.on_signal(event)
        elif isinstance(event, Alert) and event.level == "error":
            log.error("%s", event.message)
        elif isinstance(event, VenueFault):
            self._fail(f"{event.venue}: {event.reason}")
        elif isinstance(event, ClockOffset) and abs(event.offset_ns) > SECOND:
            message = "%s: this machine's clock is %.1f s off the venue's, which will distort a backtest"
            log.warning(message, event.venue, abs(event.offset_ns) / SECOND)
        if len(self._feed.unwritten) > _MOST_UNWRITTEN_EVENTS:
            self._fail("the disk is not keeping up")

    def _fail(self, cause: str) -> None:
        self._failure = cause
        self.stop()

    async def _watch_steps(self, connector: Connector[Any]) -> None:
        async for market, change in _changed_steps(connector):
            self._feed.end_market(market, self._clock.now_ns(), change)
            log.error("%s", self._ending_text(market))
            if all(
                c.instruments and c.instruments.keys() <= self._feed.ended.keys() for c in self._connectors
            ):
                self.stop()

    def _ending_text(self, market: str) -> str:
        cause = self._feed.ended[market]
        return f"{market} ends early in {self._folder}: {cause}. Record it into a new folder"

    async def _mend_books(self) -> None:
        """Asks for a snapshot when a bot would, so that a backtest sees the books that a bot would have."""
        while True:
            await asyncio.sleep(_RESUBSCRIBE_INTERVAL_S)
            for connector in self._connectors:
                for market in connector.instruments.keys() - self._feed.ended.keys():
                    book, limits = self._feed.books[market], self._config.plan_for(market).limits
                    if book.broken or self._clock.now_ns() - book.recv_ns > limits.max_book_age_ms * MS / 2:
                        connector.resubscribe(market)

    async def _log_progress(self) -> None:
        while True:
            await asyncio.sleep(_PROGRESS_INTERVAL_S)
            for market, counts in self._feed.counts.items():
                log.info("%s: %s", market, counts_text(counts))


async def _changed_steps(connector: Connector[Any]) -> AsyncIterator[tuple[str, str]]:
    """Each market whose tick or lot changes, once, with how. A recording holds only one of each."""
    clock, unchanged = connector.transport.clock, dict(connector.instruments)
    interval_s = (
        RulesFollower.contracts_read_every_s if connector.counts_contracts else RulesFollower.read_every_s
    )
    confirmed_ns = clock.now_ns()
    while True:
        await asyncio.sleep(interval_s)
        asked_ns = clock.now_ns()
        try:
            listing = await connector.list_instruments()
        except VenueError as error:
            log.warning("%s: could not read the markets' rules: %s", connector.name, error)
            continue
        for new in listing:
            if (old := unchanged.get(new.market)) and _steps(old) != _steps(new):
                del unchanged[new.market]
                change = "the venue lists a tick of {} and a lot of {}, not {} and {}".format(
                    *_steps(new), *_steps(old)
                )
                yield new.market, f"{change}, so its rows after {time_text(confirmed_ns)} may be wrong"
        confirmed_ns = asked_ns


def _steps(instrument: Instrument) -> tuple[str, str]:
    return plain(instrument.tick), plain(instrument.lot)


def counts_text(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {name.replace('_', ' ')}" for name, count in counts.items())
