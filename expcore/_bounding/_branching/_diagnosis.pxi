"""What keeps the relaxation's solution from being feasible, as scores for branching.

Nothing here is part of a proof: a poor score costs only time.
"""

cimport cython
from libc.math cimport INFINITY, NAN, fabs, isnan, log
from libc.stdint cimport uint8_t
from libc.stdlib cimport free
from libc.string cimport memset

from expcore._base._memory cimport resize
from expcore._bounding._cutting._cuts cimport curvature_sign
from expcore._bounding._interval cimport XLOGX, Interval, between, clip, greater, lesser, magnitude
from expcore._bounding._lifted cimport Lifted
from expcore._functions._tape cimport Op, operate

# A discrete variable this near to an allowed value counts as on it.
cdef const double NEAR = 1e-6
cdef const double FINEST_WIDTH = 1e-13  # of a column's size: a split would leave only rounding
cdef const double NEGLIGIBLE_ERROR = 1e-10  # of a column's value: too little to be worth a split
cdef const double LEAST_PRICE = 1e-9  # an error with no price may yet make z infeasible
cdef const double CURABLE_WEIGHT = 1e-3  # an error that cuts can remove should seldom cause a split
cdef const double LARGEST_SCORE = 1e100  # so that sums and products of scores stay finite
# Of the size of a row's terms, plus 1. It is generous, as the judge has the last word.
cdef const double SCREENED_MISS = 1e-4


# A discrete variable that z has between two allowed values.
cdef struct Fractional:
    Py_ssize_t variable
    double below, above
    # The brancher's notes.
    double[2] distance
    double score
    bint is_unreliable


cdef inline double share(
    Lifted lifted, Py_ssize_t j, const Interval* box, const Interval* roots
) noexcept nogil:
    """Column j's width against that in the root box, or against its size if that has none."""
    cdef Interval x = box[j]
    cdef double whole = roots[j].hi - roots[j].lo
    cdef double finest = 0 if j < lifted.n and lifted.is_discrete(j) else (
        FINEST_WIDTH * magnitude(x)
    )
    if x.hi - x.lo <= finest < INFINITY:
        return 0
    return lesser((x.hi - x.lo) / (whole if whole < INFINITY else greater(1, magnitude(x))), 1)


cdef inline double spread(Lifted lifted, Py_ssize_t entry, const Interval* box) noexcept nogil:
    cdef Interval x = box[lifted.entry_column[entry]]
    return lesser(fabs(lifted.entry_value[entry]) * (x.hi - x.lo), LARGEST_SCORE)


cdef inline double value_of(Lifted lifted, Py_ssize_t j, double u, double v) noexcept nogil:
    """Column j's operation on these operands."""
    if lifted.op[j] == XLOGX:
        return u * log(u) if u else 0
    return operate(lifted.op[j], u, lifted.exponent[j] if lifted.op[j] == Op.POWC else v)


