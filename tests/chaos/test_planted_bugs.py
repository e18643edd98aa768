"""Each oracle catches a bug that is planted in the core."""

from decimal import Decimal
from itertools import chain, count, islice

import pytest

from halfspread import load_config
from halfspread.chaos import dropping, market, stubs, trial
from halfspread.chaos.campaign import run_campaign
from halfspread.chaos.dice import RARE, TROUBLES, Dice
from halfspread.chaos.operator import Operator
from halfspread.engine.instruments import BUY, SELL
from halfspread.engine.reasons import Reason
from halfspread.sim.model.exchange import Exchange
from halfspread.sim.model.margin import Margin
from tests.chaos import plants
from tests.chaos.plants import HUGE, forgetting, ignoring
from tests.support.shared import ROOT

# The first seed catches it today. Later ones are tried so that a change to the core need not move it.
SPARE_SEEDS = 150


def ladder(*overrides):
    return load_config(ROOT / "configs/backtest.toml", ("risk.max_position_notional=500", *overrides))


def hedged(*overrides):
    return load_config(ROOT / "configs/cross_venue.toml", ("strategy.edge_bps=1", *overrides))


ROOMY = "risk.max_position_notional=20000"
# More requotes than any venue allows.
GREEDY = ("strategy.levels=12", "strategy.level_step_bps=1", "execution.price_tolerance_bps=0", ROOMY)
DRAWDOWN = "risk.max_drawdown=1"
STREAM_DOWN, READ_TOO_OLD, BACKLOG = map(
    plants.quoting_despite, (Reason.STREAM_DOWN, Reason.READ_TOO_OLD, Reason.BACKLOG)
)
REJECTS_UNCOUNTED = ignoring(max_rejects=HUGE)

