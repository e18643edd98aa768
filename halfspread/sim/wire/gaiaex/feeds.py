"""The simulated venue's sockets: whole books on every change, and snapshots of the account."""

import math
import time
from collections import Counter
from typing import Any, NamedTuple

from aiohttp import WSMsgType, web

from halfspread.engine.instruments import BUY, SELL, Side
from halfspread.engine.units import MS, plain
from halfspread.sim.model.exchange import SimMarket
from halfspread.sim.wire.gaiaex.auth import Authority
from halfspread.sim.wire.gaiaex.limits import Limits
from halfspread.sim.wire.gaiaex.lookup import Lookup
from halfspread.sim.wire.gaiaex.messages import Messages, Row, price_step
from halfspread.sim.wire.gaiaex.quirks import Quirks
from halfspread.sim.wire.gaiaex.refusals import Refusal
from halfspread.sim.wire.levels import public_levels
from halfspread.sim.wire.peer import Peer, Peers
from halfspread.sim.wire.state import VenueState

_DEPTH = 20
_FEED_DEPTH = 200  # A recording's levels can be finer than the venue's, and are merged.
_HEARTBEAT_S = 5


class Book(NamedTuple):
    bids: list[tuple[str, str]]
    asks: list[tuple[str, str]]
    time_ms: int


class Feeds:
    def __init__(
        self,
        venue: VenueState,
        quirks: Quirks,
        peers: Peers,
        lookup: Lookup,
        messages: Messages,
        authority: Authority,
        limits: Limits,
    ) -> None:
        self._venue = venue
        self._quirks = quirks
        self._peers = peers
        self._lookup = lookup
        self._messages = messages
        self._authority = authority
        self._limits = limits
        self._books: dict[str, Book] = {}
        self._flowing_s = self._heartbeat_s = time.monotonic()
        self._is_stale = False
        self.account_changed = False

    async def serve_book(self, request: web.Request) -> web.StreamResponse:
        symbol = request.match_info["symbol"]
        self._limits.count("socket")
        if self._quirks.no_book_stream:
            raise Refusal(404, "Not Found")

        def on_open(peer: Peer) -> None:
            if market := self._lookup.market_named(symbol):
                peer.state["market"] = market
                if self._is_stale and self._quirks.version == "A":
                    peer.send_json(self._signal("stale", market))
                else:
                    peer.send_json(self._book_message(market, self.book_of(market)))
            else:
                text = f"Symbol '{symbol}' not found."
                peer.send_json({"type": "error", "code": "SYMBOL_NOT_SUPPORTED", "message": text})
                peer.close()

        return await self._peers.serve(request, on_open, _answer_ping)

    async def serve_user(self, request: web.Request) -> web.StreamResponse:
        self._limits.count("private socket")
        if self._quirks.no_user_stream:
            raise Refusal(401, "Invalid or expired session token")
        self._authority.authenticate(request, b"", "read")

        def on_open(peer: Peer) -> None:
            peer.state["user"] = True
            peer.send_json(self._account_message())

        return await self._peers.serve(request, on_open, _answer_ping)

    def book_of(self, market: SimMarket) -> Book:
        """While the feed is stalled, the last book under its old time."""
        venue, name = self._venue, market.instrument.market
        if name not in self._books or not venue.faults.active("stall_book"):
            return Book(self._levels(market, BUY), self._levels(market, SELL), venue.now_ns() // MS)
        return self._books[name]

    def on_block(self) -> None:
        venue, now_s = self._venue, time.monotonic()
        if not venue.faults.active("stall_book"):
            self._flowing_s = now_s
        was_stale, self._is_stale = self._is_stale, now_s - self._flowing_s > self._quirks.stale_after_s
        signals = ["stale" if self._is_stale else "recovered"] if was_stale != self._is_stale else []
        if now_s - self._heartbeat_s >= _HEARTBEAT_S:
            self._heartbeat_s = now_s
            signals.append("heartbeat")
        for name, market in venue.exchange.markets.items():
            messages = [self._signal(kind, market) for kind in signals]
            last, book = self._books.get(name), self.book_of(market)
            self._books[name] = book
            if last is None or last[:2] != book[:2] or "recovered" in signals:
                messages.append(self._book_message(market, book))
            self._send(messages, market)
        if self.account_changed and not venue.faults.active("mute_account"):
            message = self._account_message()
            for peer in self._peers:
                if peer.state.get("user") and peer.hears_account:
                    peer.send_json(message)
        self.account_changed = False

    def _send(self, messages: list[Row], market: SimMarket) -> None:
        for peer in self._peers:
            for message in messages if peer.state.get("market") is market else ():
                peer.send_json(message)

    def _levels(self, market: SimMarket, side: Side) -> list[tuple[str, str]]:
        instrument, lots_at = market.instrument, Counter[int]()
        levels = public_levels(self._venue, market, side, _FEED_DEPTH)
        for ticks, lots in levels:
            step = math.ceil(price_step(instrument, instrument.price(ticks)) / instrument.tick)
            merged = ticks // step * step if side is BUY else -(-ticks // step) * step
            if merged not in lots_at and len(lots_at) == _DEPTH:
                break
            lots_at[merged] += lots
        # With trailing zeros, as in the documents.
        return [
            (f"{instrument.price(ticks):f}", f"{instrument.size(lots):f}") for ticks, lots in lots_at.items()
        ]

    def _book_message(self, market: SimMarket, book: Book) -> Row:
        name = self._lookup.listed_name(market.instrument)
        if self._quirks.version == "A":
            levels = [[{"px": px, "sz": sz, "n": 1} for px, sz in side] for side in (book.bids, book.asks)]
            return {"type": "orderbook", "coin": name, "levels": levels, "time": book.time_ms}
        return {
            "type": "orderbook",
            "symbol": name,
            "bids": book.bids,
            "asks": book.asks,
            "priceDecimals": 2,
            "timestamp": book.time_ms,
            "stale": self._is_stale,
            "displayName": market.instrument.symbol,
            "feed_connected": not self._is_stale,
        }

    def _signal(self, kind: str, market: SimMarket) -> Row:
        venue = self._venue
        now_ms = venue.now_ns() // MS
        details: dict[str, Row]
        if self._quirks.version == "A":
            details = {"stale": {"reason": "upstream disconnected"}, "heartbeat": {"timestamp": now_ms}}
            return {"type": kind, **details.get(kind, {})}
        details = {"stale": {"reason": "upstream_disconnected"}, "heartbeat": {"stale": self._is_stale}}
        name = self._lookup.listed_name(market.instrument)
        return {"type": kind, "symbol": name, "timestamp": now_ms, **details.get(kind, {})}

    def _account_message(self) -> dict[str, Any]:
        """It is not known to cover spot, so it does not."""
        venue = self._venue
        orders = () if venue.is_spot else venue.exchange.open_orders.values()
        return {
            "type": "update",
            "balance": {"available": plain(round(venue.exchange.available, 6))},
            "positions": self._messages.positions(),
            "orders": [self._messages.open_order(order) for order in orders],
        }


def _answer_ping(peer: Peer, data: str | bytes) -> None:
    if data == "ping":
        peer.send_frame(WSMsgType.TEXT, b"pong")
