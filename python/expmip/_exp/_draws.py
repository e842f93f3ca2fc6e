"""What repeated draws of a noisy function tell: each point's mean, and the size of the noise."""

import math
from collections.abc import Iterator

import numpy as np

from expcore._evaluation._store import Store
from expmip._base._types import Floats, Indices

_OWN_DEVIATION = 8  # repeats, beyond which a point's standard error rests on its own scatter


class _Sums:
    """Of the draws at one point, by Welford's recurrence."""

    def __init__(self, first: Floats) -> None:
        self.mean, self.count, self.squares = first, 1, np.zeros(first.size)

    def add(self, values: Floats) -> Floats:
        """Return what it adds to the squared deviations."""
        self.count += 1
        with np.errstate(over="ignore", invalid="ignore"):
            gap = np.nan_to_num(values - self.mean, nan=0, posinf=0, neginf=0)
            squares = np.minimum(gap * gap, 1e300) * (1 - 1 / self.count)
        self.mean = np.where(np.isinf(values), values, self.mean + gap / self.count)
        self.squares += squares
        return squares


class Draws:
    """The store keeps each point's first draw."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._sums: dict[int, _Sums] = {}
        self.deviations = np.zeros(store.width)  # of each output's noise
        self.measure_anew()

    def __iter__(self) -> Iterator[int]:
        """The points that have been repeated."""
        return iter(self._sums)

    def measure_anew(self) -> None:
        """Noise may depend on the place, so `deviations` will rest on the later draws alone."""
        self._squares, self._freedom = np.zeros(self._store.width), 0

    def add(self, point: int, values: Floats) -> None:
        if point not in self._sums:
            self._sums[point] = _Sums(self._store.values(point))
        self._squares += self._sums[point].add(values)
        self._freedom += 1
        self.deviations = np.sqrt(self._squares / self._freedom)

    def count(self, point: int) -> int:
        return self._sums[point].count if point in self._sums else 1

    def summary(self, ids: Indices) -> tuple[Floats, Floats]:
        """The number of draws at each point, and their mean."""
        counts, means = np.ones(ids.size), self._store.values(ids)
        for place in np.flatnonzero(np.isin(ids, list(self._sums))):
            sums = self._sums[ids[place]]
            counts[place], means[place] = sums.count, sums.mean
        return counts, means

    def estimate(self, point: int) -> tuple[float, float]:
        """f and its standard error. The first draw is left out, as it was picked for being low."""
        first = self._store.f(point)
        if point not in self._sums:
            return first, math.inf
        sums = self._sums[point]
        mean, rest, deviation = float(sums.mean[0]), sums.count - 1, float(self.deviations[0])
        if rest > _OWN_DEVIATION:
            deviation = math.sqrt(sums.squares[0] / rest)
        if math.isfinite(mean):
            mean += (mean - first) / rest
        return mean, deviation / math.sqrt(rest)
