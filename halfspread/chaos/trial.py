"""One seed: a storm of faults, then calm in which the bot must recover by itself, then a shutdown."""

from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import partial

import msgspec

from halfspread.assembly import make_setup
from halfspread.chaos.dice import Dice
from halfspread.chaos.dropping import Dropping
from halfspread.chaos.market import harsh_market
from halfspread.chaos.metering import Metering
from halfspread.chaos.mishaps import Mishaps
from halfspread.chaos.operator import Command, Operator
from halfspread.chaos.oracles.referee import Referee
from halfspread.chaos.process import Process
from halfspread.chaos.public_feed import PublicFeed
from halfspread.chaos.readout import statuses_of
from halfspread.chaos.signals import SignalSender
from halfspread.chaos.stubs import Stubs, has_stubs
from halfspread.chaos.venue import FaultyVenue
from halfspread.chaos.world import World
from halfspread.config.model import Config
from halfspread.connectors.registry import published_rules
from halfspread.engine import events as ev
from halfspread.engine.instruments import Instrument
from halfspread.engine.requests import Resubscribe
from halfspread.engine.summary import exposure_left, summarize
from halfspread.engine.units import HOUR, MS, NEVER, SECOND
from halfspread.sim.model.exchange import Exchange
from halfspread.sim.model.margin import Margin
from halfspread.sim.model.synthetic import START_PRICE
from halfspread.sim.virtual.schedule import Schedule

STORM_NS = 40 * SECOND
MIDNIGHT_NS = 20_000 * 24 * HOUR
FUNDING_INTERVAL_NS = 20 * SECOND
# An odd step, since just after market data there is nearly always a request in flight.
LOOK_NS = 730 * MS


