"""The lattice search, for problems with bounds alone."""

import numpy as np

from expcore._evaluation._evaluator import Evaluator
from expcore._search._searches import maturity
from expcore._search._tabu import TabuWalk
from expmip._problem._problem import Problem

_WEIGHT = 1.0  # on wide ranges the other searches move integers well enough
# It is at its best on binaries, where the others have no slope to follow. Their share of the
# variables is raised to a power, so that this counts only if nearly all are binary.
_WEIGHT_ON_BINARIES, _BINARY_POWER = 16.0, 4
_PATIENCE = 30  # fruitless restarts of the walk that halve `_WEIGHT`


class LatticeSearch:
    """A tabu walk that follows the incumbent."""

    name = "lattice"

    def __init__(self, problem: Problem, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self._walk = TabuWalk(evaluator)
        is_binary = problem.integer & (problem.upper - 1 == problem.lower)
        self._binary_share = float(np.mean(is_binary[problem.sliding]))

    @property
    def weight(self) -> float:
        prospects = maturity(self._evaluator) / (1 + self._walk.kicks / _PATIENCE)
        return _WEIGHT * prospects + _WEIGHT_ON_BINARIES * self._binary_share**_BINARY_POWER

    def advance(self, effort: int) -> None:
        evaluator = self._evaluator
        if self._walk.best < 0 or evaluator.better(evaluator.best, self._walk.best):
            self._walk.restart(evaluator.best)
        self._walk.advance(effort)
