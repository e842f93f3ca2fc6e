"""Points at which to look for a witness: the whole lattice, or else dense samples."""

import itertools
import math

import numpy as np

from claim_checks.formulas import in_floats
from claim_checks.problem import Problem, Row, Variable

_SAMPLES = 3000
_STEPS = 10.0 ** -np.arange(1, 17)
_FAR = np.outer([1, 3], 10.0 ** np.arange(13)).ravel()


def _admitted(v: Variable, values: np.ndarray) -> np.ndarray:
    if v.listed is not None:
        listed = np.array(v.listed)
        return listed[np.abs(values[:, None] - listed).argmin(axis=1)]
    return np.clip(np.round(values) if v.integer else values, *v.bounds)


def snapped(problem: Problem, points: np.ndarray) -> np.ndarray:
    return np.array([_admitted(v, row) for v, row in zip(problem.variables, points, strict=True)])


def _axis(v: Variable, marks: np.ndarray) -> np.ndarray:
    """An even grid, with steps that shrink toward the ends, toward 0 and toward each mark."""
    width = v.high - v.low
    centres = np.array([v.low, v.high, 0.0, *marks])
    parts = [np.linspace(v.low, v.high, 401), centres]
    for sign in (-1, 1):
        parts += [np.add.outer(centres, sign * width * _STEPS).ravel()]
        parts += [np.nextafter(centres[centres != 0], sign * np.inf)]
    if v.open_below or v.open_above:
        parts += [v.low - width * _FAR, v.high + width * _FAR]
    return np.unique(_admitted(v, np.concatenate(parts)))


def box_samples(problem: Problem) -> np.ndarray:
    """Points of the box, on the lattice or not, with its corners."""
    ends = np.array([(v.low, v.high) for v in problem.variables])
    inner = np.random.default_rng(0).uniform(ends[:, 0], ends[:, 1], (500, len(ends)))
    return np.vstack([inner, [*itertools.product(*ends)]]).T


def misses(row: Row, points: np.ndarray) -> np.ndarray:
    """By how much each column misses the row: NaN where the row is undefined."""
    values = row.in_floats(points)
    return np.maximum(np.maximum(row.lower - values, values - row.upper), 0)


def _on_boundary(row: Row, level: float, starts: np.ndarray, j: int, to: np.ndarray) -> np.ndarray:
    """The points on either side of where the row crosses `level`, as x[j] moves toward `to`."""
    near, far = starts.copy(), starts.copy()
    far[j] = to
    side = row.in_floats(near) > level
    crosses = side != (row.in_floats(far) > level)
    near, far, side = near[:, crosses], far[:, crosses], side[crosses]
    for _ in range(60 if crosses.any() else 0):
        middle = 0.5 * (near + far)
        stays = (row.in_floats(middle) > level) == side
        near, far = np.where(stays, middle, near), np.where(stays, far, middle)
    return np.hstack([near, far])


def _best(problem: Problem, points: np.ndarray) -> np.ndarray:
    values = in_floats(problem.objective, points)
    is_usable = np.isfinite(values)
    for row in problem.rows:
        is_usable &= misses(row, points) == 0
    return points[:, np.where(is_usable, values, np.inf).argmin()]


def samples(problem: Problem, returned: np.ndarray) -> np.ndarray:
    """Points within the bounds and on the lattice, as columns."""
    variables, rng = problem.variables, np.random.default_rng(0)
    if math.prod(v.count for v in variables) <= _SAMPLES:
        axes = [v.listed or v.low + np.arange(v.count) for v in variables]
        return np.array([*itertools.product(*axes)]).T
    marks = snapped(problem, np.array([*problem.planted, np.nan_to_num(returned)]).T)
    axes = [_axis(v, row) for v, row in zip(variables, marks, strict=True)]
    corners = [[v.low, v.high, *row] for v, row in zip(variables, marks, strict=True)]
    drawn = np.array([rng.choice(axis, _SAMPLES) for axis in axes])
    found = [np.array([*itertools.product(*corners)]).T, drawn]
    for row in problem.rows:
        for level in {row.lower, row.upper} - {-math.inf, math.inf}:
            for j in (j for j, v in enumerate(variables) if not v.is_discrete):
                found.append(_on_boundary(row, level, drawn[:, :300], j, drawn[j, -300:]))
    best = _best(problem, np.hstack(found))
    for j, axis in enumerate(axes):
        line = np.repeat(best[:, None], axis.size, axis=1)
        line[j] = axis
        found.append(line)
    best = _best(problem, np.hstack(found))
    widths = np.array([[v.high - v.low] for v in variables])
    for radius in 0.2 ** np.arange(2, 10):
        steps = radius * widths * rng.uniform(-1, 1, (len(variables), 100))
        found.append(np.column_stack([best, snapped(problem, best[:, None] + steps)]))
        best = _best(problem, found[-1])
    return np.hstack(found)
