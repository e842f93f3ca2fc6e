"""Mixed-integer rounding of sums of rows, Gomory's cuts among them.

For any multipliers y, Σ y (a·z − s) = 0, where s is a row's own value. Each z and s is measured
from a bound, which gives Σ c x ≤ b in x ≥ 0, with c rounded down and b up. With f the fraction of
b, that implies

    Σ ((1 − f) ⌊c⌋ + max(c − ⌊c⌋ − f, 0)) x  over whole x,  + Σ min(c, 0) x  ≤  (1 − f) ⌊b⌋

On one knapsack row this gives covers, and with rows like x ≤ u t it gives flow covers.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, ceil, fabs, floor, ldexp, sqrt
from libc.stdint cimport uint8_t

from expcore._base._blocks cimport Block, fit, release
from expcore._bounding._interval cimport (
    Interval, between, down, exactly, greater, lesser, minus, plus, product_down, scaled
)
from expcore._bounding._lifted cimport Lifted

cdef const double LEAST_FRACTION = 0.01, LARGEST_SIDE = 1e8
cdef const Py_ssize_t MOST_DIVISORS = 6, HALVINGS = 3
cdef const Py_ssize_t MOST_JOINED = 5  # rows, beside those of two entries
cdef const double LOOSE = 0.1          # a row with more slack, in its length, starts no sum
cdef const double INSIDE = 1e-6


# A column, or the value of row ~index.
cdef struct Part:
    Py_ssize_t index
    Interval coefficient, ends
    double value, length
    bint is_whole
    bint is_narrow  # an equality, whose slack is best left out


@cython.final
cdef class RoundingCuts:
    cdef Block* blocks
    cdef CutPool pool
    cdef Lifted lifted
    cdef GlobalCuts cuts
    cdef const double[:, ::1] root
    cdef const uint8_t[::1] is_whole_row  # of the problem's own
    cdef const double* z
    cdef double least_depth
    cdef Inequality total, result
    # The pool as it was at `begin`: each row's value, and the entries by column.
    cdef Py_ssize_t rows
    cdef Part* row_parts
    cdef const Py_ssize_t[::1] column_start, entries, row_of
    # The sum in hand: its rows first, and after `gather` its columns.
    cdef Part* parts
    cdef Py_ssize_t joined, count

    def __init__(self, GlobalCuts cuts, root, is_whole_row):
        self.cuts, self.pool, self.lifted, self.root = cuts, cuts.pool, cuts.pool.lifted, root
        self.total, self.result = Inequality(self.lifted.columns), Inequality(self.lifted.columns)
        self.is_whole_row = is_whole_row

    def __dealloc__(self):
        release(self.blocks)

    cdef int begin(self, const double* z, double least_depth) except -1:
        cdef Py_ssize_t row, k
        cdef Part* part
        cdef double width
        self.z, self.least_depth, self.rows = z, least_depth, self.pool.rows
        fit(&self.blocks, &self.row_parts, self.rows * sizeof(Part) // 8 + 1)
        fit(&self.blocks, &self.parts, (self.rows + self.lifted.columns) * sizeof(Part) // 8 + 1)
        columns = np.asarray(self.pool.column[: self.pool.start[self.rows]])
        self.entries = order = columns.argsort(kind="stable")
        self.column_start = columns[order].searchsorted(np.arange(self.lifted.columns + 1))
        self.row_of = np.arange(self.rows).repeat(np.diff(self.pool.start[: self.rows + 1]))
        for row in range(self.rows):
            part = self.row_parts + row
            part.index, part.value, part.length = ~row, 0, 0
            for k in range(self.pool.start[row], self.pool.start[row + 1]):
                part.value += self.pool.value[k] * z[self.pool.column[k]]
                part.length += (self.pool.value[k] * self.pool.unit[self.pool.column[k]])**2
            part.length = sqrt(part.length)
            part.ends = between(self.pool.row_range[row, 0], self.pool.row_range[row, 1])
            part.is_whole = row < self.pool.fixed and self.is_whole_row[row]
            if part.is_whole:
                part.ends = between(ceil(part.ends.lo), floor(part.ends.hi))
            width = part.ends.hi - part.ends.lo
            if row < self.pool.fixed:
                width -= 2 * self.pool.tolerance[row]
            part.is_narrow = width < INSIDE * part.length
        return 0

    cdef void clear(self) noexcept nogil:
        self.total.begin(0)
        self.joined = 0

    cdef void join(self, Py_ssize_t row, double factor) noexcept nogil:
        """Each row at most once."""
        self.total.add_row(self.pool, row, factor)
        self.parts[self.joined] = self.row_parts[row]
        self.parts[self.joined].coefficient = exactly(-factor)
        self.joined += 1

    cdef void gather(self) noexcept nogil:
        cdef Py_ssize_t j
        self.count = self.joined
        for j in self.total.support[:self.total.count]:
            self.parts[self.count] = Part(
                j, self.total.of[j], between(self.root[j, 0], self.root[j, 1]), self.z[j],
                self.pool.unit[j], self.lifted.integral[j], False,
            )
            self.count += 1

    cdef bint offer_sum(self, const double* factors) except -1 nogil:
        """Gomory's cut, if these are the multipliers of a row of the tableau."""
        cdef Py_ssize_t row
        self.clear()
        for row in range(1, self.rows):
            if fabs(factors[row]) * self.row_parts[row].length > 1e-10:
                self.join(row, factors[row])
        self.gather()
        return self.offer(1)

    cdef int offer_all(self) except -1 nogil:
        """From each tight row, with others that cancel its continuous columns."""
        cdef Py_ssize_t row, _joined
        for row in range(1, self.pool.fixed):
            if not slack_of(self.row_parts + row) < LOOSE * self.row_parts[row].length:
                continue
            self.clear()
            self.join(row, 1)
            for _joined in range(MOST_JOINED):
                while self.cancel_a_column(2):
                    pass
                if self.offer_best() or not self.cancel_a_column(self.cuts.longest):
                    break
        return 0

    cdef bint cancel_a_column(self, Py_ssize_t longest) noexcept nogil:
        """The continuous one that lies furthest inside its bounds, by a row with less slack."""
        cdef Py_ssize_t j, k, i, row, length, best = -1
        cdef double room, factor, gain, best_factor = 0, most = 0
        for j in self.total.support[:self.total.count]:
            room = lesser(self.z[j] - self.root[j, 0], self.root[j, 1] - self.z[j])
            room = lesser(room, 1e6 * self.pool.unit[j]) * fabs(self.total.of[j].lo)
            if self.lifted.integral[j] or not room > greater(most, INSIDE):
                continue
            for k in self.entries[self.column_start[j]:self.column_start[j + 1]]:
                row = self.row_of[k]
                length = self.pool.start[row + 1] - self.pool.start[row]
                if not row or length > longest or not self.pool.value[k]:
                    continue
                factor = -self.total.of[j].lo / self.pool.value[k]
                gain = (room - fabs(factor) * slack_of(self.row_parts + row)) / (1 + 0.01 * length)
                if gain > most and 1e-6 < fabs(factor) < 1e6:
                    for i in range(self.joined):
                        if self.parts[i].index == ~row:
                            break
                    else:
                        best, best_factor, most = row, factor, gain
        if best >= 0:
            self.join(best, best_factor)
        return best >= 0

    cdef bint offer_best(self) except -1 nogil:
        """Divided by the coefficient of a whole column off its bounds, or by a part of that."""
        cdef Py_ssize_t i, tried = 0
        cdef double scale, depth, best = 0, deepest = 0
        self.gather()
        for i in range(self.joined, self.count):
            if self.parts[i].is_whole and slack_of(self.parts + i) > INSIDE and (
                tried < MOST_DIVISORS and fabs(self.parts[i].coefficient.lo) > INSIDE
            ):
                scale, tried = 1 / fabs(self.parts[i].coefficient.lo), tried + 1
                if (depth := self.depth_at(scale)) > deepest:
                    best, deepest = scale, depth
        if not best:
            return False
        scale = best
        for i in range(HALVINGS):
            scale *= 2
            if (depth := self.depth_at(scale)) > deepest:
                best, deepest = scale, depth
        return deepest > 0.1 * self.least_depth and self.offer(best)

    cdef double depth_at(self, double scale) noexcept nogil:
        """An estimate, in plain floats."""
        cdef Py_ssize_t i
        cdef double side, c, f, b = 0, excess = 0, squares = 1e-300
        cdef const Part* part
        for i in range(self.count):
            part = self.parts + i
            b -= scale * part.coefficient.lo * origin_of(part, side_of(part))
        f = b - floor(b)
        if not (LEAST_FRACTION < f < 1 - LEAST_FRACTION and fabs(b) < LARGEST_SIDE):
            return 0
        for i in range(self.count):
            part = self.parts + i
            side = side_of(part)
            c = rounded_coefficient(side * scale * part.coefficient.lo, f, part)
            excess += c * side * (part.value - origin_of(part, side))
            squares += (c * part.length)**2
        return (excess - (1 - f) * floor(b)) / sqrt(squares)

    cdef bint offer(self, double scale) except -1 nogil:
        cdef Py_ssize_t i
        cdef double side, c, f
        cdef Interval b = exactly(0)
        cdef const Part* part
        for i in range(self.count):
            part = self.parts + i
            c = origin_of(part, side_of(part))
            if not fabs(c) < INFINITY:
                return False
            b = minus(b, scaled(c, scaled(scale, part.coefficient)))
        # Any larger b will do. On this grid, its fraction f and 1 − f are exact.
        b.hi = ldexp(ceil(ldexp(b.hi, 24)), -24)
        f = b.hi - floor(b.hi)
        if not (LEAST_FRACTION < f < 1 - LEAST_FRACTION and fabs(b.hi) < LARGEST_SIDE):
            return False
        self.result.begin(product_down(f - 1, floor(b.hi)))
        for i in range(self.count):
            part = self.parts + i
            side = side_of(part)
            c = -side * rounded_coefficient(scaled(side * scale, part.coefficient).lo, f, part)
            if not fabs(c) < LARGEST_SIDE:
                return False
            if c and part.index < 0:
                self.result.add_row(self.pool, ~part.index, c)
            elif c:
                self.result.add(part.index, exactly(c))
            self.result.limit = plus(self.result.limit, scaled(c, exactly(origin_of(part, side))))
        return self.cuts.offer(self.result, self.z, self.least_depth)


cdef inline double slack_of(const Part* part) noexcept nogil:
    return lesser(part.value - part.ends.lo, part.ends.hi - part.value)


cdef inline double side_of(const Part* part) noexcept nogil:
    """1 if it is measured up from its lower end, and −1 if down from its upper."""
    if part.is_narrow:
        return 1 if part.coefficient.lo > 0 else -1
    return 1 if part.value - part.ends.lo <= part.ends.hi - part.value else -1


cdef inline double origin_of(const Part* part, double side) noexcept nogil:
    """Whole, for a whole part."""
    if part.is_whole:
        return ceil(part.ends.lo) if side > 0 else floor(part.ends.hi)
    return part.ends.lo if side > 0 else part.ends.hi


cdef inline double rounded_coefficient(double c, double f, const Part* part) noexcept nogil:
    """No more than the formula gives."""
    if part.is_narrow or not part.is_whole:
        return lesser(c, 0)
    cdef double whole = floor(c)
    return down(product_down(1 - f, whole) + greater(down(down(c - whole) - f), 0))
