"""The user's nonlinear rows at samples from all through a run, and the tolerances that follow."""

import numpy as np

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs
from libc.stdlib cimport free

from expcore._base._memory cimport resize
from expcore._base._rounding cimport nearest_even
from expcore._base._tolerances cimport (
    last_places, miss, nearer_bound, nonlinear_tolerance, scale_of_unit
)
from expcore._domain._polytope cimport ListedValues
from expcore._evaluation._store cimport Store


cpdef enum Sampling:
    MOST_SAMPLES = 512  # enough for a median

cdef const Py_ssize_t MOST_NUMBERS = 2**22  # in the samples, with many variables or rows
# On each side of the incumbent in the store: about a local search's last step.
cdef const Py_ssize_t NEIGHBOURS = 8
# A first value below this is more likely a residual than a unit.
cdef const double LEAST_GUESSED_SCALE = 1e-8
# A tolerance stays until it is this many times too loose, so that an incumbent stays too.
cdef const double SLACK = 10
# Errors that were multiplied afterwards stay below this, or below this share of the row's bound.
cdef const double LARGEST_SCALED_ERROR = 1e-2, LARGEST_ERROR_OF_BOUND = 1e-6


def guessed_weights(Evaluator evaluator not None):
    """1 / the size of each nonlinear row's bounds and of its first value."""
    cdef const double* values = evaluator.store.outputs + evaluator.store.checked(0) + 1
    result = np.empty(evaluator.m)
    cdef double[::1] weights = result
    cdef Py_ssize_t row
    cdef double size, lower, upper
    for row in range(evaluator.m):
        lower, upper = evaluator.row_lower[row], evaluator.row_upper[row]
        size = max(size_at(values[row], lower, lower), size_at(0, upper, upper))
        weights[row] = 1 / size if size > LEAST_GUESSED_SCALE else 1
    return result


cdef void drop_unchanged(double[::1] values, double centre, double level) noexcept nogil:
    """Put `level` for each value that is `centre`: a row's miss is no change, and so no unit."""
    cdef Py_ssize_t k
    for k in range(values.shape[0]):
        if fabs(values[k] - centre) <= last_places(centre):
            values[k] = level


cdef struct Sample:
    const double* x
    const double* rows
    bint on_lattice


