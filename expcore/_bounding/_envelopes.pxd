# Cuts from the convex and concave envelopes of single operations.

from libc.stdint cimport uint8_t

from expcore._bounding._interval cimport Interval
from expcore._bounding._lifted cimport Lifted


cdef class Envelopes:
    cdef Lifted lifted
    cdef CutPool pool
    # For each column, the sides on which the relaxation needs it bounded: 1 below, 2 above.
    cdef const uint8_t[::1] sides
    # Holds every box to come. A cut is made valid on as much of it as possible, to be reused.
    cdef double[:, ::1] root

    cpdef Py_ssize_t separate(self, z, box, bint renew=*) except -1

    # Each offers the pool a lower bound on sign * z[j] that is tight at z. Unless `always`,
    # it is taken only if z breaks it. They return the number of cuts added.
    cdef int product(
        self, Py_ssize_t j, double sign, const double* z, const Interval* box, bint always
    ) except -1 nogil
    cdef int unary(
        self, Py_ssize_t j, double sign, const double* z, const Interval* box, bint always
    ) except -1 nogil


# The sign of the second derivative of sign * (column j's operation) on x: 1 if it is convex,
# −1 if concave, else 0, and then `least` is a lower bound on it.
cdef int bend(Lifted lifted, Py_ssize_t j, double sign, Interval x, double* least) noexcept nogil
