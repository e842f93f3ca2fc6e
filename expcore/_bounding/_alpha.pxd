# αBB (Adjiman, Dallwig, Floudas and Neumaier 1998) for terms of several operations.
#
# A term is a column, seen as a function f of the variables. On a box [l, u],
#     L(x) = f(x) + sum(α_i (x_i - l_i) (x_i - u_i))
# lies below f, and is convex once α outweighs the interval Hessian of f. Its tangents are cuts.

from libc.stdint cimport int8_t, int32_t, uint8_t

from expcore._bounding._interval cimport Interval
from expcore._bounding._lifted cimport Lifted


cdef class Term:
    cdef Lifted lifted
    cdef readonly Py_ssize_t column
    cdef Py_ssize_t k                # variables
    cdef const int32_t[::1] steps    # those variables, then the columns that lead to `column`
    cdef int curvature               # 1 or −1 if known to be convex or concave on the root box
    cdef Py_ssize_t misses           # tries in a row that gave no cut
    cdef Py_ssize_t rest             # tries still to skip because of them


cdef class AlphaCuts:
    cdef Lifted lifted
    cdef CutPool pool
    cdef list terms
    cdef const uint8_t[::1] sides    # as in Envelopes
    cdef double[:, ::1] root

    # Scratch. A jet is Intervals: a value, k first derivatives, then the lower triangle of
    # the Hessian by rows. The jet of column j is the place[j]-th.
    cdef int32_t[::1] place
    cdef double[:, ::1] jets
    cdef double[:, ::1] point        # a box of no width
    cdef int8_t[::1] operands        # room for the Operands of one claim

    cpdef Py_ssize_t separate(self, z, box) except -1

    # The term's jet on the box, without the Hessian unless `second`. NULL if the term may
    # fail to be that smooth there.
    cdef Interval* expand(self, Term term, const Interval* box, bint second) noexcept nogil
    # Offers the pool a lower bound on sign * term. Returns whether it was taken.
    cdef int cut(self, Term term, double sign, const double* z, const Interval* box) except -1 nogil
