"""Turns downloaded files into a recording: all of it, or nothing."""

import contextlib
import tempfile
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import pyarrow as pa

from halfspread.data.importers.contracts import Contract
from halfspread.data.importers.downloads import Download
from halfspread.data.importers.intake import Intake, Options, is_market_name
from halfspread.data.importers.scratch import ScratchRecording
from halfspread.data.importers.spool import Spool
from halfspread.data.kernels import cast
from halfspread.data.parquet_files import part_writer
from halfspread.data.quality.inspection import Inspection
from halfspread.data.recording import SCHEMA, Manifest, Recording, write_manifest
from halfspread.data.source import DEFAULT_FEED_DELAY_MS
from halfspread.engine.errors import InputError
from halfspread.files import whole_folder

_LONGEST_FEED_DELAY_MS = 30_000  # A backtest would shorten a longer one.
_READING_SHARE = 0.7  # Of the time that an import takes.
_COUNTS = ("tick", "lot", "book_rows", "book_messages", "snapshots", "trades")


def import_csv(
    files: Sequence[str | Path],
    out: str | Path,
    *,
    tick: Decimal | None = None,
    lot: Decimal | None = None,
    progress: Callable[[float], None] = lambda done: None,
    contract_size: Decimal | None = None,
    inverse: bool = False,
    market: str | None = None,
    feed_delay_ms: float = DEFAULT_FEED_DELAY_MS,
    synthetic: bool = False,
) -> dict[str, Any]:
    """Reads any format that `halfspread import` does. Gives counts by market, `notes` and `warnings`."""
    paths, out = _each_once(files), Path(out)
    if out.exists() and not (out.is_dir() and not any(out.iterdir())):
        raise InputError(f"{out} already exists: remove it, or choose another --out")
    if market is not None and not is_market_name(*market.partition(":")[::2]):
        raise InputError(f"--market {market!r} is not a market's name: write it as venue:symbol")
    if not 0 <= feed_delay_ms <= _LONGEST_FEED_DELAY_MS:
        raise InputError(f"--feed-delay-ms must be between 0 and {_LONGEST_FEED_DELAY_MS}")
    size = _step(contract_size, "--contract-size")
    contract = Contract(size or Decimal(1), inverse) if size or inverse else None
    options = Options(
        _step(tick, "--tick"), _step(lot, "--lot"), contract, market, float(feed_delay_ms), synthetic
    )
    downloads = [Download(path) for path in paths]
    with _writing(out):
        out.parent.mkdir(parents=True, exist_ok=True)
        with whole_folder(out, scratch_prefix=".import-") as draft:
            with part_writer(draft / "part-000001.parquet", SCHEMA) as writer:
                manifest, by_market = _import(
                    downloads, options, draft, lambda table: writer.write_table(cast(table, SCHEMA)), progress
                )
            write_manifest(draft, manifest)
    return {
        "recording": str(out),
        "markets": {
            name: {key: figures[key] for key in _COUNTS + ("marks",) * bool(figures["marks"])}
            for name, figures in by_market.items()
        },
        "notes": manifest.notes,
        "warnings": [str(caution) for caution in (*manifest.cautions, *(manifest.found or ()))],
    }


@contextlib.contextmanager
def imported_for_one_use(files: Sequence[Path]) -> Iterator[Recording]:
    """With the default options. It lasts as long as the block."""
    downloads, folder = [Download(path) for path in _each_once(files)], Path(tempfile.gettempdir())
    options = Options(None, None, None, None, DEFAULT_FEED_DELAY_MS, False)
    with contextlib.ExitStack() as stack:
        with _writing(folder):
            recording = ScratchRecording(files[0], stack.enter_context(tempfile.TemporaryFile()))
            recording.finish(_import(downloads, options, folder, recording.add, lambda done: None)[0])
        yield recording


def _each_once(files: Sequence[str | Path]) -> list[Path]:
    paths = [Path(file) for file in files]
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("a file is given twice")
    return paths


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error


def _step(value: Decimal | None, option: str) -> Decimal | None:
    if value is not None and not 1e-18 <= float(value) <= 1e18:
        raise InputError(f"{option} must be between 1e-18 and 1e18")
    return None if value is None else Decimal(str(value))


def _read(downloads: list[Download], intake: Intake, progress: Callable[[float], None]) -> None:
    total_bytes, done_bytes = sum(download.size_bytes for download in downloads) or 1, 0
    for download in downloads:
        for file in download.files():
            for _ in intake.read(file):
                progress(_READING_SHARE * (done_bytes + download.bytes_read) / total_bytes)
        done_bytes += download.size_bytes


def _import(
    downloads: list[Download],
    options: Options,
    spool_folder: Path,
    write: Callable[[pa.Table], None],
    progress: Callable[[float], None],
) -> tuple[Manifest, dict[str, dict[str, Any]]]:
    """Also gives each market's figures."""
    with tempfile.TemporaryFile(dir=spool_folder) as file:
        spool = Spool(file)
        intake = Intake(options, spool)
        _read(downloads, intake, progress)
        instruments = [market.instrument() for market in intake.markets]
        inspection = Inspection(instruments)
        for table in spool.merged():
            write(table)
            inspection.add(table)
            progress(_READING_SHARE + (1 - _READING_SHARE) * spool.share_merged)
    by_market = inspection.figures()
    manifest = Manifest(
        instruments=instruments,
        has_trading_rules=False,
        sources=tuple(intake.sources()),
        notes=intake.notes(),
        cautions=intake.cautions(by_market),
        found=inspection.cautions(),
    )
    return manifest, by_market
