# Intervals that enclose the exact real result of every operation.
#
# The rounding mode is never switched: each end is computed as usual, then moved outward by
# more than its error. An exact zero stays zero, so signs survive, and zero times an
# unbounded interval is zero. An infinite end means "unbounded"; it is never a member.

from libc.float cimport DBL_EPSILON, DBL_MAX, DBL_MIN
from libc.math cimport INFINITY, fabs


# x log x, a unary operation beside the tape's. As a product it would have no lower bound at 0.
cpdef enum Extra:
    XLOGX = 255


cdef struct Interval:
    double lo  # never +inf, unless the interval is empty
    double hi  # never -inf, unless the interval is empty, which is lo > hi


cdef inline double lesser(double a, double b) noexcept nogil:
    return a if a < b else b


cdef inline double greater(double a, double b) noexcept nogil:
    return a if a > b else b


# A lower and an upper bound on a sum that was rounded to x.
cdef inline double down(double x) noexcept nogil:
    return DBL_MAX if x == INFINITY else x - fabs(x) * DBL_EPSILON


cdef inline double up(double x) noexcept nogil:
    return -down(-x)


cdef inline double product_down(double a, double b) noexcept nogil:
    cdef double product = a * b
    if fabs(product) >= 4 * DBL_MIN:
        return down(product)
    if a == 0 or b == 0 or (a > 0) == (b > 0):
        return 0
    return -8 * DBL_MIN


cdef inline double product_up(double a, double b) noexcept nogil:
    return -product_down(-a, b)


cdef inline Interval between(double lo, double hi) noexcept nogil:
    cdef Interval x
    x.lo = lo
    x.hi = hi
    return x


cdef inline Interval exactly(double x) noexcept nogil:
    return between(x, x)


cdef inline Interval everything() noexcept nogil:
    return between(-INFINITY, INFINITY)


cdef inline Interval nothing() noexcept nogil:
    return between(INFINITY, -INFINITY)


cdef inline bint is_empty(Interval x) noexcept nogil:
    return x.lo > x.hi


cdef inline bint is_bounded(Interval x) noexcept nogil:
    return x.lo > -INFINITY and x.hi < INFINITY


cdef inline double magnitude(Interval x) noexcept nogil:
    return greater(-x.lo, x.hi)


cdef inline double clip(double value, Interval x) noexcept nogil:
    return lesser(greater(value, x.lo), x.hi)


cdef inline Interval meet(Interval x, Interval y) noexcept nogil:
    return between(greater(x.lo, y.lo), lesser(x.hi, y.hi))


cdef inline Interval hull(Interval x, Interval y) noexcept nogil:
    if is_empty(x):
        return y
    if is_empty(y):
        return x
    return between(lesser(x.lo, y.lo), greater(x.hi, y.hi))


cdef inline Interval negated(Interval x) noexcept nogil:
    return between(-x.hi, -x.lo)


cdef inline Interval absolute(Interval x) noexcept nogil:
    return between(greater(0, greater(x.lo, -x.hi)), magnitude(x))


cdef inline double sum_down(double a, double b) noexcept nogil:
    cdef double total = a + b
    # An exact sum is kept, so that x - 1 is not negative on [1, 2].
    return total if total - a == b and total - b == a else down(total)


# The arithmetic below takes intervals that are not empty.
cdef inline Interval plus(Interval x, Interval y) noexcept nogil:
    return between(sum_down(x.lo, y.lo), -sum_down(-x.hi, -y.hi))


cdef inline Interval minus(Interval x, Interval y) noexcept nogil:
    return plus(x, negated(y))


cdef inline Interval scaled(double a, Interval x) noexcept nogil:
    if fabs(a) == 1:
        return x if a > 0 else negated(x)
    if a < 0:
        return between(product_down(a, x.hi), product_up(a, x.lo))
    return between(product_down(a, x.lo), product_up(a, x.hi))


cdef inline Interval times(Interval x, Interval y) noexcept nogil:
    if x.lo >= 0 and y.lo >= 0:
        return between(product_down(x.lo, y.lo), product_up(x.hi, y.hi))
    cdef Interval a = scaled(x.lo, y)
    cdef Interval b = scaled(x.hi, y)
    return between(lesser(a.lo, b.lo), greater(a.hi, b.hi))


# 1 / x. Empty if x is [0, 0].
cdef Interval reciprocal(Interval x) noexcept nogil

# The members of x that some member of `factor` multiplies into `product`.
cdef Interval other_factor(Interval product, Interval factor, Interval x) noexcept nogil

# The values of a unary Op, or of POWC with this exponent, on the part of x where it is
# defined. Empty if there is no such part.
cdef Interval image(int op, double exponent, Interval x) noexcept nogil

# The members of x that the same operation takes into y.
cdef Interval preimage(int op, double exponent, Interval y, Interval x) noexcept nogil

# Its first and second derivatives on x, unbounded near a pole or at a kink. Returns whether
# it is defined and continuous on all of x, but for the ends; if not, both are everything.
cdef bint derivatives(
    int op, double exponent, Interval x, Interval* first, Interval* second
) noexcept nogil

# The values of MUL, POW, ATAN2, FLOOR, ROUND or GATE.
cdef Interval binary_image(int op, Interval x, Interval y) noexcept nogil

# The results that any operation gives in floating point, which at single numbers is just one.
# `slack` is the relative error by which another program may differ: in each term of an ADD, and
# otherwise in the result.
cdef Interval computed_image(int op, Interval x, Interval y, double slack) noexcept nogil
