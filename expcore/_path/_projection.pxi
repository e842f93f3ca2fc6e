"""Projects a target step onto the linearised rows, by dual coordinate ascent.

It minimises Σ ((d − target)² / 2 + threshold |d|) / scaling within bounds on d. At given
multipliers that separates by variable, so a row's own multiplier is the root of a falling,
piecewise linear function.
"""

cimport cython
from libc.math cimport INFINITY, fabs

from expcore._base._blocks cimport Arena, doubles
from expcore._base._vectors cimport clamp, clear

cdef const int MOST_SWEEPS = 25, MOST_TRIALS = 40
cdef const double ROW_PRECISION = 1e-12  # of the terms that a row adds up
# A multiplier is at most this many times one that moves its row's variables across their bounds.
cdef const double MULTIPLIER_LIMIT = 1e3


@cython.final
cdef class StepProjection(Arena):
    cdef Linearised here
    # Of each variable. `solve` shifts the target by the rows' multipliers.
    cdef double* target
    cdef double* threshold
    cdef double* scaling
    cdef double* least
    cdef double* most
    cdef double* step

    def __init__(self, Linearised here):
        cdef Py_ssize_t n = here.n
        self.here, self.target = here, doubles(&self.blocks, 6 * n)
        self.threshold, self.scaling = self.target + n, self.target + 2 * n
        self.least, self.most = self.target + 3 * n, self.target + 4 * n
        self.step = self.target + 5 * n

    cdef int solve(self, double* multipliers) except -1 nogil:
        """It starts from these multipliers, and improves them."""
        cdef Py_ssize_t j, row
        cdef bint has_changed
        cdef int _sweep
        clear(self.step, self.here.n)
        self.here.add_rows(self.step, multipliers, 0)
        for j in range(self.here.n):
            self.target[j] -= self.scaling[j] * self.step[j]
        for _sweep in range(MOST_SWEEPS):
            has_changed = False
            for row in range(self.here.rows):
                has_changed |= self.solve_row(row, multipliers + row)
            self.here.evaluator.caller.tick()
            if not has_changed or self.here.rows == 1:
                break
        for j in range(self.here.n):
            self.step[j] = self.step_for(j, self.target[j])
        return 0

    cdef inline double step_for(self, Py_ssize_t j, double target) noexcept nogil:
        target -= clamp(target, -self.threshold[j], self.threshold[j])
        return clamp(target, self.least[j], self.most[j])

    cdef bint solve_row(self, Py_ssize_t row, double* multiplier) noexcept nogil:
        """By Newton's method, within a bracket. Return whether the multiplier has changed."""
        cdef const Py_ssize_t* columns = &self.here.columns[0]
        cdef const double* a = &self.here.coefficients[0]
        cdef Py_ssize_t j, k, first = self.here.starts[row], last = self.here.starts[row + 1]
        cdef double lower = self.here.lower[row], upper = self.here.upper[row]
        cdef double activity, size, slope, step, error, rate = 0, extent = 0, boost = 1
        cdef double value = multiplier[0], other, bound
        cdef bint has_tried_zero = value == 0
        cdef int _trial
        for k in range(first, last):
            j = columns[k]
            if self.least[j] < self.most[j]:
                rate += a[k] * a[k] * self.scaling[j]
                extent += fabs(a[k]) * (
                    fabs(self.target[j] + value * a[k] * self.scaling[j]) + self.threshold[j]
                    + self.most[j] - self.least[j]
                )
        if not rate > 0:
            return False
        cdef double below = -MULTIPLIER_LIMIT * extent / rate if lower > -INFINITY else 0
        cdef double above = MULTIPLIER_LIMIT * extent / rate if upper < INFINITY else 0
        for _trial in range(MOST_TRIALS):
            activity, size, slope = self.here.activities[row], fabs(self.here.activities[row]), 0
            for k in range(first, last):
                j = columns[k]
                step = self.step_for(
                    j, self.target[j] - (value - multiplier[0]) * a[k] * self.scaling[j]
                )
                activity, size = activity + a[k] * step, size + fabs(a[k] * step)
                slope += a[k] * a[k] * self.scaling[j] * (
                    (self.least[j] < step) & (step < self.most[j]) & (step != 0)
                )
            self.here.evaluator.caller.arithmetic += 3 * (last - first) + 20
            bound = upper if value > 0 else lower if value else clamp(activity, lower, upper)
            error = activity - bound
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
        if value != multiplier[0]:
            for k in range(first, last):
                self.target[columns[k]] -= (value - multiplier[0]) * a[k] * self.scaling[columns[k]]
        value, multiplier[0] = multiplier[0], value
        return value != multiplier[0]
