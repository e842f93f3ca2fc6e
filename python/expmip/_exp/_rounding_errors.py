"""Tells a black-box row that is missed by a rounding error from one that is really missed.

Size alone cannot: 1e-16 may be what is left of a sum that cancels, or a capacitance. But rounding
errors are a few multiples of a last place, follow no smooth pattern, and lie far below real values.
"""

import itertools

import numpy as np

from expmip._base._feasibility import EPSILON
from expmip._base._types import Flags, Floats

# What is left when terms of ordinary size cancel is below this, and has this many bits at most.
LARGEST_RESIDUE = 2.0**-38
_RESIDUE_BITS = 3
_LARGEST_PLAIN_ERROR = 1e-12  # of terms up to some thousands, whatever its bits
# Errors that were multiplied afterwards are still few, and in simple ratios to the least.
_MOST_LEVELS = 12
_LARGEST_SCALED_ERROR = 1e-2
_LARGEST_ERROR_OF_BOUND = 1e-6
_GAP = 1e3  # between the largest error and the least real value
_LOST_PLACES = 64  # units in the last place of its terms, by which a row may err
_MOST_QUADRATIC_VARIABLES = 12
_MOST_COMPARED = 128  # samples, pair by pair
_FEWEST_COMPARED = 12  # ordered pairs that differ, for a trend not to be chance
PROBES = 8  # and one more for each variable that slips
_PEAK = 8.0  # the largest error, in standard deviations as so few probes show them


def is_residue(values: Floats) -> Flags:
    """Which values, 0 included, look like the remains of a cancellation."""
    with np.errstate(invalid="ignore"):
        digits = np.ldexp(np.frexp(values)[0], _RESIDUE_BITS)
        return (np.abs(values) <= LARGEST_RESIDUE) & (digits == np.rint(digits))


def residue_level(points: Floats, values: Floats) -> float:
    """The size of one row's values if they are residues, but for those that are far larger."""
    is_small = np.abs(values) <= _GAP * np.abs(values[is_residue(values)]).max(initial=0)
    small = values[is_small]
    if not (small.any() and is_residue(small).all()):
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


def possible_error(
    points: Floats, offsets: Floats, bound: float, allowed: float, leverage: float, freely: bool
) -> float:
    """The largest miss of one row that may be a rounding error, going by these samples.

    `offsets` are the row's values less `bound`. `leverage` is how many times its range a
    variable is away from 0, at most: the row's terms may be that much larger than its changes.
    `freely` suspects any tiny row, which does no harm if its errors can then be measured.
    """
    levels = np.unique(np.abs(offsets))
    largest_term = leverage * float(levels[-1]) + abs(bound)
    clear = levels[levels > allowed]
    if not clear.size:
        return 0.0
    below_gap = clear[:-1][clear[1:] / _GAP > clear[:-1]]
    below_gap = below_gap[below_gap <= _LOST_PLACES * EPSILON * largest_term]
    if below_gap.size:
        return float(below_gap[-1])
    if clear[-1] > (_LARGEST_ERROR_OF_BOUND * abs(bound) or _LARGEST_SCALED_ERROR):
        return 0.0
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
