# The linear relaxation: minimise cost · z over a box and the rows of a pool.
#
# There is one for the whole tree, so that each solve starts from the last basis. A solver only
# proposes a point and multipliers, from which the pool proves the bound.

from expcore._bounding._cutting._cuts cimport CutPool


cdef class Relaxation:
    cdef readonly CutPool pool
    cdef object cost
    cdef public object z  # the minimiser of the last solve, if it found one
    cdef object duals     # and the multipliers behind its bound
    cdef readonly long long solves, failures

    # A count of the effort so far, in units of about a nanosecond.
    cpdef long long work(self) noexcept
    # Drops the cuts that do not hold on this box, and the idle ones.
    cpdef move_to(self, box)
    # A bound on the cost over a box inside that of the last `move_to`; +inf if it is empty.
    # Once the bound is above the cutoff, there may be no minimiser.
    cpdef double solve(self, box, double cutoff) except? -1

    # The rest is private.
    cdef object simplex   # None if the other solver does all the work
    cdef object other, check_clock, no_cost, point, multipliers
    cdef long long other_work, saved
    cdef bint solve_here(self, box, double cutoff, double* bound) except -1
