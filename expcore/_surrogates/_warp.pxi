"""A rising map of an output, which compresses its high values or its low ones.

With t running from 0 to 1 over the data, it is log(1 + κ t), or the mirror image of that, or t
itself. Past the end that it stretches it goes on straight.
"""

from libc.math cimport expm1, fabs, log, log1p


cdef struct Warp:
    double least, span
    double strength  # log(1 + κ); negative for the mirror image


cdef inline double warped(Warp warp, double value) noexcept nogil:
    cdef double t = (value - warp.least) / warp.span, rate = expm1(fabs(warp.strength))
    if not warp.strength:
        return t
    t = rate * (t if warp.strength > 0 else 1 - t)
    return (log1p(t) if t > 0 else t) / warp.strength


cdef inline double unwarped(Warp warp, double value) noexcept nogil:
    cdef double t = value * warp.strength
    if not warp.strength:
        return warp.least + warp.span * value
    t = (expm1(min(t, 500.0)) if t > 0 else t) / expm1(fabs(warp.strength))
    return warp.least + warp.span * (t if warp.strength > 0 else 1 - t)


cdef double log_jacobian(Warp warp, const double* values, Py_ssize_t count) noexcept nogil:
    """The sum of the warp's log derivatives at the values: the likelihood's Jacobian term."""
    cdef double t, rate = expm1(fabs(warp.strength)), total = 0, nearest = 1
    cdef Py_ssize_t i
    if not warp.strength:
        return 0
    # The end's own slope grows without bound, so it counts as its neighbour's.
    for i in range(count):
        t = (values[i] - warp.least) / warp.span
        t = t if warp.strength > 0 else 1 - t
        nearest = min(nearest, t) if t > 0 else nearest
    for i in range(count):
        t = (values[i] - warp.least) / warp.span
        total -= log1p(rate * max(t if warp.strength > 0 else 1 - t, nearest))
    return total + count * log(rate / fabs(warp.strength))
