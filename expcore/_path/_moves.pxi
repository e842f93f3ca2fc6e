"""A set of moves on the lattice, which further moves bring back onto the linearised rows."""

cimport cython
from libc.math cimport INFINITY, copysign, fabs, floor
from libc.stdint cimport uint64_t, uint8_t

from expcore._base._blocks cimport Arena, doubles, flags, indices
from expcore._base._random cimport below
from expcore._base._rounding cimport nearest_integer
from expcore._base._vectors cimport clamp, clear, copy
from expcore._evaluation._reading cimport unit_step

# In a row longer than `SHORT_ROW`, a repair compares only a window of the variables, so that all
# repairs together cost a few passes over it.
cdef const Py_ssize_t SHORT_ROW = 128, LEAST_WINDOW = 16, WINDOW_PASSES = 3


cdef inline double allowed(Linearised here, Py_ssize_t j, double x, double step) noexcept nogil:
    """As much of a step from x as the bounds allow: for an integer whole, and at least one."""
    if here.evaluator.unordered[j]:
        return 0
    if here.integer[j] and fabs(step) >= 2:
        step = copysign(floor(fabs(step)), step)
    elif here.integer[j]:
        step = unit_step(here.evaluator, j, x, copysign(1, step))
    return clamp(step, here.evaluator.lower[j] - x, here.evaluator.upper[j] - x)


