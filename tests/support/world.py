"""The real core and virtual venues on a virtual clock. Tests judge by the venues' books."""

from decimal import Decimal

import msgspec

from halfspread import Alert, Mark, Side
from halfspread.assembly import build_engine, make_setup
from halfspread.backtest.simulation import Simulation
from halfspread.backtest.timeline import timeline
from halfspread.engine import events as ev
from halfspread.engine.book import snapshot_of
from halfspread.engine.bus import Bus
from halfspread.engine.checkpoint import BookedEntry, Checkpoint
from halfspread.engine.instruments import Instrument
from halfspread.engine.units import MS, SECOND
from halfspread.sim.model.exchange import STARTING_CASH
from tests.support.configs import config_from

START_NS = 1_800_000_000 * SECOND
A, B, HEDGE = "main:A", "main:B", "far:A"
_RISK = "[risk]\nmax_order_notional = 1000\nmax_position_notional = 5000\n"
_MAIN = '[venues.main]\nkind = "sodex-perps"\nsymbols = ["A"]\nmaker_fee_bps = 0\ntaker_fee_bps = 0\n'
SINGLE = _MAIN + '[strategy]\nname = "ladder"\nspread_bps = 20\n' + _RISK
PAIR = (
    _MAIN
    + _MAIN.replace("main", "far")
    + f'[strategy]\nname = "cross_venue"\nhedge_market = "{HEDGE}"\n[markets."{HEDGE}"]\nquote = false\n'
    + _RISK
)
SPOT = "venues.main.kind=sodex-spot"
TWO_MARKETS = "venues.main.symbols=['A','B']"


