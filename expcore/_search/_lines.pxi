"""Searches along the axes through the incumbent, near it and across the whole range.

A variable that keeps failing is visited ever more seldom, so the effort goes where it pays.
"""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, floor, pow

from expcore._base._blocks cimport doubles, zeros
from expcore._base._random cimport uniform
from expcore._base._rounding cimport nearest_integer
from expcore._base._vectors cimport copy
from expcore._evaluation._evaluator cimport Evaluator
from expcore._evaluation._reading cimport Turn, goes_on, half_width, turn_of, x_of
from expcore._search._search cimport Search, maturity

import numpy as np

cdef enum:
    BATCH = 8       # points on a line that is too long to list, and the least in a batch
    SHORT_LINE = 16  # an integer with at most this many other values has them all tried

# Modest: it pays only on nearly separable functions, and then earns a larger share.
cdef const double LINES_WEIGHT = 2.5
cdef const double GOLDEN = 0.6180339887498949
cdef const Py_ssize_t REQUESTS_PER_EVALUATION = 3
# The near points are this many pairs, each closer by this ratio, which leaves a pair of a batch
# for the far ones. After a failure the next pairs go on where these ended.
cdef const Py_ssize_t NEAR_PAIRS = 3
cdef const double RATIO = 3
cdef const double OUTERMOST = 0.9  # a gain beyond this share of the reach came from the outer pair
# Reaches, in half-widths. The first is wide, as nothing is known. An axis that had converged
# resumes close by when the incumbent has moved, and only after every so many failures: more
# often would follow a valley sooner, and waste more points where there is none.
cdef const double FIRST_REACH = 0.3, RESUMED_REACH = 1e-3
cdef const Py_ssize_t FAILURES_PER_RESUMPTION = 4
cdef const double LEAST_REACH = 1e-12  # a finer one would buy last digits with whole batches
cdef const double LEAST_INTEGER_STEP = 0.3  # below it, the unit steps have been tried
# A jump is at least this share of the width. Shorter ones are the near points' work.
cdef const double SHORTEST_JUMP = 0.01
# A short line sits out rounds for each failure, up to a limit, as other variables may revive it.
cdef const Py_ssize_t REST_PER_FAILURE = 2, MOST_COUNTED_FAILURES = 4


cdef struct Axis:
    Py_ssize_t variable
    bint is_integer
    double half_width
    double reach       # of the near points, in half-widths; 0 once they have converged
    double phase       # of the far points, which follow the golden ratio's even sequence
    Py_ssize_t seen    # the incumbent when `reach` last became 0
    Py_ssize_t rest    # rounds to sit out
    Py_ssize_t failures
    Py_ssize_t first, last  # its points in the batch


