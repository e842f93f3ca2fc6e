"""What the linear rows alone prove: that they admit no point, or bounds on free variables.

HiGHS only offers multipliers y. For any y, c · x = y · (A x) + (c − y A) · x, and each term of
that has a known range (Neumaier and Shcherbina 2004). The sums are made here, with their errors.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import sparse

from expmip._base._feasibility import EPSILON
from expmip._base._types import Box, Flags, Floats, Indices
from expmip._formulas._tighten import LeakyBound, without_leaks
from expmip._highs import LinearProgram, Outcome
from expmip._problem._rows._divisibility import has_no_whole_solution
from expmip._problem._rows._linear import LinearRows

_MOST_BOXES = 5000
_MOST_EXACT_ROWS = 60  # in a conflict whose multipliers are found again, at a cubic cost
_ROUNDING = 16 * EPSILON
_TINY = 1e-300  # more than all that underflow can lose


class _Rows:
    """The rows as HiGHS sees them, widened so that they hold every point that counts as on them."""

    def __init__(self, rows: LinearRows, box: Box) -> None:
        self.matrix, lower, upper = rows.widened(box).normalised()
        self.sides = np.array([lower, upper])
        self._transposed = sparse.csr_array(self.matrix.T)
        self._sizes = abs(self._transposed)
        self.program = LinearProgram(box[0].size)
        # The multipliers come from the exact rows, on which HiGHS is the better judge.
        matrix, lower, upper = rows.normalised()
        self.program.add_rows(lower, upper, matrix.indptr[:-1], matrix.indices, matrix.data)

    def _usable(self, y: Floats) -> tuple[Floats, Floats]:
        """The multipliers that press on a finite side, and those sides."""
        sides = np.where(y > 0, *self.sides)
        usable = np.isfinite(sides) & (np.abs(y) > 1e-100) & (np.abs(y) < 1e100)
        return np.where(usable, y, 0), np.where(usable, sides, 0)

    def bound(self, cost: Floats, y: Floats, box: Box) -> LeakyBound:
        y, sides = self._usable(y)
        sizes = np.abs(cost) + self._sizes @ np.abs(y)
        error = (np.count_nonzero(y) + 3) * EPSILON * sizes + _TINY * (sizes > 0)
        reduced = cost - self._transposed @ y
        reduced = np.array([reduced - error, reduced + error])
        with np.errstate(all="ignore"):
            ends = reduced[:, None] * np.array(box)
            least = np.where(np.isnan(ends), 0, ends).min(axis=(0, 1))
            leaking = least == -np.inf
            terms = np.r_[y * sides, least[~leaking]]
            value = terms.sum() - (terms.size + 3) * EPSILON * np.abs(terms).sum() - _TINY
        leak = 2 * float(np.abs(reduced[:, leaking]).max(axis=0, initial=0).sum())
        return LeakyBound(float(value) if np.isfinite(value) else -math.inf, leak, leaking)

    def conflict_in(self, box: Box) -> bool:
        """After HiGHS has found the box empty: whether its multipliers prove it."""
        ray = self.program.ray()
        if ray is None:
            return False
        bound = self.bound(np.zeros(box[0].size), ray, box)
        if bound.value > 0 and bound.leaking.any():
            return self._conflict_in_fractions(self._usable(ray)[0], bound.leaking, box)
        return bound.value > 0

    def _conflict_in_fractions(self, ray: Floats, leaking: Flags, box: Box) -> bool:
        """An unbounded variable forgives no rounding, so make it cancel exactly."""
        used = np.flatnonzero(np.abs(ray) > 1e-13 * np.abs(ray).max())
        block, given = self.matrix[used].tocsc(), [*map(Fraction, ray[used].tolist())]
        if self._refutes(given, used, block, box):
            return True
        if used.size > _MOST_EXACT_ROWS:
            return False
        cancelling = block[:, np.flatnonzero(leaking & (np.diff(block.indptr) > 0))]
        equations = [[*map(Fraction, column)] for column in cancelling.toarray().T.tolist()]
        return self._refutes(nearby_solution(equations, given), used, block, box)

    def _refutes(self, y: list[Fraction], used: Indices, block: sparse.csc_array, box: Box) -> bool:
        """Whether these multipliers of the rows `used`, which make up `block`, show a conflict."""
        terms = [(a, self.sides[int(a < 0), row]) for a, row in zip(y, used, strict=True) if a]
        for j in np.flatnonzero(np.diff(block.indptr)):
            entries = slice(block.indptr[j], block.indptr[j + 1])
            pairs = zip(block.indices[entries].tolist(), block.data[entries].tolist(), strict=True)
            if reduced := -sum((y[i] * Fraction(a) for i, a in pairs), Fraction(0)):
                terms.append((reduced, box[reduced < 0][j]))
        is_finite = all(math.isfinite(end) for _, end in terms)
        return is_finite and sum(a * Fraction(end) for a, end in terms) > 0


def nearby_solution(equations: list[list[Fraction]], near: list[Fraction]) -> list[Fraction]:
    """A y with e · y = 0 for each equation e. It keeps the entries of `near` that are left free."""
    pivots: dict[int, list[Fraction]] = {}
    for equation in equations:
        for place, row in pivots.items():
            if factor := equation[place]:
                equation = [a - factor * b for a, b in zip(equation, row, strict=True)]
        if any(equation):
            place = max(range(len(near)), key=lambda k: abs(equation[k]))
            pivots[place] = [a / equation[place] for a in equation]
    y = list(near)
    for place, row in reversed(pivots.items()):
        y[place] -= sum(map(Fraction.__mul__, row, y))
    return y


class ImpliedBox(NamedTuple):
    box: Box  # holds every point on the rows
    looks_bounded: Flags  # by HiGHS's word, whether or not that could be proved
    looks_empty: bool


def implied_box(
    rows: LinearRows, box: Box, sides: Flags, seconds_left: Callable[[], float]
) -> ImpliedBox:
    """The box with a bound from a linear program for each of these infinite sides."""
    ends, relaxed = np.array(box), _Rows(rows, box)
    relaxed.program.set_box(*box)
    looks_closed, bounds = np.isfinite(ends), {}
    for side, variable in np.argwhere(sides).tolist():
        if seconds_left() <= 0:
            break
        cost = np.zeros(box[0].size)
        cost[variable] = 1 - 2 * side
        relaxed.program.set_cost(cost)
        outcome = relaxed.program.solve()
        if outcome is Outcome.INFEASIBLE:
            return ImpliedBox(box, np.ones(box[0].size, bool), True)
        if outcome is Outcome.OPTIMAL:
            looks_closed[side, variable] = True
            bounds[side, variable] = relaxed.bound(cost, relaxed.program.duals(), box)
    for (side, variable), value in without_leaks(bounds, ends).items():
        ends[side, variable] = (1 - 2 * side) * value
    return ImpliedBox((ends[0], ends[1]), looks_closed[0] & looks_closed[1], False)


def admits_no_point(
    rows: LinearRows,
    box: Box,
    integer: Flags,
    lists: dict[int, Floats],
    seconds_left: Callable[[], float],
) -> bool:
    """Whether a small tree of our own shows that no point of the lattice lies on the rows."""
    if has_no_whole_solution(rows, box, integer):
        return True
    polytope, relaxed = rows.polytope(*box, integer), _Rows(rows, box)
    discrete = integer.copy()
    discrete[list(lists)] = True
    waiting = [box]
    for _ in range(_MOST_BOXES):
        if not waiting or seconds_left() <= 0:
            break
        narrowed = polytope.enclosed(*waiting.pop())
        if narrowed is None or not _snap(narrowed, lists):
            continue
        relaxed.program.set_box(*narrowed)
        outcome = relaxed.program.solve()
        if outcome is Outcome.INFEASIBLE and relaxed.conflict_in(narrowed):
            continue
        x = relaxed.program.point() if outcome is Outcome.OPTIMAL else None
        halves = _halves(narrowed, discrete, lists, x)
        if not halves:
            return False
        waiting += halves
    return not waiting


def _snap(box: Box, lists: dict[int, Floats]) -> bool:
    """Moves the ends onto listed values. False if a list has none left."""
    for j, values in lists.items():
        margin = _ROUNDING * np.abs(values)
        inside = values[(box[0][j] - values <= margin) & (values - box[1][j] <= margin)]
        if not inside.size:
            return False
        box[0][j], box[1][j] = inside[0], inside[-1]
    return True


def _halves(box: Box, discrete: Flags, lists: dict[int, Floats], x: Floats | None) -> list[Box]:
    """The box cut where x is farthest from the lattice. Nothing if no discrete variable is free."""
    free = np.flatnonzero(discrete & (box[0] < box[1]))
    if not free.size:
        return []
    lower, upper = np.clip([box[0][free], box[1][free]], -(2.0**52), 2.0**52)
    at = 0.5 * lower + 0.5 * upper if x is None else np.clip(x[free], lower, upper)
    below = np.minimum(np.floor(at), upper - 1)
    above = below + 1
    for k, j in enumerate(free.tolist()):
        if j in lists:
            values = lists[j][(box[0][j] <= lists[j]) & (lists[j] <= box[1][j])]
            place = min(max(int(np.searchsorted(values, at[k])), 1), values.size - 1)
            below[k], above[k] = values[place - 1], values[place]
    k = int((np.minimum(at - below, above - at) / (above - below)).argmax())
    halves = [(box[0].copy(), box[1].copy()) for _ in range(2)]
    halves[0][1][free[k]], halves[1][0][free[k]] = below[k], above[k]
    return halves
