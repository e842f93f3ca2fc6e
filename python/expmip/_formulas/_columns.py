"""The growing table of columns and rows from which a `Lifted` is made.

Coefficients are fractions until the table is frozen. Collecting like terms thus adds no
error to the one rounding of each coefficient that the core allows for.
"""

import math
from collections.abc import Hashable, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from expcore._bounding._interval import enclose
from expcore._bounding._lifted import Lifted
from expcore._functions._tape import Op
from expmip._base._types import Flags, Floats
from expmip._formulas._clock import paced

# A linear form maps columns to coefficients, none of them zero. Its constant has this key.
Linear = dict[int, Fraction]
CONSTANT = -1
Range = tuple[float, float]
ONE = Fraction(1)


class Column(NamedTuple):
    op: int  # an Op, or XLOGX
    left: int
    right: int
    exponent: float
    range: Range  # encloses the column on the first box, whatever the rows say
    integral: bool


class Row(NamedTuple):
    """lo <= form <= hi."""

    form: Linear
    lo: float
    hi: float


def rounded(value: Fraction, toward: float) -> float:
    """The nearest float on the side of `toward`, which is an infinity."""
    return _quotient(*value.as_integer_ratio(), toward)


def _quotient(top: int, bottom: int, toward: float) -> float:
    nearest = top / bottom
    a, b = nearest.as_integer_ratio()
    excess = a * bottom - top * b
    return math.nextafter(nearest, toward) if excess and (excess < 0) == (toward > 0) else nearest


def _key(form: Linear) -> Hashable:
    """A fraction's own hash takes a modular inverse."""
    return frozenset([(j, a.as_integer_ratio()) for j, a in form.items()])


