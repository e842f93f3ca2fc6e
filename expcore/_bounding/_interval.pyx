"""Interval extensions of the tape's operations, of their inverses and of their derivatives."""

from libc cimport math
from libc.float cimport DBL_EPSILON, DBL_MAX, DBL_MIN
from libc.math cimport INFINITY, M_LN10, M_PI, fabs, floor, isnan

from expcore._functions._tape cimport Op, operate

# Relative error allowed to the C library. The common ones err by 1 to 3 units in the last place.
cdef double LIBM_ERROR = 16 * DBL_EPSILON
# Relative error of a power whose exponent was rounded: |log(result)| < 745 times that rounding.
cdef double EXPONENT_ERROR = 1024 * DBL_EPSILON
cdef const double PHASE_ROUNDINGS = 8  # a generous count of those in π, the phase and the quotient
cdef const double BELOW_INVERSE_E = 0.36787, ABOVE_INVERSE_E = 0.36788
# Below this an exponent less 2 is exact if it is whole, and so keeps its parity.
cdef const double LARGEST_EXPONENT = 1e15
cdef double LEAST_POSITIVE = DBL_MIN * DBL_EPSILON


cdef inline Interval widened(double lo, double hi, double error) noexcept nogil:
    """Encloses two results with this relative error, which may have overflowed or underflowed."""
    lo = lesser(lo, DBL_MAX)
    hi = greater(hi, -DBL_MAX)
    return between(lo - fabs(lo) * error - DBL_MIN, hi + fabs(hi) * error + DBL_MIN)


cdef inline Interval nonnegative(Interval x) noexcept nogil:
    return between(greater(x.lo, 0), x.hi)


cdef Interval reciprocal(Interval x) noexcept nogil:
    if x.lo < 0 < x.hi:
        return everything()
    if x.hi > 0:
        return nonnegative(widened(1 / x.hi, 1 / x.lo if x.lo else INFINITY, DBL_EPSILON))
    return negated(reciprocal(negated(x))) if x.lo < 0 else nothing()


cdef Interval other_factor(Interval product, Interval factor, Interval x) noexcept nogil:
    if product.lo <= 0 <= product.hi and factor.lo <= 0 <= factor.hi:
        return x
    cdef Interval found = nothing()
    if factor.hi > 0:
        found = meet(x, times(product, reciprocal(nonnegative(factor))))
    if factor.lo < 0:
        factor = nonnegative(negated(factor))
        found = hull(found, meet(x, times(negated(product), reciprocal(factor))))
    return found


cdef Interval positive_power(Interval x, double exponent, double error) noexcept nogil:
    """x ** exponent on the part of x that is not negative."""
    if x.hi < 0 or (x.hi == 0 and exponent < 0):
        return nothing()
    if x.hi == 0:
        return exactly(0)
    x.lo = x.lo if x.lo > 0 else 0  # also replaces -0.0, whose odd powers are negative
    if exponent == 2:
        return times(x, x)
    if exponent == -1:
        return reciprocal(x)
    if exponent == 0.5:
        return nonnegative(widened(math.sqrt(x.lo), math.sqrt(x.hi), error))
    if exponent < 0:
        x = between(x.hi, x.lo)
    return nonnegative(widened(math.pow(x.lo, exponent), math.pow(x.hi, exponent), error))


cdef inline bint is_odd(double exponent) noexcept nogil:
    return exponent != 2 * floor(exponent / 2)


cdef Interval power(Interval x, double exponent, double error) noexcept nogil:
    if exponent == 0:
        return exactly(1)
    if exponent == 1:
        return x
    cdef Interval right = positive_power(x, exponent, error)
    if x.lo >= 0 or exponent != floor(exponent):
        return right
    cdef Interval left = positive_power(negated(x), exponent, error)
    return hull(right, negated(left) if is_odd(exponent) else left)


cdef bint may_hold(Interval x, double phase, double period) noexcept nogil:
    """Whether x may hold phase + k period for an integer k."""
    cdef double doubt = PHASE_ROUNDINGS * DBL_EPSILON * (1 + magnitude(x))
    return floor((x.hi - phase) / period + doubt) >= (x.lo - phase) / period - doubt


cdef Interval wave(Interval x, double at_lo, double at_hi, double peak) noexcept nogil:
    """sin or cos, from its values at the ends of x and the place of one peak."""
    if not is_bounded(x):
        return between(-1, 1)
    cdef Interval y = widened(lesser(at_lo, at_hi), greater(at_lo, at_hi), LIBM_ERROR)
    return between(
        -1 if may_hold(x, peak + M_PI, 2 * M_PI) else greater(y.lo, -1),
        1 if may_hold(x, peak, 2 * M_PI) else lesser(y.hi, 1),
    )


