"""Keeps the rows of all files on the disk, and merges them by receive time.

Files are read one after another, so their number and order do not matter. By the merge, all that each
covers is known. A piece is loaded only when the merge reaches its first row.
"""

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa

from halfspread.data.importers import overlap, repeats
from halfspread.data.importers.batches import Array, Books, Times
from halfspread.data.importers.market import Columns
from halfspread.data.importers.stream import CHANNELS, Stream
from halfspread.data.kernels import take, take_column
from halfspread.data.recording import SCHEMA, table_of
from halfspread.data.rows import GAP, KINDS
from halfspread.engine.errors import InputError
from halfspread.engine.units import NEVER

_MERGE_BYTES = 4 * 2**20
_MOST_WAITING_BYTES = 512 * 2**20
_PLACES = 2**32
_LAST_PLACE = len(CHANNELS) * _PLACES
_PLAIN_BYTES = 256 * 2**20  # Beyond this, room on the disk counts for more than time.
_PLAIN = pa.ipc.IpcWriteOptions(use_threads=False)
_COMPRESSED = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
_READING = pa.ipc.IpcReadOptions(use_threads=False)
_CODES = {"market": pa.int16(), "kind": pa.int8()}
_MERGING = pa.schema(
    {field.name: _CODES.get(field.name, field.type) for field in SCHEMA}
    | {
        "id": pa.binary(),
        "place": pa.int64(),
        "line": pa.int64(),
        "is_shared": pa.int8(),
        "has_id": pa.int8(),
    }
)


class _Piece(NamedTuple):
    first_ns: int
    extent: tuple[int, int]
    stream: Stream


class Spool:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._pieces: list[_Piece] = []
        self._markets: dict[str, int] = {}
        self._across_files, self._by_id = repeats.AcrossFiles(), repeats.ById()
        self.left_out: Counter[Stream] = Counter()
        self.repeated_trades: Counter[str] = Counter()
        self.resent_trades: Counter[str] = Counter()
        self.share_merged = 0.0

    def add(self, stream: Stream, times: Times, columns: Columns) -> None:
        batch = pa.record_batch(times._asdict() | columns)
        if (times.recv_ns[1:] < times.recv_ns[:-1]).any():
            batch = take(batch, np.argsort(times.recv_ns, kind="stable"))
        self._markets.setdefault(stream.market.name, len(self._markets))
        self._pieces.append(_Piece(int(times.recv_ns.min()), write_piece(self._file, batch), stream))

    def merged(self) -> Iterator[pa.Table]:
        """With a recording's columns, but with its markets and kinds as dictionaries."""
        streams = list(dict.fromkeys(piece.stream for piece in self._pieces))
        for parts in _grouped(streams, attrgetter("market", "channel", "format")):
            _put_earlier_first(parts)
        groups = _grouped(streams, attrgetter("market", "channel"))
        books = [group for group in groups if group[0].channel is Books]
        for group in books:
            overlap.join_books(group)
        ranges = {}
        for group in groups:
            for stream in group:
                siblings = [other for other in group if other is not stream]
                ranges[stream] = (
                    overlap.covered_ranges(stream, siblings),
                    overlap.shared_ranges(stream, siblings),
                    list(overlap.handovers(stream, siblings)),
                )
        waiting = [_gap_rows(books, self._markets)]
        pieces, loaded_bytes = sorted(self._pieces, key=lambda piece: piece.first_ns), 0
        for number, piece in enumerate(pieces, 1):
            waiting.append(self._load(piece, *ranges[piece.stream]))
            loaded_bytes += waiting[-1].get_total_buffer_size()
            if loaded_bytes < _MERGE_BYTES and number < len(pieces):
                continue
            due_ns = pieces[number].first_ns if number < len(pieces) else NEVER
            cuts = [(table, int(np.searchsorted(table["recv_ns"].to_numpy(), due_ns))) for table in waiting]
            waiting, loaded_bytes = [table.slice(cut) for table, cut in cuts if cut < len(table)], 0
            self.share_merged = number / len(pieces)
            ready = [table.slice(0, cut) for table, cut in cuts if cut]
            if ready and len(table := self._in_order(pa.concat_tables(ready))):
                yield table
            if sum(table.get_total_buffer_size() for table in waiting) > _MOST_WAITING_BYTES:
                raise InputError(
                    f"merging needs more than the limit of {_MOST_WAITING_BYTES >> 20} MiB: sort the rows of "
                    f"{piece.stream.file_name} by time, or import fewer markets at once"
                )

    def _load(
        self,
        piece: _Piece,
        covered: list[overlap.Range],
        shared: list[overlap.Range],
        handovers: list[overlap.Handover | overlap.Cutoff],
    ) -> pa.Table:
        stream = piece.stream
        stored = read_piece(self._file, piece.extent)
        columns, rows = dict(zip(stored.schema.names, stored.columns, strict=True)), len(stored)
        times_ns = stored["recv_ns" if stream.channel is Books else "venue_ns"].to_numpy()
        is_covered = np.zeros(rows, bool)
        for handover in handovers:
            times_ns, is_theirs = handover.applied(stored["venue_ns"].to_numpy(), times_ns)
            columns["recv_ns"], is_covered = times_ns, is_covered | is_theirs
        is_covered |= overlap.within(times_ns, covered)
        if "order" in columns:
            columns["line"] = columns["order"]
        elif stream.runs_backwards:
            columns["line"] = -stored["line"].to_numpy()
        columns["market"] = np.full(rows, self._markets[stream.market.name], np.int16)
        columns["place"] = np.full(rows, CHANNELS.index(stream.channel) * _PLACES + stream.place)
        columns["is_shared"] = overlap.within(times_ns, shared).view(np.int8)
        columns["has_id"] = np.full(rows, stream.has_ids, np.int8)
        table = table_of(columns, _MERGING)
        if is_covered.any():
            self.left_out[stream] += int(is_covered.sum())
            table = take(table, np.flatnonzero(~is_covered))
        return table

    def _in_order(self, table: pa.Table) -> pa.Table:
        order = np.lexsort([table[name].to_numpy() for name in ("line", "place", "recv_ns")])
        if len(shared := np.flatnonzero(table["is_shared"].to_numpy()[order])):
            copies = shared[self._across_files.among(take(table, order[shared]))]
            order = self._without(table, order, copies, self.repeated_trades)
        if len(named := np.flatnonzero(table["has_id"].to_numpy()[order])):
            copies = named[self._by_id.among(table, order[named])]
            order = self._without(table, order, copies, self.resent_trades)
        columns = {name: take_column(table[name], order) for name in SCHEMA.names}
        for name, words in (("market", list(self._markets)), ("kind", KINDS)):
            columns[name] = pa.DictionaryArray.from_arrays(
                columns[name], pa.array(words, pa.string()), safe=False
            )
        return pa.table(columns)

    def _without(self, table: pa.Table, order: Array, copies: Array, counts: Counter[str]) -> Array:
        names = list(self._markets)
        counts.update(names[code] for code in table["market"].to_numpy()[order[copies]])
        return np.delete(order, copies)


