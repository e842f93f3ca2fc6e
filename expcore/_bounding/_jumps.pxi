"""Ties the value of each jump to its inputs, to the last float.

A row in exact arithmetic cannot tell on which side of its jump n / 12 falls at n = 96.
"""

import numpy as np

from libc.float cimport DBL_MAX
from libc.math cimport fabs
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

from expcore._bounding._interval cimport (
    Interval, between, clip, computed_image, exactly, greater, is_empty, lesser, meet
)
from expcore._functions._tape cimport Tape


cdef inline int64_t rank_of(double x) noexcept nogil:
    """How many floats lie between 0 and x, with the sign of x."""
    cdef double size = fabs(x)
    cdef int64_t rank = 0
    memcpy(&rank, &size, sizeof(double))
    return -rank if x < 0 else rank


cdef inline double float_of(int64_t rank) noexcept nogil:
    cdef int64_t size = -rank if rank < 0 else rank
    cdef double x = 0
    memcpy(&x, &size, sizeof(double))
    return -x if rank < 0 else x


cdef class Jumps:
    def __init__(self, Tape tape not None, slack, column, inputs, operations):
        """`inputs` and `operations` have a list of nodes for each jump."""
        steps, start, first_operation = [], [0], []
        for own_inputs, own_operations in zip(inputs, operations):
            first_operation.append(len(steps) + len(own_inputs))
            steps += [*own_inputs, *own_operations]
            start.append(len(steps))
        self.count, self.tape, self.slack = len(inputs), tape, np.array(slack, dtype=float)
        self.column, self.steps = np.array(column, np.int32), np.array(steps, np.int32)
        self.start = np.array(start, np.int32)
        self.first_operation = np.array(first_operation, np.int32)
        self.ranges = np.column_stack([tape.constant, tape.constant])

    cdef Py_ssize_t variable(self, Py_ssize_t i) noexcept nogil:
        return self.column[self.steps[self.start[i + 1] - 1]]

    cdef void load(self, Py_ssize_t i, const Interval* box) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.start[i], self.first_operation[i]):
            (<Interval*>&self.ranges[0, 0])[self.steps[k]] = box[self.column[self.steps[k]]]

    cdef Interval values(self, Py_ssize_t i) noexcept nogil:
        cdef Interval* ranges = <Interval*>&self.ranges[0, 0]
        cdef Py_ssize_t k, node = 0
        self.work += self.start[i + 1] - self.first_operation[i]
        for k in range(self.first_operation[i], self.start[i + 1]):
            node = self.steps[k]
            ranges[node] = computed_image(
                self.tape.op[node],
                ranges[self.tape.left[node]],
                ranges[self.tape.right[node]],
                self.slack[node],
            )
        return ranges[node]

    cdef bint can_reach(self, Py_ssize_t i, int node, Interval x, Interval wanted) noexcept nogil:
        cdef Interval* ranges = <Interval*>&self.ranges[0, 0]
        cdef Interval whole = ranges[node]
        ranges[node] = x
        x = meet(self.values(i), wanted)
        ranges[node] = whole
        return not is_empty(x)

    cdef double first_to_reach(
        self, Py_ssize_t i, int node, double end, double other, Interval wanted
    ) noexcept nogil:
        """On the way from one end of the input to the other, the first float not ruled out."""
        cdef double at = clip(end, between(-DBL_MAX, DBL_MAX))
        if self.can_reach(i, node, exactly(at), wanted):
            return end
        cdef int64_t out = rank_of(at), kept = rank_of(clip(other, between(-DBL_MAX, DBL_MAX)))
        cdef int64_t middle
        cdef uint64_t span
        while True:
            span = <uint64_t>max(out, kept) - <uint64_t>min(out, kept)
            if span <= 1:
                return float_of(kept)
            middle = min(out, kept) + <int64_t>(span >> 1)
            at = float_of(middle)
            if self.can_reach(i, node, between(lesser(end, at), greater(end, at)), wanted):
                kept = middle
            else:
                out = middle

    cdef Interval shaved(self, Py_ssize_t i, int node, Interval wanted) noexcept nogil:
        cdef Interval x = (<Interval*>&self.ranges[0, 0])[node]
        x.lo = self.first_to_reach(i, node, x.lo, x.hi, wanted)
        x.hi = self.first_to_reach(i, node, x.hi, x.lo, wanted)
        return x
