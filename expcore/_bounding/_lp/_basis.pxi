"""A vertex of a small LP, and the linear algebra that moves it to the next.

A *variable* is a column, or the value of a row. At a vertex, n of them are nonbasic: each is on a
bound, and together they fix the n columns. If column j is basic, row j of `inverse` gives it in
terms of the nonbasic variables. That is stored whole, but a pivot visits only the entries that
change, and basic rows come and go at no cost.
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
cdef const double BASIC = 2  # in place of a side


cdef struct Variable:
    double lo, hi, value, tolerance
    double rate        # at which the value changes in the move at hand
    double weight      # an estimate of the squared length of its row of the tableau
    double factor      # a column's cost, or a row's scale factor
    long long serial   # a row's, in the pool
    int32_t place      # in `nonbasic`. If it is negative, a column is `basic_columns[~place]`
    int32_t first, end  # a row's entries. A column's `first` heads a linked list of its entries
    char is_moving, is_listed


cdef struct MatrixEntry:
    double value
    int32_t column, variable, following


cdef struct Nonbasic:
    double dual
    double side        # 1 at the lower bound, −1 at the upper, 0 for a free column at 0
    double weight      # for the primal method, an estimate of the squared length of its edge
    double shift       # by which `follow_shifts` is to move it
    int32_t variable


cdef inline double violation(const Variable* variable) noexcept nogil:
    return greater(variable.lo - variable.value, variable.value - variable.hi)


cdef inline double bound_at(const Variable* variable, double side) noexcept nogil:
    return variable.lo if side > 0 else variable.hi if side < 0 else 0


cdef class Basis:
    cdef Py_ssize_t n, stride, count, room, entry_room  # `count` variables: the columns, then rows
    cdef Variable* variables
    cdef MatrixEntry* entries
    cdef Nonbasic* nonbasic
    cdef double* inverse
    cdef double objective
    cdef Py_ssize_t age  # pivots since the inverse was made
    cdef long long work

    # A variable as a combination of the nonbasic ones, and the places where that is not 0.
    cdef double* row
    cdef int32_t* support
    cdef int32_t* shifted   # the places that have a shift
    cdef int32_t* basic_columns
    cdef int32_t* moving    # the variables that have a rate, columns first
    cdef int32_t* infeasible  # includes every variable that breaks a bound
    cdef Py_ssize_t support_count, shift_count, basic_count, infeasible_count
    cdef Py_ssize_t moving_count, moving_columns

    def __dealloc__(self):
        free(self.variables)
        free(self.entries)
        free(self.nonbasic)
        free(self.inverse)
        free(self.row)
        free(self.support)
        free(self.moving)

    cdef int allocate(self, Py_ssize_t n) except -1:
        """Starts with n columns, all nonbasic, and no row."""
        cdef Py_ssize_t j
        self.n = self.count = n
        self.stride = n | 1  # or the entries of a column would contend for one line of the cache
        resize(&self.inverse, n * self.stride, sizeof(double))
        resize(&self.nonbasic, n, sizeof(Nonbasic))
        resize(&self.row, n, sizeof(double))
        resize(&self.support, 3 * n, sizeof(int32_t))
        self.shifted, self.basic_columns = self.support + n, self.support + 2 * n
        self.reserve(n, 0)
        memset(self.variables, 0, n * sizeof(Variable))
        for j in range(n):
            self.variables[j].first = -1
        self.forget_basis()
        return 0

    cdef int reserve(self, Py_ssize_t variables, Py_ssize_t entries) except -1 nogil:
        if variables >= self.room:  # `add_rate` writes one past the variables that move
            resize(&self.variables, roomy(variables), sizeof(Variable))
            resize(&self.moving, 2 * roomy(variables), sizeof(int32_t))
            self.room = roomy(variables)
            self.infeasible = self.moving + self.room
        if entries > self.entry_room:
            resize(&self.entries, roomy(entries), sizeof(MatrixEntry))
            self.entry_room = roomy(entries)
        return 0

    cdef Py_ssize_t filled(self) noexcept nogil:
        return self.variables[self.count - 1].end if self.count > self.n else 0

    cdef void forget_basis(self) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.count):
            self.variables[i].place, self.variables[i].weight = i if i < self.n else -1, 1
        for i in range(self.n):
            self.nonbasic[i].variable, self.nonbasic[i].side, self.nonbasic[i].dual = i, 1, 0
            self.variables[i].value = 0
        self.basic_count = self.age = 0

    cdef inline void add_column(self, Py_ssize_t j, double a) noexcept nogil:
        """Adds a times column j to `row`."""
        cdef Py_ssize_t p
        cdef double* row = self.row
        cdef const double* part = self.inverse + j * self.stride
        if self.variables[j].place >= 0:
            row[self.variables[j].place] += a
        else:
            for p in range(self.n):
                row[p] += a * part[p]
            self.work += self.n // 4

    cdef void find_tableau_row(self, Py_ssize_t i) noexcept nogil:
        """Writes to `row` how variable i depends on the nonbasic ones."""
        cdef Py_ssize_t k, count = 0
        cdef const double* row = self.row
        cdef int32_t* support = self.support
        memset(self.row, 0, self.n * sizeof(double))
        if i < self.n:
            self.add_column(i, 1)
        else:
            for k in range(self.variables[i].first, self.variables[i].end):
                self.add_column(self.entries[k].column, self.entries[k].value)
        for k in range(self.n):
            support[count] = k
            count += fabs(row[k]) > NEGLIGIBLE
        self.support_count = count
        self.work += self.n

    cdef inline void add_rate(self, Py_ssize_t i, double rate) noexcept nogil:
        cdef Variable* variable = &self.variables[i]
        self.moving[self.moving_count] = i
        self.moving_count += not variable.is_moving
        variable.rate += rate
        variable.is_moving = True

    cdef void find_column_rates(self, Py_ssize_t p, double sign) noexcept nogil:
        """Gives the columns their rates when the variable at place p moves at the rate `sign`."""
        cdef Py_ssize_t k
        cdef double rate
        if self.nonbasic[p].variable < self.n:
            self.add_rate(self.nonbasic[p].variable, sign)
        for k in range(self.basic_count):
            rate = self.inverse[self.basic_columns[k] * self.stride + p]
            if fabs(rate) > NEGLIGIBLE:
                self.add_rate(self.basic_columns[k], sign * rate)
        self.moving_columns = self.moving_count
        self.work += self.basic_count

    cdef void find_row_rates(self) noexcept nogil:
        cdef Py_ssize_t c, k
        cdef double rate
        for c in range(self.moving_columns):
            k, rate = self.variables[self.moving[c]].first, self.variables[self.moving[c]].rate
            while k >= 0:
                self.add_rate(self.entries[k].variable, rate * self.entries[k].value)
                k = self.entries[k].following
        self.work += 8 * self.moving_count

    cdef void find_rates(self, Py_ssize_t p, double sign) noexcept nogil:
        self.find_column_rates(p, sign)
        self.find_row_rates()

    cdef inline void note_infeasible(self, Py_ssize_t i) noexcept nogil:
        cdef Variable* variable = &self.variables[i]
        if violation(variable) > variable.tolerance and not variable.is_listed:
            variable.is_listed = True
            self.infeasible[self.infeasible_count] = i
            self.infeasible_count += 1

    cdef void move(self, double step) noexcept nogil:
        """Takes a step at the rates, and clears them."""
        cdef Py_ssize_t k
        cdef Variable* variable
        for k in range(self.moving_columns):
            variable = &self.variables[self.moving[k]]
            self.objective += step * variable.rate * variable.factor
        for k in range(self.moving_count):
            variable = &self.variables[self.moving[k]]
            variable.value += step * variable.rate
            variable.rate, variable.is_moving = 0, False
            self.note_infeasible(self.moving[k])
        self.moving_count = 0

    cdef void clear_rates(self) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.moving_count):
            self.variables[self.moving[k]].rate, self.variables[self.moving[k]].is_moving = 0, False
        self.moving_count = 0

    cdef void shift(self, Py_ssize_t p, double amount) noexcept nogil:
        self.nonbasic[p].shift, self.shifted[self.shift_count] = amount, p
        self.shift_count += 1

    cdef void follow_shifts(self) noexcept nogil:
        cdef Py_ssize_t k, s
        cdef const double* part
        cdef double rate
        if not self.shift_count:
            return
        for s in range(self.shift_count):
            k = self.nonbasic[self.shifted[s]].variable
            if k < self.n:
                self.add_rate(k, self.nonbasic[self.shifted[s]].shift)
        for k in range(self.basic_count):
            part, rate = self.inverse + self.basic_columns[k] * self.stride, 0
            for s in range(self.shift_count):
                rate += part[self.shifted[s]] * self.nonbasic[self.shifted[s]].shift
            if rate:
                self.add_rate(self.basic_columns[k], rate)
        self.work += self.basic_count * self.shift_count
        self.moving_columns, self.shift_count = self.moving_count, 0
        self.find_row_rates()
        self.move(1)

    cdef void pivot(self, Py_ssize_t i, Py_ssize_t p, double side, double sign) noexcept nogil:
        """Swaps variable i for the one at place p, given i's row and the columns' rates."""
        cdef Py_ssize_t c, k, j, n = self.n, entering = self.nonbasic[p].variable
        cdef const double* row = self.row
        cdef const int32_t* support = self.support
        cdef double* part
        cdef double factor, dual = self.nonbasic[p].dual / row[p]
        for k in range(self.support_count):
            self.nonbasic[support[k]].dual -= dual * row[support[k]]
        for c in range(self.moving_columns):
            j = self.moving[c]
            part, factor = self.inverse + j * self.stride, sign * self.variables[j].rate / row[p]
            if j == entering:
                memset(part, 0, n * sizeof(double))
            if DENSE * self.support_count > n:
                for k in range(n):
                    part[k] -= factor * row[k]
            else:
                for k in range(self.support_count):
                    part[support[k]] -= factor * row[support[k]]
            part[p] = factor
        self.work += self.moving_columns * min(self.support_count, n // DENSE)

        if i < n:
            k = ~self.variables[i].place
            self.basic_count -= 1
            self.basic_columns[k] = self.basic_columns[self.basic_count]
            self.variables[self.basic_columns[k]].place = ~k
        self.variables[entering].place, self.variables[i].place = ~self.basic_count, p
        if entering < n:
            self.basic_columns[self.basic_count] = entering
            self.basic_count += 1
        self.nonbasic[p].variable, self.nonbasic[p].side, self.nonbasic[p].dual = i, side, dual
        self.age += 1

    cdef void invert(self) noexcept nogil:
        """Computes the inverse afresh, a pivot for each nonbasic row. Dependent rows turn basic."""
        cdef Py_ssize_t i, k, p, n = self.n
        cdef Variable* variable
        # `nonbasic` is about to be overwritten, so each variable's side is saved in its weight.
        for i in range(self.count):
            variable = &self.variables[i]
            variable.weight = self.nonbasic[variable.place].side if variable.place >= 0 else BASIC
            variable.place = i if i < n else -1
        for i in range(n):
            self.nonbasic[i].variable, self.nonbasic[i].dual = i, 0
            self.nonbasic[i].side = self.variables[i].weight
        self.basic_count = 0
        for i in range(n, self.count):
            if self.variables[i].weight != BASIC:
                self.find_tableau_row(i)
                p = -1
                for k in self.support[:self.support_count]:
                    if self.nonbasic[k].side != BASIC:
                        continue
                    if p < 0 or fabs(self.row[k]) > fabs(self.row[p]):
                        p = k
                if p >= 0 and fabs(self.row[p]) > NEGLIGIBLE:
                    self.find_column_rates(p, 1)
                    self.pivot(i, p, self.variables[i].weight, 1)
                    self.clear_rates()
        for i in range(self.count):
            self.variables[i].weight = 1
        for p in range(n):
            self.nonbasic[p].side = lesser(self.nonbasic[p].side, 1)
        self.age = 0

    cdef double correct_values(self) noexcept nogil:
        """Puts the nonbasic variables on their bounds. Returns the largest relative error."""
        cdef Py_ssize_t i, k
        cdef Variable* variable
        cdef double term, total, size, worst = 0
        self.infeasible_count, self.objective = 0, 0
        for i in range(self.count):
            variable = &self.variables[i]
            if i < self.n:
                size = fabs(variable.value)
                self.objective += variable.factor * variable.value
            else:
                total = size = 0
                for k in range(variable.first, variable.end):
                    term = self.entries[k].value * self.variables[self.entries[k].column].value
                    total += term
                    size += fabs(term)
                variable.value = total
            variable.is_listed = False
            if variable.place < 0:
                if violation(variable) > NOISE * size:
                    self.note_infeasible(i)
            else:
                term = bound_at(variable, self.nonbasic[variable.place].side) - variable.value
                if not fabs(term) <= NEGLIGIBLE * (size + (i >= self.n)):
                    self.shift(variable.place, term)
                    worst = greater(worst, fabs(term) / (1 + size))
        self.work += 2 * self.filled() + 2 * self.count
        self.follow_shifts()
        return worst

    cdef void correct_duals(self) noexcept nogil:
        """Makes the multipliers those of the true cost."""
        cdef Py_ssize_t j, k, p
        cdef Variable* variable
        cdef double term
        # The columns' rates collect what the rows leave of the cost.
        for p in range(self.n):
            if self.nonbasic[p].variable >= self.n and self.nonbasic[p].dual:
                variable = &self.variables[self.nonbasic[p].variable]
                for k in range(variable.first, variable.end):
                    term = self.nonbasic[p].dual * self.entries[k].value
                    self.variables[self.entries[k].column].rate -= term
            self.row[p] = self.nonbasic[p].dual if self.nonbasic[p].variable >= self.n else 0
        for j in range(self.n):
            term, self.variables[j].rate = self.variables[j].rate + self.variables[j].factor, 0
            if fabs(term) > NEGLIGIBLE * fabs(self.variables[j].factor):
                self.add_column(j, term)
        for p in range(self.n):
            self.nonbasic[p].dual = self.row[p] if fabs(self.row[p]) > NEGLIGIBLE else 0
        self.work += 6 * self.n
