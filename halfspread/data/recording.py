"""The recording format: a folder with `recording.json` and Parquet parts.

Parts are read in the order of their names, and their rows are in order of receive time, one row for each
message. Prices and sizes are plain numbers, so that other tools can read them; the instruments' tick and
lot turn them back into exact integers.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec
import pyarrow as pa

from halfspread.data.decoding import WORD_COLUMNS, Decoder
from halfspread.data.parquet_files import DRAFT, list_parts, open_part, unfinished_periods
from halfspread.data.rows import Ints, Recorded, Rows
from halfspread.data.source import UNKNOWN, Caution, Source
from halfspread.engine.errors import InputError
from halfspread.engine.events import MarketData, SignalUpdate
from halfspread.engine.instruments import Instrument
from halfspread.files import whole_file

if TYPE_CHECKING:
    from pyarrow.parquet import ParquetFile

FORMAT = "halfspread-recording"
VERSION = 2
MANIFEST = "recording.json"

SCHEMA = pa.schema(
    [
        ("recv_ns", pa.int64()),
        ("venue_ns", pa.int64()),
        ("market", pa.string()),  # `venue:symbol`, or a signal's `venue:name`.
        ("kind", pa.string()),  # snapshot, delta, trade, mark, gap or signal.
        ("bid_prices", pa.list_(pa.float64())),
        ("bid_sizes", pa.list_(pa.float64())),
        ("ask_prices", pa.list_(pa.float64())),
        ("ask_sizes", pa.list_(pa.float64())),
        ("price", pa.float64()),  # Or a signal's value.
        ("size", pa.float64()),
        ("taker_side", pa.int8()),  # 1 buys, -1 sells.
        ("funding_rate", pa.float64()),
        ("next_funding_ns", pa.int64()),
        ("reason", pa.string()),  # Of a gap.
    ],
    metadata={"format": FORMAT, "version": str(VERSION)},
)

_BATCH_BYTES = 2**21
_DECODED_ROW_BYTES = 100  # Beyond what the file holds, which has no nulls.
_PAGE_HEADERS_BYTES = 1024  # Of any row group. They must not make a group of one row look like large rows.
_TIMES_BATCH_ROWS = 16_384
_LISTING_TRIES = 3


class Manifest(msgspec.Struct, kw_only=True):
    format: str = FORMAT
    version: int = VERSION
    instruments: list[Instrument]
    has_trading_rules: bool  # False if the source gave only tick and lot, and no fees or minimums.
    sources: tuple[Source, ...] = (UNKNOWN,)  # Version 1 has none.
    notes: list[str] = []  # What an import left out or changed.
    cautions: list[Caution] = []  # Those that the rows cannot show.
    found: list[Caution] | None = None  # Those that the rows show, if all of the rows have been checked.


def write_manifest(folder: Path, manifest: Manifest) -> None:
    text = msgspec.json.format(msgspec.json.encode(manifest))
    with whole_file(folder / MANIFEST, draft_name=DRAFT) as file:
        file.write(text + b"\n")


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not path.is_file():
        hint = "make one with `halfspread record` or `import`" if folder.exists() else "there is no such path"
        raise InputError(f"{folder} is not a recording: {hint}")
    try:
        fields = msgspec.json.decode(path.read_bytes(), type=dict[str, Any])
        if fields.get("format") == FORMAT and fields.get("version") in range(1, VERSION + 1):
            return msgspec.convert(fields, Manifest)
    except (msgspec.DecodeError, OSError) as error:
        raise InputError(f"{path} is damaged: {error}") from error
    version = fields.get("version")
    raise InputError(f"{path} has version {version!r}, and this halfspread reads versions 1 to {VERSION}")


def table_of(columns: Mapping[str, Any], schema: pa.Schema = SCHEMA) -> pa.Table:
    """Null where a column is not given."""
    rows = len(columns["recv_ns"])
    arrays = [columns[f.name] if f.name in columns else pa.nulls(rows, f.type) for f in schema]
    return pa.Table.from_arrays(arrays, schema=schema)


@contextlib.contextmanager
def damage_in(part: Path) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, ValueError, KeyError) as error:
        raise InputError(f"{part} is damaged: {error}") from error


class Recording:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._describe(read_manifest(self.path))
        self._parts, self._held = self._list_parts()
        self.rows: int = sum(self._open(part).metadata.num_rows for part in self._parts)
        if not self.rows:
            raise InputError(f"the recording {self.path} is empty")

    def events(self) -> Iterator[Recorded]:
        played = {instrument.market: instrument for instrument in self.instruments}
        for rows in self.decoded(Decoder(self.instruments, played, list(played))):
            yield from rows.events()

    def market_events(self) -> Iterator[MarketData]:
        return (event for event in self.events() if not isinstance(event, SignalUpdate))

    def decoded(self, decoder: Decoder, progress: Callable[[float], None] | None = None) -> Iterator[Rows]:
        """None of them is empty."""
        for part, batch in self.batches(None, progress, words=WORD_COLUMNS):
            with damage_in(part):
                rows = decoder.decode(batch)
            if len(rows):
                yield rows

    def wanted_times_ns(self, decoder: Decoder) -> Iterator[Ints]:
        """The receive times of what `decoded` gives, at a small part of its cost."""
        columns = ["recv_ns", *WORD_COLUMNS]
        for part, batch in self.batches(_TIMES_BATCH_ROWS, columns=columns, words=WORD_COLUMNS):
            with damage_in(part):
                wanted = decoder.wanted(batch)
            if len(wanted):
                yield batch["recv_ns"].to_numpy()[wanted]

    def batches(
        self,
        rows: int | None,
        progress: Callable[[float], None] | None = None,
        columns: list[str] | None = None,
        words: list[str] | None = None,
    ) -> Iterator[tuple[Path, pa.RecordBatch]]:
        """With no number of `rows`, as many as fit a few megabytes. `words` are read as dictionaries."""
        rows_read = last_ns = 0
        for part in self._parts:
            with damage_in(part):
                for batch in self._read(part, rows, columns, words):
                    times = batch["recv_ns"].to_numpy()
                    if times[0] < last_ns or (times[1:] < times[:-1]).any():
                        raise ValueError("its rows are not in order of recv_ns")
                    last_ns = times[-1]
                    yield part, batch
                    rows_read += len(batch)
                    if progress:
                        progress(rows_read / self.rows)

    @functools.cached_property
    def longest_delay_ns(self) -> int:
        """By which an event's receive time follows its venue time."""
        delay_ns = 0
        for part, batch in self.batches(_TIMES_BATCH_ROWS, columns=["recv_ns", "venue_ns"]):
            with damage_in(part):
                delays_ns = batch["recv_ns"].to_numpy() - batch["venue_ns"].to_numpy()
                delay_ns = int(delays_ns.max(initial=delay_ns))
        return delay_ns

    def _describe(self, manifest: Manifest) -> None:
        self.manifest = manifest
        self.instruments = manifest.instruments
        self.has_trading_rules = manifest.has_trading_rules
        self.sources = manifest.sources
        self.synthetic = any(source.synthetic for source in self.sources)

    def _read(
        self, part: Path, rows: int | None, columns: list[str] | None, words: list[str] | None
    ) -> Iterable[pa.RecordBatch]:
        file = self._open(part, words)
        batches: Iterable[pa.RecordBatch] = file.iter_batches(
            rows or _rows_that_fit(file), columns=columns, use_threads=False
        )
        return batches

    def _list_parts(self) -> tuple[list[Path], dict[Path, bytes]]:
        """Files that a running recorder will replace are read now, so that they cannot go missing later."""
        for _ in range(_LISTING_TRIES):
            try:
                parts = list_parts(self.path)
                unfinished = unfinished_periods(parts)
                return parts, {part: part.read_bytes() for part in parts if part.name.startswith(unfinished)}
            except OSError as error:
                failure = error
        raise InputError(f"cannot read {failure.filename}: {failure.strerror}") from failure

    def _open(self, part: Path, words: list[str] | None = None) -> "ParquetFile":
        with damage_in(part):
            return open_part(pa.BufferReader(self._held[part]) if part in self._held else part, words)


def _rows_that_fit(file: "ParquetFile") -> int:
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    row_bytes = max(
        (max(0, group.total_byte_size - _PAGE_HEADERS_BYTES) / max(1, group.num_rows) for group in groups),
        default=0,
    )
    return max(1, int(_BATCH_BYTES / (row_bytes + _DECODED_ROW_BYTES)))
