# A quasi-Newton Hessian for each function, on just the variables that enter it nonlinearly.
#
# Most rows have few such variables, so a few symmetric rank-one updates make their Hessians
# exact, whatever the multipliers do (partitioned updating, after Griewank and Toint).

cdef struct Hessian:
    Py_ssize_t size
    Py_ssize_t* variables  # rising; it shares one allocation with `entries`
    double* entries        # size × size
    bint started


@cython.final
cdef class Curvature(Arena):
    cdef Derivatives derivatives
    cdef Caller caller
    cdef long long revision  # of the derivatives' pattern, when it was last followed
    cdef Hessian* hessians   # each function
    cdef Py_ssize_t* sizes
    cdef double* step
    cdef double* change
    cdef double* unit
    cdef double* residual

    # Takes in two points and their Jacobians. `unit` is 0 for a column that one of them lacks.
    cdef int learn(
        self, const double* x, const double* earlier_x, const double* jacobian,
        const double* earlier_jacobian, const double* unit,
    ) except -1 nogil
    # Adds the Hessians of f and of the rows, with these weights, to a size × size matrix.
    # `place` gives each variable's index in it, or −1.
    cdef void add_to(
        self, double* total, Py_ssize_t size, const Py_ssize_t* place, double f_weight,
        const double* row_weights,
    ) noexcept nogil
