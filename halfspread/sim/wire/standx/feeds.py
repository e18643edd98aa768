"""StandX's `ws-stream`: bucketed, unsorted books, a slow mark, and account pushes in no fixed order."""

import time
from collections import Counter
from random import Random

from halfspread.engine.events import OrderStatus, Trade
from halfspread.engine.instruments import BUY, SELL, Side
from halfspread.engine.units import MS, plain
from halfspread.sim.model.exchange import SimFill, SimMarket
from halfspread.sim.model.matching import SimOrder
from halfspread.sim.wire.levels import public_levels
from halfspread.sim.wire.peer import Peers
from halfspread.sim.wire.server import Throttled
from halfspread.sim.wire.standx import messages
from halfspread.sim.wire.standx.auth import Authority
from halfspread.sim.wire.standx.limits import Limits
from halfspread.sim.wire.standx.lookup import market_named
from halfspread.sim.wire.standx.messages import Row
from halfspread.sim.wire.standx.quirks import Quirks
from halfspread.sim.wire.standx.refusals import Refusal
from halfspread.sim.wire.standx.sockets import Client, Endpoint
from halfspread.sim.wire.standx.trading import Trading
from halfspread.sim.wire.state import VenueState

_PUSH_EVERY_S = {"depth_book": 0.25, "price": 3.0}
_PUBLIC_CHANNELS = (*_PUSH_EVERY_S, "public_trade")
_PRIVATE_CHANNELS = ("order", "trade", "position", "balance")
_BUCKETS = 20


