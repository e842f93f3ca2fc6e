"""Depth-first search of a box's discrete variables by propagation alone.

A step costs about a hundredth of an LP, which wins where the LP's bound is weak.
"""

import numpy as np

from libc.math cimport INFINITY, nextafter
from libc.string cimport memcpy

from expcore._bounding._interval cimport Interval, between
from expcore._bounding._lifted cimport Lifted

cdef const Py_ssize_t DEEPEST = 128  # boxes on the stack, which is allocated whole
# Copying and scanning this many columns counts as a unit of work.
cdef const Py_ssize_t COLUMNS_PER_WORK = 16


cdef class Enumeration:
    cdef Lifted lifted
    cdef Propagator propagator
    cdef double[:, ::1] stack        # the boxes still to search, one after another
    cdef Py_ssize_t[::1] split       # for each, the variable whose change is yet to propagate
    cdef readonly Py_ssize_t depth   # how many there are

    def __init__(self, Propagator propagator):
        self.lifted, self.propagator = propagator.lifted, propagator
        self.stack = np.empty((DEEPEST * self.lifted.columns, 2))
        self.split = np.zeros(DEEPEST, dtype=np.intp)

    def start(self, double[:, ::1] box):
        cdef const Interval* x = self.lifted.intervals(box)
        memcpy(&self.stack[0, 0], x, self.lifted.columns * sizeof(Interval))
        self.depth, self.split[0] = 1, 0

    def next_leaf(self, long long work):
        """The next box that has its discrete variables fixed and survives propagation.

        None if there is no more, and then `depth` is 0, or once the propagator's work
        reaches `work`."""
        cdef Py_ssize_t j, chosen = 0, columns = self.lifted.columns
        cdef Interval* box
        cdef double narrowest, middle
        with nogil:
            while 0 < self.depth < DEEPEST and self.propagator.work < work:
                self.depth -= 1
                box = <Interval*>&self.stack[self.depth * columns, 0]
                self.propagator.work += columns // COLUMNS_PER_WORK
                self.propagator.wake(self.split[self.depth])
                self.propagator.enqueue(0)
                if not self.propagator.settle(box):
                    continue
                chosen, narrowest = -1, INFINITY
                for j in range(self.lifted.n):
                    if 0 < box[j].hi - box[j].lo < narrowest and self.lifted.is_discrete(j):
                        chosen, narrowest = j, box[j].hi - box[j].lo
                if chosen < 0:
                    break
                memcpy(box + columns, box, columns * sizeof(Interval))
                middle = box[chosen].lo + narrowest / 2
                box[columns + chosen] = self.lifted.snap(chosen, between(box[chosen].lo, middle))
                middle = nextafter(middle, INFINITY)
                box[chosen] = self.lifted.snap(chosen, between(middle, box[chosen].hi))
                self.split[self.depth] = self.split[self.depth + 1] = chosen
                self.depth += 2
        if chosen >= 0:
            return None
        return np.array(self.stack[self.depth * columns:(self.depth + 1) * columns])
