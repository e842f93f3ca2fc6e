# Strictly convex quadratic programs, by the dual method of Goldfarb and Idnani (1983):
# minimise ½ xᵀ H x + gᵀ x with lower ≤ (rows @ x, x) ≤ upper.
#
# It starts at the unconstrained minimiser and adds violated constraints one by one, so a
# tighter bound needs only a few more steps. With N the active normals, it keeps a J with
# J Jᵀ = H⁻¹ and Jᵀ N = [R; 0]. The tolerances assume that the variables and each row's
# largest coefficient are near 1.

cimport cython
from libc.stdint cimport uint8_t


@cython.final
cdef class DualActiveSet:
    cdef Py_ssize_t n, m
    cdef double[:, ::1] hessian         # its Cholesky factor, once started
    cdef const double[::1] gradient
    cdef const double[:, ::1] rows
    cdef const uint8_t[::1] permanent   # the equalities
    cdef double[::1] image, shift       # for the entering normal a: Jᵀ a, and R⁻¹ of its head
    cdef double rise                    # of the objective, since the caller last zeroed this
    cdef double cutoff                  # a solve fails once `rise` passes it

    # A copy of q and `state` is a snapshot: all the arrays below are views into it.
    cdef Py_ssize_t q                   # the number of active constraints
    cdef double[::1] state
    cdef double[:, ::1] basis, triangle  # Jᵀ and R
    cdef double[::1] x
    cdef long long[::1] active          # a row's index, or m + a variable's
    cdef double[::1] weights            # their multipliers
    cdef double[::1] lower, upper
    cdef double[::1] sides              # +1 or −1 if active at its lower or upper bound
    cdef double[::1] excused            # a violation that cannot be mended, and is negligible

    # Goes to the unconstrained minimiser. False if H is not positive definite.
    cdef bint start(self) noexcept nogil
    # Goes on to the solution. False if there is none.
    cdef bint solve(self) noexcept nogil
    # Tightens a variable's lower (side +1) or upper (−1) bound, and solves again.
    cdef bint bound(self, Py_ssize_t variable, double side, double value) noexcept nogil
    cdef double objective(self) noexcept nogil

    cdef bint factor(self) noexcept nogil
    cdef double along(self, Py_ssize_t constraint, const double* vector) noexcept nogil
    cdef double shortfall(self, Py_ssize_t constraint, double side) noexcept nogil
    cdef Py_ssize_t most_violated(self, double* side) noexcept nogil
    cdef bint enter(self, Py_ssize_t constraint, double side) noexcept nogil
    cdef void append(self, Py_ssize_t constraint, double side, double weight) noexcept nogil
    cdef void drop(self, Py_ssize_t position) noexcept nogil
    cdef void refine(self) noexcept nogil
