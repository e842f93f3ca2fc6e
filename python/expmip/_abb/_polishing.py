"""Decides when a solution of the relaxation is worth a local search."""

import math
from collections.abc import Callable

from expcore._evaluation._evaluator import Evaluator
from expcore._smooth._local import LocalSolver
from expmip._base._types import Floats

# Effort is counted in LP solves. A search costs about this many, and more for each step.
SETUP_COST = 5
STEP_COST = 3
# After a search, the tree works this many times as long. Each failure doubles it.
LONGEST_REST = 16
# A start off the lattice may need a search and pays less often, so it costs and rests more.
FRACTIONAL_FACTOR = 4
URGENCY = 4  # shortens the longest rest while there is no incumbent to close boxes with


class Polisher:
    def __init__(
        self, solver: LocalSolver, evaluator: Evaluator, gap: Callable[[float], float]
    ) -> None:
        self._solver, self._evaluator, self._gap = solver, evaluator, gap
        # Two schedules, for starts off and on the lattice: the next turn, and the rest after it.
        self._turn, self._rest = [0, 0], [1, 1]

    def is_due(self, is_whole: bool, solves: int) -> bool:
        return solves >= self._turn[is_whole]

    def search(self, x: Floats, is_whole: bool, solves: int) -> None:
        """Rounds x onto the linear rows, and runs SQP with its integers fixed."""
        evaluator = self._evaluator
        value, nfev = evaluator.best_value, evaluator.nfev
        z = self._solver.rounding.rounded(x)
        if z is not None:
            self._solver.solve_at(z, value, again=is_whole)
        gain = value - evaluator.best_value
        has_gained = gain > self._gap(evaluator.best_value)
        factor = 1 if is_whole else FRACTIONAL_FACTOR
        longest = LONGEST_REST * factor // (URGENCY if evaluator.best_value == math.inf else 1)
        self._rest[is_whole] = 1 if has_gained else min(2 * self._rest[is_whole], longest)
        cost = SETUP_COST * factor + STEP_COST * (evaluator.nfev - nfev)
        self._turn[is_whole] = solves + self._rest[is_whole] * cost

    def finish(self) -> None:
        """Makes the incumbent a local minimiser, which the gap alone does not ask of it."""
        if self._evaluator.best_value < math.inf:
            self._solver.polish_incumbent()
