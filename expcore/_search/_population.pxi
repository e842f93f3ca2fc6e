"""Differential evolution within the linear rows. It needs no derivatives, so kinks do not stop it.

A trial is a member plus differences of members, so it keeps every equality, and it is cut short
at the first inequality. Integers that enter a linear row stay as they are in a run's base point.
"""

cimport cython
from libc.math cimport fabs

from expcore._base._blocks cimport doubles, indices
from expcore._base._random cimport below, uniform
from expcore._base._rounding cimport nearest_even
from expcore._base._vectors cimport clamp, copy
from expcore._evaluation._reading cimport Turn, f_of, goes_on, turn_of, x_of
from expcore._evaluation._store cimport Store
from expcore._search._search cimport Search, best_value
from expcore._smooth._local cimport LocalSolver
from expcore._smooth._rows cimport Rows, abandon_row, add_entry, end_row, reset_rows

cdef enum:
    MEMBER_UNIT = 8  # a generation is one batch
    MOST_MEMBERS = 32

cdef const double POPULATION_WEIGHT = 1
cdef const double LEAST_FACTOR = 0.4, FACTOR_RANGE = 0.5  # on the differences; drawn for each trial
cdef const Py_ssize_t LEADING_DIVISOR = 4  # a trial heads for a member of the best quarter
cdef const double CROSSED = 0.9  # of the variables that are in no linear row
# A run ends after so many generations with no new leader, or in all: rounding errors in the
# equalities grow a little with each.
cdef const Py_ssize_t STALLED_GENERATIONS = 15, MOST_GENERATIONS = 300
# It also ends once its values differ by just this share of their size, or by this share of their
# distance from the incumbent's.
cdef const double SETTLED = 1e-9, TOO_SLOW = 0.05


