"""Cuts that hold at every feasible point of the root box, and so serve the whole tree.

They are derived in intervals, and then rounded to floats at the expense of their right sides.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport uint8_t

from expcore._base._blocks cimport Block, doubles, fit, flags, indices, release
from expcore._bounding._interval cimport (
    Interval, between, down, exactly, greater, magnitude, minus, plus, product_down, scaled, times,
    up
)
from expcore._bounding._lifted cimport floats

cdef const double LEAST_ENTRY = 1e-6  # of a cut's largest; a smaller one goes into the right side
cdef const double CUT_SCALE = 8       # its largest entry in the LP, about
cdef const double FARTHEST_CUT = 1e7  # a right side beyond so many such entries would upset the LP
cdef const double PARALLEL = 0.9      # the cosine from which two cuts of one round say the same
cdef const double LONGEST_SHARE = 0.15  # of the columns, in a cut longer than any row; plus these
cdef const Py_ssize_t SPARE_LENGTH = 25
# Global cuts that come back in one round, and by how much a solution must break them.
cdef const Py_ssize_t MOST_RECALLED = 10
cdef const double RECALLED_DEPTH = 0.05


@cython.final
cdef class Inequality:
    """Σ of[j] z[j] ≥ limit, for some members of the intervals."""

    cdef Block* blocks
    cdef Interval* of
    cdef Py_ssize_t* support
    cdef uint8_t* is_used
    cdef Py_ssize_t count
    cdef Interval limit

    def __init__(self, Py_ssize_t columns):
        self.of = <Interval*>doubles(&self.blocks, 2 * columns)
        self.support, self.is_used = indices(&self.blocks, columns), flags(&self.blocks, columns)

    def __dealloc__(self):
        release(self.blocks)

    cdef void begin(self, double limit) noexcept nogil:
        cdef Py_ssize_t j
        for j in self.support[:self.count]:
            self.is_used[j] = False
        self.count, self.limit = 0, exactly(limit)

    cdef inline void add(self, Py_ssize_t j, Interval coefficient) noexcept nogil:
        if self.is_used[j]:
            self.of[j] = plus(self.of[j], coefficient)
        else:
            self.of[j], self.is_used[j], self.support[self.count] = coefficient, True, j
            self.count += 1

    cdef void add_row(self, CutPool pool, Py_ssize_t row, double factor) noexcept nogil:
        """To the left side. The problem's own coefficients may have been rounded."""
        cdef Py_ssize_t k
        cdef double a
        for k in range(pool.start[row], pool.start[row + 1]):
            a = pool.value[k]
            self.add(pool.column[k], scaled(factor, between(down(a), up(a))))

    cdef double least_on(self, const Interval* box) noexcept nogil:
        cdef Py_ssize_t j
        cdef double total = 0
        for j in self.support[:self.count]:
            total = down(total + times(self.of[j], box[j]).lo)
        return total


cdef struct Cut:
    Py_ssize_t first, end
    double limit, length  # the last in the LP's units
    double depth          # by which the point at hand breaks it


