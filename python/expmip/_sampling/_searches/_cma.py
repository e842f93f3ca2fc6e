"""CMA-ES with margin, restarted with ever larger populations, for problems with bounds alone."""

import math

from expcore._evaluation._evaluator import Evaluator
from expcore._search._cma import Evolution
from expcore._search._searches import Starts, maturity
from expmip._problem._problem import Problem

_WEIGHT = 16.0  # it needs many generations to pay, and then copes with the most kinds of function
_SIGMA = 0.4  # in half-widths, so that a run's first samples cover much of the box
# A larger population sees past more local minima, but converges later. So it grows by this
# factor at each restart, and after so many runs it is small again.
_GROWTH, _RUNS_PER_CYCLE = 1.5, 8
# The first population, in multiples of the customary 4 + 3 ln n, and what is added if all the
# variables are integers. Rounding acts as noise, which a larger population averages out.
_POPULATION, _POPULATION_FOR_INTEGERS = 1.25, 2
_BATCH = 8  # a generation is a multiple of this, which suits the core and the usual worker counts


class CmaSearch:
    name = "cma"

    def __init__(self, problem: Problem, evaluator: Evaluator, starts: Starts) -> None:
        self._evaluator, self._starts = evaluator, starts
        self._evolution = Evolution(evaluator)
        free, integer = problem.sliding, problem.integer
        multiple = _POPULATION + _POPULATION_FOR_INTEGERS * integer[free].mean()
        self._population = (4 + 3 * math.log(free.sum())) * multiple
        self._runs = 0

    @property
    def weight(self) -> float:
        return _WEIGHT * maturity(self._evaluator)

    def advance(self, effort: int) -> None:
        if not self._evolution.running:
            self._restart()
        self._evolution.advance(effort)

    def _restart(self) -> None:
        if self._evolution.best >= 0:
            self._starts.visit(self._evolution.best)
        start = self._starts.next()
        mean = self._evaluator.store.x(self._evaluator.best if start < 0 else start)
        population = self._population * _GROWTH ** (self._runs % _RUNS_PER_CYCLE)
        self._evolution.restart(mean, _SIGMA, _BATCH * max(1, round(population / _BATCH)))
        self._runs += 1
