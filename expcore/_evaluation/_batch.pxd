# The points in hand, which may finish in any order. A position counts all of them, and an item
# only those that have to be computed.

cimport cython
from libc.stdint cimport uint8_t


@cython.final
cdef class Batch:
    cdef Py_ssize_t n, width
    cdef const double* points  # size × n; these two belong to the evaluator
    cdef double* values        # size × width
    cdef uint8_t* done         # by position
    cdef Py_ssize_t* todo      # each item's position
    cdef Py_ssize_t size, todo_count, capacity

    # Takes these points, with none done and none to do.
    cdef int open(self, const double* points, Py_ssize_t size, double* values) except -1 nogil
    cdef const double* x(self, Py_ssize_t position) noexcept nogil
    cdef double* out(self, Py_ssize_t position) noexcept nogil
    # How many points are done before the first that is not.
    cdef Py_ssize_t leading(self) noexcept nogil
    # A copy of the items' points, as an array.
    cdef object todo_points(self)
