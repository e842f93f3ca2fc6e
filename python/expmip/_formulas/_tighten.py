"""Rows in the form in which they tighten bounds: exact, and widened for rounding."""

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from scipy import sparse

from expcore._bounding._interval import rounded_outputs
from expcore._functions._tape import Tape
from expmip._base._feasibility import EPSILON, SCALE_PER_BOUND
from expmip._base._limits import LARGEST_WHOLE
from expmip._base._types import Floats
from expmip._formulas._columns import CONSTANT, Columns, Linear, Row

# A tenth of a percent of the default tolerance, so that what the tree lets in counts as feasible.
_WIDENING = 1e-9
_ROUNDING_SAMPLES = 32


def widened_row(columns: Columns, row: Row) -> Row:
    """In binary, 0.1 + 0.2 <= 0.3 is false. No point should be lost to such rounding of data."""
    form, lo, hi = row
    least, most = columns.range_of(form)
    sizes = [abs(end) * SCALE_PER_BOUND for end in (lo, hi) if end]
    coefficients = [a for j, a in form.items() if j != CONSTANT]
    largest = max(map(math.fabs, coefficients), default=1)
    scale = float(min(1, largest, most - least, *sizes))
    terms = sum(
        abs(float(a)) * (1 if j == CONSTANT else max(columns[j].range[0], -columns[j].range[1], 0))
        for j, a in form.items()
    )
    is_exact = columns.is_whole(form) and terms < LARGEST_WHOLE
    step = math.gcd(*(a.numerator for a in coefficients)) if is_exact else math.inf

    def slack(end: float) -> float:
        rounding = 4 * EPSILON * min(abs(end) + (0 if is_exact else terms), 1e300)
        return _WIDENING * scale + min(rounding, step / 4)

    return Row(form, lo - slack(lo), hi + slack(hi))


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
