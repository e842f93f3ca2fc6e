"""The quadratic subproblems of SQP at one point."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from expcore._smooth._qp import trust_step
from expmip._base._types import Box, Flags, Floats

# A loose bound says little of a variable's scale, so its unit is at most this many times its
# size. Near 0 the size says little either, so it is at least 1, and this share of the range.
_UNIT_IN_SIZES, _LEAST_SIZE = 10, 1e-4
# Negative curvature turns into this share of positive: steps along it are long, but not endless.
_REFLECTED = 0.1
_RIDGE = 1e-9  # keeps the multipliers finite where the active rows are dependent
_DAMPING = 1e-6  # Levenberg-Marquardt's: just enough to pick the shortest step that restores


def natural_units(x: Floats, box: Box) -> Floats:
    """A length for each variable: its range, unless that is far wider than x suggests."""
    width = np.minimum(0.5 * box[1] - 0.5 * box[0], 1e300) * 2
    size = np.clip(np.abs(x), np.maximum(_LEAST_SIZE * width, 1), 1e300)
    return np.minimum(width, _UNIT_IN_SIZES * size)


def convexified(hessian: Floats, unit: Floats) -> Floats:
    """The Hessian with its negative curvature, in these units, all but removed."""
    curved = np.flatnonzero(hessian.any(axis=0))
    block = np.ix_(curved, curved)
    scale = np.outer(unit[curved], unit[curved])
    scaled = hessian[block] * scale
    result = np.zeros_like(hessian)
    if curved.size and np.isfinite(scaled).all():
        values, vectors = np.linalg.eigh(scaled)
        result[block] = (vectors * np.maximum(values, -_REFLECTED * values)) @ vectors.T / scale
    return result


class Step(NamedTuple):
    move: Floats
    sides: Floats  # for each row: 1 if it holds the step at its upper bound, −1 at its lower


class Rows(NamedTuple):
    """lower ≤ slopes @ move ≤ upper."""

    slopes: Floats
    lower: Floats
    upper: Floats


def quadratic_step(
    hessian: Floats,
    gradient: Floats,
    rows: Rows,
    region: Box,
    pull: Floats,
    check: Callable[[], object],
) -> Step | None:
    """Minimise the model over the rows and the region; None if they have no common point.

    `pull` is the size of the forces on each variable, which sets its damping. A large
    program calls `check` as it goes, so that the clock and Ctrl-C can end it.
    """
    step = trust_step(hessian, gradient, pull, *rows, *region, check)
    return None if step is None else Step(*step)


def fitted_multipliers(gradient: Floats, slopes: Floats, active: Flags) -> Floats:
    """The least multipliers of the active rows that best balance the gradient.

    The QP's own also balance the curvature term, which they weight: at a degenerate point
    the two would feed each other without bound.
    """
    multipliers = np.zeros(active.size)
    size = np.abs(slopes).max(axis=1, initial=0)
    active = active & (size > 0)
    normals = slopes[active] / size[active, None]
    gram = normals @ normals.T + _RIDGE * np.eye(len(normals))
    if np.isfinite(gram).all():
        multipliers[active] = -np.linalg.solve(gram, normals @ gradient) / size[active]
    return multipliers


def restoring_step(
    hessian: Floats,
    rows: Rows,
    weights: Floats,
    region: Box,
    check: Callable[[], object],
) -> Floats | None:
    """Minimise half the sum of (weight · violation)² plus the curvature term.

    A row of weight 0 must hold.
    """
    n, soft = hessian.shape[0], np.flatnonzero(weights)
    excess = weights * np.maximum(np.maximum(rows.lower, -rows.upper), 0)
    total = float(np.linalg.norm(excess))
    elastic = np.zeros((weights.size, soft.size))
    elastic[soft, np.arange(soft.size)] = 1 / weights[soft]
    model = np.eye(n + soft.size)
    model[:n, :n] = hessian + np.diag(_DAMPING * (total / np.maximum(-region[0], region[1])) ** 2)
    step = quadratic_step(
        model,
        np.zeros(n + soft.size),
        rows._replace(slopes=np.hstack([rows.slopes, elastic])),
        (
            np.r_[region[0], np.full(soft.size, -2 * total)],
            np.r_[region[1], np.full(soft.size, 2 * total)],
        ),
        np.zeros(n + soft.size),
        check,
    )
    return None if step is None else step.move[:n]
