"""The iterations of a local solve."""

cimport cython
from libc.math cimport INFINITY, fabs

from expcore._base._blocks cimport Arena, doubles, flags
from expcore._base._vectors cimport clear, clip, copy
from expcore._domain._target cimport Lattice
from expcore._evaluation._evaluator cimport Merit
from expcore._evaluation._reading cimport f_of, has_finite_values, id_of, noise_at, x_of
from expcore._smooth._derivatives._derivatives cimport natural_unit

# The trust region, in natural units. It starts small enough to stay in the start's basin, and
# grows to a whole unit. A move shorter than `SHORTEST_STEP` ends the solve.
cdef const double FIRST_RADIUS = 0.2, MOST_RADIUS = 1
# The next radius, in lengths of the step. A small region costs Jacobians, and a large one only
# trials, so it grows faster than a poor step shrinks it.
cdef const double AFTER_GOOD = 2.5, AFTER_POOR = 0.5, AFTER_REFUSAL = 0.3

# The limit, plus one for each variable, as the Hessians learn one direction a step.
cdef const Py_ssize_t ITERATIONS = 60
cdef const Py_ssize_t WITH_GRADIENT = 4  # times as many, as each then costs one evaluation
# A solve has stalled if, in so many iterations, this share of the violation stays and f moves by
# only this share. Fewer would cut off a solve that is still learning the curvature.
cdef const Py_ssize_t STALL_ITERATIONS = 6
cdef const double STALL_VIOLATION = 0.8, STALL_GAIN = 1e-6
# The relative accuracy in f of a solve that must be exact, which is near f's own rounding, and
# of one whose point is to be rounded anyway.
cdef const double EXACT = 1e-14, INEXACT = 1e-5
# A point is given up if it trails by this many predicted gains.
cdef const double MOST_GAINS_BEHIND = 20
# Each refusal suggests that the predicted gain is the differences' error, so more of it counts
# as noise. The limit keeps a bad model from passing for convergence.
cdef const double NOISE_GROWTH = 30, MOST_NOISE_GROWTH = 1e5
# In natural units. A solve that moves less has probably followed slopes that were noise.
cdef const double STUCK = 1e-4
cdef const double WORTH_TRYING = 0.1  # of the noise in f
cdef const double PERTURBATION = 1e-3  # of the way to a point well inside the box


@cython.final
cdef class Sqp(Arena):
    def __init__(self, Merit merit, Iterate here):
        cdef Py_ssize_t i, n = here.n, rows = here.row_count
        self.evaluator, self.store, self.merit, self.here = here.evaluator, here.store, merit, here
        self.subproblem = here.derivatives.subproblem
        for i in range(here.linear_rows, rows):
            self.has_equalities |= is_equality(here, i)
        self.subproblem.exact_rows = here.linear_rows if self.has_equalities else rows
        self.history = doubles(&self.blocks, 2 * WITH_GRADIENT * (ITERATIONS + n))
        self.multipliers, self.penalties = doubles(&self.blocks, rows), doubles(&self.blocks, rows)
        self.weights, self.sides = doubles(&self.blocks, rows), doubles(&self.blocks, rows)
        self.rows, self.active = doubles(&self.blocks, rows), flags(&self.blocks, rows)
        self.model.gradient, self.model.scale = doubles(&self.blocks, n), doubles(&self.blocks, n)
        self.model.low, self.model.high = doubles(&self.blocks, n), doubles(&self.blocks, n)
        self.step, self.start = doubles(&self.blocks, n), doubles(&self.blocks, n)
        self.units = doubles(&self.blocks, n)

    cdef Py_ssize_t minimise(
        self, const double* x, const double* low, const double* high, Goal goal
    ) except -1 nogil:
        cdef Py_ssize_t j, end, n = self.here.n
        cdef bint has_moved = False
        copy(self.start, x, n)
        if not self.here.projector.project(self.start, low, high):
            copy(self.start, x, n)
            clip(self.start, low, high, n)
            return id_of(self.evaluator, self.start)
        set_box(self.here, low, high)
        self.goal = goal
        end = descend(self, restore_kept_rows(self, first_point(self)), False)
        for j in range(n):
            has_moved |= fabs(x_of(self.store, end)[j] - self.start[j]) > STUCK * natural_unit(
                self.start[j], self.here.box_low[j], self.here.box_high[j]
            )
        self.solves += 1
        self.stuck += not has_moved
        if 2 * self.stuck > self.solves > 2 * self.suspected_at:  # the slopes may be noise
            self.here.derivatives.suspects_noise, self.suspected_at = True, self.solves
        return end

    cdef Py_ssize_t restore(
        self, Py_ssize_t point, const double* low, const double* high
    ) except -1 nogil:
        set_box(self.here, low, high)
        return descend(self, point, True)