@cython.final
cdef class LineSearch(Search):
    name = "lines"

    cdef Axis* axes        # one for each free variable
    cdef Py_ssize_t size
    cdef Py_ssize_t turn   # the next axis
    # One batch.
    cdef Py_ssize_t base, count, line_count
    cdef double* points
    cdef Py_ssize_t ids[BATCH + SHORT_LINE]
    cdef Axis* lines[BATCH]

    def __init__(self, Evaluator evaluator):
        cdef Py_ssize_t i
        cdef Axis* axis
        Search.__init__(self, evaluator)
        self.points = doubles(&self.blocks, (BATCH + SHORT_LINE) * self.n)
        self.axes = <Axis*>zeros(&self.blocks, self.n * sizeof(Axis))
        for i in range(self.n):
            if half_width(evaluator, i) > 0 and not evaluator.unordered[i]:
                axis, self.size = self.axes + self.size, self.size + 1
                axis.variable, axis.is_integer = i, self.polytope.integer[i]
                axis.half_width, axis.reach, axis.seen = half_width(evaluator, i), FIRST_REACH, -1

    @property
    def weight(self):
        return LINES_WEIGHT * maturity(self.evaluator)

    cdef int run(self, Py_ssize_t effort) except -1 nogil:
        cdef Turn turn = turn_of(self.evaluator, effort, REQUESTS_PER_EVALUATION)
        cdef Py_ssize_t k
        while self.size and goes_on(self.evaluator, turn):
            self.fill_batch()
            self.evaluator.evaluate(self.points, self.count, self.ids)
            for k in range(self.line_count):
                self.learn(self.lines[k])
        return 0

    cdef void fill_batch(self) noexcept nogil:
        cdef Axis* axis
        self.base, self.count, self.line_count = self.evaluator.best, 0, 0
        while self.count < BATCH:
            axis = self.axes + self.turn
            if self.line_count and axis == self.lines[0]:
                break
            self.turn = self.turn + 1 if self.turn + 1 < self.size else 0
            if axis.rest:
                axis.rest -= 1
                continue
            self.lines[self.line_count], axis.first = axis, self.count
            self.lay_line(axis)
            self.line_count, axis.last = self.line_count + 1, self.count

    cdef inline double coordinate(self, Py_ssize_t point, const Axis* axis) noexcept nogil:
        return x_of(self.store, point)[axis.variable]

    cdef void add(self, const Axis* axis, double value) noexcept nogil:
        cdef double* x = self.points + self.count * self.n
        copy(x, x_of(self.store, self.base), self.n)
        x[axis.variable] = nearest_integer(value) if axis.is_integer else value
        self.count += 1

    cdef void lay_line(self, Axis* axis) noexcept nogil:
        cdef double x = self.coordinate(self.base, axis), low = self.evaluator.lower[axis.variable]
        cdef double step, least = axis.is_integer
        cdef Py_ssize_t k, near
        cdef bint is_due
        if is_short(axis):
            for k in range(<Py_ssize_t>(2 * axis.half_width) + 1):
                if low + k != x:
                    self.add(axis, low + k)
            return
        is_due = not axis.failures % FAILURES_PER_RESUMPTION
        if axis.reach == 0 and axis.seen != self.base and is_due:
            axis.reach = RESUMED_REACH
        near, step = NEAR_PAIRS if axis.reach else 0, axis.reach * axis.half_width
        for _ in range(near):
            self.add(axis, x - max(step, least))
            self.add(axis, x + max(step, least))
            step /= RATIO
        for _ in range(near, BATCH // 2):
            axis.phase += GOLDEN - floor(axis.phase + GOLDEN)
            self.add(axis, low + axis.phase * axis.half_width + axis.phase * axis.half_width)
            # The next dip is often close by, at a distance that nothing tells.
            step = axis.half_width * 2 * pow(SHORTEST_JUMP, uniform(&self.random))
            self.add(axis, x + step if uniform(&self.random) < 0.5 else x - step)

    cdef void learn(self, Axis* axis) noexcept nogil:
        cdef Py_ssize_t k, best = self.base
        cdef double x = self.coordinate(self.base, axis), distance, least
        for k in range(axis.first, axis.last):
            if self.evaluator.precedes(self.ids[k], best):
                best = self.ids[k]
        if best != self.base:
            distance = fabs(self.coordinate(best, axis) / axis.half_width - x / axis.half_width)
            axis.reach = min(distance * (RATIO if distance > OUTERMOST * axis.reach else 1), 1.0)
            axis.failures = 0
            return
        axis.failures += 1
        axis.rest = min(axis.failures, MOST_COUNTED_FAILURES) * REST_PER_FAILURE * is_short(axis)
        axis.reach /= pow(RATIO, NEAR_PAIRS)
        least = max(DBL_EPSILON * fabs(x), LEAST_INTEGER_STEP * axis.is_integer) / axis.half_width
        if 0 < axis.reach < max(least, LEAST_REACH):
            axis.reach, axis.seen = 0, self.base


cdef inline bint is_short(const Axis* axis) noexcept nogil:
    return axis.is_integer and 2 * axis.half_width <= SHORT_LINE
