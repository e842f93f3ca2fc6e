"""Proves that rows in integer variables have no whole solution, whatever the bounds allow."""

import math
from fractions import Fraction

import numpy as np

from expmip._base._types import Box, Flags, Floats
from expmip._problem._rows._linear import LinearRows

_LARGEST_DENOMINATOR = 1000  # of the ratio of two coefficients that count as commensurate
_MOST_ENTRIES = 50_000  # in the equalities that are solved together, as the work is cubic
_MOST_BITS = 4096  # and their numbers can grow

Terms = tuple[tuple[int, int], ...]  # (variable, coefficient), coprime and the first positive


def has_no_whole_solution(rows: LinearRows, box: Box, integer: Flags) -> bool:
    """Each row says that a whole combination of the variables lies in a range of integers."""
    matrix, wide = rows.matrix.sorted_indices(), rows.widened(box)
    reach = np.maximum(-box[0], box[1])
    ranges: dict[Terms, tuple[float, float]] = {}
    for row in np.flatnonzero((abs(matrix) @ ~integer == 0) & (np.diff(matrix.indptr) > 0)):
        entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
        variables = matrix.indices[entries]
        whole = _in_whole_numbers(matrix.data[entries], reach[variables])
        if whole is None:
            continue
        coefficients, step, slack = whole
        ends = [float(wide.lower[row]), float(wide.upper[row])]
        low, high = ends if step > 0 else [-ends[1], -ends[0]]
        terms = tuple(zip(variables.tolist(), coefficients, strict=True))
        first, last = ranges.get(terms, (-math.inf, math.inf))
        if math.isfinite(low):
            first = max(first, math.ceil((Fraction(low) - slack) / abs(step)))
        if math.isfinite(high):
            last = min(last, math.floor((Fraction(high) + slack) / abs(step)))
        if first > last:
            return True
        ranges[terms] = first, last
    return _conflict(
        {terms: int(first) for terms, (first, last) in ranges.items() if first == last}
    )


def _in_whole_numbers(row: Floats, reach: Floats) -> tuple[list[int], Fraction, Fraction] | None:
    """(c, step, slack) such that row · x is within slack of step · (c · x)."""
    exact = [*map(Fraction, row.tolist())]
    least = min(map(abs, exact)) * (1 if exact[0] > 0 else -1)
    ratios = [(a / least).limit_denominator(_LARGEST_DENOMINATOR) for a in exact]
    slack = Fraction(0)
    for a, ratio, size in zip(exact, ratios, reach.tolist(), strict=True):
        if a != least * ratio:
            if size == math.inf:
                return None
            slack += abs(a - least * ratio) * Fraction(size)
    scale = math.lcm(*(ratio.denominator for ratio in ratios))
    return [int(ratio * scale) for ratio in ratios], least / scale, slack


def _conflict(equalities: dict[Terms, int]) -> bool:
    """Eliminates with changes of variables that keep them whole, as for Hermite's normal form."""
    variables = sorted({j for terms in equalities for j, _ in terms})
    if len(variables) * len(equalities) > _MOST_ENTRIES:
        return False
    rows, sides = [*map(dict, equalities)], [*equalities.values()]
    columns = [[row.get(j, 0) for row in rows] for j in variables]
    for i in range(len(rows)):
        # Euclid's algorithm leaves one column in row i, with the divisor of them all.
        while len(used := [column for column in columns if column[i]]) > 1:
            pivot = min(used, key=lambda column: abs(column[i]))
            if max(map(abs, pivot)).bit_length() > _MOST_BITS:
                return False
            for column in used:
                if column is not pivot:
                    times = column[i] // pivot[i]
                    column[:] = [a - times * b for a, b in zip(column, pivot, strict=True)]
        value, rest = divmod(sides[i], used[0][i]) if used else (0, sides[i])
        if rest:
            return True
        if used:
            sides = [b - value * a for b, a in zip(sides, used[0], strict=True)]
            columns = [column for column in columns if not column[i]]
    return False
