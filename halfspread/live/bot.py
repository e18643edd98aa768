"""A strategy process: connectors, the core, and their start and end."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Callable
from typing import Any, TypeVar

from halfspread.assembly import Setup, build_engine, make_setup
from halfspread.config.given_strategy import with_strategy
from halfspread.config.model import Config
from halfspread.connectors.clock import Clock
from halfspread.connectors.contract import Connector, Job
from halfspread.connectors.dispatch import dispatch
from halfspread.connectors.feeds.public_feed import PublicFeed
from halfspread.connectors.registry import FEEDS, connector_type
from halfspread.connectors.relisting import RulesFollower
from halfspread.engine.bus import Bus
from halfspread.engine.core import Engine
from halfspread.engine.events import Alert, Control, Event
from halfspread.engine.instruments import Instrument
from halfspread.engine.requests import Request, Resubscribe
from halfspread.engine.strategy import Strategy
from halfspread.engine.summary import exposure_left, summarize
from halfspread.engine.units import SECOND
from halfspread.live.cancel_all import Sweep
from halfspread.live.driver import Driver
from halfspread.live.ending import dropped_advice
from halfspread.live.log_events import log_events
from halfspread.live.paper import PaperVenues
from halfspread.live.state.checkpointing import checkpointing
from halfspread.live.state.leftovers import sweep_dropped
from halfspread.live.state.lock import locked
from halfspread.live.state.store import Store
from halfspread.live.subscriber import DEFAULT_CAPACITY, Subscriber
from halfspread.live.waking import Waking
from halfspread.live.watchdog.heartbeat import orders_that_may_rest, watched
from halfspread.live.watchdog.spawn import Spawn, spawn_process
from halfspread.live.watchdog.turn import Turn
from halfspread.runs.observer import ObserverFactory
from halfspread.sim.virtual.capital import with_capital

log = logging.getLogger(__name__)

E = TypeVar("E", bound=Event)

Service = Callable[["Bot"], contextlib.AbstractAsyncContextManager[object]]
"""Entered once the core exists and before its first event, and left after its last."""

# A subscriber this far behind on fills is dead, not slow. Fills are never dropped, so quoting has to pause.
_MOST_UNREAD_FILLS = 100_000
_NOT_OPERATED = (
    "a Bot started from Python posts to no webhook and has no control socket, so `halfspread status`, "
    "`pause` and `stop` cannot reach it: `halfspread run --live` has both"
)


class Bot:
    """Trades on paper unless `live`. Subscribe, then `await run()`."""

    # Set once the venues have answered.
    setup: Setup
    engine: Engine
    driver: Driver
    _turn: Turn  # Of a live bot.

    def __init__(self, config: Config, *, live: bool = False, strategy: type[Strategy] | None = None) -> None:
        config = with_strategy(config, strategy)
        self.given_strategy = strategy
        config.require_symbols()
        if live:
            config.require_keys()
        for settings in config.accounts.values() if live else ():
            settings.unlock_keystores()
        self.config = config
        self.live = live
        self.bus = Bus()
        self.clock = Clock()
        self.needs_watchdog = live
        self.spawn_watchdog: Spawn = spawn_process
        self.is_operated = False  # It has a control socket and its webhook.
        self.recorders: list[ObserverFactory] = []
        self.services: list[Service] = []
        self.connectors: dict[str, Connector[Any]] = {
            name: connector_type(settings.kind)(
                settings, name=name, rules=config.rules_for(name), clock=self.clock, emit=self._on_event
            )
            for name, settings in config.venues.items()
        }
        self._waking = Waking(self.connectors, self.clock, lambda e: self.driver.apply(e), self.start_job)
        self._accounts = {name: c for name, c in self.connectors.items() if not c.rules.watch_only}
        self._early_events: list[Event] = []
        self._sink: Callable[[Event], None] = self._early_events.append
        self._paper: PaperVenues | None = None
        self._tasks: set[asyncio.Task[None]] = set()
        self._subscribers: list[Subscriber[Any]] = []
        self._stop_asked = asyncio.Event()
        self._flatten = False
        self._gave_up: dict[str, str] = {}  # For the summary.

    @property
    def instruments(self) -> dict[str, Instrument]:
        """By market. Empty until the venues have answered."""
        return {
            name: i for connector in self.connectors.values() for name, i in connector.instruments.items()
        }

    def subscribe(self, *types: type[E], capacity: int = DEFAULT_CAPACITY) -> Subscriber[E]:
        subscriber = Subscriber(self.bus, types, capacity)
        self._subscribers.append(subscriber)
        return subscriber

    def stop(self, *, flatten: bool = False) -> None:
        """Makes `run` cancel its orders, confirm that with the venue, and return."""
        self._flatten |= flatten
        self._stop_asked.set()

    async def run(self, seconds: float | None = None) -> dict[str, Any]:
        """Gives the summary. Its `clean_exit` is false if an order may still be resting."""
        started_ns = self.clock.now_ns()
        if self.live and not self.is_operated:
            log.warning(_NOT_OPERATED)
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(self._close)
            store = self._open_store(stack) if self.live else None
            starting = await stack.enter_async_context(contextlib.AsyncExitStack())
            unswept = await self._take_over(store, starting) if store else []
            await self._open_venues()
            instruments = list(self.instruments.values())
            self.setup = make_setup(self.config, instruments, self.clock.now_ns(), simulated=not self.live)
            await stack.enter_async_context(log_events(self.bus))
            self.engine = build_engine(self.setup, self.bus)
            self.driver = Driver(self.engine, self.clock, self._send)
            for make_observer in self.recorders:
                self.driver.observers.append(stack.enter_context(make_observer(self.setup, self.engine)))
            for service in self.services:
                await stack.enter_async_context(service(self))
            self._connect_core()
            async with self._safeguards(store) if store else contextlib.nullcontext():
                await starting.aclose()
                if unswept:
                    self.driver.apply(
                        Alert(self.clock.now_ns(), "error", "reconcile", dropped_advice(unswept))
                    )
                clean_exit = await self._trade(seconds)
            ending: dict[str, Any] = {"clean_exit": clean_exit}
            if store and unswept and (unswept := await sweep_dropped(self.config, store, self._accounts)):
                ending = {"clean_exit": False, "shutdown_confirmed": clean_exit, "unswept_markets": unswept}
        timing = {"seconds": round((self.clock.now_ns() - started_ns) / SECOND, 3)}
        summary = summarize(self.engine)
        if self._paper is not None:
            summary = with_capital(summary, self.setup.capital, self._paper.venues.values())
        return summary | exposure_left(self.engine) | self._gave_up | ending | {"timing": timing}

    def start_job(self, job: Job) -> None:
        """Runs until the bot ends. If it raises, the bot cancels its orders and `run` raises."""
        task = asyncio.create_task(job)
        self._tasks.add(task)
        task.add_done_callback(self._on_job_end)

    def _open_store(self, stack: contextlib.AsyncExitStack) -> Store:
        stack.enter_context(locked(self.config.state_path))
        self._turn = stack.enter_context(contextlib.closing(Turn(self.config.state_path)))
        return stack.enter_context(contextlib.closing(Store(self.config.state_path)))

    async def _take_over(self, store: Store, starting: contextlib.AsyncExitStack) -> list[str]:
        """From the last run and its watchdog. Gives the dropped markets where orders may still rest."""
        await starting.enter_async_context(self._turn.taken(self._accounts))
        return await sweep_dropped(self.config, store, self._accounts)

    @contextlib.asynccontextmanager
    async def _safeguards(self, store: Store) -> AsyncIterator[None]:
        parts = self.engine, self.driver, self._accounts
        async with checkpointing(store, *parts, self.clock), contextlib.AsyncExitStack() as stack:
            self._turn.claim()
            if self.needs_watchdog:
                await stack.enter_async_context(
                    watched(self.config, *parts, self._turn, self.start_job, self.spawn_watchdog)
                )
            yield

    async def _open_venues(self) -> None:
        for connector in self.connectors.values():
            await (connector.open_even_if_down() if isinstance(connector, PublicFeed) else connector.open())
            if self.live and connector.name in self._accounts:
                await connector.log_in()
                for instrument in connector.instruments.values() if connector.settings.leverage else ():
                    await connector.set_leverage(instrument.symbol, connector.settings.leverage)

    async def _trade(self, seconds: float | None) -> bool:
        driver = self.driver
        self._start_jobs()
        stop_asked: asyncio.Future[Any] = asyncio.create_task(self._stop_asked.wait())
        try:
            try:
                await asyncio.wait(
                    [stop_asked, driver.ended], timeout=seconds, return_when=asyncio.FIRST_COMPLETED
                )
            finally:  # Also when `run` is cancelled.
                log.info("stopping: cancelling orders")
                driver.apply(Control(self.clock.now_ns(), "flatten_and_stop" if self._flatten else "stop"))
                await asyncio.wait([driver.ended], timeout=self.config.execution.shutdown_timeout_s)
            if driver.ended.done():
                if driver.ended.exception() and self.live:
                    await self._cancel_without_core()
                driver.ended.result()
            return driver.ended.done()
        finally:
            stop_asked.cancel()
            driver.close()

    def _connect_core(self) -> None:
        self._sink = self.driver.apply
        self.driver.on_lapse.append(self._waking.on_lapse)
        if not self.live:
            self._paper = PaperVenues(self.setup, self.config.backtest, self.clock, self.driver.apply)
            self._sink = self._paper.on_feed
            self.start_job(self._paper.run())
        for event in self._early_events:
            self._sink(event)
        self._early_events.clear()

    def _start_jobs(self) -> None:
        for connector in self.connectors.values():
            # A watched venue that drops a market is halted, which stops only what depends on it.
            give_up = self._give_up if connector.name in self._accounts else lambda cause: None
            follows_rules = self.live and connector.settings.kind not in FEEDS
            streams = [RulesFollower(connector, give_up).run()] if follows_rules else connector.market_jobs()
            for job in (connector.keep_clock(), *streams):
                self.start_job(job)
        self.start_job(self._watch_subscribers())
        self.driver.start()

    def _give_up(self, cause: str) -> None:
        self._gave_up.setdefault("stopped_because", cause)
        self.stop()

    def _on_event(self, event: Event) -> None:
        self._sink(event)

    def _send(self, request: Request) -> None:
        if self._waking.turns_back(request):
            return
        if self._paper is not None and not isinstance(request, Resubscribe):
            self._paper.submit(request)
        elif job := dispatch(self.connectors[request.venue], request):
            self.start_job(job)

    def _on_job_end(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        self.driver.fail_if_raised(task)

    async def _watch_subscribers(self) -> None:
        paused = False
        while True:
            await asyncio.sleep(1)
            stuck = any(subscription.overflow > _MOST_UNREAD_FILLS for subscription in self.bus.subscriptions)
            if stuck and not paused:
                self.driver.apply(
                    Control(self.clock.now_ns(), "pause", "a subscriber has stopped reading fills")
                )
            paused = stuck

    async def _cancel_without_core(self) -> None:
        log.error("the bot has failed: cancelling its orders directly")
        sweeps = {
            connector: Sweep(self.config.bot.name, orders_that_may_rest(self.engine, name), in_a_hurry=True)
            for name, connector in self._accounts.items()
        }
        timeout_s = self.config.execution.shutdown_timeout_s
        async with self._turn.taken(self._accounts):
            # All at once, so that a venue that is down or raises holds up no other.
            jobs = (sweep.run(connector, timeout_s) for connector, sweep in sweeps.items())
            results = await asyncio.gather(*jobs, return_exceptions=True)
        for (connector, sweep), result in zip(sweeps.items(), results, strict=True):
            error = result if isinstance(result, BaseException) else None
            log.error("%s: %s", connector.name, sweep.describe(), exc_info=error)

    async def _close(self) -> None:
        tasks = list(self._tasks)
        for task in tasks:
            task.cancel()
        if tasks:
            await asyncio.wait(tasks)
        for connector in self.connectors.values():
            await connector.close()
        for subscriber in self._subscribers:
            subscriber.close()
