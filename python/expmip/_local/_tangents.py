"""Linearisations of f and the nonlinear rows, and what they show about convexity."""

from dataclasses import dataclass

import numpy as np

from expmip._base._types import Flags, Floats
from expmip._local._quadratic import natural_units
from expmip._local._solver import LocalSolver

_MOST_TANGENTS = 120  # more would tighten the master problem, but each adds rows to it
# A new tangent is checked against about so many stored points, and its point against so many of
# the latest tangents. More would show nonconvexity sooner, at a cost for every tangent.
_WITNESSES, _RECHECKED = 24, 10
# Relative errors that do not count against convexity: the differences', and the values' own.
_SLOPE_ERROR, _VALUE_ERROR = 1e-4, 1e-7


@dataclass(frozen=True)
class Tangent:
    point: int
    x: Floats
    values: Floats
    slopes: Floats


class Tangents:
    def __init__(self, solver: LocalSolver) -> None:
        self._problem, self._evaluator, self.solver = solver.problem, solver.evaluator, solver
        self.kept: dict[int, Tangent] = {}
        # Whether no tangent of a function has yet been seen above it, or below it.
        self.convex: Flags = np.ones(self._evaluator.store.width, bool)
        self.concave: Flags = np.ones(self._evaluator.store.width, bool)

    def add(self, point: int) -> Tangent | None:
        """The tangent at a stored point, or None if the point failed."""
        store = self._evaluator.store
        if point in self.kept:
            self.kept[point] = self.kept.pop(point)
            return self.kept[point]
        values = store.values(point)
        if not self.solver.is_usable(point):
            return None
        slopes = self.solver.derivatives.at(point, self._problem.free)
        tangent = Tangent(point, store.x(point), values, slopes)
        others = np.r_[list(self.kept), 0 : store.count : store.count // _WITNESSES + 1].astype(int)
        with np.errstate(all="ignore"):
            self._check(tangent, store.x(others), store.values(others))
            for other in list(self.kept.values())[-_RECHECKED:]:
                self._check(other, tangent.x[None], values[None])
            if self.kept:
                last = next(reversed(self.kept.values()))
                unit = natural_units(tangent.x, self._evaluator.box)
                self.solver.learn(tangent.x - last.x, slopes - last.slopes, unit)
        self.kept[point] = tangent
        if len(self.kept) > _MOST_TANGENTS:
            del self.kept[next(iter(self.kept))]
        return tangent

    def _check(self, tangent: Tangent, x: Floats, values: Floats) -> None:
        moves = x - tangent.x
        change = values - tangent.values
        above = change - moves @ tangent.slopes.T
        allowed = _SLOPE_ERROR * (np.abs(moves) @ np.abs(tangent.slopes).T + np.abs(change))
        allowed += _VALUE_ERROR * (
            np.abs(tangent.values) + np.abs(tangent.slopes) @ np.abs(tangent.x)
        )
        self.convex &= ~(above < -allowed).any(axis=0)
        self.concave &= ~(above > allowed).any(axis=0)

    @property
    def problem_looks_convex(self) -> bool:
        problem = self._problem
        above = self.convex[1:] | np.isinf(problem.row_upper)
        below = self.concave[1:] | np.isinf(problem.row_lower)
        return bool(self.convex[0] and (above & below).all())
