"""Finds a z near x whose integers are whole, and that meets the linear rows."""

cimport cython
from libc.math cimport INFINITY, fabs

from expcore._base._blocks cimport Arena, doubles
from expcore._base._numbers cimport numbers_at, write_numbers
from expcore._base._rounding cimport nearest_integer
from expcore._base._vectors cimport clamp, copy
from expcore._domain._polytope cimport Polytope, Projector, meets_rows
from expcore._evaluation._evaluator cimport Evaluator
from expcore._smooth._derivatives._derivatives cimport unit_at
from expcore._smooth._qp cimport DualActiveSet, MiqpTree
from expcore._smooth._rows cimport add_entry, end_scaled_row, reset_rows

import numpy as np

# A continuous variable counts as unmoved within this share of its natural unit, which leaves room
# for the error of the solve that placed it.
cdef const double UNMOVED = 1e-6
# The integers' distance counts first. A continuous variable's natural unit costs this much.
cdef const double CONTINUOUS_COST = 1e-2
cdef const double NEAREST_GAP = 0.1
# The dense tree's limits: on variables, and on its arithmetic with a rounding in hand and without.
cdef const Py_ssize_t MOST_ROUNDED = 200
cdef const double ROUNDING_ARITHMETIC = 1e5, MOST_ROUNDING_ARITHMETIC = 1e7
cdef const double HIGHS_ARITHMETIC = 5e6


@cython.final
cdef class RowRounding(Arena):
    def __init__(self, Evaluator evaluator, by_highs):
        self.evaluator, self.polytope, self.n = evaluator, evaluator.polytope, evaluator.n
        self.projector, self.by_highs = Projector(self.polytope), by_highs
        self.tree = MiqpTree(evaluator.caller, self.polytope.integer)
        self.low, self.high = doubles(&self.blocks, self.n), doubles(&self.blocks, self.n)
        self.unit = doubles(&self.blocks, self.n)

    cdef bint onto_rows(self, const double* x, double* z, bint carefully) except -1 nogil:
        self.evaluator.target.nearest(x, z)
        # Proposition 3 is about boxes. With rows, first let continuous variables absorb the move.
        if meets_rows(self.polytope, z) or project_continuous(self, z):
            return True
        if not self.tree.count:
            return False
        if not carefully:
            copy(z, x, self.n)
            if self.projector.onto_lattice(z, &self.evaluator.lower[0], &self.evaluator.upper[0]):
                return True
        if self.n <= MOST_ROUNDED:
            if nearest_by_tree(self, x, z) and project_continuous(self, z):
                return True
            if self.tree.complete and not self.tree.found:
                return False
        self.evaluator.caller.arithmetic += HIGHS_ARITHMETIC
        with gil:
            if not write_numbers(z, self.by_highs(numbers_at(x, self.n)), self.n):
                return False
        self.evaluator.caller.tick()
        return project_continuous(self, z)

    cdef bint integers_alone(self, const double* x, double* z) except -1 nogil:
        cdef Py_ssize_t j
        cdef double reach
        for j in range(self.n):
            reach = (
                INFINITY if self.polytope.integer[j] else UNMOVED * unit_at(self.evaluator, x, j)
            )
            self.low[j] = max(self.evaluator.lower[j], x[j] - reach)
            self.high[j] = min(self.evaluator.upper[j], x[j] + reach)
        copy(z, x, self.n)
        return self.polytope.tighten(self.low, self.high) and self.projector.onto_lattice(
            z, self.low, self.high
        )

    cdef bint fix_integers(self, const double* z) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.n):
            self.low[j] = z[j] if self.polytope.integer[j] else self.evaluator.lower[j]
            self.high[j] = z[j] if self.polytope.integer[j] else self.evaluator.upper[j]
        return self.polytope.tighten(self.low, self.high)

    def rounded(self, x):
        """The point of W near x that meets the linear rows, or None if none is found."""
        cdef double[::1] point = np.array(x, float).reshape(self.n)
        result = np.empty(self.n)
        cdef double[::1] z = result
        return result if self.onto_rows(&point[0], &z[0], True) else None


cdef bint project_continuous(RowRounding self, double* z) noexcept nogil:
    return self.fix_integers(z) and self.projector.project(z, self.low, self.high)


cdef bint nearest_by_tree(RowRounding self, const double* x, double* z) except -1 nogil:
    cdef Py_ssize_t j, n = self.n
    self.tree.qp.resize(n)
    for j in range(n):
        if self.polytope.integer[j]:
            z[j], self.unit[j], self.tree.qp.hessian[j * n + j] = nearest_integer(x[j]), 1, 1
            self.tree.qp.gradient[j] = z[j] - x[j]
        else:
            z[j], self.unit[j] = x[j], unit_at(self.evaluator, x, j) or 1
            self.tree.qp.hessian[j * n + j] = CONTINUOUS_COST
        self.tree.qp.low[j] = (self.evaluator.lower[j] - z[j]) / self.unit[j]
        self.tree.qp.high[j] = (self.evaluator.upper[j] - z[j]) / self.unit[j]
    write_linear_rows(self.tree.qp, self.polytope, z, self.unit)
    if not self.tree.search(NEAREST_GAP, ROUNDING_ARITHMETIC, MOST_ROUNDING_ARITHMETIC):
        return False
    for j in range(n):
        z[j] = clamp(
            z[j] + self.unit[j] * self.tree.x[j], self.evaluator.lower[j], self.evaluator.upper[j]
        )
        z[j] = nearest_integer(z[j]) if self.polytope.integer[j] else z[j]
    return True


cdef int write_linear_rows(
    DualActiveSet qp, Polytope polytope, const double* x, const double* unit
) except -1 nogil:
    cdef Py_ssize_t row, k
    cdef double size, activity
    reset_rows(&qp.blocks, &qp.rows, polytope.rows, polytope.row_start[polytope.rows])
    for row in range(polytope.rows):
        size, activity = 0, polytope.activity(row, x)
        for k in range(polytope.row_start[row], polytope.row_start[row + 1]):
            add_entry(
                &qp.rows, polytope.columns[k], polytope.coefficients[k] * unit[polytope.columns[k]]
            )
            size = max(size, fabs(qp.rows.value[qp.rows.entries - 1]))
        end_scaled_row(
            &qp.rows, polytope.lower[row] - activity, polytope.upper[row] - activity, size or 1
        )
    qp.caller.arithmetic += 10 * qp.rows.entries
    return 0
