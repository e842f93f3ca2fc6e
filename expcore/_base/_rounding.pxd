# Rounding to integers, without a branch or a call to the C library.

from libc.math cimport copysign, fabs


# The nearest integer, a tie going to the even one.
cdef inline double nearest_even(double x) noexcept nogil:
    # From 2^52 on every double is an integer, so adding that much rounds, and with no branch.
    cdef double shift = copysign(4503599627370496.0, x) if fabs(x) < 4503599627370496.0 else 0.0
    return (x + shift) - shift


# [x] of Proposition 3. A tie goes down, and the result is never −0.
cdef inline double nearest_integer(double x) noexcept nogil:
    cdef double even = nearest_even(x)
    return even - (1.0 if even - x == 0.5 else 0.0)
