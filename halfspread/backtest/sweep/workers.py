"""Where trials run: this process, others on this machine, or a Dask cluster."""

import contextlib
import os
import re
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, wait
from typing import NamedTuple

from halfspread.backtest.sweep.trial import Outcome, Trials, run_trials
from halfspread.engine.errors import InputError

_CONNECT_TIMEOUT_S = 10
_FIRST_WORKER_TIMEOUT_S = 60
_PROGRESS_INTERVAL_S = 0.25


class Workers(NamedTuple):
    executor: Executor | None  # With none, trials run in this process.
    processes: int
    task: Callable[[Trials], list[Outcome]] = run_trials
    trials_played: Callable[[], float] = float  # So far, with fractions, if the executor's workers can say.

    def run(
        self, groups: Sequence[Trials], progress: Callable[[float], None]
    ) -> Iterator[tuple[int, list[Outcome]]]:
        """Each group's index and outcomes as it ends. `progress` is told how many trials have been played."""
        ended = 0
        if self.executor is None:
            for index, group in enumerate(groups):
                yield index, run_trials(group, lambda played: progress(ended + played))  # noqa: B023
                ended += len(group.configs)
                progress(ended)
            return
        played_before = self.trials_played()
        running = {self.executor.submit(self.task, group): index for index, group in enumerate(groups)}
        while running:
            for future in wait(running, _PROGRESS_INTERVAL_S, FIRST_COMPLETED).done:
                yield running.pop(future), (outcomes := future.result())
                ended += len(outcomes)
            progress(max(ended, self.trials_played() - played_before))


class WorkersLost(Exception):
    """The sweep cannot go on, through no fault of its input."""


@contextlib.contextmanager
def needs_extra(option: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise InputError(
            f"{option} needs {error.name}: in halfspread's folder, run pip install '.[sweep]'"
        ) from error


@contextlib.contextmanager
def local_workers(count: int | None) -> Iterator[Workers]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with _one_interrupt():
        if (count := count or cores) == 1:
            yield Workers(None, 1)
            return
        from halfspread.backtest.sweep.pool import process_pool, run_counted

        try:
            with process_pool(count) as (pool, trials_played):
                yield Workers(pool, count, run_counted, trials_played)
        except BrokenExecutor as error:
            raise WorkersLost(
                "a worker process died, perhaps for lack of memory: try fewer --workers"
            ) from error


@contextlib.contextmanager
def dask_workers(address: str) -> Iterator[Workers]:
    # Checked here, since a Dask client with a bad address hangs as it is collected.
    if (
        not (match := re.fullmatch(r"(?:(?:tcp|tls|wss?)://)?[^/@\s]+:(\d+)", address))
        or int(match[1]) >= 2**16
    ):
        raise InputError("--scheduler takes an address such as tcp://host:8786")
    with needs_extra("--scheduler"):
        from distributed import Client, KilledWorker
        from distributed.comm import CommClosedError

    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except OSError as error:
        raise WorkersLost(f"cannot reach a Dask scheduler at {address}") from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_FIRST_WORKER_TIMEOUT_S)
        except TimeoutError as error:
            raise WorkersLost(f"the Dask scheduler at {address} has no workers") from error
        try:
            yield Workers(client.get_executor(pure=False), len(client.nthreads()) or 1)
        except (CancelledError, CommClosedError, KilledWorker) as error:
            raise WorkersLost(f"the Dask cluster at {address} dropped a trial: {error!r}") from error


@contextlib.contextmanager
def _one_interrupt() -> Iterator[None]:
    """A second Ctrl-C during the pool's shutdown would leave its lock held, and hang the exit."""

    def interrupt(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        raise KeyboardInterrupt

    previous = signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
