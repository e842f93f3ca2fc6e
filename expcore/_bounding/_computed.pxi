"""Intervals for what floating point computes, as opposed to the exact result.

Rounding to nearest is monotone. So for the arithmetic operations, the computed ends are the ends
of what is computed, and nothing has to be moved outward.
"""

from libc.math cimport fabs, fma, isnan, sqrt

from expcore._functions._tape cimport Op, operate


cdef inline Interval loosened(Interval x, double slack) noexcept nogil:
    if slack == 0 or is_empty(x):
        return x
    return between(x.lo - slack * fabs(x.lo), x.hi + slack * fabs(x.hi))


cdef inline double root_within(double x, double slack) noexcept nogil:
    """Every way to take a root is right where that is exact."""
    cdef double root = sqrt(x)
    return root if fma(root, root, -x) == 0 else root * (1 + slack)


cdef Interval computed_image(int op, Interval x, Interval y, double slack) noexcept nogil:
    cdef Interval z
    cdef double value
    if is_empty(x) or is_empty(y) or op in (Op.NEG, Op.ABS, Op.MIN, Op.MAX) or op >= Op.STEP:
        return apply(op, x, y)
    if op == Op.ADD or op == Op.SUB:
        x, y = loosened(x, slack), loosened(y if op == Op.ADD else negated(y), slack)
        return overflowed(x.lo + y.lo, x.hi + y.hi)
    if op == Op.POWC and y.lo == 0.5:
        if x.hi < 0:
            return nothing()
        return between(root_within(greater(x.lo, 0), -slack), root_within(x.hi, slack))
    if op == Op.MUL:
        z = corners(op, x, y)
    elif op == Op.DIV:
        z = hull(by_positive(op, x, y), by_positive(op, negated(x), negated(y)))
    elif op == Op.POWC and y.lo == 2:
        z = corners(Op.MUL, absolute(x), absolute(x))
    elif x.lo == x.hi and y.lo == y.hi and op != Op.ATAN2:  # which minds the sign of a zero
        value = operate(op, x.lo, y.lo)
        z = nothing() if isnan(value) else overflowed(value, value)
    else:
        z = apply(op, x, y)
    return loosened(z, slack)


def computed_range(int op, x, y, double slack):
    """The same, from the pairs (lo, hi) of the operands."""
    cdef Interval z = computed_image(op, between(x[0], x[1]), between(y[0], y[1]), slack)
    return z.lo, z.hi
