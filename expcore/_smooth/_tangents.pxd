# Linearisations of f and the nonlinear rows, and what they show about convexity.

cdef enum:
    MOST_TANGENTS = 120  # more would tighten the master problem, but each adds rows to it


cdef struct Tangent:
    Py_ssize_t point
    Rows gradients  # a row for each function. Its `lower` is the size of that function's terms.


@cython.final
cdef class Tangents(Arena):
    cdef Evaluator evaluator
    cdef Store store
    cdef Curvature curvature
    cdef Tangent kept[MOST_TANGENTS]  # the one that was used last comes last
    cdef Py_ssize_t count
    # Whether no tangent of a function has yet been seen above it, or below it.
    cdef uint8_t* convex
    cdef uint8_t* concave
    # By row, for its lower bound and then its upper: whether no tangent on that bound has yet cut
    # off a point that meets it. The set may be convex though the function is not.
    cdef uint8_t* supported
    cdef bint problem_looks_convex
    cdef uint8_t* every_column
    cdef double* earlier
    cdef double* scratch

    # Makes the tangent at a stored point the last. False if the point failed.
    cdef bint add(self, Py_ssize_t point) except -1 nogil
    # Whether a tangent's row (from 1) has held for all points within the bound on this side.
    cdef bint supports(self, const Tangent* tangent, Py_ssize_t row, bint upper) noexcept nogil
