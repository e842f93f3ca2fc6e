"""The dual and primal simplex methods, for an LP that is changed a little and solved again.

Nothing here is part of a proof: the pool makes a bound of whatever multipliers come out.
"""

cimport cython
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int32_t

from expcore._bounding._cutting._cuts cimport CutPool
from expcore._bounding._interval cimport greater, lesser

cdef const double OPTIMAL_DUAL = 1e-9    # a multiplier may have the wrong sign by this much
cdef const double PERTURBATION = 1e-7    # of the multipliers, against ties
cdef const double LEAST_PIVOT = 1e-9
cdef const double FAIR_PIVOT = 1e-3      # of the largest on offer; a long step must end on one
cdef const double DRIFT = 1e-9           # a held row that is off by more shows a spoilt inverse
cdef const double WIDEST_FLIP = 1e7      # to jump across a wider range would drown the other values
cdef const double EXCUSABLE = 1e-6       # a miss that is no larger may be mere rounding
cdef const Py_ssize_t MOST_PASSES = 8, STRICT_PASSES = 3  # of the two methods in turn
cdef const Py_ssize_t SPARE_PIVOTS = 100, PIVOTS_PER_LIMIT = 2  # in one run
cdef const Py_ssize_t AGE_PER_COLUMN = 4  # pivots after which the inverse is made anew
cdef const Py_ssize_t PIVOTS_PER_TICK = 128


cdef enum Outcome:
    SOLVED
    CUT_OFF     # the cost has passed the cutoff
    INFEASIBLE
    UNBOUNDED
    FAILED


