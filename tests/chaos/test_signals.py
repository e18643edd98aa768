"""Chaos feeds a user's strategy the signals that it asks for, and the limits hold against wild ones."""

import pytest

from halfspread import load_config
from halfspread.chaos.campaign import run_campaign
from halfspread.chaos.signals import SIGNAL_FAULTS
from tests.chaos.plants import HUGE, ignoring
from tests.support.shared import ROOT

SKEWED = """
from halfspread import Quote, Strategy, Withhold

class Skewed(Strategy):
    def quote(self, market):
        skew, boost = market.signal("skew"), market.signal("boost")
        if skew is None or skew.age_s > 5:
            return [Withhold("no fresh skew")]
        centre, size = market.mid * (1 + skew.value / 10_000), 0.05 + abs(boost.value) / 100
        return [Quote.bid(centre * 0.9998, size), Quote.ask(centre * 1.0002, size)]
"""


def campaign(folder, source, seeds):
    (folder / "own.py").write_text(source)
    overrides = f'strategy={{name="{folder / "own.py"}"}}', 'venues.external.socket="unused.sock"'
    return run_campaign(load_config(ROOT / "configs/backtest.toml", overrides), seeds, all_venues=True)


def test_a_strategy_that_needs_signals_trades_through_every_fault_of_them(tmp_path):
    result = campaign(tmp_path, SKEWED, range(6))
    assert result["failures"] == [] and result["fills"] > 6
    assert set(SIGNAL_FAULTS) <= set(result["faults_by_kind"])


@pytest.mark.parametrize(
    ("plant", "check"),
    [(ignoring(price_band_bps=9000), "price band"), (ignoring(max_order_notional=HUGE), "order size")],
)
def test_a_limit_that_lets_a_wild_signal_through_is_caught(plant, check, tmp_path, monkeypatch):
    plant(monkeypatch)
    assert check in {failure["check"] for failure in campaign(tmp_path, SKEWED, range(6))["failures"]}


def test_a_strategy_that_fails_on_an_old_signal_is_caught(tmp_path):
    source = SKEWED.replace('return [Withhold("no fresh skew")]', "return [] if skew is None else 1 / 0")
    assert {failure["check"] for failure in campaign(tmp_path, source, range(3))["failures"]} == {"strategy"}
