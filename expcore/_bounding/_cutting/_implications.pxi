"""Cuts from what each value of a binary implies, as propagation finds it.

If a·z ≥ r always holds, and a·z ≥ m wherever the binary t is 1, then a·z ≥ r + (m − r) t. On a
column's bound that gives an implied bound, and when it is repeated a clique. On a row with a large
constant it gives the least one that will do, and on a tangent to an on/off term a perspective cut.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs

from expcore._bounding._interval cimport Interval, between, clip, down, exactly
from expcore._bounding._propagation cimport Propagator

cdef const Py_ssize_t MOST_IMPLIED = 2_000_000  # intervals, in all the boxes
cdef const Py_ssize_t MOST_LIFTS = 30           # of one inequality
cdef const double LEAST_TRUTH = 1e-3


@cython.final
cdef class Implications:
    cdef CutPool pool
    cdef const double[:, ::1] root
    cdef Py_ssize_t columns, count
    cdef Py_ssize_t[::1] variables  # literal k says that variables[k] is k % 2
    cdef double[:, :, ::1] boxes
    cdef Py_ssize_t[::1] fractional       # the literals that are partly true at z
    cdef Py_ssize_t fractional_count
    cdef Inequality work

    def __init__(self, CutPool pool, Propagator propagator, root, binaries, check_clock):
        """The cutoff takes no part, so that the cuts hold at every feasible point of the box."""
        self.pool, self.root, self.columns = pool, root, pool.lifted.columns
        binaries = binaries[: MOST_IMPLIED // (2 * self.columns)]
        self.variables, self.count = np.repeat(binaries, 2), 2 * len(binaries)
        boxes = np.tile(root, (self.count, 1, 1))
        self.boxes, self.fractional = boxes, np.zeros(self.count, np.intp)
        self.work = Inequality(self.columns)
        cutoff, propagator.cutoff = propagator.cutoff, INFINITY
        try:
            for k in range(self.count):
                check_clock()
                boxes[k, self.variables[k]] = k % 2
                if not propagator.tighten(boxes[k]):
                    boxes[k] = root
        finally:
            propagator.cutoff = cutoff

    cdef inline double truth(self, Py_ssize_t k, const double* z) noexcept nogil:
        return z[self.variables[k]] if k & 1 else 1 - z[self.variables[k]]

    cdef inline const Interval* box_of(self, Py_ssize_t k) noexcept nogil:
        return <const Interval*>&self.boxes[k, 0, 0]

    cdef void find_fractional(self, const double* z) noexcept nogil:
        cdef Py_ssize_t k
        self.fractional_count = 0
        for k in range(self.count):
            self.fractional[self.fractional_count] = k
            self.fractional_count += LEAST_TRUTH < self.truth(k, z) < 1 - LEAST_TRUTH

    cdef void switch_on(self, const double* z, double* on) noexcept nogil:
        """z as a mix of an off and an on state: the latter, for each column that a switch fixes."""
        cdef Py_ssize_t j, k
        cdef double off
        cdef Interval x
        self.find_fractional(z)
        for j in range(self.columns):
            on[j], off = z[j], 0
            for k in self.fractional[:self.fractional_count]:
                x = self.box_of(k)[j]
                if self.truth(k, z) > off and (
                    x.hi - x.lo <= 1e-6 * (self.root[j, 1] - self.root[j, 0]) < INFINITY
                ):
                    off = self.truth(k, z)
                    on[j] = clip(
                        (z[j] - off * x.lo) / (1 - off), between(self.root[j, 0], self.root[j, 1])
                    )

    cdef int offer_all(self, GlobalCuts cuts, const double* z, double least_depth) except -1 nogil:
        cdef Py_ssize_t j, row, side
        cdef double sign, limit
        self.find_fractional(z)
        if not self.fractional_count:
            return 0
        for side in range(2):
            sign = 1 - 2 * side
            for j in range(self.columns):
                if fabs(self.root[j, side]) < INFINITY:
                    self.work.begin(sign * self.root[j, side])
                    self.work.add(j, exactly(sign))
                    self.lift(cuts, z, least_depth)
            for row in range(1, self.pool.rows):
                limit = self.pool.row_range[row, side]
                if fabs(limit) < INFINITY:
                    self.work.begin(sign * limit)
                    self.work.add_row(self.pool, row, sign)
                    self.lift(cuts, z, least_depth)
        return 0

    cdef int lift(self, GlobalCuts cuts, const double* z, double least_depth) except -1 nogil:
        """Each time by the literal that takes most from the slack at z."""
        cdef Py_ssize_t j, k, best, lifts
        cdef double a, rise, most, size = fabs(self.work.limit.lo)
        cdef const Interval* box
        for lifts in range(MOST_LIFTS):
            best, most = -1, 0
            for k in self.fractional[:self.fractional_count]:
                box, rise = self.box_of(k), -self.work.limit.lo
                for j in self.work.support[:self.work.count]:
                    a = self.work.of[j].lo
                    rise += a * (box[j].lo if a > 0 else box[j].hi)
                if rise * self.truth(k, z) > most and rise > 1e-7 * size + 1e-9:
                    best, most = k, rise * self.truth(k, z)
            if best < 0:
                break
            rise = down(self.work.least_on(self.box_of(best)) - self.work.limit.lo)
            if not 0 < rise < INFINITY:
                break
            self.work.add(self.variables[best], exactly(-rise if best & 1 else rise))
            self.work.limit = exactly(
                self.work.limit.lo if best & 1 else down(self.work.limit.lo + rise)
            )
            size += rise
        return cuts.offer(self.work, z, least_depth) if lifts else 0
