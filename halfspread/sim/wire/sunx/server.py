"""A simulated SunX gateway: routes, the three envelopes, and the checks on a signed call."""

import math
from collections.abc import Callable
from decimal import Decimal
from typing import Any, ClassVar
from urllib.parse import unquote

import msgspec
from aiohttp import web

from halfspread.engine.errors import InputError
from halfspread.engine.events import MarketData, Trade
from halfspread.engine.instruments import Instrument
from halfspread.engine.units import MS
from halfspread.sim.model.exchange import SimFill, SimMarket
from halfspread.sim.model.matching import SimOrder
from halfspread.sim.wire import account_faults
from halfspread.sim.wire.gateway import Call
from halfspread.sim.wire.server import Feed, Handler, SimServer, json_response
from halfspread.sim.wire.sunx import messages
from halfspread.sim.wire.sunx.auth import BAD_TIMESTAMP, ApiKey
from halfspread.sim.wire.sunx.feeds import MARKET_PATH, Feeds
from halfspread.sim.wire.sunx.limits import Limits
from halfspread.sim.wire.sunx.lookup import Lookup
from halfspread.sim.wire.sunx.messages import Row
from halfspread.sim.wire.sunx.quirks import ACCOUNT_PATH, Quirks
from halfspread.sim.wire.sunx.reads import PrivateReads, PublicReads
from halfspread.sim.wire.sunx.refusals import Refusal
from halfspread.sim.wire.sunx.trading import Trading

_ROOT = "/sapi/v1"
_ORDER_CALLS = ("order", "batch_orders", "cancel_order", "cancel_batch_orders")
_OVER_LIMIT = "Maximum number of access attempts exceeded."
_decode = msgspec.json.Decoder(float_hook=Decimal).decode


