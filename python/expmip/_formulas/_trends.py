"""What a tape's outputs do as t grows without end, when each variable is a polynomial in t."""

import math
from fractions import Fraction
from functools import reduce
from itertools import product, zip_longest
from typing import NamedTuple

from expcore._bounding._interval import as_numpy, operation_range
from expcore._functions._tape import Op, Tape
from expmip._formulas._columns import Range, rounded
from expmip._formulas._failures import HUGE, domain_failures
from expmip._formulas._tape_builder import JUMPS, operations

_MOST_DEGREE = 12
_MOST_BITS = 4000  # a longer fraction gives way to a range
_JUMP_DOUBT = 1e-9  # relative: a jump goes by the rounded value of its operand
_ZERO = Fraction(0)

Coefficient = Fraction | Range  # exact, or known only to lie in a range
Polynomial = list[Coefficient]  # by rising powers of t


class Asymptote(NamedTuple):
    """For all large t the value lies in here. Two equal infinities mean that it tends there."""

    lo: float
    hi: float

    @property
    def diverges(self) -> bool:
        return self.lo == math.inf or self.hi == -math.inf

    @property
    def members(self) -> Range:
        return min(self.lo, HUGE), max(self.hi, -HUGE)


Trend = Polynomial | Asymptote | None  # None if it may be undefined


def span(a: Coefficient) -> Range:
    if not isinstance(a, Fraction):
        return a
    if abs(a) > HUGE:
        return (HUGE, math.inf) if a > 0 else (-math.inf, -HUGE)
    return rounded(a, -math.inf), rounded(a, math.inf)


def _plus(a: Coefficient, b: Coefficient) -> Coefficient:
    if isinstance(a, Fraction) and isinstance(b, Fraction):
        return a + b
    return operation_range(Op.ADD, span(a), span(b))


def _times(a: Coefficient, b: Coefficient) -> Coefficient:
    if _ZERO in (a, b):
        return _ZERO
    if isinstance(a, Fraction) and isinstance(b, Fraction):
        exact = a * b
        is_short = exact.numerator.bit_length() + exact.denominator.bit_length() < _MOST_BITS
        return exact if is_short else span(exact)
    return operation_range(Op.MUL, span(a), span(b))


def combined(p: Polynomial, q: Polynomial, factor: Fraction | int) -> Polynomial:
    """p + factor × q."""
    total = [_plus(a, _times(Fraction(factor), b)) for a, b in zip_longest(p, q, fillvalue=_ZERO)]
    while len(total) > 1 and total[-1] == _ZERO:
        total.pop()
    return total


def _multiplied(p: Polynomial, q: Polynomial) -> Polynomial:
    total: Polynomial = [_ZERO] * (len(p) + len(q) - 1)
    for (i, a), (j, b) in product(enumerate(p), enumerate(q)):
        total[i + j] = _plus(total[i + j], _times(a, b))
    return combined(total, [], 0)


def limit_of(trend: Polynomial | Asymptote) -> Asymptote:
    if isinstance(trend, Asymptote):
        return trend
    lo, hi = span(trend[-1])
    if len(trend) == 1:
        return Asymptote(lo, hi)
    return Asymptote(math.inf if lo > 0 else -math.inf, -math.inf if hi < 0 else math.inf)


def trends(tape: Tape, path: list[Polynomial]) -> list[Trend]:
    """Those of the outputs. A polynomial may hold only for large t."""
    constants = tape.constant[tape.n : tape.first_operation]
    nodes: list[Trend] = [*path]
    for a in constants:
        nodes.append([Fraction(a)] if math.isfinite(a) else None)
    for _, op, u, v in operations(tape):
        p, q = nodes[u], nodes[v]
        if op == Op.GATE and p is not None and limit_of(p).hi <= 0.5:
            q = [_ZERO]
        if p is None or q is None:
            nodes.append(None)
            continue
        found = _selected(op, p, q)
        if found is None and isinstance(p, list) and isinstance(q, list):
            found = _polynomial(op, p, q)
        nodes.append(_enclosed(op, p, q) if found is None else found)
    return [nodes[root] for root in tape.roots]


def _polynomial(op: Op, p: Polynomial, q: Polynomial) -> Polynomial | None:
    number = q[0] if len(q) == 1 and isinstance(q[0], Fraction) else None
    if op in (Op.ADD, Op.SUB):
        return combined(p, q, 1 if op == Op.ADD else -1)
    if op == Op.NEG:
        return combined([], p, -1)
    if op == Op.MUL and len(p) + len(q) - 2 <= _MOST_DEGREE:
        return _multiplied(p, q)
    if op == Op.DIV and number:
        return combined([], p, 1 / number)
    if op in (Op.FLOOR, Op.ROUND) and number and number > 0 and len(p) > 1:
        scaled = combined([], p, 1 / number if op == Op.FLOOR else number)
        return combined(_multiplied(scaled, [(1 - _JUMP_DOUBT, 1 + _JUMP_DOUBT)]), [(-1.0, 1.0)], 1)
    is_natural = op == Op.POWC and number is not None and number > 0 and number.denominator == 1
    if is_natural and number and number * max(len(p) - 1, 1) <= _MOST_DEGREE:
        return reduce(_multiplied, [p] * int(number))
    return None


def _selected(op: Op, p: Polynomial | Asymptote, q: Polynomial | Asymptote) -> Trend:
    """The operand that the operation comes to pass on, if there is one."""
    if op == Op.GATE:
        return q if limit_of(p).lo > 0.5 or q == [_ZERO] else None
    if op not in (Op.ABS, Op.MIN, Op.MAX) or isinstance(p, Asymptote) or isinstance(q, Asymptote):
        return None
    q = combined([], p, -1) if op == Op.ABS else q
    lo, hi = limit_of(combined(p, q, -1))
    if lo < 0 < hi:
        return None
    return p if (lo >= 0) == (op != Op.MIN) else q


def _enclosed(op: Op, p: Polynomial | Asymptote, q: Polynomial | Asymptote) -> Trend:
    first, second = limit_of(p), limit_of(q)
    x, y = first.members, second.members
    is_steady = all(isinstance(each, list) and len(each) == 1 for each in (p, q))
    is_whole = y[0] == y[1] and y[0].is_integer()
    if domain_failures(op, 0, 1, x, y, is_whole):
        return None
    if op in JUMPS:
        x = x[0] - _JUMP_DOUBT * (1 + abs(x[0])), x[1] + _JUMP_DOUBT * (1 + abs(x[1]))
    if first.diverges or second.diverges:
        # If this holds at the corners it does in between, as each operation is monotone there.
        corners = {as_numpy(op, a, b) for a, b in product(first, second)}
        if corners in ({math.inf}, {-math.inf}):
            return Asymptote(min(corners), min(corners))
    lo, hi = operation_range(op, x, y)
    if not lo <= hi:
        return None
    return [(lo, hi)] if is_steady else Asymptote(lo, hi)
