"""Points that would be the incumbent but for a miss that may be a rounding error.

Such a point is not returned, and no bound passes over it, until that error has been measured.
"""

import math

import numpy as np

from expcore._evaluation._evaluator import Evaluator
from expmip._base import _feasibility
from expmip._base._types import Indices
from expmip._exp import _rounding_errors
from expmip._exp._row_samples import MOST_SAMPLES, RowSamples
from expmip._problem._problem import Problem

_FREE_PROBES = 2  # of a row that nothing but its small values makes suspect
# Of a unit, or of a continuous variable's range: the rounding differs, and the row hardly bends.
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
        return float(self._store.values(self._in_doubt())[:, 0].min(initial=math.inf))

    def probe_the_best(self) -> bool:
        """Measure the errors at the best point in doubt. Return whether there was one to try."""
        doubtful = self._in_doubt().tolist() if self._can_probe else []
        doubtful = [point for point in doubtful if point not in self._probed]
        if doubtful:
            self._probe(min(doubtful, key=self._store.f))
        return bool(doubtful)

    def _in_doubt(self) -> Indices:
        rivals = self._evaluator.rivals() if self._rows.count else np.empty(0, np.intp)
        if not rivals.size:
            return rivals
        allowed = self._rows.tolerances
        missed = self._rows.misses(self._rows.at(rivals))
        missed[missed <= allowed] = 0
        # The nearest miss of each row must be among the samples, or no gap above it shows.
        nearest = np.where(missed > 0, missed, np.inf).argmin(axis=0)
        points, rows, on_lattice, _ = self._rows.spread(rivals[nearest[:MOST_SAMPLES]])
        points, rows = points[on_lattice], rows[on_lattice]
        is_whole = _feasibility.takes_whole_values(rows)
        real = np.where(is_whole, np.minimum(self._real, 0.5), self._real)
        may_be_error = (missed <= real).all(axis=1)
        is_suspect = np.isin(rivals, list(self._suspects))
        leverage = self._leverage()
        freely = self._can_probe & (self._fruitless_probes < _FREE_PROBES)
        for row in np.flatnonzero(missed.any(axis=0)):
            if not (may_be_error & ~is_suspect & (missed[:, row] > 0)).any():
                continue
            value = self._store.values(rivals[nearest[row]])[1 + row]
            bound = float(np.clip(value, self._rows.sides[0][row], self._rows.sides[1][row]))
            known = np.abs(rows[:, row]) < 1e300
            error = 0.0
            if known.any():
                error = _rounding_errors.possible_error(
                    points[known],
                    rows[known, row] - bound,
                    bound,
                    allowed[row],
                    leverage,
                    freely[row],
                )
            may_be_error &= is_suspect | (missed[:, row] <= error)
        return rivals[may_be_error]

    def _leverage(self) -> float:
        lower, upper = map(self._problem.space.values, self._evaluator.box)
        free = lower < upper
        sizes, widths = np.maximum(-lower, upper)[free], (0.5 * upper - 0.5 * lower)[free]
        return float((0.5 * sizes / np.maximum(widths, 1e-300)).max(initial=1))

    @property
    def _can_probe(self) -> bool:
        problem = self._problem
        moves_integers = (problem.integer & problem.free).any()
        return problem.user_set is None and (self._evaluator.relax or not moves_integers)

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
        ids = self._evaluator.ids(x + np.arange(1, count + 1)[:, None] * step)
        nearby = self._rows.at(ids)
        slips = problem.space.values(self._store.x(ids)) - values
        errors = _rounding_errors.measured_errors(nearby, slips[:, listed])
        missed = self._rows.misses(self._rows.at(point))
        is_missed = np.isfinite(errors) & (missed > self._rows.tolerances)
        is_error = is_missed & (missed <= 2 * errors)
        self._fruitless_probes += (missed > self._rows.tolerances) & ~is_error
        self.rounding[is_error] = 2 * errors[is_error]
        # A value that jumps at the point itself may be an error that the probes did not draw.
        is_real = is_missed & (missed > _REAL_MISS * errors)
        is_real &= self._rows.misses(nearby)[0] > missed / 2
        self._real[is_real] = np.maximum(_REAL_MISS * errors, missed / _REAL_MISS)[is_real]
