"""Simulated annealing on the lattice, with many moves in one evaluation.

A step t in one integer is predicted to cost g t + h t² / 2, from the gradient and the Hessian's
diagonal. Moves interfere with each other, so only a share of the improving ones is taken, and that
share follows how well the predictions hold. If none improves, the cheapest is taken, and is then
tabu for a while. Costs and temperatures are in units of the mean cost of a move.
"""

cimport cython
from libc.math cimport INFINITY, copysign, fabs, log, pow
from libc.stdint cimport uint64_t

from expcore._base._blocks cimport Arena, doubles, indices
from expcore._base._random cimport below, uniform
from expcore._base._vectors cimport copy
from expcore._evaluation._evaluator cimport Evaluator
from expcore._evaluation._reading cimport f_of, has_finite_values, id_of, is_solution

cdef const int PROBES = 24  # random steps that first measure the Hessian's diagonal
# The weight that earlier measurements of it keep at each new one.
cdef const double SECANT_DECAY = 0.7
# Cycles grow up to this length plus n. The temperature falls evenly to `COOLED` of its first value,
# and is 0 in the last few steps.
cdef const double FIRST_LENGTH = 40, LENGTH_FACTOR = 1.5, COOLED = 0.1
cdef const Py_ssize_t COLD_STEPS = 8
# A cycle that climbs and then gains had the right temperature. Otherwise the next is hotter, unless
# this one ended above its start by more than `SHORTFALL` of its climb.
cdef const double FIRST_TEMPERATURE = 0.03, LEAST_TEMPERATURE = 0.002, MOST_TEMPERATURE = 1
cdef const double TEMPERATURE_FACTOR = 1.6, SHORTFALL = 0.003
# A move that costs this many temperatures gets no random perturbation, as none would make it pay.
cdef const double MOST_PERTURBED_COST = 12
# The share of the improving moves that is taken. It grows while their interference is under so many
# mean costs plus so many temperatures. Within that, a rejected step shrinks it only a little.
cdef const double FIRST_SHARE = 0.1, MOST_SHARE = 0.7, SHARE_GROWTH = 1.15, SHARE_FALL = 0.75
cdef const double INTERFERENCE = 0.7, THERMAL_INTERFERENCE = 2, SLOW_FALL = 0.95
cdef const double UPHILL_SLACK = 0.5  # by which an uphill move may cost more than predicted
# The cost of violating a row, and of a tabu move.
cdef const double ROW_PENALTY = 3, TABU_COST = 100
# A move is tabu for the least tenure plus a random one. That follows an uphill step, or a rejected
# one with few moves.
cdef const Py_ssize_t LEAST_TENURE = 3, TENURES = 8, FEW_MOVES = 4
# The moves that may repair one; the uphill moves compared; those drawn to begin an exchange.
cdef const Py_ssize_t LONGEST_CHAIN = 12, COMPARED = 8, DRAWN = 12
# An exchange costs two evaluations for one move, so beyond this many variables it grows rare.
cdef const double EXCHANGE_VARIABLES = 200, EXCHANGE_SHARE = 0.95


