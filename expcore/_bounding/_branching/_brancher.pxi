"""Chooses where to split a box."""

import numpy as np

from libc.math cimport INFINITY, fabs
from libc.stdint cimport uint8_t

from expcore._bounding._interval cimport Interval, clip, greater, is_bounded, lesser
from expcore._bounding._lifted cimport Lifted, floats

# A variable's history is trusted after this many splits on each side. Until then, up to
# MOST_TRIALS variables a node have both halves solved (reliability branching).
cdef const double RELIABLE = 2
cdef const Py_ssize_t MOST_TRIALS = 6
# A split's score is the product of its sides' expected rises. Each gets this share of the usual
# rise, so that a side with no history, or with no rise, does not blank out the other.
cdef const double PRIOR = 1e-3
# Stands for a distance or a total rise of 0, so that quotients stay defined.
cdef const double TINY = 1e-9
# An unbounded side is split ever further out by this factor, so that a few splits reach any
# scale. They stop about where the floats no longer hold every whole number.
cdef const double OUTWARD = 10, FARTHEST = 1e15
# Beside a pole no box has a bound, and splitting could go on for ever. It stops at this share of
# a range, which is near its rounding. The proof is then lost, so later boxes stop far sooner.
cdef const double FINEST = 1e-14, FINEST_WITHOUT_PROOF = 1e-2


cdef inline bint is_open(Interval x) noexcept nogil:
    return (x.lo < FARTHEST and x.hi > -FARTHEST) or is_bounded(x)


