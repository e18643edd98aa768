"""The bot's side of its watchdog: it starts the process, and keeps it told of orders and budget."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Callable, Mapping
from typing import Any

import msgspec

from halfspread.config.model import Config
from halfspread.connectors.contract import Connector, Job
from halfspread.connectors.secret import Secret
from halfspread.engine.core import Engine
from halfspread.engine.errors import InputError
from halfspread.engine.events import BatchReply, BudgetUsed, Control, Event, Fill, OrderReport
from halfspread.engine.requests import Action, Batch, OrderSpec, Request, SetCancelTimer
from halfspread.engine.units import SECOND
from halfspread.live.driver import Driver
from halfspread.live.watchdog.messages import Alive, Brief, Goodbye, Message, Sending
from halfspread.live.watchdog.spawn import Spawn
from halfspread.live.watchdog.switch import NOTICING_SHARE
from halfspread.live.watchdog.turn import Turn

log = logging.getLogger("halfspread.watchdog")

_GOODBYE_S = 5


def orders_that_may_rest(engine: Engine, venue: str) -> list[OrderSpec]:
    orders = engine.desks[venue].account.orders
    return [order.spec() for order in (*(o for o in orders if o.is_live), *orders.to_sweep.values())]


class Heartbeat:
    def __init__(
        self,
        engine: Engine,
        connectors: Mapping[str, Connector[Any]],
        tell: Callable[[Message], None],
    ) -> None:
        self._engine = engine
        self._connectors = connectors
        self._tell = tell
        self._due_ns = 0

    def on_event(self, event: Event) -> None:
        kind = type(event)
        if kind is BatchReply or kind is OrderReport or kind is Fill:
            self._due_ns = 0  # An order may have ended, or got the id by which it can be cancelled.
        elif isinstance(event, BudgetUsed) and event.step != "settle" and event.venue in self._connectors:
            self._tell(Sending(event.venue, event.costs))

    def on_decision(self, now_ns: int, requests: list[Request]) -> None:
        for request in requests:
            if isinstance(request, Batch):
                costs = self._connectors[request.venue].rules.cost(request.action, len(request.orders))
                is_new = request.action is not Action.CANCEL
                self._tell(Sending(request.venue, costs, request.orders if is_new else []))
            elif isinstance(request, SetCancelTimer):
                self._tell(Sending(request.venue, self._connectors[request.venue].rules.cost("timer")))
        if now_ns >= self._due_ns:
            self._due_ns = now_ns + SECOND // 2
            self.beat()

    def beat(self) -> None:
        self._tell(Alive({venue: orders_that_may_rest(self._engine, venue) for venue in self._connectors}))


@contextlib.asynccontextmanager
async def watched(
    config: Config,
    engine: Engine,
    driver: Driver,
    connectors: Mapping[str, Connector[Any]],
    turn: Turn,
    start_job: Callable[[Job], None],
    spawn: Spawn,
) -> AsyncIterator[None]:
    """Runs a watchdog beside the bot, for the venues of `connectors`, which have accounts."""
    if not connectors or not config.execution.cancel_timer_s:
        yield
        return
    tables = msgspec.to_builtins({name: c.settings for name, c in connectors.items()}, enc_hook=_reveal)
    brief = Brief(config.bot.name, config.execution.cancel_timer_s, str(config.state_path), tables)
    child = await spawn(msgspec.json.encode(brief))
    log.info("watchdog: process %d covers %s", child.pid, ", ".join(connectors))

    def tell(message: Message) -> None:
        child.send(msgspec.json.encode(message))

    async def halt_if_it_dies() -> None:
        await child.wait()
        while True:  # Again and again, since `resume` cannot bring the watchdog back.
            reason = "the watchdog process ended: restart the bot"
            driver.apply(Control(engine.now_ns, "halt", reason, until_restart=True))
            await asyncio.sleep(1)

    for name, connector in connectors.items():
        usage = connector.transport.gate.limiter.usage(connector.transport.clock.now_ns())
        tell(Sending(name, {limit: used for limit, (used, _) in usage.items()}))
    heartbeat = Heartbeat(engine, connectors, tell)
    heartbeat.beat()
    driver.observers.append(heartbeat)
    # The watchdog's silence counts from the last beat, which came up to a second before a freeze.
    silence_ns = int(config.execution.cancel_timer_s * NOTICING_SHARE * SECOND)
    driver.shortest_lapse_ns = min(driver.shortest_lapse_ns, silence_ns - SECOND)
    driver.on_lapse.insert(0, lambda gap_ns: turn.take_back(connectors))
    start_job(halt_if_it_dies())
    try:
        yield
    finally:
        if engine.finished:
            tell(Goodbye())
            await asyncio.wait([asyncio.create_task(child.wait())], timeout=_GOODBYE_S)
        child.close_pipe()


def _reveal(secret: Secret) -> str | None:
    try:
        return secret.reveal()
    except InputError as error:  # The bot has logged in without it, so it is not in use.
        log.debug("watchdog: %s", error)
        return None
