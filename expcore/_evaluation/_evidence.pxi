"""What the values of one nonlinear row at some samples say of its scale and of its rounding."""

import numpy as np

from libc.math cimport INFINITY, NAN, fabs, frexp, ldexp
from libc.stdlib cimport qsort

from expcore._base._rounding cimport nearest_even
from expcore._base._tolerances cimport last_places, nearer_bound, scale_of_unit

# A row may well be flat near a solution. A far sample is this share of the farthest away.
cdef const double FAR = 0.1
cdef const Py_ssize_t FEWEST_SAMPLES = 3
cdef const double NEAR = 1e-4  # a relative shift over which a row is as good as linear
cdef const double LAST_DIGITS = 1e-11  # of the variables: about where a local search stalls
# Between errors and real changes; a list's values seldom leave one so wide.
cdef const double LEAST_GAP = 1e6
cdef const double ROUNDING_GAP = 1e10  # changes this much smaller than all others are errors
cdef const double MISS_GAP = 1e3  # between the largest error and the least real miss
cdef const double LOST_PLACES = 64  # units in the last place of its terms, by which a row may err
# What is left when terms of ordinary size cancel is below this, and has this many bits at most.
cdef const double LARGEST_RESIDUE = 2.0**-38
cdef const int RESIDUE_BITS = 3


cdef int compare(const void* a, const void* b) noexcept nogil:
    cdef double x = (<const double*>a)[0], y = (<const double*>b)[0]
    return (x > y) - (x < y)


cdef double lower_median(double* values, Py_ssize_t count) noexcept nogil:
    """By Hoare's selection, which reorders the values."""
    cdef Py_ssize_t i, j, first = 0, last = count - 1, middle = last // 2
    cdef double pivot
    while first < last:
        i, j, pivot = first, last, values[middle]
        while i <= j:
            while values[i] < pivot:
                i += 1
            while pivot < values[j]:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        if j < middle:
            first = i
        if middle < i:
            last = j
    return values[middle]


cdef Py_ssize_t sort_the_small(double* sizes, Py_ssize_t count, double most) noexcept nogil:
    """Put first those up to `most`, in order, and then the next. Return how many that makes."""
    cdef Py_ssize_t k, small = 0
    cdef double above = INFINITY
    for k in range(count):
        if sizes[k] <= most:
            sizes[small] = sizes[k]
            small += 1
        else:
            above = min(above, sizes[k])
    qsort(sizes, small, sizeof(double), compare)
    if small < count:
        sizes[small] = above
    return small + (small < count)


cdef double last_below_gap(double* sizes, Py_ssize_t count, double most, double gap) noexcept nogil:
    """The largest size up to `most` that the next exceeds by the factor `gap`, or else 0."""
    cdef Py_ssize_t k
    for k in range(sort_the_small(sizes, count, most) - 1, 0, -1):
        if sizes[k] / gap > sizes[k - 1]:
            return sizes[k - 1]
    return 0


cdef Py_ssize_t changes_beyond(
    const double[::1] values, double centre, double least, double* changes, double* largest
) noexcept nogil:
    """Write the finite distances from `centre` that exceed `least`, and return their number."""
    cdef Py_ssize_t k, count = 0
    largest[0] = 0
    for k in range(values.shape[0]):
        changes[count] = fabs(values[k] - centre)
        if least < changes[count] < INFINITY:
            largest[0] = max(largest[0], changes[count])
            count += 1
    return count


cpdef bint is_residue(double value) noexcept nogil:
    """Whether a value, 0 included, looks like the remains of a cancellation."""
    cdef int exponent
    if not fabs(value) <= LARGEST_RESIDUE:
        return False
    value = ldexp(frexp(value, &exponent), RESIDUE_BITS)
    return value == nearest_even(value)


cdef double size_at(double value, double lower, double upper) noexcept nogil:
    """The scale of a row that has not been seen to vary: that of its value or its bound."""
    return max(fabs(value) if fabs(value) < INFINITY else 0, nearer_bound(lower, upper))


cdef void drop_sentinel(double[::1] values) noexcept nogil:
    """Put NaN for the largest in size if it dwarfs the rest, as one that marks failures does."""
    cdef double largest = 0, second = 0, size
    cdef Py_ssize_t k
    for k in range(values.shape[0]):
        size = fabs(values[k])
        if size < INFINITY and size != largest:
            largest, second = max(largest, size), max(second, min(largest, size))
    if is_sentinel(largest, second):
        for k in range(values.shape[0]):
            values[k] = NAN if fabs(values[k]) == largest else values[k]