@cython.final
cdef class RowSamples:
    cdef Evaluator evaluator
    cdef readonly Py_ssize_t count  # of the user's own nonlinear rows
    cdef bint is_lattice            # whether every free variable is an integer
    cdef const Py_ssize_t[::1] integers
    cdef public double tolerance
    cdef const double[:, ::1] fair_points, fair_rows
    cdef public const double[::1] least_scales  # 0, or how much a row varies outside the box
    # The latest samples, the first `fair` of them fair. An evaluation may move what they point to.
    cdef Sample* samples
    cdef Py_ssize_t size, fair
    cdef double[::1] values, distances, shifts, work  # an entry for each sample

    def __init__(self, Evaluator evaluator, integer, bint is_lattice, double tolerance):
        self.evaluator, self.count = evaluator, evaluator.own_rows
        self.integers = integer.nonzero()[0]
        self.is_lattice, self.tolerance = is_lattice, tolerance
        self.fair_points = self.fair_rows = self.work = None
        self.least_scales = np.zeros(self.count)

    def __dealloc__(self):
        free(self.samples)

    cdef inline const double* rows_at(self, Py_ssize_t point) noexcept:
        return self.evaluator.store.outputs + point * self.evaluator.store.width + 1

    cdef inline double missed(self, const double* rows, Py_ssize_t row) noexcept:
        return miss(rows[row], self.evaluator.row_lower[row], self.evaluator.row_upper[row])

    cdef void add(self, const double* x, const double* rows, bint is_fair) noexcept:
        cdef Sample sample
        cdef Py_ssize_t k
        sample.x, sample.rows, sample.on_lattice = x, rows, True
        for k in range(self.integers.shape[0]):
            sample.on_lattice &= x[self.integers[k]] == nearest_even(x[self.integers[k]])
        self.samples[self.size] = sample
        # On a lattice no search can creep up to a row, so every point is fair.
        if is_fair or (sample.on_lattice and self.is_lattice):
            self.samples[self.size], self.samples[self.fair] = self.samples[self.fair], sample
            self.fair += 1
        self.size += 1

    cdef int gather(self, const Py_ssize_t* also, Py_ssize_t count) except -1:
        """Take stored points from all through the run, those in `also`, and the fair ones."""
        cdef Store store = self.evaluator.store
        cdef Py_ssize_t most = min(MOST_SAMPLES, MOST_NUMBERS // (store.n + store.width) + 1)
        cdef Py_ssize_t k, other, stride = self.evaluator.judged // most + 1
        cdef Py_ssize_t given = 0 if self.fair_points is None else self.fair_points.shape[0]
        most += count + given
        if self.work is None or self.work.shape[0] < most:
            self.work = None
            resize(&self.samples, most, sizeof(Sample))
            self.values, self.distances, self.shifts, self.work = np.zeros((4, most))
        self.size = self.fair = 0
        for k in range((self.evaluator.judged + stride - 1) // stride):
            self.add(store.xs + k * stride * store.n, self.rows_at(k * stride), False)
        for k in range(count):
            other = 0
            while also[other] != also[k]:
                other += 1
            if other == k and also[k] % stride:
                self.add(store.xs + also[k] * store.n, self.rows_at(also[k]), False)
        for k in range(given):
            self.add(&self.fair_points[k, 0], &self.fair_rows[k, 0], True)
        return 0

    cdef void measure_from(self, const double* x) noexcept:
        """Set each sample's distance, in widths of the box, and its shift, in sizes of x."""
        cdef const double* lower = &self.evaluator.lower[0]
        cdef const double* upper = &self.evaluator.upper[0]
        cdef const double* y
        cdef Py_ssize_t j, k, n = self.evaluator.n
        cdef double half_width, distance, shift
        for k in range(self.size):
            y, distance, shift = self.samples[k].x, 0, INFINITY if self.is_lattice else 0
            for j in range(n):
                half_width = 0.5 * upper[j] - 0.5 * lower[j]
                if half_width > 0:
                    distance = max(distance, fabs(0.5 * y[j] - 0.5 * x[j]) / half_width)
            for j in range(n):
                if shift > NEAR:  # it does not matter by how much
                    break
                shift = max(shift, fabs(0.5 * y[j] - 0.5 * x[j]) / max(fabs(x[j]), 1e-300) * 2)
            self.distances[k], self.shifts[k] = distance, shift

    cdef bint takes_whole_values(self, Py_ssize_t row) noexcept:
        """Whether the row seems to be computed in whole numbers, and so without rounding."""
        cdef Py_ssize_t k
        cdef double size
        for k in range(self.size):
            size = fabs(self.samples[k].rows[row])
            if self.samples[k].on_lattice and size < INFINITY:
                if size != nearest_even(size) or size >= 2.0**53:
                    return False
        return True

    cdef double allowed(self, Py_ssize_t row, double scale, double least) noexcept:
        cdef Evaluator evaluator = self.evaluator
        cdef double bound = nearer_bound(evaluator.row_lower[row], evaluator.row_upper[row])
        return nonlinear_tolerance(self.tolerance, scale, bound, self.is_lattice, least)

    cdef double finest_step(
        self, Py_ssize_t row, double centre, double level, const double[:, :] around
    ) except -1:
        """The least change from `level` to the row's value at another solution."""
        cdef Py_ssize_t k, count = self.fair
        cdef Py_ssize_t stored = self.evaluator.judged if self.is_lattice else 0
        cdef Py_ssize_t known = 0 if around is None else around.shape[0]
        cdef double[::1] seen = np.empty(count + stored + known + 1)
        for k in range(count):
            seen[k] = self.values[k]
        for k in range(stored):
            seen[count] = self.rows_at(k)[row]
            count += not self.evaluator.store.fractional[k]
        for k in range(known):
            seen[count + k] = around[k, row]
        drop_unchanged(seen[:count + known], centre, level)
        return finest_change(seen[:count + known], level, seen)

    cdef object patterned(self, Py_ssize_t row, bint on_lattice):
        """The samples as an array: the variables, and then the row's value."""
        cdef Py_ssize_t j, k, count = 0, n = self.evaluator.n
        result = np.empty((self.size, n + 1))
        cdef double[:, ::1] table = result
        for k in range(self.size):
            for j in range(n):
                table[count, j] = self.samples[k].x[j]
            table[count, n] = self.samples[k].rows[row]
            count += not on_lattice or (
                self.samples[k].on_lattice and fabs(table[count, n]) < 1e300
            )
        return result[:count]

    def set_fair(self, const double[:, ::1] points, const double[:, ::1] rows):
        """Take in points that were chosen without regard to the rows, and the rows' values."""
        if (
            points.shape[0] != rows.shape[0]
            or points.shape[1] != self.evaluator.n
            or rows.shape[1] < self.count
        ):
            raise ValueError("the samples do not fit the problem")
        self.fair_points, self.fair_rows = points, rows

    def misses(self, const double[::1] rows):
        """How far each of these values lies outside its row's bounds. NaN stays NaN."""
        result = np.empty(min(self.count, rows.shape[0]))
        cdef double[::1] missed = result
        cdef Py_ssize_t row
        for row in range(missed.shape[0]):
            missed[row] = self.missed(&rows[0], row)
        return result

    def guessed_tolerances(self):
        """Those that the first point suggests."""
        cdef const double* rows = self.rows_at(self.evaluator.store.checked(0))
        result = np.empty(self.count)
        cdef double[::1] allowed = result
        cdef Py_ssize_t row
        cdef double size
        for row in range(self.count):
            size = size_at(rows[row], self.evaluator.row_lower[row], self.evaluator.row_upper[row])
            allowed[row] = self.allowed(row, size if size > LEAST_GUESSED_SCALE else 0, 0)
        return result

    def tolerances(self, const double[:, :] around, residue_level):
        """Those by which the incumbent is to be judged, but for errors that were measured.

        `around` is None, or has the rows at its neighbours on the lattice. `residue_level` tells
        a row's error from the samples, where some values look like what a cancellation leaves.
        """
        cdef Evaluator evaluator = self.evaluator
        cdef Py_ssize_t k, row, best = evaluator.store.checked(evaluator.best)
        cdef Py_ssize_t[32] near
        cdef double lower, upper, centre, level, scale, least, before
        cdef bint has_residue
        # The points just before and after it are likely to lie close by.
        for k in range(2 * NEIGHBOURS):
            near[k] = min(max(best - NEIGHBOURS + k, 0), evaluator.judged - 1)
        self.gather(near, 2 * NEIGHBOURS)
        self.measure_from(evaluator.store.xs + best * evaluator.n)
        result = np.empty(self.count)
        cdef double[::1] allowed = result, values = self.values[:self.size]
        for row in range(self.count):
            lower, upper = evaluator.row_lower[row], evaluator.row_upper[row]
            centre = level = self.rows_at(best)[row]
            for k in range(self.size):
                values[k] = self.samples[k].rows[row]
            drop_sentinel(values)
            if not self.is_lattice:
                # A search stops just short of a row, so changes count from the bound itself.
                level = lower if centre < lower else upper if centre > upper else centre
                drop_unchanged(values[:self.fair], centre, level)
                drop_rounding(values[:self.fair], level, self.work)
            scale = sampled_scale(
                values, self.distances, self.fair, lower, upper, centre, level, self.work
            )
            least = scale
            if miss(centre, lower, upper) > 0:
                least = min(scale, scale_of_unit(self.finest_step(row, centre, level, around)))
            least = max(least, self.least_scales[row])
            for k in range(self.fair):
                values[k] = self.samples[k].rows[row]
            drop_sentinel(values)
            allowed[row] = self.allowed(row, least, resolution(values, self.shifts, centre, scale))
            before = evaluator.row_tolerance[row]
            if allowed[row] < before <= SLACK * allowed[row]:
                allowed[row] = before
            has_residue = False
            if allowed[row] < 4 * LARGEST_RESIDUE:
                for k in range(self.size):
                    has_residue |= values[k] != 0 and is_residue(values[k])
            if has_residue:
                least = residue_level(self.patterned(row, False))
                allowed[row] = max(allowed[row], 4 * least)
            if allowed[row] > 0.5 and self.takes_whole_values(row):
                allowed[row] = 0.5
        return result

    cdef double possible_error(
        self, Py_ssize_t row, double value, double leverage, error_of_tiny_row
    ) except -1:
        """The largest miss of the row, on the side of `value`, that may be a rounding error."""
        cdef Evaluator evaluator = self.evaluator
        cdef double bound = min(max(value, evaluator.row_lower[row]), evaluator.row_upper[row])
        cdef double allowed = evaluator.row_tolerance[row], largest, error
        cdef Py_ssize_t k, count = 0
        for k in range(self.size):
            self.values[count] = self.samples[k].rows[row]
            count += self.samples[k].on_lattice and fabs(self.values[count]) < 1e300
        drop_sentinel(self.values[:count])
        count = changes_beyond(self.values[:count], bound, allowed, &self.work[0], &largest)
        error = LOST_PLACES * DBL_EPSILON * (leverage * largest + fabs(bound))
        error = last_below_gap(&self.work[0], count, error, MISS_GAP)
        if error or not count:
            return error
        if largest > (LARGEST_ERROR_OF_BOUND * fabs(bound) or LARGEST_SCALED_ERROR):
            return 0
        return error_of_tiny_row(row, self.patterned(row, True), bound, allowed)

    cdef double leverage(self) noexcept:
        """How many times its range a variable is away from 0, at most.

        A row's terms may be that much larger than its changes.
        """
        cdef ListedValues listed = self.evaluator.listed
        cdef const double* lower = &self.evaluator.lower[0]
        cdef const double* upper = &self.evaluator.upper[0]
        cdef double most = 1, half_width
        cdef Py_ssize_t j
        if listed is not None:
            listed.to_values(lower, &listed.low[0])
            listed.to_values(upper, &listed.high[0])
            lower, upper = &listed.low[0], &listed.high[0]
        for j in range(self.evaluator.n):
            if lower[j] < upper[j]:
                half_width = max(0.5 * upper[j] - 0.5 * lower[j], 1e-300)
                most = max(most, 0.5 * max(-lower[j], upper[j]) / half_width)
        return most

    def in_doubt(self, const double[::1] real, set suspects, error_of_tiny_row):
        """The points that would be the incumbent but for misses that may be rounding errors.

        No miss beyond `real` is one, and any other of a point among the `suspects` may be.
        """
        cdef Evaluator evaluator = self.evaluator
        cdef double to_beat = evaluator.best_value, missed, limit, leverage = self.leverage()
        result = np.empty(evaluator.judged if self.count else 0, np.intp)
        cdef Py_ssize_t[::1] rivals = result, nearest
        cdef double[::1] least
        cdef const double* rows
        cdef const double* lower
        cdef const double* upper
        cdef Py_ssize_t point, row, k, kept, count = 0
        cdef int is_first_pass
        cdef bint is_known
        for point in range(rivals.shape[0]):
            rivals[count] = point
            count += evaluator.is_rival(point, to_beat)
        if not count:
            return result[:0]
        # The nearest miss of each row must be among the samples, or no gap above it shows.
        nearest, least = np.full(self.count, rivals[0], np.intp), np.full(self.count, INFINITY)
        lower, upper = &evaluator.row_lower[0], &evaluator.row_upper[0]
        for k in range(count):
            rows = self.rows_at(rivals[k])
            for row in range(self.count):
                missed = max(rows[row] - upper[row], lower[row] - rows[row])
                if (missed < least[row]) & (missed > evaluator.row_tolerance[row]):
                    nearest[row], least[row] = rivals[k], missed
        self.gather(&nearest[0], min(self.count, MOST_SAMPLES))
        # The first pass drops the points whose misses are known to be real. The second estimates
        # each row's rounding error, which is costly, for those that remain.
        for is_first_pass in range(1, -1, -1):
            for row in range(self.count):
                kept, is_known, limit = 0, is_first_pass, real[row]
                if is_first_pass and self.takes_whole_values(row):
                    limit = min(limit, 0.5)
                if is_first_pass and limit == INFINITY:
                    continue
                for k in range(count):
                    point = rivals[kept] = rivals[k]
                    missed = self.missed(self.rows_at(point), row)
                    if missed <= evaluator.row_tolerance[row] or (
                        not is_first_pass and suspects and point in suspects
                    ):
                        kept += 1
                        continue
                    if not is_known:
                        is_known, limit = True, self.possible_error(
                            row, self.rows_at(nearest[row])[row], leverage, error_of_tiny_row
                        )
                    kept += missed <= limit
                count = kept
        return result[:count]
