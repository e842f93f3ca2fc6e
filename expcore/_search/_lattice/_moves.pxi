"""Steps on the lattice that stay within the box and the linear rows.

A move begins as one or two steps. While it breaks a row, the step that best repairs that row
is added (an ejection chain). That yields swaps within an assignment row, cycles in a
permutation, exchanges in a knapsack, and multiples such as (3, −2) on 2 x + 3 y = c.
"""

cimport cython
from libc.math cimport INFINITY, ceil, copysign, fabs
from libc.stdint cimport int32_t, uint64_t
from libc.string cimport memcpy

from expcore._base._random cimport below
from expcore._domain._polytope cimport Polytope, kept_tolerance
from expcore._evaluation._evaluator cimport Evaluator

import numpy as np

cdef enum:
    LONGEST_MOVE = 12  # variables; every candidate has room for this many, used or not

# For one move: more find longer chains, but fail more slowly.
cdef const Py_ssize_t MOST_REPAIRS = 16
# Steps compared for one repair, so that long rows stay cheap.
cdef const Py_ssize_t MOST_CHOICES = 48
# An excess this small may be rounding, and must not decide a tie.
cdef const double NEGLIGIBLE = 1e-9


cdef struct Move:
    int32_t length
    int32_t variables[LONGEST_MOVE]  # all different
    double steps[LONGEST_MOVE]       # whole, and not 0


# Each variable has two directions, down and up, numbered side by side.
cdef inline Py_ssize_t direction_of(Py_ssize_t j, double step) noexcept nogil:
    return 2 * j + (step > 0)


