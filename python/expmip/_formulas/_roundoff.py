"""How far the computed value of each node can lie from its exact one, anywhere in a box.

Exact means real arithmetic from the variables and from the computed values of the jumps.
"""

import math
from typing import NamedTuple

import numpy as np

from expcore._bounding._interval import computed_range, node_ranges, operation_range, slopes
from expcore._functions._tape import Op, Tape
from expmip._base._feasibility import EPSILON
from expmip._base._limits import LARGEST_WHOLE
from expmip._base._types import Flags, Floats
from expmip._formulas._clock import paced
from expmip._formulas._columns import Range
from expmip._formulas._tape_builder import JUMPS, operations

# Relative. It covers NumPy's own functions, and those that the tracer spells in other terms.
_FUNCTION_ERROR = 256 * EPSILON
_UNDERFLOW = 1e-300
_MARGIN = 1.01  # for the rounding of these bounds themselves, and for products of small errors
_LARGEST_RELATIVE = 1e-3  # beyond this, those products are not small
_SELECTING = (Op.NEG, Op.ABS, Op.MIN, Op.MAX, Op.GATE)  # they round nothing
_SUMS = (Op.ADD, Op.SUB)


class Error(NamedTuple):
    """At most absolute + relative × |the exact value|."""

    absolute: float = 0.0
    relative: float = 0.0

    def on(self, values: Range) -> float:
        return self.absolute + _times(self.relative, _size(values))


_UNKNOWN = Error(math.inf)


def _size(values: Range) -> float:
    return max(-values[0], values[1], 0.0)


def _times(a: float, b: float) -> float:
    return a * b if a and b else 0.0


class Roundoff:
    """With `is_traced`, it is not the tape that computes but NumPy, in an order of its own."""

    def __init__(self, tape: Tape, box: tuple[Floats, Floats], whole: Flags, is_traced: bool):
        first, steps = tape.first_operation, operations(tape)
        leaves = [(lo, hi) for lo, hi in node_ranges(tape, *box)[:first].tolist()]
        self.is_whole = _whole_nodes(tape, box, whole)  # and so computed exactly
        self.slack = np.zeros(tape.size)  # as `computed_range` takes it
        if is_traced:
            self._allow_for_numpy(tape)
        self.computed, self.exact = leaves, leaves.copy()
        self.errors = [Error()] * first
        for k, op, u, v in paced(steps):
            self.computed.append(
                computed_range(op, self.computed[u], self.computed[v], self.slack[k])
            )
            exact = operation_range(op, self.exact[u], self.exact[v])
            self.exact.append(self.computed[k] if op in JUMPS else exact)
            is_exact = op in JUMPS or self.is_whole[k]
            self.errors.append(Error() if is_exact else self._error(op, u, v, self.slack[k]))

    def _allow_for_numpy(self, tape: Tape) -> None:
        """It may reorder sums and products of three or more, and fuse a product with a sum."""
        chain_error, ops = 2 * EPSILON * tape.size, tape.op
        for k, op, u, v in paced(reversed(operations(tape))):
            if self.is_whole[k] or op in (*_SELECTING, *JUMPS, Op.SUB, Op.DIV):
                continue
            if op not in (Op.ADD, Op.MUL):
                self.slack[k] = _FUNCTION_ERROR
                continue
            for operand in (u, v):
                if ops[operand] == op:
                    self.is_whole[operand] = False
                    self.slack[[k, operand]] = chain_error
                elif op == Op.ADD and ops[operand] in (Op.MUL, Op.POWC):
                    self.slack[k] = chain_error

    def of_argument(self, op: Op, u: int, v: int) -> Error:
        """That of the quotient or product in a FLOOR or ROUND, which is not rounded itself."""
        return Error() if self.errors[u] == Error() == self.errors[v] else self._error(op, u, v, 0)

    def _error(self, op: Op, u: int, v: int, slack: float) -> Error:
        x, y, first, second = self.exact[u], self.exact[v], self.errors[u], self.errors[v]
        if x[0] > x[1] or y[0] > y[1]:
            return _UNKNOWN
        if op == Op.GATE:
            return second
        if op in _SELECTING:
            return first if u == v or second == Error() == first else _worse(first, x, second, y)
        own, underflow = EPSILON + float(slack), _UNDERFLOW
        if op in _SUMS:
            first, second = (Error(a, r + float(slack)) for a, r in (first, second))
            passed = _of_sum(first, x, second, y if op == Op.ADD else (-y[1], -y[0]))
            own, underflow = EPSILON, 0.0
        elif op == Op.MUL:
            passed = _of_product(first, x, second, y)
        elif op == Op.DIV:
            inverses = operation_range(Op.POWC, y, (-1.0, -1.0))
            passed = _of_product(first, x, _of_function(Op.POWC, -1.0, second, y), inverses)
        else:
            own += _FUNCTION_ERROR
            passed = self._of_other(op, u, v)
        relative = _MARGIN * (passed.relative + own)
        if not (relative < _LARGEST_RELATIVE and passed.absolute < math.inf):
            return _UNKNOWN
        return Error(_MARGIN * passed.absolute + underflow, relative)

    def _of_other(self, op: Op, u: int, v: int) -> Error:
        if op in (Op.POW, Op.ATAN2):
            return Error() if self.errors[u] == Error() == self.errors[v] else _UNKNOWN
        exponent = self.exact[v][0] if op == Op.POWC else 0.0
        return _of_function(op, exponent, self.errors[u], self.exact[u])


