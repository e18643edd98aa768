"""SunX's market and notification sockets: gzip frames, two kinds of ping, logins and pushes."""

import gzip
import re
import time
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import msgspec
from aiohttp import WSMsgType, web

from halfspread.engine.events import Trade
from halfspread.engine.instruments import BUY, SELL, Side
from halfspread.engine.units import MS, SECOND
from halfspread.sim.model.exchange import LIQUIDATED, SimFill, SimMarket
from halfspread.sim.model.matching import SimOrder
from halfspread.sim.wire.levels import public_levels
from halfspread.sim.wire.meter import Meter
from halfspread.sim.wire.peer import Peer, Peers
from halfspread.sim.wire.state import VenueState
from halfspread.sim.wire.sunx import messages
from halfspread.sim.wire.sunx.auth import AUTH_NAMES, ApiKey
from halfspread.sim.wire.sunx.lookup import Lookup
from halfspread.sim.wire.sunx.messages import Row
from halfspread.sim.wire.sunx.quirks import ACCOUNT_PATH, Quirks
from halfspread.sim.wire.sunx.refusals import Refusal

MARKET_PATH = "/ws/v1/market"

_CHANNEL = re.compile(r"market\.(.+)\.(?:trade\.detail|depth\.size_(20|150)\.high_freq)")
_TOPICS = ("orders", "trade", "positions", "account")
_SIDE_KEYS = {BUY: "bids", SELL: "asks"}
_MOST_UNANSWERED_PINGS = 5
_MOST_PRIVATE_SOCKETS = 30


@dataclass
class _Depth:
    market: SimMarket
    levels: int
    is_incremental: bool
    sent: dict[Side, dict[int, int]] | None = None
    has_skipped: bool = False
    has_gap: bool = False  # A later version has shown the skip.


@dataclass
class _Session:
    peer: Peer
    is_private: bool
    requests: Meter
    pinged_s: float = field(default_factory=lambda: time.monotonic())
    pings: list[object] = field(default_factory=list)  # Unanswered.
    logged_in: bool = False
    topics: set[tuple[str, str]] = field(default_factory=set)  # With a contract code, or "*".
    depths: dict[str, _Depth] = field(default_factory=dict)
    versions: defaultdict[str, int] = field(default_factory=lambda: defaultdict(lambda: 1000))

    def send(self, message: Row) -> None:
        self.peer.send_frame(WSMsgType.BINARY, gzip.compress(messages.encode(message), 1))


