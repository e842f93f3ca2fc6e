"""Steps by a separable quadratic model, fitted on a stencil that starts wide and shrinks.

It moves every variable at once for about 2 n evaluations, and needs no fractional points. The
wide stencil sees through noise and ripples, as in Kelley's implicit filtering.
"""

import numpy as np

from expcore._evaluation._evaluator import Evaluator
from expmip._base._types import Floats
from expmip._problem._problem import Problem

# It gains fastest at first, but what it has not found in `_FADE` stencils, the others will find
# sooner. By then its weight has halved.
_WEIGHT, _FADE = 8.0, 14
# In half-widths: wide enough to see the trend, and at the end too fine for rounded values of f.
_FIRST_REACH, _LEAST_REACH = 0.5, 1e-9
_SHRINK = 0.35  # the most in one stencil; any faster, and it is soon caught in the ripples
_TRUST = 4.0  # how many reaches a model's step may span, as a flat parabola's vertex is far off
_PATIENCE = 2  # stencils in a row that may fail: the first may only have been too wide
_CHUNK = 512  # points in a batch, which bounds its memory
# The trials along a model's step: the part of it taken, the share of the variables that take
# it (those that promise most), and the part of the previous move that is added.
_LENGTHS, _SHARES, _MOMENTA = np.array(
    [
        (1, 1, 0),
        (0.6, 1, 0),
        (0.3, 1, 0),
        (0.1, 1, 0),
        (1, 0.5, 0),
        (1, 0.2, 0),
        (0.7, 1, 0.5),
        (0.3, 1, 0.8),
    ]
).T[:, :, None]


class StencilSearch:
    """Works in half-widths, so that no range is too wide or too narrow."""

    name = "stencil"

    def __init__(self, problem: Problem, evaluator: Evaluator) -> None:
        self._problem, self._evaluator = problem, evaluator
        lower, upper = problem.box
        self._unit = 0.5 * upper - 0.5 * lower
        self._free = np.flatnonzero(self._unit)
        self._reach = np.full(lower.size, _FIRST_REACH)
        self._last_move = np.zeros(lower.size)
        self._point = -1  # where it stopped
        self._failures = 0
        self._stencils = 0

    @property
    def weight(self) -> float:
        return _WEIGHT / (1 + (self._stencils / _FADE) ** 2)

    def advance(self, effort: int) -> None:
        evaluator, store = self._evaluator, self._evaluator.store
        base = evaluator.best
        if store.violation(base) or (base == self._point and self._failures >= _PATIENCE):
            return
        if self._point not in (-1, base):
            self._reach = np.maximum(self._reach, _SHRINK * np.abs(self._move(self._point, base)))
        self._step(base)
        self._stencils += 1
        self._point = evaluator.best
        self._failures = self._failures + 1 if self._point == base else 0
        self._last_move = self._move(base, self._point)
        least = np.maximum(_SHRINK * self._reach, _LEAST_REACH)
        self._reach = np.clip(np.abs(self._last_move), least, _FIRST_REACH)

    def _move(self, start: int, end: int) -> Floats:
        before, after = self._evaluator.store.x([start, end])
        return (0.5 * after - 0.5 * before) / np.where(self._unit > 0, self._unit, 1) * 2

    def _step(self, base: int) -> None:
        free, store = self._free, self._evaluator.store
        x = store.x(base)
        values = self._stencil(x)
        heights = np.array([self._heights(x, side) for side in values])
        with np.errstate(all="ignore"):
            offsets = (values - x[free]) / self._unit[free]
            step, gain = _parabola_minima(offsets, heights - store.f(base))
            rank = np.argsort(np.argsort(-gain, kind="stable")) / max(int((gain > 0).sum()), 1)
            moves = _LENGTHS * (rank < _SHARES) * step + _MOMENTA * self._last_move[free]
            trials = np.tile(x, (len(moves), 1))
            trials[:, free] += moves * self._unit[free]
        self._evaluator.ids(np.where(self._problem.integer, np.rint(trials), trials))

    def _stencil(self, x: Floats) -> Floats:
        """Two more values of each free variable: one to each side, unless a bound is near."""
        problem = self._problem
        step = self._reach * self._unit
        step = np.where(problem.integer, np.maximum(np.rint(step), 1), step)
        with np.errstate(over="ignore"):
            down = np.where(x - 0.5 * step <= problem.lower, x + 2 * step, x - step)
            up = np.where(x + 0.5 * step >= problem.upper, x - 2 * step, x + step)
        return np.clip([down, up], *problem.box)[:, self._free]

    def _heights(self, x: Floats, values: Floats) -> Floats:
        """f with each free variable in turn set to its value."""
        heights = []
        for first in range(0, values.size, _CHUNK):
            part = slice(first, first + _CHUNK)
            points = np.tile(x, (values[part].size, 1))
            points[np.arange(len(points)), self._free[part]] = values[part]
            heights.append(self._evaluator.store.values(self._evaluator.ids(points))[:, 0])
        return np.concatenate(heights)


def _parabola_minima(offsets: Floats, rises: Floats) -> tuple[Floats, Floats]:
    """The step to the least of each parabola through (0, 0) and two points, and its gain.

    Where there is none, the step is to the lowest of the three.
    """
    rises = np.where(np.isnan(rises), np.inf, rises)
    slopes = rises / offsets
    curvature = (slopes[1] - slopes[0]) / (offsets[1] - offsets[0])
    slope = slopes[0] - curvature * offsets[0]
    limit = _TRUST * np.abs(offsets).max(axis=0)
    vertex = np.clip(-0.5 * slope / curvature, -limit, limit)
    gain = -vertex * (slope + curvature * vertex)
    is_convex = (curvature > 0) & np.isfinite(gain)
    drop = np.maximum(-rises.min(axis=0), 0)
    lowest = np.where(rises[0] < rises[1], *offsets) * (drop > 0)
    return np.where(is_convex, vertex, 2 * lowest), np.where(is_convex, gain, drop)
