"""Local solves for the continuous variables, with the integers fixed."""

cimport cython
from libc.math cimport INFINITY

from expcore._base._blocks cimport Arena, doubles, fit
from expcore._base._vectors cimport copy
from expcore._evaluation._evaluator cimport Merit
from expcore._evaluation._reading cimport values_of, x_of
from expcore._evaluation._store cimport Store
from expcore._smooth._derivatives._derivatives cimport Derivatives

import numpy as np

include "_curvature.pxi"
include "_iterate.pxi"
include "_kept_rows.pxi"
include "_trials.pxi"
include "_sqp.pxi"
include "_rounding.pxi"
include "_tangents.pxi"


@cython.final
cdef class LocalSolver(Arena):
    """`jacobians` has, for each function, a tape, a function of the user's values, or None."""

    def __init__(self, Merit merit, RowRounding rounding, tuple jacobians):
        self.evaluator, self.store, self.rounding = merit.evaluator, merit.evaluator.store, rounding
        if len(jacobians) != self.evaluator.caller.function_count:
            raise ValueError("each function needs an entry among the Jacobians")
        self.derivatives = Derivatives(self.evaluator, rounding.projector, jacobians)
        self.curvature = Curvature(self.derivatives)
        self.sqp = Sqp(merit, Iterate(self.curvature))
        self.tangents = Tangents(self.curvature)
        self.tried = Store(rounding.tree.count, 1)
        self.solutions = Store(1, self.sqp.here.row_count)
        self.key = doubles(&self.blocks, rounding.tree.count)

    cdef Py_ssize_t solve(self, const double* z, double cutoff) except -2 nogil:
        cdef Py_ssize_t point, earlier = self.best_solved(z), entry = add_key(self.tried, self.key)
        self.tried.outputs[entry] = earlier
        if not self.rounding.fix_integers(z):
            return -1
        point = self.sqp.minimise(
            z, self.rounding.low, self.rounding.high, Goal(cutoff, True, 0)
        )
        note_solution(self, point)
        if earlier < 0 or self.evaluator.precedes(point, earlier):
            self.tried.outputs[entry] = point
        return point

    cdef Py_ssize_t best_solved(self, const double* z) noexcept nogil:
        cdef Py_ssize_t entry = self.find(self.tried, z)
        return <Py_ssize_t>self.tried.outputs[entry] if entry >= 0 else -1

    cdef Py_ssize_t find(self, Store assignments, const double* z) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(assignments.n):
            self.key[k] = z[self.rounding.tree.integers[k]] + 0.0
        return assignments.find(self.key, assignments.hash(self.key))

    cdef const double* multipliers_at(self, Py_ssize_t point) noexcept nogil:
        cdef double key = point
        point = self.solutions.find(&key, self.solutions.hash(&key))
        return values_of(self.solutions, point) if point >= 0 else NULL

    cdef int polish(self) except -1 nogil:
        """Make the incumbent a local minimiser."""
        if self.multipliers_at(self.evaluator.best) == NULL:
            self.solve(x_of(self.store, self.evaluator.best), INFINITY)
            note_solution(self, self.evaluator.best)
        return 0

    cdef int append(self, PointList* points, Py_ssize_t point) except -1 nogil:
        fit(&self.blocks, &points.ids, points.count + 1)
        points.ids[points.count] = point
        points.count += 1
        return 0

    cdef Py_ssize_t take_best(self, PointList* points) noexcept nogil:
        cdef Py_ssize_t k, point, best = 0
        if not points.count:
            return -1
        for k in range(points.count):
            if self.evaluator.precedes(points.ids[k], points.ids[best]):
                best = k
        self.evaluator.caller.arithmetic += 5 * points.count
        points.count -= 1
        point, points.ids[best] = points.ids[best], points.ids[points.count]
        return point

    def polish_incumbent(self):
        self.store.checked(self.evaluator.best)
        if not self.evaluator.compiled:
            self.polish()
            return
        with nogil:
            self.polish()

    def solve_at(self, z, double cutoff, bint again):
        """Solve with z's integers fixed, unless that was done before and is not wanted `again`."""
        cdef const double[::1] point = np.ascontiguousarray(z, float).reshape(self.store.n)
        if not again and self.find(self.tried, &point[0]) >= 0:
            return
        if not self.evaluator.compiled:
            self.solve(&point[0], cutoff)
            return
        with nogil:
            self.solve(&point[0], cutoff)

    def restored(self, Py_ssize_t point):
        """The id of a point with the same integers that meets the rows, or comes nearer to it."""
        if not self.rounding.fix_integers(x_of(self.store, self.store.checked(point))):
            return point
        if not self.evaluator.compiled:
            return self.sqp.restore(point, self.rounding.low, self.rounding.high)
        with nogil:
            point = self.sqp.restore(point, self.rounding.low, self.rounding.high)
        return point


cdef int note_solution(LocalSolver self, Py_ssize_t point) except -1 nogil:
    cdef double key = point
    cdef Py_ssize_t width = self.solutions.width
    if self.multipliers_at(point) == NULL:
        point = add_key(self.solutions, &key)
        copy(self.solutions.outputs + point * width, self.sqp.multipliers, width)
    return 0
