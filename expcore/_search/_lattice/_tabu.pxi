"""A tabu walk on the lattice. The continuous variables are held, or follow by a local solve.

Evaluations are dear, so a neighbourhood is not scanned in full. The walk remembers what
each direction last did to the value, and tries the most promising moves first, a batch at a
time. Only at the lowest point of a walk does it try them all, and then pairs of steps. A
walk that stays above that point for long is kicked to a new start near the best point.
"""

cimport cython
from libc.float cimport DBL_MAX
from libc.math cimport INFINITY, fabs, floor, pow, sqrt
from libc.stdint cimport int32_t
from libc.stdlib cimport free

from expcore._base._blocks cimport doubles, indices, zeros
from expcore._base._heap cimport Heap, pop, push
from expcore._base._random cimport below, uniform
from expcore._domain._polytope cimport Polytope
from expcore._evaluation._evaluator cimport Evaluator
from expcore._evaluation._reading cimport Turn, goes_on, turn_of, values_of, x_of
from expcore._search._search cimport Search
from expcore._smooth._local cimport LocalSolver

import numpy as np

cdef const Py_ssize_t MOST_PAIRS = 2048      # that are built at one point
cdef const Py_ssize_t PAIRS_PER_STEP = 3     # that are evaluated, beside the single steps
cdef const Py_ssize_t LEAST_PAIRS = 64       # so that a small problem has all its pairs tried
cdef const Py_ssize_t REQUESTS_PER_EVALUATION = 4
cdef const Py_ssize_t VARIABLES_PER_REQUEST = 4  # building the moves of this many is charged as one
# Larger batches keep more workers busy, but spend more evaluations past the first step down.
# So a batch grows by one unit for this many variables, up to a limit.
cdef const Py_ssize_t BATCH_UNIT = 8, VARIABLES_PER_UNIT = 128, MOST_UNITS = 8
# A walk may stay above its lowest point for this many moves, and one more for each variable.
# A longer wait crosses wider ridges, and leaves fewer evaluations for new starts.
cdef const Py_ssize_t LEAST_PATIENCE = 4
# A kick has up to a move for two variables, within these limits. A short one is soon undone,
# and a long one loses what the leader has got right.
cdef const Py_ssize_t SHORTEST_KICK = 2, MOST_EXTRA_KICK = 64
# Moves for which a step back is tabu: a random number, so that cycles break, that grows with the
# variables. A short tenure lets the walk fall back, and a long one shuts out good steps.
cdef const Py_ssize_t LEAST_TENURE = 2, VARIABLES_PER_TENURE = 4, MOST_EXTRA_TENURE = 12
# Both directions of a long step are tried, so two failures about halve it.
cdef const double STRIDE_SHRINK = 0.7


# Points rank by `violation`, and then by `value`.
cdef struct Rank:
    Py_ssize_t point
    double violation  # of the linear rows, and of those with no price; inf if it failed
    double value      # f + Σ price · excess


cdef struct Candidate:
    Move move
    bint is_long  # whether its first step has that variable's `stride`


cdef enum Phase:
    ARRIVED
    STEPS
    PAIRS


cdef inline bint precedes(Rank a, Rank b) noexcept nogil:
    return a.violation < b.violation or (a.violation == b.violation and a.value < b.value)


cdef inline double change(Rank before, Rank after) noexcept nogil:
    """In what the walk lowers just now: the violation while there is one, and then the value."""
    if before.violation > 0:
        return after.violation - before.violation
    return after.value - before.value


cdef inline void add_step(Move* move, Py_ssize_t direction, double length) noexcept nogil:
    move.variables[move.length] = <int32_t>(direction >> 1)
    move.steps[move.length] = length if direction & 1 else -length
    move.length += 1


cdef inline bint is_at_lowest(TabuWalk walk) noexcept nogil:
    return walk.current.point == walk.lowest.point


cdef inline Py_ssize_t batch_size(TabuWalk walk) noexcept nogil:
    return 1 if walk.chains.solves_rest else walk.points.shape[0]


