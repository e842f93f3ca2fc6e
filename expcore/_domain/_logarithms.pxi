"""From logarithms to values, and back."""

cimport cython
from libc.math cimport exp, log
from libc.stdlib cimport free

from expcore._base._memory cimport resize
from expcore._base._rounding cimport nearest_even

import numpy as np

cdef const double LOG_GRID = 2.0**48  # points in a unit; a spacing is 16 roundings of a value


cdef inline double coordinate_of(const LogAxis* axis, double value) noexcept nogil:
    if axis.step:
        return nearest_even(axis.scale * log(value / axis.low)) + 0.0
    return nearest_even(log(value) * LOG_GRID) / LOG_GRID + 0.0


@cython.final
cdef class Logarithms:
    """`axes` maps a variable to its low, its high and its step."""

    def __init__(self, dict axes):
        resize(&self.axes, len(axes), sizeof(LogAxis))
        self.exact = {}
        for k, (variable, (low, high, step)) in enumerate(axes.items()):
            self.axes[k] = LogAxis(variable, low, high, step, high / step + 1 if step else 0)
            self.count += 1
            if not step:
                for end in low, high:
                    self.exact[k, coordinate_of(self.axes + <Py_ssize_t>k, end)] = end
        self.sort_exact()

    def __dealloc__(self):
        free(self.axes)

    def sort_exact(self):
        table = np.reshape(sorted([(*key, value) for key, value in self.exact.items()]), (-1, 3))
        self.exact_start = table[:, 0].searchsorted(np.arange(self.count + 1))
        self.exact_coordinates, self.exact_values = table[:, 1].copy(), table[:, 2].copy()

    cdef double value_at(self, Py_ssize_t k, double x) noexcept nogil:
        cdef const LogAxis* axis = self.axes + k
        cdef Py_ssize_t middle, first = self.exact_start[k], last = self.exact_start[k + 1]
        cdef double value = axis.low * exp(x / axis.scale) if axis.step else exp(x)
        while first < last:
            middle = (first + last) // 2
            if self.exact_coordinates[middle] == x:
                return self.exact_values[middle]
            if self.exact_coordinates[middle] < x:
                first = middle + 1
            else:
                last = middle
        if axis.step:
            value = axis.low + axis.step * nearest_even((value - axis.low) / axis.step)
        return min(max(value, axis.low), axis.high)

    cdef void to_values(self, double* x) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.count):
            x[self.axes[k].variable] = self.value_at(k, x[self.axes[k].variable])

    cdef void coarsen(self, double* x) noexcept nogil:
        cdef Py_ssize_t j, k
        for k in range(self.count):
            j = self.axes[k].variable
            if self.axes[k].step:
                x[j] = coordinate_of(self.axes + k, self.value_at(k, x[j]))
            else:
                x[j] = nearest_even(x[j] * LOG_GRID) / LOG_GRID + 0.0

    cdef void chain(
        self, const double* x, double* rows, Py_ssize_t count, Py_ssize_t n
    ) noexcept nogil:
        cdef Py_ssize_t j, k, row
        cdef double rate
        for k in range(self.count):
            j = self.axes[k].variable
            rate = self.value_at(k, x[j]) / (self.axes[k].scale if self.axes[k].step else 1)
            for row in range(count):
                rows[row * n + j] *= rate

    cdef double unit_step(self, Py_ssize_t variable, double x, double sign) noexcept nogil:
        cdef Py_ssize_t k
        cdef double value
        for k in range(self.count):
            if self.axes[k].variable == variable:
                value = self.value_at(k, x) + sign * self.axes[k].step
                if self.axes[k].low <= value <= self.axes[k].high:
                    return coordinate_of(self.axes + k, value) - x
        return sign

    def coordinates(self, values):
        """Those of points within the bounds, one a row. From now on they give just these values."""
        result = np.array(values, dtype=float, order="C")
        cdef double[:, ::1] rows = result
        cdef Py_ssize_t i, j, k, before = len(self.exact)
        cdef double value
        for i in range(rows.shape[0]):
            for k in range(self.count):
                j = self.axes[k].variable
                value, rows[i, j] = rows[i, j], coordinate_of(self.axes + k, rows[i, j])
                if not self.axes[k].step and self.value_at(k, rows[i, j]) != value:
                    self.exact.setdefault((k, rows[i, j]), value)
        if len(self.exact) > before:
            self.sort_exact()
        return result
