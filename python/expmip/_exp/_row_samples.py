"""What is known of the user's nonlinear rows, as evidence for their scales and their errors."""

from typing import NamedTuple

import numpy as np

from expcore._evaluation._evaluator import Evaluator
from expmip._base._feasibility import misses
from expmip._base._types import Flags, Floats, Indices
from expmip._problem._problem import Problem

# Enough for a median, and few enough that a review costs about a millisecond.
MOST_SAMPLES = 512
_MOST_NUMBERS = 2**22  # in the samples of a problem with many variables or rows


class Samples(NamedTuple):
    points: Floats
    rows: Floats
    on_lattice: Flags
    is_fair: Flags  # chosen without regard to the rows


class RowSamples:
    def __init__(self, problem: Problem, evaluator: Evaluator) -> None:
        self._evaluator, self._integer, self.count = evaluator, problem.integer, problem.own_rows
        self.sides = problem.row_lower[: self.count], problem.row_upper[: self.count]
        self.is_lattice = not (problem.free & ~problem.integer).any()
        self.set_fair(np.empty((0, problem.n)), np.empty((0, self.count)))

    def set_fair(self, points: Floats, rows: Floats) -> None:
        """Take in points that were chosen without regard to the rows, and the rows' values."""
        self._fair = self._described(points, rows, True)

    def at(self, ids: int | Indices) -> Floats:
        """The rows' values at one stored point or several."""
        return self._evaluator.store.values(ids)[..., 1 : 1 + self.count]

    def misses(self, rows: Floats) -> Floats:
        return misses(rows[..., : self.count], *self.sides)

    @property
    def tolerances(self) -> Floats:
        """Those in force."""
        return self._evaluator.row_scales[0][: self.count]

    def spread(self, also: Indices) -> Samples:
        """Stored points from all through the run with these among them, and the fair ones."""
        store, stored = self._evaluator.store, self._evaluator.judged
        most = min(MOST_SAMPLES, _MOST_NUMBERS // (store.n + store.width) + 1)
        ids = np.union1d(np.arange(0, stored, stored // most + 1), also)
        some = self._described(store.x(ids), self.at(ids), False)
        return Samples._make(map(np.concatenate, zip(some, self._fair, strict=True)))

    def _described(self, points: Floats, rows: Floats, is_fair: bool) -> Samples:
        on_lattice = (points == np.rint(points))[:, self._integer].all(axis=1)
        # On a lattice no search can creep up to a row, so every point is fair.
        fair = (on_lattice & self.is_lattice) | is_fair
        return Samples(points, rows[:, : self.count], on_lattice, fair)
