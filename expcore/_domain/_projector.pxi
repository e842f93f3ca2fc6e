"""Minimises half the squared violation of the rows and bounds, by Newton's method.

That function is convex and piecewise quadratic. Each step is the shortest that zeroes
the violated rows (by conjugate gradients, so sparse rows stay cheap), and the line
search is exact, so a few steps reach the polytope to rounding error.
"""

cimport cython
from libc.math cimport fabs, floor, sqrt
from libc.string cimport memcpy

from expcore._base._tolerances cimport miss
from expcore._base._vectors cimport clip

import numpy as np

cdef const int MOST_STEPS = 40  # a few are usual; more would make a hopeless box dearer
# Newton's method ends sooner once the squared violation is below rounding, or a step leaves this
# share of it, as happens where the box misses the polytope.
cdef const double REACHED = 1e-34, STALLED = 0.99
# A side narrower than this share of its size is closed but for rounding, and as good as fixed.
cdef const double FINEST_SIDE = 1e-13
# Conjugate gradients end at this share of the first squared gradient. Exact arithmetic would need
# n iterations at most; rounding asks for a few more.
cdef const double SOLVED = 1e-20
cdef const Py_ssize_t SPARE_ITERATIONS = 5
# The line search's limits. What it leaves undone costs only another Newton step.
cdef const Py_ssize_t MOST_TRIALS = 12
cdef const double LENGTH_TOLERANCE = 1e-6
# Variables times entries. Propagating after each integer costs as much, so beyond this a single
# pass is tried first.
cdef const double LONG_PROPAGATION = 5e5


cdef inline void count_passes(Polytope polytope, double passes) noexcept nogil:
    polytope.arithmetic += passes * (
        polytope.row_start[polytope.rows] + 2 * (polytope.rows + polytope.n)
    )