cdef inline bint is_logarithm(int op) noexcept nogil:
    return op == Op.LOG or op == Op.LOG10


cdef inline Interval log_of_ten() noexcept nogil:
    return widened(M_LN10, M_LN10, DBL_EPSILON)


cdef Interval domain(int op, double exponent) noexcept nogil:
    """The smallest closed interval outside which the operation is undefined."""
    if is_logarithm(op) or op == XLOGX or (op == Op.POWC and exponent != floor(exponent)):
        return between(0, INFINITY)
    if op == Op.ASIN or op == Op.ACOS or op == Op.ATANH:
        return between(-1, 1)
    if op == Op.LOG1P:
        return between(-1, INFINITY)
    return between(1, INFINITY) if op == Op.ACOSH else everything()


cdef double monotone(int op, double x) noexcept nogil:
    """The operation's value, or its limit at a pole."""
    if (is_logarithm(op) and x == 0) or ((op == Op.LOG1P or op == Op.ATANH) and x == -1):
        return -INFINITY
    return INFINITY if op == Op.ATANH and x == 1 else operate(op, x, x)


cdef Interval entropy(Interval x) noexcept nogil:
    """x log x on an interval that is not negative. It is convex, and least at 1 / e."""
    cdef double a = x.lo * math.log(x.lo) if x.lo else 0, b = x.hi * math.log(x.hi) if x.hi else 0
    cdef bint holds_least = x.lo < ABOVE_INVERSE_E and x.hi > BELOW_INVERSE_E
    cdef double least = -1 / math.M_E if holds_least else lesser(a, b)
    return widened(least, greater(a, b), LIBM_ERROR)


cdef Interval image(int op, double exponent, Interval x) noexcept nogil:
    x = meet(x, domain(op, exponent))
    if is_empty(x) or (is_logarithm(op) and x.hi == 0) or (op == Op.LOG1P and x.hi == -1):
        return nothing()
    if op == Op.POWC:
        return power(x, exponent, LIBM_ERROR)
    if op == Op.ABS:
        return absolute(x)
    if op == Op.STEP:
        return between(x.lo >= 0, x.hi >= 0)
    if op == XLOGX:
        return entropy(x)
    if op == Op.SIN:
        return wave(x, math.sin(x.lo), math.sin(x.hi), M_PI / 2)
    if op == Op.COS:
        return wave(x, math.cos(x.lo), math.cos(x.hi), 0)
    if op == Op.TAN and (not is_bounded(x) or may_hold(x, M_PI / 2, M_PI)):
        return everything()
    if op == Op.ATANH and (x.lo == 1 or x.hi == -1):
        return nothing()
    if op == Op.COSH:
        x = absolute(x)
    elif op == Op.ACOS:
        x = between(x.hi, x.lo)
    cdef double error = 3 * LIBM_ERROR if op == Op.SOFTPLUS else LIBM_ERROR  # it makes two calls
    cdef double lo = monotone(op, x.lo), hi = monotone(op, x.hi)
    cdef Interval y = widened(lo, hi, error)
    if op == Op.EXP or op == Op.SOFTPLUS:
        return nonnegative(y)
    # The others vanish only at a float, so a zero is exact, and sqrt(log(x)) is defined from 1.
    return between(0 if lo == 0 else y.lo, 0 if hi == 0 else y.hi)


cdef Interval mirrored(Interval right, Interval left, Interval x) noexcept nogil:
    """The members of x that lie in `right`, or whose negatives lie in `left`."""
    return hull(meet(x, right), meet(x, negated(left)))


