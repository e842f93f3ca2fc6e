# The linear rows, lower ≤ A x ≤ upper. They are known, so using them costs no evaluation.

cimport cython
from libc.stdint cimport uint8_t


# A kept row may be missed by rounding alone, so it gets only a sliver of its tolerance.
cdef inline double kept_tolerance(double tolerance) noexcept nogil:
    return 1e-7 * tolerance


@cython.final
cdef class Polytope:
    cdef readonly Py_ssize_t n
    cdef readonly Py_ssize_t rows
    cdef readonly bint has_kept           # whether any row has keep_feasible
    # A by rows (CSR), and by columns (CSC).
    cdef const Py_ssize_t[::1] row_start, columns
    cdef const double[::1] coefficients
    cdef const Py_ssize_t[::1] column_start, column_rows
    cdef const double[::1] column_coefficients
    cdef const double[::1] lower, upper
    cdef const double[::1] tolerance      # the violation up to which a row counts as met
    cdef const double[::1] data_error     # rounding that is already in the row's data
    cdef const double[::1] most_roundoff  # the largest violation that counts as rounding
    cdef const double[::1] exact_below    # with whole x, terms that add up to less round nowhere
    cdef const double[::1] weight         # 1 / the row's range over the box
    cdef const uint8_t[::1] kept          # rows outside which no function may be called
    cdef const uint8_t[::1] integer
    cdef double arithmetic                # of propagation and projection, as in `Caller`
    cdef double deadline                  # of the run, on the clock of `seconds`
    # Scratch for propagation: a ring of rows to visit, and a box to fall back on.
    cdef Py_ssize_t[::1] queue
    cdef uint8_t[::1] queued
    cdef Py_ssize_t queue_head, queue_length
    cdef bint is_enclosing
    cdef double[::1] saved_low, saved_high

    cdef double activity(self, Py_ssize_t row, const double* x) noexcept nogil
    # The rounding error to be expected in that activity, and in a bound near it.
    cdef double roundoff(self, Py_ssize_t row, const double* x) noexcept nogil
    # The weighted sum of the violations beyond tolerance: 0 if x meets every row.
    cdef double violation(self, const double* x) noexcept nogil
    # Whether x meets the kept rows, to within rounding error.
    cdef bint admits(self, const double* x) noexcept nogil
    # Shrinks the box, whose sides may be infinite, without losing a lattice point
    # that meets the rows within their tolerances. False if there is none. Proofs rest on this.
    cdef bint enclose(self, double* low, double* high) noexcept nogil
    # The same for a search: a continuous variable stops at the row itself.
    cdef bint tighten(self, double* low, double* high) noexcept nogil
    # Fixes each integer of a tightened box in turn, as near to x as the rows allow, and
    # tightens the rest. False at a dead end, which proves nothing.
    cdef int fix_integers(self, const double* x, double* low, double* high) except -1 nogil

    cdef void enqueue(self, Py_ssize_t row) noexcept nogil
    cdef void enqueue_column(self, Py_ssize_t column) noexcept nogil
    cdef bint propagate(self, double* low, double* high) noexcept nogil
    cdef bint tighten_row(self, Py_ssize_t row, double* low, double* high) noexcept nogil
    cdef bint tighten_side(
        self, Py_ssize_t row, double sign, double bound, double* low, double* high
    ) noexcept nogil
    cdef bint restrict(
        self, Py_ssize_t column, double first, double last, double* low, double* high
    ) noexcept nogil


cdef inline bint meets_rows(Polytope polytope, const double* x) noexcept nogil:
    return polytope.violation(x) == 0 and (not polytope.has_kept or polytope.admits(x))


include "_projector.pxd"
include "_logarithms.pxd"
include "_listed.pxd"
