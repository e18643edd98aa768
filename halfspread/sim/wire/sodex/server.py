"""A simulated SoDEX gateway with one engine: routes, the envelope, and the checks on a signed call."""

import math
import re
import time
from collections import defaultdict
from collections.abc import Callable
from decimal import Decimal
from functools import partial
from typing import Any, ClassVar

import msgspec
from aiohttp import web
from eth_account import Account

from halfspread.engine.events import MarketData, Trade
from halfspread.engine.instruments import Instrument
from halfspread.engine.units import MS
from halfspread.sim.model.exchange import SimFill, SimMarket
from halfspread.sim.model.matching import SimOrder
from halfspread.sim.wire.gateway import Call
from halfspread.sim.wire.server import Feed, Handler, SimServer, json_response
from halfspread.sim.wire.sodex import actions, messages
from halfspread.sim.wire.sodex.auth import MASTER_ADDRESS, Keys, NonceSet, SimKey
from halfspread.sim.wire.sodex.candles import Candles
from halfspread.sim.wire.sodex.feeds import Feeds
from halfspread.sim.wire.sodex.funds import Funds
from halfspread.sim.wire.sodex.limits import Limits
from halfspread.sim.wire.sodex.quirks import Quirks
from halfspread.sim.wire.sodex.reads import Reads
from halfspread.sim.wire.sodex.refusals import Refusal, Throttle
from halfspread.sim.wire.sodex.trading import Trading

_ROOT = "/api/v1"
_WEIGHTS = {"transferAsset": 10, "addAPIKey": 20, "revokeAPIKey": 20}

# Method, path, parameters, and what carries the action out.
_Write = tuple[str, str, type, Callable[[Any], Any]]


