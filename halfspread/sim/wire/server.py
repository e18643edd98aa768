"""What every wire-level simulator shares: the server, the market's playback, faults and `/_sim`."""

import abc
import asyncio
import contextlib
import os
import re
import secrets
import time
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from typing import Any, ClassVar, NamedTuple

import msgspec
from aiohttp import WSMsgType, web

from halfspread.engine.errors import InputError
from halfspread.engine.events import BookGap, MarketData
from halfspread.engine.instruments import Instrument
from halfspread.engine.units import SECOND, plain
from halfspread.sim.model import synthetic
from halfspread.sim.model.exchange import Exchange, SimFill, SimMarket
from halfspread.sim.model.matching import SimOrder
from halfspread.sim.wire import account_faults
from halfspread.sim.wire.faults import FAULTS, Fault
from halfspread.sim.wire.gateway import Call, Gateway
from halfspread.sim.wire.gateway import Handler as Handler
from halfspread.sim.wire.gateway import Throttled as Throttled
from halfspread.sim.wire.peer import Peers
from halfspread.sim.wire.playback import Playback
from halfspread.sim.wire.snapshot import Kept, Snapshot, account_in
from halfspread.sim.wire.state import VenueState


class Feed(NamedTuple):
    """Markets, and their events in order of receive time. The simulator plays them at their own pace."""

    instruments: list[Instrument]
    events: Iterator[MarketData]


