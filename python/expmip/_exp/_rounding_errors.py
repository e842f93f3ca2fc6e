"""Tells a black-box row that is missed by a rounding error from one that is really missed.

Size alone cannot: 1e-16 may be what is left of a sum that cancels, or a capacitance. But rounding
errors are a few multiples of a last place, follow no smooth pattern, and lie far below real values.
"""

import itertools

import numpy as np

from expcore._evaluation._evaluator import is_residue
from expmip._base._types import Floats

_LARGEST_PLAIN_ERROR = 1e-12  # of terms up to some thousands, whatever its bits
# Errors that were multiplied afterwards are still few, and in simple ratios to the least.
_MOST_LEVELS = 12
_GAP = 1e3  # between the largest error and the least real value
_MOST_QUADRATIC_VARIABLES = 12
_MOST_COMPARED = 128  # samples, pair by pair
_FEWEST_COMPARED = 12  # ordered pairs that differ, for a trend not to be chance
PROBES = 8  # and one more for each variable that slips
_PEAK = 8.0  # the largest error, in standard deviations as so few probes show them


def residue_level(samples: Floats) -> float:
    """The size of one row's values if they are residues, but for those that are far larger.

    Each sample is a point, and then the row's value there.
    """
    points, values = samples[:, :-1], samples[:, -1]
    is_small = np.abs(values) <= _GAP * max(map(abs, filter(is_residue, values)), default=0)
    small = values[is_small]
    if not (small.any() and all(map(is_residue, small))):
        return 0.0
    if np.ptp(small) and is_regular(points[is_small], small):
        return 0.0
    return float(np.abs(small).max())


def is_regular(points: Floats, values: Floats) -> bool:
    """Whether the values follow a pattern that rounding errors would not."""
    missed = values != 0
    is_hinge = np.unique(values[missed]).size > 2 and _is_smooth(points[missed], values[missed])
    return is_hinge or _is_smooth(points, values) or _is_monotone(points, values)


def _is_monotone(points: Floats, values: Floats) -> bool:
    """Whether the values only rise, or only fall, with each variable."""
    stride = len(points) // _MOST_COMPARED + 1
    points, values = points[::stride], values[::stride] / (np.abs(values).max() or 1)
    trends = np.sign((values - values.mean()) @ (points - points.mean(axis=0)))
    is_below = np.ones((len(points), len(points)), bool)
    for column in (points * trends).T:
        is_below &= column[:, None] <= column
    rises = (values - values[:, None])[is_below]
    return bool((rises >= 0).all() and np.count_nonzero(rises) >= _FEWEST_COMPARED)


def _is_smooth(points: Floats, values: Floats) -> bool:
    """Whether a plane or a quadratic fits the values exactly, and not for lack of points."""
    points, firsts = np.unique(points, axis=0, return_index=True)
    values, moved = values[firsts], points[:, np.ptp(points, axis=0) > 0]
    moved = (moved - moved.min(axis=0)) / np.ptp(moved, axis=0)
    terms = [np.ones(len(points)), *moved.T]
    shapes = [terms]
    if moved.shape[1] <= _MOST_QUADRATIC_VARIABLES:
        shapes.append([a * b for a, b in itertools.combinations_with_replacement(terms, 2)])
    values = values / (np.abs(values).max() or 1)
    for basis in map(np.transpose, shapes):
        weights, _, rank, _ = np.linalg.lstsq(basis, values, rcond=1e-10)
        if rank < len(points) and np.abs(basis @ weights - values).max() < 1e-6:
            return True
    return False


def error_of_tiny_row(samples: Floats, bound: float, allowed: float, freely: bool) -> float:
    """The largest miss of a row that hardly leaves `bound`, if that may be a rounding error.

    `freely` suspects any such row, which does no harm if its errors can then be measured.
    """
    points, offsets = samples[:, :-1], samples[:, -1] - bound
    levels = np.unique(np.abs(offsets))
    clear = levels[levels > allowed]
    with np.errstate(over="ignore", invalid="ignore"):
        multiples = 12 * (clear / clear[0])  # the least may itself be 2, 3 or 4 last places
        is_plausible = clear[-1] <= _LARGEST_PLAIN_ERROR or (
            levels.size <= _MOST_LEVELS and np.allclose(multiples, np.rint(multiples), rtol=1e-9)
        )
    return float(clear[-1]) if freely or (is_plausible and not is_regular(points, offsets)) else 0.0


def measured_errors(values: Floats, slips: Floats) -> Floats:
    """Each row's rounding error, from its values at points that lie very close on a line.

    It is what a parabola leaves unexplained (after Moré and Wild 2011). Each column of `slips`
    is a variable that could not be kept on the line. What that does to a row is no error.
    """
    t = np.linspace(-1, 1, len(values))
    basis = np.c_[np.ones_like(t), t, t * t, slips / np.maximum(np.ptp(slips, axis=0), 1e-300)]
    with np.errstate(all="ignore"):
        changes = values - values[0]
        residuals = changes - basis @ (np.linalg.pinv(basis, 1e-10) @ changes)
        return _PEAK * np.hypot.reduce(residuals, axis=0) / np.sqrt(PROBES - 3)