class SunxServer(SimServer):
    default_symbol = "ETH-USDT"
    block_s = 0.03
    inflates_requests = False  # A real client labels a plain body as gzip, and is served.
    read_paths: ClassVar[dict[Call, str]] = {
        "account": "/(trade/order(/opens|/history|/details)?|trade/position/opens|account/balance)$",
        "funding": "/bill_record$",
    }
    reports_adl_as_a_fill = sends_book_changes = True

    def __init__(self, kind: str, feed: Feed | None = None, seed: int = 0) -> None:
        super().__init__(kind, feed, seed)
        self.exchange.next_order_id = messages.FIRST_ORDER_ID
        venue, lookup = self.venue, Lookup(self.venue)
        self.quirks = quirks = Quirks()
        self.key = ApiKey(venue)
        self.limits = Limits()
        self.feeds = Feeds(venue, quirks, self.peers, lookup, self.key)
        self.trading = Trading(venue, quirks, lookup, self.limits)
        self._public = PublicReads(venue, quirks, lookup)
        self._private = PrivateReads(venue, quirks, lookup)

    def listing(self, instrument: Instrument) -> Instrument:
        """One lot of the feed is one contract."""
        return Instrument(
            venue=instrument.venue,
            symbol=instrument.symbol,
            tick=instrument.tick,
            lot=instrument.lot,
            base=instrument.symbol.removesuffix("USDT").rstrip("-") or instrument.symbol,
            quote="USDT",
            maker_fee=Decimal("0.00015"),  # Not the published rate: an account must read its own.
            taker_fee=Decimal("0.0004"),
        )

    def credentials(self) -> dict[str, Any]:
        return {"access_key": self.key.access_key, "secret_key": self.key.secret_key}

    def add_routes(self, router: web.UrlDispatcher) -> None:
        public, private, trading = self._public, self._private, self.trading
        routes: list[tuple[str, str, str, Callable[[Any], object]]] = [
            ("public", "GET", "/public/contract_info", public.contract_info),
            ("public", "GET", "/public/funding_rate", public.funding_rate),
            ("public", "GET", "/index/market/history/linear_swap_mark_price_kline", public.mark_candles),
            ("market", "GET", "/market/history/kline", public.candles),
            ("read", "GET", "/trade/order/opens", private.open_orders),
            ("read", "GET", "/trade/order/history", private.order_history),
            ("read", "GET", "/trade/order/details", private.fills),
            ("read", "GET", "/trade/order", private.order),
            ("read", "GET", "/trade/position/opens", private.positions),
            ("read", "GET", "/account/balance", private.balance),
            ("read", "GET", "/position/mode", private.position_mode),
            ("read", "GET", "/position/lever", private.leverage),
            ("read", "POST", "/account/fee_rate", private.fee_rates),
            ("read", "POST", "/account/bill_record", private.bills),
            ("trade", "POST", "/trade/order", trading.place),
            ("trade", "POST", "/trade/batch_orders", trading.place_batch),
            ("trade", "POST", "/trade/cancel_order", trading.cancel),
            ("trade", "POST", "/trade/cancel_batch_orders", trading.cancel_batch),
            ("trade", "POST", "/position/lever", trading.set_leverage),
        ]
        if self.quirks.has_cancel_timer:
            routes.append(("trade", "POST", "/trade/cancel-after", trading.cancel_after))
        for bucket, verb, path, work in routes:
            router.add_route(verb, _ROOT + path, self._handler(bucket, work))
        for path in (MARKET_PATH, ACCOUNT_PATH):
            router.add_get(path, self.feeds.handle)

    def is_order_call(self, request: web.Request) -> bool:
        return request.method == "POST" and request.path.removeprefix(f"{_ROOT}/trade/") in _ORDER_CALLS

    def throttled(self, retry_after_s: float) -> web.Response:
        body = {"code": 1032, "message": _OVER_LIMIT, "ts": self.now_ns() // MS}
        return json_response(body, 429, {"Retry-After": str(math.ceil(retry_after_s))})

    def on_market(self, event: MarketData, market: SimMarket) -> None:
        if isinstance(event, Trade):
            self._public.on_trade(event)
            self.feeds.on_trade(event, market)

    def on_order(self, order: SimOrder) -> None:
        if self.limits.earns_ban(order):
            self.venue.violation("the cancel ratio")
        self.feeds.on_order(order, self.exchange.markets[order.market])

    def on_fill(self, fill: SimFill) -> None:
        self.feeds.on_fill(fill, self.exchange.markets[fill.order.market])

    def on_holdings(self, market: SimMarket | None) -> None:
        self.feeds.on_holdings(market, "adl" if market else "transferred")

    def has_book_gap(self, market: SimMarket) -> bool:
        return any(d.has_gap and d.market is market for s in self.feeds.sessions for d in s.depths.values())

    def before_relisting(self, market: SimMarket, instrument: Instrument) -> None:
        if instrument.lot != market.instrument.lot:
            if market.position % instrument.lot:
                raise InputError("SunX holds whole contracts, and the position is not a multiple of that lot")
            account_faults.cancel_orders(self.venue, market)  # They count contracts of the old size.
        self._public.forget_candles(market)
        self.feeds.resend_depth(market)

    def on_block(self) -> None:
        self.trading.on_block()
        self.feeds.on_block()

    def _handler(self, bucket: str, work: Callable[[Any], object]) -> Handler:
        async def handle(request: web.Request) -> web.Response:
            body = await request.read()
            try:
                data = work(self._admit(bucket, request, body))
                is_private = bucket in ("trade", "read")
                envelope: Row = {"code": 200, "message": "Success"} if is_private else {"status": "ok"}
                envelope |= {"data": data, "ts": self.now_ns() // MS}
            except Refusal as refusal:
                envelope = self._error_envelope(bucket, refusal)
            headers = self.limits.headers(bucket, self.now_ns())
            return web.Response(
                body=messages.encode(envelope), headers=headers, content_type="application/json"
            )

        return handle

    def _error_envelope(self, bucket: str, refusal: Refusal) -> Row:
        """Always under HTTP 200. The gateway's own refusals carry no time."""
        if bucket == "market" or isinstance(refusal.code, str) or refusal.code >= BAD_TIMESTAMP:
            return {"status": "error", "err-code": refusal.code, "err-msg": str(refusal), "data": None}
        now_ms = self.now_ns() // MS
        if bucket == "public":
            return {"status": "error", "err_code": refusal.code, "err_msg": str(refusal), "ts": now_ms}
        return {"code": refusal.code, "message": str(refusal), "data": None, "ts": now_ms}

    def _admit(self, bucket: str, request: web.Request, body: bytes) -> Any:
        """The call's parameters, once its signature and limits have passed."""
        # Not `request.query`, which would read a + as a space.
        pairs = (pair.partition("=") for pair in request.rel_url.raw_query_string.split("&") if pair)
        params: Any = {unquote(name): unquote(value) for name, _, value in pairs}
        if bucket in ("trade", "read"):
            self.key.check_signature(request.method, request.host, request.path, params)
        if request.method == "POST":
            if request.content_type != "application/json":
                raise Refusal(1030, "Input error: the body must be JSON.")
            try:
                params = _without_nulls(_decode(body))
            except msgspec.DecodeError as error:
                raise Refusal(1030, f"Input error: {error}") from None
        if not self.limits.admit(bucket, _orders_in(params)):
            self.venue.violation(f"{bucket} calls")
            raise Refusal(1032, _OVER_LIMIT)
        self.exchange.check_timer(self.now_ns())
        return params


def _without_nulls(params: Any) -> Any:
    """Real clients send null for the optional fields that they leave out."""
    if isinstance(params, list):
        return [_without_nulls(item) for item in params]
    return (
        {key: value for key, value in params.items() if value is not None}
        if isinstance(params, dict)
        else params
    )


def _orders_in(params: Any) -> int:
    """Each order of a batch counts as a call."""
    items = params.get("order_id") or params.get("client_order_id") if isinstance(params, dict) else params
    return max(1, len(items)) if isinstance(items, list) else 1


SERVERS = {"sunx": SunxServer}