# In each function below, `work` is as long as `values`.

cpdef void drop_rounding(double[::1] values, double centre, double[::1] work) noexcept nogil:
    """Put `centre` for each value that differs from it by a rounding error alone.

    Continuous variables are moved onto linear rows only to their last digits, which leaves errors
    of many sizes. All of them lie far below the row's real changes.
    """
    cdef double largest
    cdef Py_ssize_t k, count = changes_beyond(values, centre, 0, &work[0], &largest)
    cdef double error = last_below_gap(&work[0], count, LAST_DIGITS * largest, LEAST_GAP)
    for k in range(values.shape[0]):
        if fabs(values[k] - centre) <= error:
            values[k] = centre


cpdef double finest_change(
    const double[::1] values, double centre, double[::1] work
) noexcept nogil:
    """The least by which the values differ from `centre`, rounding errors apart."""
    cdef double largest
    cdef Py_ssize_t k
    cdef Py_ssize_t count = changes_beyond(
        values, centre, 4 * last_places(centre), &work[0], &largest
    )
    for k in range(1, sort_the_small(&work[0], count, largest / ROUNDING_GAP)):
        if work[k] / ROUNDING_GAP > work[k - 1]:
            return work[k]
    return work[0] if count else INFINITY


cpdef double sampled_scale(
    const double[::1] values, const double[::1] distances, Py_ssize_t fair,
    double lower, double upper, double centre, double level, double[::1] work,
) noexcept nogil:
    """How much the row varies around a point at which it has the value `centre`.

    It is the median change per distance, where a distance of 1 spans the box. A local search
    keeps close to the row's bounds, so only the first `fair` samples count, by their change from
    `level`. For lack of those, it is the largest change per distance.
    """
    cdef double farthest = 0, steepest = 0, deepest = 0, change, scale
    cdef Py_ssize_t k, count = 0, inside = 0
    for k in range(values.shape[0]):
        farthest = max(farthest, distances[k])
    for k in range(values.shape[0]):
        change = fabs(values[k] - (level if k < fair else centre))
        if 4 * last_places(centre) < change < INFINITY and distances[k] > 0:
            work[count] = change / distances[k]
            steepest = max(steepest, work[count])
            count += k < fair and distances[k] >= FAR * farthest
        if k < fair and lower < values[k] < upper:
            deepest = max(deepest, min(values[k] - lower, upper - values[k]))
            inside += 1
    scale = lower_median(&work[0], count) if count >= FEWEST_SAMPLES else steepest
    if not scale > 0:
        scale = size_at(centre, lower, upper)
    # A row that never gets far inside its bounds, as exp(x) - 1e-30, has that for a unit.
    return min(scale, scale_of_unit(deepest)) if inside >= FEWEST_SAMPLES else scale


cdef double resolution(
    const double[::1] values, const double[::1] shifts, double centre, double scale
) noexcept nogil:
    """How closely a search can be asked to meet the row, near a point with the value `centre`.

    `shifts` says how far each sample is from that point, relative to the size of its variables.
    """
    cdef double steepest = 0, slope
    cdef bint below = False, above = False
    cdef Py_ssize_t k
    for k in range(values.shape[0]):
        below, above = below | (values[k] < 0), above | (values[k] > 0)
        if 0 < shifts[k] <= NEAR:
            slope = fabs(values[k] - centre) / shifts[k]
            if slope < INFINITY:
                steepest = max(steepest, slope)
    # Only a row that keeps its sign is as accurate near a tiny bound as that bound is small.
    return max(LAST_DIGITS * steepest, last_places(min(scale, 1.0)) if below and above else 0)


def spread_of(const double[:] values):
    """The least finite value, and the median distance above it of those that differ."""
    cdef double[::1] above = np.empty(values.shape[0] + 1)
    cdef double least = INFINITY
    cdef Py_ssize_t k, count = 0
    for k in range(values.shape[0]):
        if -INFINITY < values[k] < least:
            least = values[k]
    for k in range(values.shape[0]):
        above[count] = 0.5 * values[k] - 0.5 * least
        count += 1e-14 * fabs(least) < above[count] < INFINITY
    return (
        least if least < INFINITY else 0.0,
        min(2 * lower_median(&above[0], count), 1e308) if count else 0.0,
    )
