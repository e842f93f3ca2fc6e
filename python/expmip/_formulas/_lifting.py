"""Rewrites a tape's outputs as linear forms in columns that are one operation each."""

import math
from collections import Counter
from decimal import Context
from fractions import Fraction

import numpy as np

from expcore._bounding._interval import Extra
from expcore._functions._tape import Op, Tape
from expmip._formulas._clock import paced
from expmip._formulas._columns import CONSTANT, ONE, Columns, Linear

# Products stay unevaluated as long as possible, so that (2 x) (y x) and x² y meet in one column.
Monomial = tuple[tuple[int, float], ...]  # (column, exponent), sorted; () is the number 1
Polynomial = dict[Monomial, Fraction]

# Longer fractions are rounded to this many bits, some 77 digits, to bound the work.
PRECISION = 256
# Exponents of two beyond this are too near the ends of the floats.
RANGE = 1020
# A product is multiplied out, or kept as one monomial, only up to this many terms or factors.
LONGEST = 200
LOGARITHM_DIGITS = 80  # a few more than PRECISION holds
# A whole power goes into a monomial only within these limits on itself, on the coefficient and
# on the exponents. They keep the new coefficient inside RANGE, and nested powers from growing.
MOST_POWER, LEAST_COEFFICIENT, MOST_COEFFICIENT, MOST_EXPONENT = 16, 1e-15, 1e15, 1e6
# Above this, log1p(u) is left whole, as 1 + u would lose the digits of a tiny u.
NEAR_POLE = -0.5


class OutOfRangeError(ValueError):
    def __init__(self) -> None:
        super().__init__(
            "method='abb' cannot bound a function with a constant that is NaN, infinite or "
            "beyond 1e±307. Rescale it; or if it is to rule out a region, use a constraint"
        )


def _checked(a: Fraction) -> Fraction:
    top, bottom = a.numerator.bit_length(), a.denominator.bit_length()
    if abs(top - bottom) > RANGE:
        raise OutOfRangeError
    if min(top, bottom) <= 2 * PRECISION:
        return a
    unit = Fraction(2) ** (top - bottom - PRECISION)
    return round(a / unit) * unit


def _number(value: float) -> Polynomial:
    if not math.isfinite(value):
        raise OutOfRangeError
    return {(): _checked(Fraction(value))} if value else {}


def _logarithm(value: Fraction) -> Fraction:
    digits = Context(prec=LOGARITHM_DIGITS)
    return Fraction(digits.ln(digits.divide(value.numerator, value.denominator)))


def _single(column: int) -> Polynomial:
    return {((column, 1.0),): ONE}


def _value(p: Polynomial) -> Fraction | None:
    """The polynomial's value, if it is a constant."""
    return p.get((), Fraction(0)) if len(p) == (() in p) else None


def _scaled(p: Polynomial, factor: Fraction) -> Polynomial:
    return {key: _checked(a * factor) for key, a in p.items()} if factor else {}


def add_into(total: dict, part: dict, factor: Fraction | int = 1) -> dict:
    """total += factor * part, for two polynomials or two linear forms."""
    terms = paced(part.items()) if len(part) > LONGEST else part.items()
    for key, a in terms:
        a = a if factor == 1 else a * factor
        a = total.pop(key) + a if key in total else a
        if a:
            total[key] = _checked(a)
    return total


