"""What repeated draws of a noisy function tell: each point's mean, and the size of the noise."""

import math
from collections.abc import Iterator

import numpy as np

from expcore._evaluation._evaluator import Evaluator, is_sentinel, solutions
from expcore._evaluation._store import Store
from expmip._base._types import Floats, Indices

# A point's noise is its own scatter beyond so many repeats, or if that is this many times more than
# the others', or less.
_OWN_DEVIATION, _MUCH_MORE, _MUCH_LESS = 8, 3, 10
_NEIGHBOURS, _CENTRES, _MOST_NUMBERS = 8, 128, 20_000


def has_failed(values: Floats, usual: Floats) -> bool:
    """Whether a draw has, or holds a huge number that stands for a failure."""
    is_huge = np.array([*map(is_sentinel, values, usual)])
    return bool(values[0] == math.inf or (np.isnan(values) | (is_huge & np.isfinite(values))).any())


class _Sums:
    """Of the draws at one point, by Welford's recurrence."""

    def __init__(self, first: Floats) -> None:
        self.first, self.mean, self.count, self.squares = first, first, 1, np.zeros(first.size)

    def add(self, values: Floats) -> Floats:
        """Return what it adds to the squared deviations."""
        self.count += 1
        with np.errstate(over="ignore", invalid="ignore"):
            gap = np.nan_to_num(values - self.mean, nan=0, posinf=0, neginf=0)
            squares = np.minimum(gap * gap, 1e300) * (1 - 1 / self.count)
        self.mean = np.where(np.isinf(values), values, self.mean + gap / self.count)
        self.squares += squares
        return squares

    @property
    def later_mean(self) -> Floats:
        """The first draw is left out, as it was picked for being good."""
        with np.errstate(invalid="ignore"):
            bias = np.nan_to_num(self.mean - self.first, nan=0, posinf=0, neginf=0)
        return self.mean + bias / (self.count - 1)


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

    def add(self, point: int, values: Floats) -> bool:
        """False if the draw has failed."""
        if has_failed(values, self._store.values(point)):
            return False
        if point not in self._sums:
            self._sums[point] = _Sums(self._store.values(point))
        self._squares += self._sums[point].add(values)
        self._freedom += 1
        self.deviations = np.sqrt(self._squares / self._freedom)
        return True

    def count(self, point: int) -> int:
        return self._sums[point].count if point in self._sums else 1

    def summary(self, ids: Indices) -> tuple[Floats, Floats]:
        """The number of draws at each point, and their mean."""
        counts, means = np.ones(ids.size), self._store.values(ids)
        for place in np.flatnonzero(np.isin(ids, list(self._sums))):
            sums = self._sums[ids[place]]
            counts[place], means[place] = sums.count, sums.mean
        return counts, means

    def later_mean(self, point: int) -> Floats:
        return self._sums[point].later_mean if point in self._sums else self._store.values(point)

    def deviation(self, point: int) -> float:
        """Of f's noise there."""
        pooled, repeats = float(self.deviations[0]), self.count(point) - 1
        own = math.sqrt(self._sums[point].squares[0] / repeats) if repeats else pooled
        is_other = own > _MUCH_MORE * pooled or (repeats > 1 and own * _MUCH_LESS < pooled)
        return own if is_other or repeats > _OWN_DEVIATION else pooled

    def estimate(self, point: int) -> tuple[float, float]:
        """f and its standard error."""
        repeats = self.count(point) - 1
        error = self.deviation(point) / math.sqrt(repeats) if repeats else math.inf
        return float(self.later_mean(point)[0]), error


def among_the_lowest(evaluator: Evaluator) -> tuple[int, float]:
    """Of a sample of the solutions, the one whose worst neighbour is best, and that one's f."""
    ids, (lower, upper) = solutions(evaluator), evaluator.box
    ids = ids[:: ids.size * evaluator.n // _MOST_NUMBERS + 1]
    f = evaluator.store.values(ids)[:, 0]
    points = (evaluator.store.x(ids) / 2 - lower / 2) / np.maximum(upper / 2 - lower / 2, 1e-300)
    best = evaluator.best, math.inf
    centres = np.argsort(f, kind="stable")[: ids.size // 2 * (ids.size > _NEIGHBOURS)]
    for k in centres[:: centres.size // _CENTRES + 1]:
        distances = np.abs(points - points[k]).sum(axis=1)
        level = f[np.argsort(distances, kind="stable")[:_NEIGHBOURS]].max()
        best = (int(ids[k]), level) if level < best[1] else best
    return best