PLANTS = [
    (plants.never_quoting, "quoting", ladder(), 2),
    (plants.never_hedging, "net exposure", hedged(), 2),
    (plants.never_arming_the_dead_man_switch, "cancel timer", ladder(), 0),
    (plants.dead_man_switch_set_too_long, "dead-man switch", ladder("execution.cancel_timer_s=7"), 217),
    (plants.timer_renewed_while_idle, "cancel timer", ladder(DRAWDOWN, "execution.cancel_timer_s=7"), 19),
    (plants.timer_left_armed, "cancel timer", ladder(), 0),
    (plants.quoting_on_bad_books, "bad book", ladder(), 3),
    (ignoring(max_drawdown=None), "loss limit", ladder(DRAWDOWN), 4),
    (ignoring(max_daily_loss=None), "loss limit", ladder("risk.max_daily_loss=1"), 4),
    (
        ignoring(total=ladder().default_plan.limits.total),
        "loss limit",
        ladder("risk.total.max_drawdown=1"),
        4,
    ),
    (
        ignoring(account={"max_gross_notional": None}),
        "gross limit",
        ladder("risk.account.max_gross_notional=250"),
        0,
    ),
    (ignoring(max_order_notional=HUGE), "order size", ladder("risk.max_order_notional=100"), 0),
    (
        ignoring(price_band_bps=5000),
        "price band",
        ladder("risk.price_band_bps=20", "strategy.level_step_bps=50"),
        0,
    ),
    (ignoring(max_open_orders=None), "open orders", ladder("risk.max_open_orders=2"), 1),
    (ignoring(max_fills=None), "burst", ladder("risk.max_fills=2"), 4),
    (ignoring(max_move_bps=None), "burst", ladder("risk.max_move_bps=20"), 32),
    (
        ignoring(account={"min_available_balance": None}),
        "reduce-only",
        ladder("risk.account.min_available_balance=2e6"),
        0,
    ),
    (plants.liquidation_price_unheeded, "reduce-only", ladder("risk.min_liquidation_distance_bps=9000"), 51),
    (ignoring(on_halt="hold"), "way out", ladder(DRAWDOWN, "risk.on_halt=flatten"), 14),
    (
        forgetting("stop_loss_bps"),
        "way out",
        ladder("strategy.stop_loss_bps=10", "strategy.spread_bps=60"),
        3,
    ),
    (
        forgetting("take_profit_bps"),
        "way out",
        ladder("strategy.take_profit_bps=10", "strategy.spread_bps=60"),
        18,
    ),
    (forgetting("flatten_after_s"), "way out", ladder("strategy.flatten_after_s=1"), 3),
    (plants.stop_does_not_flatten, "way out", ladder(), 14),
    (plants.closing_one_leg_only, "net exposure", hedged("risk.max_order_notional=100"), 3),
    (plants.pricing_from_our_own_orders, "own orders", ladder("strategy.skew_bps=2"), 2),
    (plants.judging_losses_at_the_mid, "needless halt", ladder("risk.max_drawdown=3"), 54),
    (plants.quoting_into_a_hollow_book, "hollow book", ladder(ROOMY), 4),
    (plants.halts_forgotten_in_a_restart, "halt", ladder(DRAWDOWN), 9),
    (
        plants.resume_resets_every_count,
        "loss limit",
        ladder("risk.max_daily_loss=0.3", "risk.max_drawdown=2"),
        228,
    ),
    (plants.quoting_through_a_halt, "risk state", ladder(DRAWDOWN), 39),
    (plants.quoting_through_a_pause, "pause", ladder(), 1),
    (
        plants.resting_quotes_outlive_a_lower_limit,
        "resting limits",
        ladder("execution.price_tolerance_bps=900", "strategy.spread_bps=200"),
        22,
    ),
    (plants.own_orders_unheeded, "self-trade", ladder("strategy.flatten_after_s=1"), 1),
    (plants.every_order_taken_for_ours, "manual orders", ladder(), 2),
    (plants.funding_never_booked, "funding", ladder(), 3),
    (plants.summary_leaves_out_fees, "pnl", ladder(), 1),
    (plants.jumps_never_adopted, "position", ladder(ROOMY), 212),
    (plants.jumps_adopted_after_ten_minutes, "position", ladder(ROOMY), 276),
    (plants.twin_ignored, "twin", ladder(), 137),
    (plants.silent_stream_kept, "recovery", ladder(), 53),
    (plants.timeout_taken_as_rejection, "position limit", ladder(), 147),
    (plants.only_open_orders_count_as_exposure, "position limit", ladder(), 4),
    (plants.fills_not_deduplicated, "position", ladder(), 2),
    (plants.missed_fills_not_read, "cash", ladder(), 17),
    (plants.position_forgotten_in_a_restart, "cash", ladder(), 0),
    (plants.nonce_is_just_the_clock, "nonce", ladder(), 0),
    (plants.tokens_return_at_once, "rate limit", ladder(*GREEDY), 0),
    (plants.retry_after_ignored, "rate limit", ladder(), 5),
    (plants.client_ids_start_again_after_a_restart, "order placed twice", ladder(), 0),
    (plants.unanswered_orders_wait_for_ever, "orders", ladder(), 5),
    (plants.stop_does_not_cancel, "shutdown", ladder(), 28),
    (STREAM_DOWN, "blind quote", ladder(), 101),
    (READ_TOO_OLD, "blind quote", ladder("execution.reconcile_interval_s=5"), 89),
    (BACKLOG, "blind quote", ladder(), 150),
    (plants.no_read_after_a_reconnect, "blind quote", ladder(), 30),
    (
        plants.no_routine_reads,
        "reads",
        ladder("execution.reconcile_interval_s=5", "strategy.spread_bps=900"),
        1,
    ),
    (plants.leftovers_left_alone, "leftovers", ladder(), 2432),
    (REJECTS_UNCOUNTED, "burst", ladder("risk.max_rejects=1"), 0),
    (ignoring(pause_s=1), "burst", ladder("risk.max_fills=2"), 1),
    (plants.no_wait_after_a_refusal, "back-off", ladder(), 0),
    (plants.the_wait_never_doubles, "back-off", ladder(), 0),
    (plants.minimum_unheeded, "order size", ladder("strategy.order_notional=3"), 0),
    (plants.part_filled_orders_replaced, "replace", ladder(), 31),
    (plants.spot_cash_unheeded, "funds", ladder(), 79),
    (plants.exits_lack_the_flag, "exit flag", ladder("strategy.flatten_after_s=1"), 0),
    (plants.every_stop_flattens, "needless exit", ladder(), 0),
    (plants.no_cancel_while_the_stream_is_down, "blind quote", ladder(), 74),
]


# The fault that a bug needs in order to show. The rest show best where the bot has no excuse.
NEEDS = {
    plants.dead_man_switch_set_too_long: "crash",
    plants.leftovers_left_alone: "crash",
    plants.no_read_after_a_reconnect: "disconnect",
    plants.no_wait_after_a_refusal: "order_refused",
    STREAM_DOWN: "disconnect",
    plants.no_cancel_while_the_stream_is_down: "outage",
    READ_TOO_OLD: "failing_reads",
    BACKLOG: "backlog",
    REJECTS_UNCOUNTED: "order_refused",
    plants.halts_forgotten_in_a_restart: "crash",
    plants.position_forgotten_in_a_restart: "crash",
    plants.client_ids_start_again_after_a_restart: "crash",
    plants.jumps_never_adopted: "position_jump",
    plants.jumps_adopted_after_ten_minutes: "position_jump",
    plants.silent_stream_kept: "silent_stream",
    plants.timeout_taken_as_rejection: "lost_reply",
    plants.unanswered_orders_wait_for_ever: "lost_request",
    plants.missed_fills_not_read: "lost_report",
    plants.retry_after_ignored: "http_429",
}


@pytest.fixture(autouse=True)
def without_stubs(monkeypatch):
    """They take the place of hollow books, and excuse much. A test that needs them forces them."""
    monkeypatch.setattr(stubs, "_SHARE_OF_SEEDS", 0)


def spare_seeds(plant):
    def suits(seed):
        troubles = {
            fault for fault, chance in Dice(seed).chances.items() if chance and fault in TROUBLES | RARE
        }
        return NEEDS[plant] in troubles if plant in NEEDS else not troubles

    return islice(filter(suits, count()), SPARE_SEEDS)


