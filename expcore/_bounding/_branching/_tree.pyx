"""Branch and bound: the open boxes, and the bound that they prove.

The steps of a proof are `cpdef` methods on NumPy arrays, so that the tests' audit can subclass
and check each.
"""

from heapq import heappop, heappush

import numpy as np

from libc.math cimport INFINITY
from libc.string cimport memcpy

from expcore._bounding._cutting._cuts cimport CutPool
from expcore._bounding._interval cimport Interval, greater, lesser
from expcore._bounding._lifted cimport Lifted, floats

include "_diagnosis.pxi"
include "_bounder.pxi"
include "_brancher.pxi"
include "_table.pxi"
include "_enumeration.pxi"

# A child is taken up at once, on its parent's basis and cuts, unless its bound has used up this
# share of the gap. Otherwise the next box is the one with the lowest bound.
cdef const double DIVE_SHARE = 0.5
cdef const Py_ssize_t NODE_BYTES = 300  # roughly, for the Python objects around a waiting box


cdef class BoxTree:
    """A subclass supplies `_strengthen_root(node, has_point)`, which returns `has_point` anew."""

    cdef readonly Bounder bounder
    cdef Brancher brancher
    cdef Enumerator enumerator
    cdef Lifted lifted
    cdef object candidates
    # A waiting node keeps only these columns' ranges. Propagation restores the others.
    cdef const Py_ssize_t[::1] kept
    cdef list waiting                # a heap of (bound, order, node)
    cdef long long order             # among equal bounds, the newest comes first
    cdef readonly double _closed     # the lowest bound of a box that was dropped
    cdef double incumbent
    cdef readonly long long nodes
    # The node at hand, and the bound on all the rest. They change together, so an exception at
    # any moment leaves a pair that covers the problem.
    cdef Node current
    cdef double rest
    cdef double proved               # before the tree was begun anew
    cdef bint is_root

    def __init__(self, Bounder bounder, brancher, enumeration, candidates, box, Py_ssize_t depth):
        """It searches this box, which is None if empty. Only one of depth 0 is a root."""
        self.bounder, self.brancher, self.candidates = bounder, brancher, candidates
        self.lifted, self.enumerator = bounder.lifted, Enumerator(bounder, enumeration)
        self.kept, self.waiting = np.flatnonzero(bounder.formulation.splittable), []
        self._closed = self.incumbent = self.rest = INFINITY
        self.proved, self.is_root = -INFINITY, depth == 0
        if box is not None:
            self.current = new_node(box, -INFINITY, depth)

    @property
    def bound(self):
        cdef double bound = lesser(self.rest, self.bounder.discarded)
        bound = bound if self.current is None else lesser(bound, self.current.bound)
        return greater(bound, self.proved)

    @property
    def finished(self):
        return self.current is None

    @property
    def stored_bytes(self):
        return len(self.waiting) * (sizeof(Interval) * self.kept.shape[0] + NODE_BYTES)

    def restart(self):
        """From the root, with all that has been learnt. The bound so far stands."""
        self.proved = self.bound
        self.current = new_node(self.bounder.root.copy(), -INFINITY, 0)
        self.waiting, self.rest = [], self._closed

    def advance(self):
        """Deals with one node."""
        cdef Node child, following = None
        if self.current is None:
            return
        self.nodes += 1
        self.follow_incumbent()
        cdef list children = self._successors(self.current)
        self.follow_incumbent()
        cdef double enough = self.bounder.enough
        cdef double lowest = lesser(self.current.bound, self.lowest_waiting())
        cdef bint may_dive = True
        for child in children:
            if child.bound >= enough:
                self._closed = lesser(self._closed, child.bound)
                continue
            if may_dive and not child.bound > lowest + DIVE_SHARE * (enough - lowest):
                following = child
            else:
                self.push_node(child)
            may_dive = False
        if following is None and self.lowest_waiting() < enough:
            following = self.pop_node()
        self.current, self.rest = following, lesser(self._closed, self.lowest_waiting())

    cdef double lowest_waiting(self) except? -1:
        return self.waiting[0][0] if self.waiting else INFINITY

    cdef int push_node(self, Node node) except -1:
        cdef const Interval* x = self.lifted.intervals(node.box)
        cdef Py_ssize_t k
        cdef bytearray packed = bytearray(self.kept.shape[0] * sizeof(Interval))
        for k in range(self.kept.shape[0]):
            memcpy(<char*>packed + k * sizeof(Interval), &x[self.kept[k]], sizeof(Interval))
        node.box = packed
        self.order -= 1
        # A side search for a first point goes depth first.
        key = node.bound if self.is_root or self.incumbent < INFINITY else -INFINITY
        heappush(self.waiting, (key, self.order, node))
        return 0

    cdef Node pop_node(self):
        box = self.bounder.root.copy()
        cdef Interval* x = self.lifted.intervals(box)
        cdef Node node = heappop(self.waiting)[2]
        cdef const char* packed = <bytearray>node.box
        cdef Py_ssize_t k
        for k in range(self.kept.shape[0]):
            memcpy(&x[self.kept[k]], packed + k * sizeof(Interval), sizeof(Interval))
        node.box = box
        return node

    cdef int follow_incumbent(self) except -1:
        cdef double value = self.candidates.level
        if -INFINITY < value < self.incumbent:
            self.incumbent = value
            self.bounder.set_incumbent(value, self.candidates.gap(value))
        return 0

    cpdef list _successors(self, Node node):
        """Nodes that cover what is left of this one."""
        cdef list children
        if node.bound >= self.bounder.enough:
            return [node]
        if not self.bounder.propagator.tighten(node.box) or self.settle_point(node.box):
            return []
        children = self.enumerator.remains(node, self.settle_point) if node.depth else None
        if children is not None:
            return children
        cdef bint has_point = self._relax(node)
        self.brancher.update_pseudocosts(node)
        if node.depth == 0:
            has_point = self._strengthen_root(node, has_point)
        if node.bound >= self.bounder.enough:
            return [node]
        if self.settle_point(node.box):
            return []
        children = self.brancher.split(node, has_point)
        if not children:
            self._closed = lesser(self._closed, node.bound)  # too small to split: its bound stays
        return children

    cpdef bint _relax(self, Node node) except -1:
        cdef Bounder bounder = self.bounder
        cdef bint has_point = bounder.relax(node)
        cdef CutPool pool = bounder.lp.pool
        if has_point and pool.withheld < 1 and node.bound < bounder.enough:
            if not bounder.diagnosis.fractional_count:
                self.candidates.forgo(node.bound, pool.worth)
                self.follow_incumbent()
        if node.bound < bounder.enough:
            z = bounder.z if has_point else np.clip(0, *node.box.T)
            if self.lifted.jumps is not None:
                z = np.clip(z, *node.box.T)  # the last float counts, beside a jump
            self.candidates.consider(
                z,
                has_point and not bounder.diagnosis.fractional_count,
                bounder.diagnosis.may_improve(
                    floats(z, self.lifted.columns),
                    self.lifted.intervals(node.box),
                    &self.brancher.is_needed[0],
                    self.incumbent - bounder.offset,
                ),
                bounder.lp.solves,
            )
            self.follow_incumbent()
        return has_point

    cpdef bint settle_point(self, box) except -1:
        """If the box is one point, evaluates it. Returns whether that disposes of the box."""
        cdef const Interval* x = self.lifted.intervals(box)
        cdef Py_ssize_t j
        for j in range(self.lifted.n):
            if x[j].lo != x[j].hi and self.brancher.is_needed[j]:
                return False
        cdef bint is_settled = self.candidates.settle(box[:, 0])
        self.follow_incumbent()
        if is_settled and self.lifted.leaves_the_floats(box):
            # The function's value may then be far from the formula's, so only intervals count.
            return not self.bounder.propagator.tighten(box.copy())
        return is_settled
