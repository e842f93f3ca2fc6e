"""Rows in the form in which they tighten bounds: exact, and widened by their tolerances."""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import sparse

from expcore._bounding._interval import rounded_outputs
from expcore._functions._tape import Tape
from expmip._base._feasibility import EPSILON
from expmip._base._limits import LARGEST_WHOLE
from expmip._base._types import Flags, Floats
from expmip._formulas._columns import CONSTANT, Columns, Linear, Row

_ROUNDING_SAMPLES = 32
LARGEST_LEAK = 1e-6  # less is put down to rounding; `without_leaks` needs it to be below a half


class LeakyBound(NamedTuple):
    """c · x ≥ value − leak · M, where M is the largest |x| over the `leaking` variables."""

    value: float
    leak: float
    leaking: Flags


def without_leaks(
    bounds: dict[tuple[int, int], LeakyBound], ends: Floats
) -> dict[tuple[int, int], float]:
    """Settles bounds that lean on each other's infinite ends, by rounding errors only.

    A key is (side, variable), an index into `ends`, and its bound is on x for side 0, or else on
    −x. If each such end has a bound b − t M, then M ≤ B + t M, where B is the largest |b|.
    """
    bounds = {k: b for k, b in bounds.items() if b.leak < LARGEST_LEAK and abs(b.value) < 1e300}
    while True:
        is_open = np.isinf(ends)
        for key in bounds:
            is_open[key] = False
        usable = {key: b for key, b in bounds.items() if not is_open[:, b.leaking].any()}
        if len(usable) == len(bounds):
            break
        bounds = usable
    leaned_on = ends[:, np.any([np.zeros(ends.shape[1]), *(b.leaking for b in bounds.values())], 0)]
    values = [*leaned_on[np.isfinite(leaned_on)], *(b.value for b in bounds.values())]
    largest = 2 * float(np.abs(values).max(initial=0))
    return {k: math.nextafter(b.value - b.leak * largest, -math.inf) for k, b in bounds.items()}


def widened_row(columns: Columns, row: Row, tolerance: float) -> tuple[Row, float]:
    """A row for every point that counts as meeting this one, and how much of it is tolerance.

    The rest is rounding: in binary, 0.1 + 0.2 <= 0.3 is false.
    """
    form, lo, hi = row
    terms = sum(
        abs(float(a)) * (1 if j == CONSTANT else max(columns[j].range[0], -columns[j].range[1], 0))
        for j, a in form.items()
    )
    is_whole = columns.is_whole(form)
    is_exact, step = is_whole and terms < LARGEST_WHOLE, math.inf
    if is_exact:
        step = math.gcd(*(a.numerator for j, a in form.items() if j != CONSTANT)) or step

    def slack(end: float) -> float:
        rounding = 4 * EPSILON * min(abs(end) + (0 if is_exact else terms), 1e300)
        return tolerance + min(rounding, step / 4)

    lo, hi = lo - slack(lo), hi + slack(hi)
    if is_whole and np.ceil(lo) <= np.floor(hi):
        return Row(form, float(np.ceil(lo)), float(np.floor(hi))), 0.0
    return Row(form, lo, hi), tolerance


def sides_beyond_rounding(
    rows: tuple[Tape, Floats, Floats], lb: Floats, ub: Floats
) -> tuple[Floats, Floats]:
    """The rows' bounds, moved out for a row that is nothing but its own rounding error.

    In exact arithmetic 0.1 x - x / 10 is not 0, but no point should be lost to that.
    """
    tape, lower, upper = rows
    centre = np.clip(0, lb, ub)
    low, high = np.where(np.isinf(lb), centre - 1, lb), np.where(np.isinf(ub), centre + 1, ub)
    is_rounding, error = np.ones(tape.outputs, bool), np.zeros(tape.outputs)
    for share in np.random.default_rng(0).random((_ROUNDING_SAMPLES, lb.size)):
        least, most = rounded_outputs(tape, (1 - share) * low + share * high).T
        is_known = np.isfinite(least) & np.isfinite(most)
        touches = (least <= lower) & (lower <= most) | (least <= upper) & (upper <= most)
        is_rounding &= touches | ~is_known
        if not is_rounding.any():
            return lower, upper
        error[is_known] = np.maximum(error[is_known], most[is_known] - least[is_known])
    return lower - is_rounding * error, upper + is_rounding * error


def matrix_forms(matrix: sparse.sparray | Floats) -> Iterator[Linear]:
    rows = sparse.csr_array(matrix, dtype=float, copy=True)
    rows.sum_duplicates()
    entries = list(zip(rows.indices.tolist(), rows.data.tolist(), strict=True))
    for start, end in zip(rows.indptr[:-1], rows.indptr[1:], strict=True):
        yield {j: Fraction(a) for j, a in entries[start:end] if a}
