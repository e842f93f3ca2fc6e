"""Points that would be the incumbent but for a miss that may be a rounding error.

Such a point is not returned, and no bound passes over it, until that error has been measured.
"""

import math

import numpy as np

from expcore._evaluation._evaluator import Evaluator, RowSamples
from expmip._base._types import Floats, Indices
from expmip._exp import _rounding_errors
from expmip._problem._problem import Problem

_FREE_PROBES = 2  # of a row that nothing but its small values makes suspect
# Of a unit, or of a continuous variable's range: the rounding differs, and the row is near linear.
_PROBE_STEP = 1e-7
_REAL_MISS = 100.0  # times the measured rounding error; between the two, the doubt stays


class Doubts:
    def __init__(self, problem: Problem, evaluator: Evaluator, rows: RowSamples) -> None:
        self._problem, self._evaluator, self._rows = problem, evaluator, rows
        self._store = evaluator.store
        self.rounding = np.zeros(rows.count)  # a miss up to this is a rounding error, as measured
        self._real = np.full(rows.count, np.inf)  # and one beyond this is not
        self._fruitless_probes = np.zeros(rows.count, int)
        self._suspects: set[int] = set()
        self._probed: set[int] = set()

    def suspect(self, point: int) -> None:
        """Note that a point may meet the rows in exact arithmetic, whatever its values say."""
        self._suspects.add(point)

    @property
    def least_value(self) -> float:
        return min(map(self._store.f, self._in_doubt().tolist()), default=math.inf)

    def probe_the_best(self) -> bool:
        """Measure the errors at the best point in doubt. Return whether there was one to try."""
        doubtful = self._in_doubt().tolist() if self._can_probe else []
        doubtful = [point for point in doubtful if point not in self._probed]
        if doubtful:
            self._probe(min(doubtful, key=self._store.f))
        return bool(doubtful)

    def _in_doubt(self) -> Indices:
        return self._rows.in_doubt(self._real, self._suspects, self._error_of_tiny_row)

    def _error_of_tiny_row(self, row: int, samples: Floats, bound: float, allowed: float) -> float:
        freely = self._can_probe and self._fruitless_probes[row] < _FREE_PROBES
        return _rounding_errors.error_of_tiny_row(samples, bound, allowed, freely)

    @property
    def _can_probe(self) -> bool:
        problem = self._problem
        may_relax = self._evaluator.relax or self._evaluator.doubts_fractions
        return problem.user_set is None and (
            may_relax or not (problem.integer & problem.free).any()
        )

    def _probe(self, point: int) -> None:
        """Evaluate some points that differ from this one in their last digits."""
        problem, x = self._problem, self._store.x(point)
        self._probed.add(point)
        lower, upper = self._evaluator.box
        room = np.where(x > 0.5 * lower + 0.5 * upper, lower, upper)
        room = np.where(problem.integer, np.sign(room - x), room - x)
        values = problem.space.values(x)
        reach = np.abs(problem.space.values(x + room) - values)
        share = np.divide(
            4 * np.spacing(np.abs(values)), reach, out=np.zeros_like(x), where=reach > 0
        )
        share = np.maximum(share, _PROBE_STEP) * np.random.default_rng(0).uniform(1, 2, x.size)
        listed = [j for j in problem.space.lists if reach[j]]
        count = _rounding_errors.PROBES + len(listed)
        if share.max() * count >= 1:  # there are no numbers in between
            return
        step = (x + share * room) - x  # whole last places, so that the points lie on one line
        points = x + np.arange(1, count + 1)[:, None] * step
        ids = self._evaluator.with_relax(True, lambda: self._evaluator.ids(points))
        nearby = self._store.values(ids)[:, 1 : 1 + self._rows.count]
        slips = problem.space.values(self._store.x(ids)) - values
        errors = _rounding_errors.measured_errors(nearby, slips[:, listed])
        missed = self._rows.misses(self._store.values(point)[1:])
        is_beyond = missed > self._evaluator.row_scales[0][: self._rows.count]
        is_missed = np.isfinite(errors) & is_beyond
        is_error = is_missed & (missed <= 2 * errors)
        self._fruitless_probes += is_beyond & ~is_error
        # A probe that crosses a jump measures that.
        self.rounding[is_error] = np.minimum(2 * errors, _REAL_MISS * missed)[is_error]
        # A value that jumps at the point itself may be an error that the probes did not draw.
        is_real = is_missed & (missed > _REAL_MISS * errors)
        is_real &= self._rows.misses(nearby[0]) > missed / 2
        self._real[is_real] = np.maximum(_REAL_MISS * errors, missed / _REAL_MISS)[is_real]
