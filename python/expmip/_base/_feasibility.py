"""What it means to meet a constraint: by how much each row may be missed, in the user's units.

A row's scale is how much it varies, so no row is met more easily for being multiplied by a small
number. Nor is one for being multiplied by a large number: a unit step across a large bound counts.
"""

import numpy as np
from scipy import sparse

from expmip._base._limits import LARGEST_WHOLE
from expmip._base._types import Flags, Floats

EPSILON = float(np.finfo(float).eps)
# A bound other than 0 is a unit too, and so is the step from one discrete value to the next. At
# the default tolerance, a row may be missed by a thousandth of either.
SCALE_PER_BOUND = 1e3
# A function may lose some digits of a large value: by default, all but twelve.
_LEAST_SCALE_PER_BOUND = 1e-6
_ROUNDING = 16 * EPSILON
# A row may well be flat near a solution. A far sample is this share of the farthest away.
_FAR = 0.1
_FEWEST_SAMPLES = 3
_NEAR = 1e-4  # a relative shift over which a row is as good as linear
_LAST_DIGITS = 1e-11  # of the variables: about where a local search stalls
_LEAST_GAP = 1e6  # between errors and real changes; a list's values seldom leave one so wide
_ROUNDING_GAP = 1e10  # changes this much smaller than all others are rounding errors


def _nearer_bounds(lower: Floats, upper: Floats) -> Floats:
    """The size of each row's smaller finite bound, or 0 if it has none."""
    size = np.minimum(np.abs(lower), np.abs(upper))
    return np.where(np.isinf(size), 0, size)


def linear_tolerances(
    matrix: sparse.csr_array,
    sides: tuple[Floats, Floats],
    extents: Floats,
    steps: Floats,
    integer: Flags,
    tolerance: float,
) -> Floats:
    """`extents` and `steps` say how far and how finely each variable can move.

    The core adds the rounding at each point.
    """
    if not matrix.nnz:
        return np.full(matrix.shape[0], tolerance)
    sizes = abs(matrix)
    with np.errstate(over="ignore"):
        scale = np.minimum(sizes.max(axis=1).toarray().ravel(), sizes @ extents)
        effects = SCALE_PER_BOUND * sizes.data * steps[sizes.indices]
    rows = np.repeat(np.arange(scale.size), np.diff(sizes.indptr))
    np.minimum.at(scale, rows[effects > 0], effects[effects > 0])
    scale = np.where(scale > 0, np.minimum(scale, 1), 1)
    # On integers alone a step is the unit, and a tiny bound is what rounding has left of a 0.
    bound = np.minimum(_nearer_bounds(*sides), 1)
    is_unit = (bound > _ROUNDING * scale) & (sizes @ ~integer > 0)
    return tolerance * np.where(is_unit, np.minimum(scale, SCALE_PER_BOUND * bound), scale)


def nonlinear_tolerances(
    sides: tuple[Floats, Floats],
    scale: Floats,
    tolerance: float,
    is_lattice: bool,
    resolution: Floats | float = 0.0,
) -> Floats:
    """`scale` is 0 where it is unknown. A tiny bound asks for no more than `resolution`."""
    bound = _nearer_bounds(*sides)
    # A search must converge onto a large bound, but a point of a lattice need not.
    largest = 1 if is_lattice else np.maximum(1, _LEAST_SCALE_PER_BOUND * bound)
    allowed = tolerance * np.minimum(np.where(scale > 0, scale, 1), largest)
    by_bound = np.where(bound > 0, tolerance * SCALE_PER_BOUND * np.minimum(bound, 1e290), np.inf)
    return np.maximum(np.minimum(allowed, np.maximum(by_bound, resolution)), _ROUNDING * bound)


def resolutions(centre: Floats, samples: Floats, shifts: Floats, scale: Floats) -> Floats:
    """How closely a search can be asked to meet each row, near a point with the values `centre`.

    `shifts` says how far each sample is from that point, relative to the size of its variables.
    """
    is_near = (shifts > 0) & (shifts <= _NEAR)
    with np.errstate(all="ignore"):
        slopes = np.abs(samples[is_near] - centre) / shifts[is_near, None]
    steepest = np.where(np.isfinite(slopes), slopes, 0).max(axis=0, initial=0)
    # Only a row that keeps its sign is as accurate near a tiny bound as that bound is small.
    changes_sign = (samples < 0).any(axis=0) & (samples > 0).any(axis=0)
    return np.maximum(_LAST_DIGITS * steepest, _ROUNDING * changes_sign * np.minimum(scale, 1))


