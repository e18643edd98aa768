"""Where several files hold a market: which of them counts at each time, and where none does."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from halfspread.data.importers.batches import EVERY_CHANGE, Array, Books, Trades
from halfspread.data.importers.stream import Stream
from halfspread.engine.units import MINUTE, MS, NEVER, SECOND

Range = tuple[int, int]
"""From a time up to, but not at, another."""

_LONGEST_PAUSE_NS = 2 * MINUTE
_MOMENT_NS = 2 * SECOND  # One file may outlast another by so much, and has not yet taken over.
_MOST_LAG_NS = 30 * SECOND  # Of one recorder behind another. A snapshot that seems older has a wrong time.
_SKEW_NS = 50 * MS  # By which two formats may differ on the time of one trade.


def join_books(books: Sequence[Stream]) -> None:
    """A file that begins with changes goes on with another's book, if nothing is missing between them."""
    for stream in sorted(books, key=lambda stream: stream.first_ns):
        if stream.first_ns < stream.first_snapshot_ns:
            for other in books:
                if other is not stream and _goes_on_from(stream, other):
                    joined_ns = max(other.whole_from_ns, min(other.last_ns, stream.first_ns))
                    stream.whole_from_ns = min(stream.whole_from_ns, joined_ns)


def covered_ranges(stream: Stream, siblings: Sequence[Stream]) -> list[Range]:
    """When its rows are left out, because another stream of its market and channel counts instead."""
    if stream.channel is Books:
        ranges = [each for other in siblings for each in _book_ranges(stream, other)]
    else:
        ranges = [each for other in siblings for each in _ranges(stream, other)]
    return [
        (start, end) for start, end in ranges if start <= stream.last_ns and end > max(start, stream.first_ns)
    ]


def shared_ranges(stream: Stream, siblings: Sequence[Stream]) -> list[Range]:
    """When its trades are compared one by one with those of other files like it."""
    return [
        (other.first_ns, other.last_ns + 1)
        for other in siblings
        if stream.channel is Trades and _worth(other) == _worth(stream)
        if other.first_ns <= stream.last_ns and stream.first_ns <= other.last_ns
    ]


def within(times_ns: Array, ranges: Sequence[Range]) -> Array:
    if not ranges:
        return np.zeros(len(times_ns), bool)
    starts, ends = np.sort(np.array(ranges).T)
    return starts.searchsorted(times_ns, "right") > ends.searchsorted(times_ns, "right")


class Handover:
    """Where a file's changes go on from the end of another that it overlaps, the venue's time shows where.

    Two recorders differ in delay, so by receive time some changes would be lost, or made twice.
    """

    def __init__(self, stream: Stream, earlier: Stream) -> None:
        self._earlier, self._snapshot_ns = earlier, stream.first_snapshot_ns
        self._is_past = False

    def applied(self, venue_ns: Array, recv_ns: Array) -> tuple[Array, Array]:
        """For its rows in turn: their new receive times, and which of them the other file has had."""
        last_venue_ns, last_ns = self._earlier.last_venue_ns, self._earlier.last_ns
        is_new = np.logical_or.accumulate(venue_ns > last_venue_ns) | self._is_past
        self._is_past = bool(is_new[-1])
        is_old = ~is_new & (venue_ns < last_venue_ns) & (last_ns <= recv_ns) & (recv_ns < self._snapshot_ns)
        return np.where(is_new, np.maximum(recv_ns, last_ns + 1), recv_ns), is_old


class Cutoff:
    """A slower recorder's snapshot would rewind the book, so the file before it stops at its venue time."""

    def __init__(self, later: Stream) -> None:
        self._later = later
        self._is_past = False

    def applied(self, venue_ns: Array, recv_ns: Array) -> tuple[Array, Array]:
        """For its rows in turn: their receive times, and which of them the other file will bring."""
        snapshot_ns = self._later.first_snapshot_ns
        is_newer = (venue_ns > self._later.first_snapshot_venue_ns) & (recv_ns > snapshot_ns - _MOST_LAG_NS)
        is_past = np.logical_or.accumulate(is_newer) | self._is_past
        self._is_past = bool(is_past[-1])
        return recv_ns, is_past & (recv_ns < snapshot_ns)


