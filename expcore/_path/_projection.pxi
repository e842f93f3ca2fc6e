"""The step nearest to a wanted one that meets the linearised rows, by ascent in their prices.

It minimises Σ ((d − wanted)² / 2 + hold |d|) / mobility within bounds on d. At given prices that
falls apart by variable, so a row's own price is the root of a falling, piecewise linear function.
"""

cimport cython
from libc.math cimport INFINITY, fabs

from expcore._base._blocks cimport Arena, doubles
from expcore._base._vectors cimport clamp, clear

cdef const int MOST_SWEEPS = 25, MOST_TRIALS = 40
cdef const double ROW_PRECISION = 1e-12  # of the terms that a row adds up
cdef const double DEAREST = 1e3  # in prices that would move a row's variables across their bounds


@cython.final
cdef class Projection(Arena):
    cdef Linearised here
    # Of each variable. `solve` takes the prices off what is wanted.
    cdef double* wanted
    cdef double* hold
    cdef double* mobility
    cdef double* least
    cdef double* most
    cdef double* step

    def __init__(self, Linearised here):
        cdef Py_ssize_t n = here.n
        self.here, self.wanted = here, doubles(&self.blocks, 6 * n)
        self.hold, self.mobility = self.wanted + n, self.wanted + 2 * n
        self.least, self.most, self.step = self.hold + 2 * n, self.hold + 3 * n, self.hold + 4 * n

    cdef int solve(self, double* prices) except -1 nogil:
        """It starts from these prices, and improves them."""
        cdef Py_ssize_t j, row
        cdef bint has_changed
        cdef int _sweep
        clear(self.step, self.here.n)
        self.here.add_rows(self.step, prices, 0)
        for j in range(self.here.n):
            self.wanted[j] -= self.mobility[j] * self.step[j]
        for _sweep in range(MOST_SWEEPS):
            has_changed = False
            for row in range(self.here.rows):
                has_changed |= self.price_row(row, prices + row)
            self.here.evaluator.caller.tick()
            if not has_changed or self.here.rows == 1:
                break
        for j in range(self.here.n):
            self.step[j] = self.step_for(j, self.wanted[j])
        return 0

    cdef inline double step_for(self, Py_ssize_t j, double wanted) noexcept nogil:
        wanted -= clamp(wanted, -self.hold[j], self.hold[j])
        return clamp(wanted, self.least[j], self.most[j])

    cdef bint price_row(self, Py_ssize_t row, double* price) noexcept nogil:
        """By Newton's method, within a bracket. Return whether the price has changed."""
        cdef const Py_ssize_t* columns = &self.here.columns[0]
        cdef const double* a = &self.here.coefficients[0]
        cdef Py_ssize_t j, k, first = self.here.starts[row], last = self.here.starts[row + 1]
        cdef double lower = self.here.lower[row], upper = self.here.upper[row]
        cdef double level, size, slope, step, error, rate = 0, reach = 0, boost = 1
        cdef double value = price[0], other
        cdef bint has_tried_zero = value == 0
        cdef int _trial
        for k in range(first, last):
            j = columns[k]
            if self.least[j] < self.most[j]:
                rate += a[k] * a[k] * self.mobility[j]
                reach += fabs(a[k]) * (
                    fabs(self.wanted[j] + price[0] * a[k] * self.mobility[j]) + self.hold[j]
                    + self.most[j] - self.least[j]
                )
        if not rate > 0:
            return False
        cdef double below = -DEAREST * reach / rate if lower > -INFINITY else 0
        cdef double above = DEAREST * reach / rate if upper < INFINITY else 0
        for _trial in range(MOST_TRIALS):
            level, size, slope = self.here.levels[row], fabs(self.here.levels[row]), 0
            for k in range(first, last):
                j = columns[k]
                step = self.step_for(
                    j, self.wanted[j] - (value - price[0]) * a[k] * self.mobility[j]
                )
                level, size = level + a[k] * step, size + fabs(a[k] * step)
                slope += a[k] * a[k] * self.mobility[j] * (
                    (self.least[j] < step) & (step < self.most[j]) & (step != 0)
                )
            self.here.evaluator.caller.arithmetic += 3 * (last - first) + 20
            error = level - (upper if value > 0 else lower if value else clamp(level, lower, upper))
            if not fabs(error) > ROW_PRECISION * size:
                break
            below, above = value if error > 0 else below, above if error > 0 else value
            boost *= 1 if slope else 4
            other = value + error / (slope if slope else rate / boost)
            if other * value < 0 and below <= 0 <= above and not has_tried_zero:
                other, has_tried_zero = 0, True  # there the other bound takes over
            elif not below < other < above:
                other = 0.5 * (below + above)
            if other == value or not below < above:
                break
            value = other
        if value != price[0]:
            for k in range(first, last):
                self.wanted[columns[k]] -= (value - price[0]) * a[k] * self.mobility[columns[k]]
        value, price[0] = price[0], value
        return value != price[0]