@cython.final
cdef class Population(Search):
    name = "population"

    cdef LocalSolver solver
    cdef Py_ssize_t members[MOST_MEMBERS]  # best first
    cdef Py_ssize_t ids[MOST_MEMBERS]
    cdef Py_ssize_t size    # 0 between runs
    cdef Py_ssize_t runs, generation, improved_at
    cdef double* points
    cdef double* low
    cdef double* high
    cdef double* move
    cdef Py_ssize_t* tied   # the variables that can move, and enter a linear row
    cdef Py_ssize_t* loose  # and those that enter none
    cdef Py_ssize_t tied_count, loose_count
    cdef Rows walls         # the inequalities that the tied ones can break

    def __init__(self, LocalSolver solver):
        Search.__init__(self, solver.evaluator)
        self.solver, self.points = solver, doubles(&self.blocks, (MOST_MEMBERS + 3) * self.n)
        self.low = self.points + MOST_MEMBERS * self.n
        self.high, self.move = self.low + self.n, self.low + 2 * self.n
        self.tied, self.loose = indices(&self.blocks, self.n), indices(&self.blocks, self.n)

    @property
    def weight(self):
        return POPULATION_WEIGHT

    cdef int run(self, Py_ssize_t effort) except -1 nogil:
        cdef Turn turn = turn_of(self.evaluator, effort, 2)
        while goes_on(self.evaluator, turn):
            if self.size:
                self.breed()
            elif not self.restart():
                break
            if self.is_spent():
                self.size = 0
                if self.solver.multipliers_at(self.members[0]) == NULL:
                    self.solver.solve(
                        x_of(self.store, self.members[0]), best_value(self)
                    )
        return 0

    cdef bint restart(self) except -1 nogil:
        """Runs take turns: about the incumbent, with its integers, and with those of any solve."""
        cdef Py_ssize_t j, k, size, base = self.evaluator.best, kind = self.runs % 3
        cdef double share
        cdef double* x
        self.runs += 1
        if kind == 2 and self.solver.solutions.count:
            base = below(&self.random, self.solver.solutions.count)
            base = <Py_ssize_t>self.solver.solutions.xs[base]
        if not self.take_slice(base):
            return False
        size = MEMBER_UNIT * (2 + (self.tied_count + self.loose_count) // MEMBER_UNIT // 2)
        size = min(size, <Py_ssize_t>MOST_MEMBERS)
        for k in range(size):
            x = self.points + k * self.n
            copy(x, x_of(self.store, base), self.n)
            if k or kind:
                for _ in range(MOST_DRAWS):
                    for j in range(self.n):
                        share = uniform(&self.random)
                        x[j] = (1 - share) * self.low[j] + share * self.high[j]
                        x[j] = nearest_even(x[j]) if self.polytope.integer[j] else x[j]
                    if not may_fail(self, x):
                        break
            if self.tied_count:
                self.evaluator.caller.tick()
                self.solver.rounding.projector.project(x, self.low, self.high)
                for j in range(self.loose_count):
                    if self.polytope.integer[self.loose[j]]:
                        x[self.loose[j]] = nearest_even(x[self.loose[j]])
        self.evaluator.evaluate(self.points, size, self.members)
        self.size, self.generation, self.improved_at = size, 0, 0
        self.sort()
        return True

    cdef bint take_slice(self, Py_ssize_t base) except -1 nogil:
        """Set the box, the variables and the walls. False if nothing can move."""
        cdef const double* x = x_of(self.store, base)
        cdef Py_ssize_t j, k, row
        cdef double fixed, least, most, a
        cdef bint is_held
        for j in range(self.n):
            is_held = self.evaluator.unordered[j] or (self.polytope.integer[j] and self.is_tied(j))
            self.low[j] = x[j] if is_held else self.evaluator.lower[j]
            self.high[j] = x[j] if is_held else self.evaluator.upper[j]
        if not self.polytope.tighten(self.low, self.high):
            return False
        self.tied_count = self.loose_count = 0
        for j in range(self.n):
            if self.low[j] < self.high[j] and self.is_tied(j):
                self.tied[self.tied_count] = j
                self.tied_count += 1
            elif self.low[j] < self.high[j]:
                self.loose[self.loose_count] = j
                self.loose_count += 1
        row = self.polytope.rows
        reset_rows(&self.blocks, &self.walls, row, self.polytope.row_start[row])
        for row in range(self.polytope.rows):
            fixed = least = most = 0
            for k in range(self.polytope.row_start[row], self.polytope.row_start[row + 1]):
                j, a = self.polytope.columns[k], self.polytope.coefficients[k]
                least += min(a * self.low[j], a * self.high[j])
                most += max(a * self.low[j], a * self.high[j])
                if self.low[j] < self.high[j]:
                    add_entry(&self.walls, j, a)
                else:
                    fixed += a * self.low[j]
            if self.polytope.lower[row] < self.polytope.upper[row] and (
                least < self.polytope.lower[row] or most > self.polytope.upper[row]
            ):
                end_row(
                    &self.walls, self.polytope.lower[row] - fixed, self.polytope.upper[row] - fixed
                )
            else:
                abandon_row(&self.walls)
        return self.tied_count + self.loose_count > 0

    cdef inline bint is_tied(self, Py_ssize_t j) noexcept nogil:
        return self.polytope.column_start[j] < self.polytope.column_start[j + 1]

    cdef int breed(self) except -1 nogil:
        cdef Py_ssize_t k, leader = self.members[0]
        for k in range(self.size):
            for _ in range(MOST_DRAWS):
                self.write_trial(k, self.points + k * self.n)
                if not may_fail(self, self.points + k * self.n):
                    break
        self.evaluator.evaluate(self.points, self.size, self.ids)
        for k in range(self.size):
            if not self.evaluator.precedes(self.members[k], self.ids[k]):
                self.members[k] = self.ids[k]
        self.sort()
        self.generation += 1
        if self.evaluator.precedes(self.members[0], leader):
            self.improved_at = self.generation
        return 0

    cdef inline const double* any_of_first(self, Py_ssize_t count) noexcept nogil:
        return x_of(self.store, self.members[below(&self.random, count)])

    cdef void write_trial(self, Py_ssize_t member, double* trial) noexcept nogil:
        cdef const double* x = x_of(self.store, self.members[member])
        cdef const double* leader = self.any_of_first(self.size // LEADING_DIVISOR)
        cdef const double* first = self.any_of_first(self.size)
        cdef const double* second = self.any_of_first(self.size)
        cdef double value, length, factor = LEAST_FACTOR + FACTOR_RANGE * uniform(&self.random)
        cdef Py_ssize_t j, k
        for j in range(self.n):
            trial[j], self.move[j] = x[j], factor * ((leader[j] - x[j]) + (first[j] - second[j]))
        for k in range(self.loose_count):
            j = self.loose[k]
            if uniform(&self.random) < CROSSED:
                value = x[j] + self.move[j]
                trial[j] = nearest_even(value) if self.polytope.integer[j] else clamp(
                    value, 0.5 * x[j] + 0.5 * self.low[j], 0.5 * x[j] + 0.5 * self.high[j]
                )
        length = self.longest_step(x)
        if length < 1:
            length *= 0.5 + 0.5 * uniform(&self.random)
        for k in range(self.tied_count):
            trial[self.tied[k]] += length * self.move[self.tied[k]]

    cdef double longest_step(self, const double* x) noexcept nogil:
        """The share of the tied variables' move that the box and the walls allow."""
        cdef double length = 1, activity, change
        cdef Py_ssize_t j, k, row
        for k in range(self.tied_count):
            j = self.tied[k]
            length = within(length, self.move[j], self.low[j] - x[j], self.high[j] - x[j], x[j])
        for row in range(self.walls.count):
            activity = change = 0
            for k in range(self.walls.start[row], self.walls.start[row + 1]):
                activity += self.walls.value[k] * x[self.walls.column[k]]
                change += self.walls.value[k] * self.move[self.walls.column[k]]
            length = within(
                length, change, self.walls.lower[row] - activity, self.walls.upper[row] - activity,
                activity,
            )
        return length

    cdef void sort(self) noexcept nogil:
        cdef Py_ssize_t k, place, point
        for k in range(1, self.size):
            point, place = self.members[k], k
            while place and comes_before(self.store, point, self.members[place - 1]):
                self.members[place] = self.members[place - 1]
                place -= 1
            self.members[place] = point

    cdef bint is_spent(self) noexcept nogil:
        cdef Py_ssize_t best = self.members[0], middle = self.members[self.size // 2]
        cdef double value = f_of(self.store, best), spread = f_of(self.store, middle) - value
        if self.generation >= min(self.improved_at + STALLED_GENERATIONS, MOST_GENERATIONS):
            return True
        if self.store.violations[middle]:
            value = self.store.violations[best]
            return self.store.violations[middle] - value <= TOO_SLOW * value
        return not spread > max(SETTLED * fabs(value), TOO_SLOW * (value - best_value(self)))


cdef inline bint comes_before(Store store, Py_ssize_t a, Py_ssize_t b) noexcept nogil:
    if store.violations[a] != store.violations[b]:
        return store.violations[a] < store.violations[b]
    return f_of(store, a) < f_of(store, b)


cdef inline double within(
    double length, double change, double down, double up, double size
) noexcept nogil:
    """`length`, cut so that so much of `change` lies between `down` and `up`, but for rounding."""
    cdef double room = max(up if change > 0 else -down, 0.0) + 1e-14 * (1 + fabs(size))
    return room / fabs(change) if length * fabs(change) > room else length