def write_piece(file: BinaryIO, batch: pa.RecordBatch) -> tuple[int, int]:
    """Gives its offset and size."""
    offset = file.seek(0, os.SEEK_END)
    with pa.ipc.new_stream(
        file, batch.schema, options=_PLAIN if offset < _PLAIN_BYTES else _COMPRESSED
    ) as writer:
        writer.write_batch(batch)
    return offset, file.tell() - offset


def read_piece(file: BinaryIO, extent: tuple[int, int]) -> pa.RecordBatch:
    file.seek(extent[0])
    return pa.ipc.open_stream(file.read(extent[1]), options=_READING).read_next_batch()


def _grouped(streams: list[Stream], key: Callable[[Stream], object]) -> list[list[Stream]]:
    groups = defaultdict(list)
    for stream in streams:
        groups[key(stream)].append(stream)
    return list(groups.values())


def _put_earlier_first(parts: list[Stream]) -> None:
    """Files cut from one may meet within a moment, and may have been given in any order."""
    places = sorted(stream.place for stream in parts)
    for stream, place in zip(sorted(parts, key=lambda stream: stream.first_ns), places, strict=True):
        stream.place = place


def _gap_rows(groups: list[list[Stream]], markets: dict[str, int]) -> pa.Table:
    gaps = sorted(
        {(time_ns, books[0].market.name) for books in groups for time_ns in overlap.gap_times_ns(books)}
    )
    rows = [
        {
            "recv_ns": time_ns,
            "venue_ns": time_ns,
            "market": markets[market],
            "kind": GAP,
            "reason": "no book in the files",
            "place": _LAST_PLACE,
            "line": line,
            "is_shared": 0,
            "has_id": 0,
        }
        for line, (time_ns, market) in enumerate(gaps)
    ]
    return pa.Table.from_pylist(rows, _MERGING)
