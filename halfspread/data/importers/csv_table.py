"""Reads a CSV file in chunks, as columns of numbers.

A clean chunk is parsed by pyarrow. Any other is read row by row, which copes with more spellings and can
name the line that it cannot read.
"""

import csv
import enum
import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from halfspread.data.importers import csv_values
from halfspread.data.importers.batches import Array, Batch
from halfspread.data.importers.text_file import Chunk, TextFile
from halfspread.data.kernels import distinct
from halfspread.engine.units import US
from halfspread.text import trim


class Cell(enum.Enum):
    NUMBER = enum.auto()
    NUMBER_OR_NAN = enum.auto()
    TIME = enum.auto()
    TIME_OR_ZERO = enum.auto()
    DECIMAL_SECONDS = enum.auto()
    NAME = enum.auto()  # Read as an index into `CsvTable.labels`.
    ID = enum.auto()


Words = Mapping[str, int]
Cells = Mapping[str, Cell | Words]
Columns = dict[str, Array]
"""Arrays by column name, with times in ns, and `line`."""

TAKER_SIDE = {"buy": 1, "sell": -1, "unknown": 0, "": 0}
FLAG = {"true": 1, "false": 0, "1": 1, "0": 0, "yes": 1, "no": 0}

_ARROW_TYPES = {
    Cell.NUMBER: pa.float64(),
    Cell.NUMBER_OR_NAN: pa.float64(),
    Cell.DECIMAL_SECONDS: pa.float64(),
    Cell.TIME: pa.int64(),
    Cell.TIME_OR_ZERO: pa.int64(),
}


@dataclass(frozen=True)
class Header:
    line: int  # The last before the rows. A file with no header is given its layout's names.
    delimiter: str
    names: list[str]


def split_line(text: str) -> tuple[str, list[str]]:
    """Its delimiter and its cells, spelled as column names."""
    delimiter = max(",;\t|", key=text.count)
    cells = (cell.strip(" \t\"'\ufeff\u00a0").lower() for cell in text.split(delimiter, 1000))
    aliases = {"localtimestamp": "local_timestamp", "issnapshot": "is_snapshot"}
    return delimiter, [aliases.get(cell) or re.sub(r"[\s-]+", "_", cell) for cell in cells]


