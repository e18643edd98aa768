"""`import` and `inspect`."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import click

from halfspread.cli import options
from halfspread.cli.printable import print_lines
from halfspread.data.source import DEFAULT_FEED_DELAY_MS, Source
from halfspread.times import duration_text


@click.command("import")
@click.argument("files", nargs=-1, required=True, type=options.PATH, metavar="FILE...")
@click.option("--out", required=True, type=options.PATH, metavar="REC", help="The new recording's folder.")
@click.option("--tick", callback=options.positive_decimal, help="The price step. Inferred if not given.")
@click.option(
    "--lot", callback=options.positive_decimal, help="The size step, in coins. Inferred if not given."
)
@click.option(
    "--contract-size",
    callback=options.positive_decimal,
    metavar="N",
    help="Sizes count contracts of N coins, or with --inverse, of N in the quote currency.",
)
@click.option("--inverse", is_flag=True, help="A contract is worth a fixed amount of the quote currency.")
@click.option("--market", metavar="VENUE:SYMBOL", help="The market of files that do not name their venue.")
@click.option(
    "--feed-delay-ms",
    default=DEFAULT_FEED_DELAY_MS,
    metavar="MS",
    help="The delay to assume for files with no receive time.",
)
@click.option("--synthetic", is_flag=True, help="Mark the data as made up, so that reports say so.")
@options.json_option
def import_(files: tuple[Path, ...], out: Path, as_json: bool, **settings: Any) -> None:
    """Turn downloads from Tardis, Bybit, OKX or Binance into a recording."""
    from halfspread.cli.output import print_json, progress
    from halfspread.data.importers.importer import import_csv

    with progress("Importing") as report:
        result = import_csv(files, out, progress=report, **settings)
    print_remarks(result["notes"], result["warnings"])
    if as_json:
        print_json(result)
    else:
        for market, counts in result["markets"].items():
            click.echo(f"{market}: {_counts_text(counts)}")


@click.command()
@click.argument("recording", type=options.PATH, metavar="REC")
@options.json_option
def inspect(recording: Path, as_json: bool) -> None:
    """Say whether a recording's data can be trusted."""
    from halfspread.cli.output import print_json, progress
    from halfspread.data.quality.inspection import inspect_recording

    with progress("Inspecting") as report:
        result = inspect_recording(recording, report)
    if as_json:
        print_json(result)
        return
    _print_labelled([("Source", str(Source(**source))) for source in result["sources"]])
    _print_labelled([("Note", note) for note in result["notes"]])
    _print_labelled([("Signal", f"{name}: {count:,} values") for name, count in result["signals"].items()])
    for market, figures in result["markets"].items():
        click.echo()
        _print_labelled([("Market", market), *_market_lines(figures)])
    click.echo()
    _print_labelled([("Warning", text) for text in result["warnings"]] or [("Warnings", "none")])


def print_remarks(notes: Iterable[str], warnings: Iterable[str]) -> None:
    print_lines([*(f"Note: {note}" for note in notes), *(f"Warning: {text}" for text in warnings)], err=True)


def _print_labelled(lines: list[tuple[str, str]]) -> None:
    print_lines(f"{label:<11} {text}" for label, text in lines)


def _counts_text(counts: dict[str, Any]) -> str:
    text = "{book_rows:,} book rows in {book_messages:,} messages, {trades:,} trades".format(**counts)
    if counts.get("marks"):
        text += f", {counts['marks']:,} marks"
    if counts["book_rows"] or counts["trades"]:
        text += f", tick {counts['tick']}, lot {counts['lot']}"
    return text


def _market_lines(figures: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if not figures["start"]:
        yield "Span", "no data"
        return
    yield "Span", f"{figures['start'][:19]}Z to {figures['end'][:19]}Z, {duration_text(figures['seconds'])}"
    yield "Data", _counts_text(figures)
    states = {state.replace("_", " "): seconds for state, seconds in figures["book_seconds"].items()}
    shown = [state for state in states if states[state] or state in ("two sided", "crossed", "one sided")]
    yield "Book", ", ".join(f"{state} {duration_text(states[state])}" for state in shown)
    yield "Gaps", f"{figures['gaps']:,}; the longest silence is {duration_text(figures['longest_silence_s'])}"
    for gap in figures["first_gaps"]:
        yield "", f"{gap['start'][:19]}Z for {duration_text(gap['seconds'])}: {gap['reason']}"
    if delay := figures["feed_delay_ms"]:
        spread = ", ".join(f"{name} {ms:,.1f} ms" for name, ms in delay.items())
        yield "Feed delay", f"{spread}; negative for {figures['negative_delays']:,} messages"
    yield "Far prints", f"{figures['far_prints']:,} trades over 1% from the book"
    odd = "{wrong_side_prints:,} trades on the wrong side of the book, {old_prints:,} over 30 s late"
    yield "Odd prints", odd.format(**figures)
