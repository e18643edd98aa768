"""Chaos over the wire: the whole bot survives it, and it sees bugs in the parts that only it runs."""

import json

import pytest

from halfspread.chaos.campaign import run_campaign, run_drawn, tally
from halfspread.chaos.dice import Dice
from halfspread.chaos.wire.trial import run_wire_trial
from halfspread.connectors.contract import Connector
from halfspread.connectors.sodex.connector import SodexConnector
from halfspread.engine.events import Outcome, Verdict
from halfspread.live.state.store import Store
from halfspread.live.watchdog import child
from halfspread.live.watchdog.switch import Watchdog
from tests.support.command import halfspread
from tests.support.configs import config_from
from tests.support.shared import ROOT

CONFIG = ROOT / "configs/backtest.toml"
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
    ],
)
def test_a_bug_outside_the_core_is_caught(plant, config, faults, checks, monkeypatch):
    def strikes(self, fault):
        return self.is_storming and self.random() < faults.get(fault, 0)

    def failures_of(seed):
        return run_campaign(config, range(seed, seed + 1), run_trial=run_wire_trial)["failures"]

    monkeypatch.setattr(Dice, "strikes", strikes)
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