@cython.final
cdef class EjectionChains:
    cdef Evaluator evaluator
    cdef Polytope polytope
    cdef bint solves_rest  # whether the continuous variables will make room for a move
    cdef double[::1] base  # the point that moves start from
    cdef double[::1] cost  # of each direction, for choosing among equally good repairs
    # The change that each row's activity may take. A row that the base breaks may not worsen.
    cdef double[::1] least_change, most_change
    # The move being built, by variable and by row. All 0 between calls.
    cdef double[::1] shift, change
    cdef uint64_t random

    def __init__(self, Evaluator evaluator):
        self.evaluator, self.polytope = evaluator, evaluator.polytope
        self.base, self.shift = np.zeros((2, evaluator.n))
        self.cost = np.zeros(2 * evaluator.n)
        self.least_change, self.most_change, self.change = np.zeros((3, self.polytope.rows))

    cdef void set_base(self, const double* x) noexcept nogil:
        cdef Py_ssize_t row
        cdef double activity, slack
        memcpy(&self.base[0], x, self.evaluator.n * sizeof(double))
        self.polytope.arithmetic += 6 * self.polytope.row_start[self.polytope.rows]
        for row in range(self.polytope.rows):
            activity = self.polytope.activity(row, x)
            slack = kept_tolerance(self.polytope.tolerance[row])
            slack = max(slack, self.polytope.roundoff(row, x)) / 2
            self.least_change[row] = min(self.polytope.lower[row] - activity, 0) - slack
            self.most_change[row] = max(self.polytope.upper[row] - activity, 0) + slack
            if self.solves_rest:
                self.widen_row(row)

    cdef void widen_row(self, Py_ssize_t row) noexcept nogil:
        cdef Py_ssize_t k, j
        cdef double a
        for k in range(self.polytope.row_start[row], self.polytope.row_start[row + 1]):
            j, a = self.polytope.columns[k], self.polytope.coefficients[k]
            if not self.polytope.integer[j]:
                self.least_change[row] -= fabs(a) * self.room(j, a)
                self.most_change[row] += fabs(a) * self.room(j, -a)

    cdef double room(self, Py_ssize_t j, double sign) noexcept nogil:
        """How far a variable can go from the base, down (sign −1) or up (+1)."""
        if sign > 0:
            return self.evaluator.upper[j] - self.base[j]
        return self.base[j] - self.evaluator.lower[j]

    cdef void apply(self, const Move* move, double* x) noexcept nogil:
        """Writes the base plus the move."""
        cdef Py_ssize_t k
        memcpy(x, &self.base[0], self.evaluator.n * sizeof(double))
        for k in range(move.length):
            x[move.variables[k]] += move.steps[k]

    cdef bint repair(self, Move* move) noexcept nogil:
        """Adds steps to a move within the box until it keeps the rows. False if that fails."""
        cdef Py_ssize_t k, entry, j, row, repairs = 0
        if not self.polytope.rows:
            return True
        for k in range(move.length):
            self.take(move.variables[k], move.steps[k])
        self.polytope.arithmetic += 40 * move.length
        row = self.violated_row(move)
        while row >= 0 and repairs < MOST_REPAIRS and self.repair_row(move, row):
            row, repairs = self.violated_row(move), repairs + 1
        for k in range(move.length):
            j = move.variables[k]
            move.steps[k], self.shift[j] = self.shift[j], 0
            for entry in range(self.polytope.column_start[j], self.polytope.column_start[j + 1]):
                self.change[self.polytope.column_rows[entry]] = 0
        return row < 0

    cdef inline double excess(self, Py_ssize_t row, double change) noexcept nogil:
        """Positive above the row's range, negative below it."""
        return change - min(max(change, self.least_change[row]), self.most_change[row])

    cdef void take(self, Py_ssize_t j, double step) noexcept nogil:
        cdef Py_ssize_t entry
        self.shift[j] += step
        for entry in range(self.polytope.column_start[j], self.polytope.column_start[j + 1]):
            self.change[self.polytope.column_rows[entry]] += (
                step * self.polytope.column_coefficients[entry]
            )

    cdef Py_ssize_t violated_row(self, const Move* move) noexcept nogil:
        cdef Py_ssize_t k, entry, row, j
        for k in range(move.length):
            j = move.variables[k]
            for entry in range(self.polytope.column_start[j], self.polytope.column_start[j + 1]):
                row = self.polytope.column_rows[entry]
                if self.excess(row, self.change[row]) != 0:
                    return row
        return -1

    cdef double damage(self, Py_ssize_t j, double step) noexcept nogil:
        """The rows that a step would break, less those it repairs, and a little for by how much."""
        cdef Py_ssize_t first = self.polytope.column_start[j], entry, row
        cdef Py_ssize_t last = self.polytope.column_start[j + 1]
        cdef double total = 0, after
        self.polytope.arithmetic += 15 + 6 * (last - first)
        for entry in range(first, last):
            row = self.polytope.column_rows[entry]
            after = self.change[row] + step * self.polytope.column_coefficients[entry]
            after = fabs(self.excess(row, after))
            total += (after > 0) - (self.excess(row, self.change[row]) != 0)
            total += after * self.polytope.weight[row] if after > NEGLIGIBLE else 0
        return total

    cdef bint repair_row(self, Move* move, Py_ssize_t row) noexcept nogil:
        cdef Py_ssize_t first = self.polytope.row_start[row]
        cdef Py_ssize_t length = self.polytope.row_start[row + 1] - first
        cdef Py_ssize_t k, entry, j, chosen = -1, choices = 0
        cdef Py_ssize_t offset = below(&self.random, length)
        cdef double excess = self.excess(row, self.change[row])
        cdef double step, damage, cost, chosen_step = 0, least_damage = INFINITY, least_cost = 0
        self.polytope.arithmetic += 40 + 3 * length
        for k in range(offset, offset + length):
            entry = first + (k if k < length else k - length)
            j = self.polytope.columns[entry]
            step = -excess / self.polytope.coefficients[entry]
            # A chain never takes a step back, so it cannot go round in circles.
            if not self.polytope.integer[j] or step * self.shift[j] < 0:
                continue
            step = copysign(min(ceil(fabs(step)), self.room(j, step) - fabs(self.shift[j])), step)
            if step == 0:
                continue
            damage, cost = self.damage(j, step), self.cost[direction_of(j, step)]
            if damage < least_damage or (damage == least_damage and cost < least_cost):
                chosen, chosen_step, least_damage, least_cost = j, step, damage, cost
            choices += 1
            if choices == MOST_CHOICES:
                break
        if chosen < 0:
            return False
        if self.shift[chosen] == 0:
            if move.length == LONGEST_MOVE:
                return False
            move.variables[move.length] = <int32_t>chosen
            move.length += 1
        self.take(chosen, chosen_step)
        return True
