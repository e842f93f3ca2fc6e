"""Steps by a separable quadratic model, fitted on a stencil that starts wide and shrinks.

It moves every variable at once for about 2 n evaluations, and needs no fractional points. The
wide stencil sees through noise and ripples, as in Kelley's implicit filtering.
"""

cimport cython
from libc.math cimport INFINITY, fabs
from libc.stdlib cimport free

from expcore._base._blocks cimport doubles, zeros
from expcore._base._heap cimport Heap, pop, push
from expcore._base._rounding cimport nearest_even
from expcore._base._vectors cimport clamp, copy
from expcore._evaluation._evaluator cimport Evaluator
from expcore._evaluation._reading cimport f_of, half_width, has_finite_values, x_of
from expcore._search._search cimport Search

# It gains fastest at first, but what it has not found in `STENCIL_FADE` stencils, the others will
# find sooner. By then its weight has halved.
cdef const double STENCIL_WEIGHT = 8, STENCIL_FADE = 14
# In half-widths: wide enough to see the trend, and at the end too fine for rounded values of f.
cdef const double FIRST_SCALE = 0.5, LEAST_SCALE = 1e-9
cdef const double SHRINK = 0.35  # the most in one stencil; any faster, and ripples soon catch it
cdef const double TRUST = 4  # reaches that a step may span, as a flat parabola's vertex is far off
cdef const int FAILED_STENCILS = 2  # in a row: the first may only have been too wide

cdef enum:
    # A batch has at most so many points, and so many entries in all: it is copied twice more, and
    # the budget may end at its first point.
    CHUNK = 512
    CHUNK_ENTRIES = 1 << 21
    TRIALS = 8

# The trials along a model's step: the part of it taken, the share of the variables that take
# it (those that promise most), and the part of the previous move that is added.
cdef double[8] LENGTHS = [1, 0.6, 0.3, 0.1, 1, 1, 0.7, 0.3]
cdef double[8] SHARES = [1, 1, 1, 1, 0.5, 0.2, 1, 1]
cdef double[8] MOMENTA = [0, 0, 0, 0, 0, 0, 0.5, 0.8]


# One free variable. Lengths are in half-widths, so that no range is too wide or too narrow.
cdef struct Arm:
    Py_ssize_t variable
    double unit, reach, last_move
    double values[2]
    double rises[2]
    double step, gain