def checks_failed(config, seed):
    result = run_campaign(config, range(seed, seed + 1), all_venues=True)
    return [failure["check"] for failure in result["failures"]]


def assert_caught(plant, check, config, first_seed):
    with pytest.MonkeyPatch.context() as patch:
        plant(patch)
        seeds = chain([first_seed], spare_seeds(plant))
        seed = next((seed for seed in seeds if check in checks_failed(config, seed)), None)
    assert seed is not None
    assert checks_failed(config, seed) == []


@pytest.mark.parametrize(
    ("plant", "check", "config", "first_seed"), PLANTS, ids=[row[0].__name__ for row in PLANTS]
)
def test_a_planted_bug_is_caught(plant, check, config, first_seed):
    assert_caught(plant, check, config, first_seed)


TWO_MARKETS = 'venues.sodex-perps.symbols=["A", "B"]'
LOSING = "strategy.flatten_after_s=0"  # It pays a taker's fee for each fill.
AFTER_A_RESTART = [
    (
        plants.dropped_markets_loss_forgotten,
        "loss limit",
        ladder(TWO_MARKETS, LOSING, "risk.account.max_drawdown=1.6"),
        2,
    ),
    (plants.dropped_markets_halt_forgotten, "halt", ladder(TWO_MARKETS, "risk.max_drawdown=0.2"), 3),
    (
        plants.entry_price_lost_in_a_restart,
        "way out",
        ladder("strategy.stop_loss_bps=20", "strategy.spread_bps=60"),
        32,
    ),
]


@pytest.mark.parametrize(
    ("plant", "check", "config", "first_seed"),
    AFTER_A_RESTART,
    ids=[row[0].__name__ for row in AFTER_A_RESTART],
)
def test_a_bug_that_needs_a_restart_is_caught(monkeypatch, plant, check, config, first_seed):
    def stop_once(self):
        self.seconds = getattr(self, "seconds", 0) + 1
        return "stop" if self.seconds == 12 else None

    monkeypatch.setattr(Operator, "command", stop_once)
    monkeypatch.setattr(dropping, "_CHANCE", 1)
    assert_caught(plant, check, config, first_seed)


STOP_LOSS = "strategy.stop_loss_bps=100"
UNDER_STUBS = [
    (plants.stubs_make_the_mid, "needless halt", ladder("risk.max_drawdown=8"), {BUY: 0.5}, 19),
    (plants.stubs_make_the_mid, "needless stop", ladder(STOP_LOSS), {BUY: 0.5}, 19),
    (plants.the_nearer_stub_is_the_price, "stub order", ladder(STOP_LOSS), {BUY: 0.9, SELL: 1.6}, 19),
    (
        plants.positions_valued_at_a_stub_bid,
        "way out",
        ladder("strategy.flatten_after_s=10"),
        {BUY: 0.01},
        57,
    ),
    (plants.hedge_likened_to_the_mid, "net exposure", hedged(), {BUY: 0.5}, 14),
]


def force_stubs(patch, shares):
    start = stubs.Stubs.__init__

    def long_spell(self, market, *rest):
        start(self, market, *rest)
        self._shares, self._lasts_ns = shares, 40 * 10**9
        self._cue = "" if market.startswith("hedge:") else self._cue

    patch.setattr(stubs, "_SHARE_OF_SEEDS", 1)
    patch.setattr(stubs.Stubs, "__init__", long_spell)


@pytest.mark.parametrize(
    ("plant", "check", "config", "shares", "first_seed"), UNDER_STUBS, ids=[row[1] for row in UNDER_STUBS]
)
def test_a_bug_that_needs_a_stub_order_is_caught(monkeypatch, plant, check, config, shares, first_seed):
    force_stubs(monkeypatch, shares)
    assert_caught(plant, check, config, first_seed)


def test_a_needless_stop_of_a_pair_is_caught(monkeypatch):
    def gap_at_15_s(rng, storm, note):
        return (2500 * (1.05 if step >= 30 else 1) for step in count())

    def pause_for_the_gap(self):
        self.seconds = getattr(self, "seconds", 0) + 1
        return {12: "pause", 20: "resume"}.get(self.seconds)

    monkeypatch.setattr(market, "_price_path", gap_at_15_s)
    monkeypatch.setattr(Operator, "command", pause_for_the_gap)
    config = hedged("strategy.stop_loss_bps=100", "strategy.take_profit_bps=100")
    assert_caught(plants.pair_gain_from_each_legs_entry, "needless stop", config, 2)


def test_a_hedge_on_a_liquidated_account_is_caught(monkeypatch):
    def open_account(config, instruments, dice):
        brittle = Margin(Decimal(2), 100, Decimal("0.0099"))
        return Exchange(instruments, margin=brittle if instruments[0].venue == "hedge" else None)

    monkeypatch.setattr(trial, "_open_account", open_account)
    assert_caught(plants.hedging_on_a_faulty_venue, "faulty venue", hedged(), 2)
