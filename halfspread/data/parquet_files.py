"""A recording's Parquet files, written and merged so that a crash at any point leaves no row twice.

Each flush is a whole file of its own, `PERIOD-000001.parquet` and so on. When a period ends they are merged:

1. All their rows are written to `PERIOD.merged`, which from then on stands in for them.
2. They are deleted.
3. `PERIOD.merged` becomes `PERIOD-000000.parquet`.
"""

import contextlib
import os
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa

from halfspread.engine.units import MINUTE, SECOND
from halfspread.files import whole_file

if TYPE_CHECKING:  # It is slow to load, and a backtest of downloaded files needs none of it.
    import pyarrow.parquet as pq

PERIOD_NS = 10 * MINUTE
DRAFT = ".draft"  # One name for every file being written, so that crashes leave at most one behind.

_FLUSH_NAME = re.compile(r"(part-\d{8}T\d{4}Z)-(?!000000)\d{6}\.parquet")
_ROW_GROUP_ROWS = 16_384


def period_name(time_ns: int) -> str:
    start_s = time_ns // PERIOD_NS * PERIOD_NS // SECOND
    return datetime.fromtimestamp(start_s, UTC).strftime("part-%Y%m%dT%H%MZ")


def list_parts(folder: Path) -> list[Path]:
    """The files that hold each row once, in time order."""
    names = os.listdir(folder)
    merged = tuple(name.removesuffix(".merged") for name in names if name.endswith(".merged"))
    parts = [name for name in names if name.endswith(".parquet") and not name.startswith((".", *merged))]
    return [folder / name for name in sorted(parts + [f"{period}.merged" for period in merged])]


def unfinished_periods(parts: list[Path]) -> tuple[str, ...]:
    """Those whose files a writer will yet replace."""
    flushed = {match[1] for part in parts if (match := _FLUSH_NAME.fullmatch(part.name))}
    return tuple(sorted(flushed | {part.stem for part in parts if part.suffix == ".merged"}))


@contextlib.contextmanager
def part_writer(path: Path, schema: pa.Schema) -> Iterator["pq.ParquetWriter"]:
    """With checksums: neither Parquet nor its zstd notices a changed byte by default."""
    import pyarrow.parquet as pq

    # Dictionaries and statistics for the levels would slow the writing, and nothing searches by them.
    lean = {"use_dictionary": ["market", "kind"], "write_statistics": ["recv_ns"]}
    with (
        whole_file(path, draft_name=DRAFT) as file,
        pq.ParquetWriter(file, schema, compression="zstd", write_page_checksum=True, **lean) as writer,
    ):
        yield writer


def open_part(source: Path | pa.BufferReader, words: list[str] | None = None) -> "pq.ParquetFile":
    """Without `pre_buffer`, which would keep all of a file in memory while its batches are read."""
    import pyarrow.parquet as pq

    return pq.ParquetFile(source, read_dictionary=words, pre_buffer=False, page_checksum_verification=True)


def write_flush(folder: Path, period: str, number: int, table: pa.Table) -> None:
    with part_writer(folder / f"{period}-{number:06d}.parquet", table.schema) as writer:
        writer.write_table(table)


def merge_period(folder: Path, period: str, schema: pa.Schema) -> None:
    """Also finishes a merge that a crash cut short."""
    merged, flushes = folder / f"{period}.merged", sorted(folder.glob(f"{period}-*.parquet"))
    if not merged.exists():
        with part_writer(merged, schema) as writer:
            for table in _row_groups(flushes):
                writer.write_table(table)
    for flush in flushes:
        flush.unlink()
    os.replace(merged, folder / f"{period}-000000.parquet")


def _row_groups(paths: list[Path]) -> Iterator[pa.Table]:
    batches, rows = [], 0
    for path in paths:
        with open_part(path) as part:
            for batch in part.iter_batches(_ROW_GROUP_ROWS, use_threads=False):
                batches.append(batch)
                rows += len(batch)
                if rows >= _ROW_GROUP_ROWS:
                    yield pa.Table.from_batches(batches)
                    batches, rows = [], 0
    if batches:
        yield pa.Table.from_batches(batches)
