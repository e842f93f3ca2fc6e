# A problem in lifted form: sparse linear rows over columns, where every column past the
# variables is one operation on earlier columns. All that is nonlinear sits in those
# operations, and a subexpression that occurs twice is one column.
#
# A box gives every column an Interval. From Python it is an array of shape (columns, 2).

from libc.stdint cimport int32_t, uint8_t

from expcore._bounding._interval cimport Interval
from expcore._functions._tape cimport Tape


# Whole variables that each equal a STEP, FLOOR or ROUND node of a tape, as floating point computes
# it from some columns, its inputs.
cdef class Jumps:
    cdef readonly Py_ssize_t count
    cdef Tape tape
    cdef const double[::1] slack    # of each node, as `computed_image` takes it
    cdef const int32_t[::1] column  # of each node that is an input or a jump
    # Jump i has the nodes steps[start[i]:start[i + 1]]: its inputs, and from first_operation[i] on
    # the operations, with itself last.
    cdef const int32_t[::1] steps, start, first_operation
    cdef double[:, ::1] ranges      # scratch, for each node
    cdef long long work             # nodes computed

    cdef Py_ssize_t variable(self, Py_ssize_t i) noexcept nogil
    cdef void load(self, Py_ssize_t i, const Interval* box) noexcept nogil
    # The values of jump i on the inputs that were loaded.
    cdef Interval values(self, Py_ssize_t i) noexcept nogil
    cdef bint can_reach(self, Py_ssize_t i, int node, Interval x, Interval wanted) noexcept nogil
    cdef double first_to_reach(
        self, Py_ssize_t i, int node, double end, double other, Interval wanted
    ) noexcept nogil
    # The range of an input, less the floats at its ends that cannot give a wanted value.
    cdef Interval shaved(self, Py_ssize_t i, int node, Interval wanted) noexcept nogil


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

    cdef public Jumps jumps  # None if there are none

    # x shrunk to the values that column j may take: whole numbers, or those of its list.
    cdef Interval snap(self, Py_ssize_t j, Interval x) noexcept nogil

    # Whether column j is whole or has a list.
    cdef bint is_discrete(self, Py_ssize_t j) noexcept nogil

    # The values of column j's operation when its operands range over the box.
    cdef Interval forward(self, Py_ssize_t j, const Interval* box) noexcept nogil

    # A column to split, if a jump has the wrong value in z: its own, or a discrete input. Else −1.
    cdef Py_ssize_t misread_column(self, const double* z, const Interval* box) noexcept nogil

    # The Intervals of a Python box, after checking its shape.
    cdef Interval* intervals(self, box) except NULL


# The entries of a NumPy array, after checking that they are at least `count` doubles in a row.
cdef double* floats(array, Py_ssize_t count) except NULL