def _whole_nodes(tape: Tape, box: tuple[Floats, Floats], whole: Flags) -> list[bool]:
    """Those that are whole variables and constants, jumps, or small polynomials in these."""
    is_small = (np.abs(node_ranges(tape, *box)).max(axis=1) < LARGEST_WHOLE / 2).tolist()
    found = [*whole.tolist(), *map(float.is_integer, tape.constant[tape.n : tape.first_operation])]
    for k, op, u, v in paced(operations(tape)):
        is_polynomial = op in (*_SUMS, Op.MUL, Op.NEG) or (op == Op.POWC and tape.constant[v] == 2)
        found.append(op in JUMPS or (is_polynomial and found[u] and found[v] and is_small[k]))
    return found


def _worse(first: Error, x: Range, second: Error, y: Range) -> Error:
    """That of the least or greatest of two values. Beside a 0, a relative error stays one."""
    if second == Error() and y == (0, 0):
        return first
    return Error(max(first.on(x), second.on(y)))


def _of_sum(first: Error, x: Range, second: Error, y: Range) -> Error:
    absolute = first.absolute + second.absolute
    if min(x[0], y[0]) >= 0 or max(x[1], y[1]) <= 0:
        return Error(absolute, max(first.relative, second.relative))
    # The larger term is at most the sum and the smaller together.
    larger, smaller = (first, y) if _size(x) >= _size(y) else (second, x)
    cancelled = _times(first.relative + second.relative, _size(smaller))
    return Error(absolute + cancelled, larger.relative)


def _of_product(first: Error, x: Range, second: Error, y: Range) -> Error:
    absolute = _times(first.absolute, _size(y) + second.absolute)
    return Error(absolute + _times(second.absolute, _size(x)), first.relative + second.relative)


def _of_function(op: Op, exponent: float, error: Error, x: Range) -> Error:
    """What an exact function makes of an error in its operand."""
    if op == Op.POWC and not error.absolute:
        return Error(0.0, abs(exponent) * error.relative)
    distance = error.on(x)
    if not 0 < distance < math.inf:
        return Error(distance)
    around = math.nextafter(x[0] - distance, -math.inf), math.nextafter(x[1] + distance, math.inf)
    by_slope = distance * _size(slopes(op, exponent, around))
    # A root is steep at 0, but rises nowhere by more than the root of the distance.
    return Error(min(by_slope, distance**exponent) if 0 < exponent < 1 else by_slope)
