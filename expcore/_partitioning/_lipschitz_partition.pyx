"""Step 1's partition when f has a known Lipschitz constant.

Each rectangle has a lower bound: no solution in it has a lower f. The rectangles that were never
ruled out cover every solution, whether they are in a heap, being divided, discarded or too
small to cut, so the least bound is a valid bound at any moment.

Sides are measured by how far f can change along them. The longest in that measure is cut,
and a size class is a narrow range of that measure's norm.
"""

from libc.math cimport INFINITY, log
from libc.stdint cimport int32_t, uint8_t
from libc.stdlib cimport free

from expcore._base._heap cimport Entry, pop
from expcore._base._memory cimport resize, roomy
from expcore._evaluation._evaluator cimport Evaluator, Merit
from expcore._partitioning._partition cimport UNCUTTABLE, Division, Partition, SideCut
from expcore._partitioning._penalised_partition cimport PenalisedPartition

import numpy as np

include "_lipschitz.pxi"

cdef const int THIRDS = 40  # classes reach down to 3^−40 of the box
# Classes within a factor of 3 in size, for each free variable up to a limit. More classes tell
# sizes apart better, and put more rectangles on the hull in each iteration.
cdef const Py_ssize_t CLASSES_PER_VARIABLE = 2, MOST_COUNTED_VARIABLES = 8
# So that a size on the edge of a class does not fall short of it.
cdef const double CLASS_ROUNDING = 1e-6
# A side counts as at least this share of the steepest, so that it is cut in the end. A nonlinear
# row may hang on a variable that f hardly feels, so with rows that comes sooner.
cdef const double LEAST_SHARE = 1e-4, LEAST_SHARE_WITH_ROWS = 0.1


cdef struct Bound:
    double value     # inf once the rectangle is gone, ruled out, or a point that is known
    int32_t anchor   # the stored point that the bound comes from, or −1
    bint discarded   # out of the heaps only because its bound reached the incumbent


