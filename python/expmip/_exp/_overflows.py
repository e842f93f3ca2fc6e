"""Points of a model whose values say nothing, because an operation overflowed on the way.

At x = 800, log(exp(x)) is computed as inf. That does not show it to be above 2000.
"""

from itertools import takewhile

import numpy as np

from expcore._bounding._interval import node_ranges
from expcore._evaluation._evaluator import Evaluator
from expcore._functions._tape import Tape
from expmip._problem._problem import Problem

_CLOSE = 1e-9  # relative: an interval that reaches only so far past a limit is past it by rounding


class Overflows:
    def __init__(self, problem: Problem, evaluator: Evaluator) -> None:
        self._problem, self._evaluator, self._store = problem, evaluator, evaluator.store
        sources = problem.sources[: problem.own_functions] if problem.model else ()
        self._tapes = [fun for _, fun, _ in sources if isinstance(fun, Tape)]

    def invalidate(self, point: int) -> bool:
        """Whether, after an overflow, intervals fail to confirm what the point's values show."""
        if not self._tapes:
            return False
        problem, values = self._problem, self._store.values(point)
        x = problem.space.values(self._store.x(point))
        ranges = [node_ranges(tape, x, x) for tape in self._tapes]
        overflows = [
            (np.isinf(ends).any(axis=1) & (ends[:, 0] < ends[:, 1])).any() for ends in ranges
        ]
        if not any(overflows):
            return False
        roots = [
            ends[np.asarray(tape.roots)] for tape, ends in zip(self._tapes, ranges, strict=True)
        ]
        least, most = np.concatenate(roots).T
        tolerances = self._evaluator.row_scales[0]
        lower = np.r_[-np.inf, problem.row_lower - tolerances][: least.size]
        upper = np.r_[values[0] if values[0] > -np.inf else -1e308, problem.row_upper + tolerances]
        upper = upper[: least.size]
        with np.errstate(over="ignore"):
            is_low = least < lower - _CLOSE * (1 + np.abs(lower))
            is_high = most > upper + _CLOSE * (1 + np.abs(upper))
        return bool((is_low | is_high).any())

    def dismiss(self) -> None:
        """Count the best points as failed, up to the first that is not invalid."""
        store, best = self._store, self._evaluator.best
        if best < 0 or not (store.is_feasible(best) and self.invalidate(best)):
            return
        feasible = filter(store.is_feasible, range(self._evaluator.judged))
        self._evaluator.fail([*takewhile(self.invalidate, sorted(feasible, key=store.f))])
