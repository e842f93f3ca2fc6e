"""The diagonal of f's Hessian in the integers, as a weighted mean of the secants y_j / s_j.

Here s is a step, and y the change that it made to the gradient. The other entries of s change y_j
too, at random. So a secant weighs less the larger they were.
"""

cimport cython
from libc.math cimport fabs
from libc.stdint cimport uint64_t

from expcore._base._blocks cimport Arena, doubles
from expcore._base._random cimport below
from expcore._base._vectors cimport clamp, copy
from expcore._evaluation._evaluator cimport Evaluator
from expcore._evaluation._reading cimport has_finite_values, id_of, x_of

cdef const double PROBE_STEP = 1e-3
cdef const double OWN_NOISE = 0.01  # so that a lone move has a finite weight


@cython.final
cdef class HessianDiagonal(Arena):
    cdef Evaluator evaluator
    cdef Linearised here
    cdef uint64_t random
    cdef double* entries
    cdef double* weights
    cdef double* steps
    cdef double* before  # the gradient before a step

    def __init__(self, Linearised here):
        cdef Py_ssize_t n = here.n
        self.here, self.evaluator, self.random = here, here.evaluator, here.evaluator.seed + 3
        self.entries, self.weights = doubles(&self.blocks, n), doubles(&self.blocks, n)
        self.steps, self.before = doubles(&self.blocks, n), doubles(&self.blocks, n)

    cdef double probe(self, Py_ssize_t point, int count) except? -1 nogil:
        """Take random steps in all integers near the point. Return the mean size of a secant."""
        cdef Py_ssize_t j, centre, moved = 0, n = self.here.n
        cdef double* x = self.steps
        cdef double total = 0
        cdef int _probe
        copy(x, x_of(self.evaluator.store, point), n)
        for j in range(n):
            if self.here.is_on_lattice(j):
                x[j] = clamp(
                    x[j], self.evaluator.lower[j] + PROBE_STEP, self.evaluator.upper[j] - PROBE_STEP
                )
        centre = id_of(self.evaluator, x)
        if not has_finite_values(self.evaluator.store, centre):
            return 0
        for _probe in range(count):
            self.here.move_to(centre)
            for j in range(n):
                x[j] = self.here.x[j]
                x[j] += self.here.is_on_lattice(j) * PROBE_STEP * (2 * below(&self.random, 2) - 1)
            point = id_of(self.evaluator, x)
            if has_finite_values(self.evaluator.store, point):
                self.learn(point, 1)
                for j in range(n):
                    total += (self.steps[j] != 0) * fabs(self.here.gradient[j] - self.before[j])
                    moved += self.steps[j] != 0
        return total / (PROBE_STEP * moved) if moved else 0

    cdef double learn(self, Py_ssize_t point, double memory) except? -1 nogil:
        """Move to the point, and take in its secants. Earlier ones keep `memory` of their weight.
        Return the mean error of the diagonal as it was."""
        cdef Py_ssize_t j, moved = 0, n = self.here.n
        cdef double step, error, weight, squares = 0, errors = 0
        copy(self.steps, self.here.x, n)
        copy(self.before, self.here.gradient, n)
        self.here.move_to(point)
        for j in range(n):
            self.steps[j] = (self.here.x[j] - self.steps[j]) * self.here.integer[j]
            squares += self.steps[j] * self.steps[j]
        for j in range(n):
            step = self.steps[j]
            if step * step:
                error = (self.here.gradient[j] - self.before[j]) / step - self.entries[j]
                weight = 1 / (squares / (step * step) - 1 + OWN_NOISE)
                self.weights[j] = memory * self.weights[j] + weight
                self.entries[j] += error * weight / self.weights[j]
                errors, moved = errors + fabs(error), moved + 1
        return errors / moved if moved else 0
