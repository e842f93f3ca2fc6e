"""Points of a problem, with every lifted column computed apart from the solver's arithmetic.

Values are fractions. Rational operations are exact, so a witness can lie on a kink or meet a
linear equality with no error at all. The others are rounded by mpmath, at BITS bits.
"""

import math
import operator
from fractions import Fraction
from typing import NamedTuple

import mpmath
import numpy as np

from expcore._bounding._interval import Extra
from expcore._functions._tape import Op
from expmip._formulas._columns import CONSTANT

BITS = 400
# Relative error that is put down to those bits, and to the 256 of the solver's fractions.
DOUBT = Fraction(1, 10**40)
EXTREME = 4000  # a point at which a value has a binary exponent beyond this is given up

mp = mpmath.mp.clone()
mp.prec = BITS


class Undefined(Exception):
    """The operation has no real value here."""


class Extreme(Exception):
    """The value is too large or too small for a fraction, or hangs on the sign of a zero."""


def _rounded(function):
    def rule(*operands):
        value = function(*(mp.mpf(a.numerator) / a.denominator for a in operands))
        if not isinstance(value, mp.mpf) or not mp.isfinite(value):
            raise Undefined
        if value and abs(mp.mag(value)) > EXTREME:
            raise Extreme
        sign, mantissa, exponent, _ = value._mpf_
        return (-1) ** sign * int(mantissa) * Fraction(2) ** exponent

    return rule


def _power(base, exponent):
    if exponent.denominator == 1 and abs(exponent) <= 16:
        return base**exponent.numerator
    if base < 0 and exponent.denominator != 1:
        raise Undefined
    return _rounded(mp.power)(base, exponent)


def _angle(y, x):
    if y == 0 and x <= 0:
        raise Extreme
    return _rounded(mp.atan2)(y, x)


_log = _rounded(mp.log)
_BINARY = {
    "ADD": operator.add,
    "SUB": operator.sub,
    "MUL": operator.mul,
    "DIV": operator.truediv,
    "POW": _power,
    "POWC": _power,
    "MIN": min,
    "MAX": max,
    "ATAN2": _angle,
}
_UNARY = {
    "NEG": operator.neg,
    "ABS": abs,
    "XLOGX": lambda u: u * _log(u) if u else u,
    **{
        name.upper(): _rounded(getattr(mp, name))
        for stem in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
        for name in (stem, "a" + stem)
    },
    "EXP": _rounded(mp.exp),
    "EXPM1": _rounded(mp.expm1),
    "LOG": _log,
    "LOG10": _rounded(mp.log10),
    "LOG1P": _rounded(mp.log1p),
    "SOFTPLUS": _rounded(lambda u: mp.log1p(mp.exp(u))),
}
NAMES = {int(op): op.name for op in (*Op, *Extra)}


def operate(op, u, v):
    """One operation on fractions. A unary one ignores v."""
    name = NAMES.get(op, op)
    if name not in _BINARY and name not in _UNARY:
        raise NotImplementedError(f"the audit does not know the operation {name}")
    try:
        value = _BINARY[name](u, v) if name in _BINARY else _UNARY[name](u)
    except ZeroDivisionError:
        raise Undefined from None
    if abs(value.numerator.bit_length() - value.denominator.bit_length()) > EXTREME:
        raise Extreme
    return value


def outputs(tape, x):
    ops, lefts, rights = (np.asarray(field).tolist() for field in (tape.op, tape.left, tape.right))
    first = tape.first_operation
    nodes = [*x, *map(Fraction, np.asarray(tape.constant)[tape.n : first].tolist())]
    for op, u, v in zip(ops[first:], lefts[first:], rights[first:], strict=True):
        nodes.append(operate(op, nodes[u], nodes[v]))
    return [nodes[root] for root in np.asarray(tape.roots)]


def terms(form, z):
    return [a if j == CONSTANT else a * z[j] for j, a in form.items()]


