"""Values that are known before the evaluator asks for them."""

cimport cython
from libc.stdlib cimport free
from libc.string cimport memcpy

from expcore._base._memory cimport resize
from expcore._evaluation._store cimport Store


@cython.final
cdef class KnownPoints:
    def __init__(self, Py_ssize_t n, Py_ssize_t width):
        self.store = Store(n + 1, width)
        resize(&self.key, n + 1, sizeof(double))

    def __dealloc__(self):
        free(self.claimed)
        free(self.key)

    cdef Py_ssize_t first_draw(self, const double* x, bint claimed) noexcept nogil:
        cdef Py_ssize_t point, n = self.store.n - 1
        memcpy(self.key, x, n * sizeof(double))
        self.key[n] = 0
        while True:
            point = self.store.find(self.key, self.store.hash(self.key))
            if point < 0 or self.claimed[point] == claimed:
                return point
            self.key[n] += 1

    cdef int remember(self, const double* x, const double* values) except -1 nogil:
        cdef Py_ssize_t point, width = self.store.width
        self.store.reserve(1)
        if self.capacity < self.store.capacity:
            resize(&self.claimed, self.store.capacity, 1)
            self.capacity = self.store.capacity
        self.first_draw(x, True)
        point = self.store.add(self.key, self.store.hash(self.key))
        memcpy(self.store.outputs + point * width, values, width * sizeof(double))
        self.claimed[point] = False
        return 0

    cdef bint claim(self, const double* x, double* values) noexcept nogil:
        cdef Py_ssize_t width = self.store.width
        cdef Py_ssize_t point = self.first_draw(x, False) if self.store.count else -1
        if point < 0:
            return False
        memcpy(values, self.store.outputs + point * width, width * sizeof(double))
        self.claimed[point] = True
        return True

    cdef object unclaimed(self):
        cdef Py_ssize_t point
        ids = [point for point in range(self.store.count) if not self.claimed[point]]
        return np.hstack([self.store.x(ids)[:, : self.store.n - 1], self.store.values(ids)])
