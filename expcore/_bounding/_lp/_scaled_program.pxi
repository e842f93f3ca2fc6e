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
cdef const double FAIR_EXCHANGE = 1e-2
cdef const double INFINITE_BOUND = 1e15  # a bound beyond this counts as none
cdef const double LARGEST_COST = 1e6
# The pool's equalities are slightly widened, which would only cost pivots. Sides within this
# share of the tolerance are joined again.
cdef const double JOINED = 0.3


cdef inline void set_bounds(Variable* variable, double lo, double hi) noexcept nogil:
    # Outward rounding leaves bounds like 1e-308, on which arithmetic is very slow.
    lo, hi = lo if fabs(lo) > 1e-100 else 0, hi if fabs(hi) > 1e-100 else 0
    variable.lo = lesser(lo, INFINITE_BOUND) if lo > -INFINITE_BOUND else -INFINITY
    variable.hi = greater(hi, -INFINITE_BOUND) if hi < INFINITE_BOUND else INFINITY


cdef class ScaledProgram(Basis):
    cdef CutPool pool
    cdef double cost_unit
    cdef bint is_new_cost
    cdef double withheld  # the pool's share, when the fixed rows were last read
    cdef double tolerated  # a miss that passes in this box, beyond each variable's tolerance

    cdef int start(self, CutPool pool) except -1:
        cdef Py_ssize_t j
        self.pool = pool
        self.allocate(pool.lifted.columns)
        for j in range(self.n):
            self.variables[j].tolerance = FEASIBLE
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
            self.variables[j].factor = cost[j] * self.pool.unit[j] / self.cost_unit
        self.is_new_cost = True

    cdef void set_box(self, const Interval* box) noexcept nogil:
        cdef Py_ssize_t j
        self.tolerated = 0
        for j in range(self.n):
            unit = self.pool.unit[j]
            set_bounds(&self.variables[j], box[j].lo / unit, box[j].hi / unit)

    cdef void confine(self, double units, double factor) noexcept nogil:
        """Keeps each column within so many units, and so many times its distance from 0."""
        cdef Py_ssize_t j
        cdef double middle, reach
        cdef Variable* variable
        for j in range(self.n):
            variable = &self.variables[j]
            middle = clip(0, between(variable.lo, variable.hi))
            reach = units + factor * fabs(middle)
            variable.lo = greater(variable.lo, middle - reach)
            variable.hi = lesser(variable.hi, middle + reach)

    cdef int follow_pool(self) except -1 nogil:
        """Takes in the pool's new cuts, and drops those that it has dropped."""
        cdef Py_ssize_t i, row = self.pool.fixed if self.count > self.n else 0
        cdef Py_ssize_t known = self.count
        cdef bint has_dropped = False
        self.reserve(known + self.pool.rows, self.filled() + self.pool.start[self.pool.rows])
        for i in range(self.n + row, known):
            if row < self.pool.rows and self.variables[i].serial == self.pool.serial[row]:
                row += 1
            else:
                self.variables[i].serial, has_dropped = -1, True
                set_bounds(&self.variables[i], -INFINITY, INFINITY)
        for row in range(row, self.pool.rows):
            self.add_row(row)
        self.read_bounds(self.n, 0)  # the objective's, which may have a new cutoff
        if self.withheld != self.pool.withheld:
            self.withheld = self.pool.withheld
            for row in range(1, self.pool.fixed):
                self.read_bounds(self.n + row, row)
        if has_dropped:
            for i in range(self.n, known):
                if self.variables[i].serial < 0 <= self.variables[i].place:
                    self.pivot_into_basis(self.variables[i].place)
            self.compact()
        return 0

    cdef void read_bounds(self, Py_ssize_t i, Py_ssize_t row) noexcept nogil:
        cdef Variable* variable = &self.variables[i]
        cdef double kept = self.pool.tolerance[row] if row < self.pool.fixed else 0
        kept *= self.pool.withheld
        cdef double lo = self.pool.row_range[row, 0] + kept, hi = self.pool.row_range[row, 1] - kept
        set_bounds(variable, lo * variable.factor, hi * variable.factor)
        if variable.hi - variable.lo < JOINED * variable.tolerance:
            variable.lo = variable.hi = variable.lo / 2 + variable.hi / 2

    cdef void add_row(self, Py_ssize_t row) noexcept nogil:
        cdef Variable* variable = &self.variables[self.count]
        cdef Py_ssize_t k, j, end = self.filled()
        cdef double a, least = INFINITY, most = 0
        memset(variable, 0, sizeof(Variable))
        variable.first, variable.place, variable.weight = end, -1, 1
        for k in range(self.pool.start[row], self.pool.start[row + 1]):
            j = self.pool.column[k]
            a = self.pool.value[k] * self.pool.unit[j]
            if a:
                least, most = lesser(least, fabs(a)), greater(most, fabs(a))
                self.entries[end].value, self.entries[end].column = a, j
                end += 1
        variable.end, variable.serial = end, self.pool.serial[row]
        variable.factor = 1 / power_below(clip(most, between(1e-200, 1e200))) if most else 1
        for k in range(variable.first, end):
            self.entries[k].value *= variable.factor
            variable.value += self.entries[k].value * self.variables[self.entries[k].column].value
        # A row's unit is 1 if its entries lie on both sides of that, as in a big-M row.
        a = clip(1, between(least, most)) if most and row < self.pool.fixed else 1
        variable.tolerance = greater(FEASIBLE * a * variable.factor, FINEST_TOLERANCE)
        self.read_bounds(self.count, row)
        self.chain(self.count)
        self.count += 1

    cdef void chain(self, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t k
        cdef MatrixEntry* entry
        for k in range(self.variables[i].first, self.variables[i].end):
            entry = &self.entries[k]
            entry.variable, entry.following = i, self.variables[entry.column].first
            self.variables[entry.column].first = k

    cdef void compact(self) noexcept nogil:
        """Moves the rows that stay over those that were dropped."""
        cdef Py_ssize_t i, k, kept = self.n + self.pool.fixed, end = self.variables[kept - 1].end
        cdef Variable* variable
        for i in range(self.n):
            variable = &self.variables[i]
            while variable.first >= end:
                variable.first = self.entries[variable.first].following
        for i in range(kept, self.count):
            if self.variables[i].serial >= 0:
                variable = &self.variables[kept]
                variable[0] = self.variables[i]
                for k in range(variable.end - variable.first):
                    self.entries[end + k] = self.entries[variable.first + k]
                variable.first, variable.end = end, end + variable.end - variable.first
                end = variable.end
                if variable.place >= 0:
                    self.nonbasic[variable.place].variable = kept
                self.chain(kept)
                kept += 1
        self.count = kept

    cdef void pivot_into_basis(self, Py_ssize_t p) noexcept nogil:
        """Makes a cut that is to go basic. If possible, the column that it bounds leaves."""
        cdef Py_ssize_t j, cut = self.nonbasic[p].variable
        cdef Py_ssize_t best = self.entries[self.variables[cut].first].column
        self.find_column_rates(p, 1)
        cdef double largest = fabs(self.variables[best].rate) / FAIR_EXCHANGE
        for j in self.moving[:self.moving_count]:
            if fabs(self.variables[j].rate) > largest:
                best, largest = j, fabs(self.variables[j].rate)
        if largest:
            self.find_tableau_row(best)
            self.pivot(best, p, 1 if self.nonbasic[p].side * self.row[p] > 0 else -1, 1)
        else:
            self.forget_basis()
        self.clear_rates()

    # The answers, in the pool's units.

    cdef void write_point(self, double* z) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.n):
            z[j] = self.variables[j].value * self.pool.unit[j]

    cdef void write_duals(self, double* duals) noexcept nogil:
        cdef Py_ssize_t i
        cdef const Variable* variable
        for i in range(self.n, self.count):
            variable = &self.variables[i]
            duals[i - self.n] = 0 if variable.place < 0 else (
                self.nonbasic[variable.place].dual * variable.factor * self.cost_unit
            )

    cdef void write_ray(self, Py_ssize_t conflict, double* duals) noexcept nogil:
        """Multipliers that prove the LP infeasible, after `find_tableau_row(conflict)`."""
        cdef Py_ssize_t i, p
        cdef const Variable* variable = &self.variables[conflict]
        cdef double side = 1 if variable.value < variable.lo else -1
        memset(duals, 0, (self.count - self.n) * sizeof(double))
        if conflict >= self.n:
            duals[conflict - self.n] = side * variable.factor
        for p in self.support[:self.support_count]:
            i = self.nonbasic[p].variable
            if i >= self.n:
                duals[i - self.n] = -side * self.row[p] * self.variables[i].factor
