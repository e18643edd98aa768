"""A group of a sweep's backtests, as any worker runs it."""

import dataclasses
import functools
import gc
import hashlib
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import msgspec

from halfspread.backtest.runner import BacktestResult, run_backtests
from halfspread.config.model import Config
from halfspread.connectors.secret import Secret
from halfspread.engine.errors import InputError
from halfspread.strategies.loader import forget_files, source_files

S = TypeVar("S", bound=msgspec.Struct)

CODE = "halfspread version"

# Loading a strategy file is not thread-safe, and a worker's threads share one core in any case.
_ONE_AT_A_TIME = threading.Lock()


class Outcome(msgspec.Struct, frozen=True):
    pnl: str = "0"
    volume: str = "0"
    fees: str = "0"
    fills: int = 0
    orders: int = 0
    error: str = ""  # Why it is not a fair test.


class Trials(NamedTuple):
    configs: list[Config]
    data: list[Path]
    start_ns: int
    end_ns: int
    digests: dict[str, str]  # What its files must hold.


def run_trials(trials: Trials, progress: Callable[[float], None] = lambda played: None) -> list[Outcome]:
    """`progress` is told how many of them have been played, with fractions."""
    configs, data, start_ns, end_ns, digests = trials
    with _ONE_AT_A_TIME:
        for what, digest in file_digests(configs[0], data).items():
            if digest != digests[what]:
                raise InputError(f"a worker's {what} differs from what this sweep began with")
        forget_files()  # A lone trial would otherwise keep the modules that a program could share.
        results = run_backtests(configs, data, start_ns, end_ns, lambda share: progress(share * len(configs)))
        gc.collect()  # The trials' objects form cycles, which hold their last tape.
        return list(map(_outcome, results))


def _outcome(result: BacktestResult) -> Outcome:
    summary, error = result.summary, ""
    if summary["strategy_errors"]:
        causes = [alert.message.splitlines()[-1] for alert in result.alerts if alert.topic == "strategy"]
        error = ": ".join(["the strategy failed", *causes[:1]])
    return Outcome(**{key: summary[key] for key in ("pnl", "volume", "fees", "fills", "orders")}, error=error)


def without_secrets(config: Config) -> Config:
    """A backtest needs no key or webhook, so none is sent to a worker."""
    venues = {name: _blanked(settings) for name, settings in config.venues.items()}
    return dataclasses.replace(config, bot=_blanked(config.bot), venues=venues)


def _blanked(table: S) -> S:
    fields = msgspec.structs.asdict(table)
    return msgspec.structs.replace(
        table, **{k: Secret("") for k, v in fields.items() if isinstance(v, Secret)}
    )


def config_digest(config: Config) -> str:
    """Of the settings, so that comments and layout do not count."""
    settings = dataclasses.replace(config, path=Path())
    return hashlib.sha256(msgspec.json.encode(settings, enc_hook=str, order="sorted")).hexdigest()


def strategy_files(config: Config) -> list[Path]:
    plans = (config.default_plan, *config.market_plans.values())
    return sorted({path for plan in plans for path in source_files(plan.strategy or "")})


def file_digests(config: Config, data: Sequence[Path]) -> dict[str, str]:
    """Of all the files that a result depends on."""
    try:
        return {
            "data": _digest(path for folder in data for path in folder.iterdir() if path.is_file()),
            "strategy file": _digest(strategy_files(config)),
            CODE: _digest(_python_files(Path(__file__).parents[2])),
        }
    except OSError as error:
        raise InputError(
            f"cannot read {error.filename}: {error.strerror}; every worker needs it at that path"
        ) from error


def _python_files(package: Path) -> Iterator[str]:
    """`Path.rglob` takes several times as long."""
    for folder, subfolders, names in os.walk(package):
        subfolders[:] = [name for name in subfolders if name != "__pycache__"]
        yield from (os.path.join(folder, name) for name in names if name.endswith(".py"))


def _digest(paths: Iterable[Path | str]) -> str:
    stats = {path: os.stat(path) for path in paths}
    digests = sorted(_file_digest(path, stat.st_size, stat.st_mtime_ns) for path, stat in stats.items())
    return hashlib.sha256(b"".join(digests)).hexdigest()


@functools.lru_cache(maxsize=100_000)
def _file_digest(path: Path | str, size: int, modified_ns: int) -> bytes:
    """The size and time are there to make a changed file miss the cache."""
    with open(path, "rb", buffering=0) as file:
        return hashlib.file_digest(file, "sha256").digest()