@cython.final
cdef class Projector:
    def __init__(self, Polytope polytope):
        self.polytope, self.n, self.rows = polytope, polytope.n, polytope.rows
        self.scale, self.step, self.direction, self.gradient, self.low, self.high = np.zeros(
            (6, self.n)
        )
        self.saved = np.zeros(self.n)
        (
            self.norm, self.lower_at, self.upper_at, self.position,
            self.residual, self.image, self.active,
        ) = np.zeros((7, self.rows + self.n))

    cdef bint prepare(self, const double* x, const double* low, const double* high) noexcept nogil:
        """Choose units and targets. False if nothing may move."""
        cdef Py_ssize_t j, k, row
        cdef double length, margin
        cdef bint movable = False
        for j in range(self.n):
            length = high[j] - low[j]
            self.scale[j] = length if length > FINEST_SIDE * fabs(high[j]) else 0
            movable |= self.scale[j] > 0
            self.norm[self.rows + j] = 1 / self.scale[j] if self.scale[j] > 0 else 0
            self.lower_at[self.rows + j], self.upper_at[self.rows + j] = low[j], high[j]
        for row in range(self.rows):
            length = 0
            for k in range(self.polytope.row_start[row], self.polytope.row_start[row + 1]):
                length += (self.polytope.coefficients[k] * self.scale[self.polytope.columns[k]])**2
            self.norm[row] = 1 / sqrt(length) if length > 0 else 0
            # Aim just inside a kept inequality, so that rounding does not leave x outside it.
            margin = 0
            if self.polytope.kept[row] and self.polytope.lower[row] < self.polytope.upper[row]:
                margin = 0.5 * self.polytope.roundoff(row, x)
            self.lower_at[row] = self.polytope.lower[row] + margin
            self.upper_at[row] = self.polytope.upper[row] - margin
        return movable

    cdef double measure(self, const double* x) noexcept nogil:
        """Set the residuals at x, and return the sum of their squares."""
        cdef double total = 0, value
        cdef Py_ssize_t i
        for i in range(self.rows + self.n):
            value = self.polytope.activity(i, x) if i < self.rows else x[i - self.rows]
            self.position[i] = value
            self.residual[i] = self.norm[i] * (
                min(max(value, self.lower_at[i]), self.upper_at[i]) - value
            )
            self.active[i] = self.residual[i] != 0 or self.lower_at[i] >= self.upper_at[i]
            total += self.residual[i]**2
        return total

    cdef void apply(self, const double* vector, double* result) noexcept nogil:
        """What a move of x by `vector` does to each active residual."""
        cdef Py_ssize_t i
        for i in range(self.rows):
            result[i] = self.norm[i] * self.polytope.activity(i, vector) if self.active[i] else 0
        for i in range(self.rows, self.rows + self.n):
            result[i] = self.active[i] * self.norm[i] * vector[i - self.rows]

    cdef double steepest_descent(self) noexcept nogil:
        """Set the steepest descent direction, and return its squared length."""
        cdef Py_ssize_t j, k, row
        cdef double total = 0, term
        count_passes(self.polytope, 3)  # with the rest of an iteration
        for j in range(self.n):
            self.gradient[j] = self.norm[self.rows + j] * self.residual[self.rows + j]
        for row in range(self.rows):
            if self.active[row]:
                term = self.norm[row] * self.residual[row]
                for k in range(self.polytope.row_start[row], self.polytope.row_start[row + 1]):
                    self.gradient[self.polytope.columns[k]] += self.polytope.coefficients[k] * term
        for j in range(self.n):
            term = self.gradient[j] * self.scale[j]
            total += term * term
            self.gradient[j] = term * self.scale[j]
        return total

    cdef void newton_step(self) noexcept nogil:
        cdef double size = self.steepest_descent(), enough = SOLVED * size
        cdef double previous, curvature, length
        cdef Py_ssize_t i, _iteration
        for i in range(self.n):
            self.step[i], self.direction[i] = 0, self.gradient[i]
        for _iteration in range(self.n + SPARE_ITERATIONS):
            if not size > enough:
                break
            self.apply(&self.direction[0], &self.image[0])
            curvature = 0
            for i in range(self.rows + self.n):
                curvature += self.image[i]**2
            if not curvature > 0:
                break
            length = size / curvature
            for i in range(self.n):
                self.step[i] += length * self.direction[i]
            for i in range(self.rows + self.n):
                self.residual[i] -= length * self.image[i]
            previous = size
            size = self.steepest_descent()
            for i in range(self.n):
                self.direction[i] = self.gradient[i] + size / previous * self.direction[i]

    cdef double step_length(self) noexcept nogil:
        """Minimise along the step, by safeguarded Newton on the piecewise linear slope."""
        cdef double length = 1, below = 0, above = 1, slope, curvature, value, rate, excess
        cdef Py_ssize_t i, _iteration
        for i in range(self.rows + self.n):
            self.image[i] = (
                self.polytope.activity(i, &self.step[0]) if i < self.rows
                else self.step[i - self.rows]
            )
        for _iteration in range(MOST_TRIALS):
            slope = curvature = 0
            for i in range(self.rows + self.n):
                value = self.position[i] + length * self.image[i]
                excess = value - min(max(value, self.lower_at[i]), self.upper_at[i])
                if excess != 0:
                    rate = self.norm[i] * self.image[i]
                    slope += self.norm[i] * excess * rate
                    curvature += rate * rate
            if fabs(slope) <= LENGTH_TOLERANCE * curvature or (slope < 0 and length == 1):
                break
            if slope < 0:
                below = length
            else:
                above = length
            length -= slope / curvature
            if not below < length < above:
                length = 0.5 * (below + above)
        return length

    cdef bint project(self, double* x, const double* low, const double* high) noexcept nogil:
        cdef double total, previous = 0, length
        cdef Py_ssize_t j, iteration
        clip(x, low, high, self.n)
        count_passes(self.polytope, 4)
        if self.prepare(x, low, high):
            for iteration in range(MOST_STEPS):
                total = self.measure(x)
                if not total > REACHED or (iteration and total > STALLED * previous):
                    break
                previous = total
                count_passes(self.polytope, 6)
                self.newton_step()
                length = self.step_length()
                for j in range(self.n):
                    x[j] += length * self.step[j]
            clip(x, low, high, self.n)
        return meets_rows(self.polytope, x)

    cdef int onto_lattice(self, double* x, const double* low, const double* high) except -1 nogil:
        cdef double work = <double>self.n * self.polytope.row_start[self.rows]
        if work > LONG_PROPAGATION:
            memcpy(&self.low[0], low, self.n * sizeof(double))
            memcpy(&self.high[0], high, self.n * sizeof(double))
            if self.round_in_turn(x):
                return True
        memcpy(&self.low[0], low, self.n * sizeof(double))
        memcpy(&self.high[0], high, self.n * sizeof(double))
        if not self.polytope.fix_integers(x, &self.low[0], &self.high[0]):
            return False
        return self.project(x, &self.low[0], &self.high[0])

    cdef bint round_in_turn(self, double* x) noexcept nogil:
        """Each integer goes the way that leaves its rows nearer their bounds, and so makes up for
        the ones before. If that does not meet the rows, x stays as it was."""
        cdef Py_ssize_t j, k, row
        cdef double down, level, a, up_gain
        cdef double* z = &self.saved[0]
        memcpy(z, x, self.n * sizeof(double))
        clip(z, &self.low[0], &self.high[0], self.n)
        for row in range(self.rows):
            self.position[row] = self.polytope.activity(row, z)
        for j in range(self.n):
            if not self.polytope.integer[j]:
                continue
            down, up_gain = floor(z[j]) - z[j], 0
            for k in range(self.polytope.column_start[j], self.polytope.column_start[j + 1]):
                row, a = self.polytope.column_rows[k], self.polytope.column_coefficients[k]
                level = self.position[row] + a * down
                up_gain += self.polytope.weight[row] * (
                    miss(level, self.polytope.lower[row], self.polytope.upper[row])
                    - miss(level + a, self.polytope.lower[row], self.polytope.upper[row])
                )
            self.low[j] = self.high[j] = floor(z[j]) + (down < 0 and (up_gain or -0.5 - down) > 0)
            for k in range(self.polytope.column_start[j], self.polytope.column_start[j + 1]):
                self.position[self.polytope.column_rows[k]] += (
                    self.polytope.column_coefficients[k] * (self.low[j] - z[j])
                )
        if not self.project(z, &self.low[0], &self.high[0]):
            return False
        memcpy(x, z, self.n * sizeof(double))
        return True

    def projected(self, x, const double[::1] low, const double[::1] high, bint whole=False):
        """x moved onto the rows within the box, with whole integers if asked, or None."""
        result = np.array(x, dtype=float).reshape(self.n)
        cdef double[::1] point = result
        if whole:
            return result if self.onto_lattice(&point[0], &low[0], &high[0]) else None
        return result if self.project(&point[0], &low[0], &high[0]) else None