cdef class LipschitzPartition(PenalisedPartition):
    cdef Lipschitz lipschitz
    cdef Bound* bounds            # one a rectangle
    cdef Py_ssize_t bounded       # rectangles that have theirs; the rest are being sampled
    cdef Py_ssize_t bound_capacity
    cdef readonly double least_discarded  # the least bound of a discarded rectangle
    cdef bint is_lattice          # whether a rectangle that cannot be cut is one point
    cdef double classes_per_third
    cdef double[::1] shares       # each side's length in the whole box, at most 1
    cdef double least_share       # so that every side is cut in the end
    cdef double whole_size        # the norm of the box's sides
    cdef double[::1] half_widths  # of the box, in the user's values
    cdef double[::1] sides        # scratch

    def __init__(self, Evaluator evaluator, Merit merit, integer, Lipschitz lipschitz):
        box = np.array([evaluator.lower, evaluator.upper])
        is_free = box[0] < box[1]
        counted = min(max(is_free.sum(), 1), MOST_COUNTED_VARIABLES)
        self.classes_per_third = CLASSES_PER_VARIABLE * counted
        PenalisedPartition.__init__(self, evaluator, merit, integer)
        self.lipschitz, self.least_discarded = lipschitz, INFINITY
        self.is_lattice = np.all(integer[is_free])
        if evaluator.listed is not None:
            box = np.array([evaluator.listed.values(corner) for corner in box])
        half_widths = box[1] / 2 - box[0] / 2
        slopes = np.array(lipschitz.slopes)
        shares = slopes / (slopes.max() or 1) * half_widths
        self.half_widths, self.shares = half_widths, shares / (shares.max() or 1)
        self.least_share = LEAST_SHARE_WITH_ROWS if evaluator.m else LEAST_SHARE
        self.sides = np.empty(self.n)

    def __dealloc__(self):
        free(self.bounds)

    cdef int lay_out_classes(self) except -1:
        cdef Py_ssize_t k, total = <Py_ssize_t>(THIRDS * self.classes_per_third)
        self.allocate_classes(total)
        for k in range(total):
            self.sizes[k] = 3.0 ** (-k / self.classes_per_third)
        return 0

    cdef bint narrow(self, double* low, double* high) noexcept nogil:
        return self.evaluator.polytope.enclose(low, high)

    cdef inline double cutoff(self) noexcept nogil:
        """The bound from which a rectangle is discarded."""
        cdef Py_ssize_t best = self.evaluator.best
        if best < 0 or self.evaluator.store.violations[best] > 0 or not self.lipschitz.holds:
            return INFINITY
        return self.evaluator.store.outputs[best * self.evaluator.store.width]

    cdef inline Py_ssize_t sample_of(self, Py_ssize_t rectangle) noexcept nogil:
        if self.samples[rectangle].rounded >= 0:
            return self.samples[rectangle].rounded
        return self.samples[rectangle].relaxed

    cdef void measure(self, Py_ssize_t rectangle) noexcept nogil:
        """Write the length of each side to `sides`: 0 for one that cannot be cut."""
        cdef const uint8_t* levels = self.levels + rectangle * self.n
        cdef double* low = &self.low[0]
        cdef double* high = &self.high[0]
        cdef double part
        cdef Py_ssize_t i
        self.corners(rectangle, low, high)
        for i in range(self.n):
            if levels[i] >= UNCUTTABLE:
                self.sides[i] = 0
            elif self.integer[i]:
                self.sides[i] = (high[i] - low[i]) / (self.upper[i] - self.lower[i])
            else:
                self.sides[i] = self.thirds[levels[i]]
        if not self.lipschitz.holds:
            return
        if self.evaluator.listed is not None:
            self.evaluator.listed.to_values(low, low)
            self.evaluator.listed.to_values(high, high)
        for i in range(self.n):
            part = self.sides[i]
            if part and self.integer[i] and self.half_widths[i]:
                part = (0.5 * high[i] - 0.5 * low[i]) / self.half_widths[i]
            self.sides[i] = max(self.shares[i] * part, self.least_share * self.sides[i])

    cdef void raise_bound(
        self, Py_ssize_t rectangle, const Py_ssize_t* points, Py_ssize_t count
    ) noexcept nogil:
        """Take the best bound that these stored points give, where the linear rows allow."""
        cdef Bound* bound = self.bounds + rectangle
        cdef double* low = &self.low[0]
        cdef double* high = &self.high[0]
        cdef double value
        cdef Py_ssize_t k
        self.corners(rectangle, low, high)
        if self.evaluator.polytope.rows and not self.narrow(low, high):
            bound.value = INFINITY
            return
        if self.evaluator.listed is not None:
            self.evaluator.listed.to_values(low, low)
            self.evaluator.listed.to_values(high, high)
        for k in range(count):
            if points[k] < 0:
                continue
            value = self.lipschitz.lower_bound(points[k], low, high)
            if value > bound.value:
                bound.value, bound.anchor = value, <int32_t>points[k]

    cdef bint discard(self, Py_ssize_t rectangle) noexcept nogil:
        """Mark a rectangle as discarded if it cannot beat the incumbent."""
        cdef Bound* bound = self.bounds + rectangle
        bound.discarded = bound.value >= self.cutoff()
        if bound.discarded:
            self.least_discarded = min(self.least_discarded, bound.value)
        return bound.discarded

    cdef int place(self, Py_ssize_t rectangle, double key) except -1 nogil:
        """File, discard or retire a rectangle that has its bound."""
        cdef double size, size_class
        self.measure(rectangle)
        size = self.lipschitz.norm(&self.sides[0])
        if key == INFINITY or (size == 0 and self.is_lattice):
            self.bounds[rectangle].value = INFINITY
        if size == 0 or self.bounds[rectangle].value == INFINITY or self.discard(rectangle):
            return 0
        self.whole_size = self.whole_size or size
        size_class = self.classes_per_third * log(self.whole_size / size) / log(3) + CLASS_ROUNDING
        return self.file(rectangle, key, <Py_ssize_t>min(max(size_class, 0), self.classes - 1))

    cdef int sample(self, Py_ssize_t first, Py_ssize_t count, double* keys) except -1 nogil:
        if first + count > self.bound_capacity:
            resize(&self.bounds, roomy(first + count), sizeof(Bound))
            self.bound_capacity = roomy(first + count)
        return PenalisedPartition.sample(self, first, count, keys)

    cdef int start(self) except -1 nogil:
        cdef Py_ssize_t point
        Partition.start(self)
        point = self.sample_of(0)
        self.bounds[0] = Bound(-INFINITY, -1, False)
        self.raise_bound(0, &point, 1)
        self.live -= self.heaps[0].size
        self.heaps[0].size = 0
        self.place(0, self.keys[0])
        self.bounded = 1
        return 0

    cdef int iterate(self, double threshold, Py_ssize_t most) except -1 nogil:
        cdef Py_ssize_t k
        for k in range(self.largest, self.smallest + 1):
            while self.heaps[k].size and self.discard(self.heaps[k].entries[0].index):
                pop(self.heaps + k)
                self.live -= 1
        return Partition.iterate(self, threshold, most)

    cdef Py_ssize_t find_hull(self, double threshold) noexcept nogil:
        """Leave out the large rectangles that only a slope beyond the constant would favour."""
        cdef Py_ssize_t k, count = Partition.find_hull(self, threshold), skipped = 0, point
        cdef Entry large, small
        cdef double gap, penalty
        # Until there is a solution the keys may be violations, which the constant does not bound.
        while skipped + 1 < count and self.lipschitz.holds and self.merit.level < INFINITY:
            large = self.heaps[self.hull[skipped]].entries[0]
            small = self.heaps[self.hull[skipped + 1]].entries[0]
            point = self.sample_of(small.index)
            if point < 0 or not small.key <= self.worst_key:
                break
            # The bounds are the bounds at that very slope. The smaller one keeps what its key
            # adds to f, or rectangles that break a row could hold up all others for ever.
            gap = self.bounds[large.index].value - self.bounds[small.index].value
            penalty = max(small.key - self.merit.scaled(point), 0)
            if not gap / self.merit.spread > penalty:
                break
            skipped += 1
        for k in range(skipped, count):
            self.hull[k - skipped] = self.hull[k]
        return count - skipped

    cdef int plan_division(self, Py_ssize_t size_class) except -1 nogil:
        self.reserve(1)
        cdef Entry top = pop(self.heaps + size_class)
        cdef Py_ssize_t i, side = 0
        self.measure(top.index)
        for i in range(1, self.n):
            if self.sides[i] > self.sides[side] or (
                self.sides[i] == self.sides[side] and self.side_cuts[i] < self.side_cuts[side]
            ):
                side = i
        self.plan_cut(top.index, side)
        self.divisions[self.division_count] = Division(top.index, top.key, size_class, 1, 0, 0)
        self.division_count += 1
        return 0

    cdef int divide(self, Division* division, SideCut* cut, Py_ssize_t first) except -1 nogil:
        cdef Py_ssize_t child, parent = division.rectangle
        cdef Py_ssize_t points[4]
        points[0], points[1] = self.sample_of(cut.child), self.sample_of(cut.child + 1)
        points[2], points[3] = self.sample_of(parent), self.bounds[parent].anchor
        for child in range(cut.child, cut.child + 2):
            self.lipschitz.compare(self.sample_of(child), points[2])
            self.lipschitz.compare(self.sample_of(child), points[3])
            self.bounds[child] = self.bounds[parent]
            self.raise_bound(child, points, 4)
            self.place(child, self.keys[child - first])
        # Only now may the parent's bound stop covering its children.
        self.bounded = cut.child + 2
        if not cut.keeps_parent:
            self.bounds[parent].value = INFINITY
            return 0
        self.levels[parent * self.n + cut.side] = cut.middle_level
        self.raise_bound(parent, points, 4)
        return self.place(parent, division.key)

    def least_bound(self):
        """No solution that has not been evaluated has a lower f."""
        cdef double least = INFINITY if self.bounded else -INFINITY
        cdef Py_ssize_t rectangle
        for rectangle in range(self.bounded):
            least = min(least, self.bounds[rectangle].value)
        return least

    def reconsider(self):
        """File the live and the discarded rectangles anew, as the constant or incumbent fell."""
        cdef Py_ssize_t k, j, rectangle
        for k in range(self.classes):
            for j in range(self.heaps[k].size):
                self.bounds[self.heaps[k].entries[j].index].discarded = True
            self.heaps[k].size = 0
        self.live, self.least_discarded = 0, INFINITY
        if not self.lipschitz.holds:
            self.sides[:] = 1
            self.whole_size = self.lipschitz.norm(&self.sides[0])
        for rectangle in range(self.bounded):
            if self.bounds[rectangle].discarded:
                self.place(rectangle, self.current_key(rectangle))
