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
cdef const double DRIFT = 1e-9           # a nonbasic row off its bound by more: invert afresh
cdef const double WIDEST_FLIP = 1e7      # to jump across a wider range would drown the other values
cdef const double TOLERABLE = 1e-6       # a miss that is no larger may be mere rounding
cdef const Py_ssize_t MOST_PASSES = 8, STRICT_PASSES = 3  # of the two methods in turn
cdef const Py_ssize_t SPARE_PIVOTS = 100, PIVOTS_PER_VARIABLE = 2  # in one run
cdef const Py_ssize_t AGE_PER_COLUMN = 4  # pivots after which the inverse is made anew
cdef const Py_ssize_t PIVOTS_PER_TICK = 128


cdef enum Status:
    SOLVED
    CUT_OFF     # the cost has passed the cutoff
    INFEASIBLE
    UNBOUNDED
    FAILED


cdef inline double slack_ahead(const Variable* variable) noexcept nogil:
    return variable.hi - variable.value if variable.rate > 0 else variable.value - variable.lo


@cython.final
cdef class Simplex(ScaledProgram):
    cdef object check_clock
    cdef Py_ssize_t pivots_left
    cdef long long pivots
    cdef unsigned int seed
    cdef Py_ssize_t conflict  # after INFEASIBLE, the variable that cannot reach its bounds

    def __init__(self, CutPool pool, check_clock):
        self.check_clock = check_clock
        self.start(pool)

    cdef int run(self, double cutoff) except -1 nogil:
        """Returns a Status."""
        cdef int status, passes
        cdef Py_ssize_t leaving
        cdef bint is_dual_feasible = False
        cdef double drift = 0
        self.pivots_left = SPARE_PIVOTS + PIVOTS_PER_VARIABLE * self.count
        for passes in range(MOST_PASSES):
            if drift > DRIFT or self.age > SPARE_PIVOTS + AGE_PER_COLUMN * self.n:
                self.invert()
                is_dual_feasible = False
            if not is_dual_feasible:
                self.correct_duals()
                self.make_dual_feasible()
            drift = self.correct_values() * is_dual_feasible
            if not fabs(self.objective) < INFINITY:
                break
            if is_dual_feasible and drift <= DRIFT:
                leaving = self.choose_leaving()
                # The two methods may undo each other's work at the edge of their tolerances.
                while leaving >= 0 and passes >= STRICT_PASSES and self.tolerate(leaving):
                    leaving = self.choose_leaving()
                if leaving < 0:
                    return SOLVED
            status = self.dual_method(cutoff / self.cost_unit)
            if status == SOLVED or status == CUT_OFF:
                self.correct_duals()
            if status == SOLVED:
                status = self.primal_method()
            if status != SOLVED:
                return status
            is_dual_feasible = True
        return FAILED

    cdef void make_dual_feasible(self) noexcept nogil:
        """Puts each nonbasic variable on a bound, and shifts its cost to suit that bound."""
        cdef Py_ssize_t p
        cdef Nonbasic* nonbasic
        cdef const Variable* variable
        for p in range(self.n):
            nonbasic = &self.nonbasic[p]
            variable = &self.variables[nonbasic.variable]
            if not nonbasic.side or fabs(bound_at(variable, nonbasic.side)) == INFINITY:
                nonbasic.side = 1 if variable.lo > -INFINITY else -<int>(variable.hi < INFINITY)
            # A new cost leaves the point feasible, which suits the primal method.
            if nonbasic.side * nonbasic.dual < -OPTIMAL_DUAL and not self.is_new_cost:
                if variable.hi - variable.lo < WIDEST_FLIP:
                    nonbasic.side = -nonbasic.side
            if variable.lo < variable.hi:
                self.seed = 1664525 * self.seed + 1013904223
                nonbasic.dual = nonbasic.side * greater(
                    nonbasic.side * nonbasic.dual, PERTURBATION * (1 + self.seed / 4294967296.0)
                )
        self.is_new_cost = False

    cdef int spend_pivot(self) except -1 nogil:
        """Counts a pivot, and returns whether another is allowed."""
        self.pivots += 1
        self.pivots_left -= 1
        if self.pivots % PIVOTS_PER_TICK == 0:
            with gil:
                self.check_clock()
        return self.pivots_left > 0

    cdef Py_ssize_t choose_leaving(self) noexcept nogil:
        cdef Py_ssize_t i, best = -1, kept = 0
        cdef Variable* variable
        cdef double miss, score = 0
        for i in self.infeasible[:self.infeasible_count]:
            variable = &self.variables[i]
            miss = violation(variable)
            variable.is_listed = variable.place < 0 and miss > (
                variable.tolerance + NOISE * fabs(variable.value) + self.tolerated
            )
            if variable.is_listed:
                self.infeasible[kept] = i
                kept += 1
                if miss * miss > score * variable.weight:
                    best, score = i, miss * miss / variable.weight
        self.infeasible_count = kept
        return best

    cdef int dual_method(self, double cutoff) except -1 nogil:
        cdef Py_ssize_t i, p, k
        cdef Variable* variable
        cdef double side, length, step
        while True:
            i = self.choose_leaving()
            if i < 0:
                return SOLVED
            if self.objective > cutoff:
                return CUT_OFF
            if not self.spend_pivot():
                return FAILED
            variable = &self.variables[i]
            side = 1 if variable.value < variable.lo else -1
            self.find_tableau_row(i)
            p = self.dual_ratio_test(side, violation(variable) - variable.tolerance)
            if p < 0:
                self.conflict = i
                return INFEASIBLE
            self.follow_shifts()
            if self.nonbasic[p].side * self.nonbasic[p].dual < 0:
                self.nonbasic[p].dual = 0
            length = 1
            for k in self.support[:self.support_count]:
                length += self.row[k] * self.row[k]
            length /= self.row[p] * self.row[p]
            step = (bound_at(variable, side) - variable.value) / self.row[p]
            self.find_rates(p, 1)
            for k in self.moving[:self.moving_count]:
                variable = &self.variables[k]
                variable.weight = greater(variable.weight, variable.rate * variable.rate * length)
            self.variables[self.nonbasic[p].variable].weight = length
            self.pivot(i, p, side, 1)
            self.move(step)

    cdef Py_ssize_t dual_ratio_test(self, double side, double miss) noexcept nogil:
        """The place whose multiplier falls to 0 as that of `row` grows, or −1 if none does.

        Ties within the tolerance go to the largest pivot (Harris). A variable is flipped to its
        other bound instead, as long as that would not yet make up for the miss.
        """
        cdef int32_t* candidates = self.shifted  # those that are flipped come first
        cdef Py_ssize_t k, p, best, tied, count = 0, passed = 0, chosen = -1, before = 0
        cdef Nonbasic* nonbasic
        cdef const Variable* variable
        cdef double a, reach, largest = 0
        for p in self.support[:self.support_count]:
            nonbasic, a = &self.nonbasic[p], side * self.row[p]
            variable = &self.variables[nonbasic.variable]
            if fabs(a) > LEAST_PIVOT and nonbasic.side * a >= 0 and variable.lo < variable.hi:
                candidates[count], largest = p, greater(largest, fabs(a))
                count += 1
        while passed < count and miss > 0:
            reach, best, tied = INFINITY, -1, passed
            for p in candidates[passed:count]:
                a = greater(self.nonbasic[p].side * self.nonbasic[p].dual, 0) + OPTIMAL_DUAL
                if a < reach * fabs(self.row[p]):
                    reach = a / fabs(self.row[p])
            for k in range(passed, count):
                p = candidates[k]
                nonbasic, a = &self.nonbasic[p], fabs(self.row[p])
                if nonbasic.side * nonbasic.dual <= reach * a * (1 + NEGLIGIBLE):
                    variable = &self.variables[nonbasic.variable]
                    miss -= a * (variable.hi - variable.lo)
                    if variable.hi - variable.lo >= WIDEST_FLIP:
                        miss = 0
                    if best < 0 or a > fabs(self.row[best]):
                        best = p
                    candidates[k], candidates[tied] = candidates[tied], p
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
        for p in candidates[:before]:
            nonbasic = &self.nonbasic[p]
            variable = &self.variables[nonbasic.variable]
            nonbasic.shift = nonbasic.side * (variable.hi - variable.lo)
            nonbasic.side = -nonbasic.side
        self.shift_count = before
        return chosen

    cdef int primal_method(self) except -1 nogil:
        cdef Py_ssize_t i, p, k
        cdef Nonbasic* nonbasic
        cdef const Variable* variable
        cdef double sign, step, wrong, score, length
        cdef bint is_corrected = True
        for k in range(self.n):
            self.nonbasic[k].weight = 1
        while True:
            p, score = -1, 0
            for k in range(self.n):
                nonbasic = &self.nonbasic[k]
                wrong = -nonbasic.side * nonbasic.dual if nonbasic.side else fabs(nonbasic.dual)
                if wrong > OPTIMAL_DUAL and wrong * wrong > score * nonbasic.weight:
                    if self.variables[nonbasic.variable].lo < self.variables[nonbasic.variable].hi:
                        p, score = k, wrong * wrong / nonbasic.weight
            if p < 0 and is_corrected:
                return SOLVED
            is_corrected = p < 0
            if is_corrected:
                self.correct_duals()
                continue
            if not self.spend_pivot():
                return FAILED
            nonbasic = &self.nonbasic[p]
            variable, sign = &self.variables[nonbasic.variable], 1 if nonbasic.dual < 0 else -1
            self.find_rates(p, sign)
            i = self.primal_ratio_test(variable.hi - variable.lo, &step)
            if step == INFINITY:
                self.clear_rates()
                return UNBOUNDED
            if i < 0:
                nonbasic.side = -nonbasic.side
            else:
                self.find_tableau_row(i)
                length = 0
                for k in self.moving[:self.moving_count]:
                    length += self.variables[k].rate * self.variables[k].rate
                length /= self.row[p] * self.row[p]
                for k in self.support[:self.support_count]:
                    wrong = self.row[k] * self.row[k] * length
                    self.nonbasic[k].weight = greater(self.nonbasic[k].weight, wrong)
                nonbasic.weight = length
                self.pivot(i, p, 1 if self.variables[i].rate < 0 else -1, sign)
            self.move(step)

    cdef Py_ssize_t primal_ratio_test(self, double longest, double* step) noexcept nogil:
        """The variable that ends the move, or −1 if none does before `longest`. Harris's test."""
        cdef Py_ssize_t i, best = -1
        cdef const Variable* variable
        cdef double slack, rate, reach = longest, largest = LEAST_PIVOT
        for i in self.moving[:self.moving_count]:
            variable, rate = &self.variables[i], fabs(self.variables[i].rate)
            if variable.place < 0 and rate > LEAST_PIVOT:
                slack = greater(slack_ahead(variable), 0) + variable.tolerance / 2
                if slack < reach * rate:
                    reach = slack / rate
        step[0] = longest
        if not reach < longest:
            return -1
        for i in self.moving[:self.moving_count]:
            variable, rate = &self.variables[i], fabs(self.variables[i].rate)
            if variable.place < 0 and rate > largest:
                slack = slack_ahead(variable)
                if slack <= reach * rate * (1 + NEGLIGIBLE):
                    best, largest, step[0] = i, rate, greater(slack, 0) / rate
        return best

    cdef bint tolerate(self, Py_ssize_t i) noexcept nogil:
        """If variable i may miss its bound by mere rounding, allows that until the next box."""
        if not violation(&self.variables[i]) < TOLERABLE:
            return False
        self.tolerated = 2 * violation(&self.variables[i])
        return True
