"""Step 2's z: the rounded point, repaired if rounding takes it out of C."""

from functools import cached_property

import numpy as np

from expcore._domain._polytope import Projector
from expcore._evaluation._evaluator import Evaluator, Merit
from expmip._base._types import Box, Floats
from expmip._local._quadratic import natural_units
from expmip._local._solver import LocalSolver, fits_dense_solver
from expmip._problem._problem import Problem

# A continuous variable counts as unmoved within this share of its natural unit, which leaves room
# for the error of the solve that placed it.
_UNMOVED = 1e-6


class RowRounding:
    """Roundings that respect the linear rows. They cost no evaluation."""

    def __init__(self, problem: Problem, evaluator: Evaluator) -> None:
        self._problem, self._evaluator = problem, evaluator
        self._projector = Projector(problem.polytope)

    def onto_rows(self, x: Floats, cheaply: bool = False) -> Floats | None:
        """The point of W near x that meets the linear rows, if one is found."""
        problem, box, caller = self._problem, self._evaluator.box, self._evaluator.caller
        z = self._evaluator.target.nearest_to(x)
        if problem.polytope.contains(z):
            return z
        # Proposition 3 is about boxes. With rows, first let continuous variables absorb the move.
        repaired = self._project_continuous(z)
        if repaired is None and cheaply:  # any near point will do, so try without the MILP
            repaired = self._projector.projected(x, *box, whole=True)
        if repaired is None and problem.integer.any():
            nearest = problem.linear.nearest(x, box, problem.integer, caller.seconds_left).x
            caller.check_clock()
            repaired = None if nearest is None else self._project_continuous(nearest)
        return repaired

    def integers_alone(self, x: Floats) -> Floats | None:
        """A rounding that meets the linear rows with the continuous variables all but unmoved.

        Under a row such as flow ≤ M·y, this switches y on where plain rounding stops the flow.
        """
        problem, (lower, upper) = self._problem, self._evaluator.box
        reach = np.where(problem.integer, np.inf, _UNMOVED * natural_units(x, (lower, upper)))
        box = problem.polytope.tightened(np.maximum(lower, x - reach), np.minimum(upper, x + reach))
        return None if box is None else self._projector.projected(x, *box, whole=True)

    def fixed_box(self, z: Floats) -> Box | None:
        """The box with the integers fixed as in z, as the linear rows narrow it."""
        integer, (lower, upper) = self._problem.integer, self._evaluator.box
        return self._problem.polytope.tightened(
            np.where(integer, z, lower), np.where(integer, z, upper)
        )

    def _project_continuous(self, z: Floats) -> Floats | None:
        box = self.fixed_box(z)
        return None if box is None else self._projector.projected(z, *box)


class Rounder:
    """Maps the id of x to the id of z, or to None if no repair is found."""

    def __init__(self, problem: Problem, evaluator: Evaluator, merit: Merit) -> None:
        self._problem, self._evaluator, self._merit = problem, evaluator, merit
        self._known: dict[int, int | None] = {}

    @cached_property
    def _rounding(self) -> RowRounding:
        return RowRounding(self._problem, self._evaluator)

    @cached_property
    def _solver(self) -> LocalSolver:
        return LocalSolver(self._problem, self._evaluator, self._merit)

    def __call__(self, point: int) -> int | None:
        if point not in self._known:
            self._known[point] = self._round(point)
        return self._known[point]

    def _round(self, point: int) -> int | None:
        problem, evaluator, store = self._problem, self._evaluator, self._evaluator.store
        if problem.user_set is not None:  # a repair would take z out of the user's W
            return evaluator.id(problem.user_set.nearest_to(store.x(point)))
        z = self._rounding.onto_rows(store.x(point))
        z = None if z is None else problem.stated.repaired(z, evaluator.box)
        if z is None:
            return None
        point, box = evaluator.id(z), self._rounding.fixed_box(z)
        if box is None or not store.violation(point) or not fits_dense_solver(problem):
            return point
        # Sampling never lands on a nonlinear equality, so Newton's method takes z there.
        return self._solver.restore(point, box)
