# The problem as seen from one point: its linearisation, and the moves that can be tried.
#
# Moves, slopes and units cover the free variables only. The rows are the linear ones and then
# the nonlinear ones.

@cython.final
cdef class Iterate(Arena):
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