@cython.final
cdef class Stencil(Search):
    name = "stencil"

    cdef Arm* arms
    cdef Py_ssize_t size, chunk
    cdef double* points
    cdef Py_ssize_t ids[CHUNK]
    cdef Heap by_gain
    cdef Py_ssize_t point  # where it stopped
    cdef Py_ssize_t failures, stencils

    def __init__(self, Evaluator evaluator):
        cdef Py_ssize_t j
        Search.__init__(self, evaluator)
        self.arms, self.point = <Arm*>zeros(&self.blocks, self.n * sizeof(Arm)), -1
        for j in range(self.n):
            if half_width(evaluator, j) and not evaluator.unordered[j]:
                self.arms[self.size].variable, self.arms[self.size].reach = j, FIRST_SCALE
                self.arms[self.size].unit = half_width(evaluator, j)
                self.size += 1
        self.chunk = max(min(self.size, <Py_ssize_t>CHUNK, CHUNK_ENTRIES // self.n), TRIALS)
        self.points = doubles(&self.blocks, self.chunk * self.n)

    def __dealloc__(self):
        free(self.by_gain.entries)

    @property
    def weight(self):
        return STENCIL_WEIGHT / (1 + (self.stencils / STENCIL_FADE)**2)

    cdef int run(self, Py_ssize_t effort) except -1 nogil:
        cdef Py_ssize_t k, base = self.evaluator.best
        cdef Arm* arm
        if base == self.point and self.failures >= FAILED_STENCILS:
            return 0
        for k in range(self.size):
            arm = self.arms + k
            if self.point >= 0:
                arm.reach = max(arm.reach, SHRINK * fabs(self.moved(arm, self.point, base)))
            self.place(arm, x_of(self.store, base)[arm.variable])
        self.measure(base, 0)
        self.measure(base, 1)
        self.try_steps(base)
        self.stencils += 1
        self.point = self.evaluator.best
        self.failures = self.failures + 1 if self.point == base else 0
        for k in range(self.size):
            arm = self.arms + k
            arm.last_move = self.moved(arm, base, self.point)
            arm.reach = clamp(
                fabs(arm.last_move), max(SHRINK * arm.reach, LEAST_SCALE), FIRST_SCALE
            )
        return 0

    cdef double moved(self, const Arm* arm, Py_ssize_t start, Py_ssize_t end) noexcept nogil:
        cdef double before = x_of(self.store, start)[arm.variable]
        return (0.5 * x_of(self.store, end)[arm.variable] - 0.5 * before) / arm.unit * 2

    cdef void place(self, Arm* arm, double x) noexcept nogil:
        """Two more values: one to each side, unless a bound is near."""
        cdef double low = self.evaluator.lower[arm.variable]
        cdef double high = self.evaluator.upper[arm.variable]
        cdef double step = arm.reach * arm.unit
        if self.polytope.integer[arm.variable]:
            step = max(nearest_even(step), 1.0)
        arm.values[0] = clamp(x + 2 * step if x - 0.5 * step <= low else x - step, low, high)
        arm.values[1] = clamp(x - 2 * step if x + 0.5 * step >= high else x + step, low, high)

    cdef int measure(self, Py_ssize_t base, int side) except -1 nogil:
        cdef Py_ssize_t k, count, first = 0
        cdef double rise
        while first < self.size:
            count = min(self.size - first, self.chunk)
            for k in range(count):
                copy(self.points + k * self.n, x_of(self.store, base), self.n)
                self.points[k * self.n + self.arms[first + k].variable] = (
                    self.arms[first + k].values[side]
                )
            self.evaluator.evaluate(self.points, count, self.ids)
            for k in range(count):
                rise = f_of(self.store, self.ids[k]) - f_of(self.store, base)
                self.arms[first + k].rises[side] = (
                    rise if has_finite_values(self.store, self.ids[k]) or rise < 0 else INFINITY
                )
            first += count
        return 0

    cdef int try_steps(self, Py_ssize_t base) except -1 nogil:
        cdef const double* x = x_of(self.store, base)
        cdef Py_ssize_t k, rank, promising = 0
        cdef Arm* arm
        cdef double value
        for k in range(self.size):
            fit_parabola(self.arms + k, x[self.arms[k].variable])
            promising += self.arms[k].gain > 0
            push(&self.by_gain, -self.arms[k].gain, k)
        for k in range(TRIALS):
            copy(self.points + k * self.n, x, self.n)
        for rank in range(self.size):
            arm = self.arms + pop(&self.by_gain).index
            for k in range(TRIALS):
                value = LENGTHS[k] * arm.step if rank < SHARES[k] * max(promising, 1) else 0
                value = x[arm.variable] + (value + MOMENTA[k] * arm.last_move) * arm.unit
                self.points[k * self.n + arm.variable] = (
                    nearest_even(value) if self.polytope.integer[arm.variable] else value
                )
        return self.evaluator.evaluate(self.points, TRIALS, self.ids)


cdef void fit_parabola(Arm* arm, double x) noexcept nogil:
    """Set the step to the least of the parabola, or else past the lowest of its three points."""
    cdef double first = (arm.values[0] - x) / arm.unit, second = (arm.values[1] - x) / arm.unit
    cdef double curvature = (arm.rises[1] / second - arm.rises[0] / first) / (second - first)
    cdef double slope = arm.rises[0] / first - curvature * first
    cdef double limit = TRUST * max(fabs(first), fabs(second))
    arm.step = clamp(-0.5 * slope / curvature, -limit, limit)
    arm.gain = -arm.step * (slope + curvature * arm.step)
    if not (curvature > 0 and fabs(arm.gain) < INFINITY):
        arm.gain = max(-min(arm.rises[0], arm.rises[1]), 0.0)
        arm.step = 2 * (first if arm.rises[0] < arm.rises[1] else second) if arm.gain > 0 else 0
