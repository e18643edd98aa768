"""The spread of feed delays, in a histogram that does not grow with the data."""

from typing import Any

import numpy as np

from halfspread.engine.units import MS, NEVER, US

_BINS_PER_E_FOLD = 2000  # Fine enough for three significant digits.


class Delays:
    def __init__(self) -> None:
        self.count = self.negative = 0
        self._least_ns, self._most_ns = NEVER, -NEVER
        self._bins: Any = np.zeros(0)  # Those in use, in order.
        self._counts: Any = np.zeros(0)

    def add(self, delays_ns: Any) -> None:
        self.count += len(delays_ns)
        self.negative += int(np.count_nonzero(delays_ns < 0))
        self._least_ns = int(delays_ns.min(initial=self._least_ns))
        self._most_ns = int(delays_ns.max(initial=self._most_ns))
        bins, counts = np.unique(np.rint(np.arcsinh(delays_ns / US) * _BINS_PER_E_FOLD), return_counts=True)
        self._bins, places = np.unique(np.append(self._bins, bins), return_inverse=True)
        self._counts = np.bincount(places, np.append(self._counts, counts))

    def figures_ms(self) -> dict[str, float] | None:
        if not self.count:
            return None
        bins, reached = self._bins, self._counts.cumsum()
        least, most = self._least_ns / MS, self._most_ns / MS
        median, p99 = (
            float(
                f"{np.sinh(bins[reached.searchsorted(share * self.count)] / _BINS_PER_E_FOLD) * US / MS:.3g}"
            )
            for share in (0.5, 0.99)
        )
        return {
            "min": least,
            "median": min(max(median, least), most),
            "p99": min(max(p99, least), most),
            "max": most,
        }
