# The part of the evaluator that runs user code, and minds the budget, the clock and Ctrl-C.

from libc.stdint cimport uint8_t


cdef class Caller:
    cdef readonly tuple functions    # the objective, then the nonlinear constraints
    cdef void** pointers             # the same, for use without the GIL
    cdef Py_ssize_t function_count
    # Of each function: whether it is a gate, which the evaluator calls before all the others.
    cdef uint8_t* is_gate
    cdef readonly bint has_gates
    cdef bint is_scalar              # whether there is just one, and it has a `scalar`
    cdef double* work                # scratch for one call
    cdef readonly Py_ssize_t n
    cdef readonly Py_ssize_t width   # values a point: f, any gradient, then each nonlinear row
    cdef readonly bint compiled      # whether no function needs Python
    cdef bint pure                   # whether all are, and so may take several points at once
    cdef readonly long long nfev     # points whose calls have all returned
    cdef public long long maxfun
    cdef bint has_known              # whether the run has a point that cost no evaluation
    cdef double arithmetic           # of the searches so far, in operations of about a nanosecond
    cdef double worth                # of an evaluation, in those; the scheduler keeps it
    cdef double deadline             # on the clock of `seconds`
    cdef double next_poll            # when to look at the deadline and at signals again

    # Writes `width` values for each of `count` points, in order. Raises Stop when the
    # budget or the time runs out. After any exception, the rise in nfev tells how many
    # leading points are done.
    cdef int compute(self, const double* points, Py_ssize_t count, double* values) except -1 nogil

    # Writes the gates' values at one point, and NaN for the rest. Nothing is counted.
    cdef int call_gates(self, const double* x, double* values) except -1 nogil

    # Writes NaN for the functions from `first` on, but for gates. `values` are theirs alone.
    cdef void fail_from(self, Py_ssize_t first, double* values) noexcept nogil

    # The same as `compute`, for points that it may overwrite.
    # That spares a C function their copies.
    cdef int consume(self, double* points, Py_ssize_t count, double* values) except -1 nogil

    # Raises Stop past the deadline, or what a signal handler raises. For long loops
    # that call no function.
    cdef int tick(self) except -1 nogil
