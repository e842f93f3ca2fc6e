"""Keeps the latest tangents, and tests convexity by them.

A convex function g has g(y) ≥ g(x) + ∇g(x)·(y − x), for the tangent at any x and any stored y.
"""

cimport cython
from libc.math cimport INFINITY, fabs
from libc.string cimport memmove, memset

from expcore._base._blocks cimport Arena, doubles, flags
from expcore._base._vectors cimport clear
from expcore._evaluation._reading cimport has_finite_values, noise_at, values_of, x_of
from expcore._smooth._derivatives._derivatives cimport unit_at
from expcore._smooth._rows cimport Rows, add_entry, end_row, reset_rows

# A new tangent is checked against about so many stored points, and its point against so many of
# the latest tangents. More would show nonconvexity sooner, at a cost for every tangent.
cdef const Py_ssize_t TEST_POINTS = 24, RECHECKED = 10
# Relative errors that do not count against convexity: the differences', and the values' own.
cdef const double SLOPE_ERROR = 1e-4, VALUE_ERROR = 1e-7
cdef const double NOISY_SLOPE_ERROR = 1e-2
cdef const double SIGNIFICANT = 3.5  # standard deviations of the noise
cdef const double ON_BOUND = 1e-5  # of a row's size


@cython.final
cdef class Tangents(Arena):
    def __init__(self, Curvature curvature):
        self.curvature, self.evaluator = curvature, curvature.derivatives.evaluator
        self.store, self.problem_looks_convex = self.evaluator.store, True
        cdef Py_ssize_t n = self.store.n, width = self.store.width
        self.convex = flags(&self.blocks, 4 * width + n)
        self.supported = self.convex + 2 * width + n
        self.concave, self.every_column = self.convex + width, self.convex + 2 * width
        memset(self.convex, True, 4 * width + n)
        self.scratch, self.earlier = doubles(&self.blocks, n), doubles(&self.blocks, width * n)

    cdef bint add(self, Py_ssize_t point) except -1 nogil:
        cdef Py_ssize_t k
        cdef const double* jacobian
        for k in range(self.count):
            if self.kept[k].point == point:
                make_last(self, k)
                return True
        if not has_finite_values(self.store, point):
            return False
        jacobian = self.curvature.derivatives.at(point, self.every_column)
        if self.count:
            learn_from_last(self, point, jacobian)
        if self.count == MOST_TANGENTS:
            make_last(self, 0)
            self.count -= 1
        write_tangent(self, self.kept + self.count, point, jacobian)
        for k in range(self.count):
            check_tangent(self, self.kept + self.count, self.kept[k].point)
            if k >= self.count - RECHECKED:
                check_tangent(self, self.kept + k, point)
        for k in range(min(TEST_POINTS, self.store.count)):
            check_tangent(self, self.kept + self.count, k * max(self.store.count // TEST_POINTS, 1))
        self.count += 1
        self.problem_looks_convex = self.convex[0]
        for k in range(1, self.store.width):
            if self.evaluator.row_upper[k - 1] < INFINITY:
                self.problem_looks_convex &= self.convex[k] or self.supported[2 * k + 1]
            if self.evaluator.row_lower[k - 1] > -INFINITY:
                self.problem_looks_convex &= self.concave[k] or self.supported[2 * k]
        return True

    cdef bint supports(self, const Tangent* tangent, Py_ssize_t row, bint upper) noexcept nogil:
        cdef double low = self.evaluator.row_lower[row - 1]
        cdef double high = self.evaluator.row_upper[row - 1]
        cdef double room = (high if upper else low) - values_of(self.store, tangent.point)[row]
        if low == high:
            self.supported[2 * row + upper] = False
        cdef bint is_on_bound = fabs(room) <= ON_BOUND * tangent.gradients.lower[row]
        return is_on_bound and self.supported[2 * row + upper]


cdef void make_last(Tangents self, Py_ssize_t k) noexcept nogil:
    cdef Tangent tangent = self.kept[k]
    memmove(self.kept + k, self.kept + k + 1, (self.count - k - 1) * sizeof(Tangent))
    self.kept[self.count - 1] = tangent


cdef int write_tangent(
    Tangents self, Tangent* tangent, Py_ssize_t point, const double* jacobian
) except -1 nogil:
    cdef Py_ssize_t i, j, entries = 0, n = self.store.n
    cdef double size
    for j in range(self.store.width * n):
        entries += jacobian[j] != 0
    reset_rows(&self.blocks, &tangent.gradients, self.store.width, entries)
    tangent.point = point
    for i in range(self.store.width):
        size = fabs(values_of(self.store, point)[i])
        for j in range(n):
            if jacobian[i * n + j] != 0:
                add_entry(&tangent.gradients, j, jacobian[i * n + j])
                size += fabs(jacobian[i * n + j] * x_of(self.store, point)[j])
        end_row(&tangent.gradients, size, INFINITY)
    self.evaluator.caller.arithmetic += 500 + 3 * self.store.width * n
    return 0


cdef int learn_from_last(Tangents self, Py_ssize_t point, const double* jacobian) except -1 nogil:
    cdef Tangent* last = self.kept + self.count - 1
    cdef Py_ssize_t i, k, n = self.store.n
    for k in range(n):
        if self.evaluator.unordered[k] and (
            x_of(self.store, point)[k] != x_of(self.store, last.point)[k]
        ):
            return 0
    clear(self.earlier, self.store.width * n)
    for i in range(self.store.width):
        for k in range(last.gradients.start[i], last.gradients.start[i + 1]):
            self.earlier[i * n + last.gradients.column[k]] = last.gradients.value[k]
    for k in range(n):
        self.scratch[k] = unit_at(self.evaluator, x_of(self.store, point), k)
    return self.curvature.learn(
        x_of(self.store, point), x_of(self.store, last.point), jacobian, self.earlier, self.scratch
    )


cdef double noise_in_tangent(
    Tangents self, const Tangent* tangent, Py_ssize_t function, Py_ssize_t other
) noexcept nogil:
    """The most that noise adds to a tangent's miss at another point."""
    cdef Py_ssize_t j, n = self.store.n
    cdef const double* errors = self.curvature.derivatives.error + function * n
    cdef double total = noise_at(self.evaluator, function, values_of(self.store, other)[function])
    total += noise_at(self.evaluator, function, values_of(self.store, tangent.point)[function])
    for j in range(n):
        total += errors[j] * fabs(x_of(self.store, other)[j] - x_of(self.store, tangent.point)[j])
    return SIGNIFICANT * total


cdef void check_tangent(Tangents self, const Tangent* tangent, Py_ssize_t other) noexcept nogil:
    cdef const Rows* gradients = &tangent.gradients
    cdef const double* x = x_of(self.store, other)
    cdef const double* centre = x_of(self.store, tangent.point)
    cdef Py_ssize_t i, k
    cdef double above, size, term, value
    cdef const double* lower = &self.evaluator.row_lower[0] if self.evaluator.m else NULL
    cdef const double* upper = &self.evaluator.row_upper[0] if self.evaluator.m else NULL
    cdef bint below_upper, above_lower
    for i in range(gradients.count):
        value = values_of(self.store, other)[i]
        below_upper = i and self.supports(tangent, i, True) and value <= upper[i - 1]
        above_lower = i and self.supports(tangent, i, False) and value >= lower[i - 1]
        if not (self.convex[i] or self.concave[i] or below_upper or above_lower):
            continue
        above = values_of(self.store, other)[i] - values_of(self.store, tangent.point)[i]
        size = fabs(above)
        for k in range(gradients.start[i], gradients.start[i + 1]):
            term = gradients.value[k] * (x[gradients.column[k]] - centre[gradients.column[k]])
            above, size = above - term, size + fabs(term)
        if self.evaluator.is_rough:
            size = NOISY_SLOPE_ERROR * size + noise_in_tangent(self, tangent, i, other)
        else:
            size *= SLOPE_ERROR
        size += VALUE_ERROR * gradients.lower[i]
        self.convex[i] &= not above < -size
        self.concave[i] &= not above > size
        size += ON_BOUND * gradients.lower[i]
        if below_upper and value - above > upper[i - 1] + size:
            self.supported[2 * i + 1] = False
        if above_lower and value - above < lower[i - 1] - size:
            self.supported[2 * i] = False
    self.evaluator.caller.arithmetic += 5 * gradients.count + 2 * gradients.entries
