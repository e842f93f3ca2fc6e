# Strictly convex quadratic programs, by the dual method of Goldfarb and Idnani (1983):
# minimise ½ xᵀ H x + gᵀ x within the rows' bounds, with low ≤ x ≤ high.
#
# It starts at the unconstrained minimiser and adds violated constraints one by one, so a
# tighter bound needs only a few more steps. With N the active normals, it keeps a J with
# J Jᵀ = H⁻¹ and Jᵀ N = [R; 0]. The tolerances assume that the variables and each row's
# largest coefficient are near 1.

cimport cython
from libc.stdint cimport uint8_t

from expcore._base._blocks cimport Arena
from expcore._evaluation._caller cimport Caller
from expcore._evaluation._store cimport Store
from expcore._smooth._rows cimport Rows


@cython.final
cdef class DualActiveSet(Arena):
    cdef Caller caller     # counts the arithmetic, and ends a long solve
    cdef double next_tick  # in arithmetic

    # The program, which its owner writes.
    cdef Py_ssize_t n
    cdef double* hessian   # n × n; its Cholesky factor, once started
    cdef double* gradient
    cdef double* low
    cdef double* high
    cdef Rows rows

    cdef Py_ssize_t m
    # Of each constraint: a factor on its violation, for choosing which enters.
    cdef double* priority
    cdef Py_ssize_t exact_rows  # a later row may be missed by `row_error` times the length of x
    cdef double row_error
    cdef double* transformed    # for the entering normal a: Jᵀ a,
    cdef double* dual_step      # R⁻¹ times its first q entries,
    cdef double* primal_step    # and J times the others
    cdef double increase        # of the objective, since the caller last zeroed this
    cdef double cutoff          # a solve fails once `increase` passes it

    # A copy of q and the first `state_size` of `state` is a snapshot: all below lie in it.
    cdef Py_ssize_t q         # the number of active constraints
    cdef double* state
    cdef double* x
    cdef double* active       # a row's index, or m + a variable's
    cdef double* multipliers  # of those
    cdef double* lower        # of the rows, and then the variables
    cdef double* upper
    cdef double* sides        # +1 or −1 if active at its lower or upper bound
    cdef double* tolerated    # a negligible violation that no step can remove
    cdef double* basis        # Jᵀ
    cdef double* triangle     # R, column after column

    # Makes the Hessian and the gradient zero, for n variables. It leaves the rows alone.
    cdef int resize(self, Py_ssize_t n) except -1 nogil
    # Goes to the unconstrained minimiser. False if H is not positive definite.
    cdef bint start(self) except -1 nogil
    # Goes on to the solution. False if there is none.
    cdef bint solve(self) except -1 nogil


# The same program with some variables whole, by branch and bound.
@cython.final
cdef class MiqpTree(Arena):
    cdef DualActiveSet qp
    cdef Py_ssize_t* integers   # the variables that must be whole, and so must their bounds
    cdef Py_ssize_t count
    cdef Store excluded         # assignments of those, less `origin`; or None
    cdef double* origin
    cdef double* x              # the best solution, if `found`
    cdef bint found
    cdef bint complete          # whether nothing is better by more than the gap
    cdef Py_ssize_t nodes

    cdef double* assignment
    cdef double* snapshots
    cdef double* pseudocosts   # by integer and direction: the sum of the increases, and the count
    cdef double mean_increase  # for a unit's move, over all branchings so far
    cdef double cutoff         # only an objective below this is of interest
    cdef double gap
    cdef double limit          # on the caller's arithmetic
    cdef double limit_if_found
    cdef Py_ssize_t capacity   # doubles for snapshots

    # Solves the program that `qp` holds to a relative `gap`, and returns `found`. It spends about
    # `arithmetic` on bettering a solution, and up to `most` on finding one.
    cdef bint search(self, double gap, double arithmetic, double most) except -1 nogil


# The model gᵀ s + ½ sᵀ H s of a step s, with low ≤ s ≤ high. `scale` is the size of the terms in
# each entry of the Lagrangian's gradient, which sets that variable's damping.
cdef struct QuadraticModel:
    Py_ssize_t n
    double* hessian  # positive semidefinite
    double* gradient
    double* scale
    double* low
    double* high


# Eigenvalues, convexification and SQP's subproblems.
@cython.final
cdef class Subproblem(Arena):
    cdef DualActiveSet qp
    cdef double* matrix
    cdef double* vectors
    cdef double* values
    cdef double* scratch
    cdef Py_ssize_t* order
    cdef Py_ssize_t* origin     # of each of the program's rows
    cdef double* last_sides     # the sides of the rows, and then the variables, in the last step
    cdef Py_ssize_t last_size
    cdef Py_ssize_t exact_rows  # the later rows' derivatives have errors
    cdef Rows elastic_rows
    cdef QuadraticModel elastic

    # Sets `values`, and the rows of `vectors`, from the symmetric n × n `matrix`, which is lost.
    cdef int decompose(self, Py_ssize_t n) except -1 nogil
    # All but removes the Hessian's negative curvature, in these units.
    cdef int convexify(self, double* hessian, const double* unit, Py_ssize_t n) except -1 nogil
    # Minimises the model within the rows. False if no step meets them. A row's side is 1 if its
    # upper bound is active, and −1 if its lower bound is.
    cdef bint minimise(
        self, const QuadraticModel* model, const Rows* rows, double* step, double* sides
    ) except -1 nogil
    # Minimises half the sum of (weight · violation)² plus the model's curvature term. A row of
    # weight 0 must hold.
    cdef bint restore(
        self, const QuadraticModel* model, const Rows* rows, const double* weights, double* step
    ) except -1 nogil
    # The least multipliers of the `active` rows that best balance the gradient, in these units.
    cdef int fit_multipliers(
        self, const QuadraticModel* model, const Rows* rows, const double* unit,
        const uint8_t* active, double* multipliers,
    ) except -1 nogil
