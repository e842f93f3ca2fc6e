"""A quasi-Newton Hessian for each function, on just the variables that enter it nonlinearly.

Most rows have few such variables, so a few symmetric rank-one updates make their Hessians
exact, whatever the multipliers do (partitioned updating, after Griewank and Toint).
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport uint8_t

import numpy as np

# A block this small learns its entries sooner than it would unlearn a guess.
cdef const Py_ssize_t SMALL_BLOCK = 3
# A block that overestimates the curvature this much was learnt somewhere else.
cdef const double STALE = 0.2
# Over a step with a squared length below this, the change is mostly the differences' own error.
cdef const double SHORTEST_STEP = 1e-12
# A rank-one update divides by the cosine between the step and the residual. A lower limit on it
# allows more exact updates, and more wild ones.
cdef const double LEAST_COSINE = 1e-3


@cython.final
cdef class Curvature:
    cdef Py_ssize_t functions, n
    cdef object pattern
    cdef Py_ssize_t[::1] variable_start, variables  # each function's variables, as in CSR
    cdef Py_ssize_t[::1] block_start                # and where its dense block lies in `entries`
    cdef double[::1] entries
    cdef uint8_t[::1] started
    cdef double[::1] residual

    def __init__(self, Py_ssize_t functions, Py_ssize_t n):
        self.functions, self.n = functions, n
        self.pattern = np.zeros((functions, n), bool)
        self.variable_start, self.block_start = np.zeros((2, functions + 1), np.intp)
        self.variables, self.entries = np.zeros(0, np.intp), np.zeros(1)
        self.started, self.residual = np.zeros(functions, np.uint8), np.zeros(n)

    def set_pattern(self, pattern):
        """Say which variables enter each function nonlinearly. Shared entries are kept."""
        cdef Py_ssize_t i
        if np.array_equal(pattern, self.pattern):
            return
        sizes = pattern.sum(axis=1)
        block_start = np.r_[0, np.cumsum(sizes**2)].astype(np.intp)
        entries, before = np.zeros(block_start[self.functions] + 1), np.asarray(self.entries)
        for i in range(self.functions):
            if self.started[i]:
                stays, was = pattern[i][self.pattern[i]], self.pattern[i][pattern[i]]
                old = before[self.block_start[i]:self.block_start[i + 1]]
                new = entries[block_start[i]:block_start[i + 1]]
                new[np.outer(was, was).ravel()] = old[np.outer(stays, stays).ravel()]
        self.pattern, self.entries, self.block_start = pattern.copy(), entries, block_start
        self.variable_start = np.r_[0, np.cumsum(sizes)].astype(np.intp)
        self.variables = np.ascontiguousarray(np.nonzero(pattern)[1])

    def update(
        self, const double[::1] step, const double[:, ::1] change, const double[::1] unit
    ):
        """Learn from a step and each gradient's change. `unit` is 0 where that is unknown."""
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.functions):
                if self.variable_start[i] < self.variable_start[i + 1]:
                    self.update_block(i, &step[0], &change[i, 0], &unit[0])

    cdef void update_block(
        self, Py_ssize_t function, const double* step, const double* change, const double* unit
    ) noexcept nogil:
        cdef Py_ssize_t size = self.variable_start[function + 1] - self.variable_start[function]
        cdef const Py_ssize_t* index = &self.variables[self.variable_start[function]]
        cdef double* block = &self.entries[self.block_start[function]]
        cdef double* residual = &self.residual[0]
        cdef double length = 0, seen = 0, expected = 0, miss = 0, pivot = 0, factor = 1
        cdef Py_ssize_t j, k
        for j in range(size):
            residual[j] = 0
            if unit[index[j]] > 0:
                length += (step[index[j]] / unit[index[j]])**2
                seen += step[index[j]] * change[index[j]]
                for k in range(size):
                    residual[j] += block[j * size + k] * step[index[k]]
                expected += step[index[j]] * residual[j]
        if not (length > SHORTEST_STEP and fabs(seen) < INFINITY):
            return
        if size > SMALL_BLOCK and not self.started[function]:
            for j in range(size):
                if unit[index[j]] > 0:
                    block[j * size + j] = 0.5 * seen / length / unit[index[j]]**2
                    residual[j] = block[j * size + j] * step[index[j]]
        elif size > 1 and expected != 0 and 0 < seen / expected < STALE:
            factor = sqrt(seen / expected)
        self.started[function] = True
        for j in range(size):
            if unit[index[j]] > 0:
                residual[j] = change[index[j]] - factor * residual[j]
                miss += (residual[j] * unit[index[j]])**2
                pivot += residual[j] * step[index[j]]
        if not 0 < miss < INFINITY:
            return
        if fabs(pivot) > LEAST_COSINE * sqrt(miss * length):
            for j in range(size):
                for k in range(size):
                    block[j * size + k] = (
                        factor * block[j * size + k] + residual[j] * residual[k] / pivot
                    )
            return
        # Rank one would blow up, as it does for x·y along an axis. Powell's rank two cannot.
        for j in range(size):
            if unit[index[j]] > 0:
                for k in range(size):
                    factor = residual[k] * step[index[j]] / unit[index[j]]**2 / length
                    block[j * size + k] += factor
                    block[k * size + j] += factor

    def combined(self, const double[::1] weights):
        """The weighted sum of the Hessians."""
        result = np.zeros((self.n, self.n))
        cdef double[:, ::1] total = result
        cdef Py_ssize_t i, j, k, entry
        with nogil:
            for i in range(self.functions):
                entry = self.block_start[i]
                if weights[i] != 0:
                    for j in range(self.variable_start[i], self.variable_start[i + 1]):
                        for k in range(self.variable_start[i], self.variable_start[i + 1]):
                            total[self.variables[j], self.variables[k]] += (
                                weights[i] * self.entries[entry]
                            )
                            entry += 1
        return result