class SimServer(abc.ABC):
    """One venue with one funded account and throw-away keys, on loopback."""

    default_symbol: str
    inflates_requests = True
    block_s = 0.05  # How often `on_block` runs.
    read_paths: ClassVar[dict[Call, str]] = {}  # Patterns for the reads that faults can strike.
    reports_adl_as_a_fill = sends_book_changes = False

    def __init__(self, kind: str, feed: Feed | None = None, seed: int = 0) -> None:
        self.kind = kind
        if feed is None:
            made_up = Instrument(
                venue=kind, symbol=self.default_symbol, tick=synthetic.TICK, lot=synthetic.LOT
            )
            feed = Feed([made_up], synthetic.synthetic_market(made_up, seed, 0))
        self._events = feed.events
        listed = {i.market: self.listing(msgspec.structs.replace(i, venue=kind)) for i in feed.instruments}
        self.exchange = Exchange(listed.values())
        self._playbacks = {name: Playback(self.exchange.markets[i.market]) for name, i in listed.items()}
        self.exchange.on_order, self.exchange.on_fill = self.on_order, self.on_fill
        self.exchange.on_liquidation = self.on_liquidation
        self.venue = VenueState(self.exchange, is_spot=kind.endswith("-spot"))
        self.markets, self.faults = self.venue.markets, self.venue.faults
        self.peers = Peers()
        self.gateway = Gateway(self.faults, self.throttled)
        self.after_market: Callable[[SimMarket], None] = lambda market: None  # For whoever watches the books.
        self.feed_ended = asyncio.Event()
        self.url = ""
        self.serial = secrets.token_hex(4)
        self._runner: web.AppRunner | None = None
        self._tasks: list[asyncio.Task[None]] = []

    # What a venue implements

    @abc.abstractmethod
    def listing(self, instrument: Instrument) -> Instrument:
        """The feed's instrument with this venue's fees, minimums and coins. Tick and lot must not change."""

    @abc.abstractmethod
    def add_routes(self, router: web.UrlDispatcher) -> None: ...

    @abc.abstractmethod
    def credentials(self) -> dict[str, Any]:
        """The keys of a `[venues]` table that can trade here."""

    @abc.abstractmethod
    def is_order_call(self, request: web.Request) -> bool:
        """Whether the request places, replaces or cancels, and so is open to staged faults."""

    @abc.abstractmethod
    def throttled(self, retry_after_s: float) -> web.Response: ...

    @abc.abstractmethod
    def on_market(self, event: MarketData, market: SimMarket) -> None: ...

    @abc.abstractmethod
    def on_order(self, order: SimOrder) -> None: ...

    @abc.abstractmethod
    def on_fill(self, fill: SimFill) -> None: ...

    @abc.abstractmethod
    def on_block(self) -> None:
        """Pushes what has gathered, and looks after the sockets."""

    # What a venue may add

    def on_holdings(self, market: SimMarket | None) -> None:  # noqa: B027
        """The venue has cut this market's position or, with none, a transfer has moved a balance."""

    def on_liquidation(self) -> None:  # noqa: B027
        """The venue is about to cancel the account's orders and close its positions."""

    def has_book_gap(self, market: SimMarket) -> bool:
        """A subscriber has been shown that it missed a change of this book, and has had no snapshot since."""
        return False

    def before_relisting(self, market: SimMarket, instrument: Instrument) -> None:  # noqa: B027
        """Drops what is counted in the market's old ticks and lots, or refuses the new ones."""

    def what_reads_show(self) -> Iterable[Kept]:
        return account_in(self.exchange)

    def names_of(self, market: SimMarket) -> set[str]:
        """What the account's rows may call a market."""
        return {market.instrument.symbol}

    # What every venue gets

    def now_ns(self) -> int:
        return self.venue.now_ns()

    def venue_table(self) -> dict[str, Any]:
        return {"symbols": list(self.markets), "endpoint": self.url, **self.credentials()}

    def state(self) -> dict[str, Any]:
        exchange = self.exchange
        return {
            "open_orders": len(exchange.open_orders),
            "orders": exchange.order_count,
            "fills": exchange.fill_count,
            "positions": {symbol: plain(market.position) for symbol, market in self.markets.items()},
            "cash": plain(exchange.cash),
            "limit_violations": self.venue.limit_violations,
            "bad_signatures": self.venue.bad_signatures,
            "nonce_errors": self.venue.nonce_errors,
            "self_trades": exchange.self_trades,
            "cancel_timer_armed": exchange.cancel_all_ns is not None,
        }

    def stage(self, fault: Fault) -> None:
        if fault.name not in FAULTS:
            raise InputError(f"no fault {fault.name!r}; choose from: {', '.join(FAULTS)}")
        if not self.can_show(fault.name):
            raise InputError(f"{self.kind} has nothing that {fault.name!r} could strike")
        symbol = fault.symbol or next(iter(self.markets))
        if symbol not in self.markets:
            raise InputError(f"no market {symbol!r}; choose from: {', '.join(self.markets)}")
        self._strike_now(fault, self.markets[symbol])
        self.faults.stage(fault)

    def can_show(self, fault_name: str) -> bool:
        is_spot, reads = self.venue.is_spot, self.read_paths
        return {
            "adl": not is_spot,
            "transfer": is_spot,
            "cross_book": bool(self.credentials()),
            "skip_book": self.sends_book_changes,
            "failing_funding": not is_spot and "funding" in reads,
            "failing_quota": "quota" in reads,
        }.get(fault_name, True)

    async def start(self, port: int = 0) -> None:
        app = web.Application(middlewares=[self._apply_faults])
        app.router.add_get("/_sim/state", self._get_state)
        app.router.add_post("/_sim/fault", self._post_fault)
        self.add_routes(app.router)
        self._runner = web.AppRunner(
            app, access_log=None, shutdown_timeout=0.5, auto_decompress=self.inflates_requests
        )
        await self._runner.setup()
        try:
            await web.TCPSite(self._runner, "127.0.0.1", port).start()
        except OSError as error:
            await self._runner.cleanup()
            raise InputError(f"cannot listen on port {port}: {os.strerror(error.errno or 0)}") from error
        self.url = f"http://127.0.0.1:{self._runner.addresses[0][1]}"
        self._tasks = [asyncio.create_task(job) for job in (self._play_feed(), self._make_blocks())]
        for task in self._tasks:
            task.add_done_callback(self._on_task_end)

    async def stop(self) -> None:
        """Raises whatever ended the playback early."""
        for task in self._tasks:
            task.cancel()
        for peer in self.peers:
            peer.close()
        if self._runner is not None:
            await self._runner.cleanup()
        for task in self._tasks:
            with contextlib.suppress(asyncio.CancelledError):
                await task

    def play(self, event: MarketData) -> None:
        """Applies one event of the feed now."""
        now_ns, playback = self.now_ns(), self._playbacks[event.market]
        if playback.market.instrument.symbol in self.venue.delisted:
            return
        event = playback.retell(event, now_ns)
        self.exchange.on_market(event, now_ns)
        if not isinstance(event, BookGap):
            self.on_market(event, playback.market)
            self.after_market(playback.market)

    def _strike_now(self, fault: Fault, market: SimMarket) -> None:
        venue, instrument = self.venue, market.instrument
        match fault.name:
            case "disconnect" | "outage":
                for peer in self.peers:
                    peer.close()
            case "malformed_frame":
                for peer in self.peers:
                    peer.send_frame(WSMsgType.TEXT, b'{"channel":"l2Book","data":{"b":[["1')
            case "silent_account":
                for peer in self.peers:
                    peer.hears_account = False
            case "clock_skew":
                venue.skew_ns = int(fault.seconds * SECOND)
            case "stale_reads" | "flapping_reads":
                self.gateway.old_account = Snapshot(self.what_reads_show())
            case "bad_row":
                self.gateway.bad_row_names = self.names_of(market)
            case "fill":
                account_faults.fill_oldest_order(venue, fault)
            case "position_jump":
                self.exchange.move_position(market, instrument.size(fault.count), market.price)
            case "adl":
                self._deleverage(market, fault.fraction)
            case "manual_order" | "manual_trade":
                account_faults.place_manual_order(
                    venue, market, fault.size, fills=fault.name == "manual_trade"
                )
            case "transfer" | "deposit":
                account_faults.transfer(venue, market if fault.name == "transfer" else None, fault.size)
                self.on_holdings(None)
            case "change_tick":
                self._relist(market, msgspec.structs.replace(instrument, tick=instrument.tick * fault.factor))
            case "change_lot":
                self._relist(market, msgspec.structs.replace(instrument, lot=instrument.lot * fault.factor))
            case "delist":
                account_faults.cancel_orders(venue, market)
                if market.position and not instrument.spot:
                    self._deleverage(market, 1)
                venue.delisted.add(instrument.symbol)

    def _deleverage(self, market: SimMarket, fraction: float) -> None:
        account_faults.deleverage(self.venue, market, fraction, as_a_fill=self.reports_adl_as_a_fill)
        self.on_holdings(market)

    def _relist(self, market: SimMarket, instrument: Instrument) -> None:
        instrument = self.listing(
            msgspec.structs.replace(
                instrument, tick=Decimal(plain(instrument.tick)), lot=Decimal(plain(instrument.lot))
            )
        )
        if instrument.tick > market.price / 2:
            raise InputError(f"a tick of {plain(instrument.tick)} is too coarse for {instrument.symbol}")
        self.before_relisting(market, instrument)
        next(playback for playback in self._playbacks.values() if playback.market is market).keep_feed_book()
        self.exchange.relist(instrument, self.now_ns())
        self.gateway.old_account = Snapshot(self.what_reads_show())  # The last one counts in the old grid.

    def _on_task_end(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled():
            self.feed_ended.set()

    async def _play_feed(self) -> None:
        shift_ns = None
        for event in self._events:
            if shift_ns is None:
                shift_ns = time.monotonic_ns() - event.recv_ns
            if (wait_ns := event.recv_ns + shift_ns - time.monotonic_ns()) > 0:
                await asyncio.sleep(wait_ns / SECOND)
            self.play(event)

    async def _make_blocks(self) -> None:
        while True:
            await asyncio.sleep(self.block_s)
            self.exchange.check_timer(self.now_ns())
            self.on_block()

    @web.middleware
    async def _apply_faults(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path.startswith("/_sim/"):
            return await handler(request)
        return await self.gateway.answer(request, self._call_of(request), handler)

    def _call_of(self, request: web.Request) -> Call:
        if self.is_order_call(request):
            return "order"
        if "Upgrade" in request.headers:
            return "socket"
        return next(
            (call for call, path in self.read_paths.items() if re.search(path, request.path)), "other"
        )

    async def _get_state(self, request: web.Request) -> web.Response:
        return json_response(self.state())

    async def _post_fault(self, request: web.Request) -> web.Response:
        try:
            fault = msgspec.json.decode(await request.read(), type=Fault)
            self.stage(fault)
        except (msgspec.DecodeError, InputError) as error:
            return json_response({"error": str(error), "faults": FAULTS}, status=400)
        return json_response({"staged": fault.name})


def json_response(body: object, status: int = 200, headers: dict[str, str] | None = None) -> web.Response:
    return web.Response(
        body=msgspec.json.encode(body), status=status, headers=headers, content_type="application/json"
    )
