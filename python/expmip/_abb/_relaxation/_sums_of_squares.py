"""Rewrites the convex quadratics in a form as sums of squares.

Envelopes of the products x y would need branching to close in on such a quadratic. Tangents to
squares need none, and converge far faster than tangents to the whole.
"""

import math
from collections import defaultdict
from fractions import Fraction

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from expcore._functions._tape import Op
from expmip._base._types import Floats
from expmip._formulas._clock import paced
from expmip._formulas._columns import CONSTANT, ONE, Columns, Linear
from expmip._formulas._lifting import add_into

Quadratic = dict[tuple[int, int], Fraction]  # the coefficient of z[i] z[j], with i <= j
LARGEST = 300  # factors in one quadratic; its factorisation is dense
MOST_PRODUCTS = 2_000_000  # in multiplying one out
MOST_BITS = 10_000  # of the common denominator; longer numbers are too slow to multiply
SHORTER = 1.5  # a sum of squares gains only if it gets this much shorter, as least squares does
RANK_TOLERANCE = 1e-12  # along a flatter direction, the minimiser's place is rounding
# These apply to the matrix with a unit diagonal. They decide only how tight the squares are, as
# the remainder is bounded whatever they do.
NEARLY_CONVEX = 1e-9  # an eigenvalue this little below 0 is put down to rounded data
SHIFT_MARGIN = 1e-3  # of the least eigenvalue, which is left for Cholesky's method to work on
ROUNDING = 1e-13  # in one entry
LEAST_FACTOR = 1e-5  # a square with only smaller entries is not worth its column


def with_squares(columns: Columns, form: Linear) -> Linear:
    """A form that is nowhere above this one, and equal to it but for rounding."""
    rest = dict(form)
    done: Linear = {}
    for expand in (False, True):
        for block in paced(_blocks(columns, rest, expand)):
            squares = _as_squares(columns, _multiplied_out(columns, block, expand), form)
            if squares is not None:
                add_into(rest, block, -1)
                add_into(done, squares)
    return add_into(rest, done) if done else form


def _factors(columns: Columns, j: int, expand: bool) -> list[Linear]:
    """The two factors of a product or square, with linear forms written out if `expand`."""
    if j == CONSTANT or not (columns[j].op == Op.MUL or columns[j].exponent == 2):
        return []
    pair = columns[j].left, columns[j].right
    if not all(map(columns.is_affine, pair)):
        return []
    return [columns.forms[u] if expand and u in columns.forms else {u: ONE} for u in pair]


def _blocks(columns: Columns, form: Linear, expand: bool) -> list[Linear]:
    """The form's quadratic terms, in the groups that share no factor and may gain."""
    sets = DisjointSet()
    anchors: dict[int, int] = {}  # one factor of each term
    for j in paced(form):
        for u in (u for factor in _factors(columns, j, expand) for u in factor if u != CONSTANT):
            sets.add(u)
            sets.merge(u, anchors.setdefault(j, u))
    blocks: dict[int, Linear] = {}
    for j, u in anchors.items():
        blocks.setdefault(sets[u], {})[j] = form[j]

    def may_gain(block: Linear, size: int) -> bool:
        squares = sum(columns[j].op != Op.MUL and a > 0 for j, a in block.items())
        gets_shorter = size > 2 and squares > SHORTER * size
        return squares > 0 and size <= LARGEST and (squares < len(block) or gets_shorter)

    return [block for u, block in blocks.items() if may_gain(block, sets.subset_size(u))]


