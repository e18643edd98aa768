import contextlib
import itertools
import json
import pickle
import signal
import subprocess
import sys
from concurrent.futures import Future, ThreadPoolExecutor
from decimal import Decimal
from types import SimpleNamespace

import pytest

from halfspread import InputError, load_config, run_backtest
from halfspread.backtest.sweep import sweep as sweep_module
from halfspread.backtest.sweep.search import GridSearch, OptunaSearch
from halfspread.backtest.sweep.space import parse_axes
from halfspread.backtest.sweep.sweep import Sweep
from halfspread.backtest.sweep.workers import Workers, dask_workers, local_workers
from halfspread.data import recording
from halfspread.times import time_ns
from tests.support.command import halfspread, halfspread_json, wait_for
from tests.support.recordings import synthetic_recording
from tests.support.shared import ROOT

CONFIG = ROOT / "configs/backtest.toml"
SPREADS = "strategy.spread_bps=2,4,8"


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return synthetic_recording(tmp_path_factory.mktemp("sweep"), seconds=10)


def sweep(
    data, search=SPREADS, out=None, overrides=(), split="+6s", config=CONFIG, workers=None, progress=float
):
    search = GridSearch(parse_axes([search])) if isinstance(search, str) else search
    with workers or ThreadPoolExecutor(1) as pool:
        pool = pool if isinstance(pool, Workers) else Workers(pool, 1)
        return Sweep(config, overrides, [data], (None, split, None), out).run(search, pool, 2, progress)


def test_a_grid_ranks_on_training_and_each_figure_is_that_of_a_plain_backtest(data):
    result = halfspread_json(
        "sweep", CONFIG, "--data", data, "--param", SPREADS, "--split", "+6s", "--top", 2
    )
    trials = result["trials"]
    pnls = [Decimal(trial["train"]["pnl"]) for trial in trials]
    assert pnls == sorted(set(pnls), reverse=True) and len(pnls) == 3 and trials[2]["held_out"] is None
    for trial in (*trials[:2], result["baseline"]):
        config = load_config(CONFIG, [f"{key}={value}" for key, value in trial["params"].items()])
        assert trial["train"]["pnl"] == run_backtest(config, data, end="+6s").summary["pnl"]
        assert trial["held_out"]["pnl"] == run_backtest(config, data, start="+6s").summary["pnl"]


def test_the_printed_ranges_give_the_same_figures_in_a_backtest(data):
    result = sweep(data, "strategy.spread_bps=2", split="47.123456789%")
    assert result["ranges"]["train"]["end"] == "2027-01-15T08:00:04.668222222Z"
    assert time_ns(result["ranges"]["train"]["end"], 0) % 10**9 == 668_222_222
    for name, span in result["ranges"].items():
        summary, figures = run_backtest(load_config(CONFIG), data, **span).summary, result["baseline"][name]
        assert (summary["pnl"], summary["orders"]) == (figures["pnl"], figures["orders"])


def test_a_search_cut_short_resumes_to_the_same_result(data, tmp_path):
    def search():
        return OptunaSearch(parse_axes(["strategy.spread_bps=1.0..9.0"]), trials=14, batch=4, seed=1)

    whole = sweep(data, search(), tmp_path, split="+4s")
    path = tmp_path / "sweep.jsonl"
    lines = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(b"".join(lines[:7]) + lines[7][:20])
    resumed = sweep(data, search(), tmp_path, split="+4s")
    assert resumed == whole | {"backtests_run": whole["backtests_run"] - 6}
    assert sweep(data, search(), tmp_path, split="+4s") == whole | {"backtests_run": 0}


def test_optuna_homes_in_on_a_peak():
    search, tried = OptunaSearch(parse_axes(["x=0.0..100.0", "n=1..3", "s=a,b"]), 60, 4, 0), []
    while points := search.ask():
        tried += [float(point[0][2:]) for point in points]
        assert {point[1] for point in points} <= {"n=1", "n=2", "n=3"}
        search.tell([-abs(x - 70) for x in tried[-len(points) :]])
    assert len(tried) == 60 and sorted(abs(x - 70) for x in tried[-20:])[10] < 10


def test_results_are_never_mixed_with_those_of_other_inputs(data, tmp_path):
    strategy, config, out = tmp_path / "mine.py", tmp_path / "bot.toml", tmp_path / "out"
    strategy.write_text("from halfspread.strategies import ladder\nclass Mine(ladder.Ladder): pass\n")
    config.write_text(CONFIG.read_text().replace('"ladder"', '"mine.py"'))
    same = {"data": data, "search": "strategy.levels=1", "out": out, "config": config}
    sweep(**same)
    kept = (out / "sweep.jsonl").read_bytes()
    config.write_text(config.read_text() + "# A comment changes nothing.\n")
    assert sweep(**same)["backtests_run"] == 0
    for change, what in (
        ({"overrides": ["strategy.skew_bps=1"]}, "its config:"),
        ({"split": "+5s"}, "its time ranges:"),
        ({"data": synthetic_recording(tmp_path, seconds=10, seed=2)}, "data:"),
    ):
        with pytest.raises(InputError, match=what):
            sweep(**same | change)
    strategy.write_text(strategy.read_text() + "EDITED = True\n")
    with pytest.raises(InputError, match="its strategy file:"):
        sweep(**same)
    assert (out / "sweep.jsonl").read_bytes() == kept
    (out / "sweep.jsonl").write_bytes(kept.replace(b'"version":1', b'"version":9'))
    with pytest.raises(InputError, match="has version 9"):
        sweep(**same)


