"""Where a local search begins: the user's starts, and then the partition's best distinct basins."""

cimport cython
from libc.math cimport INFINITY

from expcore._base._blocks cimport Arena, doubles
from expcore._evaluation._evaluator cimport Merit
from expcore._evaluation._reading cimport half_width, x_of
from expcore._evaluation._store cimport Store
from expcore._partitioning._penalised_partition cimport PenalisedPartition
from expcore._smooth._local cimport add_key

import numpy as np

# Choosing a start takes the distance from each candidate to each remembered point.
cdef enum:
    MOST_CANDIDATES = 64
    MOST_REMEMBERED = 128

# Of the largest squared distance; less favours a low value, and more a new basin.
cdef const double DISTANT = 0.5


@cython.final
cdef class Starts(Arena):
    def __init__(self, Merit merit, PenalisedPartition partition):
        cdef Py_ssize_t j
        self.evaluator, self.merit, self.partition = merit.evaluator, merit, partition
        self.given, self.used = np.array(self.evaluator.starts, np.intp), Store(1, 0)
        for j in range(self.given.shape[0]):
            self.evaluator.store.checked(self.given[j])
        self.scales = doubles(&self.blocks, self.evaluator.n)
        for j in range(self.evaluator.n):
            self.scales[j] = 1 / max(half_width(self.evaluator, j), 1e-300)

    cpdef Py_ssize_t next(self) except -2 nogil:
        cdef Py_ssize_t start
        if self.has_given():
            start, self.taken = self.given[self.taken], self.taken + 1
        else:
            start = self.best_distant()
        if start >= 0:
            self.visit(start)
        return start

    cdef bint has_given(self) noexcept nogil:
        return self.taken < self.given.shape[0]

    cdef int visit(self, Py_ssize_t point) except -1 nogil:
        cdef double key = point
        if 0 <= point < self.evaluator.store.count:
            add_key(self.used, &key)
        return 0

    cdef Py_ssize_t best_distant(self) except -2 nogil:
        cdef Py_ssize_t ids[MOST_CANDIDATES]
        cdef double distances[MOST_CANDIDATES]
        cdef Py_ssize_t k, point, best = -1, count = 0
        cdef double key, least = INFINITY, farthest = 0
        # The largest rectangles come first, and the small ones all lie in one basin.
        for k in range(self.partition.leader_count()):
            point = self.partition.leader(k)
            key = point
            if point >= 0 and self.used.find(&key, self.used.hash(&key)) < 0 and (
                self.merit.of(point) < INFINITY
            ):
                ids[count], distances[count] = point, self.distance(point, DISTANT * farthest)
                farthest = max(farthest, distances[count])
                count += 1
                if count == MOST_CANDIDATES:
                    break
        for k in range(count):
            if distances[k] >= DISTANT * farthest and self.merit.of(ids[k]) < least:
                best, least = ids[k], self.merit.of(ids[k])
        return best

    cdef double distance(self, Py_ssize_t point, double too_near) except -1 nogil:
        """The squared distance to the nearest visited point, or to any that is `too_near`."""
        cdef const double* x = x_of(self.evaluator.store, point)
        cdef const double* other
        cdef Py_ssize_t k, j = 0
        cdef double total, least = INFINITY
        for k in range(max(self.used.count - MOST_REMEMBERED, 0), self.used.count):
            other, total = x_of(self.evaluator.store, <Py_ssize_t>self.used.xs[k]), 0
            for j in range(self.evaluator.n):
                if self.evaluator.unordered[j]:
                    total += x[j] != other[j]
                else:
                    total += ((0.5 * x[j] - 0.5 * other[j]) * self.scales[j])**2
                if total > least:
                    break
            least = min(least, total)
            self.evaluator.caller.arithmetic += 10 + 2 * j
            if least < too_near:
                break
        self.evaluator.caller.tick()
        return least