@cython.final
cdef class Simplex(ScaledProgram):
    cdef object check_clock
    cdef Py_ssize_t pivots_left
    cdef long long pivots
    cdef unsigned int seed
    cdef Py_ssize_t conflict  # after INFEASIBLE, the limit that cannot be met

    def __init__(self, CutPool pool, check_clock):
        self.check_clock = check_clock
        self.start(pool)

    cdef int run(self, double cutoff) except -1 nogil:
        """Returns an Outcome."""
        cdef int outcome, passes
        cdef Py_ssize_t broken
        cdef bint is_seated = False
        cdef double drift = 0
        self.pivots_left = SPARE_PIVOTS + PIVOTS_PER_LIMIT * self.count
        for passes in range(MOST_PASSES):
            if drift > DRIFT or self.age > SPARE_PIVOTS + AGE_PER_COLUMN * self.n:
                self.invert()
                is_seated = False
            if not is_seated:
                self.correct_duals()
                self.seat()
            drift = self.correct_values() * is_seated
            if not fabs(self.objective) < INFINITY:
                break
            if is_seated and drift <= DRIFT:
                broken = self.most_broken()
                # The two methods may undo each other's work at the edge of their tolerances.
                while broken >= 0 and passes >= STRICT_PASSES and self.excuse(broken):
                    broken = self.most_broken()
                if broken < 0:
                    return SOLVED
            outcome = self.dual_method(cutoff / self.cost_unit)
            if outcome == SOLVED or outcome == CUT_OFF:
                self.correct_duals()
            if outcome == SOLVED:
                outcome = self.primal_method()
            if outcome != SOLVED:
                return outcome
            is_seated = True
        return FAILED

    cdef void seat(self) noexcept nogil:
        """Gives each held limit an end, and changes the cost until its multiplier suits that."""
        cdef Py_ssize_t p
        cdef Held* held
        cdef const Limit* limit
        for p in range(self.n):
            held = &self.held[p]
            limit = &self.limits[held.limit]
            if not held.side or fabs(end_at(limit, held.side)) == INFINITY:
                held.side = 1 if limit.lo > -INFINITY else -1 if limit.hi < INFINITY else 0
            # A new cost leaves the point feasible, which suits the primal method.
            if held.side * held.dual < -OPTIMAL_DUAL and not self.is_new_cost:
                if limit.hi - limit.lo < WIDEST_FLIP:
                    held.side = -held.side
            if limit.lo < limit.hi:
                self.seed = 1664525 * self.seed + 1013904223
                held.dual = held.side * greater(
                    held.side * held.dual, PERTURBATION * (1 + self.seed / 4294967296.0)
                )
        self.is_new_cost = False

    cdef int spend_pivot(self) except -1 nogil:
        """Whether another is allowed."""
        self.pivots += 1
        self.pivots_left -= 1
        if self.pivots % PIVOTS_PER_TICK == 0:
            with gil:
                self.check_clock()
        return self.pivots_left > 0

    cdef Py_ssize_t most_broken(self) noexcept nogil:
        cdef Py_ssize_t i, best = -1, kept = 0
        cdef Limit* limit
        cdef double miss, score = 0
        for i in self.suspects[:self.suspected]:
            limit = &self.limits[i]
            miss = violation(limit)
            limit.is_listed = limit.place < 0 and miss > (
                limit.tolerance + NOISE * fabs(limit.value) + self.excused
            )
            if limit.is_listed:
                self.suspects[kept] = i
                kept += 1
                if miss * miss > score * limit.weight:
                    best, score = i, miss * miss / limit.weight
        self.suspected = kept
        return best

    cdef int dual_method(self, double cutoff) except -1 nogil:
        cdef Py_ssize_t i, p, k
        cdef Limit* limit
        cdef double side, length, step
        while True:
            i = self.most_broken()
            if i < 0:
                return SOLVED
            if self.objective > cutoff:
                return CUT_OFF
            if not self.spend_pivot():
                return FAILED
            limit = &self.limits[i]
            side = 1 if limit.value < limit.lo else -1
            self.express(i)
            p = self.first_to_give_way(side, violation(limit) - limit.tolerance)
            if p < 0:
                self.conflict = i
                return INFEASIBLE
            self.follow_shifts()
            if self.held[p].side * self.held[p].dual < 0:
                self.held[p].dual = 0
            length = 1
            for k in self.support[:self.supports]:
                length += self.row[k] * self.row[k]
            length /= self.row[p] * self.row[p]
            step = (end_at(limit, side) - limit.value) / self.row[p]
            self.aim(p, 1)
            for k in self.moving[:self.movers]:
                limit = &self.limits[k]
                limit.weight = greater(limit.weight, limit.rate * limit.rate * length)
            self.limits[self.held[p].limit].weight = length
            self.pivot(i, p, side, 1)
            self.move(step)

    cdef Py_ssize_t first_to_give_way(self, double side, double miss) noexcept nogil:
        """The place whose multiplier falls to 0 as that of `row` grows, or −1 if none does.

        Ties within the tolerance go to the largest pivot (Harris). A limit is passed, and shifted
        to its other end, while that would not yet make up for the miss.
        """
        cdef int32_t* offers = self.shifted  # those that are passed come to the front
        cdef Py_ssize_t k, p, best, tied, count = 0, passed = 0, chosen = -1, before = 0
        cdef Held* held
        cdef const Limit* limit
        cdef double a, reach, largest = 0
        for p in self.support[:self.supports]:
            held, a = &self.held[p], side * self.row[p]
            limit = &self.limits[held.limit]
            if fabs(a) > LEAST_PIVOT and held.side * a >= 0 and limit.lo < limit.hi:
                offers[count], largest = p, greater(largest, fabs(a))
                count += 1
        while passed < count and miss > 0:
            reach, best, tied = INFINITY, -1, passed
            for p in offers[passed:count]:
                a = greater(self.held[p].side * self.held[p].dual, 0) + OPTIMAL_DUAL
                if a < reach * fabs(self.row[p]):
                    reach = a / fabs(self.row[p])
            for k in range(passed, count):
                p = offers[k]
                held, a = &self.held[p], fabs(self.row[p])
                if held.side * held.dual <= reach * a * (1 + NEGLIGIBLE):
                    limit = &self.limits[held.limit]
                    miss -= a * (limit.hi - limit.lo)
                    if limit.hi - limit.lo >= WIDEST_FLIP:
                        miss = 0
                    if best < 0 or a > fabs(self.row[best]):
                        best = p
                    offers[k], offers[tied] = offers[tied], p
                    tied += 1
            if best < 0:
                return -1
            a = fabs(self.row[best])
            if chosen < 0 or a >= lesser(FAIR_PIVOT * largest, fabs(self.row[chosen])):
                chosen, before = best, passed
            self.work += 2 * (count - passed)
            passed = tied
        if miss > 0:
            return -1
        for p in offers[:before]:
            held = &self.held[p]
            limit = &self.limits[held.limit]
            held.shift, held.side = held.side * (limit.hi - limit.lo), -held.side
        self.shifts = before
        return chosen

    cdef int primal_method(self) except -1 nogil:
        cdef Py_ssize_t i, p, k
        cdef Held* held
        cdef const Limit* limit
        cdef double sign, step, wrong, score, length
        cdef bint is_corrected = True
        for k in range(self.n):
            self.held[k].weight = 1
        while True:
            p, score = -1, 0
            for k in range(self.n):
                held = &self.held[k]
                wrong = -held.side * held.dual if held.side else fabs(held.dual)
                if wrong > OPTIMAL_DUAL and wrong * wrong > score * held.weight:
                    if self.limits[held.limit].lo < self.limits[held.limit].hi:
                        p, score = k, wrong * wrong / held.weight
            if p < 0 and is_corrected:
                return SOLVED
            is_corrected = p < 0
            if is_corrected:
                self.correct_duals()
                continue
            if not self.spend_pivot():
                return FAILED
            held = &self.held[p]
            limit, sign = &self.limits[held.limit], 1 if held.dual < 0 else -1
            self.aim(p, sign)
            i = self.first_in_the_way(limit.hi - limit.lo, &step)
            if step == INFINITY:
                self.halt()
                return UNBOUNDED
            if i < 0:
                held.side = -held.side
            else:
                self.express(i)
                length = 0
                for k in self.moving[:self.movers]:
                    length += self.limits[k].rate * self.limits[k].rate
                length /= self.row[p] * self.row[p]
                for k in self.support[:self.supports]:
                    wrong = self.row[k] * self.row[k] * length
                    self.held[k].weight = greater(self.held[k].weight, wrong)
                held.weight = length
                self.pivot(i, p, 1 if self.limits[i].rate < 0 else -1, sign)
            self.move(step)

    cdef Py_ssize_t first_in_the_way(self, double longest, double* step) noexcept nogil:
        """The limit that ends the move, or −1 if none does before `longest`. Harris's test."""
        cdef Py_ssize_t i, best = -1
        cdef const Limit* limit
        cdef double slack, rate, reach = longest, largest = LEAST_PIVOT
        for i in self.moving[:self.movers]:
            limit, rate = &self.limits[i], fabs(self.limits[i].rate)
            if limit.place < 0 and rate > LEAST_PIVOT:
                slack = limit.hi - limit.value if limit.rate > 0 else limit.value - limit.lo
                slack = greater(slack, 0) + limit.tolerance / 2
                if slack < reach * rate:
                    reach = slack / rate
        step[0] = longest
        if not reach < longest:
            return -1
        for i in self.moving[:self.movers]:
            limit, rate = &self.limits[i], fabs(self.limits[i].rate)
            if limit.place < 0 and rate > largest:
                slack = limit.hi - limit.value if limit.rate > 0 else limit.value - limit.lo
                if slack <= reach * rate * (1 + NEGLIGIBLE):
                    best, largest, step[0] = i, rate, greater(slack, 0) / rate
        return best

    cdef bint excuse(self, Py_ssize_t i) noexcept nogil:
        """If limit i may be broken by mere rounding, lets such misses pass until the next box."""
        if not violation(&self.limits[i]) < EXCUSABLE:
            return False
        self.excused = 2 * violation(&self.limits[i])
        return True