@cython.final
cdef class Annealing(Arena):
    cdef Evaluator evaluator
    cdef Linearised here
    cdef MoveSet moves
    cdef HessianDiagonal diagonal
    cdef Py_ssize_t n
    cdef uint64_t random
    cdef long long steps
    cdef Py_ssize_t cycles, length, steps_left
    cdef double temperature
    cdef double first, highest, lowest  # f in this cycle; the lowest is of its second half
    cdef double share
    cdef double mean_cost
    cdef double* multipliers  # of each row, at the relaxed minimum
    cdef double* costs  # the cost of each variable's better move, at those multipliers; inf if none
    cdef double* best_steps   # that move
    cdef Py_ssize_t* chosen
    cdef Py_ssize_t* tabu_until

    def __init__(self, MoveSet moves, HessianDiagonal diagonal):
        cdef Py_ssize_t n = moves.here.n
        self.moves, self.diagonal = moves, diagonal
        self.here, self.evaluator = diagonal.here, diagonal.evaluator
        self.n, self.random = n, self.evaluator.seed + 2
        self.share, self.temperature = FIRST_SHARE, FIRST_TEMPERATURE
        self.costs, self.best_steps = doubles(&self.blocks, n), doubles(&self.blocks, n)
        self.multipliers = doubles(&self.blocks, self.here.rows)
        self.chosen, self.tabu_until = indices(&self.blocks, n), indices(&self.blocks, n)

    cdef int begin_cycle(self, Py_ssize_t point) except -1 nogil:
        if not self.cycles and self.evaluator.relax:
            self.diagonal.probe(point, PROBES)
        self.here.move_to(point)
        self.steps_left = self.length = <Py_ssize_t>min(
            FIRST_LENGTH * pow(LENGTH_FACTOR, self.cycles), FIRST_LENGTH + self.n
        )
        self.first, self.highest, self.lowest = self.here.f, self.here.f, INFINITY
        self.cycles += 1
        return 0

    cdef bint advance(self) except -1 nogil:
        """Take one step of the cycle. False at its end."""
        self.steps_left -= 1
        cdef double share = COOLED + (1 - COOLED) * self.steps_left / self.length
        self.step(self.temperature * share * (self.steps_left > COLD_STEPS))
        self.highest = max(self.highest, self.here.f)
        if 2 * self.steps_left < self.length:
            self.lowest = min(self.lowest, self.here.f)
        if self.steps_left:
            return True
        cdef double climb = self.highest - self.first, gain = self.first - self.lowest
        if 0 < gain < climb:
            return False
        if gain >= -SHORTFALL * climb:
            self.temperature = min(self.temperature * TEMPERATURE_FACTOR, MOST_TEMPERATURE)
        else:
            self.temperature = max(self.temperature / TEMPERATURE_FACTOR, LEAST_TEMPERATURE)
        return False

    cdef int step(self, double temperature) except -1 nogil:
        self.steps += 1
        self.find_best_steps()
        temperature *= self.mean_cost
        cdef double row_penalty = ROW_PENALTY * self.mean_cost + 1e-300
        self.moves.begin(self.here.gradient, self.diagonal.entries, row_penalty)
        self.evaluator.caller.arithmetic += 40 * self.n + 500
        self.moves.repair_all()
        if self.moves.count:
            return self.try_moves(INFINITY, temperature, False)
        self.take_improving(temperature)
        if self.moves.count:
            return self.try_moves(0, temperature, False)
        if self.here.rows and uniform(&self.random) < min(
            EXCHANGE_SHARE, EXCHANGE_VARIABLES / self.n
        ):
            return self.exchange(temperature)
        self.take_cheapest()
        if not self.moves.count:
            return 0
        return self.try_moves(UPHILL_SLACK * self.mean_cost, temperature, True)

    cdef void find_best_steps(self) noexcept nogil:
        cdef Py_ssize_t j, count = 0
        cdef double slope, h, stride, total = 0
        copy(self.costs, self.here.gradient, self.n)
        self.here.add_rows(self.costs, self.multipliers, 0)
        for j in range(self.n):
            slope, h, self.costs[j] = self.costs[j], self.diagonal.entries[j], INFINITY
            if self.here.is_on_lattice(j):
                stride = -0.5 * slope / h if fabs(slope) > 4 * h > 0 else copysign(1, -slope)
                stride = allowed(self.here, j, self.here.x[j], stride)
                stride = stride or allowed(self.here, j, self.here.x[j], copysign(1, slope))
                self.best_steps[j], self.costs[j] = stride, stride * (slope + 0.5 * h * stride)
                total, count = total + fabs(self.costs[j]), count + 1
        self.mean_cost = total / count

    cdef int try_moves(self, double slack, double temperature, bint is_uphill) except -1 nogil:
        """Keep the moves unless f exceeds its prediction by more than the temperature allows."""
        cdef Py_ssize_t k, count = self.moves.count, start = self.here.point
        cdef Py_ssize_t point = id_of(self.evaluator, self.moves.z)
        cdef double limit, interference = INFINITY
        cdef bint is_kept = has_finite_values(self.evaluator.store, point)
        for k in range(count):
            self.moves.perturbations[self.moves.moved[k]] = 0
        limit = self.here.f + max(self.moves.cost_since(0), 0.0) + temperature * (1 + 0.5 * count)
        if is_kept:
            interference = self.diagonal.learn(point, SECANT_DECAY)
            is_kept = self.here.f <= limit + slack
        if not is_kept:
            self.here.move_to(start)
        if is_uphill or (not is_kept and count < FEW_MOVES):
            for k in range(count):
                self.make_tabu(self.moves.moved[k])
        cdef bint was_predicted = (
            interference < INTERFERENCE * self.mean_cost + THERMAL_INTERFERENCE * temperature
        )
        if is_uphill or (is_kept and was_predicted):
            self.share = min(SHARE_GROWTH * self.share, MOST_SHARE)
        else:
            self.share *= SLOW_FALL if was_predicted else SHARE_FALL
            self.share = max(self.share, 0.1 / self.n)
        return 0

    cdef inline void make_tabu(self, Py_ssize_t j) noexcept nogil:
        self.tabu_until[j] = self.steps + LEAST_TENURE + below(&self.random, TENURES)

    cdef void take_improving(self, double temperature) noexcept nogil:
        cdef Py_ssize_t j, k, first, count = 0
        for j in range(self.n):
            if self.costs[j] < MOST_PERTURBED_COST * temperature:
                self.moves.perturbations[j] = temperature * log(1 - uniform(&self.random))
                self.costs[j] += self.moves.perturbations[j]
            if self.tabu_until[j] > self.steps:
                self.costs[j], self.moves.perturbations[j] = INFINITY, TABU_COST * self.mean_cost
            elif self.costs[j] < 0 and uniform(&self.random) < self.share:
                k = below(&self.random, count + 1)  # in a random order
                self.chosen[count] = self.chosen[k]
                self.chosen[k], count = j, count + 1
        for k in range(count):
            j, first = self.chosen[k], self.moves.count
            if not self.moves.has_moved[j] and not self.chain(j, count) < 0:
                self.moves.undo(first)

    cdef double chain(self, Py_ssize_t j, Py_ssize_t chains) noexcept nogil:
        """Take a variable's move, and those that repair the rows after it. Return the cost."""
        cdef Py_ssize_t first = self.moves.count
        self.moves.take(j, self.best_steps[j])
        cdef bint is_met = self.moves.repair(LONGEST_CHAIN, chains)
        return self.moves.cost_since(first) if is_met else INFINITY

    cdef void take_cheapest(self) noexcept nogil:
        cdef Py_ssize_t j, _rank, cheapest, best = -1, compared = COMPARED if self.here.rows else 1
        cdef double cost, least = INFINITY
        cdef uint64_t random, best_random = 0
        for _rank in range(compared):
            cheapest = 0
            for j in range(self.n):
                cheapest = j if self.costs[j] < self.costs[cheapest] else cheapest
            if not self.costs[cheapest] < INFINITY:
                break
            random, self.costs[cheapest] = self.moves.random, INFINITY
            cost = self.chain(cheapest, COMPARED)
            self.moves.undo(0)
            if cost < least:
                best, least, best_random = cheapest, cost, random
            elif cost == INFINITY:
                self.make_tabu(cheapest)
        if best >= 0:
            self.moves.random = best_random  # so that it is repaired as it was
            self.chain(best, COMPARED)

    cdef int exchange(self, double temperature) except -1 nogil:
        """Take one move, and repair the rows by the gradient after it. That sees which variable
        can stand in for this one, as the gradient before it does not."""
        cdef Py_ssize_t j, _draw, point, drawn = -1, start = self.here.point
        cdef double limit = self.here.f - temperature * log(1 - uniform(&self.random))
        for _draw in range(DRAWN):
            j = below(&self.random, self.n)
            drawn = j if drawn < 0 or self.costs[j] < self.costs[drawn] else drawn
        if not self.costs[drawn] < INFINITY:
            return 0
        self.moves.take(drawn, self.best_steps[drawn])
        point = id_of(self.evaluator, self.moves.z)
        if has_finite_values(self.evaluator.store, point):
            self.diagonal.learn(point, SECANT_DECAY)
            self.moves.begin(self.here.gradient, self.diagonal.entries, self.moves.penalty)
            self.moves.take(drawn, 0)
        if self.moves.repair(LONGEST_CHAIN, 1):
            point = id_of(self.evaluator, self.moves.z)
        if (
            is_solution(self.evaluator.store, point) and f_of(self.evaluator.store, point) <= limit
            and has_finite_values(self.evaluator.store, point)
        ):
            self.diagonal.learn(point, SECANT_DECAY)
        else:
            self.here.move_to(start)
        return 0