def floats_around(value):
    """The greatest float that is not above the value, and the least that is not below it."""
    try:
        near = float(value)
    except OverflowError:
        near = math.inf if value > 0 else -math.inf
        return tuple(sorted([near, math.nextafter(near, 0)]))
    top, bottom = near.as_integer_ratio()
    excess = top * value.denominator - bottom * value.numerator
    if not excess:
        return near, near
    if excess < 0:
        return near, math.nextafter(near, math.inf)
    return math.nextafter(near, -math.inf), near


def is_within(lo, value, hi, parts):
    """Whether lo <= value <= hi, but for the doubt in a sum of these parts."""
    if (lo == -math.inf or lo <= value) and (hi == math.inf or value <= hi):
        return True
    doubt = DOUBT * sum(map(abs, parts))
    return lo <= value + doubt and value - doubt <= hi


class Values(dict):
    """Each column's value, computed when it is first asked for from those that are given."""

    def __init__(self, columns, given):
        super().__init__(given)
        self._columns = columns

    def __missing__(self, j):
        column = self._columns[j]
        if column.op == Op.ADD:
            value = sum(terms(self._columns.forms[j], self), Fraction(0))
        else:
            second = Fraction(column.exponent) if column.op == Op.POWC else self[column.right]
            value = operate(column.op, self[column.left], second)
        self[j] = value
        return value


class Witness(NamedTuple):
    x: tuple
    objective: Fraction  # by the stated formula
    z: Values


