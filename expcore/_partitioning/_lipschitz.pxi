"""The user's claim that f changes no faster than a constant: what follows from it, and
whether the stored points agree with it. Distances are in the user's values.
"""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, isfinite, sqrt

from expcore._evaluation._evaluator cimport Evaluator

import numpy as np

# A centre gathers half a unit of rounding at each of its 33 cuts or so.
cdef double CENTRE_ROUNDOFF = 20 * DBL_EPSILON
# Rounding in f itself refutes nothing.
cdef const double NOISE = 1e-12
# Comparing all pairs is quadratic, so only the first points get that.
cdef const double ALL_PAIRS = 1024
cdef const double FULL_AUDIT_VARIABLES = 100  # with more, fewer points do, for the same work
cdef const Py_ssize_t NEIGHBOURS = 4  # a later point is compared with this many before it
cdef const double SLACK = 1e-9  # a constant that is exact but for its last digits is not refuted
cdef const double LEAST_SQUARES = 1e-250  # a smaller sum may have lost terms to underflow
# Generous counts of the roundings in a bound: in the norm beside one a term, and in subtracting it.
cdef const Py_ssize_t NORM_ROUNDINGS = 8
cdef const double VALUE_ROUNDINGS = 4


@cython.final
cdef class Lipschitz:
    """`box` is in the user's values, and `rounded` marks the sides that carry rounding error."""

    cdef Evaluator evaluator
    cdef Py_ssize_t n
    # |f(x) − f(y)| is at most the norm of slopes · (x − y): the Euclidean, or else the 1-norm.
    cdef const double[::1] slopes
    cdef bint euclidean
    cdef double[::1] roundoff           # how far rounding may have moved a side, or a point
    cdef readonly bint holds            # no pair that was compared has contradicted the claim
    cdef readonly Py_ssize_t witness, other_witness  # the first pair that did
    cdef Py_ssize_t audited             # `audit` has seen the points with lower ids
    cdef Py_ssize_t audited_best        # and compared this incumbent with all of them
    cdef double[::1] gaps, here, there  # scratch

    def __init__(self, Evaluator evaluator, slopes, bint euclidean, box, rounded):
        self.evaluator, self.n = evaluator, evaluator.n
        self.slopes, self.euclidean = slopes, euclidean
        self.roundoff = CENTRE_ROUNDOFF * np.abs(box).max(axis=0) * rounded
        self.holds, self.audited_best = True, -1
        self.gaps, self.here, self.there = np.empty((3, self.n))

    cdef double norm(self, const double* entries) noexcept nogil:
        """The norm of n numbers that are not negative."""
        cdef double total = 0, largest = 0
        cdef Py_ssize_t i
        for i in range(self.n):
            total += entries[i] * entries[i] if self.euclidean else entries[i]
        if not self.euclidean:
            return total
        if LEAST_SQUARES < total < INFINITY:
            return sqrt(total)
        for i in range(self.n):
            largest = max(largest, entries[i])
        return largest * sqrt(self.n)  # the squares left the doubles' range; this is no less

    cdef const double* values(self, Py_ssize_t point, double* scratch) noexcept nogil:
        cdef const double* x = self.evaluator.store.xs + point * self.n
        if self.evaluator.listed is None:
            return x
        self.evaluator.listed.to_values(x, scratch)
        return scratch

    cdef double lower_bound(
        self, Py_ssize_t point, const double* low, const double* high
    ) noexcept nogil:
        """The least that f can be in a box, given its value at a stored point; −inf if that value
        is not finite. The box is in the user's values."""
        cdef double f = self.evaluator.store.outputs[point * self.evaluator.store.width], decrease
        cdef const double* x = self.values(point, &self.here[0])
        cdef Py_ssize_t i
        if not isfinite(f):
            return -INFINITY
        for i in range(self.n):
            decrease = max(x[i] - low[i], high[i] - x[i]) + self.roundoff[i]
            self.gaps[i] = self.slopes[i] * decrease if self.slopes[i] else 0
        decrease = self.norm(&self.gaps[0]) * (1 + (self.n + NORM_ROUNDINGS) * DBL_EPSILON)
        return f - decrease - VALUE_ROUNDINGS * DBL_EPSILON * fabs(f)

    cdef bint agree(self, Py_ssize_t a, Py_ssize_t b) noexcept nogil:
        cdef double fa = self.evaluator.store.outputs[a * self.evaluator.store.width]
        cdef double fb = self.evaluator.store.outputs[b * self.evaluator.store.width]
        cdef const double* x = self.values(a, &self.here[0])
        cdef const double* y = self.values(b, &self.there[0])
        cdef double gap
        cdef Py_ssize_t i
        if not (fa < INFINITY and fb < INFINITY) or fa == fb:
            return True
        for i in range(self.n):
            gap = fabs(x[i] - y[i]) + NOISE * fabs(x[i]) + self.roundoff[i]
            self.gaps[i] = self.slopes[i] * gap if self.slopes[i] else 0
        gap = self.norm(&self.gaps[0]) * (1 + SLACK) + NOISE * min(fabs(fa), fabs(fb))
        return fabs(fa - fb) <= gap

    cdef void compare(self, Py_ssize_t a, Py_ssize_t b) noexcept nogil:
        """Clears `holds` if two stored points contradict the claim. An id of −1 is passed over."""
        if self.holds and a >= 0 and b >= 0 and not self.agree(a, b):
            self.holds, self.witness, self.other_witness = False, a, b

    def audit(self):
        """Compare the new points with earlier ones. No batch may be under way."""
        cdef Py_ssize_t first, point, other
        cdef Py_ssize_t best = self.evaluator.best, count = self.evaluator.store.count
        cdef double early = min(ALL_PAIRS, sqrt(FULL_AUDIT_VARIABLES) * ALL_PAIRS / sqrt(self.n))
        with nogil:
            for point in range(self.audited, count):
                first = 0 if point < early else point - NEIGHBOURS
                for other in range(first, point):
                    self.compare(point, other)
            # A better point inside a discarded rectangle is at odds with that one's sample.
            first = self.audited if best == self.audited_best else 0
            for point in range(first, count):
                self.compare(best, point)
        self.audited, self.audited_best = count, best

    def is_credible(self):
        """Whether the claim holds so far, an unaudited incumbent included. It changes nothing."""
        cdef Py_ssize_t point, best = self.evaluator.best
        if self.holds and best != self.audited_best:
            for point in range(self.audited):
                if not self.agree(best, point):
                    return False
        return self.holds
