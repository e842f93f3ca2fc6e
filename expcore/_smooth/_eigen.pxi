"""Symmetric eigenproblems, by Householder's reduction and the QR method with Wilkinson's shift.

LAPACK's results change with the processor and the number of threads, and a run's points must not.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport copysign, fabs, sqrt

from expcore._base._vectors cimport add_multiple, clear, dot, rotate

cdef const Py_ssize_t SWEEPS_PER_VALUE = 30  # two or three are usual


cdef int tridiagonalise(Subproblem self, Py_ssize_t n, double* subdiagonal) except -1 nogil:
    """Leave the diagonal in the matrix, and the reflections' product in `vectors`."""
    cdef Py_ssize_t i, k, size
    cdef double length, scale
    cdef double* normal
    cdef double* rest
    cdef double* product = subdiagonal + n
    for k in range(n - 1):
        normal, size = self.matrix + k * n + k + 1, n - k - 1
        rest, subdiagonal[k] = normal + n, normal[0]
        if dot(normal + 1, normal + 1, size - 1) < 1e-200:
            continue
        length = copysign(sqrt(dot(normal, normal, size)), normal[0])
        subdiagonal[k], normal[0] = -length, normal[0] + length
        scale = 1 / (length * normal[0])
        for i in range(size):
            product[i] = scale * dot(rest + i * n, normal, size)
        add_multiple(product, -0.5 * scale * dot(product, normal, size), normal, size)
        for i in range(size):
            add_multiple(rest + i * n, -normal[i], product, size)
            add_multiple(rest + i * n, -product[i], normal, size)
        clear(product, n)
        for i in range(size):
            add_multiple(product, normal[i], self.vectors + (k + 1 + i) * n, n)
        for i in range(size):
            add_multiple(self.vectors + (k + 1 + i) * n, -scale * normal[i], product, n)
        count_arithmetic(self.qp, size * (30 + 1.3 * size + 0.8 * n))
    return 0


cdef inline bint splits(
    const double* values, const double* subdiagonal, Py_ssize_t k
) noexcept nogil:
    return not fabs(subdiagonal[k]) > DBL_EPSILON * (fabs(values[k]) + fabs(values[k + 1])) + 1e-100


cdef int diagonalise(Subproblem self, Py_ssize_t n, double* subdiagonal) except -1 nogil:
    cdef Py_ssize_t first, k, _sweep, last = n - 1
    cdef double x, z, c, s, length, shared
    cdef double* values = self.values
    for _sweep in range(SWEEPS_PER_VALUE * n):
        while last > 0 and splits(values, subdiagonal, last - 1):
            last -= 1
        if last == 0:
            break
        first = last - 1
        while first > 0 and not splits(values, subdiagonal, first - 1):
            first -= 1
        x, z = 0.5 * (values[last - 1] - values[last]), subdiagonal[last - 1]
        x = values[first] - values[last] + z * z / (x + copysign(sqrt(x * x + z * z), x))
        z = subdiagonal[first]
        for k in range(first, last):
            length = sqrt(x * x + z * z)
            c, s = x / length if length else 1, z / length if length else 0
            if k > first:
                subdiagonal[k - 1] = length
            shared = s * (values[k + 1] - values[k]) + 2 * c * subdiagonal[k]
            values[k], values[k + 1] = values[k] + s * shared, values[k + 1] - s * shared
            x = subdiagonal[k] = c * shared - subdiagonal[k]
            if k + 1 < last:
                z, subdiagonal[k + 1] = s * subdiagonal[k + 1], c * subdiagonal[k + 1]
            rotate(self.vectors + k * n, self.vectors + (k + 1) * n, c, s, n)
        count_arithmetic(self.qp, (last - first) * (30 + n))
    return 0
