"""The set W: the interface, the integer lattice of Section 4, and sets written in Python."""

cimport cython
from libc.math cimport fabs, pow

from expcore._base._numbers cimport numbers_at, write_numbers
from expcore._base._rounding cimport nearest_even, nearest_integer
from expcore._base._vectors cimport copy

import numpy as np


cdef class TargetSet:
    cdef int contains(self, const double* x) except -1 nogil:
        with gil:
            raise NotImplementedError

    cdef int nearest(self, const double* x, double* z) except -1 nogil:
        with gil:
            raise NotImplementedError

    cdef double penalty(self, const double* x, double eps) except? -1 nogil:
        with gil:
            raise NotImplementedError

    def nearest_to(self, x):
        """The point of W nearest to x."""
        result = np.array(x, dtype=float).reshape(self.n)
        cdef double[::1] z = result
        self.nearest(&z[0], &z[0])
        return result

    def penalty_at(self, x, double eps):
        """φ(x, ε) − φ(z, ε), for any z in W."""
        cdef const double[::1] point = np.ascontiguousarray(x, dtype=float).reshape(self.n)
        return self.penalty(&point[0], eps)


@cython.final
cdef class Lattice(TargetSet):
    """The points whose `integer` variables are whole. Their bounds must be whole too."""

    def __init__(self, integer, PenaltyKind kind=POWER, double p=0.5, double weight=1):
        self.n, self.kind, self.p, self.weight = len(integer), kind, p, weight
        self.integers = np.flatnonzero(integer)
        self.is_box, self.compiled = self.integers.shape[0] == 0, True

    cdef int contains(self, const double* x) except -1 nogil:
        cdef Py_ssize_t k
        for k in range(self.integers.shape[0]):
            if x[self.integers[k]] != nearest_even(x[self.integers[k]]):
                return False
        return True

    cdef int nearest(self, const double* x, double* z) except -1 nogil:
        cdef Py_ssize_t k
        if z != x:
            copy(z, x, self.n)
        for k in range(self.integers.shape[0]):
            z[self.integers[k]] = nearest_integer(z[self.integers[k]])
        return 0

    cdef double penalty(self, const double* x, double eps) except? -1 nogil:
        cdef double total = 0, value
        cdef Py_ssize_t k
        for k in range(self.integers.shape[0]):
            value = x[self.integers[k]]
            total += penalty_term(self.kind, fabs(value - nearest_integer(value)), eps, self.p)
        return self.weight * total

    cpdef double slope(self, double x, double eps) noexcept nogil:
        cdef double offset = x - nearest_integer(x), size = fabs(offset) + eps
        size = 1 / size if self.kind == LOG else self.p * pow(size, self.p - 1) / eps
        return self.weight * size * ((offset > 0) - (offset < 0))


cdef class PythonTarget(TargetSet):
    """A set that a Python subclass describes, by `holds`, `project` and `excess_penalty`."""

    def __init__(self, Py_ssize_t n):
        self.n = n

    cdef int contains(self, const double* x) except -1 nogil:
        with gil:
            return bool(self.holds(np.array(numbers_at(x, self.n))))

    cdef int nearest(self, const double* x, double* z) except -1 nogil:
        with gil:
            write_numbers(z, self.project(np.array(numbers_at(x, self.n))), self.n)
        return 0

    cdef double penalty(self, const double* x, double eps) except? -1 nogil:
        with gil:
            return self.excess_penalty(np.array(numbers_at(x, self.n)), eps)
