"""A first point at which the nonlinear constraints that have keep_feasible let `fun` be called."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from expcore._functions._function import PythonFunction
from expmip._base._types import Floats
from expmip._problem._constraints import NonlinearBlock
from expmip._problem._functions import Source
from expmip._problem._problem import Problem
from expmip._problem._reading import Given

# A search ends on a constraint, give or take its tolerance. So it aims this far inside, as a share
# of the bound, of 1 or of the range.
_MARGIN = 1e-4


class _Found(BaseException):
    pass


class GateSearch:
    """The objective of a run that has only those constraints. It is 0, or ends the run."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._gates = [j for j, is_gate in enumerate(problem.is_gate) if is_gate]
        self._latest: dict[int, Floats] = {}
        self.point: Floats | None = None  # in values
        self.outputs = dict[int, Floats]()  # the latest that were no failure

    def __call__(self, x: Floats) -> float:
        problem = self._problem
        for j in self._gates:
            self._latest[j] = problem.functions[j].any_values(x)
            if not np.isnan(self._latest[j]).all():
                self.outputs[j] = self._latest[j]
        is_inside = all(problem.passes_gate(j, self._latest[j]) for j in self._gates)
        if is_inside and problem.meets_linear_rows(x):
            self.point = x
            raise _Found
        return 0.0

    def run(self, given: Given, solve: Callable[[Given], object]) -> None:
        blocks = []
        for j, block in zip(self._gates, [b for b in given.blocks if b.kept.any()], strict=True):
            lower, upper = (
                np.where(block.kept, block.lower, -np.inf),
                np.where(block.kept, block.upper, np.inf),
            )
            with np.errstate(invalid="ignore"):
                size = np.minimum(np.maximum(np.fmin(abs(lower), abs(upper)), 1), upper - lower)
            margin = _MARGIN * np.nan_to_num(size, posinf=0)
            lower, upper = lower + margin, upper - margin
            blocks.append(NonlinearBlock(block.label, self._reader(j), (), None, lower, upper))
        source = Source("the objective", self, ())
        objective = PythonFunction(self, (), given.space.n, 1, source.label)
        try:
            solve(replace(given, objective=objective, source=source, blocks=tuple(blocks)))
        except _Found:
            return

    def _reader(self, j: int) -> Callable[[Floats], Floats]:
        return lambda x: self._latest[j]