@cython.final
cdef class Diagnosis:
    cdef Lifted lifted
    cdef const uint8_t[::1] sides, splittable
    cdef Fractional* fractional
    cdef Py_ssize_t fractional_count
    # For each column.
    cdef double* price
    cdef double* usual_price
    cdef double* score
    cdef double* rounded
    # The sum of the scores, and the part of the errors that more cuts would remove.
    cdef double total, curable

    def __init__(self, Lifted lifted, sides, splittable):
        self.lifted, self.sides, self.splittable = lifted, sides, splittable
        resize(&self.fractional, lifted.n, sizeof(Fractional))
        resize(&self.price, 4 * lifted.columns, sizeof(double))
        memset(self.price, 0, 4 * lifted.columns * sizeof(double))
        self.usual_price, self.score = self.price + lifted.columns, self.price + 2 * lifted.columns
        self.rounded = self.price + 3 * lifted.columns

    def __dealloc__(self):
        free(self.fractional)
        free(self.price)

    cdef void take_prices(self, const double* prices, double update) noexcept nogil:
        """In one degenerate LP most prices are zero, so a running mean of them counts too."""
        cdef Py_ssize_t j
        for j in range(self.lifted.columns):
            self.usual_price[j] += update * (prices[j] - self.usual_price[j])
            self.price[j] = prices[j] + self.usual_price[j]

    cdef void find_fractional(self, const double* z, const Interval* x) noexcept nogil:
        cdef Py_ssize_t j
        cdef Fractional* candidate
        cdef double at, width
        self.fractional_count = 0
        for j in range(self.lifted.n):
            at, candidate = clip(z[j], x[j]), &self.fractional[self.fractional_count]
            if x[j].lo < at < x[j].hi and self.lifted.is_discrete(j):
                candidate.variable = j
                candidate.below = self.lifted.snap(j, between(x[j].lo, at)).hi
                candidate.above = self.lifted.snap(j, between(at, x[j].hi)).lo
                width = candidate.above - candidate.below
                if lesser(at - candidate.below, candidate.above - at) > NEAR * width:
                    self.fractional_count += 1

    cdef void score_errors(self, const double* z, const Interval* x, const Interval* root) noexcept:
        """Scores each operation's error at z, weighted by its price, and hands it down to the
        splittable columns beneath it."""
        cdef Lifted lifted = self.lifted
        cdef double* score = self.score
        cdef Py_ssize_t j, k, u, v
        cdef int op
        cdef double price, error, total, least
        memset(score, 0, lifted.columns * sizeof(double))
        self.total = self.curable = 0
        for j in range(lifted.columns - 1, lifted.n - 1, -1):
            op, u, v = lifted.op[j], lifted.left[j], lifted.right[j]
            if op == Op.ADD:
                if self.splittable[j] or score[j] == 0:
                    continue
                total = 0
                for k in range(lifted.row_start[u], lifted.row_start[u + 1] - 1):
                    total += spread(lifted, k, x)
                for k in range(lifted.row_start[u], lifted.row_start[u + 1] - 1):
                    if total > 0:
                        score[lifted.entry_column[k]] += score[j] * spread(lifted, k, x) / total
                score[j] = 0
                continue

            error = value_of(lifted, j, clip(z[u], x[u]), clip(z[v], x[v])) - z[j]
            price = self.price[j]
            if isnan(error) and self.sides[j]:
                score[j] += 1 + price
            elif (
                self.sides[j] & (1 if error > 0 else 2)
                and fabs(error) > NEGLIGIBLE_ERROR * fabs(z[j])
            ):
                total = lesser(fabs(error), x[j].hi - x[j].lo)
                total = total * price + LEAST_PRICE * total / (total + fabs(z[j]) + 1)
                total = lesser(total, LARGEST_SCORE)
                if op == Op.POWC or op > Op.NEG:
                    if curvature_sign(lifted, j, 1 if error > 0 else -1, x[u], &least) == 1:
                        self.curable += total
                        total *= CURABLE_WEIGHT
                score[j] += total
            total = share(lifted, u, x, root) + share(lifted, v, x, root) if score[j] else 0
            if total > 0:
                score[u] += score[j] * share(lifted, u, x, root) / total
                score[v] += score[j] * share(lifted, v, x, root) / total
            score[j] = 0
        for j in range(lifted.columns):
            if score[j] and share(lifted, j, x, root) == 0:
                score[j] = 0
            self.total += score[j]

    cdef bint may_improve(
        self, const double* z, const Interval* x, const uint8_t* is_needed, double cost
    ) noexcept:
        """False if z, once rounded, plainly costs more than this or breaks a row."""
        cdef Lifted lifted = self.lifted
        cdef double* at = self.rounded
        cdef Py_ssize_t j, row, definitions = 0
        cdef double below, above, size
        for j in range(lifted.columns):
            row = lifted.left[j]
            if j < lifted.n:
                at[j] = clip(z[j], x[j]) if is_needed[j] else NAN  # a stand-in will meet its row
                if x[j].lo < at[j] < x[j].hi and lifted.is_discrete(j):
                    below = lifted.snap(j, between(x[j].lo, at[j])).hi
                    above = lifted.snap(j, between(at[j], x[j].hi)).lo
                    at[j] = below if at[j] - below <= above - at[j] else above
            elif lifted.op[j] == Op.ADD:
                at[j], definitions = 0, definitions + 1
                at[j] = activity(lifted, row, at, &size) - lifted.row_range[row, 0]
            else:
                at[j] = value_of(lifted, j, at[row], at[lifted.right[j]])
        if activity(lifted, 0, at, &size) > cost + NEGLIGIBLE_ERROR * size:
            return False
        for row in range(1, lifted.rows - definitions):
            below = activity(lifted, row, at, &size)
            size = SCREENED_MISS * (1 + size)
            if below < lifted.row_range[row, 0] - size or below > lifted.row_range[row, 1] + size:
                return False
        return True


cdef double activity(Lifted lifted, Py_ssize_t row, const double* z, double* size) noexcept nogil:
    cdef Py_ssize_t k
    cdef double term, total = 0
    size[0] = 0
    for k in range(lifted.row_start[row], lifted.row_start[row + 1]):
        term = lifted.entry_value[k] * z[lifted.entry_column[k]]
        total += term
        size[0] += fabs(term)
    return total
