"""The least value of an objective that is a polynomial in a few binaries, from a table of all.

Envelopes of its products bound such a polynomial very poorly. Its values at the 2^k points are
the sums of its coefficients over subsets, and those take only k / 2 additions a point.
"""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport fabs
from libc.stdlib cimport free
from libc.string cimport memset

from expcore._base._memory cimport resize
from expcore._bounding._interval cimport (
    Interval, between, down, exactly, lesser, magnitude, negated, plus, scaled, times, up
)
from expcore._bounding._lifted cimport Lifted
from expcore._bounding._propagation cimport Propagator
from expcore._functions._tape cimport Op

cdef enum:
    TABLE_BITS = 15  # a longer table would not stay in the cache
cdef const Py_ssize_t FEWEST_BITS = 5  # with fewer binaries, propagation is as quick
cdef const Py_ssize_t POINTS_PER_WORK = 4
# A part of the table with so few bits is skipped if even all of its negative entries would not
# bring it down to the cutoff. In a larger part they nearly always would.
cdef const Py_ssize_t PRUNED_BITS = 6


# A column, as some member of `factor` times the product of some binaries.
cdef struct Monomial:
    Interval factor
    Interval weight   # in the objective
    Py_ssize_t bits   # which binaries; −1 if the column has no such form


@cython.final
cdef class Table:
    cdef Lifted lifted
    cdef Monomial* monomials
    cdef double* values

    def __init__(self, Lifted lifted):
        self.lifted = lifted
        resize(&self.monomials, lifted.columns, sizeof(Monomial))
        resize(&self.values, 1 << TABLE_BITS, sizeof(double))
        self.find_weights()

    def __dealloc__(self):
        free(self.monomials)
        free(self.values)

    cdef void find_weights(self) noexcept:
        """Those of the objective once its sums are written out, but for their constants."""
        cdef Py_ssize_t j
        memset(self.monomials, 0, self.lifted.columns * sizeof(Monomial))
        self.spread(0, 0, exactly(1))
        for j in range(self.lifted.columns - 1, self.lifted.n - 1, -1):
            if self.lifted.op[j] == Op.ADD:
                self.spread(self.lifted.left[j], 1, self.monomials[j].weight)

    cdef void spread(self, Py_ssize_t row, Py_ssize_t left_out, Interval weight) noexcept:
        cdef Py_ssize_t k
        cdef Monomial* term
        cdef Interval part
        for k in range(self.lifted.row_start[row], self.lifted.row_start[row + 1] - left_out):
            term = &self.monomials[self.lifted.entry_column[k]]
            part = scaled(self.lifted.entry_value[k], weight)
            term.weight = plus(term.weight, between(down(part.lo), up(part.hi)))

    cdef Py_ssize_t read_box(self, const Interval* box) noexcept nogil:
        """Finds the monomials, and returns the number of binaries, or 0 if a table is no use."""
        cdef Py_ssize_t j, count = 0
        cdef Monomial* term
        cdef const Monomial* left
        cdef const Monomial* right
        cdef bint has_product = False
        for j in range(self.lifted.columns):
            term = &self.monomials[j]
            term.factor, term.bits = box[j], 0 if box[j].lo == box[j].hi else -1
            if j < self.lifted.n:
                if box[j].lo == 0 and box[j].hi == 1 and self.lifted.integral[j]:
                    if count == TABLE_BITS:
                        return 0
                    term.factor, term.bits = exactly(1), 1 << count
                    count += 1
            elif self.lifted.op[j] == Op.MUL and term.bits:
                left = &self.monomials[self.lifted.left[j]]
                right = &self.monomials[self.lifted.right[j]]
                term.bits = left.bits | right.bits
                term.factor = times(left.factor, right.factor)
                has_product |= term.bits > 0 and magnitude(term.weight) > 0
            if term.bits < 0 and magnitude(term.weight) > 0 and self.lifted.op[j] != Op.ADD:
                return 0
        return count if has_product and count >= FEWEST_BITS else 0

    cdef bint exceeds(self, const Interval* box, Propagator propagator) noexcept nogil:
        """Whether the objective is proved to be above the propagator's cutoff on all of the box."""
        cdef Py_ssize_t j, row, bits = self.read_box(box)
        cdef double* values = self.values
        cdef const Monomial* term
        cdef double part, size = 0
        if not bits:
            return False
        memset(values, 0, sizeof(double) << bits)
        for j in range(self.lifted.columns):
            term, row = &self.monomials[j], self.lifted.left[j]
            if not magnitude(term.weight) > 0:
                continue
            if self.lifted.op[j] == Op.ADD:
                part = times(term.weight, negated(
                    between(self.lifted.row_range[row, 0], self.lifted.row_range[row, 1])
                )).lo
                values[0] += part
            else:
                part = times(term.weight, term.factor).lo
                values[term.bits] += part
            size += fabs(part)
        propagator.work += self.lifted.columns + (1 << bits) // POINTS_PER_WORK
        if not size < 1e300:
            return False
        # Each value is a sum of some of the parts, in some order.
        size = up(size * ((self.lifted.columns + 2) * DBL_EPSILON))
        return all_sums_exceed(values, bits, up(propagator.cutoff + size))


cdef bint all_sums_exceed(double* values, Py_ssize_t bits, double level) noexcept nogil:
    """Whether, for each set of bits, its subsets' values add up to more. It spoils them."""
    cdef Py_ssize_t i, half = (1 << bits) >> 1
    cdef double* upper = values + half
    cdef double low = values[0], high = 0
    if not bits:
        return low > level
    if bits <= PRUNED_BITS:
        high = lesser(upper[0], 0)
        for i in range(1, half):
            low += lesser(values[i], 0)
            high += lesser(upper[i], 0)
        if low + high > level:
            return True
    for i in range(half):
        upper[i] += values[i]
    return all_sums_exceed(values, bits - 1, level) and all_sums_exceed(upper, bits - 1, level)
