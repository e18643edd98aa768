"""A recording that is used once, by the process that imports it."""

from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa

from halfspread.data.importers.spool import read_piece, write_piece
from halfspread.data.recording import Manifest, Recording

_BATCH_BYTES = 2**21


class ScratchRecording(Recording):
    """Its rows lie in a file as they do in memory, which is several times quicker than Parquet."""

    def __init__(self, name: Path, file: BinaryIO) -> None:
        self.path, self._parts, self._file = name, [name], file
        self.rows = self.longest_delay_ns = 0
        self._extents: list[tuple[int, int]] = []

    def add(self, table: pa.Table) -> None:
        """Its market and kind must be dictionaries."""
        delays_ns = table["recv_ns"].to_numpy() - table["venue_ns"].to_numpy()
        self.longest_delay_ns = int(delays_ns.max(initial=self.longest_delay_ns))
        self.rows += len(table)
        for batch in table.to_batches(1 + len(table) // (1 + table.get_total_buffer_size() // _BATCH_BYTES)):
            self._extents.append(write_piece(self._file, batch))

    def finish(self, manifest: Manifest) -> None:
        self._describe(manifest)

    def _read(
        self, part: Path, rows: int | None, columns: list[str] | None, words: list[str] | None
    ) -> Iterator[pa.RecordBatch]:
        """Whatever is asked for, all columns come, in the batches that they were stored in."""
        return (read_piece(self._file, extent) for extent in self._extents)
