"""What keeps the relaxation's solution from being feasible, as scores for branching.

Nothing here is part of a proof: a poor score costs only time.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, isnan, log
from libc.stdint cimport uint8_t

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


def gaps(Lifted lifted, const double[::1] z, double[:, ::1] box):
    """Rows (j, below, above) for the variables that z has between two allowed values."""
    cdef const Interval* x = lifted.intervals(box)
    cdef Py_ssize_t j, count = 0
    cdef double at, below, above
    result = np.empty((lifted.n, 3))
    cdef double[:, ::1] rows = result
    with nogil:
        for j in range(lifted.n):
            if lifted.is_discrete(j):
                at = clip(z[j], x[j])
                below = lifted.snap(j, between(x[j].lo, at)).hi
                above = lifted.snap(j, between(at, x[j].hi)).lo
                if lesser(at - below, above - at) > NEAR * (above - below):
                    rows[count, 0], rows[count, 1], rows[count, 2] = j, below, above
                    count += 1
    return result[:count]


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


def blame(
    Lifted lifted,
    const uint8_t[::1] sides,
    const uint8_t[::1] splittable,
    const double[::1] z,
    const double[::1] price,
    double[:, ::1] box,
    double[:, ::1] root,
):
    """Each operation's error at z, weighted by its price and handed down to the splittable
    columns beneath it. Also returns the part of the total that more cuts would remove."""
    cdef const Interval* x = lifted.intervals(box)
    cdef const Interval* whole = lifted.intervals(root)
    cdef Py_ssize_t j, k, u, v
    cdef int op
    cdef double at, error, total, least, curable = 0
    result = np.zeros(lifted.columns)
    cdef double[::1] score = result
    with nogil:
        for j in range(lifted.columns - 1, lifted.n - 1, -1):
            op, u, v = lifted.op[j], lifted.left[j], lifted.right[j]
            if op == Op.ADD:
                if splittable[j] or score[j] == 0:
                    continue
                total = 0
                for k in range(lifted.row_start[u], lifted.row_start[u + 1] - 1):
                    total += spread(lifted, k, x)
                for k in range(lifted.row_start[u], lifted.row_start[u + 1] - 1):
                    if total > 0:
                        score[lifted.entry_column[k]] += score[j] * spread(lifted, k, x) / total
                score[j] = 0
                continue

            at = clip(z[u], x[u])
            if op == XLOGX:
                error = (at * log(at) if at else 0) - z[j]
            else:
                error = lifted.exponent[j] if op == Op.POWC else clip(z[v], x[v])
                error = operate(op, at, error) - z[j]
            if isnan(error) and sides[j]:
                score[j] += 1 + price[j]
            elif sides[j] & (1 if error > 0 else 2) and fabs(error) > NEGLIGIBLE_ERROR * fabs(z[j]):
                total = lesser(fabs(error), x[j].hi - x[j].lo)
                total = total * price[j] + LEAST_PRICE * total / (total + fabs(z[j]) + 1)
                total = lesser(total, LARGEST_SCORE)
                if op == Op.POWC or op > Op.NEG:
                    if bend(lifted, j, 1 if error > 0 else -1, x[u], &least) == 1:
                        curable += total
                        total *= CURABLE_WEIGHT
                score[j] += total
            total = share(lifted, u, x, whole) + share(lifted, v, x, whole)
            if total > 0:
                score[u] += score[j] * share(lifted, u, x, whole) / total
                score[v] += score[j] * share(lifted, v, x, whole) / total
            score[j] = 0
        for j in range(lifted.columns):
            if share(lifted, j, x, whole) == 0:
                score[j] = 0
    return result, curable


cdef inline double spread(Lifted lifted, Py_ssize_t entry, const Interval* box) noexcept nogil:
    cdef Interval x = box[lifted.entry_column[entry]]
    return lesser(fabs(lifted.entry_value[entry]) * (x.hi - x.lo), LARGEST_SCORE)


def shares(Lifted lifted, double[:, ::1] box, double[:, ::1] root):
    """Each variable's width against the root box's; 0 if it is too narrow to split."""
    cdef const Interval* x = lifted.intervals(box)
    cdef const Interval* whole = lifted.intervals(root)
    return np.array([share(lifted, j, x, whole) for j in range(lifted.n)])
