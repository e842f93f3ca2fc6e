# One local solve of min f(x) within a box and the rows, by trust-region SQP with an ℓ1 merit
# function. Where the linearised rows conflict, it takes Newton steps on their squared violation.
#
# A trial point costs one evaluation and a Jacobian many, so it retries cheaply and moves seldom.

cdef struct Goal:
    double cutoff  # a basin that cannot get below this is given up
    bint exact     # or else the point is to be rounded, and f need not have every digit
    double eps     # if not 0, f + φ(·, ε) is minimised


cdef struct Trial:
    Py_ssize_t point  # −1 if there is no step to try
    double ratio      # the actual gain over the predicted one
    double length


@cython.final
cdef class Sqp(Arena):
    cdef Evaluator evaluator
    cdef Store store
    cdef Merit merit
    cdef Iterate here
    cdef Subproblem subproblem
    cdef double* multipliers  # of the latest step; they carry over to the next solve
    cdef bint has_equalities  # among the nonlinear rows
    cdef Py_ssize_t solves, suspected_at
    cdef Py_ssize_t stuck     # solves that hardly left their start

    cdef Goal goal
    cdef double radius
    cdef double* penalties  # of each row's violation, in the merit function
    cdef double* weights    # of violations, while `restoring`
    cdef bint restoring
    cdef double* history    # the value and the violation at each iterate

    # One step.
    cdef QuadraticModel model
    cdef double* violation_hessian
    cdef double* step
    cdef double* sides
    cdef double before, gain  # the merit here, and its predicted decrease
    cdef double length
    cdef double f_decrease    # the predicted decrease of f alone
    cdef double* start
    cdef double* rows         # scratch
    cdef double* units
    cdef uint8_t* active

    # The id of a local minimiser in the box, starting near x.
    cdef Py_ssize_t minimise(
        self, const double* x, const double* low, const double* high, Goal goal
    ) except -1 nogil
    # The id of a point in the box that meets the rows, or comes nearer to it.
    cdef Py_ssize_t restore(
        self, Py_ssize_t point, const double* low, const double* high
    ) except -1 nogil
