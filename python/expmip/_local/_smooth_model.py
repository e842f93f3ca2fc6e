"""What the local solver has learnt of f and the rows. It carries over from solve to solve."""

from functools import cached_property

import numpy as np

from expcore._domain._polytope import Projector
from expcore._evaluation._evaluator import Evaluator, Merit
from expcore._smooth._qp import Curvature
from expmip._base._types import Flags, Floats
from expmip._local._derivatives import Derivatives
from expmip._problem._problem import Problem

_MOST_HESSIAN_ENTRIES = 2**23  # 64 MB of doubles


def _affordable(pattern: Flags) -> Flags:
    """Each function's nonlinear variables. If too many rows are dense, the densest get none."""
    if pattern.size * pattern.shape[1] <= _MOST_HESSIAN_ENTRIES:
        return pattern
    entries = pattern.sum(axis=1) ** 2
    entries[0] = 0  # f always keeps its own
    order = np.argsort(entries, kind="stable")
    pattern = pattern.copy()
    pattern[order[np.cumsum(entries[order]) > _MOST_HESSIAN_ENTRIES]] = False
    return pattern


class SmoothModel:
    """Its rows are the linear ones and then the nonlinear ones."""

    def __init__(self, problem: Problem, evaluator: Evaluator, merit: Merit) -> None:
        self.problem, self.evaluator, self.merit = problem, evaluator, merit
        self.projector = Projector(problem.polytope)
        # The solver silences NumPy's warnings, but calls the user's functions as the user would.
        self.user_errors = np.geterr()
        self.derivatives = Derivatives(problem, evaluator, self.user_errors)
        self._curvature = Curvature(evaluator.store.width, problem.n)
        self.row_lower = np.r_[problem.linear.lower, problem.row_lower]
        self.row_upper = np.r_[problem.linear.upper, problem.row_upper]
        self.multipliers = np.zeros(self.row_lower.size)  # of the latest step

    @cached_property
    def linear(self) -> Floats:
        return self.problem.linear.matrix.toarray()

    def row_values(self, point: int) -> Floats:
        store = self.evaluator.store
        return np.concatenate([self.linear @ store.x(point), store.values(point)[1:]])

    def is_usable(self, point: int) -> bool:
        return bool(np.isfinite(self.evaluator.store.values(point)).all())

    def learn(self, step: Floats, change: Floats, unit: Floats) -> None:
        """Take in how the Jacobian changed over a step. `unit` is 0 for an unknown column."""
        self._curvature.set_pattern(_affordable(self.derivatives.nonlinear))
        self._curvature.update(step, change, unit)

    def hessian(self, f_weight: float, row_weights: Floats) -> Floats:
        """The estimated Hessian of a weighted sum of f and the rows."""
        nonlinear = row_weights[len(self.problem.linear) :]
        return self._curvature.combined(np.concatenate([[f_weight], nonlinear]))