cdef inline bint is_binary(Evaluator evaluator, Py_ssize_t j) noexcept nogil:
    return evaluator.polytope.integer[j] and evaluator.upper[j] - evaluator.lower[j] == 1


cdef int couple_binaries(TabuWalk walk) except -1:
    """List the binaries to couple: not those in an equality, which never flip alone."""
    cdef Couplings* couplings = &walk.couplings
    cdef Py_ssize_t i, j, k, count = 0, n = walk.evaluator.n
    cdef Polytope polytope = walk.evaluator.polytope
    couplings.variables, couplings.place = indices(&walk.blocks, n), indices(&walk.blocks, n)
    for i in range(polytope.rows):
        if polytope.lower[i] == polytope.upper[i]:
            for k in range(polytope.row_start[i], polytope.row_start[i + 1]):
                couplings.place[polytope.columns[k]] = -1
    for j in range(n):
        if couplings.place[j] == 0 and is_binary(walk.evaluator, j):
            couplings.variables[count], couplings.place[j] = j, count
            count += 1
        else:
            couplings.place[j] = -1
    couplings.count = count = count if count <= MOST_COUPLED else 0
    couplings.base = doubles(&walk.blocks, (1 + 3 * count) * count)
    couplings.strength = couplings.base + count
    couplings.confidence = couplings.strength + count * count
    couplings.pending = couplings.confidence + count * count
    for k in range(count):
        couplings.base[k] = walk.evaluator.lower[couplings.variables[k]]
    return 0


