# Growing raw arrays without the GIL, and the platform's clock and prefetch.

from cpython.pyport cimport PY_SSIZE_T_MAX
from libc.string cimport memcpy


cdef extern from "Python.h":
    object PyErr_Format(object kind, const char* format, ...)


cdef extern from "_base/_platform.h" nogil:
    double seconds "expcore_seconds"() noexcept
    void prefetch "expcore_prefetch"(const void* address) noexcept
    Py_ssize_t lowest_bit "expcore_lowest_bit"(unsigned long long word) noexcept
    void* expcore_realloc(void* block, size_t size) noexcept
    void* huge_block "expcore_huge_block"(size_t size) noexcept


# Resizes the array whose pointer lies at `pointer`. On failure the array stays whole.
cdef inline int resize(void* pointer, Py_ssize_t count, Py_ssize_t item_size) except -1 nogil:
    cdef void* block = NULL
    if item_size == 0 or count < PY_SSIZE_T_MAX // item_size:
        block = expcore_realloc((<void**>pointer)[0], count * item_size + 1)
    if block == NULL:
        with gil:
            # An f-string would put many times as much code at every call.
            PyErr_Format(MemoryError, "cannot allocate %zd items of %zd bytes", count, item_size)
    (<void**>pointer)[0] = block
    return 0


# A capacity for `needed` items that makes repeated growth cost O(1) an item.
cdef inline Py_ssize_t roomy(Py_ssize_t needed) noexcept nogil:
    return 2 * needed + 16


# For a point of a few entries, a call to memcpy costs more than the copy.
cdef inline void copy_point(double* to, const double* x, Py_ssize_t n) noexcept nogil:
    if 4 <= n <= 12:
        memcpy(to, x, 32)
        memcpy(to + (n >> 1) - 2, x + (n >> 1) - 2, 32)
        memcpy(to + n - 4, x + n - 4, 32)
    else:
        memcpy(to, x, n * sizeof(double))
