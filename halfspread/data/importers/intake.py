"""Reads the files one after another: names their markets, and keeps account of what became of each."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from halfspread.data.importers.batches import Batch, Books, Format, Origin, Trades
from halfspread.data.importers.contracts import Contract, counts_contracts, is_inverse
from halfspread.data.importers.formats import NotNeededError, read_batches
from halfspread.data.importers.market import UNKNOWN_SIDE, ImportedMarket
from halfspread.data.importers.spool import Spool
from halfspread.data.importers.stream import Stream
from halfspread.data.importers.text_file import TextFile
from halfspread.data.source import Caution, Source
from halfspread.engine.errors import InputError
from halfspread.engine.units import MS
from halfspread.text import UNREADABLE

_MOST_MARKETS = 1000


@dataclass(frozen=True)
class Options:
    tick: Decimal | None
    lot: Decimal | None
    contract: Contract | None
    market: str | None
    feed_delay_ms: float
    synthetic: bool


class Intake:
    def __init__(self, options: Options, spool: Spool) -> None:
        self._options, self._spool = options, spool
        self._markets: dict[tuple[str, str], ImportedMarket] = {}
        self._segments: dict[ImportedMarket, tuple[str, str]] = {}
        self._renamed: Origin | None = (
            None  # The first to which --market gave its name, or that has a symbol.
        )
        self._places = itertools.count()
        self._streams: list[Stream] = []
        self._file_notes: list[str] = []
        self._passed_over: list[NotNeededError] = []

    @property
    def markets(self) -> list[ImportedMarket]:
        """Those with any data."""
        if not self._streams:
            causes = self.notes()
            raise InputError(f"there is nothing to import: {'; '.join(causes) or 'no book, trade or mark'}")
        return list(dict.fromkeys(stream.market for stream in self._streams))

    def read(self, file: TextFile) -> Iterator[None]:
        """Pauses after each batch."""
        try:
            batches = read_batches(file)
        except NotNeededError as reason:
            self._passed_over.append(reason)
            return
        streams: dict[tuple[ImportedMarket, type[Batch], Format], Stream] = {}
        place = next(self._places)
        for batch in batches:
            market, form = self._market(file, batch), batch.origin.format
            times, columns = market.columns(file, batch)
            if len(times.line):
                if not form.has_receive_time:
                    times = times._replace(recv_ns=times.recv_ns + round(self._options.feed_delay_ms * MS))
                key = market, type(batch), form
                stream = streams.setdefault(key, Stream(*key, file.names[-1], place))
                self._spool.add(stream, stream.follow(file, batch, times), columns)
            yield
        self._streams += streams.values()
        self._file_notes += [
            f"{file.names[-1]}: {what}: {count:,}" for what, count in file.notes.items() if count
        ]

    def notes(self) -> list[str]:
        """What was left out or changed."""
        notes = [f"passed over: {reason}" for reason in self._passed_over] + self._file_notes
        for market in self._markets.values():
            counts = {
                **market.notes,
                "duplicate trades that another file also holds, left out": self._spool.repeated_trades[
                    market.name
                ],
                "duplicate trades that came again with the same id, left out": self._spool.resent_trades[
                    market.name
                ],
            }
            notes += [f"{market.name}: {what}: {count:,}" for what, count in counts.items() if count]
        for stream, count in self._spool.left_out.items():
            what = {Books: "book messages", Trades: "trades"}.get(stream.channel, "marks")
            is_baseless = stream.channel is Books and stream.first_ns < stream.whole_from_ns
            baseless = ", or with no snapshot to build on" if is_baseless else ""
            notes.append(
                f"{stream.file_name}: {what} for a time that other data covers as "
                f"well or better{baseless}, left out: {count:,}"
            )
        return notes

    def cautions(self, figures: Mapping[str, Mapping[str, Any]]) -> list[Caution]:
        """What the recording's rows cannot show, and whoever tests on it must know."""
        cautions, contract = [], self._options.contract
        for market in self.markets:
            if contract is None and market.counts_contracts:
                text = (
                    "its venue counts in contracts, but the sizes were read as coins: "
                    "import with --contract-size, and --inverse if the contract is inverse"
                )
                cautions.append(Caution(market.name, text))
            elif contract and contract.inverse:
                text = (
                    f"each contract was taken to be worth {contract.size} in the quote currency "
                    "(--contract-size), and a backtest trades it as a linear one"
                )
                cautions.append(Caution(market.name, text))
            elif market.is_inverse:
                text = "its contract is inverse, but --contract-size was read as coins: import with --inverse"
                cautions.append(Caution(market.name, text))
            if not self._options.tick and (step := figures[market.name]["coarser_tick"]):
                text = (
                    f"its tick was inferred as {figures[market.name]['tick']}, but its best prices move in "
                    f"steps of {step}, so a backtest can jump the queue: "
                    f"if that is the venue's tick, import with --tick {step}"
                )
                cautions.append(Caution(market.name, text))
            if count := market.notes[UNKNOWN_SIDE]:
                text = f"trades with no side were left out, so a backtest will miss their fills: {count:,}"
                cautions.append(Caution(market.name, text))
            if any(
                stream.market is market and not stream.format.has_receive_time for stream in self._streams
            ):
                delay_ms = self._options.feed_delay_ms
                text = (
                    f"its files have no receive time, so a feed delay of {delay_ms:g} ms "
                    "is assumed (import --feed-delay-ms)"
                )
                cautions.append(Caution(market.name, text))
        return cautions

    def sources(self) -> list[Source]:
        files: dict[tuple[str, bool], dict[str, None]] = {}
        for stream in self._streams:
            files.setdefault((stream.format.name, stream.format.has_receive_time), {})[stream.file_name] = (
                None
            )
        options = self._options
        return [
            Source(
                "import", name, options.synthetic, tuple(names), None if is_timed else options.feed_delay_ms
            )
            for (name, is_timed), names in files.items()
        ]

    def _market(self, file: TextFile, batch: Batch) -> ImportedMarket:
        options, origin = self._options, batch.origin
        venue, symbol = self._name(file, origin)
        if not is_market_name(venue, symbol):
            raise file.error(
                batch.times.line[0], f"{symbol!r} on the exchange {venue!r} is not a market's name"
            )
        key = venue.lower(), symbol.casefold()
        if key not in self._markets:
            if self._markets and options.contract:
                first = next(iter(self._markets.values())).name
                raise InputError(
                    f"a contract's size is for one market: import {first} and {venue}:{symbol} apart"
                )
            if len(self._markets) == _MOST_MARKETS:
                raise file.error(batch.times.line[0], f"more than the limit of {_MOST_MARKETS:,} markets")
            self._markets[key] = ImportedMarket(key[0], symbol, options.tick, options.lot, options.contract)
        market = self._markets[key]
        if origin.format.segment != "spot":
            for name in {(origin.venue.lower(), (origin.symbol or symbol).casefold()), key}:
                market.counts_contracts |= counts_contracts(*name)
                market.is_inverse |= is_inverse(*name)
        if segment := origin.format.segment:
            other, other_file = self._segments.setdefault(market, (segment, file.label))
            if other != segment:
                raise InputError(
                    f"{other_file} is of a {other} market and {file.label} of a "
                    f"{segment} one: import them apart"
                )
        return market

    def _name(self, file: TextFile, origin: Origin) -> tuple[str, str]:
        if origin.format.names_venue or (origin.symbol and not self._options.market):
            return origin.venue, origin.symbol
        if not self._options.market:
            raise InputError(
                f"{file.label} holds {origin.format.name}, and neither it nor its name gives the symbol: "
                f"import it with --market {origin.venue}:SYMBOL"
            )
        first = self._renamed or origin
        self._renamed = first if first.symbol else origin
        if origin.symbol and first.symbol and origin.symbol.casefold() != first.symbol.casefold():
            raise InputError(
                f"--market names one market, but the files hold {first.symbol!r} and {origin.symbol!r}"
            )
        # Without its symbol, a file shows its exchange but not always which of its venues.
        venues = {
            o.venue if first.symbol and origin.symbol else o.venue.partition("-")[0] for o in (first, origin)
        }
        if len(venues) > 1:
            raise InputError(
                f"--market names one market, but the files are from {first.venue} and {origin.venue}: "
                "import them apart"
            )
        venue, _, symbol = self._options.market.partition(":")
        return venue, symbol


def is_market_name(venue: str, symbol: str) -> bool:
    return (
        bool(venue and symbol)
        and ":" not in venue
        and (venue + symbol).isprintable()
        and UNREADABLE not in venue + symbol
    )
