"""Integer moves that a MILP proposes from linearisations."""

cimport cython
from libc.math cimport INFINITY, fabs, floor

from expcore._evaluation._reading cimport (
    can_slide, half_width, id_of, is_solution, value_to_beat, x_of,
)
from expcore._evaluation._store cimport Store
from expcore._search._search cimport Search, arithmetic_of, best_value, end_of_rest, has_gained
from expcore._smooth._local cimport LocalSolver, Tangents, add_key

# Twice SQP's weight: under rows, this is the search that moves many integers at once.
cdef const double MILP_WEIGHT = 4
# Fruitless proposals that halve the weight. On a convex problem each of them still adds cuts.
cdef const double HALF_LIFE = 30, CONVEX_HALF_LIFE = 200
# On a convex problem, the Hessian is measured after so many failures of the quadratic model. Then
# so many times the evaluations that this took must pass before it is measured again.
cdef const Py_ssize_t MEASURE_AFTER = 2, MEASURE_REST = 5
cdef const double PROPOSAL_COST = 5  # evaluations, so that a turn ends even if proposals are free
# A proposal need not be the best. Its tree gets the arithmetic that so many evaluations are worth,
# and this share of the run's so far.
cdef const double TREE_EVALUATIONS = 100, TREE_SHARE = 0.01
# Failures of one model at one centre; each may cost a local solve.
cdef const Py_ssize_t PATIENCE = 8
# The quadratic model's first radius. With curvature, a model holds farther than the linear one's 1.
cdef const double QUADRATIC_RADIUS = 4
cdef const double LEAST_CHANGES = 2  # a swap takes two
# An empty region costs a MILP and no evaluation, so its radius grows fast. A limit that has
# reached `WIDE` no longer keeps the move local, and is lifted.
cdef const double WIDENING = 4, WIDE = 16