class Feeds(Endpoint):
    def __init__(
        self,
        venue: VenueState,
        quirks: Quirks,
        peers: Peers,
        limits: Limits,
        throttled: Throttled,
        authority: Authority,
        trading: Trading,
        chance: Random,
    ) -> None:
        super().__init__(venue, quirks, peers, limits, throttled)
        self._authority = authority
        self._trading = trading
        self._chance = chance
        self._later: list[tuple[str, Row]] = []
        self._trade_id = 0
        self._logins = 0

    def on_request(self, client: Client, request: Row) -> None:
        match request:
            case {"auth": {"token": token} as auth}:
                self._log_in(client, token, auth.get("streams"))
            case {"subscribe": dict(topic)}:
                client.topics.setdefault(self._topic(client, topic), float("-inf"))  # With no ack.
            case {"unsubscribe": dict(topic)}:
                client.topics.pop(self._topic(client, topic), None)
            case _:
                raise Refusal(400, "invalid request")

    def on_trade(self, trade: Trade, market: SimMarket) -> None:
        instrument = market.instrument
        self._trade_id += 1
        row = {"id": self._trade_id, "symbol": instrument.symbol, "side": trade.taker_side.name.lower()}
        row |= {"price": instrument.price_text(trade.price_ticks), "qty": instrument.size_text(trade.lots)}
        for client in () if self._venue.faults.active("stall_book") else self.clients.values():
            if ("public_trade", instrument.symbol) in client.topics:
                self._push(client, "public_trade", {**row, "time": trade.venue_ns // MS}, instrument.symbol)

    def on_order(self, order: SimOrder, row: Row) -> None:
        self._push_private("order", row)
        if order.status is not OrderStatus.OPEN and self._chance.random() < 0.25:
            self._later.append(("order", row))  # A final state can come twice.

    def on_fill(self, fill: SimFill, market: SimMarket) -> None:
        """Trades keep their order, and mostly follow their order's event, but now and then lead it."""
        trade = ("trade", messages.pushed_fill_row(fill, market))
        if not self._later and self._chance.random() < 0.25:
            self._push_private(*trade)
        else:
            self._later.append(trade)
        self.on_holdings(market)

    def on_holdings(self, market: SimMarket | None) -> None:
        if market:
            mode = self._trading.margin_modes[market.instrument.symbol]
            self._push_private("position", messages.position_row(market, mode))
        wallet = plain(self._venue.exchange.wallet)
        self._later.append(("balance", {"token": messages.COIN, "total": wallet, "account_type": "perps"}))
        if self._venue.faults.active("mute_account"):
            self._push_gathered()

    def on_block(self) -> None:
        super().on_block()
        self._push_gathered()
        venue, now_s = self._venue, time.monotonic()
        for client in self.clients.values():
            if client.claims and not self._authority.is_valid(client.claims):
                client.peer.close()  # Whether a socket outlives its token is not known.
            for (channel, symbol), pushed_s in (
                () if venue.faults.active("stall_book") else client.topics.items()
            ):
                if channel in _PUSH_EVERY_S and now_s - pushed_s >= _PUSH_EVERY_S[channel]:
                    market = venue.markets[symbol]
                    has_sides = (all if channel == "price" else any)(
                        (market.book.bids.best, market.book.asks.best)
                    )
                    if has_sides and symbol not in venue.delisted:
                        client.topics[channel, symbol] = now_s
                        data = self._price(market) if channel == "price" else self._book(market)
                        self._push(client, channel, data, symbol)

    def _log_in(self, client: Client, token: object, streams: object) -> None:
        try:
            self._limits.count_request()
            client.claims = self._authority.claims_of(token)
        except Refusal as refusal:
            self._push(client, "auth", {"code": refusal.code, "msg": str(refusal)})
            return
        client.peer.hears_account = True
        for topic in streams if isinstance(streams, list) else ():
            self.on_request(client, {"subscribe": topic})
        self._logins += 1
        self._push(client, "auth", {"code": 0 if self._logins % 2 else 200, "msg": "success"})

    def _topic(self, client: Client, topic: Row) -> tuple[str, str]:
        channel = topic.get("channel")
        if channel in _PUBLIC_CHANNELS:
            return str(channel), market_named(self._venue, str(topic.get("symbol"))).instrument.symbol
        if channel not in _PRIVATE_CHANNELS:
            raise Refusal(400, "unknown channel")
        if client.claims is None:
            raise Refusal(401, "unauthorized")
        return str(channel), ""

    def _book(self, market: SimMarket) -> Row:
        venue, instrument = self._venue, market.instrument
        # Ten ticks, as on BTC-USD, unless that is over a basis point and would blur the whole spread.
        width = self._quirks.bucket_ticks or (
            10 if (market.book.bids.best or market.book.asks.best) >= 100_000 else 1
        )

        def side_of(side: Side) -> list[list[str]]:
            buckets: Counter[int] = Counter()
            for ticks, lots in public_levels(venue, market, side, _BUCKETS * width):
                buckets[ticks // width * width] += lots  # Both sides round down, so the book often locks.
            levels = [[instrument.price_text(t), instrument.size_text(n)] for t, n in buckets.items()][
                :_BUCKETS
            ]
            self._chance.shuffle(levels)
            return levels

        timed = {"time": venue.now_ns() // MS} if self._chance.random() < 0.5 else {}
        return {"symbol": instrument.symbol, "asks": side_of(SELL), "bids": side_of(BUY), **timed}

    def _price(self, market: SimMarket) -> Row:
        instrument, book = market.instrument, market.book
        return {
            "symbol": instrument.symbol,
            "mark_price": plain(market.price),
            "index_price": plain(market.price),
            "last_price": None,
            "spread": [instrument.price_text(book.bids.best), instrument.price_text(book.asks.best)],
            "time": messages.rfc_3339(self._venue.now_ns(), 9),
        }

    def _push_gathered(self) -> None:
        later, self._later = self._later, []
        for channel, row in later:
            self._push_private(channel, row)

    def _push_private(self, channel: str, row: Row) -> None:
        for client in self.clients.values():
            if (channel, "") not in client.topics or not client.peer.hears_account:
                continue
            if self._venue.faults.active("mute_account"):
                client.sequence += 1
            else:
                self._push(client, channel, row)

    def _push(self, client: Client, channel: str, data: Row, symbol: str = "") -> None:
        client.sequence += 1
        named = {"symbol": symbol} if symbol else {}
        client.peer.send_json({"seq": client.sequence, "channel": channel, **named, "data": data})
