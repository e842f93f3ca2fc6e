"""Depth-first branch and bound over the dual active-set method, for small dense problems.

It has no cuts and no presolve, but a node costs microseconds, it takes a Hessian, and it can
skip given assignments of general integers, which a MILP cannot state in linear rows.
"""

cimport cython
from libc.math cimport INFINITY, fabs, floor
from libc.string cimport memcmp, memcpy

from expcore._base._rounding cimport nearest_integer

import numpy as np

# Nearer to an integer than this, a branching would gain next to nothing.
cdef const double WHOLE = 1e-6
cdef const Py_ssize_t SNAPSHOT_DOUBLES = 2**22  # in all, which limits the depth
# Levels for each integer, and beside them. A general integer may be branched on more than once.
cdef const Py_ssize_t DEPTH_PER_INTEGER = 3, SPARE_DEPTH = 10
cdef const double LEAST_GAIN = 1e-9  # a solution must be better by more than rounding, also near 0
# The mean rise stands in for an integer's own pseudocost, with the weight of this many branchings:
# more is steadier, and slower to tell integers apart. Its first value need only be positive.
cdef const double PRIOR_WEIGHT = 0.3, FIRST_RISE = 1e-3
cdef const double LEAST_RISE = 1e-3  # mean rises, so that a side with none does not zero the score
# A child that fails counts as this many mean rises at most: its own may be infinite.
cdef const double FAILED_RISE = 10
cdef const double LEAST_DISTANCE = 0.1  # a rise over a shorter one would swamp the pseudocost


@cython.final
cdef class Tree:
    cdef DualActiveSet qp
    cdef const Py_ssize_t[::1] integers
    cdef const double[:, ::1] excluded
    cdef double[::1] assignment, best_x
    cdef double[:, ::1] snapshots
    cdef double[:, :, ::1] pseudocosts  # by integer and direction: the sum of rises, and the count
    cdef double mean_rise               # for a unit's move, over all branchings so far
    cdef double bar                     # only an objective below this is of interest
    cdef double gap
    cdef Py_ssize_t nodes, most_nodes
    cdef bint found, complete

    cdef double estimate(self, Py_ssize_t k, int up) noexcept nogil:
        return (self.pseudocosts[k, up, 0] + PRIOR_WEIGHT * self.mean_rise) / (
            self.pseudocosts[k, up, 1] + PRIOR_WEIGHT
        )

    cdef Py_ssize_t fractional_integer(self) noexcept nogil:
        """The integer whose branching should raise the bound most, or −1 if all are whole."""
        cdef Py_ssize_t k, chosen = -1
        cdef double value, part, score, best = -1, least = LEAST_RISE * self.mean_rise
        for k in range(self.integers.shape[0]):
            value = self.qp.x[self.integers[k]]
            self.assignment[k] = nearest_integer(value)
            if fabs(value - self.assignment[k]) > WHOLE:
                part = value - floor(value)
                score = (part * self.estimate(k, 0) + least) * (
                    (1 - part) * self.estimate(k, 1) + least
                )
                if score > best:
                    chosen, best = k, score
        return chosen

    cdef bint is_excluded(self) noexcept nogil:
        cdef size_t size = self.integers.shape[0] * sizeof(double)
        cdef Py_ssize_t row
        for row in range(self.excluded.shape[0]):
            if not memcmp(&self.excluded[row, 0], &self.assignment[0], size):
                return True
        return False

    cdef void explore(self, Py_ssize_t depth, double value) noexcept nogil:
        """Search below the solved node that the QP holds, whose objective is `value`."""
        cdef Py_ssize_t k = self.fractional_integer(), bounds
        cdef double x
        if k >= 0:
            x = self.qp.x[self.integers[k]]
            self.branch(depth, value, k, floor(x), x > self.assignment[k])
            return
        if not self.is_excluded():
            value = self.qp.objective()
            self.bar, self.found = value - self.gap * fabs(value) - LEAST_GAIN, True
            memcpy(&self.best_x[0], &self.qp.x[0], self.qp.n * sizeof(double))
            return
        # Close in on the excluded assignment: all that is cut away from it gets searched.
        for k in range(self.integers.shape[0]):
            bounds, x = self.qp.m + self.integers[k], self.assignment[k]
            if self.qp.lower[bounds] < self.qp.upper[bounds]:
                if x < self.qp.upper[bounds]:
                    self.branch(depth, value, k, x, True)
                else:
                    self.branch(depth, value, k, x - 1, False)
                return

    cdef void branch(
        self, Py_ssize_t depth, double value, Py_ssize_t k, double below, bint down_first
    ) noexcept nogil:
        cdef size_t size = self.qp.state.shape[0] * sizeof(double)
        cdef Py_ssize_t q = self.qp.q, variable = self.integers[k]
        cdef double x = self.qp.x[variable], distance, rise
        cdef int child, up
        cdef bint solved
        if depth == self.snapshots.shape[0]:
            self.complete = False
            return
        memcpy(&self.snapshots[depth, 0], &self.qp.state[0], size)
        for child in range(2):
            if value >= self.bar:
                return
            if self.nodes >= self.most_nodes:
                self.complete = False
                return
            if child:
                memcpy(&self.qp.state[0], &self.snapshots[depth, 0], size)
            up = child == down_first
            self.nodes += 1
            self.qp.q, self.qp.rise, self.qp.cutoff = q, 0, self.bar - value
            solved = self.qp.bound(variable, 1 if up else -1, below + up)
            distance = fabs(below + up - x)
            if distance > WHOLE:
                rise = min(self.bar - value, FAILED_RISE * self.mean_rise)
                rise = self.qp.rise if solved else rise
                rise /= max(distance, LEAST_DISTANCE)
                self.pseudocosts[k, up, 0] += rise
                self.pseudocosts[k, up, 1] += 1
                if solved:
                    self.mean_rise += (rise - self.mean_rise) / (self.nodes + 1)
            if solved:
                self.explore(depth + 1, value + self.qp.rise)


def solve_miqp(hessian, gradient, rows, lower, upper, integer, excluded, gap, most_nodes):
    """`solve_qp` with whole `integer` variables that match no row of `excluded`.

    Their bounds must be whole. Return the best x found, or None;
    whether the search was complete, to within the relative `gap`; and its nodes.
    """
    cdef Tree tree = Tree()
    tree.qp = DualActiveSet(hessian, gradient, rows, lower, upper)
    tree.integers = np.flatnonzero(integer)
    cdef Py_ssize_t count = tree.integers.shape[0], size = tree.qp.state.shape[0]
    tree.excluded = np.ascontiguousarray(excluded, dtype=float).reshape(-1, count) + 0.0
    tree.assignment, tree.best_x = np.zeros(count), np.zeros(tree.qp.n)
    depth = min(DEPTH_PER_INTEGER * count + SPARE_DEPTH, SNAPSHOT_DOUBLES // size)
    tree.snapshots = np.empty((depth, size))
    tree.pseudocosts, tree.mean_rise = np.zeros((count, 2, 2)), FIRST_RISE
    tree.bar, tree.gap, tree.most_nodes, tree.complete = INFINITY, gap, most_nodes, True
    with nogil:
        if tree.qp.start() and tree.qp.solve():
            tree.explore(0, tree.qp.objective())
    return np.array(tree.best_x) if tree.found else None, tree.complete, tree.nodes