cdef class Brancher:
    cdef readonly Bounder _bounder
    cdef Lifted lifted
    cdef const uint8_t[::1] is_needed, is_pole
    # For each variable and side: the total rise of the bound per unit of distance, and a count.
    cdef double[::1] rise, count
    cdef double all_rises, all_counts, finest

    def __init__(self, Bounder bounder):
        self._bounder, self.lifted, self.finest = bounder, bounder.lifted, FINEST
        self.is_needed, self.is_pole = bounder.formulation.is_needed, bounder.formulation.is_pole
        self.rise, self.count = np.zeros((2, 2 * self.lifted.n))

    cdef void update_pseudocosts(self, Node node) noexcept:
        """Records what the split that made this node has gained."""
        cdef double rise = lesser(node.bound, self._bounder.enough) - node.before
        if node.origin >= 0 and 0 <= rise < LARGEST_SCORE:
            self.rise[node.origin] += rise / node.distance
            self.count[node.origin] += 1
            self.all_rises += rise / node.distance
            self.all_counts += 1

    cpdef list split(self, Node node, bint has_point):
        """Two children that cover the node, the more promising first; none if it is too small."""
        cdef Diagnosis found = self._bounder.diagnosis
        cdef const Interval* x = self.lifted.intervals(node.box)
        cdef const Interval* root = self.lifted.intervals(self._bounder.root)
        cdef const double* z = floats(self._bounder.z, self.lifted.columns)
        cdef Py_ssize_t j, best = -1
        cdef double score, highest = 0
        cdef bint is_wanted
        if has_point and found.fractional_count:
            return self.split_fractional(node, z)
        if has_point and (j := self.lifted.misread_column(z, x)) >= 0 and is_open(x[j]):
            return self.split_range(node, j, z)
        if has_point and node.bound > -INFINITY:
            found.score_errors(z, x, root)
            for j in range(self.lifted.columns):
                if found.score[j] > highest and is_open(x[j]):
                    best, highest = j, found.score[j]
            if best >= 0:
                return self.split_range(node, best, z)
        # Nothing tells why the bound falls short. The widest side is the one to ensure progress.
        if node.bound == -INFINITY:
            for j in range(self.lifted.columns):
                if self.is_pole[j] and x[j].lo < 0 < x[j].hi:
                    return self._children(node, j, 0, 0)
        for j in range(self.lifted.n):
            is_wanted = self.is_needed[j] or self.lifted.is_discrete(j)
            score = share(self.lifted, j, x, root) if is_wanted and is_open(x[j]) else 0
            if node.bound == -INFINITY:
                score *= 0 if score < self.finest else 1 if is_bounded(x[j]) else 2
            if score > highest:
                best, highest = j, score
        if best >= 0:
            return self.split_range(node, best, NULL)
        if node.bound == -INFINITY:
            self.finest = FINEST_WITHOUT_PROOF
        return []

    cdef list split_fractional(self, Node node, const double* z):
        cdef Fractional* fractional = self._bounder.diagnosis.fractional
        cdef Py_ssize_t k, side, at, count = self._bounder.diagnosis.fractional_count
        cdef double rise, least = PRIOR * (self.all_rises + TINY) / (self.all_counts + 1)
        cdef Fractional* candidate
        cdef Fractional* tried = NULL  # the best of those that had strong branching
        cdef list children, tried_children = None
        cdef Node child
        for k in range(count):
            candidate = &fractional[k]
            candidate.distance[0] = greater(fabs(candidate.below - z[candidate.variable]), TINY)
            candidate.distance[1] = greater(fabs(candidate.above - z[candidate.variable]), TINY)
            rise = candidate.distance[0] + candidate.distance[1]
            candidate.score, candidate.is_unreliable = 1, False
            for side in range(2):
                at = 2 * candidate.variable + side
                candidate.distance[side] /= rise
                candidate.score *= least + (
                    candidate.distance[side] * (self.rise[at] + least) / (self.count[at] + PRIOR)
                )
                candidate.is_unreliable |= self.count[at] < RELIABLE
        for _ in range(MOST_TRIALS):
            candidate = best_candidate(fractional, count, True)
            if candidate == NULL:
                break
            children = self.children_of(node, candidate)
            candidate.score, candidate.is_unreliable = 1, False
            for child in children:
                self.strong_branch(child)
                rise = child.bound - node.bound if child.bound > -INFINITY else 0
                candidate.score *= lesser(rise, LARGEST_SCORE) + least
            for child in children:
                if child.bound >= self._bounder.enough:
                    return children
            if tried == NULL or candidate.score > tried.score:
                tried, tried_children = candidate, children
        candidate = best_candidate(fractional, count, False)
        if tried != NULL and tried.score >= candidate.score:
            candidate, children = tried, tried_children
        else:
            children = self.children_of(node, candidate)
        if candidate.distance[0] >= 0.5:
            children.reverse()
        return children

    cdef list children_of(self, Node node, const Fractional* candidate):
        children = self._children(node, candidate.variable, candidate.below, candidate.above)
        cdef Py_ssize_t side = 0
        cdef Node child
        for child in children:
            child.origin, child.distance = 2 * candidate.variable + side, candidate.distance[side]
            side += 1
        return children

    cdef int strong_branch(self, Node child) except -1:
        cdef double bound = INFINITY
        if self._bounder.propagator.tighten(child.box):
            bound = self._bounder.on_objective(self._bounder.solve(child.box))
        child.bound = greater(bound, child.bound)
        self.update_pseudocosts(child)
        return 0

    cdef list split_range(self, Node node, Py_ssize_t j, const double* z):
        cdef Interval x = self.lifted.intervals(node.box)[j]
        cdef double at
        if x.hi - x.lo < INFINITY:
            # Near the LP's point, which both halves then cut off, but never near an end.
            at = x.lo / 2 + x.hi / 2
            if z != NULL:
                at = at / 2 + clip(z[j], x) / 2
        elif x.lo < 0 < x.hi:
            at = 0
        else:
            at = OUTWARD * x.lo + 1 if x.hi == INFINITY else OUTWARD * x.hi - 1
        if self.is_pole[j] and x.lo < 0 < x.hi:
            at = 0
        cdef double below, above
        below, above = self.lifted.split(j, x.lo, at, x.hi)
        cdef list children = self._children(node, j, below, above)
        if not (x.hi == INFINITY if z == NULL else z[j] <= below):
            children.reverse()
        return children

    cpdef list _children(self, Node node, Py_ssize_t j, double below, double above):
        cdef Node low = new_node(node.box.copy(), node.bound, node.depth + 1)
        cdef Node high = new_node(node.box.copy(), node.bound, node.depth + 1)
        self.lifted.intervals(low.box)[j].hi = below
        self.lifted.intervals(high.box)[j].lo = above
        low.before = high.before = node.bound
        return [low, high]


cdef Fractional* best_candidate(Fractional* among, Py_ssize_t count, bint for_trial) noexcept nogil:
    cdef Fractional* best = NULL
    cdef Py_ssize_t k
    for k in range(count):
        if among[k].is_unreliable or not for_trial:
            if best == NULL or among[k].score > best.score:
                best = &among[k]
    return best
