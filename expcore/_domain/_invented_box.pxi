"""A box for variables that have no bounds, which grows when the search presses on it."""

cimport cython
from libc.math cimport ceil, fabs, isinf
from libc.stdint cimport uint8_t

import numpy as np

# Holds most modellers' values, and still leaves a unit in view.
cdef const double FIRST_RADIUS = 1e3
cdef const double GROWTH = 30  # each growth starts Step 1 afresh, so there should be few
cdef const double PRESSED = 3  # a point presses on a side once it has gone a third of the way
cdef const double LAST_RADIUS = 1e15  # integers stay exact


@cython.final
cdef class InventedBox:
    """Replaces each infinite bound with one that lies some way from an anchor point.

    A method that would grow it returns a new one, or this one if nothing grows.
    """

    cdef readonly tuple true_box, box
    cdef readonly object anchor, middle
    cdef readonly object variables  # those with an invented bound
    cdef readonly bint any
    cdef const double[::1] lower, upper, origin, radius

    def __init__(self, lower, upper, radius=None):
        self.lower, self.upper = self.true_box = lower, upper
        cdef Py_ssize_t j, n = self.lower.shape[0]
        if self.upper.shape[0] != n or (radius is not None and len(radius) != n):
            raise ValueError(f"a box must have {n} lower and {n} upper bounds")
        table, self.variables = np.empty((5, n)), np.empty(n, bool)
        self.anchor, self.middle, self.box = table[0], table[1], (table[2], table[3])
        cdef double[:, ::1] rows = table
        cdef uint8_t[::1] is_open = self.variables
        cdef double low, high, at
        self.origin, self.radius = self.anchor, table[4] if radius is None else radius
        for j in range(n):
            low, high = self.lower[j], self.upper[j]
            at = rows[0, j] = low if low >= 0 else high if high <= 0 else 0
            rows[4, j] = ceil(max(FIRST_RADIUS, fabs(at)))
            is_open[j] = isinf(low) or isinf(high)
            self.any |= is_open[j]
            rows[1, j] = at if is_open[j] else 0.5 * low + 0.5 * high
            rows[2, j] = at - self.radius[j] if isinf(low) else low
            rows[3, j] = at + self.radius[j] if isinf(high) else high

    cdef InventedBox grown(self, const double* x):
        cdef double[::1] radius = None
        cdef double outward, wanted
        cdef Py_ssize_t j
        for j in range(self.lower.shape[0]):
            wanted = GROWTH * self.radius[j] if isinf(self.lower[j]) or isinf(self.upper[j]) else 0
            if x != NULL:
                outward = max(
                    x[j] - self.origin[j] if isinf(self.upper[j]) else 0,
                    self.origin[j] - x[j] if isinf(self.lower[j]) else 0,
                )
                wanted = ceil(GROWTH * outward) if outward > self.radius[j] / PRESSED else 0
            if min(wanted, LAST_RADIUS) > self.radius[j]:
                if radius is None:
                    radius = np.array(self.radius)
                radius[j] = min(wanted, LAST_RADIUS)
        return self if radius is None else InventedBox(*self.true_box, radius)

    def covering(self, const double[::1] x):
        """Grown until x, which may be None, is far from every invented bound."""
        if x is None or not self.any:
            return self
        if x.shape[0] != self.lower.shape[0]:
            raise ValueError(f"a point must have {self.lower.shape[0]} coordinates")
        return self.grown(&x[0])

    def widened(self):
        """Grown on every invented side."""
        return self.grown(NULL)
