# Shrinks a box without losing any point that meets the rows, has whole or listed values where
# it must, leaves every operation defined, and has an objective no higher than the cutoff.
#
# A rule is a row, the operation of one column, or a jump; rule `rows + j` is column j's, and the
# jumps' come last. Each narrows the columns that it names, and a column that shrinks by much wakes
# its other rules.

from libc.stdint cimport int32_t, uint8_t

from expcore._bounding._interval cimport Interval
from expcore._bounding._lifted cimport Lifted


cdef class Propagator:
    cdef Lifted lifted
    cdef public double cutoff          # upper bound on row 0
    cdef readonly long long work       # rules applied and row entries read, over all calls

    # The rules that name column j are watchers[watcher_start[j]:watcher_start[j + 1]].
    cdef const int32_t[::1] watcher_start
    cdef const int32_t[::1] watchers

    cdef int32_t[::1] queue            # a ring of the rules that wait, each at most once
    cdef uint8_t[::1] is_queued
    cdef Py_ssize_t head, waiting
    cdef Py_ssize_t running            # the rule at work, which does not wake itself

    # Shrinks the box in place. Returns False if it holds no point.
    cpdef bint tighten(self, box) except -1

    cdef void enqueue(self, Py_ssize_t rule) noexcept nogil
    # Queues the rules of column j.
    cdef void wake(self, Py_ssize_t j) noexcept nogil

    # Each of these returns False if the box is proved empty, and then leaves it meaningless.
    cdef bint narrow(self, Py_ssize_t j, Interval x, Interval* box) noexcept nogil
    cdef bint apply_row(self, Py_ssize_t row, Interval* box) noexcept nogil
    cdef bint apply_operation(self, Py_ssize_t j, Interval* box) noexcept nogil
    cdef bint apply_jump(self, Py_ssize_t i, Interval* box) noexcept nogil
    # Applies the queued rules until none waits or a limit on the effort is reached.
    cdef bint settle(self, Interval* box) noexcept nogil
