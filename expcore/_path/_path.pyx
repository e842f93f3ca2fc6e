"""The penalty path: EXP-MIP with a local method for Step 1, for problems with exact derivatives.

A path minimises f, and then f + φ as ε falls, until x is on the lattice or test (45) fails. Paths
from perturbed points then take turns with annealing.
"""

cimport cython
from libc.math cimport INFINITY, fabs, pow, sqrt

from expcore._base._blocks cimport doubles
from expcore._base._random cimport uniform
from expcore._base._rounding cimport nearest_even
from expcore._base._vectors cimport clamp, copy
from expcore._domain._polytope cimport Projector
from expcore._evaluation._evaluator cimport Evaluator, is_penalty_too_weak
from expcore._evaluation._reading cimport can_slide, has_finite_values, id_of, x_of
from expcore._search._search cimport Search

import numpy as np

include "_linearised.pxi"
include "_projection.pxi"
include "_lbfgs_memory.pxi"
include "_descent.pxi"
include "_moves.pxi"
include "_hessian_diagonal.pxi"
include "_annealing.pxi"

# φ's unit is this share of the mean curvature of f. Then φ is too weak at ε = 10, and takes over
# near ε = 0.3, while it is still almost linear in the distance.
cdef const double UNIT = 0.15
cdef const double LEAST_CURVATURE = 0.1   # of a mean slope, for an f that is linear
cdef const double EPS_RATIO = 0.8, LEAST_EPS = 1e-4  # a faster fall decides too much at once
cdef const Py_ssize_t RELAXING_STEPS = 50, STAGE_STEPS = 14, POLISHING_STEPS = 30
# The relaxation ends early if the latest `WATCHED_STEPS` have moved no integer by `LEAST_DRIFT`. It
# goes on longer while they move the integers by `MEAN_DRIFT` on average, or one by `MOST_DRIFT`.
cdef const Py_ssize_t WATCHED_STEPS = 8, MOST_RELAXING_STEPS = 1000
cdef const double LEAST_DRIFT = 1e-3, MEAN_DRIFT = 0.1, MOST_DRIFT = 1
cdef const double STAGE_PRECISION = 1e-5    # of the unit
cdef const double POLISH_PRECISION = 1e-15, CLEAR_GAIN = 1e-7  # of f
cdef const double JITTER = 0.01      # of a range, to break symmetries between variables
cdef const double NEAR = 0.1         # of the range of a continuous variable
cdef const double NEAR_EPS = 0.2     # a path from near the incumbent starts at 1 to 10 times this
cdef const double NEAR_SHARE = 0.25  # of the later paths
cdef const double FAR_EPS = 3  # the others start here, as the relaxation would forget the start
# Paths and annealing have equal shares at this n. With more variables, all paths end alike.
cdef const double EVEN_SIZE = 600, MOST_ODDS = 3
cdef const double MOST_KICK = 0.4    # at each ε of a later path, times the root of the distance
# On the share of the paths, or of annealing, if it always gains.
cdef const double SUCCESS_BONUS = 3

cdef enum Task:
    IDLE, RELAXING, FOLLOWING, ANNEALING, POLISHING


