"""From indices to listed numbers."""

cimport cython
from libc.math cimport fabs, floor
from libc.string cimport memcpy

from expcore._base._rounding cimport nearest_integer

import numpy as np

# Relaxed values differ by at least one part in this many, which rounding cannot undo.
cdef const double FINEST_STEPS = 2.0**47


@cython.final
cdef class ListedValues:
    """`lists` maps a variable to its numbers, which rise strictly."""

    def __init__(
        self, dict lists, integer, Logarithms logs=None, Polytope rows=None,
        Py_ssize_t as_nonlinear=0,
    ):
        cdef Py_ssize_t k
        is_fixed = np.array(integer, np.uint8)
        if logs is not None:
            for k in range(logs.count):
                is_fixed[logs.axes[k].variable] = True
        self.n, self.integer, self.logs = len(integer), is_fixed, logs
        self.rows, self.as_nonlinear = rows, as_nonlinear
        self.variables = np.array(list(lists), np.intp)
        self.start = np.cumsum([0, *map(len, lists.values())], dtype=np.intp)
        self.numbers = np.concatenate([[], *lists.values()])
        self.point, self.low, self.high = np.empty((3, self.n))
        if rows is not None:
            self.projector, self.has_kept = Projector(rows), rows.has_kept

    cdef void to_values(self, const double* x, double* values) noexcept nogil:
        cdef Py_ssize_t k, below
        cdef const double* pair
        cdef double index, share, last
        if values != x:
            memcpy(values, x, self.n * sizeof(double))
        if self.logs is not None:
            self.logs.to_values(values)
        for k in range(self.variables.shape[0]):
            index, last = x[self.variables[k]], self.start[k + 1] - self.start[k] - 1
            index = min(index, last) if index > 0 else 0
            below = <Py_ssize_t>index
            pair, share = &self.numbers[self.start[k] + below], index - below
            values[self.variables[k]] = pair[0] if share == 0 else min(
                max((1 - share) * pair[0] + share * pair[1], pair[0]), pair[1]
            )

    cdef void chain(self, const double* x, double* rows, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t k, row, above
        cdef double step
        if self.logs is not None:
            self.logs.chain(x, rows, count, self.n)
        for k in range(self.variables.shape[0]):
            above = self.start[k] + <Py_ssize_t>max(x[self.variables[k]], 0.0) + 1
            above = min(above, self.start[k + 1] - 1)
            step = self.numbers[above] - self.numbers[max(above - 1, self.start[k])]
            for row in range(count):
                rows[row * self.n + self.variables[k]] *= step

    cdef void coarsen(self, double* x) noexcept nogil:
        cdef Py_ssize_t k, below
        cdef const double* pair
        cdef double share, steps
        if self.logs is not None:
            self.logs.coarsen(x)
        for k in range(self.variables.shape[0]):
            below = <Py_ssize_t>x[self.variables[k]]
            pair, share = &self.numbers[self.start[k] + below], x[self.variables[k]] - below
            if share != 0:
                steps = fabs(1 - pair[0] / pair[1] if pair[1] > -pair[0] else 1 - pair[1] / pair[0])
                steps = max(floor(steps * FINEST_STEPS), 1)
                x[self.variables[k]] = below + nearest_integer(share * steps) / steps

    cdef bint admits(self, const double* x) noexcept nogil:
        if not self.has_kept:
            return True
        self.to_values(x, &self.point[0])
        return self.rows.admits(&self.point[0])

    cdef double violation(self, const double* x) noexcept nogil:
        self.to_values(x, &self.point[0])
        return self.rows.violation(&self.point[0])

    cdef bint may_hold(self, const double* low, const double* high) noexcept nogil:
        if self.rows is None:
            return True
        self.to_values(low, &self.low[0])
        self.to_values(high, &self.high[0])
        return self.rows.enclose(&self.low[0], &self.high[0])

    cdef void repair(self, double* x, const double* low, const double* high) noexcept nogil:
        cdef Py_ssize_t j
        if self.rows is None:
            return
        self.to_values(x, &self.point[0])
        for j in range(self.n):
            self.low[j] = self.point[j] if self.integer[j] else low[j]
            self.high[j] = self.point[j] if self.integer[j] else high[j]
        if self.projector.project(&self.point[0], &self.low[0], &self.high[0]):
            for j in range(self.n):
                x[j] = x[j] if self.integer[j] else self.point[j] + 0.0

    def values(self, x):
        """The point that the indices in x stand for."""
        result = np.array(x, dtype=float).reshape(self.n)
        cdef double[::1] point = result
        self.to_values(&point[0], &point[0])
        return result

    def chained(self, x, jacobian):
        """A Jacobian by the values that x stands for, as one by the indices."""
        cdef const double[::1] point = np.array(x, dtype=float).reshape(self.n)
        result = np.array(jacobian, dtype=float, order="C").reshape(-1, self.n)
        cdef double[:, ::1] rows = result
        if rows.shape[0]:
            self.chain(&point[0], &rows[0, 0], rows.shape[0])
        return result

    def repaired(self, x, const double[::1] low, const double[::1] high):
        """x with its continuous variables moved onto the rows, or None if they cannot be."""
        result = np.array(x, dtype=float).reshape(self.n)
        cdef double[::1] point = result
        self.repair(&point[0], &low[0], &high[0])
        return result if self.rows is None or self.rows.contains(self.values(result)) else None
