"""Step 2's z: the rounded point, repaired if rounding takes it out of C."""

from functools import cached_property

from expcore._evaluation._evaluator import Evaluator, Merit
from expcore._smooth._local import LocalSolver, RowRounding
from expmip._local._solver import local_solver, row_rounding
from expmip._problem._problem import Problem


class Rounder:
    """Maps the id of x to the id of z, or to None if no repair is found."""

    def __init__(self, problem: Problem, evaluator: Evaluator, merit: Merit) -> None:
        self._problem, self._evaluator, self._merit = problem, evaluator, merit
        self._known: dict[int, int | None] = {}

    @cached_property
    def _rounding(self) -> RowRounding:
        return row_rounding(self._problem, self._evaluator)

    @cached_property
    def _solver(self) -> LocalSolver | None:
        return local_solver(self._problem, self._evaluator, self._merit)

    def __call__(self, point: int) -> int | None:
        if point not in self._known:
            self._known[point] = self._round(point)
        return self._known[point]

    def _round(self, point: int) -> int | None:
        problem, evaluator, store = self._problem, self._evaluator, self._evaluator.store
        if problem.user_set is not None:  # a repair would take z out of the user's W
            return evaluator.id(problem.user_set.nearest_to(store.x(point)))
        z = self._rounding.rounded(store.x(point))
        z = None if z is None else problem.stated.repaired(z, evaluator.box)
        if z is None:
            return None
        point = evaluator.id(z)
        # Sampling never lands on a nonlinear equality, so Newton's method takes z there.
        return self._solver.restored(point) if store.violation(point) and self._solver else point
