"""The lattice search under rows.

Models often hide their objective in a row, as in min t with g(y) ≤ t. A walk that held t fixed
would see only the row. So each such slack variable is put at its cheapest bound, and the
violation of its row is priced at what the slack would cost to mend it.
"""

import numpy as np

from expcore._evaluation._evaluator import Evaluator
from expcore._search._tabu import TabuWalk
from expmip._base._types import Flags, Floats
from expmip._local._subproblems import Subproblems
from expmip._problem._problem import Problem

_WEIGHT = 6.0  # the largest under rows: it is compiled, and a move costs one evaluation
_WEIGHT_IF_HOLDING = 0.1  # few moves stay feasible when continuous variables cannot follow


class PricedWalk:
    name = "priced"

    def __init__(
        self, problem: Problem, evaluator: Evaluator, subproblems: Subproblems | None
    ) -> None:
        self._problem, self._evaluator, self._subproblems = problem, evaluator, subproblems
        self._walk = TabuWalk(evaluator)
        self._continuous = problem.free & ~problem.integer
        self._follows = -1  # the incumbent when the walk last had word of it
        self._reported = -1
        self._holds_variables = bool(self._continuous.any())

    @property
    def weight(self) -> float:
        return _WEIGHT_IF_HOLDING if self._holds_variables else _WEIGHT

    def advance(self, effort: int) -> None:
        evaluator, store = self._evaluator, self._evaluator.store
        if self._follows != evaluator.best and (self._follows < 0 or not self._is_level()):
            self._restart(evaluator.best)
        self._walk.advance(effort)
        best = self._walk.best
        if self._subproblems and self._continuous.any() and best != self._reported:
            self._reported = best
            if self._subproblems.is_new(store.x(best)):
                self._subproblems.solve(store.x(best), evaluator.best_value)
        self._follows = evaluator.best

    def _is_level(self) -> bool:
        """Whether the new incumbent has the integers that the walk knows already."""
        old, new = self._evaluator.store.x([self._follows, self._evaluator.best])
        return not self._holds_variables and bool((old == new)[self._problem.integer].all())

    def _restart(self, start: int) -> None:
        problem, store = self._problem, self._evaluator.store
        prices = np.full((2, self._evaluator.m), np.inf)
        if self._subproblems and self._continuous.any() and store.violation(start) < np.inf:
            jacobian = self._subproblems.solver.derivatives.at(start, self._continuous)
            slacks = self._slacks(jacobian)
            self._holds_variables = bool((self._continuous & ~slacks).any())
            x = store.x(start)
            for slack in np.flatnonzero(slacks):
                cost, row = jacobian[0, slack], int(np.abs(jacobian[1:, slack]).argmax())
                x[slack] = problem.lower[slack] if cost > 0 else problem.upper[slack]
                rate = float(cost) / float(jacobian[1 + row, slack])  # inf, if it overflows
                prices[int(rate > 0), row] = min(prices[int(rate > 0), row], abs(rate))
            start = self._evaluator.id(x)
        self._walk.restart(start, *prices)
        self._reported = start

    def _slacks(self, jacobian: Floats) -> Flags:
        """The continuous variables that enter f and one nonlinear row, linearly, and no other."""
        assert self._subproblems is not None
        problem = self._problem
        in_linear_row = np.bincount(problem.linear.matrix.indices, minlength=problem.n) > 0
        curved = self._subproblems.solver.derivatives.nonlinear.any(axis=0)
        alone = (jacobian[0] != 0) & ((jacobian[1:] != 0).sum(axis=0) == 1)
        return self._continuous & alone & ~curved & ~in_linear_row
