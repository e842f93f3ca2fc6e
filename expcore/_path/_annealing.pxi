"""Annealing on the lattice, by moves that the gradient ranks, and many of them in one evaluation.

A move's cost is foretold by its slope and its bend. Moves disturb each other, so only a share of
those that would pay are taken, and that share follows how well the forecasts hold. If none would
pay, the cheapest is taken, and may not be undone for a while. Costs and heat are in units of the
mean cost of a move.
"""

cimport cython
from libc.math cimport INFINITY, copysign, fabs, log, pow
from libc.stdint cimport uint64_t

from expcore._base._blocks cimport Arena, doubles, indices
from expcore._base._random cimport below, uniform
from expcore._base._vectors cimport copy
from expcore._evaluation._evaluator cimport Evaluator
from expcore._evaluation._reading cimport f_of, has_finite_values, id_of, is_solution

cdef const int PROBES = 24
cdef const double MEMORY = 0.7
# Cycles grow up to this length plus n. The heat falls evenly to a tenth, and last steps have none.
cdef const double FIRST_LENGTH = 40, LENGTH_FACTOR = 1.5, COOLED = 0.1
cdef const Py_ssize_t COLD_STEPS = 8
# A cycle that climbs and then gains has the right heat. Otherwise the next is hotter, unless it
# ends above its start by more than this share of its climb.
cdef const double FIRST_HEAT = 0.03, LEAST_HEAT = 0.002, MOST_HEAT = 1, HEAT_FACTOR = 1.6
cdef const double SHORTFALL = 0.003
cdef const double OUT_OF_REACH = 12  # heats; no luck makes up for such a cost
cdef const double FIRST_SHARE = 0.1, MOST_SHARE = 0.7, SHARE_GROWTH = 1.15, SHARE_FALL = 0.75
cdef const double CALM_FALL = 0.95  # moves that fail on their own still teach their bends
cdef const double DISTURBANCE = 0.7, DISTURBANCE_IN_HEATS = 2  # that lets the share grow
cdef const double FORCED_SLACK = 0.5  # by which a forced move may cost more than foretold
cdef const double AVERSION = 3, BARRED = 100  # the cost of missing a row, and of a barred move
cdef const Py_ssize_t LEAST_TENURE = 3, TENURES = 8, FEW_MOVES = 4
cdef const Py_ssize_t LONGEST_CHAIN = 12, COMPARED = 8, DRAWN = 12
# An exchange costs two evaluations for one move, so beyond this many variables it grows rare.
cdef const double EXCHANGE_VARIABLES = 200, EXCHANGE_SHARE = 0.95