class Columns:
    """Columns in an order of evaluation. Asking twice for the same one gives the same index."""

    def __init__(self, lb: Floats, ub: Floats, integral: Flags) -> None:
        self.n = len(lb)
        self.table = [
            Column(Op.VARIABLE, 0, 0, 0.0, (lo, hi), whole)
            for lo, hi, whole in zip(lb.tolist(), ub.tolist(), integral.tolist(), strict=True)
        ]
        self.forms: dict[int, Linear] = {}  # what each ADD column equals
        self._known: dict[Hashable, int] = {}

    def __getitem__(self, j: int) -> Column:
        return self.table[j]

    def __len__(self) -> int:
        return len(self.table)

    def is_binary(self, j: int) -> bool:
        lo, hi = self[j].range
        return self[j].integral and lo >= 0 and hi <= 1

    def is_affine(self, j: int) -> bool:
        """Whether the column is a variable, or a linear form in variables."""
        return j < self.n or (j in self.forms and max(self.forms[j], default=0) < self.n)

    def form_of(self, j: int) -> Linear:
        """The sum that column j stands for, or else the column alone. Do not change it."""
        return self.forms.get(j, {j: ONE})

    def divisor_within(self, j: int) -> int:
        """The t > 0 for which column j is one operation on c + Σ aᵢ uᵢ / t, or else −1.

        t and each uᵢ are affine.
        """
        if j < self.n or j in self.forms or self[j].left != self[j].right:
            return -1
        u = self[j].left
        divisors = {self._divisor(k) for k in self.form_of(u) if k != CONSTANT}
        return divisors.pop() if len(divisors) == 1 else -1

    def _divisor(self, j: int) -> int:
        """The affine t > 0 for which column j is 1 / t or an affine column over t, or else −1."""
        op, u, v, exponent, _, _ = self[j]
        if op == Op.MUL:
            over = [k for k in (u, v) if not self.is_affine(k)]
            is_quotient = len(over) == 1 and self[over[0]].op == Op.POWC
            return self._divisor(over[0]) if is_quotient else -1
        return u if exponent == -1 and self.is_affine(u) and self[u].range[0] > 0 else -1

    def operands(self, j: int) -> list[int]:
        if j in self.forms:
            return [k for k in self.forms[j] if k != CONSTANT]
        return [] if j < self.n else sorted({self[j].left, self[j].right})

    def is_whole(self, form: Linear) -> bool:
        return all(
            a.denominator == 1 and (j == CONSTANT or self[j].integral) for j, a in form.items()
        )

    def range_of(self, form: Linear) -> Range:
        # Whole numbers over one denominator are as exact as fractions, and far faster.
        terms = [
            (*a.as_integer_ratio(), (1.0, 1.0) if j == CONSTANT else self.table[j].range)
            for j, a in form.items()
        ]
        ends = []
        for toward in (-math.inf, math.inf):
            top, bottom = 0, 1
            try:
                for a, b, edges in terms:
                    c, d = edges[(a > 0) == (toward > 0)].as_integer_ratio()
                    common = math.lcm(bottom, b * d)
                    top, bottom = top * (common // bottom) + a * c * (common // (b * d)), common
                ends.append(_quotient(top, bottom, toward))
            except OverflowError:  # an edge is infinite, or the sum is past the floats
                ends.append(toward)
        return ends[0], ends[1]

    def find(self, form: Linear) -> int:
        """The ADD column that equals this form, or -1."""
        return self._known.get(_key(form), -1)

    def linear(self, form: Linear) -> int:
        if len(form) == 1 and CONSTANT not in form and ONE in form.values():
            return next(iter(form))
        key = _key(form)
        if key not in self._known:
            self.forms[len(self)] = form
            self._add(key, Column(Op.ADD, 0, 0, 0.0, self.range_of(form), self.is_whole(form)))
        return self._known[key]

    def unary(self, op: int, u: int, exponent: float = 0.0) -> int:
        if op == Op.POWC and (exponent == 1 or (exponent > 0 and self.is_binary(u))):
            return u
        key = (op, u, exponent)
        if key not in self._known:
            keeps_whole = op == Op.ABS or (op == Op.POWC and exponent > 0 and exponent % 1 == 0)
            values = enclose(op, self[u].range, exponent)
            self._add(key, Column(op, u, u, exponent, values, keeps_whole and self[u].integral))
        return self._known[key]

    def binary(self, op: Op, u: int, v: int) -> int:
        if op == Op.MUL and u == v:
            return self.unary(Op.POWC, u, 2.0)
        key = (op, u, v)
        if key not in self._known:
            whole = op == Op.MUL and self[u].integral and self[v].integral
            self._add(key, Column(op, u, v, 0.0, enclose(op, self[u].range, self[v].range), whole))
        return self._known[key]

    def _add(self, key: Hashable, column: Column) -> None:
        lo, hi = column.range
        if lo > hi:  # defined nowhere, which propagation will find
            lo, hi = -math.inf, math.inf
        elif column.integral:
            lo, hi = float(np.ceil(lo)), float(np.floor(hi))
        self._known[key] = len(self)
        self.table.append(Column(*column[:4], (lo, hi), column.integral))

    def confine(self, j: int, lo: float, hi: float) -> None:
        """Takes in a second enclosure of column j."""
        lo, hi = max(lo, self[j].range[0]), min(hi, self[j].range[1])
        if lo <= hi:
            self.table[j] = self[j]._replace(range=(lo, hi))

    def box(self) -> Floats:
        return np.array([column.range for column in self.table], dtype=float)

    def freeze(self, rows: Sequence[Row], lists: dict[int, Floats]) -> Lifted:
        """These rows, the first of them the objective, and then one for each ADD column."""
        left = [column.left for column in self.table]
        rows = list(rows)
        for j, form in paced(self.forms.items()):
            left[j] = len(rows)
            rows.append(Row({**form, j: -ONE}, 0.0, 0.0))
        starts, indices, values, ranges, exact = [0], [], [], [], []
        for form, lo, hi in paced(rows):
            ratios = {j: a.as_integer_ratio() for j, a in form.items() if j != CONSTANT}
            nearest = [top / bottom for top, bottom in ratios.values()]
            indices += list(ratios)
            values += nearest
            exact.append([*map(float.as_integer_ratio, nearest)] == [*ratios.values()])
            starts.append(len(indices))
            shift = form.get(CONSTANT, 0)
            ranges.append(
                [
                    rounded(Fraction(end) - shift, toward) if shift and math.isfinite(end) else end
                    for end, toward in ((lo, -math.inf), (hi, math.inf))
                ]
            )
        op, _, right, exponent, _, integral = zip(*self.table, strict=True)
        listed = [lists.get(j, ()) for j in range(self.n)]
        matrix = (starts, indices, values)
        return Lifted(op, left, right, exponent, integral, listed, matrix, ranges, exact)
