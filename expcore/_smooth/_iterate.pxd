# The problem linearised at one point x: lower ≤ c(x) + J s ≤ upper, for a step s within the box.
#
# Steps, derivatives and units cover the free variables only. The rows c are the linear ones and
# then the nonlinear ones.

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

    cdef Py_ssize_t point    # −1 before a solve's first
    cdef double violation
    cdef double* x
    cdef const double* jacobian
    cdef double* unit
    cdef double* room_below  # negative
    cdef double* room_above
    cdef uint8_t* is_linear
    cdef Rows linearised     # J, with the bounds on J s that `set_row_bounds` last set
    cdef double* values      # of the rows
    cdef double* lower
    cdef double* upper
    cdef double* row_scale   # a row's largest change over one natural unit
    cdef double* scratch
