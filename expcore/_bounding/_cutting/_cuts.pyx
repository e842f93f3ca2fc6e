"""Cuts with floating-point coefficients that hold exactly, and bounds that are safe."""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs

from expcore._bounding._interval cimport (
    Interval, between, down, exactly, greater, is_bounded, lesser, magnitude, minus, plus,
    product_down, scaled, times, up
)
from expcore._bounding._lifted cimport Lifted, floats

# A cut must be broken by more than this, after scaling: a little over the LP's tolerance.
cdef const double VIOLATION = 3e-8
# Cuts whose coefficients span more than this, or whose right side is far larger, upset the LP.
cdef const double SPAN = 1e10
cdef const double RIGHT_SIDE_SPANS = 1000  # the coefficients are scaled up by about as much
# Large coefficients make the LP's absolute tolerance fine. A cut is scaled until its own column's
# is about the first of these, or its largest about the second.
cdef const double OWN_COEFFICIENT = 128, LARGEST_COEFFICIENT = 1024
# A share of the size of a cut's terms: less may be the LP's rounding.
cdef const double ACTIVITY_NOISE = 1e-11
cdef const double WIDEST_REGION = 1e300  # stands for an infinite width, whose product with 0 is NaN
# Any multiplier may count as 0. These do, as their products could underflow or overflow.
cdef const double LEAST_DUAL = 1e-100, LARGEST_DUAL = 1e100
# Once any of the tolerances is released, these limit what stays withheld, and so the releases.
cdef const double MOST_WITHHELD = 0.99, LEAST_WITHHELD = 1e-6
cdef const Py_ssize_t SPARE_ENTRIES = 16  # so that small arrays do not grow at every cut


cdef object extended(array, Py_ssize_t length):
    array = np.asarray(array)
    return np.concatenate([array, np.zeros((length, *array.shape[1:]), array.dtype)])


