"""The penalised objective."""

cimport cython
from libc.math cimport INFINITY, fabs, pow

from expcore._evaluation._store cimport Store

# Leaves room to add φ and a violation, and to subtract two merits.
cdef const double LARGEST = 1e306


cpdef bint is_penalty_too_weak(
    Evaluator evaluator, Py_ssize_t x, Py_ssize_t z, double eps, double alpha, double unit
) except -1 nogil:
    cdef Py_ssize_t j, n = evaluator.n, width = evaluator.store.width
    cdef const double* xs = evaluator.store.xs
    cdef double distance = 0, rise
    if not evaluator.store.fractional[x]:
        return False
    if z < 0 or evaluator.store.violations[z] or evaluator.store.fractional[z]:
        return True
    for j in range(n):
        distance = max(distance, fabs(xs[x * n + j] - xs[z * n + j]))
    rise = 0.5 * evaluator.store.outputs[z * width] - 0.5 * evaluator.store.outputs[x * width]
    return evaluator.target.penalty(xs + x * n, eps) <= rise / unit * 2 + eps * pow(distance, alpha)


@cython.final
cdef class Merit:
    def __init__(self, Evaluator evaluator, double eps):
        self.evaluator, self.eps = evaluator, eps
        self.origin, self.spread, self.level, self.leader = 0, 1, INFINITY, -1

    cdef inline double scaled(self, Py_ssize_t point) noexcept nogil:
        cdef double f = self.evaluator.store.outputs[point * self.evaluator.store.width]
        return min(max((0.5 * f - 0.5 * self.origin) / self.spread * 2, -LARGEST), LARGEST)

    cdef double of(self, Py_ssize_t point) except? -1 nogil:
        cdef double violation = self.evaluator.store.violations[point], value
        if violation == INFINITY:
            return INFINITY
        value = self.scaled(point)
        if self.evaluator.store.fractional[point]:
            value += self.evaluator.target.penalty(
                self.evaluator.store.xs + point * self.evaluator.n, self.eps
            )
        if self.level == INFINITY and (self.evaluator.m or self.evaluator.polytope.rows):
            return min(violation, LARGEST)
        if violation > 0:
            value = max(value, self.level) + violation
        return min(value, LARGEST)

    def at(self, Py_ssize_t point):
        """The merit of a stored point."""
        return self.of(self.evaluator.store.checked(point))

    def set_units(self, double origin, double spread):
        self.origin, self.spread, self.leader, self.scanned = origin, spread, -1, 0
        self.follow_incumbent()

    def set_eps(self, double eps):
        if eps != self.eps:
            self.eps, self.leader, self.scanned = eps, -1, 0

    def follow_incumbent(self):
        """Take the incumbent as the level. Return whether that changes any merit."""
        cdef double before = self.level
        cdef Py_ssize_t best = self.evaluator.best
        solved = best >= 0 and self.evaluator.store.violations[best] == 0
        self.level = self.scaled(best) if solved else INFINITY
        return self.level != before and self.evaluator.m + self.evaluator.polytope.rows > 0

    def minimiser(self):
        """The x of (44): the stored point of C with the least f + φ, else the incumbent."""
        cdef Store store = self.evaluator.store
        cdef Py_ssize_t point, best = self.evaluator.best
        cdef double value
        for point in range(self.scanned, store.count):
            if store.fractional[point] and not store.violations[point]:
                value = self.scaled(point)
                if self.leader < 0 or value < self.leader_value:  # else φ ≥ 0 cannot help
                    value += self.evaluator.target.penalty(store.xs + point * store.n, self.eps)
                    if self.leader < 0 or value < self.leader_value:
                        self.leader, self.leader_value = point, value
        self.scanned = store.count
        if self.leader >= 0 and (
            best < 0
            or self.evaluator.store.violations[best] > 0
            or self.leader_value < self.scaled(best)
        ):
            return self.leader
        return best