cdef Interval preimage(int op, double exponent, Interval y, Interval x) noexcept nogil:
    cdef Interval root
    x = meet(x, domain(op, exponent))
    if op == Op.POWC:
        root = positive_power(y, 1 / exponent, EXPONENT_ERROR)
        if x.lo < 0 and is_odd(exponent):
            return mirrored(root, positive_power(negated(y), 1 / exponent, EXPONENT_ERROR), x)
        return mirrored(root, root, x)
    if op == Op.ABS:
        return mirrored(nonnegative(y), nonnegative(y), x)
    if op == Op.STEP:
        return meet(x, between(0 if y.lo > 0 else -INFINITY, 0 if y.hi < 1 else INFINITY))
    if op == Op.LOG10:
        return meet(x, image(Op.EXP, 0, times(y, log_of_ten())))
    if op == Op.COSH:
        root = image(Op.ACOSH, 0, y)
        return mirrored(root, root, x)
    if op == Op.TANH:
        # Far out, tanh is nearer to 1 than any float below 1.
        return meet(x, image(Op.ATANH, 0, plus(y, between(-DBL_EPSILON, DBL_EPSILON))))
    if op == Op.SOFTPLUS:
        # The inverse is y + log(1 - exp(-y)), and both terms rise with y.
        root = image(Op.LOG, 0, negated(image(Op.EXPM1, 0, negated(y))))
        return root if is_empty(root) else meet(x, plus(y, root))
    cdef int inverse = (
        Op.LOG if op == Op.EXP
        else Op.EXP if op == Op.LOG
        else Op.SIN if op == Op.ASIN
        else Op.COS if op == Op.ACOS
        else Op.TAN if op == Op.ATAN
        else Op.ASINH if op == Op.SINH
        else Op.SINH if op == Op.ASINH
        else Op.COSH if op == Op.ACOSH
        else Op.TANH if op == Op.ATANH
        else Op.EXPM1 if op == Op.LOG1P
        else Op.LOG1P if op == Op.EXPM1
        else -1
    )
    return x if inverse < 0 else meet(x, image(inverse, 0, y))


cdef inline Interval square(Interval x) noexcept nogil:
    return times(absolute(x), absolute(x))


cdef inline Interval logistic(Interval x) noexcept nogil:
    return meet(reciprocal(plus(exactly(1), image(Op.EXP, 0, negated(x)))), between(0, 1))


cdef Interval lowered_power(Interval x, double exponent, double drop) noexcept nogil:
    """x ** (exponent - drop), where the difference may be rounded, even to a whole number."""
    cdef Interval y = power(x, exponent - drop, EXPONENT_ERROR)
    if exponent - drop + drop == exponent:
        return y
    return times(y, between(1 - EXPONENT_ERROR, 1 + EXPONENT_ERROR))


cdef bint derivatives(
    int op, double exponent, Interval x, Interval* first, Interval* second
) noexcept nogil:
    cdef Interval y = domain(op, exponent)
    cdef Interval one = exactly(1)
    first[0] = second[0] = everything()
    if x.lo < y.lo or x.hi > y.hi or (op == Op.POWC and exponent < 0 and x.lo < 0 < x.hi):
        return False

    if op == Op.STEP:
        return False
    if op == Op.LOG10:
        if not derivatives(Op.LOG, 0, x, first, second):
            return False
        y = reciprocal(log_of_ten())
        first[0], second[0] = times(y, first[0]), times(y, second[0])
        return True
    if op == Op.POWC or op == Op.LOG:
        if op == Op.LOG:
            exponent = 0  # log is the limit of x ** c / c
        y = one if op == Op.LOG else exactly(exponent)
        if fabs(exponent) > LARGEST_EXPONENT or (x.lo == 0 == x.hi and exponent < 2):
            return False
        first[0] = y if exponent == 1 else times(y, lowered_power(x, exponent, 1))
        y = times(y, minus(exactly(exponent), one))
        second[0] = times(y, lowered_power(x, exponent, 2))
        return True
    if op == Op.ABS:
        first[0] = between(1 if x.lo > 0 else -1, -1 if x.hi < 0 else 1)
        second[0] = between(0, INFINITY if x.lo < 0 < x.hi else 0)
        return True

    y = image(op, 0, x)
    if is_empty(y):
        return False
    if op == Op.EXP:
        first[0] = second[0] = y
    elif op == Op.EXPM1:
        first[0] = second[0] = image(Op.EXP, 0, x)
    elif op == Op.LOG1P:
        first[0] = reciprocal(nonnegative(plus(one, x)))
        second[0] = negated(square(first[0]))
    elif op == Op.SOFTPLUS:
        first[0] = logistic(x)
        second[0] = meet(times(first[0], logistic(negated(x))), between(0, 0.25))
    elif op == XLOGX:
        if x.hi == 0:
            return False
        first[0], second[0] = plus(one, image(Op.LOG, 0, x)), reciprocal(x)
    elif op == Op.SIN or op == Op.COS:
        first[0] = image(Op.COS, 0, x) if op == Op.SIN else negated(image(Op.SIN, 0, x))
        second[0] = negated(y)
    elif op == Op.SINH or op == Op.COSH:
        first[0] = image(Op.COSH if op == Op.SINH else Op.SINH, 0, x)
        second[0] = y
    elif op == Op.TAN:
        if not is_bounded(y):
            return False
        first[0] = plus(one, square(y))
        second[0] = scaled(2, times(y, first[0]))
    elif op == Op.TANH:
        first[0] = nonnegative(minus(one, square(y)))
        second[0] = scaled(-2, times(y, first[0]))
    else:
        # The inverse functions: each first derivative is a power of 1 + x² or ±(1 - x²).
        y = plus(one, square(x)) if op == Op.ATAN or op == Op.ASINH else minus(one, square(x))
        y = nonnegative(negated(y) if op == Op.ACOSH else y)
        if y.hi <= 0:
            return False
        if op == Op.ATAN or op == Op.ATANH:
            first[0] = reciprocal(y)
            second[0] = scaled(2 if op == Op.ATANH else -2, times(x, square(first[0])))
        else:
            first[0] = power(y, -0.5, LIBM_ERROR)
            second[0] = times(x if op == Op.ASIN else negated(x), power(y, -1.5, LIBM_ERROR))
            if op == Op.ACOS:
                first[0] = negated(first[0])
    return True