def _multiplied_out(columns: Columns, block: Linear, expand: bool) -> Quadratic:
    factors = [
        (add_into({}, f[0], a), f[1])
        for j, a in paced(block.items())
        if (f := _factors(columns, j, expand))
    ]
    if sum(len(first) * len(second) for first, second in factors) > MOST_PRODUCTS:
        return {}
    # Whole numbers over one denominator are as exact as fractions, and far faster.
    unit = 1
    for a in (a for pair in paced(factors) for factor in pair for a in factor.values()):
        unit = math.lcm(unit, a.denominator)
        if unit.bit_length() > MOST_BITS:
            return {}
    totals: defaultdict[tuple[int, int], int] = defaultdict(int)
    for pair in paced(factors):
        first, second = (
            [(u, a.numerator * (unit // a.denominator)) for u, a in factor.items()]
            for factor in pair
        )
        for u, a in first:
            for v, b in second:
                totals[(u, v) if u < v else (v, u)] += a * b
    return {pair: Fraction(total, unit**2) for pair, total in paced(totals.items()) if total}


def _as_squares(columns: Columns, products: Quadratic, whole: Linear) -> Linear | None:
    """The quadratic as squares, if it is convex. `whole` is the form that it is part of."""
    form = {v: a for (u, v), a in products.items() if u == CONSTANT}
    products = {pair: a for pair, a in products.items() if pair[0] != CONSTANT}
    names = sorted({u for pair in products for u in pair})
    place = {u: i for i, u in enumerate(names)}
    matrix = np.zeros((len(names), len(names)))
    for (u, v), a in paced(products.items()):
        matrix[place[u], place[v]] = matrix[place[v], place[u]] = a if u == v else a / 2
    parts = _factorised(matrix)
    if parts is None:
        return None

    # Squares about the minimiser c are small where it matters, so they cancel little:
    # u v = (u - c_u)(v - c_v) + c_v u + c_u v - c_u c_v.
    slopes = np.array([float(form.get(u, 0) + whole.get(u, 0)) for u in names])
    centre = _centre(columns, names, np.linalg.lstsq(2 * matrix, -slopes, rcond=RANK_TOLERANCE)[0])
    for (u, v), a in paced(products.items()):
        if centre[u] or centre[v]:
            add_into(form, {u: centre[v], CONSTANT: -centre[u] * centre[v]}, a)
            add_into(form, {v: centre[u]}, a)

    def add_square(base: Linear, weight: Fraction) -> None:
        add_into(base, {CONSTANT: -sum(a * centre[u] for u, a in base.items())})
        add_into(form, {columns.unary(Op.POWC, columns.linear(base), 2.0): weight})

    for u, weight in zip(names, parts[1].tolist(), strict=True):
        add_square({u: ONE}, Fraction(weight))
    for vector in paced(parts[0].T):
        unit = Fraction(2) ** int(np.frexp(np.abs(vector).max())[1])
        entries = zip(names, vector.tolist(), strict=True)
        add_square({u: Fraction(a) / unit for u, a in entries if a}, unit**2)
    return form


def _centre(columns: Columns, names: list[int], near: Floats) -> Linear:
    """A point of the box near this one, and whole where the columns are."""
    lo, hi = np.array([columns[u].range for u in names]).T
    near = np.nan_to_num(near).clip(lo, hi).clip(-1e15, 1e15)
    return {
        u: Fraction(round(c) if columns[u].integral else c)
        for u, c in zip(names, near.tolist(), strict=True)
    }


def _factorised(matrix: Floats) -> tuple[Floats, Floats] | None:
    """(L, d) with x'Qx >= |L'x|² + Σ d x² exactly, if Q is positive semidefinite or nearly so."""
    k, diagonal = len(matrix), matrix.diagonal()
    if not k or diagonal.min() < 1e-100 or np.abs(matrix).max() > 1e100:
        return None
    scale = np.sqrt(diagonal)
    balanced = matrix / np.outer(scale, scale)
    least = np.linalg.eigvalsh(balanced)[0]
    if least < -NEARLY_CONVEX:
        return None
    # The diagonal takes all it can: squares of integers have cuts that are stronger than tangents.
    shift = least - SHIFT_MARGIN * abs(least) - ROUNDING * k
    try:
        unit_lower = np.linalg.cholesky(balanced - shift * np.eye(k))
    except np.linalg.LinAlgError:
        return None
    unit_lower[np.abs(unit_lower) < ROUNDING] = 0
    lower = scale[:, None] * unit_lower
    # Gershgorin's theorem bounds the remainder Q - L L', rounding errors included, by a diagonal.
    remainder = matrix - lower @ lower.T
    doubt = (k + 4) * np.finfo(float).eps * (np.abs(matrix) + np.abs(lower) @ np.abs(lower).T)
    doubt += np.abs(remainder - np.diag(remainder.diagonal()))
    weights = remainder.diagonal() - 2 * scale * (doubt @ (1 / scale))
    # To leave out a square only lowers the sum.
    return lower[:, np.abs(unit_lower).max(axis=0) > LEAST_FACTOR], weights
