"""One life of a real bot, on a machine of its own that can sleep or die."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from typing import Literal

import msgspec

from halfspread.chaos.oracles.referee import Referee
from halfspread.chaos.wire.watchdog import Host, VirtualWatchdog
from halfspread.config.model import Config
from halfspread.connectors.errors import BadCredentials, VenueError
from halfspread.engine.checkpoint import Checkpoint
from halfspread.engine.events import Alert, Control, Retune
from halfspread.engine.units import SECOND
from halfspread.live.bot import Bot
from halfspread.live.state.store import Store
from halfspread.sim.wire.virtual_time.loop import virtual_loop
from halfspread.sim.wire.virtual_time.machine import Machine


class WireProcess:
    def __init__(self, config: Config, referee: Referee, host: Host) -> None:
        self.bot = Bot(config, live=True)
        self.bot.spawn_watchdog = self._spawn_watchdog
        self.bot.is_operated = True
        self.bot.services.append(self._tell_of_start)
        self.has_started = self.is_frozen = self.is_stopping = False
        self.stopped_in_storm = True
        self._host = host
        self.alerts: list[str] = []
        self._watchdog: VirtualWatchdog | None = None
        self._referee, self._loop, self._machine = referee, virtual_loop(), Machine()
        self._alerts = self.bot.bus.subscribe(Alert)
        self._alerts.on_ready = self._check_alerts
        self.task = self._loop.start_on(self._machine, self._live())

    @property
    def is_running(self) -> bool:
        is_blocked = self._machine.wakes_s > self._loop.now_ns / SECOND
        is_away = self.task.done() or self.is_frozen or is_blocked
        return self.has_started and self._machine.is_on and not is_away

    @property
    def is_trading(self) -> bool:
        """Its start is over, and its core decides."""
        return self.is_running and self.bot.driver.has_decided

    def read_checkpoint(self) -> Checkpoint:
        with contextlib.closing(Store(self.bot.config.state_path)) as store:
            assert store.checkpoint is not None
            return store.checkpoint

    def control(self, command: Literal["pause", "resume"]) -> None:
        self._referee.on_command(command)
        self._on_its_machine(lambda bot: bot.driver.apply(Control(bot.clock.now_ns(), command)))

    def reload(self, config: Config) -> None:
        def retune(bot: Bot) -> None:
            for market in bot.engine.markets:
                plan = config.plan_for(market)
                limits = msgspec.to_builtins(plan.limits)
                bot.driver.apply(Retune(bot.clock.now_ns(), market, plan.parameters, limits))

        self._referee.on_reload(config)
        self._on_its_machine(retune)

    def stop(self, command: str, *, in_storm: bool) -> None:
        self._referee.on_command(command)
        self.is_stopping, self.stopped_in_storm = True, in_storm
        self.bot.stop(flatten=command == "flatten_and_stop")

    def suspend(self, seconds: float, *, with_host: bool) -> None:
        """Alone it is a frozen process, whose clock runs on."""

        def wake() -> None:
            self.is_frozen = False
            self._referee.on_wake()

        self.is_frozen = True
        self._referee.on_death("suspend" if with_host else "freeze")
        self._loop.suspend(self._machine, seconds, stops_its_clock=with_host)
        self._loop.call_later(seconds - 0.001, wake)
        if with_host:
            self._host.sleep(seconds)

    def crash(self, *, with_host: bool) -> None:
        self._referee.on_death("host_lost" if with_host else "crash")
        self.kill()
        if with_host:
            self._host.lose()

    def kill(self) -> None:
        self._loop.switch_off(self._machine)
        self.task.cancel()
        if self._watchdog:
            self._watchdog.close_pipe()
        if self.has_started:
            self.bot.driver.close()  # Or it would wait out its shutdown, and hold its lock meanwhile.

    async def _spawn_watchdog(self, first_line: bytes) -> VirtualWatchdog:
        self._watchdog = self._host.start_watchdog(first_line)
        await self._watchdog.is_ready.wait()
        return self._watchdog

    def _on_its_machine(self, act: Callable[[Bot], None]) -> None:
        async def job() -> None:
            act(self.bot)

        self._loop.start_on(self._machine, job())

    async def _live(self) -> None:
        referee = self._referee
        try:
            summary = await self.bot.run()
        except Exception as error:
            # A venue that is in trouble may refuse a start, but that is no verdict on the key.
            is_troubled = not referee.evidence.is_clear(*referee.evidence.markets.values())
            is_refused = isinstance(error, VenueError) and not isinstance(error, BadCredentials)
            if is_refused and is_troubled and not self.has_started:
                referee.evidence.timeline.note_cause("", f"the bot cannot start: {error}")
            else:
                referee.violation("failure", "", f"the bot raised {type(error).__name__}: {error}")
            return
        if not self.is_stopping:
            cause = summary.get("stopped_because")
            referee.evidence.timeline.note_cause("", f"the bot stops by itself: {cause}")
            if not referee.evidence.venue_faults:
                referee.violation("failure", "", f"the bot stopped for no good cause: {cause}")
        referee.on_exit(summary, self.read_checkpoint(), in_storm=self.stopped_in_storm)

    @contextlib.asynccontextmanager
    async def _tell_of_start(self, bot: Bot) -> AsyncIterator[None]:
        self._referee.on_start()
        # The core takes up its store with no pause after this.
        asyncio.get_running_loop().call_soon(setattr, self, "has_started", True)
        yield

    def _check_alerts(self) -> None:
        for alert in self._alerts.drain():
            self.alerts.append(alert.message)
            if alert.topic == "strategy" and alert.level == "error":
                self._referee.violation("strategy", "", alert.message)
