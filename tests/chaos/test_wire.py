"""Chaos over the wire: the whole bot survives it, and it sees bugs in the parts that only it runs."""

import json

import msgspec
import pytest

from halfspread import Bot
from halfspread.chaos.campaign import run_campaign, run_drawn, tally
from halfspread.chaos.dice import Dice
from halfspread.chaos.wire import trial
from halfspread.chaos.wire.trial import run_wire_trial
from halfspread.connectors.contract import Connector
from halfspread.connectors.gaiaex.book import LatestBook
from halfspread.connectors.sodex.connector import SodexConnector
from halfspread.connectors.standx import messages as standx_messages
from halfspread.connectors.sunx.book import VersionedBook
from halfspread.engine.events import OrderReport, Outcome, VenueFault, Verdict
from halfspread.live.state.leftovers import Leftovers
from halfspread.live.state.store import Store
from halfspread.live.watchdog import child
from halfspread.live.watchdog.switch import Watchdog
from halfspread.risk import strangers
from tests.support.command import halfspread
from tests.support.configs import config_from
from tests.support.shared import ROOT

CONFIG = ROOT / "configs/backtest.toml"
TWO = ("ETH", "SOL")
LIQUIDATING = {"little_margin": 1, "fill_burst": 0.5, "loss_elsewhere": 0.5}
SYMBOL_FORMS = {"gaiaex-perps": "{}", "sunx": "{}-USDT"}


@pytest.mark.parametrize("seeds", [range(1, 7), range(7, 13)], ids=str)
def test_the_whole_bot_survives_drawn_configs_on_every_venue(seeds, tmp_path):
    result = tally((seed, run_drawn(seed, tmp_path, run_wire_trial)) for seed in seeds)
    assert result["failures"] == [] and result["fills"] > 3 * len(seeds)


def takes_silence_for_refusal(monkeypatch):
    verdicts_on = Connector.verdicts_on

    async def planted(self, action, orders):
        return [
            Verdict(verdict.client_id, Outcome.REFUSED) if verdict.outcome is Outcome.UNKNOWN else verdict
            for verdict in await verdicts_on(self, action, orders)
        ]

    monkeypatch.setattr(Connector, "verdicts_on", planted)


def never_sends_the_timer(monkeypatch):
    async def planted(self, timeout_ms):
        pass

    monkeypatch.setattr(SodexConnector, "send_cancel_timer", planted)


def saves_no_fill(monkeypatch):
    save = Store.save
    monkeypatch.setattr(Store, "save", lambda self, entries, checkpoint: save(self, [], checkpoint))


def watchdog_misses_a_freeze(monkeypatch):
    monkeypatch.setattr(Watchdog, "_is_silent", lambda self: False)


def watchdog_takes_a_death_for_a_goodbye(monkeypatch):
    async def planted(watchdog, lines):
        return bool([line async for line in lines])

    monkeypatch.setattr(child, "_follow_bot", planted)


def ignores_liquidation_prices(monkeypatch):
    position = standx_messages.position

    def planted(*arguments):
        return msgspec.structs.replace(position(*arguments), liquidation_price=None)

    monkeypatch.setattr(standx_messages, "position", planted)


def drops_venue_faults(monkeypatch):
    on_event = Bot._on_event
    monkeypatch.setattr(Bot, "_on_event", lambda self, e: isinstance(e, VenueFault) or on_event(self, e))


def hears_of_no_order_it_did_not_send(monkeypatch):
    on_event = Bot._on_event

    def planted(self, event):
        if not isinstance(event, OrderReport) or self.engine.desks["one"].account.orders.find(
            event.client_id
        ):
            on_event(self, event)

    monkeypatch.setattr(Bot, "_on_event", planted)


def suspects_no_nameless_twin(monkeypatch):
    monkeypatch.setattr(strangers, "_NAMELESS_WINDOW_NS", 0)


def sweeps_no_dropped_market(monkeypatch):
    monkeypatch.setattr(Leftovers, "dropped", [])


def forgets_what_it_last_traded(monkeypatch):
    monkeypatch.setattr(Store, "note_traded", lambda self, markets: set())


def keeps_the_book_from_before_a_cross(monkeypatch):
    monkeypatch.setattr(LatestBook, "drop", lambda self, reason, now_ns: None)


