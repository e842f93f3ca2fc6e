# Variables that take their values from lists, and with them any that are searched in logarithms.
#
# Searches see such a variable as an integer: the index into its sorted list. A fractional
# index stands for the number that lies as far between the two neighbours. A linear row that
# holds such a variable is inexact or nonlinear in the indices, so it is judged here, in values.

cimport cython
from libc.stdint cimport uint8_t


@cython.final
cdef class ListedValues:
    cdef Py_ssize_t n
    cdef const Py_ssize_t[::1] variables  # those that have a list
    cdef const Py_ssize_t[::1] start      # list k is numbers[start[k]:start[k + 1]]
    cdef const double[::1] numbers
    cdef const uint8_t[::1] integer       # listed variables included, and logarithms
    cdef Logarithms logs                  # or None; no linear row holds these
    cdef Polytope rows                    # every linear row, in values; None if there is none
    cdef Py_ssize_t as_nonlinear          # how many of those are also the last nonlinear rows
    cdef Projector projector
    cdef bint has_kept                    # whether any of `rows` has keep_feasible
    cdef double[::1] point, low, high     # scratch, in values

    # The arguments below are in indices. Here `values` may be x itself.
    cdef void to_values(self, const double* x, double* values) noexcept nogil
    # Turns slopes by the values into slopes by the indices. A listed value looks to the next.
    cdef void chain(self, const double* x, double* rows, Py_ssize_t count) noexcept nogil
    # Rounds each fractional index so that no two of them stand for the same number.
    cdef void coarsen(self, double* x) noexcept nogil
    # Whether x meets the kept rows.
    cdef bint admits(self, const double* x) noexcept nogil
    # As Polytope.violation.
    cdef double violation(self, const double* x) noexcept nogil
    # False if the rows rule out the whole box.
    cdef bint may_hold(self, const double* low, const double* high) noexcept nogil
    # Moves x's continuous variables onto the rows, within the box, if that can be done.
    cdef void repair(self, double* x, const double* low, const double* high) noexcept nogil