cdef class CutPool:
    def __init__(self, Lifted lifted, rows, unit, tolerance=None):
        """Starts with these rows of the lifted problem, each of which may have a tolerance."""
        self.lifted = lifted
        self.fixed = self.rows = len(rows)
        self.unit = np.array(unit, dtype=float)
        lengths = np.diff(lifted.row_start)
        is_kept = np.isin(np.arange(lifted.rows), rows)
        self.start = np.cumsum([0, *lengths[is_kept]], dtype=np.int32)
        self.row_range = np.asarray(lifted.row_range)[is_kept]
        self.tolerance = np.full(self.rows, 0 if tolerance is None else tolerance, float)
        self.withheld = 1
        self.idle = np.zeros(self.rows, dtype=np.int32)
        self.serial, self.made = np.arange(self.rows, dtype=np.longlong), self.rows
        self.column = np.asarray(lifted.entry_column)[is_kept.repeat(lengths)]
        self.value = np.asarray(lifted.entry_value)[is_kept.repeat(lengths)]
        self.region = np.zeros((self.value.shape[0], 2))
        self.lost = np.zeros(lifted.columns, dtype=np.uint8)
        self.reduced = np.zeros((lifted.columns, 2))
        self.size, self.price = np.zeros((2, lifted.columns))

    def limit_objective(self, double cutoff):
        """Sets the upper limit of the first row."""
        self.row_range[0, 1] = cutoff

    def export(self, Py_ssize_t first):
        """The rows from `first` on, as (lo, hi, row starts, columns, values)."""
        cdef Py_ssize_t begin = self.start[first], end = self.start[self.rows]
        limits = np.array(self.row_range[first:self.rows])
        return (
            limits[:, 0],
            limits[:, 1],
            np.subtract(self.start[first:self.rows], begin, dtype=np.int32),
            np.array(self.column[begin:end]),
            np.array(self.value[begin:end]),
        )

    cdef int grow(self, Py_ssize_t entries) except -1:
        """Apart from `add`, which would clear these views' temporaries at every call."""
        self.start = extended(self.start, self.rows + SPARE_ENTRIES)
        self.row_range = extended(self.row_range, self.rows + SPARE_ENTRIES)
        self.idle = extended(self.idle, self.rows + SPARE_ENTRIES)
        self.serial = extended(self.serial, self.rows + SPARE_ENTRIES)
        self.column = extended(self.column, entries)
        self.value = extended(self.value, entries)
        self.region = extended(self.region, entries)
        return 0

    cdef int add(self, const Claim* claim, const double* z, bint always) except -1 nogil:
        cdef Py_ssize_t i, k = self.start[self.rows], first = k
        cdef const Operand* operand
        cdef Interval rest = claim.value
        cdef double slope, width, scale, own = self.unit[claim.column], largest = own
        cdef double activity = 0, size = 0
        if self.rows == self.idle.shape[0] or k + claim.count >= self.value.shape[0]:
            with gil:
                self.grow(k + claim.count + SPARE_ENTRIES)

        self.column[k], self.value[k] = claim.column, claim.sign
        self.region[k, 0], self.region[k, 1] = -INFINITY, INFINITY
        for i in range(claim.count):
            operand = &claim.operands[i]
            if not is_bounded(operand.slope):
                return False
            # Any float will do as the slope, since what it misses goes into the right side.
            # Where the region has no end, that must err on the safe side.
            slope = operand.slope.lo if operand.region.hi == INFINITY else operand.slope.hi
            width = lesser(operand.region.hi - operand.region.lo, WIDEST_REGION)
            if fabs(slope) * width * SPAN < own:
                slope = 0
            rest = plus(rest, times(
                minus(operand.slope, exactly(slope)), minus(operand.region, exactly(operand.at))
            ))
            rest = minus(rest, scaled(slope, exactly(operand.at)))
            k += 1
            self.column[k], self.value[k] = operand.column, -slope
            self.region[k, 0], self.region[k, 1] = operand.region.lo, operand.region.hi
            largest = greater(largest, fabs(slope) * self.unit[operand.column])
        k += 1

        # A power of two scales exactly.
        scale = 1 / power_below(greater(own / OWN_COEFFICIENT, largest / LARGEST_COEFFICIENT))
        rest.lo = product_down(scale, rest.lo)
        if not (largest < SPAN * own and fabs(rest.lo) < RIGHT_SIDE_SPANS * SPAN):
            return False
        for i in range(first, k):
            self.value[i] *= scale
            activity += self.value[i] * z[self.column[i]]
            size += fabs(self.value[i] * z[self.column[i]])
        if not (always or rest.lo - activity > VIOLATION + ACTIVITY_NOISE * size):
            return False
        self.end_row(k, rest.lo)
        return True

    cdef int add_row(
        self, const Py_ssize_t* columns, const double* values, Py_ssize_t count, double limit
    ) except -1 nogil:
        cdef Py_ssize_t i, k = self.start[self.rows]
        if self.rows == self.idle.shape[0] or k + count >= self.value.shape[0]:
            with gil:
                self.grow(k + count + SPARE_ENTRIES)
        for i in range(count):
            self.column[k + i], self.value[k + i] = columns[i], values[i]
            self.region[k + i, 0], self.region[k + i, 1] = -INFINITY, INFINITY
        self.end_row(k + count, limit)
        return 0

    cdef void end_row(self, Py_ssize_t end, double limit) noexcept nogil:
        self.row_range[self.rows, 0], self.row_range[self.rows, 1] = limit, INFINITY
        self.idle[self.rows], self.serial[self.rows] = 0, self.made
        self.made += 1
        self.rows += 1
        self.start[self.rows] = end

    cpdef purge(self, box, int patience):
        """Drops the cuts that need not hold on the box, or idled for over `patience` solves."""
        cdef const Interval* x = self.lifted.intervals(box)
        cdef Py_ssize_t row, k, begin, end, kept = self.fixed
        cdef Py_ssize_t filled = self.start[self.fixed]
        cdef bint holds
        with nogil:
            end = filled
            for row in range(self.fixed, self.rows):
                begin, end, holds = end, self.start[row + 1], True
                for k in range(begin, end):
                    holds &= self.region[k, 0] <= x[self.column[k]].lo
                    holds &= self.region[k, 1] >= x[self.column[k]].hi
                if not holds or self.idle[row] > patience:
                    if self.idle[row] <= patience:
                        self.lost[self.column[begin]] |= 1 if self.value[begin] > 0 else 2
                    continue
                for k in range(begin, end):
                    self.column[filled], self.value[filled] = self.column[k], self.value[k]
                    self.region[filled, 0] = self.region[k, 0]
                    self.region[filled, 1] = self.region[k, 1]
                    filled += 1
                self.row_range[kept, 0], self.idle[kept] = self.row_range[row, 0], self.idle[row]
                self.serial[kept] = self.serial[row]
                kept += 1
                self.start[kept] = filled
            self.rows = kept

    cpdef double bound(self, cost, duals, box) except? -1:
        """A lower bound on cost · z over the box and the rows, valid for any `duals`.

        For any y, cost · z = y · (A z) + (cost - yA) · z, and each term of that has a known
        range (Neumaier and Shcherbina 2004). With no cost, a bound above 0 proves the box empty.
        """
        cdef const Interval* x = self.lifted.intervals(box)
        cdef Py_ssize_t row, k, j
        cdef double y, limit, error, part, total = 0
        cdef Interval reduced
        cdef const double* c = floats(cost, self.lifted.columns)
        cdef const double* multipliers = floats(duals, self.rows)
        with nogil:
            for j in range(self.lifted.columns):
                self.reduced[j, 0], self.size[j], self.price[j] = c[j], fabs(c[j]), 0
            error, self.worth = 2, 0
            for row in range(self.rows):
                y = multipliers[row]
                limit = self.row_range[row, 0 if y > 0 else 1]
                self.idle[row] += 1
                if not LEAST_DUAL < fabs(y) < LARGEST_DUAL or fabs(limit) == INFINITY:
                    continue
                self.idle[row] = 0
                error += 1
                if row < self.fixed:
                    self.worth += fabs(y) * self.tolerance[row]
                total = down(total + product_down(y, limit))
                for k in range(self.start[row], self.start[row + 1]):
                    self.reduced[self.column[k], 0] -= y * self.value[k]
                    self.size[self.column[k]] += fabs(y * self.value[k])
                k = self.start[row]
                if row >= self.fixed and self.column[k] >= self.lifted.n:
                    self.price[self.column[k]] += fabs(y * self.value[k])
            error *= DBL_EPSILON  # of a sum of this many products of rounded coefficients
            self.leak = 0
            for j in range(self.lifted.columns):
                part = error * self.size[j]
                reduced = between(self.reduced[j, 0] - part, self.reduced[j, 0] + part)
                if not part < INFINITY:
                    reduced = between(-INFINITY, INFINITY)
                self.reduced[j, 0], self.reduced[j, 1] = reduced.lo, reduced.hi
                self.price[j] += fabs(reduced.lo)
                part = times(reduced, x[j]).lo
                if part == -INFINITY:
                    self.leak = up(self.leak + magnitude(reduced))
                else:
                    total = down(total + part)
            self.finite_part = total
        return -INFINITY if self.leak else total

    cpdef bint release_for_ray(self) noexcept:
        """After a `bound` with no cost has failed to prove a box empty: if what is withheld
        explains the conflict, releases more than it lacks. Returns whether it did."""
        if not 0 <= -self.finite_part < self.withheld * self.worth < INFINITY:
            return False
        cdef double most = -self.finite_part / self.worth
        most = lesser(greater(2 * most - 1, most / 2), MOST_WITHHELD)
        self.withheld = most if most > LEAST_WITHHELD else 0
        self.releases += 1
        return True

    def leaking(self, box):
        """Which columns the last `bound` left out."""
        cdef const Interval* x = self.lifted.intervals(box)
        return np.array([
            times(between(self.reduced[j, 0], self.reduced[j, 1]), x[j]).lo == -INFINITY
            for j in range(self.lifted.columns)
        ])

    cpdef double tighten(self, box, double cutoff) except -1:
        """Cuts from the box, which the last `bound` had, where that bound would pass `cutoff`.

        Returns the largest share of its width that a column lost."""
        cdef Interval* x = self.lifted.intervals(box)
        cdef Py_ssize_t j
        cdef double room = up(cutoff - self.finite_part), share = 0
        cdef Interval side
        if self.leak or not 0 <= room < INFINITY:
            return share
        with nogil:
            for j in range(self.lifted.columns):
                side = x[j]
                if self.reduced[j, 0] > 0:
                    side.hi = lesser(side.hi, up(side.lo + up(room / self.reduced[j, 0])))
                elif self.reduced[j, 1] < 0:
                    side.lo = greater(side.lo, down(side.hi - up(room / -self.reduced[j, 1])))
                side = self.lifted.snap(j, side)
                if side.lo <= side.hi and side.hi - side.lo < x[j].hi - x[j].lo:
                    share = greater(share, 1 - (side.hi - side.lo) / (x[j].hi - x[j].lo))
                    x[j] = side
        return share


cdef class Separator:
    def __init__(self, CutPool pool, sides, root):
        self.lifted, self.pool, self.sides, self.root = pool.lifted, pool, sides, root
        self.lifted.intervals(root)

    cpdef Py_ssize_t separate(self, z, box, bint renew=False) except -1:
        raise NotImplementedError


include "_envelopes.pxi"
include "_alpha.pxi"
include "_slices.pxi"
include "_global_cuts.pxi"
include "_implications.pxi"
include "_rounding_cuts.pxi"
include "_cycle_cuts.pxi"
include "_root_cuts.pxi"
