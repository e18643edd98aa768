"""A backtest: a config's strategy on recordings."""

import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from halfspread.backtest.downloads import open_recordings
from halfspread.backtest.feed import Data, Feed, Progress, data_paths
from halfspread.backtest.markets import choose_markets
from halfspread.backtest.playing import Run, play_together
from halfspread.config.given_strategy import with_strategy
from halfspread.config.model import Config
from halfspread.engine.errors import InputError
from halfspread.engine.events import Alert, Fill
from halfspread.engine.strategy import Strategy
from halfspread.engine.summary import summarize
from halfspread.runs.observer import ObserverFactory
from halfspread.sim.virtual.capital import with_capital
from halfspread.times import Time


@dataclass(frozen=True)
class BacktestResult:
    summary: dict[str, Any]
    fills: list[Fill]
    alerts: list[Alert]  # The latest thousand.
    tables: dict[str, pa.Table] = field(default_factory=dict)  # `fills` and `series`, if asked for.


def run_backtest(
    config: Config,
    data: Data,
    *,
    start: Time | None = None,
    end: Time | None = None,
    tables: bool = False,
    progress: Progress | None = None,
    recorders: Sequence[ObserverFactory] = (),
    strategy: type[Strategy] | None = None,
) -> BacktestResult:
    """`data` is recordings, or files to import. With `tables`, the result also holds Arrow tables."""
    config = with_strategy(config, strategy)
    if not tables:
        return run_backtests([config], data, start, end, progress, recorders)[0]
    from halfspread.runs.report.run import read_run
    from halfspread.runs.report.tables import fill_table, series_table
    from halfspread.runs.tables.writer import run_tables

    with tempfile.TemporaryDirectory() as folder:
        make_tables = run_tables(Path(folder), "backtest", may_block=True)
        (result,) = run_backtests([config], data, start, end, progress, [*recorders, make_tables])
        run = read_run(Path(folder))
    if not run.complete:
        raise OSError(f"the tables could not be written in full to {tempfile.gettempdir()}")
    return replace(result, tables={"fills": fill_table(run), "series": series_table(run)})


def run_backtests(
    configs: Sequence[Config],
    data: Data,
    start: Time | None = None,
    end: Time | None = None,
    progress: Progress | None = None,
    observer_factories: Sequence[ObserverFactory] = (),
) -> list[BacktestResult]:
    """The same results as one by one. Configs that trade the same markets share the work on the data."""
    started_s, paths = time.perf_counter(), data_paths(data)
    results: dict[int, BacktestResult] = {}

    def report(share: float) -> None:
        if progress:
            progress((len(results) + share * len(alike)) / len(configs))

    with open_recordings(paths) as recordings:
        traded = [choose_markets(config, recordings) for config in configs]
        names = [[(recorded, ours.market) for recorded, ours in markets.items()] for markets in traded]
        while left := [n for n in range(len(configs)) if n not in results]:
            alike = [n for n in left if names[n] == names[left[0]]]
            feed = Feed(recordings, traded[left[0]], ", ".join(map(str, paths)))
            runs = [Run(configs[n], list(traded[n].values()), observer_factories) for n in alike]
            about_data = feed.about()
            play_together(runs, feed, feed.bounds_ns(start, end), about_data, report)
            for n, run in zip(alike, runs, strict=True):
                if not any(
                    market.prices.twice_mid_ticks for market in run.simulation.engine.markets.values()
                ):
                    where = "" if start is None and end is None else " in that range"
                    raise InputError(
                        f"{feed.name} never has a two-sided book{where}: "
                        "import a book file that holds a snapshot"
                    )
                results[n] = _result(run, about_data, time.perf_counter() - started_s)
    return [results[n] for n in range(len(configs))]


def _result(run: Run, about_data: dict[str, Any], elapsed_s: float) -> BacktestResult:
    engine = run.simulation.engine
    timing = {"seconds": round(elapsed_s, 3), "events_per_second": round(engine.market_events / elapsed_s)}
    summary = with_capital(summarize(engine), run.setup.capital, run.simulation.venues.values())
    return BacktestResult(
        summary | {"data": about_data, "timing": timing}, run.fills.drain(), run.alerts.drain()
    )
