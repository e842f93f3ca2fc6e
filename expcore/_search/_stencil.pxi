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

# It gains fastest at first, but what it has not found in `STENCIL_HALF_LIFE` stencils, the others
# will find sooner. By then its weight has halved.
cdef const double STENCIL_WEIGHT = 8, STENCIL_HALF_LIFE = 14
# In half-widths: wide enough to see the trend, and at the end too fine for rounded values of f.
cdef const double WIDEST_STENCIL = 0.5, FINEST_STENCIL = 1e-9
cdef const double SHRINK = 0.35  # the most in one stencil; any faster, and ripples soon catch it
cdef const double TRUST = 4  # radii that a step may span, as a flat parabola's vertex is far off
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
cdef struct StencilAxis:
    Py_ssize_t variable
    double unit, radius, last_move
    double values[2]
    double deltas[2]  # the changes in f at those values
    double step, gain


@cython.final
cdef class Stencil(Search):
    name = "stencil"

    cdef StencilAxis* axes
    cdef Py_ssize_t size, chunk
    cdef double* points
    cdef Py_ssize_t ids[CHUNK]
    cdef Heap by_gain
    cdef Py_ssize_t point  # where it stopped
    cdef Py_ssize_t failures, stencils

    def __init__(self, Evaluator evaluator):
        cdef Py_ssize_t j
        Search.__init__(self, evaluator)
        self.axes, self.point = <StencilAxis*>zeros(&self.blocks, self.n * sizeof(StencilAxis)), -1
        for j in range(self.n):
            if half_width(evaluator, j) and not evaluator.unordered[j]:
                self.axes[self.size].variable, self.axes[self.size].radius = j, WIDEST_STENCIL
                self.axes[self.size].unit = half_width(evaluator, j)
                self.size += 1
        self.chunk = max(min(self.size, <Py_ssize_t>CHUNK, CHUNK_ENTRIES // self.n), TRIALS)
        self.points = doubles(&self.blocks, self.chunk * self.n)

    def __dealloc__(self):
        free(self.by_gain.entries)

    @property
    def weight(self):
        return STENCIL_WEIGHT / (1 + (self.stencils / STENCIL_HALF_LIFE)**2)

    cdef int run(self, Py_ssize_t effort) except -1 nogil:
        cdef Py_ssize_t k, base = self.evaluator.best
        cdef StencilAxis* axis
        if base == self.point and self.failures >= FAILED_STENCILS:
            return 0
        for k in range(self.size):
            axis = self.axes + k
            if self.point >= 0:
                axis.radius = max(axis.radius, SHRINK * fabs(self.moved(axis, self.point, base)))
            self.place(axis, x_of(self.store, base)[axis.variable])
        self.measure(base, 0)
        self.measure(base, 1)
        self.try_steps(base)
        self.stencils += 1
        self.point = self.evaluator.best
        self.failures = self.failures + 1 if self.point == base else 0
        for k in range(self.size):
            axis = self.axes + k
            axis.last_move = self.moved(axis, base, self.point)
            axis.radius = clamp(
                fabs(axis.last_move), max(SHRINK * axis.radius, FINEST_STENCIL), WIDEST_STENCIL
            )
        return 0

    cdef double moved(
        self, const StencilAxis* axis, Py_ssize_t start, Py_ssize_t end
    ) noexcept nogil:
        cdef double before = x_of(self.store, start)[axis.variable]
        return (0.5 * x_of(self.store, end)[axis.variable] - 0.5 * before) / axis.unit * 2

    cdef void place(self, StencilAxis* axis, double x) noexcept nogil:
        """Two more values: one to each side, unless a bound is near."""
        cdef double low = self.evaluator.lower[axis.variable]
        cdef double high = self.evaluator.upper[axis.variable]
        cdef double step = axis.radius * axis.unit
        if self.polytope.integer[axis.variable]:
            step = max(nearest_even(step), 1.0)
        axis.values[0] = clamp(x + 2 * step if x - 0.5 * step <= low else x - step, low, high)
        axis.values[1] = clamp(x - 2 * step if x + 0.5 * step >= high else x + step, low, high)

    cdef int measure(self, Py_ssize_t base, int side) except -1 nogil:
        cdef Py_ssize_t k, count, first = 0
        cdef double change
        while first < self.size:
            count = min(self.size - first, self.chunk)
            for k in range(count):
                copy(self.points + k * self.n, x_of(self.store, base), self.n)
                self.points[k * self.n + self.axes[first + k].variable] = (
                    self.axes[first + k].values[side]
                )
            self.evaluator.evaluate(self.points, count, self.ids)
            for k in range(count):
                change = f_of(self.store, self.ids[k]) - f_of(self.store, base)
                self.axes[first + k].deltas[side] = (
                    change if has_finite_values(self.store, self.ids[k]) or change < 0 else INFINITY
                )
            first += count
        return 0

    cdef int try_steps(self, Py_ssize_t base) except -1 nogil:
        cdef const double* x = x_of(self.store, base)
        cdef Py_ssize_t k, rank, promising = 0
        cdef StencilAxis* axis
        cdef double value
        for k in range(self.size):
            fit_parabola(self.axes + k, x[self.axes[k].variable])
            promising += self.axes[k].gain > 0
            push(&self.by_gain, -self.axes[k].gain, k)
        for k in range(TRIALS):
            copy(self.points + k * self.n, x, self.n)
        for rank in range(self.size):
            axis = self.axes + pop(&self.by_gain).index
            for k in range(TRIALS):
                value = LENGTHS[k] * axis.step if rank < SHARES[k] * max(promising, 1) else 0
                value = x[axis.variable] + (value + MOMENTA[k] * axis.last_move) * axis.unit
                self.points[k * self.n + axis.variable] = (
                    nearest_even(value) if self.polytope.integer[axis.variable] else value
                )
        return self.evaluator.evaluate(self.points, TRIALS, self.ids)


cdef void fit_parabola(StencilAxis* axis, double x) noexcept nogil:
    """Set the step to the least of the parabola, or else past the lowest of its three points."""
    cdef double first = (axis.values[0] - x) / axis.unit, second = (axis.values[1] - x) / axis.unit
    cdef double curvature = (axis.deltas[1] / second - axis.deltas[0] / first) / (second - first)
    cdef double slope = axis.deltas[0] / first - curvature * first
    cdef double lowest, limit = TRUST * max(fabs(first), fabs(second))
    axis.step = clamp(-0.5 * slope / curvature, -limit, limit)
    axis.gain = -axis.step * (slope + curvature * axis.step)
    if not (curvature > 0 and fabs(axis.gain) < INFINITY):
        axis.gain = max(-min(axis.deltas[0], axis.deltas[1]), 0.0)
        lowest = first if axis.deltas[0] < axis.deltas[1] else second
        axis.step = 2 * lowest if axis.gain > 0 else 0
