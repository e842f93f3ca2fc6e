"""SQP from many starts: on the relaxation, on the penalised problem, and with integers fixed."""

cdef const double SQP_WEIGHT = 2  # it need not fade, as the search rests while it gains nothing
cdef const double COARSE_STEP = 1e-3  # differences that see through noise and small steps
# Between two penalised solves; a like ε would steer to the same rounding.
cdef const double EPS_FALL = 10
cdef const Py_ssize_t CAREFUL_ROUNDS = 3  # these get the nearest rounding; later, any will do

# The kinds of start take turns. The partition's samples lie on a grid, where models are often
# degenerate, so most starts are at least partly random. The other two redraw a part of the
# incumbent.
cdef enum:
    BASIN = 1
    SAME_INTEGERS = 2
    RANDOM = 3
    KINDS_OF_START = 5

# Of the continuous variables: enough to leave a basin, while most stay good.
cdef const double REDRAWN = 0.3
# Relaxed solves are rough, so values this close, relatively and absolutely, are one minimum.
cdef const double SAME_RELATIVE = 1e-4, SAME_ABSOLUTE = 1e-9
cdef const double WHOLE = 1e-9  # an integer this near a whole number missed it only by rounding


@cython.final
cdef class Sqp(Search):
    """A turn is one start, taken all the way to a point of the lattice."""

    name = "sqp"

    cdef LocalSolver solver
    cdef Merit merit
    cdef Starts starts
    cdef bint can_relax, just_polished
    # Of the feasible solutions of the relaxation: how many, the best, and the highest value.
    cdef Py_ssize_t relaxed, best_relaxed
    cdef double highest_relaxed
    cdef double steered_at, eps_floor
    cdef Py_ssize_t rounds
    cdef long long fruitless  # turns since one gave a new incumbent
    cdef long long resting_until
    cdef double* x
    cdef double* rounded
    cdef double* held

    def __init__(self, LocalSolver solver, Starts starts, double eps_floor):
        Search.__init__(self, solver.evaluator)
        self.solver, self.merit, self.starts = solver, starts.merit, starts
        self.can_relax = self.evaluator.relax and self.has_integers
        self.steered_at, self.eps_floor, self.highest_relaxed = INFINITY, eps_floor, -INFINITY
        self.x = doubles(&self.blocks, 3 * self.n)
        self.rounded, self.held = self.x + self.n, self.x + 2 * self.n

    @property
    def weight(self):
        return SQP_WEIGHT

    cdef int run(self, Py_ssize_t effort) except -1 nogil:
        cdef double before = best_value(self)
        if self.evaluator.caller.nfev < self.resting_until:
            return 0
        self.just_polished = (
            self.rounds
            and not self.just_polished
            and self.has_continuous
            and self.solver.multipliers_at(self.evaluator.best) == NULL
        )
        if self.just_polished:
            self.solver.polish()
        else:
            self.round()
        self.fruitless = 0 if has_gained(before, best_value(self)) else self.fruitless + 1
        self.resting_until = end_of_rest(self.evaluator, self.fruitless)
        return 0

    cdef int round(self) except -1 nogil:
        cdef double step = fine_step()
        cdef bint is_rounded, is_held = False
        self.rounds += 1
        self.draw_start()
        # Where fine differences have mostly led nowhere, coarse ones get every other turn.
        if self.rounds % 2 == 0 and 2 * self.solver.descent.stuck > self.solver.descent.solves:
            step = COARSE_STEP
        if self.relaxed and self.steered_at > EPS_FALL * self.merit.eps > EPS_FALL * self.eps_floor:
            is_held = self.steer(step)
        elif self.can_relax and self.rounds % 2 and not self.relaxation_is_settled():
            is_held = self.relax(step)
        is_rounded = self.solver.rounding.onto_rows(
            self.x, self.rounded, self.rounds <= CAREFUL_ROUNDS
        )
        is_held = is_held and self.solver.rounding.integers_alone(self.x, self.held)
        if is_rounded:
            self.finish(self.rounded, step)
        if is_held and not (is_rounded and same_integers(self, self.rounded, self.held)):
            self.finish(self.held, step)
        return 0

    cdef int finish(self, const double* z, double step) except -1 nogil:
        cdef Py_ssize_t point = self.solver.solve(z, best_value(self), step)
        if point >= 0:
            self.starts.visit(point)
            self.solver.offer(&self.solver.centres, point)
        return 0

    cdef int draw_start(self) except -1 nogil:
        cdef Py_ssize_t j, kind = self.rounds % KINDS_OF_START
        cdef Py_ssize_t start = self.starts.next() if kind == BASIN else -1
        cdef double share
        copy(self.x, x_of(self.store, self.evaluator.best if start < 0 else start), self.n)
        for j in range(self.n if start < 0 else 0):
            if kind == BASIN or kind == RANDOM or not self.polytope.integer[j] and (
                kind == SAME_INTEGERS or uniform(&self.random) < REDRAWN
            ):
                share = uniform(&self.random)
                self.x[j] = (1 - share) * self.evaluator.lower[j] + share * self.evaluator.upper[j]
        return 0

    cdef bint relaxation_is_settled(self) noexcept nogil:
        if self.relaxed < 2 or not self.solver.tangents.problem_looks_convex:
            return False
        cdef double least = f_of(self.store, self.best_relaxed)
        return self.highest_relaxed - least <= SAME_RELATIVE * fabs(least) + SAME_ABSOLUTE

    cdef bint relax(self, double step) except -1 nogil:
        cdef Goal goal = Goal(INFINITY, False, 0, step)
        cdef Py_ssize_t point = self.solver.descent.minimise(
            self.x, &self.evaluator.lower[0], &self.evaluator.upper[0], goal
        )
        self.solver.offer(&self.solver.relaxed, point)
        if not self.store.violations[point]:
            if not self.relaxed or f_of(self.store, point) < f_of(self.store, self.best_relaxed):
                self.best_relaxed = point
            self.highest_relaxed = max(self.highest_relaxed, f_of(self.store, point))
            self.relaxed += 1
        copy(self.x, x_of(self.store, point), self.n)
        return True

    cdef bint steer(self, double step) except -1 nogil:
        """Solve (23) from the best relaxed solution, in its cell, where φ has no convex kink."""
        cdef double* low = self.rounded
        cdef double* high = self.held
        cdef Py_ssize_t j, point
        self.steered_at = self.merit.eps
        copy(self.x, x_of(self.store, self.best_relaxed), self.n)
        for j in range(self.n):
            low[j], high[j] = self.evaluator.lower[j], self.evaluator.upper[j]
            if self.polytope.integer[j]:
                if fabs(self.x[j] - nearest_even(self.x[j])) < WHOLE:
                    self.x[j] = nearest_even(self.x[j])
                low[j], high[j] = floor(self.x[j]), ceil(self.x[j])
        point = self.solver.descent.minimise(
            self.x, low, high, Goal(INFINITY, False, self.merit.eps, step)
        )
        copy(self.x, x_of(self.store, point), self.n)
        return True