def handovers(stream: Stream, siblings: Sequence[Stream]) -> Iterator[Handover | Cutoff]:
    if stream.channel is not Books:
        return
    for other in sorted(siblings, key=lambda other: other.last_ns):
        overlaps = stream.first_ns <= other.last_ns or stream.first_venue_ns <= other.last_venue_ns
        if overlaps and other.last_ns < stream.first_snapshot_ns and _goes_on_from(stream, other):
            yield Handover(stream, other)
        has_true_time = other.first_snapshot_ns - other.first_snapshot_venue_ns < _MOST_LAG_NS
        if has_true_time and stream.first_ns < other.first_snapshot_ns < stream.last_ns + _MOST_LAG_NS:
            covered = covered_ranges(other, [each for each in (stream, *siblings) if each is not other])
            if not within(np.array([other.first_snapshot_ns]), covered)[0]:
                yield Cutoff(other)


def gap_times_ns(books: Sequence[Stream]) -> Iterator[int]:
    """When a market's book stops, to go on only much later."""
    for stream in books:
        covered = covered_ranges(stream, [other for other in books if other is not stream])
        silences = np.array(stream.silent_from_ns, np.int64)
        yield from silences[~within(silences, covered)].tolist()
    reached_ns = 0
    for stream in sorted(books, key=_unknown_until_ns):
        is_known_to_move = stream.first_ns < stream.whole_from_ns
        longest_ns = _MOMENT_NS if is_known_to_move else _LONGEST_PAUSE_NS
        if reached_ns and _unknown_until_ns(stream) - reached_ns > longest_ns:
            yield reached_ns
        if stream.whole_from_ns != NEVER:
            reached_ns = max(reached_ns, stream.last_ns)


def _goes_on_from(stream: Stream, other: Stream) -> bool:
    return (
        other.format.detail == EVERY_CHANGE
        and other.whole_from_ns <= stream.last_ns
        and stream.first_ns - other.last_ns <= _LONGEST_PAUSE_NS
        and not 0 < other.last_number < stream.builds_on_number
        # Two formats are not cuts of one file, so only an overlap shows that nothing is missing.
        and (stream.format == other.format or stream.first_venue_ns <= other.last_venue_ns)
    )


def _unknown_until_ns(stream: Stream) -> int:
    return min(stream.whole_from_ns, stream.last_ns)


def _worth(stream: Stream) -> tuple[int, bool, str]:
    return stream.format.detail, stream.has_ids, stream.format.name


def _ranges(stream: Stream, other: Stream) -> Iterable[Range]:
    if stream.channel is not Trades:
        return [(other.first_ns, other.last_ns + 1)] if other.place < stream.place else []
    if _worth(other) <= _worth(stream):
        return []
    # Where the better file is silent, its recorder may have been cut off.
    starts, ends = other.runs_ns + np.array([[-_SKEW_NS], [_SKEW_NS]])
    # To the end of the millisecond, since one format may cut short the times that another gives in full.
    starts[0], ends[-1] = other.first_ns // MS * MS, (other.last_ns // MS + 1) * MS
    return zip(starts.tolist(), ends.tolist(), strict=True)


def _book_ranges(stream: Stream, other: Stream) -> Iterator[Range]:
    """The deeper book counts. Of two alike, the later takes over at its first snapshot."""
    ours_ns, theirs_ns = stream.first_snapshot_ns, other.first_snapshot_ns
    ours, theirs = stream.format.detail, other.format.detail
    if other.whole_from_ns == NEVER:
        return
    # Changes to a book that no file has must not be laid over an older or a shallower one.
    yield other.whole_from_ns, stream.whole_from_ns
    if theirs > ours:
        yield other.whole_from_ns - _MOMENT_NS, other.last_ns + _MOMENT_NS
    # A snapshot with no changes is only a part of a book, whose other part may be this stream.
    elif theirs == ours and (other.has_deltas or ours != EVERY_CHANGE):
        began_first = (other.first_ns, other.place) < (stream.first_ns, stream.place)
        yield other.first_ns if began_first else theirs_ns, min(other.last_ns, ours_ns)
        outlasts = (other.last_ns, -theirs_ns, -other.place) > (stream.last_ns, -ours_ns, -stream.place)
        if outlasts and ours_ns != NEVER:
            yield theirs_ns, other.last_ns + 1