def without_rounding(samples: Floats, centre: Floats) -> Floats:
    """The samples, with `centre` for each value that differs from it by a rounding error alone.

    Continuous variables are moved onto linear rows only to their last digits, which leaves errors
    of many sizes. All of them lie far below the row's real changes.
    """
    with np.errstate(all="ignore"):
        changes = np.abs(samples - centre)
        ranked = np.sort(np.where(np.isfinite(changes), changes, 0), axis=0)
        is_error = (ranked[:-1] * _LEAST_GAP < ranked[1:]) & (
            ranked[:-1] < _LAST_DIGITS * ranked[-1:]
        )
    largest_error = np.where(is_error, ranked[:-1], 0).max(axis=0, initial=0)
    return np.where(changes <= largest_error, centre, samples)


def finest_change(values: Floats, centre: float) -> float:
    """The least by which one row's values differ from `centre`, rounding errors apart."""
    with np.errstate(all="ignore"):
        changes = np.abs(values - centre)
    changes = np.unique(changes[np.isfinite(changes) & (changes > 4 * _ROUNDING * abs(centre))])
    gaps = np.flatnonzero(changes[1:] / _ROUNDING_GAP > changes[:-1])
    return float(changes[gaps[0] + 1 if gaps.size else 0]) if changes.size else np.inf


def takes_whole_values(samples: Floats) -> Flags:
    """The rows that seem to be computed in whole numbers, and so without rounding."""
    is_whole = (samples == np.rint(samples)) & (np.abs(samples) < LARGEST_WHOLE)
    return (is_whole | ~np.isfinite(samples)).all(axis=0)


def sampled_scales(
    sides: tuple[Floats, Floats],
    centre: Floats,
    level: Floats,
    samples: Floats,
    distances: Floats,
    is_fair: Flags,
) -> Floats:
    """How much each row varies around a point at which the rows have the values `centre`.

    It is the median change per distance, where a distance of 1 spans the box. A local search
    keeps close to the rows' bounds, so only the `is_fair` samples count, by their change from
    `level`. For lack of those, it is the largest change per distance.
    """
    with np.errstate(all="ignore"):
        changes = np.abs(samples - np.where(is_fair[:, None], level, centre))
        differs = np.isfinite(changes) & (changes > 4 * _ROUNDING * np.abs(centre))
        differs &= (distances > 0)[:, None]
        slopes = changes / distances[:, None]
        depths = np.minimum(samples - sides[0], sides[1] - samples)[is_fair]
        # A row that never gets far inside its bounds, as exp(x) - 1e-30, has that for a unit.
        depths = np.where(depths > 0, depths, 0)
        deepest = SCALE_PER_BOUND * depths.max(axis=0, initial=0)
    counts = differs & (is_fair & (distances >= _FAR * distances.max()))[:, None]
    count = counts.sum(axis=0)
    ranked = np.sort(np.where(counts, slopes, np.inf), axis=0)
    median = np.take_along_axis(ranked, np.maximum(count - 1, 0)[None] // 2, axis=0)[0]
    scale = np.where(count >= _FEWEST_SAMPLES, median, np.where(differs, slopes, 0).max(axis=0))
    scale = np.where(scale > 0, scale, sizes_at(sides, centre))
    has_depth = np.count_nonzero(depths, axis=0) >= _FEWEST_SAMPLES
    return np.where(has_depth, np.minimum(scale, deepest), scale)


def sizes_at(sides: tuple[Floats, Floats], values: Floats) -> Floats:
    """The scale of a row that has not been seen to vary: that of its value or its bound."""
    return np.maximum(np.where(np.isfinite(values), np.abs(values), 0), _nearer_bounds(*sides))


def misses(values: Floats, lower: Floats, upper: Floats) -> Floats:
    """How far each value lies outside its bounds. NaN stays NaN."""
    nearest = np.clip(values, lower, upper)
    with np.errstate(over="ignore"):
        return np.abs(
            np.subtract(values, nearest, where=values != nearest, out=np.zeros_like(nearest))
        )
