"""A batch of points, and how far it has got."""

cimport cython
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from expcore._base._memory cimport resize, roomy

import numpy as np


@cython.final
cdef class Batch:
    def __init__(self, Py_ssize_t n, Py_ssize_t width):
        self.n, self.width = n, width

    def __dealloc__(self):
        free(self.done)
        free(self.todo)

    cdef int open(self, const double* points, Py_ssize_t size, double* values) except -1 nogil:
        if size > self.capacity:
            resize(&self.done, roomy(size), 1)
            resize(&self.todo, roomy(size), sizeof(Py_ssize_t))
            self.capacity = roomy(size)
        memset(self.done, 0, size)
        self.points, self.values, self.size, self.todo_count = points, values, size, 0
        return 0

    cdef inline const double* x(self, Py_ssize_t position) noexcept nogil:
        return self.points + position * self.n

    cdef inline double* out(self, Py_ssize_t position) noexcept nogil:
        return self.values + position * self.width

    cdef Py_ssize_t leading(self) noexcept nogil:
        cdef Py_ssize_t count = 0
        while count < self.size and self.done[count]:
            count += 1
        return count

    cdef object todo_points(self):
        points = np.empty((self.todo_count, self.n))
        cdef double[:, ::1] rows = points
        cdef Py_ssize_t item
        for item in range(self.todo_count):
            memcpy(&rows[item, 0], self.x(self.todo[item]), self.n * sizeof(double))
        return points
