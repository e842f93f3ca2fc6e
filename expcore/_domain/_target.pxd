# The set W of problem (1), inside the box X, with the penalty φ that vanishes on it.

cimport cython
from libc.math cimport expm1, log1p, pow


cdef class TargetSet:
    cdef readonly Py_ssize_t n
    cdef readonly bint is_box  # whether W is all of X, so that nothing is ever penalised
    cdef readonly bint compiled

    cdef int contains(self, const double* x) except -1 nogil
    # Writes the point of W nearest to x. z may be x itself.
    cdef int nearest(self, const double* x, double* z) except -1 nogil
    # φ(x, ε) less its value on W, which would only swamp f.
    cdef double penalty(self, const double* x, double eps) except? -1 nogil


cpdef enum PenaltyKind:
    LOG    # (24), and (26) on a boolean
    POWER  # (25), and (27) on a boolean


@cython.final
cdef class Lattice(TargetSet):
    cdef Py_ssize_t[::1] integers  # the set I_z of (22)
    cdef readonly PenaltyKind kind
    cdef readonly double p
    cdef readonly double weight    # a factor on φ

    # The derivative of φ by an integer variable at x, taken as 0 at its kinks on the lattice.
    cpdef double slope(self, double x, double eps) noexcept nogil


# One variable's term of φ at `distance` from the lattice, less the term at distance 0.
cdef inline double penalty_term(
    PenaltyKind kind, double distance, double eps, double p
) noexcept nogil:
    if distance == 0:
        return 0
    if kind == LOG:
        return log1p(distance / eps)
    return pow(eps, p - 1) * expm1(p * log1p(distance / eps))
