"""SoDEX's WebSocket: subscriptions, their limits, and pushes gathered block by block."""

import time
from collections import defaultdict
from typing import Any

import msgspec
from aiohttp import web

from halfspread.engine.events import MarketData, Trade
from halfspread.engine.instruments import SIDES
from halfspread.engine.units import HOUR, MS, plain
from halfspread.sim.model.exchange import SimFill, SimMarket
from halfspread.sim.model.matching import SimOrder
from halfspread.sim.wire.levels import public_levels
from halfspread.sim.wire.peer import Peer, Peers
from halfspread.sim.wire.server import Throttled
from halfspread.sim.wire.sodex import messages
from halfspread.sim.wire.sodex.auth import MASTER_ADDRESS
from halfspread.sim.wire.sodex.funds import Funds
from halfspread.sim.wire.sodex.limits import Limits
from halfspread.sim.wire.sodex.messages import Row
from halfspread.sim.wire.sodex.quirks import Quirks
from halfspread.sim.wire.state import VenueState

_IDLE_S = 60
_MIN_GAP_S = {"l2Book": 0.5, "bookTicker": 0.0, "markPrice": 1.0}
_MARKET_CHANNELS = (*_MIN_GAP_S, "trade")
_ACCOUNT_CHANNELS = ("accountTrade", "accountOrderUpdate", "accountUpdate", "accountEvent")


class _BadRequest(Exception):
    pass


