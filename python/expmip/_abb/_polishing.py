"""Decides when a solution of the relaxation is worth a local search."""

import math
from collections.abc import Callable

from expcore._evaluation._evaluator import Evaluator
from expmip._base._types import Floats
from expmip._local._solver import fits_dense_solver
from expmip._local._subproblems import Subproblems

# Effort is counted in LP solves. A search costs about this many, and more for each step.
SETUP_COST = 5
STEP_COST = 3
# After a search, the tree works this many times as long. Each failure doubles it.
LONGEST_REST = 16
# A start off the lattice may need a MILP and pays less often, so it costs and rests more.
FRACTIONAL_FACTOR = 4
URGENCY = 4  # shortens the longest rest while there is no incumbent to close boxes with


class Polisher:
    def __init__(
        self, subproblems: Subproblems, evaluator: Evaluator, gap: Callable[[float], float]
    ) -> None:
        self._subproblems, self._evaluator, self._gap = subproblems, evaluator, gap
        self._is_suited = fits_dense_solver(subproblems.solver.problem)
        # Two schedules, for starts off and on the lattice: the next turn, and the rest after it.
        self._turn, self._rest = [0, 0], [1, 1]

    def is_due(self, is_whole: bool, solves: int) -> bool:
        return self._is_suited and solves >= self._turn[is_whole]

    def search(self, x: Floats, is_whole: bool, solves: int) -> None:
        """Rounds x onto the linear rows, and runs SQP with its integers fixed."""
        evaluator = self._evaluator
        value, nfev = evaluator.best_value, evaluator.nfev
        z = self._subproblems.rounding.onto_rows(x)
        if z is not None and (is_whole or self._subproblems.is_new(z)):
            self._subproblems.solve(z, value)
        gain = value - evaluator.best_value
        has_gained = gain > self._gap(evaluator.best_value)
        factor = 1 if is_whole else FRACTIONAL_FACTOR
        longest = LONGEST_REST * factor // (URGENCY if evaluator.best_value == math.inf else 1)
        self._rest[is_whole] = 1 if has_gained else min(2 * self._rest[is_whole], longest)
        cost = SETUP_COST * factor + STEP_COST * (evaluator.nfev - nfev)
        self._turn[is_whole] = solves + self._rest[is_whole] * cost

    def finish(self) -> None:
        """Makes the incumbent a local minimiser, which the gap alone does not ask of it."""
        best, store = self._evaluator.best, self._evaluator.store
        if self._is_suited and store.is_feasible(best) and not self._subproblems.is_solution(best):
            self._subproblems.solve(store.x(best))
