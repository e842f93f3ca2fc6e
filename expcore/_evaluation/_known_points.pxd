# Points whose values need not be computed: those of a journal, and those that finished out of
# turn. A point is unclaimed until the evaluator asks for it. A noisy function has several draws
# at a point, which are claimed in their order.

cimport cython
from libc.stdint cimport uint8_t

from expcore._evaluation._store cimport Store


@cython.final
cdef class KnownPoints:
    cdef Store store         # only its points, each followed by its draw's number, and outputs
    cdef double* key
    cdef uint8_t* claimed    # by id
    cdef Py_ssize_t capacity

    # Keeps a draw as unclaimed, in place of any that was claimed.
    cdef int remember(self, const double* x, const double* values) except -1 nogil
    # Writes the values at x. False if x is not known.
    cdef bint claim(self, const double* x, double* values) noexcept nogil
    cdef object unclaimed(self)
    # The first draw at x that is or is not claimed; else −1, with the next draw in `key`.
    cdef Py_ssize_t first_draw(self, const double* x, bint claimed) noexcept nogil
