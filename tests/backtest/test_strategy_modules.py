"""Which of a strategy's modules a backtest loads afresh, and which it shares with the calling program."""

import importlib
import sys

import pytest

from halfspread import load_config, run_backtest
from halfspread.backtest.sweep import sweep as sweep_module
from halfspread.backtest.sweep.search import GridSearch
from halfspread.backtest.sweep.space import parse_axes
from halfspread.backtest.sweep.workers import Workers
from halfspread.engine.errors import InputError
from halfspread.strategies.loader import load_strategy, source_files
from tests.support.recordings import synthetic_recording
from tests.support.shared import ROOT

STRATEGY = """
import knobs
from halfspread import Quote, Strategy
class Mine(Strategy):
    def quote(self, market):
        knobs.mids.append(market.mid)
        edge = (knobs.edge_bps + len(knobs.mids) / 10) / 10_000
        return [Quote.bid(market.mid * (1 - edge), 200 / market.mid)]
"""


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return synthetic_recording(tmp_path_factory.mktemp("modules"), seconds=10)


@pytest.fixture
def bot(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "knobs.py").write_text("edge_bps = 1\nmids = []\n")
    (tmp_path / "mine.py").write_text(STRATEGY)
    text = (ROOT / "configs/backtest.toml").read_text()
    path = tmp_path / "bot.toml"
    path.write_text(text[: text.index("name =")] + 'name = "mine.py"\n' + text[text.index("[risk]") :])
    yield path
    sys.modules.pop("knobs", None)


@pytest.fixture(params=["script", "notebook"])
def program_beside_it(request, bot, monkeypatch):
    monkeypatch.chdir(bot.parent)
    sys.path.insert(0, str(bot.parent) if request.param == "script" else "")


def test_a_program_sets_and_reads_a_module_that_its_strategy_imports(data, bot, program_beside_it):
    config = load_config(bot)
    knobs = importlib.import_module("knobs")
    assert run_backtest(config, data).fills and knobs.mids
    knobs.edge_bps = 300
    assert not run_backtest(config, data).fills
    assert [path.name for path in source_files(config.default_plan.strategy)] == ["mine.py", "knobs.py"]


def test_a_shared_module_is_loaded_again_once_it_is_edited(data, bot, program_beside_it):
    config = load_config(bot)
    assert run_backtest(config, data).fills
    (bot.parent / "knobs.py").write_text("edge_bps = 300\nmids = []\n")
    assert not run_backtest(config, data).fills


def test_a_module_off_the_programs_path_is_loaded_afresh(data, bot):
    config = load_config(bot)
    first, second = (run_backtest(config, data).fills for _ in range(2))
    assert first and first == second


def test_a_sweeps_trials_share_no_module_even_on_the_programs_path(data, bot, program_beside_it, monkeypatch):
    def sweep():
        search = GridSearch(parse_axes(["backtest.order_latency_ms=10,20"]))
        return sweep_module.Sweep(bot, (), [data], (None, "+6s", None), None).run(
            search, Workers(None, 1), 1, float
        )

    together = sweep()
    monkeypatch.setattr(sweep_module, "_LARGEST_GROUP", 1)
    assert together["baseline"]["train"]["fills"] and sweep() == together


def second_bot(bot, name, strategy):
    (file := bot.parent / name).parent.mkdir(exist_ok=True)
    file.write_text(strategy)
    (path := bot.with_name("second.toml")).write_text(bot.read_text().replace("mine.py", name))
    return load_config(path)


def test_an_edit_reaches_every_strategy_that_imports_the_module(data, bot, program_beside_it):
    load_config(bot)
    config = second_bot(bot, "second.py", STRATEGY.replace("knobs.mids.append(market.mid)", ""))
    assert run_backtest(config, data).fills
    (bot.parent / "knobs.py").write_text("edge_bps = 300\nmids = []\n")
    assert not run_backtest(config, data).fills
    importlib.import_module("knobs").edge_bps = 1
    assert run_backtest(config, data).fills


def test_a_strategy_from_another_folder_leaves_a_shared_module_alone(data, bot, program_beside_it):
    config = load_config(bot)
    knobs = importlib.import_module("knobs")
    second_bot(bot, "other/second.py", STRATEGY.replace("import knobs", ""))
    knobs.edge_bps = 300
    assert not run_backtest(config, data).fills


