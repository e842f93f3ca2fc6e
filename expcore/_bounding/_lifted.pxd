# A problem in lifted form: sparse linear rows over columns, where every column past the
# variables is one operation on earlier columns. All that is nonlinear sits in those
# operations, and a subexpression that occurs twice is one column.
#
# A box gives every column an Interval. From Python it is an array of shape (columns, 2).

from libc.stdint cimport int32_t, uint8_t

from expcore._bounding._interval cimport Interval


cdef class Lifted:
    cdef readonly Py_ssize_t n        # variables, which are the first columns
    cdef readonly Py_ssize_t columns
    cdef readonly Py_ssize_t rows

    # VARIABLE, MUL, POW, ATAN2, POWC, a unary Op other than NEG, or ADD. An ADD column is a
    # linear form: `left` is then the row that defines it, whose last entry is -1 times itself.
    cdef const uint8_t[::1] op
    cdef const int32_t[::1] left
    cdef const int32_t[::1] right     # equals left if there is one operand
    cdef const double[::1] exponent   # of POWC
    cdef const uint8_t[::1] integral  # whether the column takes only whole values

    # The sorted numbers to which variable j is restricted, if any, are
    # listed[list_start[j]:list_start[j + 1]].
    cdef const int32_t[::1] list_start
    cdef const double[::1] listed

    # Rows, compressed. Row 0 is the objective, less its constant. A coefficient is the float
    # nearest to the true one, so whatever rests on it must allow for that rounding.
    cdef const int32_t[::1] row_start
    cdef const int32_t[::1] entry_column
    cdef const double[::1] entry_value
    cdef const double[:, ::1] row_range  # rounded outward
    cdef const uint8_t[::1] is_exact     # whether no coefficient of the row was rounded

    # x shrunk to the values that column j may take: whole numbers, or those of its list.
    cdef Interval snap(self, Py_ssize_t j, Interval x) noexcept nogil

    # Whether column j is whole or has a list.
    cdef bint is_discrete(self, Py_ssize_t j) noexcept nogil

    # The values of column j's operation when its operands range over the box.
    cdef Interval forward(self, Py_ssize_t j, const Interval* box) noexcept nogil

    # The Intervals of a Python box, after checking its shape.
    cdef Interval* intervals(self, box) except NULL


# The entries of a NumPy array, after checking that they are at least `count` doubles in a row.
cdef double* floats(array, Py_ssize_t count) except NULL