@cython.final
cdef class MilpMoves(Search):
    """Moves from centre to centre until moves stop paying.

    The linear and the quadratic model take turns, and one that gains goes again. On a convex
    problem, they waste equal numbers of evaluations.
    """

    name = "milp"

    cdef LocalSolver solver
    cdef Tangents tangents
    cdef Master master
    cdef Store explored          # the integers of the centres
    cdef Py_ssize_t centre       # or −1
    cdef TrustRegion regions[2]  # of the linear model, and of the quadratic one
    cdef int next_model
    cdef double widest           # of the integers' ranges
    cdef long long fruitless     # MILPs since one led to a new incumbent
    cdef long long waste         # evaluations that the quadratic model has wasted, less the other
    cdef long long resting_until, measure_at

    def __init__(self, LocalSolver solver, by_highs):
        cdef Py_ssize_t j
        Search.__init__(self, solver.evaluator)
        self.solver, self.tangents, self.master = solver, solver.tangents, Master(solver, by_highs)
        self.explored, self.centre = Store(solver.tried.n, 0), -1
        for j in range(self.n):
            if self.polytope.integer[j] and can_slide(self.evaluator, j):
                self.widest = max(self.widest, 2 * half_width(self.evaluator, j))

    @property
    def weight(self):
        half_life = CONVEX_HALF_LIFE if self.tangents.problem_looks_convex else HALF_LIFE
        return MILP_WEIGHT / (1 + (self.fruitless / half_life)**2)

    cdef inline double spent(self) noexcept nogil:
        return (
            self.evaluator.caller.nfev + arithmetic_of(self.evaluator) / self.evaluator.caller.worth
        )

    cdef inline double allowance(self) noexcept nogil:
        cdef double base = TREE_EVALUATIONS * self.evaluator.caller.worth
        return base + TREE_SHARE * arithmetic_of(self.evaluator)

    cdef int run(self, Py_ssize_t effort) except -1 nogil:
        cdef long long first = self.evaluator.caller.nfev
        cdef double last = self.spent() + effort, before = best_value(self)
        if first < self.resting_until:
            return 0
        while self.spent() < last and (self.centre >= 0 or self.take_centre()):
            self.move()
            last -= PROPOSAL_COST
        if has_gained(before, best_value(self)):
            self.fruitless = 0
        self.resting_until = end_of_rest(self.evaluator, self.fruitless)
        return 0

    cdef bint take_centre(self) noexcept nogil:
        self.centre = self.evaluator.best
        if self.solver.find(self.explored, x_of(self.store, self.centre)) >= 0:
            self.centre = self.solver.take_best(&self.solver.centres)
        self.regions[0] = TrustRegion(False, 1, INFINITY, 0)
        self.regions[1] = TrustRegion(True, QUADRATIC_RADIUS, INFINITY, 0)
        self.next_model = 1
        if self.centre != self.evaluator.best and not self.tangents.problem_looks_convex:
            self.master.use_measured = False
        return self.centre >= 0

    cdef int move(self) except -1 nogil:
        cdef TrustRegion* region
        if self.regions[self.next_model].failures >= PATIENCE:
            self.next_model ^= 1
        region = self.regions + self.next_model
        while self.solver.relaxed.count:
            self.solver.relaxed.count -= 1
            self.tangents.add(self.solver.relaxed.ids[self.solver.relaxed.count])
        if self.tangents.problem_looks_convex:
            self.centre = self.evaluator.best
        self.solver.find(self.explored, x_of(self.store, self.centre))
        add_key(self.explored, self.solver.key)
        if MEASURE_AFTER <= region.failures < PATIENCE and self.measure_hessian(region):
            region[0], self.waste = TrustRegion(True, QUADRATIC_RADIUS, INFINITY, 0), 0
        if region.failures >= PATIENCE or not self.tangents.add(self.centre):
            self.centre = -1
        elif self.master.take_centre(region.is_quadratic):
            self.fruitless += 1
            self.try_proposal(region)
        else:
            region.failures += 1
            self.next_model ^= 1
        return 0

    cdef bint measure_hessian(self, const TrustRegion* region) except -1 nogil:
        if (
            not (region.is_quadratic and self.tangents.problem_looks_convex)
            or self.evaluator.caller.nfev < self.measure_at
            or self.master.measured_at == self.centre
            or not self.tangents.add(self.centre)
        ):
            return False
        cdef long long first = self.evaluator.caller.nfev
        self.master.measure_hessian()
        self.measure_at = first + (1 + MEASURE_REST) * (self.evaluator.caller.nfev - first)
        return True

    cdef int try_proposal(self, TrustRegion* region) except -1 nogil:
        # Here the cuts bound f from below, so each failure teaches the next proposal.
        cdef bint is_bounding = not region.is_quadratic and self.tangents.problem_looks_convex
        cdef double step, longest = 0, total = 0, value = value_to_beat(self.store, self.centre)
        cdef const double* z = self.master.point
        cdef long long first = self.evaluator.caller.nfev
        cdef TrustRegion wanted = region[0]
        cdef Py_ssize_t j, point
        if is_bounding:
            wanted.changes = INFINITY
        if not self.master.propose(wanted, value if is_bounding else INFINITY, self.allowance()):
            return widen(region, self.widest)
        if self.solver.find(self.solver.tried, z) >= 0:
            return widen(region, 0)
        for j in range(self.n):
            step = fabs(z[j] - x_of(self.store, self.centre)[j]) if self.polytope.integer[j] else 0
            longest, total = max(longest, step), total + step
        point = self.solver.solve(z, value)
        if point >= 0 and is_bounding and self.tangents.problem_looks_convex:
            self.tangents.add(point)
            if not is_solution(self.store, point):
                self.tangents.add(id_of(self.evaluator, z))
        if point >= 0 and self.evaluator.precedes(point, self.centre):
            if longest >= region.radius and not region.failures:
                region.radius *= 2
            self.centre, region.changes, region.failures = point, INFINITY, 0
            region = self.regions + (self.next_model ^ 1)
            region.failures = min(region.failures, PATIENCE - 1)
            return 0
        self.waste += (1 if region.is_quadratic else -1) * (self.evaluator.caller.nfev - first)
        self.next_model = (
            self.waste < 0 if self.tangents.problem_looks_convex else self.next_model ^ 1
        )
        if not is_bounding:
            region.failures += 1
            region.radius = max(floor(0.5 * min(region.radius, longest)), 1.0)
            region.changes = max(floor(0.5 * min(region.changes, total)), LEAST_CHANGES)
        return 0


cdef int widen(TrustRegion* region, double widest) noexcept nogil:
    """Widen a region that has run out of proposals, or give it up."""
    if region.changes < INFINITY:
        region.changes = 2 * region.changes if region.changes < WIDE else INFINITY
        region.failures += 1
    elif region.radius < widest:
        region.radius = WIDENING * region.radius if region.radius < WIDE else widest
    else:
        region.failures = PATIENCE
    return 0