def test_failed_trials_are_not_ranked_and_no_key_reaches_a_worker(data, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from halfspread import Strategy\nclass Mine(Strategy):\n    n: int = 1\n"
        "    def quote(self, market):\n        return [] if 1 / self.n else []\n"
    )
    config, sent = tmp_path / "bot.toml", []
    config.write_text(
        "[venues.sodex-perps]\nprivate_key = 'hunter2'\n[strategy]\nname = 'mine.py'\n"
        "[risk]\nmax_order_notional = 1\nmax_position_notional = 1\n"
    )

    class Watched(ThreadPoolExecutor):
        def submit(self, function, trial):
            sent.append(pickle.dumps(trial))
            return super().submit(function, trial)

    good, raised, invalid = sweep(data, "strategy.n=0,x,2", config=config, workers=Watched(1))["trials"]
    assert good["params"] == {"strategy.n": "2"} and good["held_out"] and not raised["held_out"]
    assert "ZeroDivisionError" in raised["train"]["error"] and "whole number" in invalid["train"]["error"]
    assert sent and not any(b"hunter2" in message for message in sent)


def test_a_worker_refuses_data_other_than_the_sweeps(tmp_path):
    data = synthetic_recording(tmp_path, seconds=8)

    class Meddled(ThreadPoolExecutor):
        def submit(self, function, trial):
            (data / "recording.json").write_text((data / "recording.json").read_text() + " ")
            return super().submit(function, trial)

    with pytest.raises(InputError, match="a worker's data differs"):
        sweep(data, "strategy.levels=1", workers=Meddled(1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"search": "strategy.spred_bps=1,2"}, "did you mean `spread_bps`"),
        ({"search": "strategy.spread_bps"}, "write KEY=A,B,C"),
        ({"search": "strategy.spread_bps=1..2"}, "a grid needs LOW..HIGH:STEP"),
        ({"search": "strategy.spread_bps=2..1:1"}, "must be below the second"),
        ({"search": "strategy.spread_bps=1..2:0"}, "step must be above zero"),
        ({"search": "strategy.spread_bps=1..2:x"}, "write values as in"),
        ({"split": "100%"}, "--split 100% must fall between"),
    ],
)
def test_bad_input_is_named_and_leaves_no_folder(data, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        sweep(data, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_a_stepped_range_is_exact():
    assert parse_axes(["k=0.1..0.35:0.1"])[0].values == ("0.1", "0.2", "0.3")


def test_only_a_search_or_a_cluster_needs_the_extra(data, monkeypatch):
    for name in ("optuna", "distributed", "dask"):
        monkeypatch.setitem(sys.modules, name, None)
    assert len(sweep(data, "strategy.levels=1")["trials"]) == 1
    with pytest.raises(InputError, match=r"--trials needs optuna: .*\[sweep\]"):
        OptunaSearch([], 1, 1, 0)
    with pytest.raises(InputError, match=r"--scheduler needs distributed: .*\[sweep\]"):
        sweep(data, workers=dask_workers("tcp://127.0.0.1:1"))


@contextlib.contextmanager
def dask_process(role, *arguments, folder):
    loopback = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *loopback, *map(str, arguments)]
    process = subprocess.Popen([*command, "--scheduler-file", folder / "scheduler.json"], cwd=ROOT)
    try:
        yield
    finally:
        process.kill()
        process.wait()


def test_a_dask_cluster_gives_the_same_result_as_this_machine(data, tmp_path):
    from distributed import Client

    params = ["strategy.spread_bps=1.0..9.0", "strategy.levels=1..3"]
    worker = ("worker", "--no-nanny", "--nthreads", 1, "--local-directory", tmp_path)
    with (
        dask_process("scheduler", "--port", 0, folder=tmp_path),
        dask_process(*worker, folder=tmp_path),
        dask_process(*worker, folder=tmp_path),
    ):
        local = sweep(data, OptunaSearch(parse_axes(params), trials=16, batch=4, seed=7))
        path = tmp_path / "scheduler.json"
        address = json.loads(wait_for(lambda: path.exists() and path.read_text()))["address"]
        with Client(address, set_as_default=False, timeout=90) as client:
            client.wait_for_workers(2, timeout=90)
            command = ["sweep", CONFIG, "--data", data, "--param", params[0], "--param", params[1]]
            command += ["--trials", 16, "--batch", 4, "--seed", 7, "--split", "+6s", "--top", 2]
            remote = json.loads(halfspread(*command, "--scheduler", address, "--json").stdout)
            executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert remote == local | {"timing": remote["timing"]}
    assert len(executed) == 2 and min(executed.values()) > 0
    assert remote["backtests_run"] >= 16 > sum(executed.values()), "each task is a group of trials"
    assert all(name.startswith("tcp://127.0.0.1:") for name in (address, *executed))


@pytest.mark.parametrize("address", ["ftp://127.0.0.1:1", "127.0.0.1", "127.0.0.1:99999"])
def test_a_malformed_scheduler_address_is_named(data, address):
    with pytest.raises(InputError, match="takes an address such as"):
        sweep(data, workers=dask_workers(address))


def test_a_second_ctrl_c_cannot_interrupt_the_workers_shutdown():
    before, cleaned_up = signal.getsignal(signal.SIGINT), False
    with pytest.raises(KeyboardInterrupt), local_workers(1):
        try:
            signal.raise_signal(signal.SIGINT)
        finally:
            signal.raise_signal(signal.SIGINT)
            cleaned_up = True
    assert cleaned_up and signal.getsignal(signal.SIGINT) is before


def test_progress_moves_within_a_group_and_every_kind_of_local_worker_agrees(data, monkeypatch):
    monkeypatch.setattr(recording, "_BATCH_BYTES", 1)
    shares = []
    here = sweep(data, workers=local_workers(1), progress=shares.append)
    assert shares == sorted(shares) and (shares[0], shares[-1]) == (0, 1)
    assert max(later - share for share, later in itertools.pairwise(shares)) < 1 / 7, "less than one trial"
    with local_workers(2) as pool:
        assert sweep(data, workers=contextlib.nullcontext(pool)) == here
        assert pool.trials_played() == pytest.approx(here["backtests_run"])


def test_progress_follows_the_count_of_other_processes():
    future, counts, told = Future(), iter([10, 10.5, 11.5, 12]), []
    executor = SimpleNamespace(submit=lambda task, group: future)

    def progress(played):
        told.append(played)
        if played == 1.5:
            future.set_result(["one", "two"])

    ended = Workers(executor, 2, trials_played=counts.__next__).run(["group"], progress)
    assert list(ended) == [(0, ["one", "two"])] and told == [0.5, 1.5, 2]


def test_ctrl_c_in_this_process_keeps_the_groups_that_ended(data, tmp_path, monkeypatch):
    monkeypatch.setattr(sweep_module, "_LARGEST_GROUP", 2)

    def interrupt(share):
        if share > 2 / 7:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        sweep(data, out=tmp_path, workers=local_workers(1), progress=interrupt)
    assert sweep(data, out=tmp_path) == sweep(data) | {"backtests_run": 5}


def test_a_config_is_loaded_once_for_each_trial_and_batch_and_a_change_stops_the_sweep(
    data, tmp_path, monkeypatch
):
    loads = []
    monkeypatch.setattr(sweep_module, "load_config", lambda *given: loads.append(1) or load_config(*given))
    sweep(data, OptunaSearch(parse_axes(["strategy.spread_bps=1.0..9.0"]), trials=6, batch=2, seed=1))
    backtests, batches, at_the_start = 6 + 2 + 2, 3 + 1, 2
    assert len(loads) == backtests + batches + at_the_start
    config = tmp_path / "bot.toml"
    config.write_text(CONFIG.read_text())
    with pytest.raises(InputError, match="was changed during the sweep"):
        changed = CONFIG.read_text().replace("levels = 2", "levels = 3")
        sweep(data, config=config, progress=lambda share: config.write_text(changed))


COUNTING = """
import itertools, random
from halfspread import Quote, Strategy
random.seed(3)
calls = itertools.count()
class Counting(Strategy):
    def quote(self, market):
        edge = (1 + next(calls) / 10 + random.random()) / 10_000
        return [Quote.bid(market.mid * (1 - edge), 200 / market.mid)]
"""


@pytest.fixture
def counting(tmp_path):
    (tmp_path / "counting.py").write_text(COUNTING)
    config = tmp_path / "bot.toml"
    text = CONFIG.read_text()
    config.write_text(text[: text.index("name =")] + 'name = "counting.py"\n' + text[text.index("[risk]") :])
    return config


def test_a_backtest_takes_over_no_variables_from_the_one_before_it(data, counting):
    config = load_config(counting)
    first, second = (run_backtest(config, data).fills for _ in range(2))
    assert first and first == second


def test_a_trial_that_runs_alone_also_has_its_own_copy_of_the_strategy_file(data, counting, monkeypatch):
    latencies = "backtest.order_latency_ms=10,20,30"
    together = sweep(data, latencies, config=counting)
    assert together["baseline"]["train"]["fills"]
    monkeypatch.setattr(sweep_module, "_LARGEST_GROUP", 1)
    assert sweep(data, latencies, config=counting) == together
