"""The ways in which a tape's operations can fail."""

import math
import sys
from typing import NamedTuple

import numpy as np

from expcore._functions._tape import Op, Tape
from expmip._base._types import Flags, Floats
from expmip._formulas._clock import paced
from expmip._formulas._columns import Range
from expmip._formulas._tape_builder import operations

HUGE = sys.float_info.max
_NEGATIVE, _ZERO = (-math.inf, -math.ulp(0)), (0.0, 0.0)
_PAST_ONE, _PAST_MINUS_ONE = (math.nextafter(1, 2), math.inf), (-math.inf, math.nextafter(-1, -2))
# The operands for which an operation gives NaN, and those for which it gives an infinity.
_OUTSIDE = {
    **{op: [_NEGATIVE] for op in (Op.LOG, Op.LOG10)},
    Op.LOG1P: [_PAST_MINUS_ONE],
    Op.ACOSH: [(-math.inf, math.nextafter(1, 0))],
    **{op: [_PAST_MINUS_ONE, _PAST_ONE] for op in (Op.ASIN, Op.ACOS, Op.ATANH)},
}
_POLES = {
    **{op: [_ZERO] for op in (Op.LOG, Op.LOG10)},
    Op.LOG1P: [(-1.0, -1.0)],
    Op.ATANH: [(-1.0, -1.0), (1.0, 1.0)],
}
_ODD = (Op.SIN, Op.TAN, Op.ASIN, Op.ATAN, Op.SINH, Op.TANH, Op.ASINH, Op.ATANH)
_UNDERFLOW = (-math.inf, math.log(math.ulp(0)) - 1)  # of exp, which np.errstate can make an error


class Failure(NamedTuple):
    """An operation fails where this node lies in [lo, hi], and `exponent`, if any, lets it."""

    node: int
    lo: float
    hi: float
    exponent: int = -1

    @property
    def is_pole(self) -> bool:
        return self.lo == self.hi

    @property
    def is_underflow(self) -> bool:
        return (self.lo, self.hi) == _UNDERFLOW

    @property
    def is_overflow(self) -> bool:
        return self.lo == HUGE or self.hi == -HUGE

    def offset(self, value: float) -> float:
        """From the failure's edge to this value of its node: positive short of the failure."""
        if math.isnan(value):
            return math.inf
        if self.is_pole:
            return abs(value - self.lo)
        return value - self.hi if self.lo == -math.inf else self.lo - value


def domain_failures(op: int, u: int, v: int, x: Range, y: Range, is_whole: bool) -> list[Failure]:
    """Where op(u, v) is undefined, for u in x and v in y. `is_whole` is said of v."""
    ways = [Failure(u, *side) for side in _OUTSIDE.get(Op(op), []) + _POLES.get(Op(op), [])]
    if op in (Op.DIV, Op.FLOOR):
        ways, x = [Failure(v, *_ZERO)], y
    elif op in (Op.POWC, Op.POW):
        sides = [_NEGATIVE] * (not is_whole) + [_ZERO] * (y[0] < 0)
        ways = [Failure(u, *side, v if op == Op.POW else -1) for side in sides]
    return [way for way in ways if x[0] <= way.hi and way.lo <= x[1]]


def failures_by_operation(tape: Tape, ranges: Floats, whole: Flags) -> dict[int, list[Failure]]:
    """Those that these ranges of the nodes do not rule out. `whole` marks integer variables."""
    ops, lefts, rights = (np.asarray(field).tolist() for field in (tape.op, tape.left, tape.right))
    ends, is_whole = ranges.tolist(), whole.tolist()
    is_whole += [lo.is_integer() for lo, _ in ends[tape.n : tape.first_operation]]
    found = {}
    for k in paced(range(tape.first_operation, tape.size)):
        op, u, v = ops[k], lefts[k], rights[k]
        is_whole.append(op in (Op.ADD, Op.SUB, Op.MUL, Op.NEG) and is_whole[u] and is_whole[v])
        ways = domain_failures(op, u, v, ends[u], ends[v], is_whole[v])
        if op == Op.EXP and -HUGE < ends[u][0] <= _UNDERFLOW[1]:
            ways = [Failure(u, *_UNDERFLOW)]
        # Beside a pole, an overflow adds nothing new.
        if not any(way.is_pole for way in ways) and max(map(abs, ends[u] + ends[v])) < HUGE:
            ways += [Failure(k, -math.inf, -HUGE)] * (ends[k][0] == -math.inf)
            ways += [Failure(k, HUGE, math.inf)] * (ends[k][1] == math.inf)
        if ways:
            found[k] = ways
    return found


def signed_zeros(tape: Tape, ranges: Floats) -> list[bool]:
    """For each node, whether it can be -0.0. At a pole, that decides the sign of the infinity."""
    ends, found = ranges.tolist(), [False] * tape.first_operation
    has_zero = [lo <= 0 <= hi for lo, hi in ends]

    def gives_minus(zero: int, factor: int) -> bool:
        lo, hi = ends[factor]
        return (found[zero] and hi >= 0) or (has_zero[zero] and lo < 0)

    for k, op, u, v in paced(operations(tape)):
        if op == Op.ADD:
            is_signed = found[u] and found[v]
        elif op == Op.SUB:
            is_signed = found[u] and has_zero[v]
        elif op in (Op.MUL, Op.DIV):
            is_signed = gives_minus(u, v) or (op == Op.MUL and gives_minus(v, u))
        elif op == Op.POWC:
            is_signed = found[u] and ends[v][0] % 2 == 1
        elif op in (*_ODD, Op.EXPM1, Op.LOG1P, Op.MIN, Op.MAX):
            is_signed = found[u] or found[v]
        else:
            is_signed = op == Op.NEG
        found.append(is_signed and has_zero[k])
    return found
