"""Figures and warnings for each market of a recording."""

import functools
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from halfspread.data.decoding import WORD_COLUMNS
from halfspread.data.kernels import distinct, take
from halfspread.data.quality.market_check import MarketCheck
from halfspread.data.quality.verdict import warnings_for
from halfspread.data.recording import MANIFEST, Recording, damage_in
from halfspread.data.source import Caution
from halfspread.engine.instruments import Instrument

_BATCH_ROWS = 8192


class Inspection:
    def __init__(self, instruments: Sequence[Instrument]) -> None:
        self._checks = {instrument.market: MarketCheck(instrument) for instrument in instruments}
        self.signals: Counter[str] = Counter()

    def add(self, table: pa.Table) -> None:
        """Rows of a recording, in their order."""
        if not len(table):
            return
        table = table.combine_chunks()
        names, codes = distinct(table["market"].chunk(0))
        counts = np.bincount(codes)
        for code in np.flatnonzero(counts):
            name = names[code]
            rows = table if counts[code] == len(table) else take(table, np.flatnonzero(codes == code))
            if name in self._checks:
                self._checks[name].add(rows)
            else:
                self.signals[name] += len(rows)

    def figures(self) -> dict[str, dict[str, Any]]:
        return {market: check.figures() for market, check in self._checks.items()}

    def cautions(self) -> list[Caution]:
        return [
            Caution(market, text)
            for market, figures in self.figures().items()
            for text in warnings_for(figures)
        ]


def inspect_recording(path: Path, progress: Callable[[float], None] | None = None) -> dict[str, Any]:
    recording = Recording(path)
    inspection, manifest = _inspect(recording, progress), recording.manifest
    return {
        "recording": str(path),
        "version": manifest.version,
        "sources": msgspec.to_builtins(manifest.sources),
        "synthetic": recording.synthetic,
        "markets": inspection.figures(),
        "signals": dict(inspection.signals),
        "notes": list(manifest.notes),
        "warnings": [str(caution) for caution in (*manifest.cautions, *inspection.cautions())],
    }


def cautions_about(recording: Recording) -> list[Caution]:
    """An import has stored what it found, which saves a backtest a pass over the rows."""
    path, found = recording.path.absolute(), recording.manifest.found
    if found is None:
        found = _found_in(path, recording.rows, (path / MANIFEST).stat().st_mtime_ns)
    return [*recording.manifest.cautions, *found]


@functools.lru_cache(maxsize=256)
def _found_in(path: Path, rows: int, modified_ns: int) -> list[Caution]:
    """Once for all of a sweep's trials. The rows and the time make a changed recording miss the cache."""
    return _inspect(Recording(path), None).cautions()


def _inspect(recording: Recording, progress: Callable[[float], None] | None) -> Inspection:
    inspection = Inspection(recording.instruments)
    for part, batch in recording.batches(_BATCH_ROWS, progress, words=WORD_COLUMNS):
        with damage_in(part):
            inspection.add(pa.Table.from_batches([batch]))
    return inspection
