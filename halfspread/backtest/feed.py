"""Several recordings as one stream of rows in order of receive time."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from halfspread.backtest.merging import Stream, merged
from halfspread.backtest.time_range import between
from halfspread.data.decoding import Decoder
from halfspread.data.quality.inspection import cautions_about
from halfspread.data.recording import Recording
from halfspread.data.rows import GAP, SIGNAL, Rows
from halfspread.engine.errors import InputError
from halfspread.engine.instruments import Instrument
from halfspread.engine.units import HOUR, MINUTE, NEVER
from halfspread.times import Time, time_ns, time_text

Data = str | Path | Sequence[str | Path]
Progress = Callable[[float], None]

# A longer pause starts a new stretch: the first after a gap or a recording's end, the second anywhere.
_LONGEST_PAUSE_NS = 2 * MINUTE
_LONGEST_SILENCE_NS = HOUR


def data_paths(data: Data) -> list[Path]:
    paths = [Path(data)] if isinstance(data, str | Path) else [Path(path) for path in data]
    if not paths:
        raise InputError("a backtest needs at least one recording")
    return paths


class _Source:
    """One recording's share of the traded markets, on their ticks and lots."""

    def __init__(self, recording: Recording, traded: dict[str, Instrument]) -> None:
        self.recording = recording
        self.names = {i.market: traded[i.market].market for i in recording.instruments if i.market in traded}
        self.markets = list(self.names.values())
        self.decoder = Decoder(recording.instruments, traded, [i.market for i in traded.values()])
        self.first_ns = next((int(times[0]) for times in recording.wanted_times_ns(self.decoder)), NEVER)

    def stream(self, progress: Progress | None) -> Stream:
        chunks = self.recording.decoded(self.decoder, progress)
        return Stream(self.recording.path, self.markets, self.first_ns, chunks)


class Feed:
    """`traded` is by recorded market."""

    def __init__(self, recordings: Sequence[Recording], traded: dict[str, Instrument], name: str) -> None:
        self.name = name
        sources = (_Source(recording, traded) for recording in recordings)
        self._sources = sorted((s for s in sources if s.first_ns != NEVER), key=lambda s: s.first_ns)
        if not any(source.markets for source in self._sources):
            raise InputError(f"{name} has no events for {', '.join(traded)}")
        self.first_ns = self._sources[0].first_ns

    def about(self) -> dict[str, Any]:
        """What a reader of the results must know of the data."""
        warnings = (str(c) for s in self._sources for c in cautions_about(s.recording) if c.market in s.names)
        return {
            "synthetic": any(source.recording.synthetic for source in self._sources),
            "warnings": list(dict.fromkeys(warnings)),
        }

    def longest_delay_ns(self) -> int:
        return max(source.recording.longest_delay_ns for source in self._sources)

    def last_ns(self) -> int:
        return max(int(times[-1]) for s in self._sources for times in s.recording.wanted_times_ns(s.decoder))

    def bounds_ns(self, start: Time | None, end: Time | None) -> tuple[int | None, int | None]:
        start_ns, end_ns = (None if time is None else time_ns(time, self.first_ns) for time in (start, end))
        if start_ns is not None and end_ns is not None and start_ns >= end_ns:
            raise InputError(f"the start, {time_text(start_ns)}, is not before the end, {time_text(end_ns)}")
        return start_ns, end_ns

    def stretches(
        self, start_ns: int | None, end_ns: int | None, progress: Progress | None = None
    ) -> Iterator[Iterator[Rows]]:
        """The rows, cut wherever there is no data for a long time. Each stretch must be read in turn."""
        by_rows = progress if start_ns is None or end_ns is None else None
        if len(self._sources) > 1:
            chunks = self._merged(self._needed(start_ns or 0, NEVER if end_ns is None else end_ns), by_rows)
        else:
            chunks = self._sources[0].stream(by_rows).chunks
        chunks = between(chunks, start_ns, end_ns)
        if progress and start_ns is not None and end_ns is not None:
            chunks = _reporting_time(chunks, start_ns, end_ns, progress)
        for _, stretch in itertools.groupby(_by_stretch(chunks), itemgetter(0)):
            yield map(itemgetter(1), stretch)

    def _merged(self, sources: list[_Source], progress: Progress | None) -> Iterator[Rows]:
        rows_read, rows = [0.0] * len(sources), [source.recording.rows for source in sources]

        def report(index: int, share: float) -> None:
            rows_read[index] = share * rows[index]
            if progress:
                progress(sum(rows_read) / sum(rows))

        return merged([source.stream(partial(report, n)) for n, source in enumerate(sources)])

    def _needed(self, start_ns: int, end_ns: int) -> list[_Source]:
        """Leaves out a recording if later ones have taken over all its markets by the start."""
        latest = {m: s for s in self._sources if s.first_ns <= start_ns for m in s.markets}
        return [
            source
            for source in self._sources
            if source.first_ns < end_ns
            and (source.first_ns > start_ns or source in latest.values() or not source.markets)
        ]


def _reporting_time(chunks: Iterator[Rows], start_ns: int, end_ns: int, progress: Progress) -> Iterator[Rows]:
    for rows in chunks:
        yield rows
        progress((int(rows.recv_ns[-1]) - start_ns) / (end_ns - start_ns))


def _by_stretch(chunks: Iterator[Rows]) -> Iterator[tuple[int, Rows]]:
    stretch, previous_ns, was_dark = 0, 0, True
    for rows in chunks:
        # Signals can go on after a gap, so it is the last row of a market that counts.
        last_of_market = np.maximum.accumulate(np.where(rows.kind == SIGNAL, -1, np.arange(len(rows))))
        is_dark = np.append(
            was_dark, np.where(last_of_market < 0, was_dark, rows.kind[last_of_market] == GAP)
        )
        longest_ns = np.where(is_dark[:-1], _LONGEST_PAUSE_NS, _LONGEST_SILENCE_NS)
        starts = np.flatnonzero(np.diff(rows.recv_ns, prepend=previous_ns) > longest_ns).tolist()
        for index, (start, end) in enumerate(itertools.pairwise([0, *starts, len(rows)])):
            stretch += index > 0
            if start < end:
                yield stretch, rows.cut(start, end)
        previous_ns, was_dark = int(rows.recv_ns[-1]), bool(is_dark[-1])
