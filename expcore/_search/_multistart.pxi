"""SQP from many starts: on the relaxation, on the penalised problem, and with integers fixed."""

cimport cython
from libc.math cimport INFINITY, ceil, fabs, floor, pow

from expcore._base._blocks cimport doubles
from expcore._base._random cimport below, uniform
from expcore._base._rounding cimport nearest_even
from expcore._base._vectors cimport copy
from expcore._evaluation._evaluator cimport Merit
from expcore._evaluation._reading cimport f_of, half_width, has_finite_values, noise_at, x_of
from expcore._search._search cimport (
    Search, Starts, any_whole_value, best_value, end_of_rest, has_gained, same_integers,
)
from expcore._smooth._derivatives._derivatives cimport unit_at
from expcore._smooth._local cimport Goal, LocalSolver, PointList

cdef const double SQP_WEIGHT = 2  # it need not fade, as the search rests while it gains nothing
# On a convex problem new starts find nothing new. So after this many fruitless turns, the weight is
# halfway to `SQP_WEIGHT_IF_CONVEX`.
cdef const double SQP_PATIENCE_IF_CONVEX = 3, SQP_WEIGHT_IF_CONVEX = 0.2
cdef const Py_ssize_t TANGENTS_TO_JUDGE = 3  # with fewer, every problem looks convex
# ε must fall by this factor between two penalised solves, or they would lead to the same rounding.
cdef const double EPS_FALL = 10
cdef const Py_ssize_t CAREFUL_STARTS = 3  # these get the nearest rounding; later, any will do

# The kinds of start take turns. The partition's samples lie on a grid, where models are often
# degenerate, so most starts are at least partly random.
cdef enum:
    RANDOM_ROUNDING  # a random rounding of a relaxed solution
    NEAR_SOLUTION    # near where a good solve has ended
    SAMPLE           # a sample of the partition
    REDRAW           # the incumbent, with a part of its continuous variables drawn anew
    SHAKE            # near the incumbent
    SAME_INTEGERS    # as the incumbent's, and the rest random
    RANDOM
    KINDS_OF_START

cdef const Py_ssize_t TOURNAMENT = 4  # a start near a solution takes the best of so many
cdef const double LEAST_SHAKE = 0.003, MOST_SHAKE = 0.3  # in natural units
# The share of the reals that is redrawn: enough to leave a basin, while most stay good.
cdef const double REDRAWN = 0.3
# Relaxed solves are rough, so values this close, relatively and absolutely, are one minimum.
cdef const double SAME_RELATIVE = 1e-4, SAME_ABSOLUTE = 1e-9
# An integer this near a whole number missed it only by rounding.
cdef const double INTEGRALITY = 1e-9
# Whether a start would fail is guessed from its neighbours among so many stored points.
cdef const Py_ssize_t MOST_NEIGHBOURS = 256
cdef const long long LEAST_FAILURES = 4  # fewer are no region
cdef const int MOST_DRAWS = 6          # of a random point; the last is taken, as a guess may err


cdef bint may_fail(Search search, const double* x) noexcept nogil:
    """Whether the two nearest have failed, among points from all through the run."""
    cdef Py_ssize_t j, point, count = search.evaluator.judged
    cdef double gap, distance, nearest_success = INFINITY, nearest = INFINITY, second = INFINITY
    if search.evaluator.nfail + search.store.sentinels < LEAST_FAILURES:
        return False
    cdef Py_ssize_t stride = count // MOST_NEIGHBOURS + 1
    point = below(&search.random, stride)
    while point < count:
        distance = 0
        for j in range(search.n):
            if search.evaluator.unordered[j]:
                distance += x[j] != x_of(search.store, point)[j]
            elif half_width(search.evaluator, j):
                gap = 0.5 * x[j] - 0.5 * x_of(search.store, point)[j]
                distance += (gap / half_width(search.evaluator, j))**2
        if has_finite_values(search.store, point):
            nearest_success = min(nearest_success, distance)
        elif search.store.called[point]:
            nearest, second = min(nearest, distance), min(second, max(nearest, distance))
        point += stride
    search.evaluator.caller.arithmetic += count // stride * (3 * search.n + search.store.width)
    return second < nearest_success


