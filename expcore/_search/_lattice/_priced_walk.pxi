"""The lattice search under rows.

Models often hide their objective in a row, as in min t with g(y) ≤ t. A walk that held t fixed
would see only the row. So each such slack variable is put at its cheapest bound, and the
violation of its row is priced at what the slack would cost to repair it. If other continuous
variables are left, they follow each move by a local solve.
"""

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport uint8_t

from expcore._base._blocks cimport doubles, flags
from expcore._base._vectors cimport copy
from expcore._evaluation._evaluator cimport Evaluator
from expcore._evaluation._reading cimport id_of, is_free, x_of
from expcore._search._search cimport Search, best_value, same_integers, warm_up
from expcore._smooth._local cimport LocalSolver

cdef const double WALK_WEIGHT = 6  # the largest under rows, as a move costs one evaluation
cdef const double WEIGHT_IF_FIXED = 0.1  # few moves stay feasible if no other variable can follow
# A local solve for each move pays only where the master problems mislead. After `SOLVING_PATIENCE`
# kicks with no gain, its weight has halved.
cdef const double WEIGHT_IF_SOLVING = 3, SOLVING_PATIENCE = 30


@cython.final
cdef class PricedWalk(Search):
    name = "priced"

    cdef LocalSolver solver         # None if the problem is too large for it
    cdef TabuWalk walk
    cdef uint8_t* continuous
    cdef double* x
    cdef Py_ssize_t incumbent       # the incumbent at the end of the last turn
    cdef Py_ssize_t reported        # the walk's best point when that was last solved from
    cdef bint has_other_continuous  # whether some continuous variable is no slack

    def __init__(self, Evaluator evaluator, LocalSolver solver):
        cdef Py_ssize_t j
        Search.__init__(self, evaluator)
        self.solver = solver if self.has_continuous else None
        self.walk = TabuWalk(evaluator, self.solver)
        self.continuous, self.x = flags(&self.blocks, self.n), doubles(&self.blocks, self.n)
        for j in range(self.n):
            self.continuous[j] = is_free(evaluator, j) and not self.polytope.integer[j]
        self.incumbent, self.reported, self.has_other_continuous = -1, -1, self.has_continuous

    @property
    def weight(self):
        if not self.has_other_continuous:
            return WALK_WEIGHT
        if self.solver is None or self.solver.tangents.problem_looks_convex:
            return WEIGHT_IF_FIXED
        return WEIGHT_IF_FIXED + WEIGHT_IF_SOLVING * warm_up(self.evaluator) / (
            1 + self.walk.kicks / SOLVING_PATIENCE
        )

    cdef int run(self, Py_ssize_t effort) except -1 nogil:
        cdef Py_ssize_t best = self.evaluator.best
        if self.incumbent != best and (
            self.incumbent < 0
            or (self.has_other_continuous and not self.walk.chains.solves_rest)
            or not same_integers(self, x_of(self.store, self.incumbent), x_of(self.store, best))
        ):
            self.restart(best)
        self.walk.run(effort)
        if self.solver is not None and self.walk.leader.point != self.reported:
            self.reported = self.walk.leader.point
            if self.solver.find(self.solver.tried, x_of(self.store, self.reported)) < 0:
                self.solver.solve(x_of(self.store, self.reported), best_value(self))
        self.incumbent = self.evaluator.best
        return 0

    cdef int restart(self, Py_ssize_t start) except -1 nogil:
        cdef const double* jacobian
        cdef Py_ssize_t j
        for j in range(self.evaluator.m):
            self.walk.price_above[j] = self.walk.price_below[j] = INFINITY
        if self.solver is not None and self.store.violations[start] < INFINITY:
            jacobian = self.solver.derivatives.at(start, self.continuous)
            copy(self.x, x_of(self.store, start), self.n)
            self.has_other_continuous = False
            for j in range(self.n):
                if self.continuous[j] and not self.price_slack(jacobian, j):
                    self.has_other_continuous = True
            self.walk.chains.solves_rest = self.has_other_continuous
            if not self.walk.chains.solves_rest:
                start = id_of(self.evaluator, self.x)
        self.walk.start_at(start, not self.walk.chains.solves_rest)
        self.reported = start
        return 0

    cdef bint price_slack(self, const double* jacobian, Py_ssize_t j) noexcept nogil:
        """False unless the variable enters f and one nonlinear row, linearly, and no other."""
        cdef Py_ssize_t i, row = 0
        cdef Py_ssize_t rows = self.polytope.column_start[j + 1] - self.polytope.column_start[j]
        cdef double rate
        if rows or jacobian[j] == 0 or self.solver.derivatives.is_nonlinear[j]:
            return False
        for i in range(self.evaluator.m):
            if jacobian[(1 + i) * self.n + j] != 0:
                row, rows = i, rows + 1
        if rows != 1:
            return False
        self.x[j] = self.evaluator.lower[j] if jacobian[j] > 0 else self.evaluator.upper[j]
        rate = jacobian[j] / jacobian[(1 + row) * self.n + j]  # inf, if it overflows
        if rate > 0:
            self.walk.price_below[row] = min(self.walk.price_below[row], rate)
        else:
            self.walk.price_above[row] = min(self.walk.price_above[row], -rate)
        return True
