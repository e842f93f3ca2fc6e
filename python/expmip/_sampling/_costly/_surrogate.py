"""Gaussian processes of the objective, of the constraints that matter, and of the failures."""

import math

import numpy as np

from expcore._evaluation._evaluator import Evaluator
from expcore._surrogates._surrogates import Acquisition, Kriging
from expmip._base._types import Floats, Indices
from expmip._problem._problem import Problem
from expmip._sampling._costly._samples import OTHER_CHOICE, Samples

MOST_POINTS = 100  # in one fit, whose cost is cubic; more only where the variables need them
_FAILURES = -1  # beside the outputs' own numbers
_MOST_ROWS = 24
# Steps up the likelihood: for a new process, and at each later fit. Few points can afford more.
_FIRST_STEPS, _STEPS, _MOST_STEPS, _FEW_POINTS = 15, 3, 9, 60
_LEAST_SPREAD = 0.2  # of the mean one, so that a variable that has hardly moved is not magnified
_BELIEVED = 64  # points that await values, for which a fit leaves room
_ROOM_IN_TOLERANCE = 0.1


class Surrogate:
    """Each process keeps what it has learnt of its output's shape from one fit to the next."""

    def __init__(self, problem: Problem, evaluator: Evaluator, samples: Samples) -> None:
        self._problem, self._evaluator, self._samples = problem, evaluator, samples
        self._processes: dict[int, Kriging] = {}  # the objective's first
        self._fitted_at = self._believed = self._room = 0
        self.weights = np.ones(samples.columns.size)  # in f, of the squares in `Samples`

    def is_stale(self, awaited: Floats) -> bool:
        return self._fitted_at != len(self._samples) or len(awaited) > self._room

    def fit(self, ids: Indices, centre: int, awaited: Floats) -> None:
        samples, ordered = self._samples, self._samples.ordered
        self._fitted_at, self._believed, self._room = len(samples), 0, _BELIEVED + len(awaited)
        self._centre, self._scale = samples.points[centre].copy(), np.ones(samples.columns.size)
        if ordered:
            spreads = np.sqrt(samples.squares(centre, ids).mean(axis=0))[:ordered]
            spreads = np.maximum(spreads, _LEAST_SPREAD * spreads.mean() + 1e-12)
            self._scale[:ordered] = np.maximum(
                spreads * samples.widths[:ordered], 0.5 * samples.is_integer[:ordered]
            )
        z, values = self._placed(samples.points[ids]), samples.values[ids]
        outputs = {k: values[:, k] for k in (0, *self._rows_that_matter(values, centre))}
        if samples.has_failed[ids].any():
            outputs[_FAILURES] = samples.has_failed[ids].astype(float)
        steps = int(np.clip(_STEPS * (_FEW_POINTS / ids.size) ** 2, _STEPS, _MOST_STEPS))
        before, self._processes = self._processes, {}
        for output, column in outputs.items():
            process = self._processes[output] = before.get(output) or Kriging(z.shape[1], ordered)
            is_sound = np.isfinite(column)
            data = (z[is_sound], column[is_sound]) if is_sound.any() else (z[:1], np.zeros(1))
            process.fit(*data, self._room, steps if output in before else _FIRST_STEPS)
            self._evaluator.caller.check_clock()
        self.weights = np.array(self._processes[0].weights)
        self.weights[:ordered] *= np.square(samples.widths / self._scale)[:ordered]
        self.weights[ordered:] *= 2 / OTHER_CHOICE

    def _rows_that_matter(self, values: Floats, centre: int) -> list[int]:
        """Those that vary, and come near a bound for how much they do."""
        problem, urgencies = self._problem, {}
        for output in range(1, values.shape[1]):
            low, high = problem.row_lower[output - 1], problem.row_upper[output - 1]
            seen = values[np.isfinite(values[:, output]), output]
            span = np.ptp(seen) if seen.size else 0
            if span and max(low - seen.min(), seen.max() - high) > -span:
                own = self._samples.values[centre, output]
                urgencies[output] = max(low - own, own - high) / span if np.isfinite(own) else 0
        return sorted(sorted(urgencies, key=urgencies.__getitem__)[-_MOST_ROWS:])

    def _placed(self, points: Floats) -> Floats:
        return np.ascontiguousarray((points - self._centre) / self._scale)

    def forecast(self, anchor: int, level: float, awaited: Floats) -> Acquisition:
        """Of gains below `level`. It is exact at the anchor, and takes its own word for the
        points that await values, whose list may only grow between fits."""
        samples, problem = self._samples, self._problem
        z, values = self._placed(samples.points[anchor]), samples.values[anchor]
        awaited, tolerances = (
            self._placed(awaited[:, samples.columns]),
            self._evaluator.row_scales[0],
        )
        for output, process in self._processes.items():
            for point in awaited[self._believed :]:
                process.believe(point)
            if output == _FAILURES:
                process.set_limits(z, math.nan, -math.inf, 0.5)
            elif output:
                low, high = problem.row_lower[output - 1], problem.row_upper[output - 1]
                room = _ROOM_IN_TOLERANCE * tolerances[output - 1] * (low < high)
                process.set_limits(z, values[output], low - room, high + room)
        self._believed = len(awaited)
        objective, *rows = self._processes.values()
        objective.set_limits(z, values[0], -math.inf, level)
        hopes = [objective.median(each) for each in awaited if all(r.allows(each) for r in rows)]
        objective.set_limits(z, values[0], -math.inf, min([level, *hopes]))
        return Acquisition((objective, *rows), samples.columns, self._centre, self._scale)

    def value_at(self, x: Floats) -> float:
        return self._processes[0].median(self._placed(x[self._samples.columns]))

    def gain(self, worth: float) -> float:
        """In f, for a worth by the latest forecast."""
        return self._processes[0].gain(worth)
