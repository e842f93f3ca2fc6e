"""The stored points as the surrogates see them, and which of them each one is fitted to."""

import numpy as np

from expcore._evaluation._evaluator import Evaluator, is_sentinel
from expmip._base._types import Flags, Floats, Indices
from expmip._problem._problem import Problem

OTHER_CHOICE = 0.15  # the squared distance to it, which is that of two random values in a range
_EARLY, _EARLY_PER_VARIABLE = 20, 3  # points, which show how much f varies
# The best point counts as this many times further from the others than the worst would.
_FAVOUR_IN_SPREADING, _FAVOUR_IN_ISOLATION = 11, 3
_MOST_RANKED = 200


class Samples:
    """A point's place here is its id. Its variables are the free ones, the ordered ones first."""

    def __init__(self, problem: Problem, evaluator: Evaluator) -> None:
        self._evaluator, self._store = evaluator, evaluator.store
        unordered = problem.free & problem.space.unordered
        self.columns = np.r_[np.flatnonzero(problem.sliding), np.flatnonzero(unordered)]
        self.ordered = int(problem.sliding.sum())
        self.is_integer = problem.integer[self.columns]
        self.widths = (problem.upper - problem.lower)[self.columns]
        self._limits = problem.row_lower, problem.row_upper
        self.update()

    def __len__(self) -> int:
        return len(self.points)

    def update(self) -> None:
        ids = np.arange(self._evaluator.judged)
        self.points, self.values = self._store.x(ids)[:, self.columns], self._store.values(ids)
        self.violations = self._store.violations_of(ids)
        self.has_failed = self.violations == np.inf
        if (is_huge := _are_huge(self.values)).any():
            is_huge[:, 0] &= self.values[:, 0] > 0
            is_missed = (self.values[:, 1:] < self._limits[0]) | (
                self.values[:, 1:] > self._limits[1]
            )
            self.has_failed |= is_huge[:, 0] | (is_huge[:, 1:] & is_missed).any(axis=1)
            self.values[is_huge] = np.nan
        is_fractional = (self.points != np.rint(self.points))[:, self.is_integer].any(axis=1)
        self.violations[self.has_failed | is_fractional] = np.inf
        self.ranking = np.lexsort((self.values[:, 0], self.violations))  # the best first
        f = self.values[:, 0]
        f = f[np.isfinite(f)][: _EARLY + _EARLY_PER_VARIABLE * self.columns.size]
        gaps = np.abs(f - self.values[self.ranking[0], 0]) if f.size else f
        # From the best value to a typical one. A gain is judged as a share of it.
        self.spread = float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 1.0

    def level(self, point: int) -> float:
        """f if it is a solution, and else inf."""
        return float(self.values[point, 0]) if self.violations[point] == 0 else np.inf

    def is_better(self, a: int, b: int) -> bool:
        keys = [(self.violations[point], self.values[point, 0]) for point in (a, b)]
        return bool(keys[0] < keys[1])

    def squares(self, point: int, ids: Indices | list[int] | slice = slice(None)) -> Floats:
        """Of each variable's differences from a point, in widths of the box."""
        squares = np.square((self.points[ids] - self.points[point]) / self.widths)
        squares[:, self.ordered :] = OTHER_CHOICE * (squares[:, self.ordered :] > 0)
        return squares

    def spread_out(self, count: int) -> Indices:
        """Points from all over the box, and more of them where they are good."""
        ids = self.ranking
        if ids.size <= count:
            return ids
        ids = np.r_[ids[: 2 * count], ids[2 * count :: ids.size // (2 * count) + 1]]
        gaps, chosen = np.full(ids.size, np.inf), [0]
        handicaps = np.linspace(1, _FAVOUR_IN_SPREADING, ids.size)
        while len(chosen) < count:
            gaps = np.minimum(gaps, self.squares(ids[chosen[-1]], ids).sum(axis=1))
            chosen.append(int((gaps / handicaps).argmax()))
        return ids[chosen]

    def most_isolated(self, visited: list[int]) -> int | None:
        """A good point that is far from every better one, and from those visited."""
        ids = self.ranking[:_MOST_RANKED]
        ids = ids[self.violations[ids] < np.inf].tolist()
        if len(ids) < 2:
            return None
        visited = visited[-_MOST_RANKED:]
        gaps = [
            self.squares(ids[k], ids[:k] + visited).sum(axis=1).min() for k in range(1, len(ids))
        ]
        return ids[1 + (np.sqrt(gaps) / np.linspace(1, _FAVOUR_IN_ISOLATION, len(gaps))).argmax()]


def _are_huge(values: Floats) -> Flags:
    """Each output's largest in size, if that dwarfs the rest as a sentinel does."""
    sizes = np.where(np.isfinite(values), np.abs(values), 0)
    largest = sizes.max(axis=0, initial=0)
    second = np.where(sizes < largest, sizes, 0).max(axis=0, initial=0)
    has_others = (np.isfinite(values) & (sizes < largest)).any(axis=0)
    return (sizes == largest) & has_others & [*map(is_sentinel, largest, second)]
