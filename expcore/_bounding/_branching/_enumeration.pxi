"""Depth-first search of a box's discrete variables by propagation alone.

A step costs a small part of an LP, which wins where the LP's bound is weak.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, log2, nextafter, sqrt
from libc.string cimport memcpy

from expcore._bounding._interval cimport Interval, between, greater, lesser
from expcore._bounding._lifted cimport Lifted
from expcore._bounding._propagation cimport Propagator

cdef const Py_ssize_t DEEPEST = 128  # boxes on the stack, which is allocated whole
# Copying and scanning this many columns counts as a unit of work.
cdef const Py_ssize_t COLUMNS_PER_WORK = 16
cdef const double LP_WORK_PER_WORK = 10  # the LP's units of work in one of the propagator's
cdef const double FAILURE_SHARE = 0.2  # of the LPs' work, which failed attempts may waste
# Boxes with continuous variables that an attempt may leave to the tree.
cdef const Py_ssize_t MOST_LEAVES = 2
cdef const long long WORK_PER_LEAF = 7500  # a leaf is dealt with in Python
# An attempt's allowance, in LPs: at first about what it would save, and then more, as the longer
# the tree has lasted, the less its LPs are worth. The limit bounds what one failure wastes.
cdef const double LEAST_SOLVES = 2, MOST_SOLVES = 100
# The reach is log2 of the largest lattice that is likely to succeed. It creeps up at each box
# that is passed over, so that a failure is not final.
cdef const double FIRST_REACH = 12, REACH_CREEP = 0.02
# After a success within a third of the allowance, a lattice four times as large is worth a try.
cdef const double EASY_DIVISOR = 3, REACH_LEAP = 2


cdef class Enumeration:
    cdef Lifted lifted
    cdef Propagator propagator
    cdef Table table
    cdef double[:, ::1] stack        # the boxes still to search, one after another
    cdef Py_ssize_t[::1] split       # for each, the variable whose change is yet to propagate
    cdef readonly Py_ssize_t depth   # how many there are

    def __init__(self, Propagator propagator):
        self.lifted, self.propagator = propagator.lifted, propagator
        self.table = Table(self.lifted)
        self.stack = np.empty((DEEPEST * self.lifted.columns, 2))
        self.split = np.zeros(DEEPEST, dtype=np.intp)

    cpdef start(self, box):
        cdef const Interval* x = self.lifted.intervals(box)
        memcpy(&self.stack[0, 0], x, self.lifted.columns * sizeof(Interval))
        self.depth, self.split[0] = 1, 0

    cpdef next_leaf(self, long long work):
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
                if self.table.exceeds(box, self.propagator):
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


@cython.final
cdef class Enumerator:
    """Decides when a box is cheaper to search by propagation alone than with LPs."""

    cdef Bounder bounder
    cdef Enumeration search
    cdef double reach, wasted

    def __init__(self, bounder, search):
        self.bounder, self.search, self.reach = bounder, search, FIRST_REACH

    cdef list remains(self, Node node, settle_point):
        """What is left of the node after a search of its lattice, or None if that is too long."""
        cdef Propagator propagator = self.bounder.propagator
        cdef Lifted lifted = self.bounder.lifted
        cdef const Interval* x = lifted.intervals(node.box)
        cdef double solves = self.bounder.lp.solves, size = 1
        cdef double lp_work = self.bounder.lp.work() / LP_WORK_PER_WORK
        cdef Py_ssize_t j
        if self.wasted > FAILURE_SHARE * lp_work:
            return None
        for j in range(lifted.n):
            if lifted.is_discrete(j):
                size *= x[j].hi - x[j].lo + 1
        size = log2(size)
        if not 0 < size <= self.reach:
            self.reach += REACH_CREEP
            return None
        cdef double allowed = lesser(LEAST_SOLVES + sqrt(solves) / 2, MOST_SOLVES)
        allowed *= lp_work / solves
        cdef long long start = propagator.work
        cdef list leaves = []
        self.search.start(node.box)
        while len(leaves) <= MOST_LEAVES:
            leaf = self.search.next_leaf(start + <long long>allowed)
            if leaf is None:
                break
            start -= WORK_PER_LEAF
            if not settle_point(leaf):
                leaves.append(new_node(leaf, node.bound, node.depth + 1))
        if self.search.depth or len(leaves) > MOST_LEAVES:
            self.wasted += propagator.work - start
            self.reach = size - 1
            return None
        if propagator.work - start < allowed / EASY_DIVISOR:
            self.reach = greater(self.reach, size + REACH_LEAP)
        return leaves