class CsvTable:
    def __init__(self, file: TextFile, header: Header) -> None:
        self.file = file
        self.names = header.names
        self.labels: list[str] = []
        self._codes: dict[str, int] = {}
        self._header = header
        self._decimal_mark = "." if header.delimiter == "," else None

    def chunks(self, cells: Cells) -> Iterator[Columns]:
        if twice := [name for name in cells if self.names.count(name) > 1]:
            raise self.file.error(self._header.line, f"the column {twice[0]} is there twice")
        cells = {name: cell for name, cell in cells.items() if name in self.names}
        has_rows = False
        for chunk in self.file.chunks(self._header.line):
            columns = self._parse_clean(cells, chunk) or self._parse_by_row(cells, chunk)
            if len(columns["line"]):
                has_rows = True
                yield columns
        if not has_rows:
            raise self.file.error(self._header.line, "the file has a header but no rows")

    def by_name(self, columns: Columns, *keys: str) -> Iterator[tuple[list[str], Columns]]:
        """Splits the rows by the values of `NAME` columns."""
        codes = columns[keys[0]].astype(np.int64)
        for key in keys[1:]:
            codes = codes * len(self.labels) + columns[key]
        if (codes == codes[0]).all():
            yield [self.labels[columns[key][0]] for key in keys], columns
            return
        order = np.argsort(codes, kind="stable")
        for rows in sorted(np.split(order, np.flatnonzero(np.diff(codes[order])) + 1), key=lambda r: r[0]):
            part = {name: column.take(rows) for name, column in columns.items()}
            yield [self.labels[part[key][0]] for key in keys], part

    def _parse_clean(self, cells: Cells, chunk: Chunk) -> Columns | None:
        """None if anything is out of the ordinary. The reading by rows then names it, or copes with it."""
        if self._decimal_mark is None:
            return None
        types = {
            name: _ARROW_TYPES.get(cell, pa.binary()) if isinstance(cell, Cell) else pa.binary()
            for name, cell in cells.items()
        }
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(chunk.text),
                pyarrow.csv.ReadOptions(
                    column_names=self.names, use_threads=False, block_size=len(chunk.text) + 1
                ),
                pyarrow.csv.ParseOptions(delimiter=self._header.delimiter, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    null_values=[""],
                    decimal_point=self._decimal_mark,
                ),
            ).combine_chunks()
            # Only a quoted line break or a lone CR can keep a row from being a line.
            if (b'"' in chunk.text or b"\r" in chunk.text) and len(table) != chunk.line_count:
                return None
            columns = {name: self._convert(cell, table[name].chunk(0)) for name, cell in cells.items()}
        except (pa.ArrowException, ValueError, KeyError):
            return None
        chunk.line_count = len(table)
        return columns | {"line": np.arange(chunk.first_line, chunk.first_line + len(table))}

    def _convert(self, cell: Cell | Words, column: pa.Array) -> Array:
        if cell is Cell.ID:
            return column
        if cell is Cell.NAME:
            return _meanings(column, self._code, np.int32)
        if not isinstance(cell, Cell):
            return _meanings(column, lambda word: cell[word.lower()], np.int8)
        if cell is Cell.TIME_OR_ZERO:
            times = column.fill_null(0).to_numpy().copy()
            if times.any():
                times[times != 0] = _to_ns(times[times != 0])
            return times
        values = column.to_numpy(zero_copy_only=cell is not Cell.NUMBER_OR_NAN)  # Refuses an empty cell.
        if cell is Cell.DECIMAL_SECONDS:
            if not (
                csv_values.EARLIEST_NS <= values.min() * 1e9 <= values.max() * 1e9 < csv_values.LATEST_NS
            ):
                raise ValueError("the times are not in seconds")
            return np.rint(values * 1e6).astype(np.int64) * US
        return _to_ns(values) if cell is Cell.TIME else values

    def _code(self, label: str) -> int:
        label = trim(unicodedata.normalize("NFKC", label)).rstrip(".")
        if (code := self._codes.setdefault(label.casefold(), len(self.labels))) == len(self.labels):
            self.labels.append(label)
        self.labels[code] = min(self.labels[code], label)  # Of two spellings, the one in capitals.
        return code

    def _parse_by_row(self, cells: Cells, chunk: Chunk) -> Columns:
        rows = list(self._rows(chunk.first_line - 1, chunk.text.decode(errors="replace")))
        if self._decimal_mark is None:
            numbers = [name for name, cell in cells.items() if cell in (Cell.NUMBER, Cell.NUMBER_OR_NAN)]
            marks = (csv_values.decimal_mark_of(row[name]) for _, row in rows for name in numbers)
            self._decimal_mark = next(filter(None, marks), None)
        values: dict[str, list[Any]] = {name: [] for name in cells}
        for line, row in rows:
            for name, cell in cells.items():
                try:
                    values[name].append(self._parse_cell(cell, row[name]))
                except ValueError as error:
                    raise self.file.error(line, f"{name} {error}") from None
        columns = {
            name: pa.array(column, pa.binary()) if cells[name] is Cell.ID else np.array(column)
            for name, column in values.items()
        }
        return columns | {"line": np.array([line for line, _ in rows])}

    def _rows(self, lines_before: int, text: str) -> Iterator[tuple[int, dict[str, str]]]:
        names, delimiter = self.names, self._header.delimiter
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        width = max(index for index, name in enumerate(names) if name) + 1
        try:
            for row in reader:
                if not "".join(row).strip():
                    continue
                if len(row) < width or "".join(row[len(names) :]).strip():
                    raise csv.Error(f"{len(row)} fields, where the header has {width}")
                yield lines_before + reader.line_num, dict(zip(names, row, strict=False))
        except csv.Error as error:
            raise self.file.error(lines_before + reader.line_num, str(error)) from None

    def _parse_cell(self, cell: Cell | Words, text: str) -> float | int | bytes:
        if not isinstance(cell, Cell):
            if (meaning := cell.get(text.strip().lower())) is None:
                raise ValueError(f"{text!r} is not {' or '.join(list(cell)[:2])}")
            return meaning
        match cell:
            case Cell.ID:
                return text.strip().encode()
            case Cell.NAME:
                return self._code(text)
            case Cell.NUMBER_OR_NAN if text.strip().lower() in ("", "nan"):
                return math.nan
            case Cell.NUMBER | Cell.NUMBER_OR_NAN:
                return float(csv_values.parse_number(text, self._decimal_mark))
            case Cell.TIME_OR_ZERO if text.strip() in ("", "0"):
                return 0
            case _:
                return csv_values.parse_time_ns(text, self._decimal_mark)


@dataclass(frozen=True)
class Layout:
    """A kind of CSV file, known by having all of these columns."""

    name: str
    cells: Cells
    read: Callable[[CsvTable], Iterator[Batch]]


def _meanings(column: pa.BinaryArray, meaning: Callable[[str], int], dtype: type) -> Array:
    """Most columns hold one word throughout a chunk, or two short ones, which need no hashing."""
    first, (_, ends, data) = column[0].as_py(), column.buffers()
    ends, width = np.frombuffer(ends, np.int32, len(column) + 1), len(first)
    if width and (ends[1:] - ends[:-1] == width).all():
        if data[width : ends[-1]].equals(data[: ends[-1] - width]):
            return np.full(len(column), meaning(first.decode()), dtype)
        if width < 4:
            padded = data[: ends[-1]].to_pybytes() + bytes(4)
            words = np.ndarray(len(column), "<u4", padded, strides=width) & 256**width - 1
            is_other = words != words[0]
            other = int(is_other.argmax())
            if np.array_equal(is_other, words == words[other]):
                both = [meaning(word.decode()) for word in (first, column[other].as_py())]
                return np.array(both, dtype).take(is_other.view(np.int8))
    distinct_words, codes = distinct(column)
    return np.array([meaning(word.decode()) for word in distinct_words], dtype).take(codes)


def _to_ns(times: Array) -> Array:
    earliest, latest = int(times.min()), int(times.max())
    for unit_ns in csv_values.TIME_UNITS_NS:
        if earliest * unit_ns >= csv_values.EARLIEST_NS and latest * unit_ns < csv_values.LATEST_NS:
            return times * unit_ns
    raise ValueError("the times are in no one unit")