class World:
    """Every book starts at 99.99 / 100.01. Ticks and lots are 0.01, and the least order is 10 (spot: 5)."""

    def __init__(self, *overrides, text=SINGLE, held=(), silent=(), lots=(), changes=(), start=True):
        self._text, self._overrides = text, list(overrides)
        self.config = config = config_from(text, *overrides)
        steps = {f"{v}:{s}": "0.01" for v, table in config.venues.items() for s in table.symbols} | dict(lots)
        self._instruments = [
            config.usual_instrument(
                Instrument(
                    venue=name.split(":")[0],
                    symbol=name[-1],
                    tick=Decimal("0.01"),
                    lot=Decimal(lot),
                    quote="USD",
                )
            )
            for name, lot in steps.items()
        ]
        self._instruments = [
            msgspec.structs.replace(i, **dict(changes).get(i.market, {})) for i in self._instruments
        ]
        self.simulation = Simulation(self._setup(START_NS), config.backtest, self._new_bus())
        self.books, self.marks, self.silent, self.refusing = {}, {}, set(silent), set()
        self.depth = 1000.0  # At each level, in base units.
        self.sent = []  # Every new order that reached a venue.
        self.move(100)
        for venue in self.simulation.venues.values():
            venue.act = self._acting(venue.act)
            venue.exchange.on_market = restocking(venue.exchange)
        for name, size in dict(held).items():
            self.exchange(name).move_position(self.at_venue(name), Decimal(str(size)), Decimal(100))
        if start:
            self.start()

    def start(self):
        self.simulation.start()
        self.play(2)

    @property
    def engine(self):
        return self.simulation.engine

    @property
    def now_ns(self):
        return self.simulation.schedule.time_ns

    def move(self, mid, *markets, half_spread=0.01):
        for name in markets or [instrument.market for instrument in self._instruments]:
            self.books[name] = (mid - half_spread, mid + half_spread)

    def play(self, seconds):
        times = range(self.now_ns + 100 * MS, self.now_ns + round(seconds * 1000) * MS + 1, 100 * MS)
        for chunk in timeline(event for time_ns in times for event in self._market_data(time_ns)):
            self.simulation.play(chunk)
        self.simulation.run_before((end_ns := times[-1] if times else self.now_ns) + 1)
        self.simulation.schedule.time_ns = end_ns  # Also when every market is silent.

    def slide(self, start, end, seconds):
        steps = int(seconds * 10)
        for step in range(1, steps + 1):
            self.move(round(start + (end - start) * step / steps, 2))
            self.play(0.1)

    def command(self, command):
        self.simulation.deliver(ev.Control(self.now_ns, command))

    def stop(self, flatten=False):
        """With the market still moving. Gives the seconds that it took."""
        start_ns = self.now_ns
        self.command("flatten_and_stop" if flatten else "stop")
        while not self.engine.finished:
            assert self.now_ns < start_ns + 60 * SECOND
            self.play(0.1)
        return (self.now_ns - start_ns) / SECOND

    def reload(self, *overrides):
        self._overrides += overrides
        self.config = config_from(self._text, *self._overrides)
        for name in self.engine.markets:
            plan = self.config.plan_for(name)
            self.simulation.deliver(
                ev.Retune(self.now_ns, name, plan.parameters, msgspec.to_builtins(plan.limits))
            )

    def crash_and_restart(self, *overrides, down_s=0):
        self.play(0.3)
        saved = msgspec.json.decode(msgspec.json.encode(self.engine.checkpoint()), type=Checkpoint)
        entries = [BookedEntry(f.market.split(":")[0], f.key, f.venue_ns, None) for f in self._fills.drain()]
        self._overrides += overrides
        self.config = config_from(self._text, *self._overrides)
        self.simulation.schedule.time_ns += down_s * SECOND
        self.simulation.engine = build_engine(self._setup(self.now_ns), self._new_bus(entries))
        self.simulation.deliver(ev.Restarted(self.now_ns, saved, self._entries))
        self.simulation.start()

    def exchange(self, market=A):
        return self.simulation.venues[market.split(":")[0]].exchange

    def at_venue(self, market=A):
        return self.exchange(market).markets[market]

    def position(self, market=A):
        return float(self.at_venue(market).position)

    def net(self):
        return round(self.position(A) + self.position(HEDGE), 9)

    def pnl(self, market=A):
        mid = sum(self.books[market]) / 2
        return float(self.exchange(market).cash) + self.position(market) * mid

    def resting(self, market=A, side=None):
        orders = [o for o in self.at_venue(market).matcher.resting if side in (None, o.side)]
        return sorted(orders, key=lambda order: -order.side * order.price_ticks)

    def resting_notional(self, market=A, side=None):
        return float(self.at_venue(market).open_value(side))

    def fill(self, side=Side.BUY, market=A, lots=None):
        order = self.resting(market, side)[0]
        self.exchange(market).fill(order, min(lots or order.open_lots, order.open_lots), self.now_ns)

    def trade_by_hand(self, market, side, lots):
        ticks = round(self.books[market][side > 0] * 100)
        self.exchange(market).place(market, "0", side, ticks, lots, "ioc", self.now_ns)

    def set_cash(self, cash, market=A):
        self.exchange(market).cash = Decimal(str(cash)) - STARTING_CASH

    def state(self, market=A):
        return self.engine.guard.state(self.engine.markets[market])

    def activity(self, side, market=A):
        return self.engine.markets[market].activity(side)

    def view(self, market=A):
        return self.engine.quoters[market]._view

    def alerts(self):
        return [alert.message for alert in self._alerts.drain()]

    def _setup(self, start_ns):
        return make_setup(self.config, self._instruments, start_ns, simulated=True)

    def _new_bus(self, entries=()):
        bus = Bus()
        self._alerts, self._fills = bus.subscribe(Alert), bus.subscribe(ev.Fill)
        self._entries = [*getattr(self, "_entries", ()), *entries]
        return bus

    def _market_data(self, time_ns):
        for instrument in self._instruments:
            if (name := instrument.market) not in self.silent:
                lots = instrument.round_size(self.depth)
                bids, asks = ([(round(price * 100), lots)] if price else [] for price in self.books[name])
                yield snapshot_of(name, time_ns, time_ns, bids, asks)
            if name in self.marks:
                yield Mark(time_ns, time_ns, name, Decimal(str(self.marks[name])))

    def _acting(self, act):
        def acting(action, order, now_ns):
            if action != "cancel":
                self.sent.append(order)
                if order.market in self.refusing:
                    return ev.Verdict(order.client_id, ev.Outcome.NO_FUNDS, reason="no funds")
            return act(action, order, now_ns)

        return acting


def restocking(exchange):
    """Each book is a fresh offer, even where it shows the same size as a level that we took from."""
    on_market = exchange.on_market

    def restock(event, now_ns):
        if isinstance(event, ev.BookUpdate) and exchange.fill_count:
            more = {name: [n + 1 for n in getattr(event, name)] for name in ("bid_lots", "ask_lots")}
            on_market(msgspec.structs.replace(event, **more), now_ns)
        on_market(event, now_ns)

    return restock


def own_strategy(folder, body):
    """The override that runs a user's strategy, given the body of its class."""
    lines = "".join(f"    {line}\n" for line in body.strip().splitlines())
    path = folder / "mine.py"
    path.write_text(
        f"from halfspread import Quote, Side, Strategy, Take, Withhold\nclass Mine(Strategy):\n{lines}"
    )
    return f'strategy={{name="{path}"}}'
