"""The problem to first order at one stored point: f's gradient, and every row as a sparse one."""

cimport cython
from libc.math cimport fabs
from libc.stdint cimport uint8_t

from expcore._base._blocks cimport Arena, doubles
from expcore._base._vectors cimport clamp, copy
from expcore._domain._polytope cimport Polytope, Projector
from expcore._evaluation._evaluator cimport Evaluator
from expcore._evaluation._reading cimport can_slide, f_of, values_of, x_of
from expcore._smooth._derivatives._derivatives cimport Derivatives

import numpy as np


@cython.final
cdef class Linearised(Arena):
    """The linear rows come first. After a step d, row i has the value `activities[i]` + a·d."""

    cdef Evaluator evaluator
    cdef Derivatives derivatives
    cdef Py_ssize_t n, rows, linear_rows
    cdef Py_ssize_t point
    cdef double f
    cdef double* x
    cdef double* gradient
    cdef double* activities
    cdef const uint8_t[::1] integer
    cdef const double[::1] lower, upper
    cdef const Py_ssize_t[::1] starts, columns, rows_of  # by row; and the row of each entry
    cdef const Py_ssize_t[::1] column_starts, entries    # by column
    cdef double[::1] coefficients

    def __init__(self, Evaluator evaluator, Projector projector, tuple jacobians):
        cdef Polytope linear = evaluator.polytope
        n, m = evaluator.n, evaluator.m
        self.evaluator, self.integer, self.n = evaluator, linear.integer, n
        self.derivatives = Derivatives(evaluator, projector, jacobians)
        if not self.derivatives.is_exact:
            raise ValueError("every function needs its derivatives")
        self.rows, self.linear_rows, self.point = linear.rows + m, linear.rows, -1
        self.lower = np.append(linear.lower, evaluator.row_lower)
        self.upper = np.append(linear.upper, evaluator.row_upper)
        lengths = np.append(np.diff(linear.row_start), np.full(m, n))
        columns = np.append(linear.columns, np.tile(np.arange(n), m))
        self.starts, self.columns = np.append(0, lengths.cumsum()), columns
        self.rows_of = np.arange(self.rows).repeat(lengths)
        self.column_starts = np.append(0, np.bincount(columns, minlength=n).cumsum())
        self.entries = columns.argsort(kind="stable")
        self.coefficients = np.append(linear.coefficients, np.zeros(m * n))
        self.x, self.gradient = doubles(&self.blocks, n), doubles(&self.blocks, n)
        self.activities = doubles(&self.blocks, self.rows)

    cdef int move_to(self, Py_ssize_t point) except -1 nogil:
        """Its values must be finite."""
        cdef Py_ssize_t row, n = self.n
        if point == self.point:
            return 0
        cdef const double* jacobian = self.derivatives.at(point, NULL)
        copy(self.x, x_of(self.evaluator.store, point), n)
        copy(self.gradient, jacobian, n)
        if self.evaluator.m:
            copy(
                &self.coefficients[self.starts[self.linear_rows]], jacobian + n,
                self.evaluator.m * n,
            )
        for row in range(self.rows):
            self.activities[row] = self.activity_at(row, point)
        self.point, self.f = point, f_of(self.evaluator.store, point)
        self.evaluator.caller.arithmetic += 20 * (n + self.starts[self.rows])
        return 0

    cdef inline bint is_on_lattice(self, Py_ssize_t j) noexcept nogil:
        """Whether it is an integer that can move."""
        return self.integer[j] and can_slide(self.evaluator, j)

    cdef inline double activity_at(self, Py_ssize_t row, Py_ssize_t point) noexcept nogil:
        if row < self.linear_rows:
            return self.evaluator.polytope.activity(row, x_of(self.evaluator.store, point))
        return values_of(self.evaluator.store, point)[1 + row - self.linear_rows]

    cdef inline double excess(self, Py_ssize_t row, double activity) noexcept nogil:
        """Above the row's bounds, or negative below them. It is 0 well within the tolerance."""
        cdef double excess = activity - clamp(activity, self.lower[row], self.upper[row])
        cdef double tolerance = (
            self.evaluator.polytope.tolerance[row] if row < self.linear_rows
            else self.evaluator.row_tolerance[row - self.linear_rows]
        )
        return excess if fabs(excess) > 0.5 * tolerance else 0

    cdef double l1_penalty(self, Py_ssize_t point, const double* weights) noexcept nogil:
        """The weighted sum of the rows' violations at a stored point."""
        cdef Py_ssize_t row
        cdef double total = 0
        for row in range(self.rows):
            total += weights[row] * fabs(self.excess(row, self.activity_at(row, point)))
        return total

    cdef void add_rows(self, double* to, const double* factors, Py_ssize_t first) noexcept nogil:
        """Add a multiple of each row from `first` on."""
        cdef Py_ssize_t row, k
        for row in range(first, self.rows):
            if factors[row]:
                for k in range(self.starts[row], self.starts[row + 1]):
                    to[self.columns[k]] += factors[row] * self.coefficients[k]
