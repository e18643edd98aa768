"""Chaos finds nothing in the real core, and the command says what it found."""

import tomllib

import pytest

from halfspread import load_config
from halfspread.chaos.campaign import run_campaign, run_drawn, tally
from halfspread.chaos.dice import HARMLESS, RARE, TROUBLES, Dice
from halfspread.chaos.drawn_config import as_toml, draw_config
from halfspread.chaos.oracles.referee import Referee
from halfspread.connectors.registry import VENUES
from halfspread.engine.market import Market
from halfspread.engine.quoter import Quoter
from halfspread.engine.reasons import Reason
from tests.support.command import halfspread
from tests.support.shared import ROOT

CONFIG = ROOT / "configs/backtest.toml"


@pytest.mark.parametrize("seeds", [range(1, 25), range(25, 49), range(49, 73)], ids=str)
def test_the_core_survives_drawn_configs(seeds, tmp_path):
    result = tally((seed, run_drawn(seed, tmp_path)) for seed in seeds)
    assert result["failures"] == [] and result["fills"] > 3 * len(seeds)


def test_every_fault_can_strike(monkeypatch):
    monkeypatch.setattr(Dice, "strikes", lambda self, fault: self.is_storming and self.random() < 0.02)
    struck = set(run_campaign(load_config(CONFIG), range(18), all_venues=True)["faults_by_kind"])
    assert {
        *HARMLESS,
        *TROUBLES,
        *RARE,
        "trend",
        "price_gap",
        "hollow_book",
        "empty_side",
        "stub_order",
        "funding",
    } <= struck


def test_drawn_configs_reach_every_venue_and_strategy():
    configs = [tomllib.loads(as_toml(draw_config(seed))) for seed in range(300)]
    pairs = {(config["venues"]["one"]["kind"], config["strategy"]["name"]) for config in configs}
    assert {kind for kind, name in pairs if name == "cross_venue"} == set(VENUES)
    assert len({name for _, name in pairs}) == 6
    assert any(config["strategy"].get("levels") == 20 for config in configs)


def test_a_seed_repeats_exactly():
    first, second = (
        run_campaign(load_config(CONFIG), range(3), all_venues=True) | {"timing": None} for _ in range(2)
    )
    assert first == second


def test_the_storm_waits_for_a_strategy_that_warms_up():
    config = load_config(ROOT / "configs/strategies/glft.toml", ["strategy.warmup_s=60"])
    result = run_campaign(config, range(1, 3))
    assert result["failures"] == [] and result["orders"] > 10


def test_a_watch_only_venue_is_an_ordinary_market():
    leader = ('venues.binance-perps.symbols=["ETHUSDT"]', "strategy.fair_price=binance-perps:ETHUSDT")
    result = run_campaign(load_config(CONFIG, leader), range(6), all_venues=True)
    assert result["failures"] == [] and result["fills"] > 10


def test_a_market_is_dropped_with_orders_and_a_position_and_comes_back(monkeypatch):
    on_drop, left = Referee.on_drop, set()

    def note_what_is_left(self, name, saved):
        listing = self.evidence.markets[name].listing
        left.add((bool(listing.matcher.resting), bool(listing.position)))
        on_drop(self, name, saved)

    monkeypatch.setattr(Referee, "on_drop", note_what_is_left)
    monkeypatch.setattr(Dice, "strikes", lambda self, fault: fault == "crash" and self.random() < 0.1)
    config = load_config(CONFIG, ['venues.sodex-perps.symbols=["A", "B"]'])
    result = run_campaign(config, range(6), all_venues=True)
    assert result["failures"] == [] and (True, True) in left and result["faults_by_kind"]["market_returned"]


def test_others_order_at_a_price_that_we_have_just_left_is_no_false_alarm():
    config = load_config(
        CONFIG, ["risk.max_position_notional=500", "strategy.stop_loss_bps=10", "strategy.spread_bps=60"]
    )
    assert run_campaign(config, range(139, 140), all_venues=True)["failures"] == []


def run_strategy(folder, body):
    source = (
        f"from halfspread import Strategy\nclass S(Strategy):\n    def quote(self, market):\n        {body}\n"
    )
    (folder / "own.py").write_text(source)
    strategy = f'strategy={{name="{folder / "own.py"}"}}'
    return halfspread("chaos", CONFIG, "--seeds", "7-8", "--set", strategy, status=1).stderr


def test_a_failure_prints_its_timeline_and_the_seed_that_repeats_it(tmp_path):
    error = run_strategy(tmp_path, "1 / 0")
    assert "ZeroDivisionError" in error and "--seeds 7 --set" in error and "0.00 s  the bot starts" in error


def test_a_run_with_no_order_fails(tmp_path):
    assert "sent no order" in run_strategy(tmp_path, "return []")


def test_one_markets_quota_does_not_excuse_anothers_silence(monkeypatch):
    activity = {"sodex-perps:A": Reason.QUOTA_RESERVE, "sodex-perps:B": Reason.DISPUTED}
    monkeypatch.setattr(Quoter, "_intents", lambda self: [])
    monkeypatch.setattr(Market, "activity", lambda self, side: activity[self.name])
    trial_config = load_config(CONFIG, ['venues.sodex-perps.symbols=["A", "B"]'])
    failures = run_campaign(trial_config, range(4))["failures"]  # A poor account excuses both markets.
    assert {failure["detail"][:27] for failure in failures} == {"sodex-perps:B: no bid rests"}