cdef class GlobalCuts(Separator):
    """The LP drops a cut that idles. This puts it back when a solution breaks it."""

    cdef Block* blocks
    cdef Cut* cuts
    cdef Py_ssize_t* columns
    cdef double* values
    cdef double* spread      # one cut, by column
    cdef Py_ssize_t count
    cdef Py_ssize_t longest
    cdef readonly Py_ssize_t kept  # the rest are on offer

    def __init__(self, CutPool pool, sides, root):
        Separator.__init__(self, pool, sides, root)
        self.spread = doubles(&self.blocks, pool.lifted.columns)
        self.longest = SPARE_LENGTH + <Py_ssize_t>(LONGEST_SHARE * pool.lifted.columns)
        cdef Py_ssize_t row
        for row in range(1, pool.fixed):
            self.longest = max(self.longest, pool.start[row + 1] - pool.start[row])

    def __dealloc__(self):
        release(self.blocks)

    cdef bint offer(self, Inequality given, const double* z, double least_depth) except -1 nogil:
        """Whether it makes a sound cut that z breaks by so much."""
        cdef Py_ssize_t j, k, first = self.cuts[self.count - 1].end if self.count else 0
        cdef const double* unit = &self.pool.unit[0]
        cdef double a, scale, largest = 0, squares = 0, activity = 0
        cdef Interval x, limit = given.limit
        cdef Cut cut
        fit(&self.blocks, &self.cuts, (self.count + 1) * (sizeof(Cut) // 8))
        fit(&self.blocks, &self.columns, first + given.count)
        fit(&self.blocks, &self.values, first + given.count)
        for j in given.support[:given.count]:
            if self.root[j, 0] < self.root[j, 1]:
                largest = greater(largest, magnitude(given.of[j]) * unit[j])
        if not 1e-100 < largest < 1e100:
            return False
        scale, k = CUT_SCALE / power_below(largest), first
        for j in given.support[:given.count]:
            x = between(self.root[j, 0], self.root[j, 1])
            a = given.of[j].hi if x.hi == INFINITY else given.of[j].lo
            if x.lo == x.hi or fabs(a) * unit[j] < LEAST_ENTRY * largest:
                a = 0
            limit = plus(limit, times(minus(exactly(a), given.of[j]), x))
            if a:
                self.columns[k], self.values[k], k = j, scale * a, k + 1
                squares, activity = squares + (scale * a * unit[j])**2, activity + scale * a * z[j]
        cut = Cut(first, k, product_down(scale, limit.lo), sqrt(squares), 0)
        if not (
            0 < k - first <= self.longest and fabs(cut.limit) < FARTHEST_CUT
            and cut.limit - activity > least_depth * cut.length
        ):
            return False
        self.cuts[self.count] = cut
        self.count += 1
        return True

    cdef Py_ssize_t add_deepest(
        self, const double* z, Py_ssize_t most, double least_depth
    ) except -1 nogil:
        """Give the LP so many that z breaks, no two alike. Of those on offer, only they stay."""
        cdef Py_ssize_t i, k, best, added = 0
        cdef Cut* cut
        for i in range(self.count):
            cut = self.cuts + i
            cut.depth = cut.limit
            for k in range(cut.first, cut.end):
                cut.depth -= self.values[k] * z[self.columns[k]]
            cut.depth /= cut.length
        while added < most:
            best = -1
            for i in range(self.count):
                if INFINITY > self.cuts[i].depth > (
                    least_depth if best < 0 else self.cuts[best].depth
                ):
                    best = i
            if best < 0:
                break
            cut, added = self.cuts + best, added + 1
            self.pool.add_row(
                self.columns + cut.first, self.values + cut.first, cut.end - cut.first, cut.limit
            )
            cut.depth = INFINITY
            self.drop_parallel(cut, least_depth)
        self.compact()
        return added

    cdef void drop_parallel(self, const Cut* chosen, double least_depth) noexcept nogil:
        cdef Py_ssize_t i, k
        cdef double product
        for k in range(chosen.first, chosen.end):
            self.spread[self.columns[k]] = self.values[k] * self.pool.unit[self.columns[k]]**2
        for i in range(self.count):
            if least_depth < self.cuts[i].depth < INFINITY:
                product = 0
                for k in range(self.cuts[i].first, self.cuts[i].end):
                    product += self.values[k] * self.spread[self.columns[k]]
                if product > PARALLEL * chosen.length * self.cuts[i].length:
                    self.cuts[i].depth = 0
        for k in range(chosen.first, chosen.end):
            self.spread[self.columns[k]] = 0

    cdef void compact(self) noexcept nogil:
        cdef Py_ssize_t i, k, end = self.cuts[self.kept - 1].end if self.kept else 0
        cdef Cut cut
        for i in range(self.kept, self.count):
            cut = self.cuts[i]
            if cut.depth == INFINITY:
                for k in range(cut.end - cut.first):
                    self.columns[end + k] = self.columns[cut.first + k]
                    self.values[end + k] = self.values[cut.first + k]
                cut.first, cut.end = end, end + cut.end - cut.first
                self.cuts[self.kept], end = cut, cut.end
                self.kept += 1
        self.count = self.kept

    cpdef Py_ssize_t separate(self, z, box, bint renew=False) except -1:
        return self.add_deepest(floats(z, self.lifted.columns), MOST_RECALLED, RECALLED_DEPTH)

    def keep_only(self, Py_ssize_t longest):
        """A long cut slows every LP below the root by more than it gains."""
        for i in range(self.count):
            self.cuts[i].depth = INFINITY if self.cuts[i].end - self.cuts[i].first <= longest else 0
        self.kept = 0
        self.compact()