class Feeds:
    """A peer's state maps each (channel, symbol or user/account) to what it was last sent, and when."""

    def __init__(
        self,
        venue: VenueState,
        quirks: Quirks,
        peers: Peers,
        limits: Limits,
        funds: Funds,
        throttled: Throttled,
    ) -> None:
        self._venue = venue
        self._quirks = quirks
        self._peers = peers
        self._limits = limits
        self._funds = funds
        self._throttled = throttled
        self._active_s: dict[Peer, float] = {}
        self._gathered: defaultdict[tuple[str, str], list[Row]] = defaultdict(list)
        self._update_id = 1_000_000_000
        self._trade_id = 0
        self._funds_changed: dict[SimMarket | None, None] = {}
        self._last_fill: SimFill | None = None
        self.replacing: SimOrder | None = None

    async def handle(self, request: web.Request) -> web.StreamResponse:
        venue = self._venue
        if len(self._peers) >= 10 or not self._limits.connects.admit(1, time.monotonic_ns()):
            venue.violation("WebSocket connections")
            return self._throttled(1)
        return await self._peers.serve(request, self._touch, self._on_message)

    def levels(self, market: SimMarket, depth: int) -> list[list[list[str]]]:
        text = market.instrument.price_text, market.instrument.size_text
        sides = (public_levels(self._venue, market, side, depth) for side in SIDES)
        return [[[text[0](ticks), text[1](lots)] for ticks, lots in side] for side in sides]

    def on_market(self, event: MarketData, market: SimMarket) -> None:
        self._update_id += 3  # The venue's ids skip.
        if isinstance(event, Trade):
            instrument = market.instrument
            self._trade_id += 1
            row = {
                "T": event.venue_ns // MS,
                "t": self._trade_id,
                "s": instrument.symbol,
                "S": event.taker_side.name,
            }
            sizes = {"p": instrument.price_text(event.price_ticks), "q": instrument.size_text(event.lots)}
            self._gathered["trade", instrument.symbol].append({**row, **sizes, "bi": 1, "si": 2})

    def on_fill(self, fill: SimFill) -> None:
        self._last_fill = fill
        self._gather_for_account(
            "accountTrade", messages.pushed(messages.fill_row(fill, self._market_of(fill.order)))
        )

    def on_order(self, order: SimOrder) -> None:
        self._update_id += 1
        market = self._market_of(order)
        row = messages.pushed(messages.order_row(order, market))
        row["x"] = "REPLACED" if order is self.replacing and not order.reason else row["X"]
        row["r"] = order.reason or None
        fill, self._last_fill, self.replacing = self._last_fill, None, None
        if fill:
            row |= {"t": fill.trade_id, "l": plain(fill.size), "L": plain(fill.price), "n": plain(fill.fee)}
            row["m"] = fill.is_maker
        if fill or market.instrument.spot:  # On spot, any order changes what is locked.
            self.on_funds(market)
        self._gather_for_account("accountOrderUpdate", row)

    def on_funds(self, market: SimMarket | None = None) -> None:
        """The totals are pushed as they stand at the end of the block."""
        if not self._venue.faults.active("mute_account"):
            self._funds_changed[market] = None

    def on_liquidation(self) -> None:
        held = [market for market in self._venue.markets.values() if market.position]
        positions = [
            {"s": m.instrument.symbol, "ps": "BOTH", "sz": plain(m.position), "mp": plain(m.price)}
            for m in held
        ]
        event = {"type": "liquidation", "lid": 1, "aid": self._quirks.account_id, "mm": "CROSS"}
        event |= {"av": self._funds.state_fields()["av"], "B": self._funds.balance_rows(), "P": positions}
        self._gather_for_account("accountEvent", event)

    def on_block(self) -> None:
        venue, now_s = self._venue, time.monotonic()
        if self._funds_changed:
            update = {"B": self._funds.balance_rows()}
            if not venue.is_spot:
                update["P"] = [
                    self._funds.position_row(1, market) for market in self._funds_changed if market
                ]
            self._funds_changed.clear()
            self._gather_for_account("accountUpdate", update)
        gathered, self._gathered = self._gathered, defaultdict(list)
        self._active_s = {peer: self._active_s.get(peer, now_s) for peer in self._peers}
        stalled = venue.faults.active("stall_book")
        for peer, active_s in list(self._active_s.items()):
            if now_s - active_s > _IDLE_S:
                peer.close()
            for channel, topic in list(peer.state):
                if channel in _MARKET_CHANNELS:
                    if stalled or topic in venue.delisted:
                        continue
                elif not peer.hears_account:
                    continue
                if channel in _MIN_GAP_S:
                    self._push_if_changed(peer, channel, topic, now_s)
                elif batch := gathered.get((channel, topic)):
                    stamped = [{"E": venue.now_ns() // MS, **row} for row in batch]
                    for data in stamped if channel in ("accountUpdate", "accountEvent") else [stamped]:
                        self._push(peer, channel, "update", data)

    def _push_if_changed(self, peer: Peer, channel: str, symbol: str, now_s: float) -> None:
        last, last_s = peer.state[channel, symbol]
        market, now_ns = self._venue.markets[symbol], self._venue.now_ns()
        if now_s - last_s < _MIN_GAP_S[channel] or not market.book.recv_ns:
            return
        if channel == "markPrice":
            rate, price = market.mark.funding_rate if market.mark else None, plain(market.price)
            row: Row = {"p": price, "i": price, "r": plain(rate) if rate else "0", "oi": "0"}
            row["T"] = (now_ns // HOUR + 1) * HOUR // MS
        elif channel == "l2Book":
            bids, asks = self.levels(market, 20)
            row = {"b": bids or None, "a": asks or None}
        else:
            (bid, *_), (ask, *_) = (side or [["0", "0"]] for side in self.levels(market, 1))
            row = {"b": bid[0], "B": bid[1], "a": ask[0], "A": ask[1]}
        if row != last or channel == "markPrice":
            peer.state[channel, symbol] = (row, now_s)
            data = {"E": now_ns // MS, "s": symbol, **row} | (
                {} if channel == "markPrice" else {"u": self._update_id}
            )
            kind = "snapshot" if last is None or channel == "l2Book" else "update"
            self._push(peer, channel, kind, data if channel == "l2Book" else [data])

    def _push(self, peer: Peer, channel: str, kind: str, data: object) -> None:
        self._touch(peer)
        peer.send_json({"channel": channel, "type": kind, "data": data})

    def _gather_for_account(self, channel: str, row: Row) -> None:
        if not self._venue.faults.active("mute_account"):
            self._gathered[channel, f"{MASTER_ADDRESS.lower()}/{self._quirks.account_id}"].append(row)

    def _market_of(self, order: SimOrder) -> SimMarket:
        return self._venue.exchange.markets[order.market]

    def _touch(self, peer: Peer) -> None:
        self._active_s[peer] = time.monotonic()

    def _on_message(self, peer: Peer, data: str | bytes) -> None:
        venue = self._venue
        self._touch(peer)
        if not self._limits.socket_messages.admit(1, time.monotonic_ns()):
            venue.violation("WebSocket messages")
            peer.close()
            return
        try:
            request = msgspec.json.decode(data, type=dict[str, Any])
        except msgspec.DecodeError as error:
            peer.send_json({"op": "error", "error": str(error), "connID": "0x1"})
            return
        if request.get("op") == "ping":
            peer.send_json({"op": "pong"})
        elif request.get("op") in ("subscribe", "unsubscribe") and isinstance(request.get("params"), dict):
            self._subscribe(peer, request)
        else:
            peer.send_json({"op": "error", "error": "unknown op", "connID": "0x1"})

    def _subscribe(self, peer: Peer, request: dict[str, Any]) -> None:
        now_ms, channel = self._venue.now_ns() // MS, request["params"].get("channel")
        ack = {"op": request["op"], "connID": "0x1", "time_in": now_ms, "time_out": now_ms}
        ack |= {"id": request["id"]} if "id" in request else {}
        try:
            topics = self._topics(channel, request["params"])
        except _BadRequest as error:
            peer.send_json({**ack, "result": None, "success": False, "error": str(error)})
            return
        for topic in topics:
            if request["op"] == "subscribe":
                peer.state[channel, topic] = (None, 0.0)
            else:
                peer.state.pop((channel, topic), None)
            result = {
                "channel": channel,
                "user" if channel in _ACCOUNT_CHANNELS else "symbol": topic.split("/")[0],
            }
            peer.send_json({**ack, "result": result, "success": True})
        held = [key for other in self._peers for key in other.state]
        if len(held) > 1000 or len({topic for name, topic in held if name in _ACCOUNT_CHANNELS}) > 10:
            self._venue.violation("WebSocket subscriptions")
            peer.close()

    def _topics(self, channel: object, params: dict[str, Any]) -> list[str]:
        if self._venue.is_spot and channel in ("markPrice", "accountEvent"):
            raise _BadRequest("unknown channel")
        if channel in _ACCOUNT_CHANNELS:
            if not isinstance(params.get("user"), str):
                raise _BadRequest("user cannot be empty")
            return [f"{params['user'].lower()}/{params.get('accountID', self._quirks.primary_account_id)}"]
        if channel not in _MARKET_CHANNELS:
            raise _BadRequest("unknown channel")
        symbols = [params.get("symbol")] if channel == "l2Book" else params.get("symbols")
        if not isinstance(symbols, list) or not symbols or not all(isinstance(s, str) for s in symbols):
            raise _BadRequest("symbols cannot be empty")
        if not all(symbol in self._venue.listed for symbol in symbols):
            raise _BadRequest("symbol is invalid")
        if channel == "l2Book" and params.get("tickSize") != plain(
            self._venue.markets[symbols[0]].instrument.tick
        ):
            raise _BadRequest("tickSize is invalid")
        return symbols
