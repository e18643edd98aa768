"""Runs a search on a training range, then its best trials on a later range that it never saw."""

import math
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import msgspec

from halfspread.backtest.feed import Feed
from halfspread.backtest.markets import choose_markets
from halfspread.backtest.sweep.search import Point, Search
from halfspread.backtest.sweep.store import Range, Store
from halfspread.backtest.sweep.trial import (
    Outcome,
    Trials,
    config_digest,
    file_digests,
    strategy_files,
    without_secrets,
)
from halfspread.backtest.sweep.workers import Workers
from halfspread.config.load import load_config
from halfspread.config.model import Config
from halfspread.data.recording import Recording
from halfspread.engine.errors import InputError
from halfspread.times import exact_time_text, time_ns, time_text

_AS_CONFIGURED: Point = ()
_LARGEST_GROUP = 12  # Of trials that a worker holds in memory at once, and that an interrupt can cost it.


class Sweep:
    def __init__(
        self,
        config_path: Path,
        overrides: Sequence[str],
        data: Sequence[Path],
        times: tuple[str | None, str, str | None],
        out: Path | None,
    ) -> None:
        """`times` are the start, the split and the end."""
        self._config_path = config_path
        self._overrides = overrides
        self._data = [path.absolute() for path in data]
        self._config = without_secrets(load_config(config_path, overrides))
        recordings = [Recording(path) for path in data]
        feed = Feed(recordings, choose_markets(self._config, recordings), ", ".join(map(str, data)))
        self._ranges, self.about_data = _ranges(feed, *times), feed.about()
        self._digests = file_digests(self._config, self._data)
        identity = {"config": config_digest(self._config), "time ranges": str(self._ranges), **self._digests}
        self._store = Store(out, identity)
        self._backtests_run = 0

    def run(
        self, search: Search, workers: Workers, top: int, progress: Callable[[float], None]
    ) -> dict[str, Any]:
        done, total = 0, search.trials + min(top, search.trials) + 2

        def evaluate(range_: Range, points: Sequence[Point]) -> list[Outcome]:
            nonlocal done
            outcomes = self._evaluate(range_, points, workers, lambda count: progress((done + count) / total))
            done += len(outcomes)
            return outcomes

        trained: dict[Point, Outcome] = {}
        while points := search.ask():
            # The config's own values share the first trials' work on the data, unless none of those can run.
            if not trained and any(isinstance(self._config_at(point), Config) for point in points):
                *outcomes, base_train = evaluate("train", [*points, _AS_CONFIGURED])
            else:
                outcomes = evaluate("train", points)
            if not trained and all(outcome.error for outcome in outcomes):
                raise InputError(f"all of the first {len(points)} trials failed: {outcomes[0].error}")
            trained.update(zip(points, outcomes, strict=True))
            search.tell([None if outcome.error else float(outcome.pnl) for outcome in outcomes])
        ranked = sorted(trained, key=lambda point: (bool(trained[point].error), -Decimal(trained[point].pnl)))
        best = [point for point in ranked[:top] if not trained[point].error]
        base_held_out, *later = evaluate("held_out", [_AS_CONFIGURED, *best])
        held_out = dict(zip(best, later, strict=True))
        return {
            "ranges": {
                name: {"start": exact_time_text(start_ns), "end": exact_time_text(end_ns)}
                for name, (start_ns, end_ns) in self._ranges.items()
            },
            "trials": [_trial_row(point, trained[point], held_out.get(point)) for point in ranked],
            "baseline": _trial_row(_AS_CONFIGURED, base_train, base_held_out),
            "backtests_run": self._backtests_run,
        }

    def _evaluate(
        self, range_: Range, points: Sequence[Point], workers: Workers, progress: Callable[[float], None]
    ) -> list[Outcome]:
        """`progress` is told how many of the points are done, with fractions."""
        outcomes: dict[Point, Outcome] = {}
        configs: dict[Point, Config] = {}
        for point in dict.fromkeys(points):
            found = self._store.get(range_, point) or self._config_at(point)
            if isinstance(found, Outcome):
                outcomes[point] = found
            else:
                configs[point] = found
        self._check_config()  # Only now, so that no trial can have come from a changed file.
        progress(known := len(points) - len(configs))
        groups, times_ns = _groups(list(configs), workers.processes), self._ranges[range_]
        trials = [
            Trials([configs[p] for p in group], self._data, *times_ns, self._digests) for group in groups
        ]
        for index, results in workers.run(trials, lambda played: progress(known + played)):
            for point, outcome in zip(groups[index], results, strict=True):
                outcomes[point] = outcome
                self._store.add(range_, point, outcome)
                self._backtests_run += 1
        return [outcomes[point] for point in points]

    def _config_at(self, point: Point) -> Config | Outcome:
        """An outcome at once if the config does not allow these values."""
        try:
            config = without_secrets(load_config(self._config_path, [*self._overrides, *point]))
        except InputError as error:
            return Outcome(error=str(error).removeprefix("--set: "))
        if strategy_files(config) != strategy_files(self._config):
            self._check_config()
            raise InputError("--param cannot choose a strategy file: run a sweep for each")
        return config

    def _check_config(self) -> None:
        if config_digest(load_config(self._config_path, self._overrides)) != config_digest(self._config):
            raise InputError(f"{self._config_path} was changed during the sweep")


def _groups(points: list[Point], processes: int) -> list[list[Point]]:
    """As few as keep every process busy, since a group's trials share the work on the data."""
    count = min(len(points), processes * math.ceil(len(points) / (processes * _LARGEST_GROUP)))
    return [points[first::count] for first in range(count)]


def _ranges(feed: Feed, start: str | None, split: str, end: str | None) -> dict[Range, tuple[int, int]]:
    asked_start_ns, asked_end_ns = feed.bounds_ns(start, end)
    start_ns, end_ns = max(feed.first_ns, asked_start_ns or 0), feed.last_ns() + 1
    if asked_end_ns is not None:
        end_ns = min(end_ns, asked_end_ns)
    if percent := re.fullmatch(r"(\d+(?:\.\d+)?)%", split.strip()):
        split_ns = start_ns + int((end_ns - start_ns) * Decimal(percent[1]) / 100)
    else:
        split_ns = time_ns(split, feed.first_ns)
    if not start_ns < split_ns < end_ns:
        raise InputError(f"--split {split} must fall between {time_text(start_ns)} and {time_text(end_ns)}")
    return {"train": (start_ns, split_ns), "held_out": (split_ns, end_ns)}


def _trial_row(point: Point, train: Outcome, held_out: Outcome | None) -> dict[str, Any]:
    return {
        "params": {key: value for key, _, value in (override.partition("=") for override in point)},
        "train": msgspec.to_builtins(train),
        "held_out": msgspec.to_builtins(held_out),
    }