class SodexServer(SimServer):
    block_s = 0.075
    read_paths: ClassVar[dict[Call, str]] = {
        "account": r"/accounts/\w+/(state|orders|orders/history|trades)$",
        "funding": "/fundings$",
        "quota": "/ratelimit$",
    }

    def __init__(self, kind: str, feed: Feed | None = None, seed: int = 0) -> None:
        self.engine = kind.removeprefix("sodex-")
        self.spot = self.engine == "spot"
        self.default_symbol = "vETH_vUSDC" if self.spot else "ETH-USD"
        super().__init__(kind, feed, seed)
        self._key = Account.create()
        self.user = MASTER_ADDRESS
        self.key_name = "sim-key"
        venue = self.venue
        self.quirks = quirks = Quirks()
        self.keys = Keys(venue, quirks, {self.key_name: SimKey(quirks.account_id, self._key.address.lower())})
        self.limits = Limits()
        self.funds = Funds(venue)
        self.feeds = Feeds(venue, quirks, self.peers, self.limits, self.funds, self.throttled)
        self.funds.on_change = self.feeds.on_funds
        self.candles = Candles()
        self.trading = Trading(venue, quirks, self.feeds, self.candles)
        self._reads = Reads(venue, quirks, self.keys, self.limits, self.funds, self.feeds, self.candles)
        self._nonces: defaultdict[str, NonceSet] = defaultdict(NonceSet)

    def listing(self, instrument: Instrument) -> Instrument:
        return Instrument(
            venue=instrument.venue,
            symbol=instrument.symbol,
            tick=instrument.tick,
            lot=instrument.lot,
            spot=self.spot,
            base=re.split("[-_]", instrument.symbol)[0],
            quote=messages.COIN,
            min_notional=Decimal(5 if self.spot else 10),
            max_notional=Decimal(4_000_000),
            maker_fee=Decimal("0.00035" if self.spot else "0.00012"),
            taker_fee=Decimal("0.00065" if self.spot else "0.0004"),
        )

    def credentials(self) -> dict[str, Any]:
        return {
            "network": self.quirks.network,
            "address": self.user,
            "key_name": self.key_name,
            "private_key": "0x" + bytes(self._key.key).hex(),
            **(
                {}
                if self.quirks.account_id == self.quirks.primary_account_id
                else {"account_id": self.quirks.account_id}
            ),
        }

    def add_routes(self, router: web.UrlDispatcher) -> None:
        for method, path, params_type, act in self._writes():
            router.add_route(method, _ROOT + path, self._write_handler(params_type, act))
        for path, weight, read in self._reads.routes():
            router.add_get(_ROOT + path, self._read_handler(weight, read))
        router.add_get(f"/ws/{self.engine}", self.feeds.handle)
        router.add_route("*", "/{anything:.*}", _not_found)

    def _writes(self) -> list[_Write]:
        trading, orders = self.trading, f"/{self.engine}/trade/orders"
        shared: list[_Write] = [
            ("POST", f"{orders}/replace", actions.ReplaceOrder, trading.replace_order),
            ("POST", f"{orders}/schedule-cancel", actions.ScheduleCancel, trading.schedule_cancel),
            ("POST", f"/{self.engine}/accounts/transfers", actions.TransferAsset, self.funds.transfer),
            ("POST", "/user/{user}/api-keys", actions.AddAPIKey, self.keys.add),
            *(
                (
                    "DELETE",
                    f"/{engine}/accounts/api-keys",
                    actions.RevokeAPIKey,
                    partial(self.keys.revoke, engine),
                )
                for engine in ("spot", "perps")
            ),
        ]
        if self.spot:
            return [
                *shared,
                ("POST", f"{orders}/batch", actions.BatchNewOrder, trading.batch_new_order),
                ("DELETE", f"{orders}/batch", actions.BatchCancelOrder, trading.batch_cancel_order),
            ]
        return [
            *shared,
            ("POST", orders, actions.NewOrder, trading.new_order),
            ("DELETE", orders, actions.CancelOrder, trading.cancel_order),
            ("POST", "/perps/trade/leverage", actions.UpdateLeverage, self.funds.update_leverage),
            ("POST", "/perps/trade/margin", actions.UpdateMargin, self.funds.update_margin),
        ]

    def is_order_call(self, request: web.Request) -> bool:
        return request.path.endswith(("/trade/orders", "/trade/orders/batch", "/trade/orders/replace"))

    def throttled(self, retry_after_s: float, text: str = "rate limit exceeded") -> web.Response:
        body = {"code": -1, "timestamp": self.now_ns() // MS, "error": text}
        return json_response(body, 429, {"Retry-After": str(math.ceil(retry_after_s))})

    def on_market(self, event: MarketData, market: SimMarket) -> None:
        self.feeds.on_market(event, market)
        if isinstance(event, Trade):
            self.candles.on_trade(event, market.instrument)

    def on_order(self, order: SimOrder) -> None:
        self.feeds.on_order(order)

    def on_fill(self, fill: SimFill) -> None:
        self.feeds.on_fill(fill)

    def on_holdings(self, market: SimMarket | None) -> None:
        self.feeds.on_funds(market)

    def on_liquidation(self) -> None:
        self.feeds.on_liquidation()

    def on_block(self) -> None:
        self.feeds.on_block()

    def _read_handler(self, weight: int, read: Callable[[web.Request], Any]) -> Handler:
        def work(request: web.Request) -> Any:
            self.limits.spend_weight(weight)
            return read(request)

        async def handle(request: web.Request) -> web.Response:
            return self._envelope(lambda: work(request))

        return handle

    def _write_handler(self, params_type: type, act: Callable[[Any], Any]) -> Handler:
        async def handle(request: web.Request) -> web.Response:
            body = await request.read()
            return self._envelope(lambda: act(self._admit(request, body, params_type)))

        return handle

    def _envelope(self, work: Callable[[], Any]) -> web.Response:
        try:
            outcome = {"code": 0, "data": work()}
        except Refusal as refusal:
            outcome = {"code": -1, "error": str(refusal)}
        except Throttle as throttle:
            self.venue.violation(str(throttle))
            return self.throttled(1, str(throttle))
        remaining = 6000 - self.limits.weight.used(time.monotonic_ns())
        headers = {"x-ratelimit-limit": "6000", "x-ratelimit-remaining": str(remaining)}
        return json_response({**outcome, "timestamp": self.now_ns() // MS}, headers=headers)

    def _admit(self, request: web.Request, body: bytes, params_type: type) -> Any:
        """The action's parameters, once its limits, signature and nonce have passed."""
        try:
            params: Any = msgspec.json.decode(body, type=params_type)
        except msgspec.DecodeError as error:
            raise Refusal(f"invalid request body: {error}") from None
        items = getattr(params, "orders", None) or getattr(params, "cancels", None)
        if items:
            self.limits.spend_orders(len(items))
        else:
            self.limits.spend_weight(_WEIGHTS.get(actions.action_name(params), 1))
        nonce_text = request.headers.get("X-API-Nonce", "")
        nonce = int(nonce_text) if re.fullmatch(r"[0-9]{1,19}", nonce_text) else 0
        try:
            signer = self.keys.signer_of(request, params, nonce)
        except Refusal:
            self.venue.bad_signatures += 1
            raise
        if not self._nonces[signer].accept(nonce, self.now_ns() // MS):
            self.venue.nonce_errors += 1
            raise Refusal("nonce is invalid")
        self.limits.spend_quota(len(items or "1"), self.exchange.volume, cancel=hasattr(params, "cancels"))
        self.exchange.check_timer(self.now_ns())
        return params


async def _not_found(request: web.Request) -> web.Response:
    return web.Response(status=404, text="404 page not found")


SERVERS = {"sodex-perps": SodexServer, "sodex-spot": SodexServer}
