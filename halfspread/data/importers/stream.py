"""What one file holds of one market's books, trades or marks, and the time that it covers."""

from dataclasses import dataclass, field

import numpy as np

from halfspread.data.importers import batches
from halfspread.data.importers.batches import SNAPSHOT, Array, Batch, Books, Format, Marks, Times, Trades
from halfspread.data.importers.market import ImportedMarket
from halfspread.data.importers.text_file import TextFile
from halfspread.engine.units import HOUR, MINUTE, NEVER, SECOND

# At equal times trades go first: the book update that follows is their result.
CHANNELS: tuple[type[Batch], ...] = (Trades, Books, Marks)

_LONGEST_STEP_BACK_NS = MINUTE
_LONGEST_SILENCE_NS = HOUR
_LATEST_SNAPSHOT_NS = MINUTE
_LONGEST_PAUSE_IN_A_RUN_NS = 10 * SECOND


@dataclass(eq=False)
class Stream:
    market: ImportedMarket
    channel: type[Batch]
    format: Format
    file_name: str
    place: int  # At equal times, a lower one goes first.
    first_ns: int = (
        NEVER  # A book's times are receive times. The others' are the venue's, as in their copies.
    )
    last_ns: int = 0
    first_venue_ns: int = 0
    last_venue_ns: int = 0
    first_snapshot_ns: int = NEVER
    first_snapshot_venue_ns: int = NEVER
    whole_from_ns: int = NEVER  # Before the first snapshot, if it goes on with another file's book.
    builds_on_number: int = 0
    last_number: int = 0
    has_deltas: bool = False
    has_ids: bool = False
    runs_backwards: bool = False
    silent_from_ns: list[int] = field(default_factory=list)  # Of each long silence that a snapshot ends.
    runs_ns: Array = field(
        default_factory=lambda: np.zeros((2, 0), np.int64)
    )  # Starts and ends of its trades.
    _open_silences: list[tuple[int, int]] = field(default_factory=list)  # The last, until a snapshot comes.
    _opening_ns: int = 0
    _closing_ns: int = 0
    _rows_at_closing: int = 0

    def follow(self, file: TextFile, batch: Batch, times: Times) -> Times:
        """Takes in the times of the batch's kept messages, and gives them as they are to be stored."""
        recv_ns = times.recv_ns
        if not self.format.in_any_order:
            recv_ns = np.maximum(np.maximum.accumulate(recv_ns), self._closing_ns)
            if (goes_back := recv_ns - times.recv_ns > _LONGEST_STEP_BACK_NS).any():
                raise file.error(times.line[goes_back.argmax()], "the time goes back by more than a minute")
            file.notes["messages whose time went back, and was moved up"] += int(
                (recv_ns > times.recv_ns).sum()
            )
        rows_at_end = int(np.count_nonzero(recv_ns == recv_ns[-1]))
        self._rows_at_closing = rows_at_end + self._rows_at_closing * (recv_ns[-1] == self._closing_ns)
        if self._rows_at_closing > batches.MOST_ROWS_AT_ONE_TIME:
            raise file.error(times.line[-1], batches.TOO_MANY_ROWS)
        if isinstance(batch, Books):
            self._follow_book(batch, times.venue_ns, recv_ns)
        elif isinstance(batch, Trades):
            self.has_ids = self.has_ids or (batch.ids is not None and bool(batch.ids[0].as_py()))
            self._follow_runs(times.venue_ns)
        self.first_venue_ns = self.first_venue_ns or int(times.venue_ns[0])
        self.last_venue_ns = int(times.venue_ns[-1])
        span_ns = recv_ns if self.channel is Books else times.venue_ns
        self.first_ns, self.last_ns = (
            min(self.first_ns, int(span_ns.min())),
            max(self.last_ns, int(span_ns.max())),
        )
        self._opening_ns, self._closing_ns = self._opening_ns or int(recv_ns[0]), int(recv_ns[-1])
        self.runs_backwards = self._closing_ns < self._opening_ns
        return times._replace(recv_ns=recv_ns)

    def _follow_runs(self, venue_ns: Array) -> None:
        starts, ends = (np.sort(np.append(known, venue_ns), kind="stable") for known in self.runs_ns)
        breaks = np.flatnonzero(starts[1:] - ends[:-1] > _LONGEST_PAUSE_IN_A_RUN_NS)
        self.runs_ns = np.array([starts[np.append(0, breaks + 1)], ends[np.append(breaks, -1)]])

    def _follow_book(self, books: Books, venue_ns: Array, recv_ns: Array) -> None:
        if self.first_ns == NEVER:
            self.builds_on_number = books.numbers[0]
        self.last_number, is_snapshot = books.numbers[1], books.kind == SNAPSHOT
        self.first_snapshot_ns = int(recv_ns[is_snapshot].min(initial=self.first_snapshot_ns))
        self.first_snapshot_venue_ns = int(venue_ns[is_snapshot].min(initial=self.first_snapshot_venue_ns))
        self.whole_from_ns = self.first_snapshot_ns
        self.has_deltas = self.has_deltas or not is_snapshot.all()
        if not self.format.in_any_order:
            self._follow_silences(recv_ns, recv_ns[is_snapshot])

    def _follow_silences(self, recv_ns: Array, snapshots_ns: Array) -> None:
        """Tardis begins a day with the changes that came while its snapshot was on the way."""
        before_ns = np.concatenate([[self._closing_ns or recv_ns[0]], recv_ns[:-1]])
        is_long = recv_ns - before_ns > _LONGEST_SILENCE_NS
        silences = [
            *self._open_silences,
            *zip(before_ns[is_long].tolist(), recv_ns[is_long].tolist(), strict=True),
        ]
        self._open_silences = []
        for start_ns, end_ns in silences:
            if (following := snapshots_ns.searchsorted(end_ns)) == len(snapshots_ns):
                self._open_silences = [(start_ns, end_ns)]
            elif snapshots_ns[following] - end_ns <= _LATEST_SNAPSHOT_NS:
                self.silent_from_ns.append(start_ns)
