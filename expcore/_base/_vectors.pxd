# Loops over short dense vectors. Each adds in a fixed order, so every machine rounds alike.

from libc.string cimport memcpy, memset


cdef inline void copy(double* to, const double* vector, Py_ssize_t n) noexcept nogil:
    memcpy(to, vector, n * sizeof(double))


cdef inline void clear(double* vector, Py_ssize_t n) noexcept nogil:
    memset(vector, 0, n * sizeof(double))


cdef inline double dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    cdef double even = 0, odd = 0
    cdef Py_ssize_t i
    for i in range(n >> 1):
        even += a[2 * i] * b[2 * i]
        odd += a[2 * i + 1] * b[2 * i + 1]
    return even + odd + (a[n - 1] * b[n - 1] if n & 1 else 0)


# `dot` in eight chains, which do not wait for each other.
cdef inline double long_dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    cdef double sums[8]
    cdef Py_ssize_t i, j, whole = n & ~7
    for j in range(8):
        sums[j] = 0
    for i in range(0, whole, 8):
        for j in range(8):
            sums[j] += a[i + j] * b[i + j]
    return dot(a + whole, b + whole, n - whole) + (
        ((sums[0] + sums[2]) + (sums[4] + sums[6])) + ((sums[1] + sums[3]) + (sums[5] + sums[7]))
    )


cdef inline void add_multiple(double* a, double t, const double* b, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        a[i] += t * b[i]


cdef inline void rotate(double* a, double* b, double c, double s, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        a[i], b[i] = c * a[i] + s * b[i], c * b[i] - s * a[i]


# NaN becomes `low`.
cdef inline double clamp(double x, double low, double high) noexcept nogil:
    x = x if x > low else low
    return x if x < high else high


cdef inline void clip(
    double* x, const double* low, const double* high, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        x[i] = clamp(x[i], low[i], high[i])
