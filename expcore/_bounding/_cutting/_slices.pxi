"""Cuts close to the convex envelope of any term in one variable, however many dips it has.

The variable's range is cut into slices. On each, interval arithmetic gives a few corners such
that a line below them is below the term. The cut is an edge of the corners' lower hull.
"""

import numpy as np

from libc.math cimport INFINITY, nextafter

from expcore._bounding._interval cimport (
    Interval, clip, exactly, is_bounded, is_empty, lesser, minus, plus, scaled, times
)

cdef enum:
    SLICES = 32  # more come closer to the envelope, and each costs a pass over the term


cdef class SliceCuts(AlphaCuts):
    cdef double[:, ::1] corners  # (x, y), by rising x

    def __init__(self, pool, terms, sides, root):
        AlphaCuts.__init__(self, pool, terms, sides, root)
        self.corners = np.zeros((3 * SLICES, 2))

    cdef int cut(
        self, Term term, double sign, const double* z, const Interval* box
    ) except -1 nogil:
        cdef Py_ssize_t i, count, j = term.steps[0]
        cdef Operand operand
        cdef Claim claim = new_claim(term.column, sign, 1, &operand)
        cdef double slope, lowest = INFINITY
        operand.column, operand.at, operand.region = j, clip(z[j], box[j]), box[j]
        if not 0 < box[j].hi - box[j].lo < INFINITY:
            return False
        if self.values(term, sign, exactly(operand.at)).lo <= sign * z[term.column]:
            return False
        count = self.find_corners(term, sign, box[j])
        if count < 2:
            return False
        slope = self.hull_slope(count, operand.at)
        for i in range(count):
            lowest = lesser(lowest, minus(
                exactly(self.corners[i, 1]),
                scaled(slope, minus(exactly(self.corners[i, 0]), exactly(operand.at))),
            ).lo)
        claim.value, operand.slope = exactly(lowest), exactly(slope)
        return self.pool.add(&claim, z, False)

    cdef Interval values(self, Term term, double sign, Interval x) noexcept nogil:
        """sign * term on x, which is left in the scratch box. Empty if it is defined nowhere."""
        cdef Interval* scratch = <Interval*>&self.point[0, 0]
        cdef Py_ssize_t step
        scratch[term.steps[0]] = x
        for step in range(1, term.steps.shape[0]):
            x = scratch[term.steps[step]] = self.lifted.forward(term.steps[step], scratch)
            if is_empty(x):
                return x
        return scaled(sign, x)

    cdef Py_ssize_t find_corners(self, Term term, double sign, Interval whole) noexcept nogil:
        """Returns their number, or 0 if the term has no lower bound."""
        cdef Py_ssize_t piece, i, count = 0, j = term.steps[0]
        cdef const Interval* jet
        cdef Interval x, y, slope, centre
        cdef double middle, end = whole.lo
        cdef double[3] at
        cdef double[3] below
        for piece in range(1, SLICES + 1):
            x.lo = end
            end = whole.lo + (whole.hi - whole.lo) / SLICES * piece
            x.hi = end = whole.hi if piece == SLICES else lesser(end, whole.hi)
            x = self.lifted.snap(j, x)
            if self.lifted.is_discrete(j):
                end = nextafter(end, INFINITY)
            y = x if is_empty(x) else self.values(term, sign, x)
            if is_empty(y):
                continue
            middle = clip(x.lo / 2 + x.hi / 2, x)
            at[0], at[1], at[2] = x.lo, middle, x.hi
            below[0] = below[1] = below[2] = y.lo
            jet = self.expand(term, <Interval*>&self.point[0, 0], False) if x.lo < x.hi else NULL
            if jet != NULL and is_bounded(jet[1]):
                # The mean-value form errs by the square of the width, not by the width.
                slope, centre = scaled(sign, jet[1]), self.values(term, sign, exactly(middle))
                for i in range(3):
                    below[i] = plus(centre, times(slope, minus(exactly(at[i]), exactly(middle)))).lo
                if is_empty(centre) or below[0] / 2 + below[2] / 2 < y.lo:
                    below[0] = below[1] = below[2] = y.lo
            for i in range(3):
                if below[i] == -INFINITY:
                    return 0
                self.corners[count, 0], self.corners[count, 1] = at[i], below[i]
                count += 1
        return count

    cdef double hull_slope(self, Py_ssize_t count, double at) noexcept nogil:
        """The slope at `at` of the corners' lower hull, by wrapping it from the left."""
        cdef Py_ssize_t i, following, current = 0
        cdef double rise, run, slope = 0
        for i in range(count):
            if self.corners[i, 0] == self.corners[0, 0]:
                current = i if self.corners[i, 1] < self.corners[current, 1] else current
        while True:
            following = -1
            for i in range(current + 1, count):
                run = self.corners[i, 0] - self.corners[current, 0]
                rise = self.corners[i, 1] - self.corners[current, 1]
                if run > 0 and (following < 0 or rise <= slope * run):
                    following, slope = i, rise / run
            if following < 0 or self.corners[following, 0] >= at:
                return slope
            current = following