class Lifter:
    """Adds to `columns` whatever the expressions that it is given need."""

    def __init__(self, columns: Columns) -> None:
        self.columns = columns
        self.implied: list[Linear] = []  # forms that are never negative, though no column says so

    def lift(self, tape: Tape) -> list[Linear]:
        """One form for each output."""
        ops, lefts, rights, constants, roots = (
            np.asarray(field).tolist()
            for field in (tape.op, tape.left, tape.right, tape.constant, tape.roots)
        )
        first = tape.first_operation
        uses = Counter(lefts[first:] + rights[first:] + roots)
        nodes = [_single(j) for j in range(tape.n)]
        nodes += [_number(value) for value in paced(constants[tape.n : first])]
        for op, u, v in paced(zip(ops[first:], lefts[first:], rights[first:], strict=True)):
            if op in (Op.ADD, Op.SUB):
                if op == Op.ADD and len(nodes[v]) > len(nodes[u]):
                    u, v = v, u
                # A long sum grows in place; copying it at each term would be quadratic.
                total = nodes[u] if uses[u] == 1 else dict(nodes[u])
                nodes.append(add_into(total, nodes[v], 1 if op == Op.ADD else -1))
            else:
                nodes.append(self._apply(Op(op), nodes[u], nodes[v]))
        return [self._form(nodes[root]) for root in roots]

    def _apply(self, op: Op, p: Polynomial, q: Polynomial) -> Polynomial:
        if op == Op.NEG:
            return _scaled(p, -ONE)
        if op in (Op.MUL, Op.GATE):
            return self._product(p, q)
        if op == Op.DIV:
            return self._product(p, self._power(q, -1.0))
        if op == Op.POWC:
            return self._power(p, float(q.get((), 0)))
        if op in (Op.MIN, Op.MAX):
            return self._extreme(p, q, 1 if op == Op.MAX else -1)
        if op == Op.POW and (base := _value(p)) is not None and base > 0:
            return self._apply(Op.EXP, _scaled(q, _logarithm(base)), {})
        if op == Op.LOG10:
            return _scaled(self._apply(Op.LOG, p, {}), 1 / _logarithm(Fraction(10)))
        u = self._column(p)
        lo, hi = self.columns[u].range
        if op == Op.ABS and hi - lo == math.inf and (lo >= 0 or hi <= 0):
            return _scaled(p, ONE if lo >= 0 else -ONE)  # no secant could say so
        if op == Op.LOG1P and self.columns[u].op == Op.EXP:
            return _single(self.columns.unary(Op.SOFTPLUS, self.columns[u].left))
        if op == Op.POW and self.columns[u].range[0] > 0:
            return self._apply(Op.EXP, self._product(q, self._apply(Op.LOG, p, {})), {})
        if op in (Op.POW, Op.ATAN2):
            return _single(self.columns.binary(op, u, self._column(q)))
        return _single(self.columns.unary(op, u))

    def _extreme(self, p: Polynomial, q: Polynomial, sign: int) -> Polynomial:
        """max or min, as (p + q ± |p - q|) / 2."""
        distance = self._apply(Op.ABS, add_into(dict(p), q, -1), {})
        total = _scaled(add_into(add_into(dict(p), q), distance, sign), ONE / 2)
        extreme = self._column(total)
        forms = self._form(p), self._form(q)
        for form in forms:
            self.implied.append(add_into({extreme: ONE * sign}, form, -sign))
        # The sum's own range is far wider, as its terms move together.
        lo, hi = map(max if sign > 0 else min, *map(self.columns.range_of, forms))
        self.columns.confine(extreme, lo, hi)
        return _single(extreme)

    def _product(self, p: Polynomial, q: Polynomial) -> Polynomial:
        p, q = sorted((p, q), key=lambda factor: (len(factor) - (() in factor), len(factor)))
        if (value := _value(p)) is not None:
            return _scaled(q, value)
        # x (y + z) is multiplied out: the envelopes of x y and x z are tighter, and shared.
        spreads = len(p) - (() in p) == 1 and 1 < len(q) - (() in q) <= LONGEST
        is_cheap = spreads and (
            (self._is_affine(p) and self._is_affine(q))
            or all(self.columns.is_binary(j) for key in (*p, *q) for j, _ in key)
        )
        if self._is_divisor(q, p):
            p, q = q, p
        elif not (is_cheap or self._is_divisor(p, q)):
            q = self._as_monomial(q)
        [(monomial, coefficient)] = self._as_monomial(p).items()
        total: Polynomial = {}
        for key, a in q.items():
            add_into(total, {self._merged(monomial, key): a * coefficient})
        return total

    def _is_divisor(self, p: Polynomial, q: Polynomial) -> bool:
        """Whether p is a t > 0 by which the sum q divides, as in t (x / t − log(1 + y / t)).

        Multiplied out, such a perspective has terms of known curvature.
        """
        columns = self.columns
        if not (1 < len(q) <= LONGEST and self._is_affine(p)):
            return False
        divisors = {j if e < 0 else columns.divisor_within(j) for key in q for j, e in key} - {-1}
        if not divisors:
            return False
        [[(t, _)]] = self._as_monomial(p)
        return t in divisors and columns[t].range[0] > 0

    def _is_affine(self, p: Polynomial) -> bool:
        return all(len(key) <= 1 for key in p) and all(
            e == 1 and self.columns.is_affine(j) for key in p for j, e in key
        )

    def _merged(self, first: Monomial, second: Monomial) -> Monomial:
        if len(first) + len(second) > LONGEST and first and second:
            return ((self.columns.binary(Op.MUL, *map(self._evaluated, (first, second))), 1.0),)
        factors: list[tuple[int, float]] = []
        for j, e in sorted(first + second):
            if factors and factors[-1][0] == j:
                other = factors[-1][1]
                if not math.fsum([other, e, -(other + e)]):  # their sum is exact
                    e += factors.pop()[1]
            if e:
                factors.append((j, 1.0 if e > 1 and self.columns.is_binary(j) else e))
        return tuple(factors)

    def _power(self, p: Polynomial, exponent: float) -> Polynomial:
        value = _value(p)
        if exponent == 0:
            return {(): ONE}
        if value and exponent == -1:
            return {(): 1 / value}
        if value is None and exponent % 1 == 0 and abs(exponent) <= MOST_POWER:
            [(key, a)] = self._as_monomial(p).items()
            is_exact = all(Fraction(e) * int(exponent) == e * exponent for _, e in key)
            is_moderate = LEAST_COEFFICIENT < abs(a) < MOST_COEFFICIENT
            if is_exact and is_moderate and all(abs(e) < MOST_EXPONENT for _, e in key):
                key = self._merged((), tuple((j, e * exponent) for j, e in key))
                return {key: _checked(a ** int(exponent))}
        base = self._column(p)
        self.columns.unary(Op.POWC, base, exponent)  # keeps the domain, should the power cancel
        return {((base, exponent),): ONE}

    def _as_monomial(self, p: Polynomial) -> Polynomial:
        """p as a multiple of one monomial, such that 2 x - 2 and 1 - x share a column."""
        if len(p) == 1:
            return p
        form = self._form(p)
        slopes = [form[j] for j in sorted(form) if j != CONSTANT]
        if not slopes:
            return _single(self.columns.linear(form))
        unit = abs(slopes[0]) if len(slopes) == 1 else ONE
        if self.columns.is_whole(form):
            unit = Fraction(math.gcd(*(a.numerator for a in form.values())))
        lo, hi = self.columns.range_of(form)
        if hi < -lo or (hi == -lo and slopes[0] < 0):
            unit = -unit
        return {((self.columns.linear(add_into({}, form, 1 / unit)), 1.0),): unit}

    def _form(self, p: Polynomial) -> Linear:
        form: Linear = {}
        for key, a in paced(p.items()):
            add_into(form, {self._evaluated(key) if key else CONSTANT: a})
        return form

    def _column(self, p: Polynomial) -> int:
        return self.columns.linear(self._form(p))

    def _logarithms_argument(self, j: int) -> int:
        """The column of which column j is the logarithm, or -1."""
        op, u, *_ = self.columns[j]
        if op == Op.LOG1P and self.columns[u].range[0] < NEAR_POLE:
            form = add_into({CONSTANT: ONE}, self.columns.form_of(u))
            return self.columns.find(form)
        return u if op == Op.LOG else -1

    def _evaluated(self, monomial: Monomial) -> int:
        columns = self.columns
        for j, e in monomial:
            if e == 1 and ((u := self._logarithms_argument(j)), 1) in monomial:
                others = [f for f in monomial if f not in ((j, 1), (u, 1))]
                if len(others) == len(monomial) - 2:
                    monomial = (*others, (columns.unary(Extra.XLOGX, u), 1.0))
                    break
        exponentials = [(j, e) for j, e in monomial if columns[j].op == Op.EXP]
        if len(exponentials) > 1:
            # exp(u) exp(v) is exp(u + v), whose curvature shows.
            total: Linear = {}
            for j, e in exponentials:
                add_into(total, columns.form_of(columns[j].left), Fraction(e))
            others = [factor for factor in monomial if factor not in exponentials]
            monomial = (*others, (columns.unary(Op.EXP, columns.linear(total)), 1.0))
        if (
            len(monomial) > 2
            and any(e % 1 for _, e in monomial)
            and all(columns[j].range[0] > 0 for j, _ in monomial)
        ):
            # As exp(Σ e log x), a long signomial has one-dimensional parts only.
            logarithms: Linear = {}
            for j, e in monomial:
                add_into(logarithms, {columns.unary(Op.LOG, j): Fraction(e)})
            return columns.unary(Op.EXP, columns.linear(logarithms))
        product, *rest = (columns.unary(Op.POWC, j, e) for j, e in monomial)
        for factor in rest:
            product = columns.binary(Op.MUL, product, factor)
        return product
