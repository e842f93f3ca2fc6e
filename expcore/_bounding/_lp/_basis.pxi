"""A vertex of a small LP, and the linear algebra that moves it to the next.

A *limit* is a column's range or a row. The n columns are fixed by holding n limits at one of
their ends. If column j is not held, row j of `inverse` says how it follows those. That is stored
whole, but a pivot visits only the entries that change, and rows that are not held come and go at
no cost.
"""

from libc.math cimport fabs
from libc.stdint cimport int32_t
from libc.stdlib cimport free
from libc.string cimport memset

from expcore._base._memory cimport resize, roomy
from expcore._bounding._interval cimport greater, lesser

cdef const double NOISE = 1e-12       # of the size of a row's terms
cdef const double NEGLIGIBLE = 1e-14  # what cancellation leaves of an entry
# A plain loop over a row is so many times as fast as one over a list of its entries.
cdef const Py_ssize_t DENSE = 3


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


cdef inline double violation(const Limit* limit) noexcept nogil:
    return greater(limit.lo - limit.value, limit.value - limit.hi)


cdef inline double end_at(const Limit* limit, double side) noexcept nogil:
    return limit.lo if side > 0 else limit.hi if side < 0 else 0


cdef class Basis:
    cdef Py_ssize_t n, stride, count, room, entry_room  # `count` limits: the columns, then rows
    cdef Limit* limits
    cdef Entry* entries
    cdef Held* held
    cdef double* inverse
    cdef double objective
    cdef Py_ssize_t age  # pivots since the inverse was made
    cdef long long work

    # A limit as a combination of the held ones, and the places where that is not 0.
    cdef double* row
    cdef int32_t* support
    cdef int32_t* shifted   # the places that have a shift
    cdef int32_t* loose     # the columns that are not held
    cdef int32_t* moving    # the limits that have a rate, columns first
    cdef int32_t* suspects  # includes every limit that is broken
    cdef Py_ssize_t supports, shifts, looses, movers, moving_columns, suspected

    def __dealloc__(self):
        free(self.limits)
        free(self.entries)
        free(self.held)
        free(self.inverse)
        free(self.row)
        free(self.support)
        free(self.moving)

    cdef int allocate(self, Py_ssize_t n) except -1:
        """Starts with n columns, all held, and no row."""
        cdef Py_ssize_t j
        self.n = self.count = n
        self.stride = n | 1  # or the entries of a column would contend for one line of the cache
        resize(&self.inverse, n * self.stride, sizeof(double))
        resize(&self.held, n, sizeof(Held))
        resize(&self.row, n, sizeof(double))
        resize(&self.support, 3 * n, sizeof(int32_t))
        self.shifted, self.loose = self.support + n, self.support + 2 * n
        self.reserve(n, 0)
        memset(self.limits, 0, n * sizeof(Limit))
        for j in range(n):
            self.limits[j].first = -1
        self.forget_basis()
        return 0

    cdef int reserve(self, Py_ssize_t limits, Py_ssize_t entries) except -1 nogil:
        if limits >= self.room:  # `add_rate` writes one past the limits that move
            resize(&self.limits, roomy(limits), sizeof(Limit))
            resize(&self.moving, 2 * roomy(limits), sizeof(int32_t))
            self.room = roomy(limits)
            self.suspects = self.moving + self.room
        if entries > self.entry_room:
            resize(&self.entries, roomy(entries), sizeof(Entry))
            self.entry_room = roomy(entries)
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

    cdef inline void add_column(self, Py_ssize_t j, double a) noexcept nogil:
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
