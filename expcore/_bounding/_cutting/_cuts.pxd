# The rows of the linear relaxation, in the LP solver's order: the problem's own, then cuts.
#
# This copy is the one that counts. Every cut holds exactly, and a bound is computed here
# from whatever multipliers the solver offers, so the solver's errors can only weaken it.

from libc.math cimport frexp, ldexp
from libc.stdint cimport int32_t, uint8_t

from expcore._bounding._interval cimport Interval
from expcore._bounding._lifted cimport Lifted


# The claim that, wherever each operand lies in its region,
#     sign * z[column] >= value + sum(slope * (z[operand] - at))
# for some members of the intervals.
cdef struct Operand:
    Py_ssize_t column
    double at
    Interval slope
    Interval region

cdef struct Claim:
    Py_ssize_t column
    double sign
    Interval value
    Py_ssize_t count
    Operand* operands


cdef inline Claim new_claim(
    Py_ssize_t column, double sign, Py_ssize_t count, Operand* operands
) noexcept nogil:
    cdef Claim claim
    claim.column, claim.sign, claim.count, claim.operands = column, sign, count, operands
    claim.value.lo = claim.value.hi = 0
    return claim


cdef class CutPool:
    cdef Lifted lifted
    cdef readonly Py_ssize_t fixed   # the problem's own rows, which stay
    cdef readonly Py_ssize_t rows
    cdef const double[::1] unit      # the LP solver sees column j in multiples of unit[j]

    # For each row. These arrays and the next have spare room at their ends.
    cdef readonly int32_t[::1] start     # where its entries begin; one more marks the end
    cdef readonly double[:, ::1] row_range  # (lo, hi)
    cdef int32_t[::1] idle               # solves since it last had a multiplier
    cdef readonly long long[::1] serial  # rises from row to row, and is never used again
    cdef long long made
    # So much of each fixed row's range is its tolerance. The LP solver is denied the share
    # `withheld` of that, so that its points meet the rows as stated wherever they can.
    cdef readonly const double[::1] tolerance
    cdef public double withheld
    cdef readonly long long releases     # how often that share was lowered
    # For each entry. The first of a claim's cut is the column that it bounds.
    cdef readonly int32_t[::1] column
    cdef readonly double[::1] value
    cdef readonly double[:, ::1] region  # the cut holds while the column lies in here

    # For each column: the sides (1 below, 2 above) on which `purge` dropped a cut in use.
    cdef uint8_t[::1] lost
    # For each column, from the last `bound`: its reduced cost, and the sum of magnitudes in it.
    cdef double[:, ::1] reduced
    cdef double[::1] size
    cdef double[::1] price  # how fast that bound would rise if the column had to move
    # The reduced costs that the last `bound` left out, as they lean on an infinite end: their
    # total magnitude, and the value of the rest.
    cdef readonly double leak
    cdef readonly double finite_part
    cdef readonly double worth  # by how much the rows' tolerances lowered the last `bound`

    cdef int grow(self, Py_ssize_t entries) except -1
    # Adds the claim as a cut if z breaks it, or `always`. Returns whether it did.
    cdef int add(self, const Claim* claim, const double* z, bint always) except -1 nogil
    # Adds value · z >= limit, which must hold at every feasible point of every box to come.
    cdef int add_row(
        self, const Py_ssize_t* columns, const double* values, Py_ssize_t count, double limit
    ) except -1 nogil
    cdef void end_row(self, Py_ssize_t end, double limit) noexcept nogil

    cpdef purge(self, box, int patience)
    cpdef double bound(self, cost, duals, box) except? -1
    cpdef bint release_for_ray(self) noexcept
    cpdef double tighten(self, box, double cutoff) except -1


# Finds one kind of cut for a pool.
cdef class Separator:
    cdef Lifted lifted
    cdef readonly CutPool pool
    # For each column, the sides on which the relaxation needs it bounded: 1 below, 2 above.
    cdef const uint8_t[::1] sides
    # Holds every box to come. A cut is made valid on as much of it as possible, to be reused.
    cdef readonly double[:, ::1] root

    # Adds cuts that hold on the box and that z breaks, and returns their number. With `renew`,
    # `Envelopes` also replaces those that the pool has `lost`.
    cpdef Py_ssize_t separate(self, z, box, bint renew=*) except -1


# The sign of the second derivative of sign * (column j's operation) on x: 1 if it is convex,
# −1 if concave, else 0, and then `least` is a lower bound on it.
cdef int curvature_sign(
    Lifted lifted, Py_ssize_t j, double sign, Interval x, double* least
) noexcept nogil


cdef inline double power_below(double x) noexcept nogil:
    cdef int exponent
    frexp(x, &exponent)
    return ldexp(0.5, exponent)
