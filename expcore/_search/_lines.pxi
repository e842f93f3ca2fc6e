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
from expcore._search._search cimport Search, warm_up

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
cdef const double OUTERMOST = 0.9  # a gain beyond this share of the radius came from the outer pair
# Radii, in half-widths. The first is wide, as nothing is known. An axis that had converged
# resumes close by when the incumbent has moved, and only after every so many failures: more
# often would follow a valley sooner, and waste more points where there is none.
cdef const double FIRST_RADIUS = 0.3, RESUMED_RADIUS = 1e-3
cdef const Py_ssize_t FAILURES_PER_RESUMPTION = 4
cdef const double LEAST_RADIUS = 1e-12  # a finer one would buy last digits with whole batches
cdef const double LEAST_INTEGER_STEP = 0.3  # below it, the unit steps have been tried
# A jump is at least this share of the width. Shorter ones are the near points' work.
cdef const double SHORTEST_JUMP = 0.01
# A short line sits out rounds for each failure, up to a limit, as other variables may revive it.
cdef const Py_ssize_t REST_PER_FAILURE = 2, MOST_COUNTED_FAILURES = 4


cdef struct Line:
    Py_ssize_t variable
    bint is_integer
    double half_width
    double radius           # of the near points, in half-widths; 0 once they have converged
    double phase            # of the far points, which follow the golden ratio's even sequence
    Py_ssize_t seen         # the incumbent when `radius` last became 0
    Py_ssize_t rest         # rounds to sit out
    Py_ssize_t failures
    Py_ssize_t first, last  # its points in the batch


@cython.final
cdef class LineSearch(Search):
    name = "lines"

    cdef Line* lines      # one for each free variable
    cdef Py_ssize_t size
    cdef Py_ssize_t turn  # the next axis
    # One batch.
    cdef Py_ssize_t base, count, line_count
    cdef double* points
    cdef Py_ssize_t ids[BATCH + SHORT_LINE]
    cdef Line* batch_lines[BATCH]

    def __init__(self, Evaluator evaluator):
        cdef Py_ssize_t i
        cdef Line* line
        Search.__init__(self, evaluator)
        self.points = doubles(&self.blocks, (BATCH + SHORT_LINE) * self.n)
        self.lines = <Line*>zeros(&self.blocks, self.n * sizeof(Line))
        for i in range(self.n):
            if half_width(evaluator, i) > 0 and not evaluator.unordered[i]:
                line, self.size = self.lines + self.size, self.size + 1
                line.variable, line.is_integer = i, self.polytope.integer[i]
                line.half_width, line.radius, line.seen = half_width(evaluator, i), FIRST_RADIUS, -1

    @property
    def weight(self):
        return LINES_WEIGHT * warm_up(self.evaluator)

    cdef int run(self, Py_ssize_t effort) except -1 nogil:
        cdef Turn turn = turn_of(self.evaluator, effort, REQUESTS_PER_EVALUATION)
        cdef Py_ssize_t k
        while self.size and goes_on(self.evaluator, turn):
            self.fill_batch()
            self.evaluator.evaluate(self.points, self.count, self.ids)
            for k in range(self.line_count):
                self.learn(self.batch_lines[k])
        return 0

    cdef void fill_batch(self) noexcept nogil:
        cdef Line* line
        self.base, self.count, self.line_count = self.evaluator.best, 0, 0
        while self.count < BATCH:
            line = self.lines + self.turn
            if self.line_count and line == self.batch_lines[0]:
                break
            self.turn = self.turn + 1 if self.turn + 1 < self.size else 0
            if line.rest:
                line.rest -= 1
                continue
            self.batch_lines[self.line_count], line.first = line, self.count
            self.add_line(line)
            self.line_count, line.last = self.line_count + 1, self.count

    cdef inline double coordinate(self, Py_ssize_t point, const Line* line) noexcept nogil:
        return x_of(self.store, point)[line.variable]

    cdef void add(self, const Line* line, double value) noexcept nogil:
        cdef double* x = self.points + self.count * self.n
        copy(x, x_of(self.store, self.base), self.n)
        x[line.variable] = nearest_integer(value) if line.is_integer else value
        self.count += 1

    cdef void add_line(self, Line* line) noexcept nogil:
        cdef double x = self.coordinate(self.base, line), low = self.evaluator.lower[line.variable]
        cdef double step, least = line.is_integer
        cdef Py_ssize_t k, near
        cdef bint is_due
        if is_short(line):
            for k in range(<Py_ssize_t>(2 * line.half_width) + 1):
                if low + k != x:
                    self.add(line, low + k)
            return
        is_due = not line.failures % FAILURES_PER_RESUMPTION
        if line.radius == 0 and line.seen != self.base and is_due:
            line.radius = RESUMED_RADIUS
        near, step = NEAR_PAIRS if line.radius else 0, line.radius * line.half_width
        for _ in range(near):
            self.add(line, x - max(step, least))
            self.add(line, x + max(step, least))
            step /= RATIO
        for _ in range(near, BATCH // 2):
            line.phase += GOLDEN - floor(line.phase + GOLDEN)
            self.add(line, low + line.phase * line.half_width + line.phase * line.half_width)
            # The next dip is often close by, at a distance that nothing tells.
            step = line.half_width * 2 * pow(SHORTEST_JUMP, uniform(&self.random))
            self.add(line, x + step if uniform(&self.random) < 0.5 else x - step)

    cdef void learn(self, Line* line) noexcept nogil:
        cdef Py_ssize_t k, best = self.base
        cdef double x = self.coordinate(self.base, line), distance, least
        for k in range(line.first, line.last):
            if self.evaluator.precedes(self.ids[k], best):
                best = self.ids[k]
        if best != self.base:
            distance = fabs(self.coordinate(best, line) / line.half_width - x / line.half_width)
            line.radius = min(distance * (RATIO if distance > OUTERMOST * line.radius else 1), 1.0)
            line.failures = 0
            return
        line.failures += 1
        line.rest = min(line.failures, MOST_COUNTED_FAILURES) * REST_PER_FAILURE * is_short(line)
        line.radius /= pow(RATIO, NEAR_PAIRS)
        least = max(DBL_EPSILON * fabs(x), LEAST_INTEGER_STEP * line.is_integer) / line.half_width
        if 0 < line.radius < max(least, LEAST_RADIUS):
            line.radius, line.seen = 0, self.base


cdef inline bint is_short(const Line* line) noexcept nogil:
    return line.is_integer and 2 * line.half_width <= SHORT_LINE
