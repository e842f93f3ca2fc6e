"""What is checked and worked out from the bounds and the rows, before there is a `Polytope`."""

from libc.math cimport INFINITY, ceil, fabs, floor
from libc.stdint cimport uint8_t

from expcore._base._tolerances cimport linear_tolerance, nearer_bound, scale_of_unit

import numpy as np


def is_tidy(
    const Py_ssize_t[::1] start, const Py_ssize_t[::1] columns, const double[::1] values,
    Py_ssize_t n,
):
    """Whether these make a CSR matrix whose columns rise, with finite entries and no zero."""
    cdef Py_ssize_t row, k, previous, rows = start.shape[0] - 1
    if rows < 0 or start[0] != 0 or not start[rows] == columns.shape[0] == values.shape[0]:
        return False
    for row in range(rows):
        if not start[row] <= start[row + 1] <= start[rows]:
            return False
        previous = -1
        for k in range(start[row], start[row + 1]):
            if not (previous < columns[k] < n and 0 < fabs(values[k]) < INFINITY):
                return False
            previous = columns[k]
    return True


def first_empty_range(const double[:] lower, const double[:] upper):
    """The first place at which no real number lies within the bounds, or −1."""
    cdef Py_ssize_t k
    if lower.shape[0] != upper.shape[0]:
        raise ValueError("the lower and the upper bounds differ in length")
    for k in range(lower.shape[0]):
        if not lower[k] <= upper[k] or lower[k] == INFINITY or upper[k] == -INFINITY:
            return k
    return -1


def linear_tolerances(
    const Py_ssize_t[::1] start, const Py_ssize_t[::1] columns, const double[::1] values,
    const double[::1] lower, const double[::1] upper, const double[::1] extents,
    const double[::1] steps, const uint8_t[::1] integer, double tolerance,
):
    """`extents` and `steps` say how far and how finely each variable can move."""
    result = np.empty(lower.shape[0])
    cdef double[::1] allowed = result
    cdef double largest, span, finest, effect
    cdef Py_ssize_t row, k
    cdef bint is_whole
    for row in range(lower.shape[0]):
        largest, span, finest, is_whole = 0, 0, INFINITY, True
        for k in range(start[row], start[row + 1]):
            largest = max(largest, fabs(values[k]))
            span += fabs(values[k]) * extents[columns[k]]
            effect = scale_of_unit(fabs(values[k])) * steps[columns[k]]
            if effect > 0:
                finest = min(finest, effect)
            is_whole &= integer[columns[k]] != 0
        allowed[row] = linear_tolerance(
            tolerance, min(largest, span, finest), nearer_bound(lower[row], upper[row]), is_whole
        )
    return result


def whole_ends(const double[:] lower, const double[:] upper, const uint8_t[:] integer):
    """The bounds with those of integers moved inward to integers, and two places or −1: the first
    at which they then cross, and the first at which doubles no longer hold every integer.
    """
    cdef Py_ssize_t j, crossed = -1, inexact = -1, n = integer.shape[0]
    if lower.shape[0] != n or upper.shape[0] != n:
        raise ValueError(f"there must be bounds for {n} variables")
    first, last = np.empty(n), np.empty(n)
    cdef double[::1] low = first, high = last
    for j in range(n - 1, -1, -1):
        low[j] = (ceil(lower[j]) if integer[j] else lower[j]) + 0.0
        high[j] = (floor(upper[j]) if integer[j] else upper[j]) + 0.0
        if low[j] > high[j]:
            crossed = j
        if integer[j] and (
            2.0**53 <= fabs(low[j]) < INFINITY or 2.0**53 <= fabs(high[j]) < INFINITY
        ):
            inexact = j
    return first, last, crossed, inexact
