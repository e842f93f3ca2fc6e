"""Intervals for the nodes of a tape as it stands, with no term collected or cancelled."""

import numpy as np

from libc.float cimport DBL_EPSILON, DBL_MAX
from libc.math cimport INFINITY, atanh, fabs, isinf, isnan, log, log1p, pow

from expcore._functions._tape cimport Op, Tape, is_binary, operate

# By which another implementation of one operation may differ, beyond the C library's own error.
cdef double OPERATION_ERROR = 64 * DBL_EPSILON


cdef Interval apply(int op, Interval x, Interval y) noexcept nogil:
    if is_empty(x) or (is_empty(y) and op != Op.GATE):
        return nothing()
    if op == Op.ADD:
        return plus(x, y)
    if op == Op.SUB:
        return minus(x, y)
    if op == Op.NEG:
        return negated(x)
    if op == Op.DIV:
        y = reciprocal(y)
        return y if is_empty(y) else times(x, y)
    if op == Op.MIN:
        return between(lesser(x.lo, y.lo), lesser(x.hi, y.hi))
    if op == Op.MAX:
        return between(greater(x.lo, y.lo), greater(x.hi, y.hi))
    # Rounding must not take these past 1, or sqrt(1 - sin(x) ** 2) would seem to fail.
    if op == Op.MUL and magnitude(x) <= 1 and magnitude(y) <= 1:
        return meet(times(x, y), between(-1, 1))
    if op == Op.POWC and magnitude(x) <= 1 and y.lo > 0:
        return meet(image(op, y.lo, x), between(-1, 1))
    if is_binary(op) and op != Op.POWC:
        return binary_image(op, x, y)
    return image(op, y.lo if op == Op.POWC else 0, x)


def operation_range(int op, x, y):
    """The range of any operation, from the pairs (lo, hi) of its operands."""
    cdef Interval z = apply(op, between(x[0], x[1]), between(y[0], y[1]))
    return z.lo, z.hi


cdef object leaf_ranges(Tape tape, lower, upper):
    ranges = np.column_stack([tape.constant, tape.constant])
    ranges[:tape.n, 0], ranges[:tape.n, 1] = lower, upper
    return ranges


def node_ranges(Tape tape, lower, upper):
    """Each node's (lo, hi) on the part of the box where it is defined; lo > hi if there is none."""
    result = leaf_ranges(tape, lower, upper)
    cdef double[:, ::1] ends = result
    cdef Interval* ranges = <Interval*>&ends[0, 0]
    cdef Py_ssize_t k
    with nogil:
        for k in range(tape.first_operation, tape.size):
            ranges[k] = apply(tape.op[k], ranges[tape.left[k]], ranges[tape.right[k]])
    return result


cpdef double as_numpy(int op, double a, double b) noexcept nogil:
    """The value of one operation in IEEE arithmetic, where a pole gives an infinity."""
    if op == Op.DIV:
        return a / b
    if op == Op.POWC or op == Op.POW:
        return pow(a, b)
    if op == Op.LOG:
        return log(a)
    if op == Op.LOG1P:
        return log1p(a)
    return atanh(a) if op == Op.ATANH else operate(op, a, b)


def rounded_outputs(Tape tape, x, bint is_strict=False):
    """For each output, the (lo, hi) that floating point may give at x, with sums in any order.

    It is empty where the result must be NaN. With `is_strict`, an operation that fails in the
    tape's own order is taken to fail, however narrowly.
    """
    result = leaf_ranges(tape, x, x)
    cdef double[:, ::1] ends = result
    cdef Interval* ranges = <Interval*>&ends[0, 0]
    cdef double[::1] value = result[:, 0].copy()
    # Of the sum that ends at each node: the number of additions, and the terms' total size.
    cdef double[::1] count = np.zeros(tape.size), mass = np.abs(value)
    cdef Interval z, failed
    cdef Py_ssize_t k, u, v
    cdef double error
    cdef int op
    with nogil:
        for k in range(tape.first_operation, tape.size):
            op, u, v = tape.op[k], tape.left[k], tape.right[k]
            value[k], z = as_numpy(op, value[u], value[v]), apply(op, ranges[u], ranges[v])
            mass[k] = fabs(value[k])
            error = OPERATION_ERROR * mass[k]
            if op == Op.ADD or op == Op.SUB:
                # In any order a sum errs by under count · mass · ε. Its parts carry their share.
                count[k], mass[k] = count[u] + count[v] + 1, mass[u] + mass[v]
                error = DBL_EPSILON * (count[v] + 1) * mass[u]
                error += DBL_EPSILON * (count[u] + 1) * mass[v]
            elif op == Op.NEG:
                count[k], mass[k] = count[u], mass[u]
            elif Op.STEP <= op <= Op.ROUND:
                error = 0
            if error < INFINITY and not is_empty(z):
                z = plus(z, between(-error, error))
            if isinf(value[k]):
                failed = times(exactly(1 if value[k] > 0 else -1), between(DBL_MAX / 2, INFINITY))
                z = failed if is_strict else hull(z, failed)
            elif is_strict and isnan(value[k]):
                z = nothing()
            ranges[k] = z
    return result[tape.roots]
