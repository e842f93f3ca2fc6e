"""Minimises f + φ within the bounds and the rows, with memory in proportion to n.

φ has kinks of two kinds. On the lattice, a variable stays put unless f's slope is steeper than φ's,
and no step crosses a whole value. At a midpoint, φ would push a variable to whichever side it lies
on by chance. So φ is taken at d (1 − d) in place of the distance d. That is the same to first order
at the lattice, as (4) needs, and leaves the choice to f for as long as it can.

A projected gradient step tells the rows' multipliers and which variables are free, as in L-BFGS-B.
Those then take a quasi-Newton step, which is projected too.
"""

cimport cython
from libc.math cimport INFINITY, copysign, fabs, floor, sqrt

from expcore._base._blocks cimport Arena, doubles, indices
from expcore._base._rounding cimport nearest_even
from expcore._base._vectors cimport clear, copy
from expcore._domain._polytope cimport Projector
from expcore._domain._target cimport POWER, Lattice, penalty_term
from expcore._evaluation._evaluator cimport Evaluator
from expcore._evaluation._reading cimport can_slide, f_of, has_finite_values, id_of, x_of

cdef const double FIRST_STEP = 0.1  # of a unit
cdef const double SNAP = 1e-11      # an integer this near a whole value missed it by rounding
cdef const int MOST_BACKTRACKS = 4, MOST_FAILURES = 4
cdef const double BACKTRACK = 0.25, GROWTH = 3
cdef const double PENALTY_MARGIN = 2        # a row's penalty, in units of its multiplier


