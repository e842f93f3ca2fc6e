"""The pool's LP in the units of the simplex method, which follows it as cuts come and go.

After scaling, a row's largest entry and the usual cost are about 1.
"""

from libc.math cimport INFINITY, fabs
from libc.string cimport memset

from expcore._bounding._cutting._cuts cimport CutPool, power_below
from expcore._bounding._interval cimport Interval, between, clip, greater, lesser

cdef const double FEASIBLE = 1e-8        # in a cut's own scale, or in a row's `unit`
cdef const double FINEST_TOLERANCE = 1e-12
# Of the largest pivot on offer, for the column that takes a dropped cut's place.
cdef const double FAIR_RELEASE = 1e-2
cdef const double ENDLESS = 1e15         # an end beyond this counts as none
cdef const double LARGEST_COST = 1e6
# The pool's equalities are slightly widened, which would only cost pivots. Sides within this
# share of the tolerance are joined again.
cdef const double JOINED = 0.3


cdef inline void set_ends(Limit* limit, double lo, double hi) noexcept nogil:
    # Outward rounding leaves ends like 1e-308, on which arithmetic is very slow.
    lo, hi = lo if fabs(lo) > 1e-100 else 0, hi if fabs(hi) > 1e-100 else 0
    limit.lo = lesser(lo, ENDLESS) if lo > -ENDLESS else -INFINITY
    limit.hi = greater(hi, -ENDLESS) if hi < ENDLESS else INFINITY


cdef class ScaledProgram(Basis):
    cdef CutPool pool
    cdef double cost_unit
    cdef bint is_new_cost
    cdef double withheld  # the pool's share, when the fixed rows were last read
    cdef double excused  # a miss that passes in this box, beyond each limit's tolerance

    cdef int start(self, CutPool pool) except -1:
        cdef Py_ssize_t j
        self.pool = pool
        self.allocate(pool.lifted.columns)
        for j in range(self.n):
            self.limits[j].tolerance = FEASIBLE
        return 0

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
        self.reserve(known + self.pool.rows, self.filled() + self.pool.start[self.pool.rows])
        for i in range(self.n + row, known):
            if row < self.pool.rows and self.limits[i].serial == self.pool.serial[row]:
                row += 1
            else:
                self.limits[i].serial, has_dropped = -1, True
                set_ends(&self.limits[i], -INFINITY, INFINITY)
        for row in range(row, self.pool.rows):
            self.add_row(row)
        self.read_ends(self.n, 0)  # the objective's, which may have a new cutoff
        if self.withheld != self.pool.withheld:
            self.withheld = self.pool.withheld
            for row in range(1, self.pool.fixed):
                self.read_ends(self.n + row, row)
        if has_dropped:
            for i in range(self.n, known):
                if self.limits[i].serial < 0 <= self.limits[i].place:
                    self.release(self.limits[i].place)
            self.close_up()
        return 0

    cdef void read_ends(self, Py_ssize_t i, Py_ssize_t row) noexcept nogil:
        cdef Limit* limit = &self.limits[i]
        cdef double kept = self.pool.tolerance[row] if row < self.pool.fixed else 0
        kept *= self.pool.withheld
        cdef double lo = self.pool.limits[row, 0] + kept, hi = self.pool.limits[row, 1] - kept
        set_ends(limit, lo * limit.factor, hi * limit.factor)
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

    cdef void write_ray(self, Py_ssize_t conflict, double* duals) noexcept nogil:
        """Multipliers that show why this limit cannot be met, after `express(conflict)`."""
        cdef Py_ssize_t i, p
        cdef const Limit* limit = &self.limits[conflict]
        cdef double side = 1 if limit.value < limit.lo else -1
        memset(duals, 0, (self.count - self.n) * sizeof(double))
        if conflict >= self.n:
            duals[conflict - self.n] = side * limit.factor
        for p in self.support[:self.supports]:
            i = self.held[p].limit
            if i >= self.n:
                duals[i - self.n] = -side * self.row[p] * self.limits[i].factor
