"""Tops of books and signals, sent as JSON lines by a process of the user's."""

import logging
from pathlib import Path

from halfspread.connectors.contract import Job
from halfspread.connectors.feeds.data_only import DataOnlyConnector
from halfspread.connectors.feeds.external import limits
from halfspread.connectors.feeds.external.listener import Listener
from halfspread.connectors.feeds.external.messages import BookLine, SignalLine, parse_line, symbols_named
from halfspread.connectors.feeds.external.settings import ExternalSettings
from halfspread.connectors.feeds.grid import finest_instrument, on_grid
from halfspread.engine.book import snapshot_of
from halfspread.engine.events import BookGap, Connection, SignalUpdate
from halfspread.engine.instruments import BUY, SELL, Instrument

log = logging.getLogger(__name__)


class External(DataOnlyConnector[ExternalSettings]):
    _published_rules = staticmethod(limits.rules)
    _listener: Listener | None = None

    async def sync_clock(self) -> None:
        """Senders share this machine's clock."""

    async def list_instruments(self) -> list[Instrument]:
        return [finest_instrument(self.name, symbol) for symbol in self.settings.symbols]

    async def open(self) -> None:
        self.instruments |= {instrument.market: instrument for instrument in await self.list_instruments()}
        self._by_symbol = {i.symbol.casefold(): i for i in self.instruments.values()}
        self._signals: set[str] = set()
        self._priced: dict[str, str] = {}  # By folded symbol, each market whose last line is in use.
        self._listener = Listener(
            Path(self.settings.socket), self.transport, self._on_line, self._on_too_fast
        )

    async def close(self) -> None:
        if self._listener is not None:
            self._listener.close()
            self._listener = None
        await super().close()

    def market_jobs(self) -> list[Job]:
        return [self._listen()]

    def resubscribe(self, market: str) -> None:
        """Every line is a whole book."""

    async def _listen(self) -> None:
        assert self._listener is not None
        log.info("%s: listening on %s", self.name, self.settings.socket)
        self.transport.emit(Connection(self.transport.clock.now_ns(), self.name, "market", True))
        await self._listener.run()

    def _on_line(self, text: bytes, recv_ns: int) -> None:
        try:
            line = parse_line(text, recv_ns)
        except ValueError:
            for symbol in symbols_named(text):
                self._withdraw(symbol.casefold(), recv_ns, "its latest line was refused")
            raise
        if isinstance(line, SignalLine):
            self._on_signal(line, recv_ns)
        else:
            self._on_book(line, recv_ns)

    def _on_too_fast(self, now_ns: int) -> None:
        for symbol in list(self._priced):
            self._withdraw(symbol, now_ns, "lines came too fast to be read")

    def _withdraw(self, symbol: str, now_ns: int, reason: str) -> None:
        """The sender has moved on from the last price that was taken."""
        if market := self._priced.pop(symbol, None):
            self.transport.emit(BookGap(now_ns, now_ns, market, reason))

    def _on_signal(self, line: SignalLine, recv_ns: int) -> None:
        if line.name not in self._signals and len(self._signals) >= limits.MOST_SIGNALS:
            raise ValueError(f"there may be at most {limits.MOST_SIGNALS} signal names")
        self._signals.add(line.name)
        self.transport.emit(SignalUpdate(recv_ns, self.name, line.venue_ns, line.name, line.value))

    def _on_book(self, line: BookLine, recv_ns: int) -> None:
        if (instrument := self._by_symbol.get(line.symbol.casefold())) is None:
            known = ", ".join(self.settings.symbols) or "it is empty"
            raise ValueError(f"{line.symbol[:40]!r} is not in venues.{self.name}.symbols: {known}")
        bids, asks = (
            [on_grid(level, side, instrument)] if level else []
            for level, side in ((line.top.bid, BUY), (line.top.ask, SELL))
        )
        self._priced[line.symbol.casefold()] = instrument.market
        self.transport.emit(snapshot_of(instrument.market, line.top.venue_ns, recv_ns, bids, asks))


CONNECTORS = {"external": External}
