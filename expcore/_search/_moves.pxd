# Steps on the lattice that stay within the box and the linear rows.
#
# A move begins as one or two steps. While it breaks a row, the step that best mends that row
# is added (an ejection chain). That yields swaps within an assignment row, cycles in a
# permutation, exchanges in a knapsack, and multiples such as (3, −2) on 2 x + 3 y = c.

cimport cython
from libc.stdint cimport int32_t, uint64_t

from expcore._domain._polytope cimport Polytope
from expcore._evaluation._evaluator cimport Evaluator


cdef enum:
    LONGEST_MOVE = 12  # variables; every candidate has room for this many, used or not


cdef struct Move:
    int32_t length
    int32_t variables[LONGEST_MOVE]  # all different
    double steps[LONGEST_MOVE]       # whole, and not 0


# Each variable has two directions, down and up, numbered side by side.
cdef inline Py_ssize_t direction_of(Py_ssize_t variable, double step) noexcept nogil:
    return 2 * variable + (step > 0)


@cython.final
cdef class Moves:
    cdef Evaluator evaluator
    cdef Polytope polytope
    cdef bint followed              # whether the continuous variables will make room for a move
    cdef double[::1] base           # the point that moves start from
    cdef double[::1] cost           # of each direction, for choosing among equally good mends
    # The change that each row's activity may take. A row that the base breaks may not worsen.
    cdef double[::1] least_change, most_change
    # The move being built, by variable and by row. All 0 between calls.
    cdef double[::1] shift, change
    cdef uint64_t random

    cdef void set_base(self, const double* x) noexcept nogil
    # How far a variable can go from the base, down (sign −1) or up (+1).
    cdef double room(self, Py_ssize_t variable, double sign) noexcept nogil
    # Adds steps to a move within the box until it keeps the rows. False if that fails.
    cdef bint mend(self, Move* move) noexcept nogil
    # Writes the base plus the move.
    cdef void apply(self, const Move* move, double* x) noexcept nogil

    cdef void make_room(self, Py_ssize_t row) noexcept nogil
    cdef double excess(self, Py_ssize_t row, double change) noexcept nogil
    cdef void take(self, Py_ssize_t variable, double step) noexcept nogil
    cdef Py_ssize_t broken_row(self, const Move* move) noexcept nogil
    cdef bint mend_row(self, Move* move, Py_ssize_t row) noexcept nogil
    cdef double harm(self, Py_ssize_t variable, double step) noexcept nogil
