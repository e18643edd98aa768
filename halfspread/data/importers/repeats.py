"""Finds the trades that come twice: in two files, or in one after a reconnection."""

from collections import Counter, OrderedDict, deque

import numpy as np
import pyarrow as pa

from halfspread.data.importers.batches import Array
from halfspread.data.kernels import codes_of, take
from halfspread.engine.units import MINUTE

_LATEST_COPY_NS = 5 * MINUTE  # How far apart a trade and its copy may have been received.
_FIELDS = ("market", "venue_ns", "id", "taker_side", "price", "size")
_NO_IDS = (b"", b"0")


class AcrossFiles:
    """A trade is kept as often as the one file that has it most often: equal trades do happen."""

    def __init__(self) -> None:
        self._seen: OrderedDict[tuple[object, ...], tuple[int, Counter[int]]] = OrderedDict()

    def among(self, trades: pa.Table) -> list[bool]:
        """They must come in order of receive time."""
        names = ("recv_ns", "place", *_FIELDS)
        seen, repeats = self._seen, []
        for recv_ns, place, *fields in zip(*(trades[name].to_pylist() for name in names), strict=True):
            while seen and next(iter(seen.values()))[0] < recv_ns - _LATEST_COPY_NS:
                seen.popitem(last=False)
            _, counts = seen.setdefault(tuple(fields), (recv_ns, Counter()))
            repeats.append(counts[place] < max(counts.values(), default=0))
            counts[place] += 1
        return repeats


class ById:
    """Equal trades with one id are one trade. An id that unequal trades share proves nothing."""

    def __init__(self) -> None:
        self._recent: deque[pa.Table] = deque()

    def among(self, table: pa.Table, rows: Array) -> Array:
        """For these rows, which must be trades with ids, in order of receive time."""
        trades = take(table.select(["recv_ns", *_FIELDS]), rows)
        while (
            self._recent
            and self._recent[0]["recv_ns"][-1].as_py() < trades["recv_ns"][0].as_py() - _LATEST_COPY_NS
        ):
            self._recent.popleft()
        oldest_ns = trades["venue_ns"].to_numpy().min()
        earlier = ((each, np.flatnonzero(each["venue_ns"].to_numpy() >= oldest_ns)) for each in self._recent)
        both = pa.concat_tables([*(take(each, kept) for each, kept in earlier if len(kept)), trades])
        self._recent.append(trades)
        return _are_copies(both.combine_chunks())[-len(trades) :]


def _are_copies(trades: pa.Table) -> Array:
    ids, codes = codes_of(trades["id"].chunk(0))
    if len(ids) == len(trades):
        return np.zeros(len(trades), bool)
    keys = codes.astype(np.int64) << 16 | trades["market"].to_numpy()
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    is_copy = firsts[groups] != np.arange(len(trades))
    for name in ("venue_ns", "taker_side", "price", "size"):
        values = trades[name].to_numpy()
        is_copy &= ~np.isin(groups, groups[values != values[firsts[groups]]])
    copies = np.flatnonzero(is_copy)
    is_copy[copies] = [id_ not in _NO_IDS for id_ in take(ids, codes[copies]).to_pylist()]
    return is_copy