class Feeds:
    def __init__(self, venue: VenueState, quirks: Quirks, peers: Peers, lookup: Lookup, key: ApiKey) -> None:
        self._venue = venue
        self._quirks = quirks
        self._peers = peers
        self._lookup = lookup
        self._key = key
        self._last_trades: dict[str, Row] = {}
        self._fills: defaultdict[str, list[Row]] = defaultdict(list)
        self._trade_count = 0
        self._liquidated: set[str] = set()  # Contract codes, until the next block.

    @property
    def sessions(self) -> list[_Session]:
        return [peer.state["session"] for peer in self._peers if peer.state]

    async def handle(self, request: web.Request) -> web.StreamResponse:
        is_private = request.path == ACCOUNT_PATH

        def on_open(peer: Peer) -> None:
            peer.state["session"] = _Session(peer, is_private, Meter(50 if is_private else 40, SECOND))

        return await self._peers.serve(request, on_open, self._on_message)

    def on_trade(self, trade: Trade, market: SimMarket) -> None:
        instrument, time_ms = market.instrument, trade.venue_ns // MS
        self._trade_count += 1
        row = {
            "id": self._trade_count,
            "ts": time_ms,
            "price": instrument.price(trade.price_ticks),
            "amount": 2 * trade.lots,  # Buyer and seller.
            "quantity": instrument.size(2 * trade.lots),
            "direction": trade.taker_side.name.lower(),
        }
        tick = {"id": self._trade_count, "ts": time_ms, "data": [row]}
        frame = {"ch": f"market.{instrument.symbol}.trade.detail", "ts": time_ms, "tick": tick}
        self._last_trades[instrument.symbol] = frame
        for session in () if self._venue.faults.active("stall_book") else self.sessions:
            if ("trade.detail", instrument.symbol) in session.topics:
                session.send(frame)

    def on_order(self, order: SimOrder, market: SimMarket) -> None:
        """At once, so that it beats the REST reply."""
        self._notify("orders", market.instrument.symbol, messages.order_row(order, market))

    def on_fill(self, fill: SimFill, market: SimMarket) -> None:
        """With the next block, so that it follows the order's final state."""
        if not self._venue.faults.active("mute_account"):
            self._fills[market.instrument.symbol].append(messages.pushed_fill_row(fill, market))
            if fill.order.reason == LIQUIDATED:
                self._liquidated.add(market.instrument.symbol)

    def on_holdings(self, market: SimMarket | None, event: str) -> None:
        venue = self._venue
        if market:
            row = messages.position_row(venue, market)
            self._notify("positions", market.instrument.symbol, [row], event)
        self._notify("account", "", messages.balance_row(venue.exchange, self._quirks.account_state), event)

    def resend_depth(self, market: SimMarket) -> None:
        for session in self.sessions:
            for depth in session.depths.values():
                if depth.market is market:
                    depth.sent = None

    def on_block(self) -> None:
        venue = self._venue
        fills, self._fills = self._fills, defaultdict(list)
        for code, batch in fills.items():
            self._notify("trade", code, batch)
            self.on_holdings(venue.markets[code], "liquidation" if code in self._liquidated else "filled")
        self._liquidated.clear()
        for session in self.sessions:
            self._ping(session)
            for channel, depth in () if venue.faults.active("stall_book") else session.depths.items():
                self._push_depth(session, channel, depth)

    def _ping(self, session: _Session) -> None:
        if time.monotonic() - session.pinged_s < self._quirks.ping_s:
            return
        session.pinged_s, now_ms = time.monotonic(), self._venue.now_ns() // MS
        if len(session.pings) >= _MOST_UNANSWERED_PINGS:
            session.peer.close()
            return
        session.pings.append(str(now_ms) if session.is_private else now_ms)
        session.send({"op": "ping", "ts": str(now_ms)} if session.is_private else {"ping": now_ms})

    def _push_depth(self, session: _Session, channel: str, depth: _Depth) -> None:
        venue, price = self._venue, depth.market.instrument.price
        book = {side: dict(public_levels(venue, depth.market, side, depth.levels)) for side in _SIDE_KEYS}
        if book == depth.sent or not depth.market.book.recv_ns:
            return
        before, depth.sent = depth.sent if depth.is_incremental else None, book
        session.versions[channel] += 1
        if before and venue.faults.take("skip_book"):
            depth.has_skipped = True
            return
        depth.has_gap = depth.has_skipped = depth.has_skipped and bool(before)
        now_ms = venue.now_ns() // MS
        tick: Row = {"event": "update" if before else "snapshot", "version": session.versions[channel]}
        for side, key in _SIDE_KEYS.items():
            changes = _changes(before[side], book[side], side, depth.levels) if before else book[side]
            tick[key] = [[price(ticks), changes[ticks]] for ticks in sorted(changes, reverse=side is BUY)]
        session.send({"ch": channel, "ts": now_ms, "tick": tick | {"ch": channel, "ts": now_ms}})

    def _notify(self, topic: str, code: str, data: object, event: str = "") -> None:
        for session in () if self._venue.faults.active("mute_account") else self.sessions:
            if session.peer.hears_account and session.topics & {(topic, code), (topic, "*")}:
                session.send(self._notice(topic, code, data, event))

    def _notice(self, topic: str, code: str, data: object, event: str) -> Row:
        notice = {"op": "notify", "topic": topic, "contract_code": code, "uid": "100000001", "data": data}
        return notice | {"ts": self._venue.now_ns() // MS} | ({"event": event} if event else {})

    def _on_message(self, peer: Peer, data: str | bytes) -> None:
        session: _Session = peer.state["session"]
        if not session.requests.admit(1, time.monotonic_ns()):
            self._venue.violation("socket requests")
            peer.close()
            return
        try:
            request = msgspec.json.decode(data, type=dict[str, Any])
        except msgspec.DecodeError:
            session.send({"op": "error", "ts": self._venue.now_ns() // MS})
            return
        # A pong counts only in this socket's own form, and with the value unchanged.
        is_pong = request.get("op") == "pong" if session.is_private else "pong" in request
        if is_pong:
            if request.get("ts" if session.is_private else "pong") in session.pings:
                session.pings.clear()
        elif session.is_private:
            self._on_private_request(session, request)
        else:
            self._on_market_request(session, request)

    def _on_market_request(self, session: _Session, request: Row) -> None:
        verb = "unsub" if "unsub" in request else "sub"
        channel = str(request.get(verb))
        reply = {"id": request.get("id"), "ts": self._venue.now_ns() // MS}
        parts = _CHANNEL.fullmatch(channel)
        if not parts or not (market := self._lookup.by_code.get(parts[1].upper())):
            error = {"status": "error", "err-code": "bad-request", "err-msg": f"invalid topic {channel}"}
            session.send(reply | error)
            return
        code = market.instrument.symbol
        if parts[2] and verb == "sub":
            is_incremental = request.get("data_type") == "incremental"
            session.depths.setdefault(channel, _Depth(market, int(parts[2]), is_incremental))
        elif parts[2]:
            session.depths.pop(channel, None)
        elif verb == "sub":
            session.topics.add(("trade.detail", code))
            if code in self._last_trades:  # However old it is.
                session.send(self._last_trades[code])
        else:
            session.topics.discard(("trade.detail", code))
        session.send(reply | {"status": "ok", f"{verb}bed": channel})

    def _on_private_request(self, session: _Session, request: Row) -> None:
        op = request.get("op")
        reply = {"op": op, "ts": self._venue.now_ns() // MS}
        reply |= {key: request[key] for key in ("cid", "type", "topic") if key in request}
        try:
            if op == "auth":
                self._log_in(session, request)
                session.send(reply | {"err-code": 0, "data": {"user-id": "100000001"}})
            elif op == "sub":
                snapshot = self._subscribe(session, request)
                for message in (reply | {"err-code": 0}, *snapshot):
                    session.send(message)
            else:
                session.send({"op": "error", "ts": reply["ts"]})
        except Refusal as refusal:
            session.send(reply | {"err-code": refusal.code, "err-msg": str(refusal)})
            if op == "auth" and not session.logged_in:
                session.send({"op": "close", "ts": reply["ts"]})
                session.peer.close()

    def _log_in(self, session: _Session, request: Row) -> None:
        venue = self._venue
        if session.logged_in:
            raise Refusal(2005, "Connection has been authenticated.")
        if sum(other.logged_in for other in self.sessions) >= _MOST_PRIVATE_SOCKETS:
            venue.violation("private sockets")
            raise Refusal(2030, "Exceeds connection limit of single user.")
        params = {name: str(request.get(name)) for name in (*AUTH_NAMES, "Signature")}
        try:
            self._key.check_signature(
                "GET", session.peer.request.host, self._quirks.socket_login_path, params
            )
        except Refusal:
            raise Refusal(2003, "Authentication failed.") from None
        session.logged_in = True

    def _subscribe(self, session: _Session, request: Row) -> list[Row]:
        """The snapshot to send, if the topic has one."""
        venue, topic = self._venue, request.get("topic")
        if not session.logged_in:
            raise Refusal(2002, "Authentication required.")
        if topic not in _TOPICS:
            raise Refusal(2010, "Topic error.")
        code = "*" if topic == "account" else str(request.get("contract_code")).upper()
        if code != "*" and code not in self._lookup.by_code:
            raise Refusal(2011, "Contract doesn't exist.")
        markets = list(venue.markets.values()) if code == "*" else [self._lookup.by_code[code]]
        code = code if code == "*" else markets[0].instrument.symbol
        if (topic, code) in session.topics:
            raise Refusal(2014, "Repeated subscription.")
        session.topics.add((topic, code))
        if topic == "account":
            return [
                self._notice(
                    topic, "", messages.balance_row(venue.exchange, self._quirks.account_state), "snapshot"
                )
            ]
        held = [messages.position_row(venue, market) for market in markets if market.position]
        return [self._notice(topic, code, held, "snapshot")] if topic == "positions" else []


def _changes(before: dict[int, int], after: dict[int, int], side: Side, depth: int) -> dict[int, int]:
    """A level that is pushed out of the top gets no deletion: SunX does not promise one."""
    worst = next(reversed(after)) if len(after) >= depth else None
    gone = (ticks for ticks in before.keys() - after.keys() if worst is None or (ticks - worst) * side > 0)
    return dict.fromkeys(gone, 0) | {
        ticks: lots for ticks, lots in after.items() if before.get(ticks) != lots
    }
