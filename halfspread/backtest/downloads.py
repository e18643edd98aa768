"""Lets a backtest's data be downloaded files as well as recordings."""

import contextlib
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from halfspread.data.recording import Recording


@contextlib.contextmanager
def open_recordings(paths: Sequence[Path]) -> Iterator[list[Recording]]:
    """The files among them become one recording, which lasts as long as the block."""
    files = [path for path in paths if path.is_file()]
    recordings = [Recording(path) for path in paths if path not in files]
    if not files:
        yield recordings
        return
    from halfspread.data.importers.importer import imported_for_one_use

    with imported_for_one_use(files) as imported:
        yield [*recordings, imported]


@contextlib.contextmanager
def as_folders(paths: Sequence[Path]) -> Iterator[list[Path]]:
    """The same, for workers in other processes."""
    files = [path for path in paths if path.is_file()]
    if not files:
        yield list(paths)
        return
    from halfspread.data.importers.importer import import_csv

    with tempfile.TemporaryDirectory(prefix="halfspread-") as folder:
        import_csv(files, imported := Path(folder, "imported"))
        yield [*(path for path in paths if path not in files), imported]
