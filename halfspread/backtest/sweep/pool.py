"""Worker processes on this machine, which share a count of the trials that they have played."""

import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing.sharedctypes import Synchronized

from halfspread.backtest.sweep.trial import Outcome, Trials, run_trials

_trials_played: "Synchronized[float]"  # In a worker.


@contextlib.contextmanager
def process_pool(count: int) -> Iterator[tuple[ProcessPoolExecutor, Callable[[], float]]]:
    others = set(multiprocessing.active_children())
    # Not forked: Arrow's threads do not survive that.
    context = multiprocessing.get_context("spawn")
    played = context.Value("d", 0.0)
    with ProcessPoolExecutor(count, context, _start_worker, (played,)) as pool:
        try:
            # Read without the lock, which a worker may have died with.
            yield pool, lambda: played.get_obj().value
        except BaseException:
            for child in set(multiprocessing.active_children()) - others:
                child.terminate()  # Else the pool would first finish every trial.
            raise


def run_counted(trials: Trials) -> list[Outcome]:
    counted = 0.0

    def count(played: float) -> None:
        nonlocal counted
        with _trials_played.get_lock():
            _trials_played.value += played - counted
        counted = played

    outcomes = run_trials(trials, count)
    count(len(outcomes))
    return outcomes


def _start_worker(trials_played: "Synchronized[float]") -> None:
    """The parent handles Ctrl-C, and if it is killed its workers go too."""
    global _trials_played
    _trials_played = trials_played
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def exit_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()