@cython.final
cdef class Annealing(Arena):
    cdef Evaluator evaluator
    cdef Linearised here
    cdef Moves moves
    cdef Bends bends
    cdef Py_ssize_t n
    cdef uint64_t random
    cdef long long steps
    cdef Py_ssize_t cycles, length, steps_left
    cdef double heat, first, highest, lowest  # the last: in the cycle's second half
    cdef double share
    cdef double usual          # cost of a move
    cdef double* prices        # of each row, at the relaxed minimum
    cdef double* keys          # the cost of each variable's better move, at those; inf if none
    cdef double* strides       # that move
    cdef Py_ssize_t* leaders
    cdef Py_ssize_t* barred_until

    def __init__(self, Moves moves, Bends bends):
        cdef Py_ssize_t n = moves.here.n
        self.moves, self.bends = moves, bends
        self.here, self.evaluator = bends.here, bends.evaluator
        self.n, self.random = n, self.evaluator.seed + 2
        self.share, self.heat = FIRST_SHARE, FIRST_HEAT
        self.keys, self.strides = doubles(&self.blocks, n), doubles(&self.blocks, n)
        self.prices = doubles(&self.blocks, self.here.rows)
        self.leaders, self.barred_until = indices(&self.blocks, n), indices(&self.blocks, n)

    cdef int begin_cycle(self, Py_ssize_t point) except -1 nogil:
        if not self.cycles and self.evaluator.relax:
            self.bends.probe(point, PROBES)
        self.here.move_to(point)
        self.steps_left = self.length = <Py_ssize_t>min(
            FIRST_LENGTH * pow(LENGTH_FACTOR, self.cycles), FIRST_LENGTH + self.n
        )
        self.first, self.highest, self.lowest = self.here.f, self.here.f, INFINITY
        self.cycles += 1
        return 0

    cdef bint goes_on(self) except -1 nogil:
        """Take one step of the cycle."""
        self.steps_left -= 1
        cdef double share = COOLED + (1 - COOLED) * self.steps_left / self.length
        self.step(self.heat * share * (self.steps_left > COLD_STEPS))
        self.highest = max(self.highest, self.here.f)
        if 2 * self.steps_left < self.length:
            self.lowest = min(self.lowest, self.here.f)
        if self.steps_left:
            return True
        cdef double climb = self.highest - self.first, gain = self.first - self.lowest
        if 0 < gain < climb:
            return False
        if gain >= -SHORTFALL * climb:
            self.heat = min(self.heat * HEAT_FACTOR, MOST_HEAT)
        else:
            self.heat = max(self.heat / HEAT_FACTOR, LEAST_HEAT)
        return False

    cdef int step(self, double heat) except -1 nogil:
        self.steps += 1
        self.rank()
        heat *= self.usual
        self.moves.begin(self.here.gradient, self.bends.of, AVERSION * self.usual + 1e-300)
        self.evaluator.caller.arithmetic += 40 * self.n + 500
        self.moves.mend_all()
        if self.moves.count:
            return self.try_moves(INFINITY, heat, False)
        self.take_what_pays(heat)
        if self.moves.count:
            return self.try_moves(0, heat, False)
        if self.here.rows and uniform(&self.random) < min(
            EXCHANGE_SHARE, EXCHANGE_VARIABLES / self.n
        ):
            return self.exchange(heat)
        self.force()
        return self.try_moves(FORCED_SLACK * self.usual, heat, True) if self.moves.count else 0

    cdef void rank(self) noexcept nogil:
        cdef Py_ssize_t j, count = 0
        cdef double slope, bend, stride, total = 0
        copy(self.keys, self.here.gradient, self.n)
        self.here.add_rows(self.keys, self.prices, 0)
        for j in range(self.n):
            slope, bend, self.keys[j] = self.keys[j], self.bends.of[j], INFINITY
            if self.here.is_on_lattice(j):
                stride = -0.5 * slope / bend if fabs(slope) > 4 * bend > 0 else copysign(1, -slope)
                stride = allowed(self.here, j, self.here.x[j], stride)
                stride = stride or allowed(self.here, j, self.here.x[j], copysign(1, slope))
                self.strides[j], self.keys[j] = stride, stride * (slope + 0.5 * bend * stride)
                total, count = total + fabs(self.keys[j]), count + 1
        self.usual = total / count

    cdef int try_moves(self, double slack, double heat, bint is_forced) except -1 nogil:
        """Keep them unless f rises by more than was foretold, and than the heat explains."""
        cdef Py_ssize_t k, count = self.moves.count, start = self.here.point
        cdef Py_ssize_t point = id_of(self.evaluator, self.moves.z)
        cdef double limit, disturbance = INFINITY
        cdef bint is_kept = has_finite_values(self.evaluator.store, point)
        for k in range(count):
            self.moves.lucks[self.moves.moved[k]] = 0
        limit = self.here.f + max(self.moves.cost_since(0), 0.0) + heat * (1 + 0.5 * count) + slack
        if is_kept:
            disturbance = self.bends.learn(point, MEMORY)
            is_kept = self.here.f <= limit
        if not is_kept:
            self.here.move_to(start)
        if is_forced or (not is_kept and count < FEW_MOVES):
            for k in range(count):
                self.bar(self.moves.moved[k])
        cdef bint is_calm = disturbance < DISTURBANCE * self.usual + DISTURBANCE_IN_HEATS * heat
        if is_forced or (is_kept and is_calm):
            self.share = min(SHARE_GROWTH * self.share, MOST_SHARE)
        else:
            self.share = max((CALM_FALL if is_calm else SHARE_FALL) * self.share, 0.1 / self.n)
        return 0

    cdef inline void bar(self, Py_ssize_t j) noexcept nogil:
        self.barred_until[j] = self.steps + LEAST_TENURE + below(&self.random, TENURES)

    cdef void take_what_pays(self, double heat) noexcept nogil:
        cdef Py_ssize_t j, k, first, count = 0
        for j in range(self.n):
            if self.keys[j] < OUT_OF_REACH * heat:
                self.moves.lucks[j] = heat * log(1 - uniform(&self.random))
                self.keys[j] += self.moves.lucks[j]
            if self.barred_until[j] > self.steps:
                self.keys[j], self.moves.lucks[j] = INFINITY, BARRED * self.usual
            elif self.keys[j] < 0 and uniform(&self.random) < self.share:
                k = below(&self.random, count + 1)  # in a random order
                self.leaders[count] = self.leaders[k]
                self.leaders[k], count = j, count + 1
        for k in range(count):
            j, first = self.leaders[k], self.moves.count
            if not self.moves.has_moved[j] and not self.chain(j, count) < 0:
                self.moves.undo(first)

    cdef double chain(self, Py_ssize_t j, Py_ssize_t chains) noexcept nogil:
        """Take a variable's move, and what the rows then ask for. Return the cost."""
        cdef Py_ssize_t first = self.moves.count
        self.moves.take(j, self.strides[j])
        return self.moves.cost_since(first) if self.moves.mend(LONGEST_CHAIN, chains) else INFINITY

    cdef void force(self) noexcept nogil:
        cdef Py_ssize_t j, _rank, cheapest, best = -1, compared = COMPARED if self.here.rows else 1
        cdef double cost, least = INFINITY
        cdef uint64_t random, best_random = 0
        for _rank in range(compared):
            cheapest = 0
            for j in range(self.n):
                cheapest = j if self.keys[j] < self.keys[cheapest] else cheapest
            if not self.keys[cheapest] < INFINITY:
                break
            random, self.keys[cheapest] = self.moves.random, INFINITY
            cost = self.chain(cheapest, COMPARED)
            self.moves.undo(0)
            if cost < least:
                best, least, best_random = cheapest, cost, random
            elif cost == INFINITY:
                self.bar(cheapest)
        if best >= 0:
            self.moves.random = best_random  # so that it is mended as it was
            self.chain(best, COMPARED)

    cdef int exchange(self, double heat) except -1 nogil:
        """Take one move, and mend the rows by the gradient after it. That sees which variable
        can stand in for this one, as the gradient before it does not."""
        cdef Py_ssize_t j, _draw, point, leader = -1, start = self.here.point
        cdef double limit = self.here.f - heat * log(1 - uniform(&self.random))
        for _draw in range(DRAWN):
            j = below(&self.random, self.n)
            leader = j if leader < 0 or self.keys[j] < self.keys[leader] else leader
        if not self.keys[leader] < INFINITY:
            return 0
        self.moves.take(leader, self.strides[leader])
        point = id_of(self.evaluator, self.moves.z)
        if has_finite_values(self.evaluator.store, point):
            self.bends.learn(point, MEMORY)
            self.moves.begin(self.here.gradient, self.bends.of, self.moves.aversion)
            self.moves.take(leader, 0)
        if self.moves.mend(LONGEST_CHAIN, 1):
            point = id_of(self.evaluator, self.moves.z)
        if (
            is_solution(self.evaluator.store, point) and f_of(self.evaluator.store, point) <= limit
            and has_finite_values(self.evaluator.store, point)
        ):
            self.bends.learn(point, MEMORY)
        else:
            self.here.move_to(start)
        return 0