def numbers_book_changes_itself(monkeypatch):
    on_tick = VersionedBook.on_tick

    def planted(self, tick, *rest):
        return on_tick(self, tick | {"version": (self._version or 0) + 1}, *rest)

    monkeypatch.setattr(VersionedBook, "on_tick", planted)


def ladder(kind, *overrides, symbols=("ETH",)):
    listed = json.dumps([SYMBOL_FORMS.get(kind, "{}-USD").format(coin) for coin in symbols])
    return config_from(
        f"""
        venues.one = {{kind = "{kind}", symbols = {listed}}}
        strategy = {{name = "ladder", order_notional = 100, levels = 2, spread_bps = 8}}
        risk = {{max_order_notional = 200, max_position_notional = 300}}
        execution.cancel_timer_s = 7
        """,
        *overrides,
    )


@pytest.mark.parametrize(
    ("plant", "config", "faults", "checks"),
    [
        (
            takes_silence_for_refusal,
            ladder("sodex-perps"),
            {"http_5xx": 0.3},
            {"position limit", "self-trade", "orders", "shutdown"},
        ),
        (never_sends_the_timer, ladder("sodex-perps"), {"crash": 0.2}, {"dead-man switch"}),
        (
            saves_no_fill,
            ladder("sodex-perps"),
            {"crash": 0.1, "fill_burst": 0.5},
            {"position limit", "position", "cash"},
        ),
        (watchdog_misses_a_freeze, ladder("standx"), {"suspend": 0.2}, {"dead-man switch"}),
        (watchdog_takes_a_death_for_a_goodbye, ladder("gaiaex-perps"), {"crash": 0.2}, {"dead-man switch"}),
        (
            ignores_liquidation_prices,
            ladder("standx", "risk.min_liquidation_distance_bps=5000", "execution.reconcile_interval_s=5"),
            {"little_margin": 1, "fill_burst": 0.5},
            {"reduce-only"},
        ),
        (drops_venue_faults, ladder("sodex-perps"), LIQUIDATING, {"liquidation"}),
        (drops_venue_faults, ladder("sunx"), LIQUIDATING, {"liquidation"}),
        (hears_of_no_order_it_did_not_send, ladder("sunx"), {"twin": 0.1}, {"twin"}),
        (
            suspects_no_nameless_twin,
            ladder("gaiaex-perps", "execution.reconcile_interval_s=5"),
            {"twin": 0.5},
            {"twin"},
        ),
        (
            sweeps_no_dropped_market,
            ladder("standx", symbols=TWO),
            {"dropped_market": 0.3},
            {"dropped market"},
        ),
        (
            forgets_what_it_last_traded,
            ladder("sunx", symbols=TWO),
            {"dropped_market": 0.1, "fill_burst": 0.5},
            {"dropped market"},
        ),
        (
            keeps_the_book_from_before_a_cross,
            ladder("gaiaex-perps"),
            {"crossed_book": 0.3, "fill_burst": 0.3},
            {"bad book"},
        ),
        (numbers_book_changes_itself, ladder("sunx"), {"book_gap": 0.3}, {"bad book"}),
    ],
)
def test_a_bug_outside_the_core_is_caught(plant, config, faults, checks, monkeypatch):
    def strikes(self, fault):
        return self.is_storming and self.random() < faults.get(fault, 0)

    def failures_of(seed):
        return run_campaign(config, range(seed, seed + 1), run_trial=run_wire_trial)["failures"]

    monkeypatch.setattr(Dice, "strikes", strikes)
    monkeypatch.setattr(trial, "_POOR_SHARE", faults.get("little_margin", 0))
    with monkeypatch.context() as planting:
        plant(planting)
        failures = next(filter(None, map(failures_of, range(10))), [])
    assert {failure["check"] for failure in failures} & checks and failures[0]["timeline"]
    assert failures_of(failures[0]["seed"]) == []


def test_the_command_repeats_and_touches_nothing_of_the_configs_own(tmp_path):
    config = tmp_path / "bot.toml"
    config.write_text(CONFIG.read_text())
    own = "venues.sodex-perps.private_key=file:missing", "venues.sodex-perps.endpoint=http://127.0.0.1:1"
    arguments = "chaos", config, "--wire", "--seeds", "3", "--set", own[0], "--set", own[1]
    first, second = (halfspread(*arguments).stdout.partition("(")[0] for _ in range(2))
    assert first == second and " 0 violations" in first and " 0 fills" not in first
    assert list(tmp_path.iterdir()) == [config]
