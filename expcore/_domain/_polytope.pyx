"""The linear rows lower ≤ A x ≤ upper: violation, bound propagation, and rounding that respects
them."""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.float cimport DBL_EPSILON, DBL_MAX, DBL_MIN
from libc.math cimport INFINITY, ceil, fabs, floor, fma, frexp, isinf, ldexp
from libc.stdint cimport uint8_t
from libc.string cimport memcpy

from expcore._base._memory cimport seconds
from expcore._base._rounding cimport nearest_even, nearest_integer
from expcore._base._tolerances cimport last_places, miss, nearer_bound, scale_of_unit

import numpy as np

# The errors of a long sum mostly cancel, so they are counted for this many terms at most.
cdef const Py_ssize_t MOST_ROUNDINGS = 16
# A coefficient that leaves half of a double's bits unused is no rounded decimal.
cdef const double SHORT_COEFFICIENT = 2.0**-26
# Fixing this many integers, times the entries of the rows, takes some milliseconds.
cdef const double WORK_BETWEEN_POLLS = 1e6
# Continuous bounds can creep for ever. Only a real gain sends their rows round again.
cdef const double WORTHWHILE_SHRINK = 0.95
cdef const Py_ssize_t VISITS_PER_ROW = 100  # on average; stopping early only leaves the box looser
# Values tried for one integer: more round more points, and make each dead end dearer.
cdef const Py_ssize_t FIXING_ATTEMPTS = 4
# A bound that was computed may be off by this many roundings. In an exact sum that allowance stays
# below this share of a step, so that it admits no other lattice point.
cdef const double BOUND_ROUNDINGS = 4, STEP_SHARE = 0.125


cdef inline double relative_error(Polytope polytope, Py_ssize_t row) noexcept nogil:
    """A rounding for each term, one for its coefficient and one for the bound."""
    cdef Py_ssize_t terms = polytope.row_start[row + 1] - polytope.row_start[row]
    return DBL_EPSILON * min(terms + 2, MOST_ROUNDINGS)


cdef inline double bound_error(Polytope polytope, Py_ssize_t row, double bound) noexcept nogil:
    """In exact sums only the bound may have been rounded, and by less than a step of the row."""
    return min(
        BOUND_ROUNDINGS * DBL_EPSILON * fabs(bound),
        STEP_SHARE * DBL_EPSILON * polytope.exact_below[row],
    )


cdef bint is_missed_exactly(Polytope polytope, Py_ssize_t row, const double* x) noexcept nogil:
    """Whether a row whose coefficients cannot have been rounded is missed in exact arithmetic."""
    cdef double total = 0, lost = 0, a, term, before, part, allowed
    cdef Py_ssize_t k
    for k in range(polytope.row_start[row], polytope.row_start[row + 1]):
        a = polytope.coefficients[k]
        if fabs(a) > SHORT_COEFFICIENT * polytope.exact_below[row]:
            return False
        term, before = a * x[polytope.columns[k]], total
        total += term
        part = total - before
        lost += fma(a, x[polytope.columns[k]], -term) + ((before - (total - part)) + (term - part))
    total += lost
    allowed = polytope.tolerance[row] + polytope.data_error[row]
    allowed += BOUND_ROUNDINGS * DBL_EPSILON * fabs(total)
    return max(polytope.lower[row] - total, total - polytope.upper[row]) > allowed


cdef object exact_sums(Polytope polytope):
    """For each row, 2^53 times the largest power of two that divides all its coefficients."""
    result = np.empty(polytope.rows)
    cdef double[::1] limits = result
    cdef Py_ssize_t row, k
    cdef long long digits
    cdef int exponent
    for row in range(polytope.rows):
        limits[row] = INFINITY
        for k in range(polytope.row_start[row], polytope.row_start[row + 1]):
            digits = <long long>ldexp(frexp(fabs(polytope.coefficients[k]), &exponent), 53)
            limits[row] = min(limits[row], ldexp(digits & -digits, exponent))
    return result


