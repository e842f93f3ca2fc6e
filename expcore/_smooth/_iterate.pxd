# The problem as seen from one point: its linearisation, and the moves that can be tried.
#
# Moves, slopes and units cover the free variables only. The rows are the linear ones and then
# the nonlinear ones.

@cython.final
cdef class Iterate:
    cdef Block* blocks
    cdef Evaluator evaluator
    cdef Store store
    cdef Polytope polytope
    cdef Projector projector
    cdef Derivatives derivatives
    cdef Curvature curvature
    cdef Py_ssize_t n, linear_rows, row_count

    # One solve.
    cdef double* box_low
    cdef double* box_high
    cdef uint8_t* is_free
    cdef Py_ssize_t* free       # those variables,
    cdef Py_ssize_t* place      # and where each variable is among them, or −1
    cdef Py_ssize_t size

    cdef Py_ssize_t point       # −1 before a solve's first
    cdef double violation
    cdef double* x
    cdef const double* jacobian
    cdef double* unit
    cdef double* room_below     # negative
    cdef double* room_above
    cdef uint8_t* is_linear
    cdef Rows slopes            # its bounds are on the move, as `aim` last set them
    cdef double* values         # of the rows
    cdef double* lower
    cdef double* upper
    cdef double* steepness      # a row's largest change over one natural unit
    cdef double* scratch


# A length for a variable: its range, unless that is far wider than x suggests. A loose bound says
# little of the scale, so it is at most ten times x's size. Near 0 the size says little either, so
# that counts as at least 1, and a small share of the range.
cdef inline double natural_unit(double x, double low, double high) noexcept nogil:
    cdef double width = min(0.5 * high - 0.5 * low, 1e300) * 2
    return min(width, 10 * min(max(fabs(x), 1e-4 * width, 1.0), 1e300))


cdef inline double unit_at(Evaluator evaluator, const double* x, Py_ssize_t j) noexcept nogil:
    return natural_unit(x[j], evaluator.lower[j], evaluator.upper[j])
