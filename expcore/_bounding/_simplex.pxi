"""The simplex method for a small relaxation, which is changed a little and solved again.

Nothing here is part of a proof: the pool makes a bound of whatever multipliers come out.

A *limit* is a column's range or a row. The n columns are fixed by holding n limits at one of
their ends. If column j is not held, row j of `inverse` says how it follows those. That is stored
whole, but a pivot visits only the entries that change, and rows that are not held come and go at
no cost.
"""

from libc.math cimport INFINITY, fabs, frexp, ldexp
from libc.stdint cimport int32_t
from libc.stdlib cimport free
from libc.string cimport memset

from expcore._base._memory cimport resize, roomy

# All of these apply after scaling, when a row's largest entry and the usual cost are about 1.
cdef const double FEASIBLE = 1e-8        # in a cut's own scale, or in a row's `unit`
cdef const double FINEST_TOLERANCE = 1e-12
cdef const double NOISE = 1e-12          # of the size of a row's terms
cdef const double OPTIMAL_DUAL = 1e-9    # a multiplier may have the wrong sign by this much
cdef const double PERTURBATION = 1e-7    # of the multipliers, against ties
cdef const double NEGLIGIBLE = 1e-14     # what cancellation leaves of an entry
cdef const double LEAST_PIVOT = 1e-9
cdef const double FAIR_PIVOT = 1e-3      # of the largest on offer; a long step must end on one
cdef const double FAIR_RELEASE = 1e-2    # the same, for the column that takes a dropped cut's place
cdef const double DRIFT = 1e-9           # a held row that is off by more shows a spoilt inverse
cdef const double WIDEST_FLIP = 1e7      # to jump across a wider range would drown the other values
cdef const double ENDLESS = 1e15         # an end beyond this counts as none
cdef const double LARGEST_COST = 1e6
cdef const double EXCUSABLE = 1e-6       # a miss that is no larger may be mere rounding
# The pool's equalities are slightly widened, which would only cost pivots. Sides within this
# share of the tolerance are joined again.
cdef const double JOINED = 0.3
cdef const Py_ssize_t MOST_PASSES = 8, STRICT_PASSES = 3  # of the two methods in turn
cdef const Py_ssize_t SPARE_PIVOTS = 100, PIVOTS_PER_LIMIT = 2  # in one run
cdef const Py_ssize_t AGE_PER_COLUMN = 4  # pivots after which the inverse is made anew
cdef const Py_ssize_t PIVOTS_PER_TICK = 128
# A plain loop over a row is so many times as fast as one over a list of its entries.
cdef const Py_ssize_t DENSE = 3


cdef enum Outcome:
    SOLVED
    CUT_OFF     # the cost has passed the cutoff
    INFEASIBLE
    UNBOUNDED
    FAILED


cdef struct Limit:
    double lo, hi, value, tolerance
    double rate        # at which the value changes in the move at hand
    double weight      # an estimate of the squared length of its row of the tableau
    double factor      # a column's cost, or what a row of the pool was multiplied by
    long long serial   # a row's, in the pool
    int32_t place      # among the held; else negative, and ~place is a column's among the loose
    int32_t first, end  # a row's entries. A column's `first` starts the chain of its own
    char is_moving, is_listed


cdef struct Entry:
    double value
    int32_t column, limit, following


cdef struct Held:
    double dual
    double side        # 1 at the lower end, −1 at the upper, 0 for a free column at 0
    double weight      # for the primal method, an estimate of the squared length of its edge
    double shift       # by which `follow_shifts` is to move it
    int32_t limit


cdef inline double power_below(double x) noexcept nogil:
    cdef int exponent
    frexp(x, &exponent)
    return ldexp(0.5, exponent)


cdef inline double violation(const Limit* limit) noexcept nogil:
    return greater(limit.lo - limit.value, limit.value - limit.hi)


cdef inline double end_at(const Limit* limit, double side) noexcept nogil:
    return limit.lo if side > 0 else limit.hi if side < 0 else 0