cdef Py_ssize_t first_point(Sqp self) except -1 nogil:
    """A simulation may fail at stray points, so a start that does is moved a little, once."""
    cdef Py_ssize_t j, k, point = id_of(self.evaluator, self.start)
    cdef double* x = self.here.scratch
    cdef double inside
    if has_finite_values(self.store, point) or not self.store.called[point]:
        return point
    copy(x, self.start, self.here.n)
    for k in range(self.here.size):
        j = self.here.free[k]
        inside = 0.4 * self.here.box_low[j] + 0.6 * self.here.box_high[j]
        x[j] += PERTURBATION * inside - PERTURBATION * x[j]
    if not self.here.projector.project(x, self.here.box_low, self.here.box_high):
        return point
    return id_of(self.evaluator, x)


cdef Py_ssize_t descend(Sqp self, Py_ssize_t point, bint restore_only) except -1 nogil:
    cdef Py_ssize_t iteration, best = point
    cdef double value, enough, highest = -INFINITY
    if not self.here.size or not has_finite_values(self.store, point):
        return point
    if restore_only:
        self.goal.eps = 0
    self.here.point, self.radius, self.restoring = -1, FIRST_RADIUS, False
    clear(self.penalties, self.here.row_count)
    cdef Py_ssize_t factor = WITH_GRADIENT if self.evaluator.has_gradient else 1
    for iteration in range(factor * (ITERATIONS + self.here.size)):
        value, enough = value_at(self, point), 0
        highest = max(highest, value)
        self.history[2 * iteration] = value
        self.history[2 * iteration + 1] = self.store.violations[point]
        if restore_only and not self.store.violations[point]:
            break
        if has_stalled(self.history, iteration, noise_at(self.evaluator, 0, value)):
            break
        go_to(self.here, point)
        if iteration > 1 and not restore_only:
            enough = 0 if self.goal.exact else INEXACT * min(fabs(value), highest - value)
            enough = max((value - self.goal.cutoff) / MOST_GAINS_BEHIND, enough)
        point = advance(self, enough, restore_only)
        if self.goal.eps or self.evaluator.precedes(point, best):
            best = point
        if point == self.here.point:
            break
    if not restore_only and self.store.violations[point] and not self.restoring:
        point = descend(self, point, True)
    return best if self.evaluator.precedes(best, point) else point


cdef bint has_stalled(const double* history, Py_ssize_t last, double noise) noexcept nogil:
    """Whether the latest iterations have gained next to nothing, in f or in violation."""
    cdef Py_ssize_t k, first = last - STALL_ITERATIONS
    cdef double least = INFINITY, most = -INFINITY, moved = 0
    if first < 0:
        return False
    for k in range(last, -1, -1):
        least, most = min(least, history[2 * k]), max(most, history[2 * k])
        if k > first and history[2 * k + 1] < STALL_VIOLATION * history[2 * first + 1]:
            return False
        if k == first:
            moved = most - least
    return moved <= STALL_GAIN * min(fabs(history[2 * last]), most - least) + 4 * noise


cdef int build_model(Sqp self) except -1 nogil:
    cdef Py_ssize_t j, k
    cdef double middle
    for k in range(self.here.size):
        j = self.here.free[k]
        self.model.gradient[k] = self.here.jacobian[j]
        if self.goal.eps and self.here.polytope.integer[j]:
            # φ has a kink on the lattice, and the box lies to one side of it.
            middle = 0.5 * self.here.box_low[j] + 0.5 * self.here.box_high[j]
            self.model.gradient[k] += self.merit.spread * (<Lattice>self.evaluator.target).slope(
                self.here.x[j] + SHORTEST_STEP * (middle - self.here.x[j]), self.goal.eps
            )
    return convex_hessian(self, &self.model.hessian, 1, self.multipliers)


cdef Py_ssize_t advance(Sqp self, double enough, bint restore_only) except -1 nogil:
    """A better point, found by shrinking the region; or this one, at the end."""
    cdef double value = f_of(self.store, self.here.point)
    cdef double least_noise = EXACT * fabs(value), noise = least_noise
    enough = max(enough, WORTH_TRYING * noise_at(self.evaluator, 0, value))
    cdef Trial trial
    self.model.n = self.here.size
    if not restore_only:
        build_model(self)
    while self.radius > SHORTEST_STEP:
        self.evaluator.caller.tick()
        set_region(self.here, self.radius, self.model.low, self.model.high)
        trial.point = -1
        if not restore_only:
            try_sqp_step(self, max(enough, noise), &trial)
        if trial.point < 0 and self.here.violation:
            try_restoration_step(self, &trial)
        if trial.point < 0 or trial.point == self.here.point:
            break
        self.radius = next_radius(self.radius, trial)
        if trial.ratio > ACCEPTED:
            return trial.point
        noise = min(NOISE_GROWTH * noise, MOST_NOISE_GROWTH * least_noise)
    return self.here.point


cdef inline double next_radius(double radius, Trial trial) noexcept nogil:
    if trial.ratio > GOOD:
        return min(max(radius, AFTER_GOOD * trial.length), MOST_RADIUS)
    if trial.ratio >= POOR:
        return radius
    if trial.ratio > ACCEPTED:
        return AFTER_POOR * trial.length
    return AFTER_REFUSAL * min(radius, trial.length)