cdef int transpose(Polytope polytope) except -1:
    cdef Py_ssize_t row, k, place, entries = polytope.columns.shape[0]
    cdef Py_ssize_t[::1] start = np.zeros(polytope.n + 2, np.intp)
    cdef Py_ssize_t[::1] rows = np.empty(entries, np.intp)
    cdef double[::1] coefficients = np.empty(entries)
    # Counted two places on, so that filling a column leaves its end where the next one starts.
    for k in range(entries):
        start[polytope.columns[k] + 2] += 1
    for k in range(polytope.n):
        start[k + 2] += start[k + 1]
    for row in range(polytope.rows):
        for k in range(polytope.row_start[row], polytope.row_start[row + 1]):
            place = start[polytope.columns[k] + 1]
            start[polytope.columns[k] + 1] += 1
            rows[place], coefficients[place] = row, polytope.coefficients[k]
    polytope.column_start = start[:polytope.n + 1]
    polytope.column_rows, polytope.column_coefficients = rows, coefficients
    return 0


@cython.final
cdef class Polytope:
    """The first three arguments are A by rows, without stored zeros. `span` must follow."""

    def __init__(self, start, columns, values, lower, upper, tolerance, data_error, kept, integer):
        self.row_start, self.columns, self.coefficients = start, columns, values
        self.lower, self.upper, self.tolerance = lower, upper, tolerance
        self.data_error, self.kept, self.integer = data_error, kept, integer
        self.n, self.rows = self.integer.shape[0], self.lower.shape[0]
        transpose(self)
        self.deadline, self.exact_below = INFINITY, exact_sums(self)
        self.has_kept = np.count_nonzero(kept) > 0
        self.queue, self.queued = np.zeros(self.rows, np.intp), np.zeros(self.rows, np.uint8)
        self.saved_low, self.saved_high = np.empty(self.n), np.empty(self.n)

    def span(self, const double[::1] low, const double[::1] high, const uint8_t[::1] invented=None):
        """Weigh each row by its range over this box, in which some variables may be `invented`.

        Rounding excuses only so much in a row that holds one of those, or else a growing box
        would flee to where it hides any conflict.
        """
        cdef double[::1] weight = np.empty(self.rows), limits = np.empty(self.rows)
        cdef double width, terms, side
        cdef Py_ssize_t row, k, j
        cdef bint grows
        for row in range(self.rows):
            width, terms, grows = 0, 0, False
            for k in range(self.row_start[row], self.row_start[row + 1]):
                j = self.columns[k]
                width += fabs(self.coefficients[k]) * (high[j] - low[j])
                if invented is not None and invented[j]:
                    grows = True
                else:
                    terms += fabs(self.coefficients[k]) * max(-low[j], high[j])
            weight[row] = 1 / width if 1e-300 < width < INFINITY else 1
            side = max(fabs(self.lower[row]), fabs(self.upper[row]))
            terms += nearer_bound(self.lower[row], self.upper[row]) if isinf(side) else side
            limits[row] = INFINITY
            if grows:
                limits[row] = scale_of_unit(self.tolerance[row]) + last_places(terms)
        self.weight, self.most_roundoff = weight, limits

    cdef double activity(self, Py_ssize_t row, const double* x) noexcept nogil:
        cdef double total = 0
        cdef Py_ssize_t k
        for k in range(self.row_start[row], self.row_start[row + 1]):
            total += self.coefficients[k] * x[self.columns[k]]
        return total

    cdef double roundoff(self, Py_ssize_t row, const double* x) noexcept nogil:
        cdef double total = 0
        cdef bint whole = True
        cdef Py_ssize_t k
        for k in range(self.row_start[row], self.row_start[row + 1]):
            total += fabs(self.coefficients[k] * x[self.columns[k]])
            whole &= x[self.columns[k]] == nearest_even(x[self.columns[k]])
        if whole and (total < self.exact_below[row] or is_missed_exactly(self, row, x)):
            return self.data_error[row] + bound_error(self, row, self.activity(row, x))
        total *= relative_error(self, row)
        return self.data_error[row] + min(total, self.most_roundoff[row])

    cdef double violation(self, const double* x) noexcept nogil:
        cdef double total = 0, value, excess
        cdef Py_ssize_t row
        for row in range(self.rows):
            value = self.activity(row, x)
            if self.lower[row] <= value <= self.upper[row]:
                continue
            excess = max(self.lower[row] - value, value - self.upper[row])
            if not excess <= self.tolerance[row] and not excess <= self.roundoff(row, x) < INFINITY:
                total += excess * self.weight[row] + DBL_MIN if excess > 0 else DBL_MAX
        return total

    cdef bint admits(self, const double* x) noexcept nogil:
        cdef double value, excess
        cdef Py_ssize_t row
        for row in range(self.rows):
            if self.kept[row]:
                value = self.activity(row, x)
                excess = max(self.lower[row] - value, value - self.upper[row])
                if excess > kept_tolerance(self.tolerance[row]) and excess > self.roundoff(row, x):
                    return False
        return True

    cdef inline void enqueue(self, Py_ssize_t row) noexcept nogil:
        cdef Py_ssize_t tail = self.queue_head + self.queue_length
        if not self.queued[row]:
            self.queued[row] = True
            self.queue[tail if tail < self.rows else tail - self.rows] = row
            self.queue_length += 1

    cdef void enqueue_column(self, Py_ssize_t column) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.column_start[column], self.column_start[column + 1]):
            self.enqueue(self.column_rows[k])

    cdef bint propagate(self, double* low, double* high) noexcept nogil:
        cdef Py_ssize_t row, visits_left = VISITS_PER_ROW * self.rows
        cdef bint possible = True
        while self.queue_length:
            row = self.queue[self.queue_head]
            self.queue_head = self.queue_head + 1 if self.queue_head + 1 < self.rows else 0
            self.queue_length -= 1
            self.queued[row] = False
            visits_left -= 1
            if possible and visits_left >= 0:
                possible = self.tighten_row(row, low, high)
        return possible

    cdef bint tighten_row(self, Py_ssize_t row, double* low, double* high) noexcept nogil:
        self.arithmetic += 20 + 5 * (self.row_start[row + 1] - self.row_start[row])
        if self.upper[row] < INFINITY and not self.tighten_side(row, 1, self.upper[row], low, high):
            return False
        return self.lower[row] == -INFINITY or self.tighten_side(
            row, -1, -self.lower[row], low, high
        )

    cdef bint tighten_side(
        self, Py_ssize_t row, double sign, double bound, double* low, double* high
    ) noexcept nogil:
        """Use sign · (A x)[row] ≤ bound."""
        cdef double least = 0, magnitude = 0, a, term, slack, allowance, room, limit, width, beyond
        cdef Py_ssize_t k, j, unbounded = 0
        cdef bint whole = True
        for k in range(self.row_start[row], self.row_start[row + 1]):
            a, j = sign * self.coefficients[k], self.columns[k]
            term = a * (low[j] if a > 0 else high[j])
            whole &= self.integer[j]
            if isinf(term):
                unbounded += 1
            else:
                least += term
                magnitude += fabs(term)
        if unbounded > 1 or isinf(magnitude):
            return True
        # A whole step, or the whole box, is given up only if neither the tolerance nor rounding
        # could let it in. A continuous variable may go `beyond` the row.
        slack, allowance = bound - least, self.tolerance[row] + self.data_error[row]
        if whole and magnitude + fabs(bound) < self.exact_below[row]:
            allowance += bound_error(self, row, bound)
        else:
            slack += 0.5 * relative_error(self, row) * magnitude
            allowance += 2 * relative_error(self, row) * (magnitude + fabs(bound))
        if not unbounded and slack < -allowance:
            return False
        beyond = self.data_error[row]
        if self.is_enclosing:
            beyond = kept_tolerance(self.tolerance[row]) if self.kept[row] else self.tolerance[row]
            beyond += allowance - self.tolerance[row]
        for k in range(self.row_start[row], self.row_start[row + 1]):
            a, j = sign * self.coefficients[k], self.columns[k]
            term, width = a * (low[j] if a > 0 else high[j]), high[j] - low[j]
            room = slack + (allowance if self.integer[j] else beyond)
            if unbounded:
                if not isinf(term):
                    continue
                limit = room / a
            elif width == 0 or fabs(a) * width <= room:
                continue
            else:
                limit = (low[j] if a > 0 else high[j]) + max(room, 0.0) / a
            if a > 0:
                high[j] = min(high[j], floor(limit) if self.integer[j] else limit)
            else:
                low[j] = max(low[j], ceil(limit) if self.integer[j] else limit)
            if self.integer[j] or not high[j] - low[j] > WORTHWHILE_SHRINK * width:
                self.enqueue_column(j)
        return True

    cdef bint tighten(self, double* low, double* high) noexcept nogil:
        cdef Py_ssize_t row
        for row in range(self.rows):
            self.enqueue(row)
        return self.propagate(low, high)

    cdef bint enclose(self, double* low, double* high) noexcept nogil:
        self.is_enclosing = True
        cdef bint possible = self.tighten(low, high)
        self.is_enclosing = False
        return possible

    cdef bint restrict(
        self, Py_ssize_t column, double first, double last, double* low, double* high
    ) noexcept nogil:
        """Narrow one side to [first, last] and propagate; on a conflict, change nothing."""
        cdef size_t size = self.n * sizeof(double)
        if first > last:
            return False
        memcpy(&self.saved_low[0], low, size)
        memcpy(&self.saved_high[0], high, size)
        low[column], high[column] = first, last
        self.enqueue_column(column)
        if self.propagate(low, high):
            return True
        memcpy(low, &self.saved_low[0], size)
        memcpy(high, &self.saved_high[0], size)
        return False

    cdef int fix_integers(self, const double* x, double* low, double* high) except -1 nogil:
        cdef double work = 0
        cdef Py_ssize_t j, _attempt
        cdef double value
        cdef bint upward
        for j in range(self.n):
            if self.integer[j] and low[j] != high[j]:
                work += self.row_start[self.rows]
            if work > WORK_BETWEEN_POLLS:
                work = 0
                with gil:
                    PyErr_CheckSignals()
                if seconds() > self.deadline:
                    return False
            for _attempt in range(FIXING_ATTEMPTS):
                if not self.integer[j] or low[j] == high[j]:
                    break
                value = min(max(nearest_integer(x[j]), low[j]), high[j])
                if self.restrict(j, value, value, low, high):
                    break
                upward = x[j] >= value
                if not (
                    (upward and self.restrict(j, value + 1, high[j], low, high))
                    or self.restrict(j, low[j], value - 1, low, high)
                    or (not upward and self.restrict(j, value + 1, high[j], low, high))
                ):
                    return False
            if self.integer[j] and low[j] != high[j]:
                return False
        return True

    def tightened(self, lower, upper):
        """The box as the rows narrow it, or None if they admit no lattice point in it."""
        box = np.array([lower, upper], dtype=float).reshape(2, self.n)
        cdef double[:, ::1] sides = box
        return (box[0], box[1]) if self.tighten(&sides[0, 0], &sides[1, 0]) else None

    def enclosed(self, lower, upper):
        """The same, with every point that meets them only within their tolerances."""
        box = np.array([lower, upper], dtype=float).reshape(2, self.n)
        cdef double[:, ::1] sides = box
        return (box[0], box[1]) if self.enclose(&sides[0, 0], &sides[1, 0]) else None

    def blocked_sides(self):
        """For each variable: whether a row can stop it on its way down, and on its way up."""
        result = np.zeros((2, self.n), bool)
        cdef uint8_t[:, ::1] blocked = result
        cdef Py_ssize_t row, k, rises
        for row in range(self.rows):
            for k in range(self.row_start[row], self.row_start[row + 1]):
                rises = self.coefficients[k] > 0
                blocked[rises, self.columns[k]] |= self.upper[row] < INFINITY
                blocked[1 - rises, self.columns[k]] |= self.lower[row] > -INFINITY
        return result

    def give_up_after(self, double seconds_left):
        """From then on, a rounding that takes long ends as if at a dead end."""
        self.deadline = seconds() + seconds_left

    def tolerances(self):
        """By how much any feasible point may miss each row."""
        return np.where(self.kept, kept_tolerance(1), 1) * self.tolerance

    def scale_tolerances(self, double share):
        self.tolerance = np.multiply(self.tolerance, share)

    def allowances(self, x):
        """By how much x may miss each row."""
        cdef const double[::1] point = np.ascontiguousarray(x, dtype=float).reshape(self.n)
        result = np.empty(self.rows)
        cdef double[::1] allowed = result
        cdef Py_ssize_t row
        for row in range(self.rows):
            allowed[row] = max(self.tolerance[row], min(self.roundoff(row, &point[0]), DBL_MAX))
        return result

    def misses(self, x):
        """By how much x does."""
        cdef const double[::1] point = np.ascontiguousarray(x, dtype=float).reshape(self.n)
        result = np.empty(self.rows)
        cdef double[::1] missed = result
        cdef Py_ssize_t row
        for row in range(self.rows):
            missed[row] = miss(self.activity(row, &point[0]), self.lower[row], self.upper[row])
        return result

    def contains(self, x):
        cdef const double[::1] point = np.ascontiguousarray(x, dtype=float).reshape(self.n)
        return meets_rows(self, &point[0])


include "_projector.pxi"
include "_logarithms.pxi"
include "_listed.pxi"
include "_input_checks.pxi"
include "_invented_box.pxi"