cdef inline void set_ends(Limit* limit, double lo, double hi) noexcept nogil:
    # Outward rounding leaves ends like 1e-308, on which arithmetic is very slow.
    lo, hi = lo if fabs(lo) > 1e-100 else 0, hi if fabs(hi) > 1e-100 else 0
    limit.lo = lesser(lo, ENDLESS) if lo > -ENDLESS else -INFINITY
    limit.hi = greater(hi, -ENDLESS) if hi < ENDLESS else INFINITY


@cython.final
cdef class Simplex:
    cdef CutPool pool
    cdef object check_clock
    cdef Py_ssize_t n, stride, count, room, entry_room  # `count` limits: the columns, then rows
    cdef Limit* limits
    cdef Entry* entries
    cdef Held* held
    cdef double* inverse
    cdef double cost_unit, objective, excused
    cdef bint is_new_cost
    cdef Py_ssize_t age, pivots_left
    cdef long long work, pivots
    cdef unsigned int seed

    # A limit as a combination of the held ones, and the places where that is not 0.
    cdef double* row
    cdef int32_t* support
    cdef int32_t* shifted   # the places that have a shift
    cdef int32_t* loose     # the columns that are not held
    cdef int32_t* moving    # the limits that have a rate, columns first
    cdef int32_t* suspects  # includes every limit that is broken
    cdef Py_ssize_t supports, shifts, looses, movers, moving_columns, suspected
    cdef Py_ssize_t conflict  # after INFEASIBLE, the limit that cannot be met

    def __dealloc__(self):
        free(self.limits)
        free(self.entries)
        free(self.held)
        free(self.inverse)
        free(self.row)
        free(self.support)
        free(self.moving)

    cdef int start(self, CutPool pool, check_clock) except -1:
        cdef Py_ssize_t j, n = pool.lifted.columns
        self.pool, self.check_clock = pool, check_clock
        self.n = self.count = n
        self.stride = n | 1  # or the entries of a column would contend for one line of the cache
        resize(&self.inverse, n * self.stride, sizeof(double))
        resize(&self.held, n, sizeof(Held))
        resize(&self.row, n, sizeof(double))
        resize(&self.support, 3 * n, sizeof(int32_t))
        self.shifted, self.loose = self.support + n, self.support + 2 * n
        self.reserve()
        memset(self.limits, 0, n * sizeof(Limit))
        for j in range(n):
            self.limits[j].first, self.limits[j].tolerance = -1, FEASIBLE
        self.forget_basis()
        return 0

    cdef int reserve(self) except -1 nogil:
        """Makes room for the pool's rows, beside those that are yet to be dropped."""
        cdef Py_ssize_t needed = self.count + self.pool.rows
        if needed > self.room:
            resize(&self.limits, roomy(needed), sizeof(Limit))
            resize(&self.moving, 2 * roomy(needed), sizeof(int32_t))
            self.room = roomy(needed)
            self.suspects = self.moving + self.room
        needed = self.pool.start[self.pool.rows] + self.filled()
        if needed > self.entry_room:
            resize(&self.entries, roomy(needed), sizeof(Entry))
            self.entry_room = roomy(needed)
        return 0

    cdef Py_ssize_t filled(self) noexcept nogil:
        return self.limits[self.count - 1].end if self.count > self.n else 0

    cdef void forget_basis(self) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.count):
            self.limits[i].place, self.limits[i].weight = i if i < self.n else -1, 1
        for i in range(self.n):
            self.held[i].limit, self.held[i].side, self.held[i].dual = i, 1, 0
            self.limits[i].value = 0
        self.looses = self.age = 0

    # The problem.

    cdef void set_cost(self, const double* cost) noexcept nogil:
        cdef Py_ssize_t j
        cdef double size, least = INFINITY, most = 0
        for j in range(self.n):
            size = fabs(cost[j] * self.pool.unit[j])
            if size:
                least, most = lesser(least, size), greater(most, size)
        self.cost_unit = power_below(greater(least, most / LARGEST_COST)) if most else 1
        for j in range(self.n):
            self.limits[j].factor = cost[j] * self.pool.unit[j] / self.cost_unit
        self.is_new_cost = True

    cdef void set_box(self, const Interval* box) noexcept nogil:
        cdef Py_ssize_t j
        self.excused = 0
        for j in range(self.n):
            set_ends(&self.limits[j], box[j].lo / self.pool.unit[j], box[j].hi / self.pool.unit[j])

    cdef void confine(self, double units, double factor) noexcept nogil:
        """Keeps each column within so many units, and so many times its distance from 0."""
        cdef Py_ssize_t j
        cdef double middle, reach
        cdef Limit* limit
        for j in range(self.n):
            limit = &self.limits[j]
            middle = clip(0, between(limit.lo, limit.hi))
            reach = units + factor * fabs(middle)
            limit.lo, limit.hi = greater(limit.lo, middle - reach), lesser(limit.hi, middle + reach)

    cdef int follow_pool(self) except -1 nogil:
        """Takes in the pool's new cuts, and drops those that it has dropped."""
        cdef Py_ssize_t i, row = self.pool.fixed if self.count > self.n else 0
        cdef Py_ssize_t known = self.count
        cdef bint has_dropped = False
        self.reserve()
        for i in range(self.n + row, known):
            if row < self.pool.rows and self.limits[i].serial == self.pool.serial[row]:
                row += 1
            else:
                self.limits[i].serial, has_dropped = -1, True
                set_ends(&self.limits[i], -INFINITY, INFINITY)
        for row in range(row, self.pool.rows):
            self.add_row(row)
        self.read_ends(self.n, 0)
        if has_dropped:
            for i in range(self.n, known):
                if self.limits[i].serial < 0 <= self.limits[i].place:
                    self.release(self.limits[i].place)
            self.close_up()
        return 0

    cdef void read_ends(self, Py_ssize_t i, Py_ssize_t row) noexcept nogil:
        cdef Limit* limit = &self.limits[i]
        set_ends(
            limit, self.pool.limits[row, 0] * limit.factor, self.pool.limits[row, 1] * limit.factor
        )
        if limit.hi - limit.lo < JOINED * limit.tolerance:
            limit.lo = limit.hi = limit.lo / 2 + limit.hi / 2

    cdef void add_row(self, Py_ssize_t row) noexcept nogil:
        cdef Limit* limit = &self.limits[self.count]
        cdef Py_ssize_t k, j, end = self.filled()
        cdef double a, least = INFINITY, most = 0
        memset(limit, 0, sizeof(Limit))
        limit.first, limit.place, limit.weight = end, -1, 1
        for k in range(self.pool.start[row], self.pool.start[row + 1]):
            j = self.pool.column[k]
            a = self.pool.value[k] * self.pool.unit[j]
            if a:
                least, most = lesser(least, fabs(a)), greater(most, fabs(a))
                self.entries[end].value, self.entries[end].column = a, j
                end += 1
        limit.end, limit.serial = end, self.pool.serial[row]
        limit.factor = 1 / power_below(clip(most, between(1e-200, 1e200))) if most else 1
        for k in range(limit.first, end):
            self.entries[k].value *= limit.factor
            limit.value += self.entries[k].value * self.limits[self.entries[k].column].value
        # A row's unit is 1 if its entries lie on both sides of that, as in a big-M row.
        a = clip(1, between(least, most)) if most and row < self.pool.fixed else 1
        limit.tolerance = greater(FEASIBLE * a * limit.factor, FINEST_TOLERANCE)
        self.read_ends(self.count, row)
        self.chain(self.count)
        self.count += 1

    cdef void chain(self, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t k
        cdef Entry* entry
        for k in range(self.limits[i].first, self.limits[i].end):
            entry = &self.entries[k]
            entry.limit, entry.following = i, self.limits[entry.column].first
            self.limits[entry.column].first = k

    cdef void close_up(self) noexcept nogil:
        """Moves the rows that stay over those that were dropped."""
        cdef Py_ssize_t i, k, kept = self.n + self.pool.fixed, end = self.limits[kept - 1].end
        cdef Limit* limit
        for i in range(self.n):
            limit = &self.limits[i]
            while limit.first >= end:
                limit.first = self.entries[limit.first].following
        for i in range(kept, self.count):
            if self.limits[i].serial >= 0:
                limit = &self.limits[kept]
                limit[0] = self.limits[i]
                for k in range(limit.end - limit.first):
                    self.entries[end + k] = self.entries[limit.first + k]
                limit.first, limit.end = end, end + limit.end - limit.first
                end = limit.end
                if limit.place >= 0:
                    self.held[limit.place].limit = kept
                self.chain(kept)
                kept += 1
        self.count = kept

    cdef void release(self, Py_ssize_t p) noexcept nogil:
        """Holds a column in place of a cut that is to go: if possible, the one that it bounds."""
        cdef Py_ssize_t j, best = self.entries[self.limits[self.held[p].limit].first].column
        self.aim_columns(p, 1)
        cdef double largest = fabs(self.limits[best].rate) / FAIR_RELEASE
        for j in self.moving[:self.movers]:
            if fabs(self.limits[j].rate) > largest:
                best, largest = j, fabs(self.limits[j].rate)
        if largest:
            self.express(best)
            self.pivot(best, p, 1 if self.held[p].side * self.row[p] > 0 else -1, 1)
        else:
            self.forget_basis()
        self.halt()

    # Linear algebra.

    cdef void add_column(self, Py_ssize_t j, double a) noexcept nogil:
        """Adds a times column j to `row`."""
        cdef Py_ssize_t p
        cdef double* row = self.row
        cdef const double* part = self.inverse + j * self.stride
        if self.limits[j].place >= 0:
            row[self.limits[j].place] += a
        else:
            for p in range(self.n):
                row[p] += a * part[p]
            self.work += self.n // 4

    cdef void express(self, Py_ssize_t i) noexcept nogil:
        """Writes limit i to `row`."""
        cdef Py_ssize_t k, count = 0
        cdef const double* row = self.row
        cdef int32_t* support = self.support
        memset(self.row, 0, self.n * sizeof(double))
        if i < self.n:
            self.add_column(i, 1)
        else:
            for k in range(self.limits[i].first, self.limits[i].end):
                self.add_column(self.entries[k].column, self.entries[k].value)
        for k in range(self.n):
            support[count] = k
            count += fabs(row[k]) > NEGLIGIBLE
        self.supports = count
        self.work += self.n

    cdef inline void add_rate(self, Py_ssize_t i, double rate) noexcept nogil:
        cdef Limit* limit = &self.limits[i]
        self.moving[self.movers] = i
        self.movers += not limit.is_moving
        limit.rate += rate
        limit.is_moving = True

    cdef void aim_columns(self, Py_ssize_t p, double sign) noexcept nogil:
        """Gives the columns their rates when the limit at place p moves at the rate `sign`."""
        cdef Py_ssize_t k
        cdef double rate
        if self.held[p].limit < self.n:
            self.add_rate(self.held[p].limit, sign)
        for k in range(self.looses):
            rate = self.inverse[self.loose[k] * self.stride + p]
            if fabs(rate) > NEGLIGIBLE:
                self.add_rate(self.loose[k], sign * rate)
        self.moving_columns = self.movers
        self.work += self.looses

    cdef void aim_rows(self) noexcept nogil:
        cdef Py_ssize_t c, k
        cdef double rate
        for c in range(self.moving_columns):
            k, rate = self.limits[self.moving[c]].first, self.limits[self.moving[c]].rate
            while k >= 0:
                self.add_rate(self.entries[k].limit, rate * self.entries[k].value)
                k = self.entries[k].following
        self.work += 8 * self.movers

    cdef void aim(self, Py_ssize_t p, double sign) noexcept nogil:
        self.aim_columns(p, sign)
        self.aim_rows()

    cdef inline void suspect(self, Py_ssize_t i) noexcept nogil:
        cdef Limit* limit = &self.limits[i]
        if violation(limit) > limit.tolerance and not limit.is_listed:
            limit.is_listed = True
            self.suspects[self.suspected] = i
            self.suspected += 1

    cdef void move(self, double step) noexcept nogil:
        """Takes a step at the rates, and clears them."""
        cdef Py_ssize_t k
        cdef Limit* limit
        for k in range(self.moving_columns):
            limit = &self.limits[self.moving[k]]
            self.objective += step * limit.rate * limit.factor
        for k in range(self.movers):
            limit = &self.limits[self.moving[k]]
            limit.value += step * limit.rate
            limit.rate, limit.is_moving = 0, False
            self.suspect(self.moving[k])
        self.movers = 0

    cdef void halt(self) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.movers):
            self.limits[self.moving[k]].rate, self.limits[self.moving[k]].is_moving = 0, False
        self.movers = 0

    cdef void shift(self, Py_ssize_t p, double amount) noexcept nogil:
        self.held[p].shift, self.shifted[self.shifts] = amount, p
        self.shifts += 1

    cdef void follow_shifts(self) noexcept nogil:
        cdef Py_ssize_t k, s
        cdef const double* part
        cdef double rate
        if not self.shifts:
            return
        for s in range(self.shifts):
            if self.held[self.shifted[s]].limit < self.n:
                self.add_rate(self.held[self.shifted[s]].limit, self.held[self.shifted[s]].shift)
        for k in range(self.looses):
            part, rate = self.inverse + self.loose[k] * self.stride, 0
            for s in range(self.shifts):
                rate += part[self.shifted[s]] * self.held[self.shifted[s]].shift
            if rate:
                self.add_rate(self.loose[k], rate)
        self.work += self.looses * self.shifts
        self.moving_columns, self.shifts = self.movers, 0
        self.aim_rows()
        self.move(1)

    cdef void pivot(self, Py_ssize_t i, Py_ssize_t p, double side, double sign) noexcept nogil:
        """Holds limit i at place p, after `express(i)` and `aim_columns(p, sign)`."""
        cdef Py_ssize_t c, k, j, n = self.n, leaving = self.held[p].limit
        cdef const double* row = self.row
        cdef const int32_t* support = self.support
        cdef double* part
        cdef double factor, dual = self.held[p].dual / row[p]
        for k in range(self.supports):
            self.held[support[k]].dual -= dual * row[support[k]]
        for c in range(self.moving_columns):
            j = self.moving[c]
            part, factor = self.inverse + j * self.stride, sign * self.limits[j].rate / row[p]
            if j == leaving:
                memset(part, 0, n * sizeof(double))
            if DENSE * self.supports > n:
                for k in range(n):
                    part[k] -= factor * row[k]
            else:
                for k in range(self.supports):
                    part[support[k]] -= factor * row[support[k]]
            part[p] = factor
        self.work += self.moving_columns * min(self.supports, n // DENSE)

        if i < n:
            k = ~self.limits[i].place
            self.looses -= 1
            self.loose[k] = self.loose[self.looses]
            self.limits[self.loose[k]].place = ~k
        self.limits[leaving].place, self.limits[i].place = ~self.looses, p
        if leaving < n:
            self.loose[self.looses] = leaving
            self.looses += 1
        self.held[p].limit, self.held[p].side, self.held[p].dual = i, side, dual
        self.age += 1

    cdef void invert(self) noexcept nogil:
        """Makes the inverse anew, by pivoting the held rows in. One that is dependent stays out."""
        cdef Py_ssize_t i, k, p, n = self.n
        cdef Limit* limit
        # The sides wait in the weights, where 2 stands for none.
        for i in range(self.count):
            limit = &self.limits[i]
            limit.weight = self.held[limit.place].side if limit.place >= 0 else 2
            limit.place = i if i < n else -1
        for i in range(n):
            self.held[i].limit, self.held[i].side, self.held[i].dual = i, self.limits[i].weight, 0
        self.looses = 0
        for i in range(n, self.count):
            if self.limits[i].weight != 2:
                self.express(i)
                p = -1
                for k in self.support[:self.supports]:
                    if self.held[k].side == 2 and (p < 0 or fabs(self.row[k]) > fabs(self.row[p])):
                        p = k
                if p >= 0 and fabs(self.row[p]) > NEGLIGIBLE:
                    self.aim_columns(p, 1)
                    self.pivot(i, p, self.limits[i].weight, 1)
                    self.halt()
        for i in range(self.count):
            self.limits[i].weight = 1
        for p in range(n):
            self.held[p].side = lesser(self.held[p].side, 1)
        self.age = 0

    cdef double correct_values(self) noexcept nogil:
        """Puts the held limits on their ends. Returns how far, relatively, the worst was off."""
        cdef Py_ssize_t i, k
        cdef Limit* limit
        cdef double term, total, size, worst = 0
        self.suspected, self.objective = 0, 0
        for i in range(self.count):
            limit = &self.limits[i]
            if i < self.n:
                size = fabs(limit.value)
                self.objective += limit.factor * limit.value
            else:
                total = size = 0
                for k in range(limit.first, limit.end):
                    term = self.entries[k].value * self.limits[self.entries[k].column].value
                    total += term
                    size += fabs(term)
                limit.value = total
            limit.is_listed = False
            if limit.place < 0:
                if violation(limit) > NOISE * size:
                    self.suspect(i)
            else:
                term = end_at(limit, self.held[limit.place].side) - limit.value
                if not fabs(term) <= NEGLIGIBLE * (size + (i >= self.n)):
                    self.shift(limit.place, term)
                    worst = greater(worst, fabs(term) / (1 + size))
        self.work += 2 * self.filled() + 2 * self.count
        self.follow_shifts()
        return worst

    cdef void correct_duals(self) noexcept nogil:
        """Makes the multipliers those of the true cost."""
        cdef Py_ssize_t j, k, p
        cdef Limit* limit
        cdef double term
        # The columns' rates collect what the rows leave of the cost.
        for p in range(self.n):
            if self.held[p].limit >= self.n and self.held[p].dual:
                limit = &self.limits[self.held[p].limit]
                for k in range(limit.first, limit.end):
                    term = self.held[p].dual * self.entries[k].value
                    self.limits[self.entries[k].column].rate -= term
            self.row[p] = self.held[p].dual if self.held[p].limit >= self.n else 0
        for j in range(self.n):
            term, self.limits[j].rate = self.limits[j].rate + self.limits[j].factor, 0
            if fabs(term) > NEGLIGIBLE * fabs(self.limits[j].factor):
                self.add_column(j, term)
        for p in range(self.n):
            self.held[p].dual = self.row[p] if fabs(self.row[p]) > NEGLIGIBLE else 0
        self.work += 6 * self.n

    # The two methods.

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
        for i in self.moving[:self.movers if reach < longest else 0]:
            limit, rate = &self.limits[i], fabs(self.limits[i].rate)
            if limit.place < 0 and rate > largest:
                slack = limit.hi - limit.value if limit.rate > 0 else limit.value - limit.lo
                if slack <= reach * rate * (1 + NEGLIGIBLE):
                    best, largest, step[0] = i, rate, greater(slack, 0) / rate
        return best

    # The answers, in the pool's units.

    cdef void write_point(self, double* z) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.n):
            z[j] = self.limits[j].value * self.pool.unit[j]

    cdef void write_duals(self, double* duals) noexcept nogil:
        cdef Py_ssize_t i
        cdef const Limit* limit
        for i in range(self.n, self.count):
            limit = &self.limits[i]
            duals[i - self.n] = 0 if limit.place < 0 else (
                self.held[limit.place].dual * limit.factor * self.cost_unit
            )

    cdef void write_ray(self, double* duals) noexcept nogil:
        """After INFEASIBLE: multipliers that show the conflict."""
        cdef Py_ssize_t i, p
        cdef const Limit* limit = &self.limits[self.conflict]
        cdef double side = 1 if limit.value < limit.lo else -1
        memset(duals, 0, (self.count - self.n) * sizeof(double))
        if self.conflict >= self.n:
            duals[self.conflict - self.n] = side * limit.factor
        for p in self.support[:self.supports]:
            i = self.held[p].limit
            if i >= self.n:
                duals[i - self.n] = -side * self.row[p] * self.limits[i].factor

    cdef bint excuse(self, Py_ssize_t i) noexcept nogil:
        """If limit i may be broken by mere rounding, lets such misses pass until the next box."""
        if not violation(&self.limits[i]) < EXCUSABLE:
            return False
        self.excused = 2 * violation(&self.limits[i])
        return True