@cython.final
cdef class MoveSet(Arena):
    """A step t in a variable is taken to cost slope · t + curvature · t² / 2 + perturbation."""

    cdef Linearised here
    cdef uint64_t random
    cdef double* z
    cdef double* activities    # of the rows, at z
    cdef double* weights       # 1 / a row's mean coefficient
    cdef const double* slopes
    cdef const double* diagonal
    cdef double* perturbations
    cdef double penalty        # the cost of missing a row by its mean coefficient
    cdef bint fixes_continuous
    cdef Py_ssize_t count
    cdef Py_ssize_t* moved     # each variable moves once at most
    cdef double* origins       # their values before
    cdef uint8_t* has_moved
    cdef Py_ssize_t* suspects  # a stack of rows that may be violated
    cdef Py_ssize_t suspect_count
    cdef uint8_t* is_suspect

    def __init__(self, Linearised here):
        cdef Py_ssize_t n = here.n, rows = here.rows
        self.here, self.random = here, here.evaluator.seed + 1
        self.z, self.perturbations = doubles(&self.blocks, n), doubles(&self.blocks, n)
        self.activities, self.weights = doubles(&self.blocks, rows), doubles(&self.blocks, rows)
        self.moved, self.has_moved = indices(&self.blocks, n), flags(&self.blocks, n)
        self.origins = doubles(&self.blocks, n)
        self.suspects, self.is_suspect = indices(&self.blocks, rows), flags(&self.blocks, rows)

    cdef void begin(
        self, const double* slopes, const double* diagonal, double penalty
    ) noexcept nogil:
        """Start at the point of linearisation, with its integers rounded."""
        cdef Py_ssize_t j, k, row, entries
        cdef double total
        self.undo(0)
        self.slopes, self.diagonal, self.penalty = slopes, diagonal, penalty
        self.fixes_continuous = False
        copy(self.z, self.here.x, self.here.n)
        copy(self.activities, self.here.activities, self.here.rows)
        clear(self.perturbations, self.here.n)
        if self.here.evaluator.store.fractional[self.here.point]:
            for j in range(self.here.n):
                if self.here.integer[j]:
                    self.shift(j, nearest_integer(self.z[j]))
        for row in range(self.here.rows):
            total, entries = 0, 0
            for k in range(self.here.starts[row], self.here.starts[row + 1]):
                total += fabs(self.here.coefficients[k])
                entries += self.here.coefficients[k] != 0
            self.weights[row] = entries / total if total else 0
            self.check_row(row)

    cdef inline double cost(self, Py_ssize_t j, double step) noexcept nogil:
        return step * (self.slopes[j] + 0.5 * self.diagonal[j] * step) + self.perturbations[j]

    cdef double cost_since(self, Py_ssize_t first) noexcept nogil:
        cdef Py_ssize_t k
        cdef double total = 0
        for k in range(first, self.count):
            total += self.cost(self.moved[k], self.z[self.moved[k]] - self.origins[k])
        return total

    cdef inline void check_row(self, Py_ssize_t row) noexcept nogil:
        if not self.is_suspect[row] and self.here.excess(row, self.activities[row]):
            self.suspects[self.suspect_count], self.is_suspect[row] = row, True
            self.suspect_count += 1

    cdef void shift(self, Py_ssize_t j, double value) noexcept nogil:
        cdef Py_ssize_t k, entry
        for k in range(self.here.column_starts[j], self.here.column_starts[j + 1]):
            entry = self.here.entries[k]
            self.activities[self.here.rows_of[entry]] += (
                self.here.coefficients[entry] * (value - self.z[j])
            )
        self.z[j] = value

    cdef void take(self, Py_ssize_t j, double step) noexcept nogil:
        cdef Py_ssize_t k
        self.moved[self.count], self.origins[self.count], self.has_moved[j] = j, self.z[j], True
        self.count += 1
        self.shift(j, self.z[j] + step)
        for k in range(self.here.column_starts[j], self.here.column_starts[j + 1]):
            self.check_row(self.here.rows_of[self.here.entries[k]])

    cdef void undo(self, Py_ssize_t first) noexcept nogil:
        while self.count > first:
            self.count -= 1
            self.shift(self.moved[self.count], self.origins[self.count])
            self.has_moved[self.moved[self.count]] = False
        while self.suspect_count:
            self.suspect_count -= 1
            self.is_suspect[self.suspects[self.suspect_count]] = False

    cdef bint repair_all(self) noexcept nogil:
        return self.repair(self.here.n, self.here.n // SHORT_ROW + 1)

    cdef bint repair(self, Py_ssize_t most_moves, Py_ssize_t repairs) noexcept nogil:
        """Take violated rows' cheapest moves until all are met. It is one of so many `repairs`."""
        cdef Py_ssize_t row, last = self.count + most_moves
        cdef Py_ssize_t window = max(LEAST_WINDOW, WINDOW_PASSES * self.here.n // repairs)
        cdef bint is_met = True
        while self.suspect_count:
            self.suspect_count -= 1
            row = self.suspects[self.suspect_count]
            self.is_suspect[row] = False
            if self.here.excess(row, self.activities[row]):
                is_met &= self.count < last and self.repair_row(row, window)
        return is_met

    cdef bint repair_row(self, Py_ssize_t row, Py_ssize_t window) noexcept nogil:
        cdef Py_ssize_t first = self.here.starts[row], length = self.here.starts[row + 1] - first
        cdef Py_ssize_t j, k = 0, best = -1, place = below(&self.random, length)
        cdef double excess = self.here.excess(row, self.activities[row])
        cdef double a, step, score, best_step = 0, least = INFINITY
        cdef const Py_ssize_t* columns = &self.here.columns[0] + first
        cdef const double* coefficients = &self.here.coefficients[0] + first
        cdef const double* lower = &self.here.evaluator.lower[0]
        cdef const double* upper = &self.here.evaluator.upper[0]
        # With one row, no move can relieve more than this.
        cdef double relief = INFINITY if self.here.rows > 1 else (
            self.penalty * (self.weights[row] * fabs(excess))
        )
        for k in range(length):
            if k >= window and length > SHORT_ROW and best >= 0:
                break
            place = place + 1 if place + 1 < length else 0
            j, a = columns[place], coefficients[place]
            if self.has_moved[j] | (a == 0) | (
                self.z[j] == (lower[j] if (a > 0) == (excess > 0) else upper[j])
            ):
                continue
            if self.fixes_continuous and not self.here.integer[j]:
                continue
            step = allowed(self.here, j, self.z[j], -excess / a)
            if step and self.cost(j, step) - relief < least:
                score = self.cost(j, step) + self.penalty * self.added_violation(j, step)
                if score < least:
                    best, best_step, least = j, step, score
        self.here.evaluator.caller.arithmetic += 10 * k
        if best >= 0:
            self.take(best, best_step)
        return best >= 0

    cdef inline double added_violation(self, Py_ssize_t j, double step) noexcept nogil:
        cdef Py_ssize_t k, row
        cdef double total = 0, change
        for k in range(self.here.column_starts[j], self.here.column_starts[j + 1]):
            row = self.here.rows_of[self.here.entries[k]]
            change = self.here.coefficients[self.here.entries[k]] * step
            total += self.weights[row] * (
                fabs(self.here.excess(row, self.activities[row] + change))
                - fabs(self.here.excess(row, self.activities[row]))
            )
        return total
