"""The points evaluated so far."""

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport uint32_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcmp, memcpy, memset

from expcore._base._memory cimport copy_point, prefetch, resize, roomy

import numpy as np

cdef const Py_ssize_t MOST_POINTS = 2**31 - 1  # so that a slot holds an id, and a tag a position
cdef const Py_ssize_t FIRST_POINTS = 64  # any room at all gives `find` a table to probe


cdef inline uint64_t bits_of(const double* entry) noexcept nogil:
    cdef uint64_t bits = 0
    memcpy(&bits, entry, sizeof(double))
    return bits


cdef inline uint64_t mix(uint64_t mixed, uint64_t bits) noexcept nogil:
    # Small integers differ in their top bits alone, which a product cannot spread.
    return (((mixed << 29) | (mixed >> 35)) ^ bits ^ (bits >> 32)) * 0x9E3779B97F4A7C15ULL


@cython.final
cdef class Store:
    def __init__(self, Py_ssize_t n, Py_ssize_t width, Py_ssize_t slope_count=0):
        self.n, self.width, self.slope_count, self.sentinel = n, width, slope_count, INFINITY
        self.reserve(FIRST_POINTS)

    def __dealloc__(self):
        free(self.xs)
        free(self.outputs)
        free(self.slopes)
        free(self.violations)
        free(self.fractional)
        free(self.called)
        free(self.slots)

    cdef int reserve(self, Py_ssize_t extra) except -1 nogil:
        cdef Py_ssize_t needed = self.count + extra
        cdef size_t size = 2 * (self.mask + 1), old, position
        cdef Slot* slots = NULL
        if needed > self.capacity:
            if needed > MOST_POINTS:
                with gil:
                    raise MemoryError(f"a run holds at most {MOST_POINTS} points")
            resize(&self.xs, roomy(needed), self.n * sizeof(double))
            resize(&self.outputs, roomy(needed), self.width * sizeof(double))
            if self.slope_count:
                resize(&self.slopes, roomy(needed), self.slope_count * sizeof(double))
            resize(&self.violations, roomy(needed), sizeof(double))
            resize(&self.fractional, roomy(needed), 1)
            resize(&self.called, roomy(needed), 1)
            self.capacity = min(roomy(needed), MOST_POINTS)
        if 2 * <size_t>needed > self.mask:
            while size <= 2 * <size_t>needed:
                size *= 2
            resize(&slots, size, sizeof(Slot))
            memset(slots, 0, size * sizeof(Slot))
            if self.slots:
                for old in range(self.mask + 1):
                    if self.slots[old].entry:
                        position = self.slots[old].tag & (size - 1)
                        while slots[position].entry:
                            position = (position + 1) & (size - 1)
                        slots[position] = self.slots[old]
            free(self.slots)
            self.slots, self.mask = slots, size - 1
        return 0

    cdef uint32_t hash(self, const double* x) noexcept nogil:
        # Two chains, so that one's product need not wait for the other's.
        cdef uint64_t even = 0, odd = 0
        cdef Py_ssize_t i, n = self.n
        for i in range(0, n - 1, 2):
            even, odd = mix(even, bits_of(x + i)), mix(odd, bits_of(x + i + 1))
        if n & 1:
            even = mix(even, bits_of(x + n - 1))
        return <uint32_t>(mix(even, odd) >> 32)

    cdef void expect(self, const uint32_t* tags, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(count):
            prefetch(self.slots + (tags[k] & self.mask))

    cdef inline Slot* probe(self, const double* x, uint32_t tag) noexcept nogil:
        cdef size_t position = tag & self.mask
        cdef Slot* slot = self.slots + position
        while slot.entry and (
            slot.tag != tag
            or memcmp(x, self.xs + (slot.entry - 1) * self.n, self.n * sizeof(double))
        ):
            position = (position + 1) & self.mask
            slot = self.slots + position
        return slot

    cdef Py_ssize_t find(self, const double* x, uint32_t tag) noexcept nogil:
        return <Py_ssize_t>self.probe(x, tag).entry - 1

    cdef Py_ssize_t add(self, const double* x, uint32_t tag) noexcept nogil:
        cdef Slot* slot = self.probe(x, tag)
        if not slot.entry:
            copy_point(self.xs + self.count * self.n, x, self.n)
            self.count += 1
            slot.tag, slot.entry = tag, <uint32_t>self.count
        return slot.entry - 1

    cdef void truncate(self, Py_ssize_t count) noexcept nogil:
        cdef const double* x
        while self.count > count:
            self.count -= 1
            x = self.xs + self.count * self.n
            self.probe(x, self.hash(x)).entry = 0

    cdef Py_ssize_t checked(self, Py_ssize_t point) except -1:
        if not 0 <= point < self.count:
            raise IndexError(f"no point {point} among {self.count}")
        return point

    def x(self, ids):
        """A copy of the point with this id, or of each point with these ids."""
        return rows_at(self, self.xs, self.n, ids)

    def values(self, ids):
        """f and then the nonlinear rows, for one id or several."""
        return rows_at(self, self.outputs, self.width, ids)

    def gradients(self, ids):
        return rows_at(self, self.slopes, self.slope_count, ids)

    def violations_of(self, ids):
        return rows_at(self, self.violations, 1, ids)[..., 0]

    def ids_of(self, points):
        """Of each row, or −1."""
        cdef const double[:, ::1] x = np.ascontiguousarray(points, float).reshape(-1, self.n)
        return np.array(
            [self.find(&x[k, 0], self.hash(&x[k, 0])) for k in range(x.shape[0])], np.intp
        )

    def f(self, Py_ssize_t point):
        return self.outputs[self.checked(point) * self.width]

    def violation(self, Py_ssize_t point):
        return self.violations[self.checked(point)]

    def is_fractional(self, Py_ssize_t point):
        return self.fractional[self.checked(point)] != 0

    def was_called(self, Py_ssize_t point):
        return self.called[self.checked(point)] != 0

    def is_feasible(self, Py_ssize_t point):
        """Whether the point is a solution: in W, within every row, and with a value."""
        return self.violation(point) == 0 and not self.fractional[point]


cdef object rows_at(Store store, const double* table, Py_ssize_t width, ids):
    wanted = np.asarray(ids, dtype=np.intp)
    cdef const Py_ssize_t[::1] points = wanted.ravel()
    result = np.empty((points.shape[0], width))
    cdef double[:, ::1] rows = result
    cdef Py_ssize_t k
    for k in range(points.shape[0]):
        memcpy(&rows[k, 0], table + store.checked(points[k]) * width, width * sizeof(double))
    return result.reshape((*wanted.shape, width))
