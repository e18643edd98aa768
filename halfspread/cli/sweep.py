"""`sweep`."""

import gc
import shlex
import time
from decimal import Decimal
from pathlib import Path
from typing import Any

import click

from halfspread.cli import options
from halfspread.cli.data import print_remarks
from halfspread.cli.printable import print_lines
from halfspread.cli.research import data_option, end_option, start_option
from halfspread.data.source import SYNTHETIC_NOTICE

_COUNT = click.IntRange(1, 100_000)


@click.command()
@options.config_argument
@data_option
@click.option(
    "--param",
    "params",
    required=True,
    multiple=True,
    metavar="KEY=VALUES",
    help="A config key to vary: 2,4,8 or 2..8:2 or, with --trials, 0.5..2.0. Repeatable.",
)
@start_option
@click.option("--split", default="70%", metavar="TIME", help="Where the held-out range begins, or a percent.")
@end_option
@click.option("--trials", type=_COUNT, metavar="N", help="Search with Optuna, and not the whole grid.")
@click.option("--batch", type=_COUNT, metavar="N", default=8, help="Optuna trials that run at once.")
@click.option("--seed", type=click.IntRange(0, 2**32 - 1), metavar="N", default=0, help="Optuna's seed.")
@click.option("--top", type=_COUNT, metavar="N", default=5, help="Trials to run on the held-out range.")
@click.option("--workers", type=_COUNT, metavar="N", help="Local processes. [default: one for each core]")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
@options.set_option
@click.option("--out", type=options.PATH, metavar="DIR", help="Keep results here, and resume from them.")
@options.json_option
def sweep(
    config_path: Path,
    data: tuple[Path, ...],
    params: tuple[str, ...],
    start: str | None,
    split: str,
    end: str | None,
    trials: int | None,
    batch: int,
    seed: int,
    top: int,
    workers: int | None,
    scheduler: str | None,
    overrides: tuple[str, ...],
    out: Path | None,
    as_json: bool,
) -> None:
    """Tune parameters on one range, and test them on a later one."""
    from halfspread.backtest.downloads import as_folders
    from halfspread.backtest.sweep.search import GridSearch, OptunaSearch
    from halfspread.backtest.sweep.space import parse_axes
    from halfspread.backtest.sweep.sweep import Sweep
    from halfspread.backtest.sweep.workers import WorkersLost, dask_workers, local_workers
    from halfspread.cli.output import print_json, progress

    if scheduler and workers:
        raise click.UsageError("--workers is for a local sweep: a cluster has its own")
    started_s = time.perf_counter()
    axes = parse_axes(params)
    search = OptunaSearch(axes, trials, batch, seed) if trials else GridSearch(axes)
    gc.freeze()  # The libraries are loaded, and their objects need never be walked again.
    recordings = click.get_current_context().with_resource(as_folders(data))
    plan = Sweep(config_path, overrides, recordings, (start, split, end), out)
    print_remarks((), [SYNTHETIC_NOTICE] * plan.about_data["synthetic"] + plan.about_data["warnings"])
    try:
        with (
            dask_workers(scheduler) if scheduler else local_workers(workers) as pool,
            progress(f"Sweeping {search.trials:,} trials") as report,
        ):
            result = plan.run(search, pool, top, report)
    except (WorkersLost, KeyboardInterrupt) as error:
        hint = "the same command resumes it" if out else "with --out, a sweep can be resumed"
        raise click.ClickException(f"{str(error) or 'interrupted'}; {hint}") from error
    result["timing"] = {"seconds": round(time.perf_counter() - started_s, 3)}
    if failed := [trial["train"]["error"] for trial in result["trials"] if trial["train"]["error"]]:
        print_lines([f"Warning: {len(failed)} trials failed and are not ranked. One: {failed[0]}"], err=True)
    if as_json:
        print_json(result)
    else:
        _print_ranking(result)


def _print_ranking(result: dict[str, Any]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    best = [trial for trial in result["trials"] if trial["held_out"]]
    keys = list(best[0]["params"])
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    names = [key.removeprefix("strategy.") for key in keys]
    for heading in ("Rank", *names, "Training\nPnL", "Fills", "Held-out\nPnL", "Fills"):
        table.add_column(heading, justify="right", overflow="fold")
    for rank, trial in [*enumerate(best, 1), ("config", result["baseline"])]:
        cells = [str(rank), *(trial["params"].get(key, "") for key in keys)]
        for outcome in (trial["train"], trial["held_out"]):
            cells += [
                "failed" if outcome["error"] else f"{Decimal(outcome['pnl']):,.4f}",
                f"{outcome['fills']:,}",
            ]
        table.add_row(*cells)
    for label, span in zip(("Training", "Held out"), result["ranges"].values(), strict=True):
        click.echo(f"{label}  {span['start']} to {span['end']}")
    Console(markup=False, emoji=False, highlight=False).print(table)
    click.echo(f"The best of {len(result['trials']):,} by training PnL. Only the held-out PnL is a test.")
    click.echo(
        "Rank 1: " + shlex.join(w for k, v in best[0]["params"].items() for w in ("--set", f"{k}={v}"))
    )
