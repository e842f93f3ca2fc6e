# What it means to meet a constraint: by how much each row may be missed, in the user's units.
#
# A row's scale is how much it varies, so no row is met more easily for being multiplied by a small
# number. Nor is one for being multiplied by a large one: a unit step across a large bound counts.

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs


# A bound other than 0 is a unit too, and so is the step from one discrete value to the next. At
# the default tolerance, a row may be missed by a thousandth of either.
cdef inline double scale_of_unit(double unit) noexcept nogil:
    return 1e3 * unit


cdef inline double last_places(double value) noexcept nogil:
    return 16 * DBL_EPSILON * fabs(value)


# The size of a row's smaller finite bound, or 0 if it has none.
cdef inline double nearer_bound(double lower, double upper) noexcept nogil:
    cdef double size = min(fabs(lower), fabs(upper))
    return size if size < INFINITY else 0


# How far a value lies outside its bounds. NaN stays NaN.
cdef inline double miss(double value, double lower, double upper) noexcept nogil:
    if lower <= value <= upper:
        return 0
    return value - upper if value > upper else lower - value


# `scale` is 0 where it is unknown. `Polytope` adds the rounding at each point.
cdef inline double linear_tolerance(
    double tolerance, double scale, double bound, bint is_whole
) noexcept nogil:
    scale, bound = min(scale, 1.0) if scale > 0 else 1, min(bound, 1.0)
    # On integers alone a step is the unit, and a tiny bound is what rounding has left of a 0.
    if bound > last_places(scale) and not is_whole:
        scale = min(scale, scale_of_unit(bound))
    return tolerance * scale


# A tiny bound asks for no more than `resolution`.
cdef inline double nonlinear_tolerance(
    double tolerance, double scale, double bound, bint is_lattice, double resolution
) noexcept nogil:
    # A search must converge onto a large bound, so the function may lose all but twelve of its
    # digits, by default. A point of a lattice need not.
    cdef double largest = 1 if is_lattice else max(1.0, 1e-6 * bound)
    cdef double allowed = tolerance * min(scale if scale > 0 else 1, largest)
    if bound > 0:
        allowed = min(allowed, max(scale_of_unit(tolerance) * min(bound, 1e290), resolution))
    return max(allowed, last_places(bound))