@cython.final
cdef class PenaltyPath(Search):
    name = "path"
    turn = 24  # evaluations, while it has a least share

    cdef public double weight
    # It claims all evaluations until the run has made so many, or it so many without a gain.
    cdef public long long lead, patience
    cdef double until                     # the ε at which a turn ends, or 0
    cdef Linearised here
    cdef ProjectedLbfgs descent
    cdef MoveSet moves
    cdef HessianDiagonal diagonal
    cdef Annealing annealing
    cdef Py_ssize_t integers, continuous  # how many of each are free
    cdef double* x
    cdef double* distance_diagonal    # the Hessian's diagonal of the squared distance, for rounding
    cdef Task task
    cdef Py_ssize_t steps, steps_left, polished

    cdef double first_eps, alpha, kick, first_value
    cdef bint is_warm               # whether the first path starts at the incumbent
    cdef readonly double unit       # of f, in which φ counts; 0 where there is no φ
    cdef readonly double eps        # of the latest stage
    cdef readonly Py_ssize_t point, rounded  # its x and z; −1 if there is none
    cdef readonly Py_ssize_t paths  # that have ended

    # For the paths and for annealing: the evaluations charged so far, and the success rate.
    cdef double usage[2]
    cdef double success[2]
    cdef bint anneals
    cdef long long spent               # in this path or cycle
    cdef Py_ssize_t began_with         # the incumbent then
    cdef long long fruitless           # evaluations since one of them gained

    def __init__(
        self, Evaluator evaluator, tuple jacobians, double eps, double alpha, bint is_warm
    ):
        cdef Py_ssize_t j, n = evaluator.n
        projector = Projector(evaluator.polytope)
        Search.__init__(self, evaluator)
        self.here = Linearised(evaluator, projector, jacobians)
        self.descent, self.moves = ProjectedLbfgs(self.here, projector), MoveSet(self.here)
        self.diagonal = HessianDiagonal(self.here)
        self.annealing = Annealing(self.moves, self.diagonal)
        self.x, self.distance_diagonal = doubles(&self.blocks, n), doubles(&self.blocks, n)
        for j in range(n):
            self.distance_diagonal[j] = 2 * self.here.integer[j]
            self.integers += self.here.is_on_lattice(j)
            self.continuous += can_slide(evaluator, j) and not self.here.integer[j]
        self.first_eps, self.alpha, self.is_warm, self.eps = eps, alpha, is_warm, INFINITY
        self.point = self.rounded = self.polished = self.began_with = -1
        self.paths = not (self.continuous or evaluator.relax)

    @property
    def least_share(self):
        return self.evaluator.caller.nfev <= self.lead and self.fruitless <= self.patience

    def advance(self, Py_ssize_t effort, double until=0):
        """Spend about so many evaluations; or fewer, if the first path ends or gets to that ε."""
        self.until = until
        Search.advance(self, effort)

    cdef int run(self, Py_ssize_t effort) except -1 nogil:
        cdef Py_ssize_t _task
        cdef long long before, last = self.evaluator.caller.nfev + effort
        for _task in range(2 * effort):  # known points are free, but a turn has to end
            before = self.evaluator.caller.nfev
            if before >= last or (self.until and (self.paths or self.eps <= self.until)):
                break
            self.evaluator.caller.tick()
            if self.task == IDLE:
                self.choose()
            elif self.task == RELAXING:
                self.relax()
            elif self.task == FOLLOWING:
                self.follow(self.until)
            elif self.task == POLISHING:
                self.polish()
            elif not self.annealing.advance():
                self.begin_polish(
                    self.here.point if self.evaluator.best == self.began_with
                    else self.evaluator.best
                )
            self.spent += max(self.evaluator.caller.nfev - before, 1)
        return 0

    cdef int choose(self) except -1 nogil:
        cdef Py_ssize_t best = self.evaluator.best
        cdef bint has_gained = best != self.began_with
        self.fruitless = 0 if has_gained else self.fruitless + self.spent
        self.success[self.anneals] += 0.5 * (has_gained - self.success[self.anneals])
        self.usage[self.anneals] += self.spent / (1 + SUCCESS_BONUS * self.success[self.anneals])
        self.began_with, self.spent = best, 0
        self.anneals = self.paths and self.integers and has_finite_values(self.store, best) and (
            self.usage[1] * clamp(EVEN_SIZE / self.n, 1 / MOST_ODDS, MOST_ODDS) < self.usage[0]
            or not (self.continuous or self.evaluator.relax)
        )
        if not self.anneals:
            return self.begin_path()
        self.task = ANNEALING
        return self.annealing.begin_cycle(best)

    cdef int begin_path(self) except -1 nogil:
        """A later path starts at a smaller ε: near the incumbent, or else anywhere."""
        cdef bint is_near = self.paths and uniform(&self.random) < NEAR_SHARE
        cdef Py_ssize_t point = self.drawn_start(is_near)
        if not has_finite_values(self.store, point):
            point = self.evaluator.best
            if self.paths or not has_finite_values(self.store, point):
                self.paths += 1
                return 0
        self.descent.begin(point, self.evaluator.relax)
        self.task, self.steps, self.eps, self.first_value = RELAXING, 0, INFINITY, self.here.f
        self.kick = MOST_KICK * uniform(&self.random) * (self.paths > 0)
        if self.paths and self.unit:
            self.task = FOLLOWING
            self.eps = NEAR_EPS * pow(10, uniform(&self.random)) if is_near else FAR_EPS
        return 0

    cdef Py_ssize_t drawn_start(self, bint is_near) except -1 nogil:
        cdef Py_ssize_t j
        cdef double low, high, share, radius = JITTER if not self.paths else NEAR if is_near else 1
        if not (self.paths or self.evaluator.relax and self.integers):
            return self.evaluator.best
        copy(self.x, x_of(self.store, self.evaluator.best), self.n)
        for j in range(self.n):
            if not can_slide(self.evaluator, j):
                continue
            low, high = self.evaluator.lower[j], self.evaluator.upper[j]
            share = uniform(&self.random)
            if self.here.integer[j] and is_near:
                self.x[j] += 2 * share - 1
            elif self.here.integer[j] and not (self.paths or self.is_warm):
                self.x[j] = 0.5 * low + 0.5 * high + JITTER * (share - 0.5)
            else:
                self.x[j] += radius * ((1 - share) * low + share * high - self.x[j])
        if self.evaluator.polytope.rows:
            self.descent.projector.project(
                self.x, &self.evaluator.lower[0], &self.evaluator.upper[0]
            )
        return id_of(self.evaluator, self.x)

    cdef int relax(self) except -1 nogil:
        self.steps += 1
        if self.descent.step(STAGE_PRECISION * self.unit) and self.is_relaxing():
            return 0
        self.point, self.task = self.here.point, FOLLOWING
        if not self.paths:
            copy(self.annealing.multipliers, self.descent.multipliers, self.here.rows)
        if self.evaluator.relax and self.integers and self.descent.lattice.weight and not self.unit:
            self.find_unit()
        if not self.unit:
            self.round()
            self.end_path()
        return 0

    cdef bint is_relaxing(self) except -1 nogil:
        cdef Py_ssize_t j
        cdef double drift, total = 0, most = 0
        if self.steps % WATCHED_STEPS:
            return True
        for j in range(self.n):
            drift = self.here.integer[j] * fabs(self.here.x[j] - self.x[j])
            total, most = total + drift, max(most, drift)
        copy(self.x, self.here.x, self.n)
        if self.evaluator.relax and self.integers:
            if most < LEAST_DRIFT:
                return False
            if not (self.paths or self.steps & (self.steps - 1)):  # for a budget that ends here
                self.round()
                copy(self.x, self.here.x, self.n)
        return self.steps < RELAXING_STEPS or self.steps < MOST_RELAXING_STEPS and (
            total > MEAN_DRIFT * self.integers or most > MOST_DRIFT
        )

    cdef int find_unit(self) except -1 nogil:
        """Set φ's unit by f's curvature here or, if f is flat, by the relaxation's gain."""
        cdef Py_ssize_t j
        cdef double slope = 0, gain = fabs(self.first_value - self.here.f) / self.integers
        for j in range(self.n):
            slope += self.here.is_on_lattice(j) * fabs(self.here.gradient[j]) / self.integers
        cdef double curvature = max(self.diagonal.probe(self.point, 1), LEAST_CURVATURE * slope)
        self.unit = UNIT * (curvature or gain)
        self.unit = self.unit if 1e-290 < self.unit < INFINITY else 1
        return self.here.move_to(self.point)

    cdef int follow(self, double until) except -1 nogil:
        """Steps 1 and 2 at the next ε."""
        cdef Py_ssize_t j, point, _step
        self.eps = self.first_eps if self.eps == INFINITY else max(EPS_RATIO * self.eps, until)
        self.descent.unit, self.descent.eps, self.descent.failures = self.unit, self.eps, 0
        if self.kick:
            for j in range(self.n):
                self.x[j] = self.here.x[j] + self.here.integer[j] * self.kick * (
                    uniform(&self.random) - uniform(&self.random)
                ) * sqrt(fabs(self.here.x[j] - nearest_even(self.here.x[j])))
            point = self.descent.evaluated(self.x)
            if has_finite_values(self.store, point):
                self.here.move_to(point)
        for _step in range(STAGE_STEPS):
            if not self.descent.step(STAGE_PRECISION * self.unit):
                break
        self.point = self.here.point
        self.round()
        if self.eps <= LEAST_EPS or not is_penalty_too_weak(
            self.evaluator, self.point, self.rounded, self.eps, self.alpha, self.unit
        ):
            self.end_path()
        return 0

    cdef int round(self) except -1 nogil:
        """Step 2's z: [x], and the moves that bring it back to the rows and keep it nearest x.

        If the integers alone can do that, a row such as flow ≤ M·y switches y on and keeps the
        flow.
        """
        cdef Py_ssize_t other
        self.repair_rounding(False)
        self.rounded = id_of(self.evaluator, self.moves.z)
        if self.continuous and self.moves.count and self.repair_rounding(True):
            other = id_of(self.evaluator, self.moves.z)
            self.rounded = other if self.evaluator.precedes(other, self.rounded) else self.rounded
        return 0

    cdef bint repair_rounding(self, bint fixes_continuous) noexcept nogil:
        cdef Py_ssize_t j
        self.moves.begin(self.x, self.distance_diagonal, 1)
        self.moves.fixes_continuous = fixes_continuous
        for j in range(self.n):
            self.x[j] = 2 * (self.moves.z[j] - self.here.x[j])
        return self.moves.repair_all()

    cdef int end_path(self) except -1 nogil:
        self.paths += 1
        return self.begin_polish(self.rounded)

    cdef int begin_polish(self, Py_ssize_t point) except -1 nogil:
        """Begin to polish the continuous variables, with the integers fixed."""
        self.task = IDLE
        if self.continuous and point != self.polished and has_finite_values(self.store, point):
            self.descent.begin(point, False)
            self.task, self.steps_left = POLISHING, POLISHING_STEPS
        return 0

    cdef int polish(self) except -1 nogil:
        """Take a step. Polishing goes on for as long as it holds the incumbent and gains."""
        self.steps_left -= 1
        if not self.descent.step(POLISH_PRECISION * fabs(self.here.f)) or self.steps_left <= 0:
            self.task, self.polished = IDLE, self.here.point
        elif not self.evaluator.precedes(self.evaluator.best, self.here.point) and (
            self.descent.gain > CLEAR_GAIN * fabs(self.here.f) or not self.integers
        ):
            self.steps_left = POLISHING_STEPS
        return 0