@cython.final
cdef class TabuWalk(Search):
    cdef LocalSolver solver         # for when `chains.solves_rest`
    cdef EjectionChains chains
    cdef Py_ssize_t[::1] variables  # the integers that are free
    cdef double[::1] price_above, price_below
    cdef bint priced                # if not, every row is hard

    cdef Rank current
    cdef Rank lowest                # of this walk
    cdef Rank leader                # of all walks since `restart`
    cdef long long kicks            # since the leader last changed
    cdef long long time             # moves made
    cdef long long lowest_at

    cdef Effects effects
    cdef Couplings couplings
    cdef long long[::1] tabu_until  # by direction
    cdef double[::1] stride         # each variable's long step

    # One neighbourhood.
    cdef Phase phase
    cdef Py_ssize_t left            # moves that may still be tried in this phase
    cdef Candidate* candidates
    cdef Py_ssize_t candidate_count
    cdef Heap queue                 # those not yet tried, by promise
    cdef Py_ssize_t[::1] open_directions
    cdef Py_ssize_t open_count
    cdef Rank found                 # the best that was tried; its point is −1 if there is none
    # One batch.
    cdef double[:, ::1] points
    cdef Py_ssize_t[::1] ids, tried

    def __init__(self, Evaluator evaluator, LocalSolver solver=None):
        Search.__init__(self, evaluator)
        self.solver, self.chains = solver, EjectionChains(evaluator)
        is_free = np.less(evaluator.lower, evaluator.upper) & np.equal(evaluator.unordered, 0)
        self.variables = np.flatnonzero(is_free & np.asarray(evaluator.polytope.integer, bool))
        n, count = evaluator.n, len(self.variables)
        self.effects.of = <Effect*>zeros(&self.blocks, 2 * n * sizeof(Effect))
        self.stride, self.tabu_until = np.zeros(n), np.zeros(2 * n, np.longlong)
        self.open_directions = np.empty(2 * count, np.intp)
        most_candidates = 4 * count + MOST_PAIRS
        self.candidates = <Candidate*>zeros(&self.blocks, most_candidates * sizeof(Candidate))
        batch_size = BATCH_UNIT * min(1 + count // VARIABLES_PER_UNIT, MOST_UNITS)
        self.points = np.empty((batch_size, n))
        self.ids, self.tried = np.empty((2, batch_size), np.intp)
        self.price_above, self.price_below = np.empty((2, evaluator.m))
        self.leader.point = -1
        couple_binaries(self)

    def __dealloc__(self):
        free(self.queue.entries)

    def restart(self, Py_ssize_t start, price_above=None, price_below=None):
        """Forget the best point, and go on from `start`, which lies on the lattice.

        The prices are those of a unit of excess above and below each nonlinear row's bounds.
        An infinite price, or none, makes that side hard.
        """
        if self.store.fractional[self.store.checked(start)]:
            raise ValueError("a walk must start on the lattice")
        cdef Py_ssize_t row
        for row in range(self.evaluator.m):
            self.price_above[row] = INFINITY if price_above is None else price_above[row]
            self.price_below[row] = INFINITY if price_below is None else price_below[row]
        self.start_at(start, price_above is not None or price_below is not None)

    cdef void start_at(self, Py_ssize_t start, bint priced) noexcept nogil:
        """Forgets the best point, and goes on from `start`, with the rows' prices or without."""
        self.priced = priced
        self.leader, self.kicks = self.rank(start), 0
        self.begin_walk(self.leader)

    @property
    def best(self):
        """The id of the best point since `restart`, by the walk's own ranking."""
        return self.leader.point

    cdef int run(self, Py_ssize_t effort) except -1 nogil:
        cdef Turn turn = turn_of(self.evaluator, effort, REQUESTS_PER_EVALUATION)
        while self.leader.point >= 0 and self.variables.shape[0] and goes_on(self.evaluator, turn):
            if self.left > 0 and self.queue.size:
                self.try_batch()
            else:
                if self.phase == ARRIVED:
                    turn.last_request -= self.variables.shape[0] // VARIABLES_PER_REQUEST + 1
                self.next_phase()
        return 0

    cdef int next_phase(self) except -1 nogil:
        if self.phase == ARRIVED:
            if self.time - self.lowest_at > LEAST_PATIENCE + self.variables.shape[0]:
                return self.kick()
            self.open_neighbourhood()
            self.offer_steps()
            self.phase, self.left = STEPS, self.candidate_count
        elif self.phase == STEPS and is_at_lowest(self) and not precedes(self.found, self.current):
            self.phase, self.left = PAIRS, max(PAIRS_PER_STEP * self.candidate_count, LEAST_PAIRS)
            self.offer_pairs()
        elif self.found.point < 0:
            self.kick()
        else:
            self.go_to(self.found)
        return 0

    cdef int kick(self) except -1 nogil:
        """Begin a new walk at the best of a batch of points, each some moves from the leader."""
        cdef Py_ssize_t k, _, direction, count = self.variables.shape[0]
        cdef Py_ssize_t length = SHORTEST_KICK + below(
            &self.random, 1 + min(count // 2, MOST_EXTRA_KICK)
        )
        cdef double room
        cdef Move move
        cdef Rank result, start = Rank(-1, INFINITY, INFINITY)
        for k in range(batch_size(self)):
            self.chains.set_base(x_of(self.store, self.leader.point))
            move.length = 0
            self.chains.apply(&move, &self.points[k, 0])
            for _ in range(length):
                direction = 2 * self.variables[below(&self.random, count)] + below(&self.random, 2)
                direction ^= self.chains.room(direction >> 1, (direction & 1) - 0.5) < 1
                room = min(self.chains.room(direction >> 1, (direction & 1) - 0.5), DBL_MAX)
                move.length = 0
                add_step(&move, direction, floor(pow(room + 0.5, uniform(&self.random))))
                if self.chains.repair(&move):
                    self.chains.apply(&move, &self.points[k, 0])
                    self.chains.set_base(&self.points[k, 0])
            self.evaluator.caller.tick()
        self.evaluate(batch_size(self))
        for k in range(batch_size(self)):
            result = self.rank(self.ids[k]) if self.ids[k] >= 0 else self.leader
            if start.point < 0 or start.point == self.leader.point or (
                result.point != self.leader.point and precedes(result, start)
            ):
                start = result
        self.kicks += 1
        self.time += length
        self.begin_walk(start)
        return 0

    cdef Rank rank(self, Py_ssize_t point) noexcept nogil:
        cdef const double* values = values_of(self.store, point)
        cdef Rank result = Rank(point, self.store.violations[point], values[0])
        cdef double above, under, excess, price
        cdef Py_ssize_t row
        if result.violation == INFINITY:
            return Rank(point, INFINITY, INFINITY)
        if self.priced:
            result.violation = self.polytope.violation(x_of(self.store, point))
            for row in range(self.evaluator.m):
                above = values[1 + row] - self.evaluator.row_upper[row]
                under = self.evaluator.row_lower[row] - values[1 + row]
                excess = above if above > 0 else under
                price = self.price_above[row] if above > 0 else self.price_below[row]
                if price < INFINITY:
                    result.value += price * excess if excess > 0 and price != 0 else 0
                elif excess > self.evaluator.row_tolerance[row]:
                    result.violation += excess * self.evaluator.row_weight[row]
        return result

    cdef void begin_walk(self, Rank start) noexcept nogil:
        self.current = self.lowest = start
        self.phase, self.left = ARRIVED, 0
        self.lowest_at = self.time
        if precedes(start, self.leader):
            self.leader, self.kicks = start, 0

    cdef void go_to(self, Rank target) noexcept nogil:
        cdef const double* x = x_of(self.store, target.point)
        cdef Py_ssize_t k, variable, back, count = self.variables.shape[0]
        cdef Py_ssize_t tenures = 2 + min(count // VARIABLES_PER_TENURE, MOST_EXTRA_TENURE)
        self.time += 1
        for k in range(count):
            variable = self.variables[k]
            if x[variable] != self.chains.base[variable]:
                back = direction_of(variable, self.chains.base[variable] - x[variable])
                self.effects.of[back] = Effect(-self.effects.of[back ^ 1].change, self.time)
                self.tabu_until[back] = self.time + LEAST_TENURE + below(&self.random, tenures)
        self.current, self.phase, self.left = target, ARRIVED, 0
        if precedes(target, self.lowest):
            self.begin_walk(target)

    cdef void open_neighbourhood(self) noexcept nogil:
        """List the directions that are neither tabu nor against a bound, and price them."""
        cdef Py_ssize_t k, direction
        self.chains.set_base(x_of(self.store, self.current.point))
        move_base(&self.couplings, &self.effects, &self.chains.base[0])
        self.open_count, self.found = 0, Rank(-1, INFINITY, INFINITY)
        for k in range(2 * self.variables.shape[0]):
            direction = 2 * self.variables[k >> 1] + (k & 1)
            if is_at_lowest(self):
                self.tabu_until[direction] = 0
            self.chains.cost[direction] = optimistic_effect(&self.effects, direction, self.time)
            if self.tabu_until[direction] > self.time:
                self.chains.cost[direction] = INFINITY
            elif self.chains.room(direction >> 1, (k & 1) - 0.5) >= 1:
                self.open_directions[self.open_count] = direction
                self.open_count += 1

    cdef int offer(self, Candidate* candidate) except -1 nogil:
        """Queue the next candidate, if it can be repaired without a tabu step."""
        cdef Move* move = &candidate.move
        cdef double estimate
        cdef Py_ssize_t k
        if self.polytope.rows:
            self.evaluator.caller.tick()
            if not self.chains.repair(move):
                return 0
        estimate = interaction(&self.couplings, move)
        for k in range(move.length):
            estimate += self.chains.cost[direction_of(move.variables[k], move.steps[k])]
        if estimate < INFINITY:
            push(&self.queue, estimate, self.candidate_count)
            self.candidate_count += 1
        return 0

    cdef int offer_steps(self) except -1 nogil:
        cdef Py_ssize_t k, direction, variable
        cdef Candidate* candidate
        cdef double length
        self.candidate_count = self.queue.size = 0
        for k in range(2 * self.open_count):
            direction, length = self.open_directions[k >> 1], 1
            variable = direction >> 1
            if k & 1:
                length = self.chains.room(variable, (direction & 1) - 0.5)
                if length < 2:
                    continue
                if self.stride[variable] < 2:
                    self.stride[variable] = self.random_stride(variable)
                length = min(length, floor(self.stride[variable]))
            candidate = self.candidates + self.candidate_count
            candidate.move.length, candidate.is_long = 0, k & 1
            add_step(&candidate.move, direction, length)
            self.offer(candidate)
        return 0

    cdef int offer_pairs(self) except -1 nogil:
        """Every pair of open directions, or a sample if there are too many."""
        cdef Py_ssize_t _, first = 0, second = 0, count = self.open_count
        cdef bint sampled = count * (count - 1) // 2 > MOST_PAIRS
        cdef Candidate* candidate
        self.candidate_count = self.queue.size = 0
        for _ in range(min(count * (count - 1) // 2, MOST_PAIRS)):
            if sampled:
                first, second = below(&self.random, count), below(&self.random, count)
            elif second + 1 < first:
                second += 1
            else:
                first, second = first + 1, 0
            if self.open_directions[first] >> 1 != self.open_directions[second] >> 1:
                candidate = self.candidates + self.candidate_count
                candidate.move.length, candidate.is_long = 0, False
                add_step(&candidate.move, self.open_directions[first], 1)
                add_step(&candidate.move, self.open_directions[second], 1)
                self.offer(candidate)
        return 0

    cdef int try_batch(self) except -1 nogil:
        """A phase ends once a move leads down or, above the lowest point, none promises more."""
        cdef Py_ssize_t k, known, count = 0
        cdef double* x
        while count < batch_size(self) and self.queue.size:
            x, self.tried[count] = &self.points[count, 0], pop(&self.queue).index
            self.chains.apply(&self.candidates[self.tried[count]].move, x)
            if self.chains.solves_rest:
                known = self.solver.best_solved(x)
            else:
                known = self.store.find(x, self.store.hash(x))
            if known < 0:
                count += 1
            else:  # so that a batch is full of new points
                self.evaluator.requests += 1
                self.consider(self.candidates + self.tried[count], known)
        self.evaluate(count)
        self.left -= count
        for k in range(count):
            if self.ids[k] >= 0:
                self.consider(self.candidates + self.tried[k], self.ids[k])
        if precedes(self.found, self.current) or (
            not is_at_lowest(self)
            and self.queue.size
            and (self.found.violation == 0 or self.current.violation > 0)
            and change(self.current, self.found) <= self.queue.entries[0].key
        ):
            self.left = 0
        return 0

    cdef int evaluate(self, Py_ssize_t count) except -1 nogil:
        """An id is −1 if the continuous variables cannot follow."""
        if not (self.chains.solves_rest and count):
            return self.evaluator.evaluate(&self.points[0, 0], count, &self.ids[0])
        self.evaluator.requests += 1
        self.ids[0] = self.solver.solve(
            &self.points[0, 0], INFINITY if self.current.violation else self.current.value
        )
        return 0

    cdef void consider(self, const Candidate* candidate, Py_ssize_t point) noexcept nogil:
        cdef const Move* move = &candidate.move
        cdef Rank result = self.rank(point)
        if point != self.current.point and (self.found.point < 0 or precedes(result, self.found)):
            self.found = result
        if not candidate.is_long:
            learn(&self.couplings, &self.effects, move, change(self.current, result), self.time)
        elif precedes(result, self.current):
            self.stride[move.variables[0]] = 2 * fabs(move.steps[0])
        else:
            self.stride[move.variables[0]] *= STRIDE_SHRINK

    cdef double random_stride(self, Py_ssize_t variable) noexcept nogil:
        """From 2 to the variable's width, and more often long than short."""
        cdef double low = self.evaluator.lower[variable], high = self.evaluator.upper[variable]
        return 2 * pow(0.5 * high - 0.5 * low, sqrt(uniform(&self.random)))