class Sampler:
    """Draws points where a faulty bound is likeliest to show, and finds out which are feasible."""

    def __init__(self, statement, columns, rng):
        self._statement, self._columns, self._rng = statement, columns, rng
        self._matrix = statement.linear[0].toarray()
        self._linear = [
            {j: Fraction(a) for j, a in enumerate(row) if a} for row in self._matrix.tolist()
        ]
        self._lower = np.r_[statement.linear[1], statement.nonlinear[1]].tolist()
        self._upper = np.r_[statement.linear[2], statement.nonlinear[2]].tolist()
        self._is_real = np.array([not self.is_discrete(j) for j in range(columns.n)])
        # Every kink, pole and end of a domain is where one of these is 0 or ±1.
        self._operands = sorted(
            {
                u
                for j in range(columns.n, len(columns))
                for u in columns.operands(j)
                if columns[j].op != Op.ADD and u >= columns.n
            }
        )

    def is_discrete(self, j):
        return self._columns[j].integral or j in self._statement.lists

    def allowed(self, j, value, lo, hi):
        """A value near this one that column j may take in [lo, hi], or None."""
        if j in self._statement.lists:
            listed = [a for a in self._statement.lists[j].tolist() if lo <= a <= hi]
            return min(map(Fraction, listed), key=lambda a: abs(a - value), default=None)
        if self._columns[j].integral:
            value, lo, hi = round(value), float(np.ceil(lo)), float(np.floor(hi))
        return Fraction(min(max(value, lo), hi)) if lo <= hi else None

    def draw(self, j, lo, hi, near=None):
        """An end of the range, 0, ±1, a value near `near`, or any."""
        rng = self._rng
        centre = min(max(0.0 if near is None else near, lo), hi)
        reach = 10 ** rng.uniform(-1, 9) * (1 + abs(centre))
        a, b = lo if lo > -math.inf else centre - reach, hi if hi < math.inf else centre + reach
        kind, share = rng.random(), rng.random()
        if near is not None and kind < 0.4:
            step = 1 if self.is_discrete(j) else min(b - a, 1e300) * 10 ** rng.uniform(-9, -1)
            value = centre + rng.choice([-1, 0, 1]) * step
        elif kind < 0.6:
            value = rng.choice([a, b, *(c for c in (0, 0, 1, -1) if a < c < b)])
        else:
            value = (1 - share) * a + share * b
        return self.allowed(j, Fraction(min(max(value, -1e308), 1e308)), lo, hi)

    def points(self, box, count, near=None):
        """Up to this many points of the box. With `near`, some keep most of that one's entries."""
        sides, rng = box[: self._columns.n].tolist(), self._rng
        for _ in range(count):
            kept = rng.choice([0, 0.5, 0.9]) if near is not None else 0
            x = [
                self.allowed(j, Fraction(near[j]), *side)
                if rng.random() < kept
                else self.draw(j, *side)
                for j, side in enumerate(sides)
            ]
            if None not in x:
                yield self._onto_kink(x, box) if rng.random() < 0.3 else x

    def _onto_kink(self, x, box):
        """Moves one variable by secant steps, which are exact if the operand is affine in it."""
        levels = [(u, c) for u in self._operands for c in (0, 0, 1, -1)]
        levels = [(u, c) for u, c in levels if box[u, 0] <= c <= box[u, 1]]
        if not levels:
            return x
        u, level = self._rng.choice(levels)
        j = u
        while j >= len(x):
            j = self._rng.choice(self._columns.operands(j) or [0])

        def miss(at):
            return Values(self._columns, {**dict(enumerate(x)), j: at})[u] - level

        side = box[j].tolist()
        a, b = x[j], self.draw(j, *side)
        try:
            at_a, at_b = miss(a), miss(b)
            for _ in range(4):
                if at_b in (0, at_a):
                    break
                c = _shortened(b - at_b * (b - a) / (at_b - at_a))
                c = self.allowed(j, min(max(c, Fraction(-1e308)), Fraction(1e308)), *side)
                a, at_a, b, at_b = b, at_b, c, miss(c)
        except (Undefined, Extreme):
            pass
        return [*x[:j], b, *x[j + 1 :]]

    def witness(self, x, box):
        """A feasible point: x, or where Newton's method takes its real variables in the box."""
        x, held, last = list(x), {}, math.inf
        try:
            for _ in range(12):
                rows = [sum(terms(form, x), Fraction(0)) for form in self._linear]
                rows += outputs(self._statement.nonlinear[0], x)
                broken = {
                    i: Fraction(lo if value < lo else hi)
                    for i, (lo, value, hi) in enumerate(
                        zip(self._lower, rows, self._upper, strict=True)
                    )
                    if not is_within(lo, value, hi, [DOUBT])
                }
                if not broken:
                    [objective] = outputs(self._statement.objective, x)
                    return Witness(tuple(x), objective, Values(self._columns, enumerate(x)))
                is_new = not broken.keys() <= held.keys()
                held |= broken
                misses = np.array([float(limit - rows[i]) for i, limit in held.items()])
                if not (is_new or np.abs(misses).max() < last / 2):
                    return None
                last = np.abs(misses).max()
                if not self._step(x, list(held), misses, box):
                    return None
        except (Undefined, Extreme, OverflowError):
            pass
        return None

    def _step(self, x, rows, misses, box):
        at = np.array(x, dtype=float)
        slopes = np.r_[self._matrix, self._statement.nonlinear[0].jacobian(at)][rows]
        lo, hi = box[: len(x)].T
        is_free = self._is_real & (lo < hi) & (np.abs(slopes) < 1e100).all(axis=0)
        while is_free.any():
            step = np.zeros(len(x))
            step[is_free] = np.linalg.lstsq(slopes[:, is_free], misses, rcond=1e-13)[0]
            is_blocked = ((at <= lo) & (step < 0)) | ((at >= hi) & (step > 0))
            if not is_blocked.any():
                if not np.isfinite(step).all():
                    break
                for j in np.flatnonzero(step).tolist():
                    x[j] = self.allowed(j, x[j] + Fraction(step[j]), *box[j].tolist())
                return True
            is_free &= ~is_blocked
        return False


def _shortened(value):
    """Long fractions would make each step slower than the last."""
    return value if value.denominator.bit_length() < BITS else _rounded(operator.pos)(value)
