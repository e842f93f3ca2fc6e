"""Values that are known before the evaluator asks for them."""

cimport cython
from libc.stdlib cimport free
from libc.string cimport memcpy

from expcore._base._memory cimport resize
from expcore._evaluation._store cimport Store


@cython.final
cdef class KnownPoints:
    def __init__(self, Py_ssize_t n, Py_ssize_t width):
        self.store = Store(n, width)

    def __dealloc__(self):
        free(self.claimed)

    cdef int remember(self, const double* x, const double* values) except -1 nogil:
        cdef Py_ssize_t point, width = self.store.width
        self.store.reserve(1)
        if self.capacity < self.store.capacity:
            resize(&self.claimed, self.store.capacity, 1)
            self.capacity = self.store.capacity
        point = self.store.add(x, self.store.hash(x))
        memcpy(self.store.outputs + point * width, values, width * sizeof(double))
        self.claimed[point] = False
        return 0

    cdef bint claim(self, const double* x, double* values) noexcept nogil:
        cdef Py_ssize_t width = self.store.width
        cdef Py_ssize_t point = self.store.find(x, self.store.hash(x)) if self.store.count else -1
        if point < 0:
            return False
        memcpy(values, self.store.outputs + point * width, width * sizeof(double))
        self.claimed[point] = True
        return True

    cdef object unclaimed(self):
        cdef Py_ssize_t point
        ids = [point for point in range(self.store.count) if not self.claimed[point]]
        return np.hstack([self.store.x(ids), self.store.values(ids)])