cdef inline Interval overflowed(double lo, double hi) noexcept nogil:
    return between(lesser(lo, DBL_MAX), greater(hi, -DBL_MAX))


cdef Interval corners(int op, Interval x, Interval y) noexcept nogil:
    """The computed values of an operation that is monotone in each operand."""
    cdef Interval z = nothing()
    cdef double value
    cdef int corner
    for corner in range(4):
        value = operate(op, x.hi if corner & 1 else x.lo, y.hi if corner & 2 else y.lo)
        z = hull(z, exactly(0 if isnan(value) else value))  # 0 ∞ or ∞ / ∞, which others flank
    return overflowed(z.lo, z.hi)


cdef Interval by_positive(int op, Interval x, Interval y) noexcept nogil:
    return corners(op, x, between(greater(y.lo, LEAST_POSITIVE), y.hi)) if y.hi > 0 else nothing()


cdef Interval binary_image(int op, Interval x, Interval y) noexcept nogil:
    cdef Interval z
    if op == Op.MUL:
        return times(x, y)
    if op == Op.FLOOR or op == Op.ROUND:
        return by_positive(op, x, y)
    if op == Op.GATE:
        return hull(exactly(0) if x.lo <= 0.5 else nothing(), y if x.hi > 0.5 else nothing())
    if op == Op.POW:
        if x.lo == 0 == x.hi:
            return between(0, 1)
        z = image(Op.EXP, 0, times(y, image(Op.LOG, 0, absolute(x))))
        return hull(z, negated(z)) if x.lo < 0 else z
    # ATAN2 is the angle of the point (y, x).
    cdef Interval quarter = widened(M_PI / 2, M_PI / 2, DBL_EPSILON)
    if y.lo > 0:
        return image(Op.ATAN, 0, times(x, reciprocal(y)))
    if x.lo > 0 or x.hi < 0:
        z = image(Op.ATAN, 0, times(y, reciprocal(x)))
        return minus(quarter if x.lo > 0 else negated(quarter), z)
    return scaled(2, between(-quarter.hi, quarter.hi))


def enclose(int op, x, y):
    """The range of an operation as (lo, hi). y is a second such pair, or else the exponent."""
    cdef Interval z
    if op == Op.MUL or op == Op.POW or op == Op.ATAN2:
        z = binary_image(op, between(x[0], x[1]), between(y[0], y[1]))
    else:
        z = image(op, y, between(x[0], x[1]))
    return z.lo, z.hi


def slopes(int op, double exponent, x):
    """The range of a unary operation's derivative. Infinite if it is undefined on part of x."""
    cdef Interval first, second
    derivatives(op, exponent, between(x[0], x[1]), &first, &second)
    return first.lo, first.hi


def second_derivatives(int op, double exponent, x):
    """The same for its second derivative."""
    cdef Interval first, second
    derivatives(op, exponent, between(x[0], x[1]), &first, &second)
    return second.lo, second.hi


def narrowed(int op, double exponent, y, x):
    """The range of the members of x that a unary operation takes into y."""
    cdef Interval z = preimage(op, exponent, between(y[0], y[1]), between(x[0], x[1]))
    return z.lo, z.hi


include "_enclosure.pxi"
include "_computed.pxi"