class Trial:
    def __init__(self, config: Config, instruments: list[Instrument], seed: int, warm_up_ns: int = 0) -> None:
        """`warm_up_ns` of calm come first, for a strategy that watches before it quotes."""
        self._config, self._seed, self._warm_up_ns = config, seed, warm_up_ns
        self._dice = dice = Dice(seed)
        self._start_ns = MIDNIGHT_NS - warm_up_ns - dice.randrange(2 * STORM_NS)
        self._storm_ns = self._start_ns + warm_up_ns
        self._schedule = schedule = Schedule(self._start_ns)
        self._operator = Operator(config, seed)
        self._clock_error_ns = 0
        self._is_crashing = False
        self._exit_by_ns = NEVER
        self._stopped_in_storm = False
        exchanges = {
            name: _open_account(config, [i for i in instruments if i.venue == name], dice)
            for name in config.venues
        }
        self.referee = Referee(config, exchanges, schedule.now_ns, listen=False)
        self._process = Process(schedule, self.referee.on_told, self._on_alert)
        world = World(schedule, dice, self.referee, self._process.deliver)
        self.venues = {name: self._open_venue(name, exchange, world) for name, exchange in exchanges.items()}
        self.referee.listen()
        self._mishaps = [Mishaps(venue, world) for venue in self.venues.values()]
        self._stubs = {i.market: Stubs(i.market, world, seed) for i in instruments}
        self._feeds = {
            i.market: PublicFeed(
                i.market, self.venues[i.venue], world, self._generate_market, self._stubs[i.market]
            )
            for i in instruments
        }
        self._dropping = Dropping(self.referee, seed)
        external = [name for name, settings in config.venues.items() if settings.kind == "external"]
        self._signals = SignalSender(external[0], self._process, world, seed) if external else None
        self._start()
        schedule.call_at(self._start_ns + SECOND, self._each_second)

    def time_to_first_order_ns(self) -> int | None:
        """Runs the warm-up only."""
        has_sent = self._run_until(lambda: self.referee.orders > 0, self._storm_ns)
        return self._schedule.time_ns - self._start_ns if has_sent else None

    def run(self) -> None:
        referee = self.referee
        self._run_until(lambda: False, self._storm_ns)
        self._dice.is_storming = True
        self._run_until(lambda: False, self._storm_ns + STORM_NS)
        self._dice.is_storming = False
        self._run_until(self._is_running, NEVER)
        if referee.evidence.paused_ns < NEVER or self._dice.random() < 0.5:
            self._command("resume")
        self._settle_and_stop()
        if self._dropping.wants_it_back() and not referee.violations:
            self._run_until(self._is_running, NEVER)
            self._settle_and_stop()

    def _settle_and_stop(self) -> None:
        if not self._run_until(self._has_recovered, self.referee.evidence.recovery_deadline_ns):
            self.referee.violation("recovery", "", f"it never settled: {self._unsettled()}")
        self._command(self._operator.last_command())
        self._run_until(lambda: self._process.engine is None, NEVER)

    def _is_running(self) -> bool:
        process = self._process
        return bool(process.engine) and not (
            process.is_frozen or self._is_crashing or self._exit_by_ns < NEVER
        )

    def _has_recovered(self) -> bool:
        return not self._unsettled()

    def _unsettled(self) -> str:
        for venue in self.venues.values():
            if self._schedule.time_ns <= self.referee.evidence.troubled_until_ns[venue.name]:
                return f"a fault goes on at {venue.name}"
            if venue.has_hidden_a_fill:
                return f"it keeps a stream of {venue.name} that brings no fills"
        if any(stubs.are_standing for stubs in self._stubs.values()):
            return "a stub order stands"
        return "" if self.referee.is_settled else f"it owes {list(self.referee.evidence.owed_since_ns)}"

    def _run_until(self, is_done: Callable[[], bool], deadline_ns: int) -> bool:
        """Also ends at the first violation."""
        schedule, process = self._schedule, self._process
        while (look_ns := schedule.time_ns + LOOK_NS) <= deadline_ns:
            if self.referee.violations:
                return True
            while min(schedule.next_ns, wake_ns := process.wake_ns) < look_ns:
                if schedule.next_ns <= wake_ns:
                    schedule.run_next()
                    continue
                schedule.time_ns = max(schedule.time_ns, wake_ns)
                for request in process.decide():
                    self.referee.on_sent(request)
                    if isinstance(request, Resubscribe):
                        self._feeds[request.market].resubscribe()
                    else:
                        self.venues[request.venue].submit(request)
                if self._exit_by_ns < NEVER:
                    self._exit_if_done()
            schedule.time_ns = look_ns
            self.referee.look(statuses_of(process.engine) if process.engine else None)
            if is_done():
                return True
        return False

    def _open_venue(self, name: str, exchange: Exchange, world: World) -> FaultyVenue:
        config = self._config
        latencies_ns = (
            int(config.backtest.order_latency_ms * MS),
            int(config.backtest.response_latency_ms * MS),
        )
        metering = Metering(
            published_rules(config.venues[name]),
            exchange,
            lambda check, text: self.referee.violation(check, name, text),
        )
        venue = FaultyVenue(name, config.rules_for(name), exchange, world, latencies_ns, metering)
        venue.on_relist = lambda instrument: self._feeds[instrument.market].relist()
        return venue

    def _generate_market(self, instrument: Instrument) -> Iterator[ev.MarketData]:
        replayed_until_ns = self._schedule.time_ns

        def note(market: str, fault: str) -> None:
            if self._schedule.time_ns > replayed_until_ns:
                self.referee.note(market, fault)

        # A stub takes the place of hollow books, so that a side without one is sound.
        return harsh_market(
            instrument,
            self._seed,
            self._start_ns,
            STORM_NS,
            note,
            FUNDING_INTERVAL_NS,
            self._warm_up_ns,
            has_hollows=not has_stubs(self._seed),
        )

    def _each_second(self) -> None:
        dice, schedule, process = self._dice, self._schedule, self._process
        now_ns = schedule.time_ns
        schedule.call_at(now_ns + SECOND, self._each_second)
        if dice.is_storming:
            for mishaps in self._mishaps:
                mishaps.strike()
            for feed in self._feeds.values():
                feed.strike()
        for venue in self.venues.values():
            if venue.strikes("clock_step", 5 * SECOND):
                # Ours steps, which shows at the next start. The venue's jumps too, until measured again.
                self._clock_error_ns = dice.randrange(-120 * SECOND, 120 * SECOND)
                venue.clock_step_ns += dice.randrange(5 * SECOND)
                schedule.call_at(now_ns + dice.up_to(5 * SECOND), partial(self._measure_clock, venue))
            up = process.engine is not None and now_ns >= venue.stream_back_ns
            for market in venue.exchange.markets:
                self._feeds[market].set_connected(up and market != venue.dropped)
            venue.set_stream(up)
        if self._signals:
            self._signals.send()
        if not (dice.is_storming and self._is_running()):
            return
        if dice.strikes("crash"):
            self._is_crashing = True
            process.save()
            schedule.call_at(now_ns + dice.randrange(SECOND), self._crash)
        elif dice.strikes("suspend"):
            process.is_frozen = True
            self.referee.on_death("suspend")
            schedule.call_at(now_ns + 2 * SECOND + dice.up_to(45 * SECOND), self._thaw)
        elif command := self._operator.command():
            self.referee.faults[f"operator_{command}"] += 1
            self._command(command)

    def _command(self, command: Command) -> None:
        if command == "reload":
            self._config = self._operator.edited_config()
            self.referee.on_reload(self._config)
            for market in self.referee.evidence.markets:
                plan = self._config.plan_for(market)
                self._process.deliver(ev.Retune(0, market, plan.parameters, msgspec.to_builtins(plan.limits)))
            return
        self.referee.on_command(command)
        self._process.deliver(ev.Control(0, command))
        if command in ("stop", "flatten_and_stop"):
            self._stopped_in_storm = self._dice.is_storming
            # Flattening has a timeout of its own, before that of the cancels.
            timeouts = 1 + (command == "flatten_and_stop")
            self._exit_by_ns = self._schedule.time_ns + int(
                timeouts * self._config.execution.shutdown_timeout_s * SECOND
            )

    def _exit_if_done(self) -> None:
        engine = self._process.engine
        assert engine is not None
        if engine.finished or self._schedule.time_ns >= self._exit_by_ns:
            self._exit_by_ns = NEVER
            summary = summarize(engine) | exposure_left(engine) | {"clean_exit": engine.finished}
            self.referee.on_exit(summary, self._process.save(), in_storm=self._stopped_in_storm)
            self._end_process(5 * SECOND)

    def _measure_clock(self, venue: FaultyVenue) -> None:
        self._process.measure_clock(venue.name, venue.clock_step_ns)

    def _thaw(self) -> None:
        self.referee.on_wake()
        self._process.thaw()
        for venue in self.venues.values():  # As the live shell does, since what a socket holds is old.
            venue.set_stream(False)

    def _crash(self) -> None:
        self.referee.on_death()
        self._end_process(35 * SECOND)

    def _end_process(self, longest_absence_ns: int) -> None:
        self._process.end()
        for venue in self.venues.values():
            venue.lose_process()
        for feed in self._feeds.values():
            feed.set_connected(False)
        self._schedule.call_at(
            self._schedule.time_ns + SECOND + self._dice.up_to(longest_absence_ns), self._start
        )

    def _start(self) -> None:
        self._is_crashing = False
        if (saved := self._process.saved) and self._dropping.before_restart(saved):
            self._process.saved = msgspec.structs.replace(saved, clean=False)  # Orders may rest there.
        for venue in self.venues.values():
            venue.dropped = self._dropping.market
        instruments = [i for venue in self.venues.values() for i in venue.take_up_new_rules()]
        setup = make_setup(self._config, instruments, self._schedule.time_ns, simulated=False)
        self.referee.on_start()
        self.referee.watch_calls()
        self._process.start(
            setup, self._clock_error_ns, {name: v.clock_step_ns for name, v in self.venues.items()}
        )

    def _on_alert(self, alert: ev.Alert) -> None:
        self.referee.on_alert(alert)
        # A strategy may fail on a wild value. The limits must hold, and it must quote again afterwards.
        if alert.topic == "strategy" and not (self._signals and self._signals.is_wild):
            self.referee.violation("strategy", "", alert.message)


def _open_account(config: Config, instruments: list[Instrument], dice: Dice) -> Exchange:
    """Mostly rich. One in four has about enough for its position limit, or less, and can be liquidated."""
    if dice.random() < 0.75:
        return Exchange(instruments, config.backtest.partial_fills)
    limit = config.plan_for(instruments[0].market).limits.max_position_notional
    leverage = 1 if instruments[0].spot else dice.choice((20, 50))
    capital = Decimal(f"{limit / leverage * dice.choice((0.3, 1, 2)):.2f}")
    exchange = Exchange(instruments, config.backtest.partial_fills, margin=Margin(capital, leverage))
    for instrument in instruments:
        if instrument.spot:
            exchange.transfer(
                Decimal(f"{limit / START_PRICE * dice.choice((0, 0.4, 2)):.4f}"), instrument.market
            )
    return exchange