def test_a_folder_is_shared_when_the_program_adds_it_after_loading_the_config(data, bot):
    config = load_config(bot)
    sys.path.insert(0, str(bot.parent))
    importlib.import_module("knobs").edge_bps = 300
    assert not run_backtest(config, data).fills


def test_a_module_is_loaded_afresh_though_its_strategy_first_failed_to_load(data, bot):
    (bot.parent / "mine.py").write_text(STRATEGY + "typo\n")
    with pytest.raises(InputError, match="typo"):
        load_config(bot)
    (bot.parent / "mine.py").write_text(STRATEGY)
    config = load_config(bot)
    first, second = (run_backtest(config, data).fills for _ in range(2))
    assert first and first == second


@pytest.mark.parametrize("broken", ["knobs.py", "mine.py"])
def test_a_running_bot_notices_an_edited_module_after_a_failed_load(bot, broken):
    name, file = str(bot.parent / "mine.py"), bot.parent / broken
    running, text = load_strategy(name), file.read_text()
    file.write_text("not Python at all\n")
    with pytest.raises(InputError, match="SyntaxError"):
        load_strategy(name)
    file.write_text(text)
    assert load_strategy(name) is running
    (bot.parent / "knobs.py").write_text("edge_bps = 300\nmids = []\n")
    assert load_strategy(name).quote.__globals__["knobs"].edge_bps == 300


def test_undoing_an_edit_that_imported_another_module_restores_the_running_strategy(bot):
    file = bot.parent / "mine.py"
    running = load_strategy(str(file))
    (bot.parent / "more_knobs.py").write_text("size = 2\n")
    file.write_text(STRATEGY + "import more_knobs\ntypo\n")
    with pytest.raises(InputError, match="typo"):
        load_strategy(str(file))
    file.write_text(STRATEGY)
    assert load_strategy(str(file)) is running


@pytest.mark.parametrize("is_restored_first", [True, False])
def test_an_edited_module_is_noticed_after_an_edit_that_dropped_its_import(bot, is_restored_first):
    file = bot.parent / "mine.py"
    running = load_strategy(str(file))
    file.write_text("")
    with pytest.raises(InputError, match="defines no subclass"):
        load_strategy(str(file))
    file.write_text(STRATEGY)
    if is_restored_first:
        assert load_strategy(str(file)) is running
        assert vars(sys.modules[running.__module__])[running.__name__] is running  # As pickle needs.
    (bot.parent / "knobs.py").write_text("edge_bps = 300\nmids = []\n")
    assert load_strategy(str(file)).quote.__globals__["knobs"].edge_bps == 300


def test_a_module_in_a_folder_without_an_init_file_is_loaded_afresh(data, bot):
    (folder := bot.parent / "plain_folder").mkdir()
    knobs = (bot.parent / "knobs.py").rename(folder / "knobs.py")
    config = second_bot(bot, "mine.py", STRATEGY.replace("import knobs", "from plain_folder import knobs"))
    first, second = (run_backtest(config, data).fills for _ in range(2))
    knobs.write_text("edge_bps = 300\nmids = []\n")
    assert not run_backtest(config, data).fills
    assert first and first == second


def test_an_edit_is_noticed_in_a_module_that_the_program_imported_first(data, bot, program_beside_it):
    knobs = importlib.import_module("knobs")
    config = load_config(bot)
    assert run_backtest(config, data).fills
    knobs.mids.clear()
    (bot.parent / "knobs.py").write_text("edge_bps = 300\nmids = []\n")
    assert not run_backtest(config, data).fills


def test_a_strategy_has_its_modules_though_another_imported_them_first(bot):
    (package := bot.parent / "two_deep").mkdir()
    (package / "__init__.py").write_text("from . import inner\n")
    (package / "inner.py").write_text("import knobs\n")
    first, second = bot.parent / "first.py", bot.parent / "second.py"
    for file in (first, second):
        file.write_text(STRATEGY.replace("import knobs", "from two_deep.inner import knobs"))
        load_strategy(str(file))
    assert {path.name for path in source_files(str(second))[1:]} == {"__init__.py", "inner.py", "knobs.py"}
    (bot.parent / "knobs.py").write_text("edge_bps = 300\nmids = []\n")
    assert load_strategy(str(second)).quote.__globals__["knobs"].edge_bps == 300