@cython.final
cdef class ProjectedLbfgs(Arena):
    cdef Evaluator evaluator
    cdef Linearised here
    cdef Lattice lattice
    cdef Projector projector
    cdef StepProjection projection
    cdef LbfgsMemory memory   # in `units`
    cdef Py_ssize_t n
    cdef double unit          # of f, in which φ counts; 0 leaves φ out
    cdef double eps
    cdef double length        # of a gradient step, for a unit of slope
    cdef int failures         # in a row
    cdef double gain          # of the latest step
    cdef double* low          # the box
    cdef double* high
    cdef double* units        # of length, in which the curvatures are alike
    cdef double* slopes       # of f + φ, but for the kinks
    cdef double* kink_slopes  # φ's slope on either side of a kink; 0 off the lattice
    cdef double* cauchy_step  # the gradient step
    cdef double* trial
    cdef Py_ssize_t* free
    cdef double* multipliers  # of each row
    cdef double* corrections
    cdef double* penalties

    def __init__(self, Linearised here, Projector projector):
        cdef Py_ssize_t n = here.n, rows = here.rows
        self.here, self.evaluator, self.lattice = here, here.evaluator, here.evaluator.target
        self.n, self.projector, self.projection = n, projector, StepProjection(here)
        self.memory, self.free = LbfgsMemory(n), indices(&self.blocks, n)
        self.low = doubles(&self.blocks, 7 * n)
        self.high, self.units, self.slopes = self.low + n, self.low + 2 * n, self.low + 3 * n
        self.kink_slopes, self.cauchy_step = self.low + 4 * n, self.low + 5 * n
        self.trial, self.multipliers = self.low + 6 * n, doubles(&self.blocks, 3 * rows)
        self.corrections, self.penalties = self.multipliers + rows, self.multipliers + 2 * rows

    cdef int begin(self, Py_ssize_t point, bint moves_integers) except -1 nogil:
        cdef Py_ssize_t j
        cdef double steepest = 0
        self.here.move_to(point)
        for j in range(self.n):
            self.low[j] = self.high[j] = self.here.x[j]
            if can_slide(self.evaluator, j) and (moves_integers or not self.here.integer[j]):
                self.low[j], self.high[j] = self.evaluator.lower[j], self.evaluator.upper[j]
            self.units[j] = min(self.high[j] - self.low[j], 1.0)
            steepest = max(steepest, fabs(self.here.gradient[j]) * self.units[j])
        self.length = FIRST_STEP / steepest if steepest > 1e-290 else 1
        self.memory.count, self.failures, self.unit = 0, 0, 0
        clear(self.multipliers, 3 * self.here.rows)
        return 0

    cdef inline bint is_root(self) noexcept nogil:
        """The usual penalty, which needs no slow power."""
        return self.lattice.kind == POWER and self.lattice.p == 0.5

    cdef inline double term(self, double d) noexcept nogil:
        if self.is_root():
            return self.lattice.weight * d / (self.eps * (sqrt(d + self.eps) + sqrt(self.eps)))
        return self.lattice.weight * penalty_term(self.lattice.kind, d, self.eps, self.lattice.p)

    cdef inline double rate(self, double d) noexcept nogil:
        if self.is_root():
            return self.lattice.weight * 0.5 / (self.eps * sqrt(d + self.eps))
        return self.lattice.slope(d, self.eps)

    cdef double penalty(self, const double* x) noexcept nogil:
        cdef Py_ssize_t j
        cdef double d, total = 0
        if not self.unit:
            return 0
        for j in range(self.n):
            d = fabs(x[j] - nearest_even(x[j])) * self.here.integer[j]
            if d:
                total += self.term(d * (1 - d))
        return self.unit * total

    cdef double merit(self, Py_ssize_t point) noexcept nogil:
        if not has_finite_values(self.evaluator.store, point):
            return INFINITY
        return (
            f_of(self.evaluator.store, point) + self.penalty(x_of(self.evaluator.store, point))
            + self.here.l1_penalty(point, self.penalties)
        )

    cdef void set_gradient_step(self) noexcept nogil:
        """Set up the projection of a gradient step."""
        cdef Py_ssize_t j
        cdef double x, offset, d, threshold = self.unit * self.rate(SNAP) if self.unit else 0
        cdef double* least = self.projection.least
        cdef double* most = self.projection.most
        for j in range(self.n):
            x, self.slopes[j], self.kink_slopes[j] = self.here.x[j], self.here.gradient[j], 0
            least[j], most[j] = self.low[j] - x, self.high[j] - x
            if self.unit and self.here.integer[j]:
                offset = x - nearest_even(x)
                d = fabs(offset)
                least[j] = max(least[j], floor(x) - x if d else -1)
                most[j] = min(most[j], floor(x) + 1 - x)
                if d:
                    self.slopes[j] += copysign(
                        self.unit * self.rate(d * (1 - d)) * (1 - 2 * d), offset
                    )
                else:
                    self.kink_slopes[j] = threshold
            self.projection.scaling[j] = self.length * self.units[j] * self.units[j]
            self.projection.target[j] = -self.projection.scaling[j] * self.slopes[j]
            self.projection.threshold[j] = self.projection.scaling[j] * self.kink_slopes[j]

    cdef bint set_quasi_newton_step(self) noexcept nogil:
        """Set up the projection of a quasi-Newton step, if there is any curvature to go by."""
        cdef Py_ssize_t j, k, size = 0
        cdef double step, scale
        cdef double* least = self.projection.least
        cdef double* most = self.projection.most
        for j in range(self.n):
            step = self.cauchy_step[j]
            if not (step and least[j] < step < most[j]):
                least[j] = most[j] = step
                continue
            if self.kink_slopes[j]:
                least[j], most[j] = least[j] * (step < 0), most[j] * (step > 0)
            self.free[size], self.trial[size] = j, step / (self.length * self.units[j])
            size += 1
        scale = self.memory.apply_inverse(self.trial, self.free, size)
        clear(self.projection.target, 2 * self.n)
        for k in range(size):
            self.projection.target[self.free[k]] = self.trial[k] * self.units[self.free[k]]
        self.length = scale if scale else GROWTH * self.length
        return scale > 0

    cdef double predicted_gain(self, const double* step) noexcept nogil:
        """The fall in merit, to first order, if the step meets the rows."""
        cdef Py_ssize_t j
        cdef double total = self.here.l1_penalty(self.here.point, self.penalties)
        for j in range(self.n):
            total -= self.slopes[j] * step[j] + self.kink_slopes[j] * fabs(step[j])
        return total

    cdef bint step(self, double least_gain) except -1 nogil:
        """False if it has converged, or can find no lower point."""
        cdef Py_ssize_t row, point
        cdef const double* step = self.cauchy_step
        cdef double share = 1, before, after, least, length = self.length
        cdef int _backtrack
        self.set_gradient_step()
        self.projection.solve(self.multipliers)
        copy(self.cauchy_step, self.projection.step, self.n)
        for row in range(self.here.rows):
            least = PENALTY_MARGIN * fabs(self.multipliers[row])
            self.penalties[row] = max(least, 0.5 * self.penalties[row])
        if self.set_quasi_newton_step():
            clear(self.corrections, self.here.rows)
            self.projection.solve(self.corrections)
            least = 0.1 * max(self.predicted_gain(self.cauchy_step), 0.0)
            if self.predicted_gain(self.projection.step) > least:
                step = self.projection.step
        self.evaluator.caller.arithmetic += 100 * self.n + 1000
        if not self.predicted_gain(step) > least_gain:
            self.length = length
            return False
        before = self.merit(self.here.point)
        for _backtrack in range(MOST_BACKTRACKS):
            point = self.tried(step, share)
            after = self.merit(point)
            if after < before:
                self.failures, self.gain = 0, before - after
                self.length = self.length if share == 1 else min(self.length, length)
                self.learn(point)
                return True
            if point == self.here.point:
                break
            share *= BACKTRACK
        self.length, self.memory.count = share * min(self.length, length), 0
        self.failures += 1
        return self.failures < MOST_FAILURES and point != self.here.point

    cdef Py_ssize_t tried(self, const double* step, double share) except -1 nogil:
        cdef Py_ssize_t j
        cdef double x
        for j in range(self.n):
            x = self.here.x[j] + share * step[j]
            if self.here.integer[j] and fabs(x - nearest_even(x)) < SNAP:
                x = nearest_even(x)
            self.trial[j] = x
        return self.evaluated(self.trial)

    cdef Py_ssize_t evaluated(self, double* x) except -1 nogil:
        """Evaluate x, projected first if the dual ascent has left it outside a kept row."""
        if not self.evaluator.polytope.admits(x):
            self.projector.project(x, self.low, self.high)
        return id_of(self.evaluator, x)

    cdef int learn(self, Py_ssize_t point) except -1 nogil:
        """Go to the point, and store the Lagrangian's pair. φ's negative curvature is left out."""
        cdef double* step = self.memory.next_step()
        cdef double* change = self.memory.next_change()
        cdef Py_ssize_t j
        copy(step, self.here.x, self.n)
        copy(change, self.here.gradient, self.n)
        self.here.add_rows(change, self.multipliers, self.here.linear_rows)
        self.here.move_to(point)
        for j in range(self.n):
            change[j] = self.here.gradient[j] - change[j]
        self.here.add_rows(change, self.multipliers, self.here.linear_rows)
        for j in range(self.n):
            step[j] = (self.here.x[j] - step[j]) / self.units[j] if self.units[j] else 0
            change[j] *= self.units[j]
        self.memory.count += 1
        if not self.unit and self.memory.count % MEMORY_SIZE == 0:
            self.memory.rescale(self.units, self.length)
        return 0
