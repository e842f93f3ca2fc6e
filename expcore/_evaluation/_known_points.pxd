# Points whose values need not be computed: those of a journal, and those that finished out of
# turn. A point is unclaimed until the evaluator asks for it.

cimport cython
from libc.stdint cimport uint8_t

from expcore._evaluation._store cimport Store


@cython.final
cdef class KnownPoints:
    cdef Store store         # only its points and outputs are used
    cdef uint8_t* claimed    # by id
    cdef Py_ssize_t capacity

    # Keeps a point as unclaimed, whatever it was before.
    cdef int remember(self, const double* x, const double* values) except -1 nogil
    # Writes the values at x. False if x is not known.
    cdef bint claim(self, const double* x, double* values) noexcept nogil
    cdef object unclaimed(self)