@cython.final
cdef class Multistart(Search):
    """A turn is one start, taken all the way to a point of the lattice."""

    name = "sqp"

    cdef LocalSolver solver
    cdef Merit merit
    cdef Starts starts
    cdef bint can_relax, just_polished
    cdef PointList relaxed    # the distinct feasible solutions of the relaxation
    cdef Py_ssize_t best_relaxed
    cdef double relax_at, relax_gap  # the next start that is relaxed, and the gap to it
    cdef Py_ssize_t draws
    cdef double penalised_at, eps_floor
    cdef Py_ssize_t started
    cdef long long fruitless  # turns since one gave a new incumbent
    cdef long long resting_until
    cdef double* x
    cdef double* rounded      # x on the lattice and the linear rows
    cdef double* unmoved      # the same, with the continuous variables unmoved

    def __init__(self, LocalSolver solver, Starts starts, double eps_floor):
        Search.__init__(self, solver.evaluator)
        self.solver, self.merit, self.starts = solver, starts.merit, starts
        self.can_relax = self.evaluator.relax and self.has_integers
        self.penalised_at, self.eps_floor, self.relax_gap = INFINITY, eps_floor, 2
        self.x = doubles(&self.blocks, 3 * self.n)
        self.rounded, self.unmoved = self.x + self.n, self.x + 2 * self.n

    @property
    def weight(self):
        if not self.is_convex():
            return SQP_WEIGHT
        return SQP_WEIGHT_IF_CONVEX + (SQP_WEIGHT - SQP_WEIGHT_IF_CONVEX) / (
            1 + (self.fruitless / SQP_PATIENCE_IF_CONVEX)**2
        )

    cdef inline bint is_convex(self) noexcept nogil:
        return (
            self.solver.tangents.problem_looks_convex
            and self.solver.tangents.count >= TANGENTS_TO_JUDGE
        )

    cdef int run(self, Py_ssize_t effort) except -1 nogil:
        cdef double before = best_value(self)
        if self.evaluator.caller.nfev < self.resting_until:
            return 0
        self.just_polished = (
            self.started
            and not self.just_polished
            and self.has_continuous
            and self.solver.multipliers_at(self.evaluator.best) == NULL
        )
        if self.just_polished:
            self.solver.polish()
        else:
            self.next_start()
        self.fruitless = 0 if has_gained(before, best_value(self)) else self.fruitless + 1
        self.resting_until = end_of_rest(self.evaluator, self.fruitless)
        return 0

    cdef int next_start(self) except -1 nogil:
        cdef Py_ssize_t kind
        cdef bint is_rounded, has_unmoved = False
        self.started += 1
        if self.relaxed.count and (
            self.penalised_at > EPS_FALL * self.merit.eps > EPS_FALL * self.eps_floor
        ):
            has_unmoved = self.solve_penalised()
        else:
            kind = SAMPLE if self.starts.has_given() else self.draws % KINDS_OF_START
            self.draws += not self.starts.has_given()
            for _ in range(MOST_DRAWS):
                self.draw_start(kind)
                if kind == SAMPLE or not may_fail(self, self.x):
                    break
            if self.can_relax and self.started >= self.relax_at:
                has_unmoved = not (self.is_convex() and self.relaxed.count) and self.relax()
        is_rounded = self.solver.rounding.onto_rows(
            self.x, self.rounded, self.started <= CAREFUL_STARTS
        )
        has_unmoved = has_unmoved and self.solver.rounding.integers_alone(self.x, self.unmoved)
        if is_rounded:
            self.finish(self.rounded)
        if has_unmoved and not (is_rounded and same_integers(self, self.rounded, self.unmoved)):
            self.finish(self.unmoved)
        return 0

    cdef int finish(self, const double* z) except -1 nogil:
        if self.is_convex() and self.solver.find(self.solver.tried, z) >= 0:
            return 0
        cdef Py_ssize_t point = self.solver.solve(z, best_value(self))
        if point >= 0:
            self.starts.visit(point)
            self.solver.append(&self.solver.centres, point)
        return 0

    cdef Py_ssize_t tournament(self) noexcept nogil:
        cdef Py_ssize_t _, point, best = self.evaluator.best
        if not self.solver.solutions.count:
            return best
        for _ in range(TOURNAMENT):
            point = below(&self.random, self.solver.solutions.count)
            point = <Py_ssize_t>self.solver.solutions.xs[point]
            if best == self.evaluator.best or f_of(self.store, point) < f_of(self.store, best):
                best = point
        return best

    cdef int draw_start(self, Py_ssize_t kind) except -1 nogil:
        cdef Py_ssize_t j, start = self.evaluator.best
        cdef double share, low, high
        cdef double radius = LEAST_SHAKE * pow(MOST_SHAKE / LEAST_SHAKE, uniform(&self.random))
        if kind == SAMPLE:
            start = self.starts.next()
        elif kind == NEAR_SOLUTION:
            start = self.tournament()
        elif kind == RANDOM_ROUNDING and self.relaxed.count:
            start = self.relaxed.ids[below(&self.random, self.relaxed.count)]
        elif kind == RANDOM_ROUNDING:
            start = -1
        if start < 0:
            kind, start = RANDOM, self.evaluator.best
        copy(self.x, x_of(self.store, start), self.n)
        if kind == SAMPLE:
            return 0
        for j in range(self.n):
            low, high = self.evaluator.lower[j], self.evaluator.upper[j]
            share = uniform(&self.random)
            if self.evaluator.unordered[j] and kind == RANDOM:
                self.x[j] = any_whole_value(self, j)
            elif self.polytope.integer[j] and kind != RANDOM:
                self.x[j] = min(floor(self.x[j] + share), high)
            elif kind == SHAKE or kind == NEAR_SOLUTION:
                low = max(low, self.x[j] - radius * unit_at(self.evaluator, self.x, j))
                high = min(high, self.x[j] + radius * unit_at(self.evaluator, self.x, j))
                self.x[j] = (1 - share) * low + share * high
            elif kind != RANDOM_ROUNDING and (kind != REDRAW or uniform(&self.random) < REDRAWN):
                self.x[j] = (1 - share) * low + share * high
        return 0

    cdef bint relax(self) except -1 nogil:
        cdef Goal goal = Goal(INFINITY, False, 0)
        cdef Py_ssize_t point = self.solver.sqp.minimise(
            self.x, &self.evaluator.lower[0], &self.evaluator.upper[0], goal
        )
        self.solver.append(&self.solver.relaxed, point)
        cdef double value = f_of(self.store, point)
        if self.store.violations[point] == 0 and self.is_new_minimum(value):
            if not self.relaxed.count or value < f_of(self.store, self.best_relaxed):
                self.best_relaxed = point
            self.solver.append(&self.relaxed, point)
        elif self.store.violations[point] == 0:
            self.relax_gap *= 2
        self.relax_at = self.started + self.relax_gap
        copy(self.x, x_of(self.store, point), self.n)
        return True

    cdef bint is_new_minimum(self, double value) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.relaxed.count):
            if fabs(f_of(self.store, self.relaxed.ids[k]) - value) <= (
                SAME_RELATIVE * fabs(value) + SAME_ABSOLUTE + 6 * noise_at(self.evaluator, 0, value)
            ):
                return False
        return True

    cdef bint solve_penalised(self) except -1 nogil:
        """Solve (23) from the best relaxed solution, in its cell, where φ has no convex kink."""
        cdef double* low = self.rounded
        cdef double* high = self.unmoved
        cdef Py_ssize_t j, point
        self.penalised_at = self.merit.eps
        copy(self.x, x_of(self.store, self.best_relaxed), self.n)
        for j in range(self.n):
            low[j], high[j] = self.evaluator.lower[j], self.evaluator.upper[j]
            if self.polytope.integer[j]:
                if fabs(self.x[j] - nearest_even(self.x[j])) < INTEGRALITY:
                    self.x[j] = nearest_even(self.x[j])
                low[j], high[j] = floor(self.x[j]), ceil(self.x[j])
        point = self.solver.sqp.minimise(
            self.x, low, high, Goal(INFINITY, False, self.merit.eps)
        )
        copy(self.x, x_of(self.store, point), self.n)
        return True
