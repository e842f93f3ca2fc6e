"""The dual active-set method. Its invariants are in the .pxd."""

cimport cython
from libc.math cimport INFINITY, copysign, fabs, sqrt

from expcore._base._blocks cimport Arena, fit
from expcore._base._vectors cimport add_multiple, clear, copy, dot, rotate
from expcore._evaluation._caller cimport Caller
from expcore._smooth._rows cimport row_dot

cdef const double VIOLATED = 1e-13  # any less may be the rounding of a row of size 1
cdef const double NEGLIGIBLE = 1e-9  # a violation this small does not prove infeasibility
# A normal lies in the span of the active ones if only this share of its square is outside it.
cdef const double DEPENDENT = 1e-22
cdef const double ARITHMETIC_PER_TICK = 1e6
cdef const double STEP_ARITHMETIC = 100  # beside the loops
cdef const double EQUALITY = 1e30  # an urgency: equalities never leave, so they enter first
# Another. A nearly linear program starts far outside its box, where rows only seem to matter.
cdef const double BOUNDS_FIRST = 1e3
# A multiplier that changes more slowly may do so by rounding alone.
cdef const double LEAST_PIVOT = 1e-11
# A smaller violation may be drift in x, so x is refined before that constraint enters.
cdef const double CLEARLY_VIOLATED = 1e-5
# Rounding can make the method cycle. A higher limit gives up later, on those and on hard problems.
cdef const Py_ssize_t STEPS_PER_CONSTRAINT = 10, SPARE_STEPS = 50


@cython.final
cdef class DualActiveSet(Arena):
    def __init__(self, Caller caller):
        self.caller = caller

    cdef int resize(self, Py_ssize_t n) except -1 nogil:
        fit(&self.blocks, &self.hessian, (n + 6) * n)
        self.n, self.gradient = n, self.hessian + n * n
        self.low, self.high = self.gradient + n, self.gradient + 2 * n
        self.image, self.shift, self.stride = self.high + n, self.high + 2 * n, self.high + 3 * n
        clear(self.hessian, (n + 1) * n)
        return 0

    cdef bint start(self) except -1 nogil:
        cdef Py_ssize_t i, n = self.n, m = self.rows.count
        self.m, self.q, self.rise, self.cutoff = m, 0, 0, INFINITY
        self.blur = 0
        fit(&self.blocks, &self.urgency, m + n)
        fit(&self.blocks, &self.state, state_size(self, n))
        clear(self.state, state_size(self, 0))
        self.x, self.active, self.weights = self.state, self.state + n, self.state + 2 * n
        self.lower = self.weights + n
        self.upper, self.sides = self.lower + (m + n), self.lower + 2 * (m + n)
        self.excused, self.basis = self.sides + (m + n), self.sides + 2 * (m + n)
        self.triangle = self.basis + n * n
        for i in range(m + n):
            self.lower[i] = self.rows.lower[i] if i < m else self.low[i - m]
            self.upper[i] = self.rows.upper[i] if i < m else self.high[i - m]
            self.urgency[i] = EQUALITY if self.lower[i] == self.upper[i] else 1
        if not cholesky(self, self.hessian, n, self.basis):
            return False
        for i in range(n):
            add_multiple(
                self.x, -dot(self.basis + i * n, self.gradient, i + 1), self.basis + i * n, i + 1
            )
        return True

    cdef bint solve(self) except -1 nogil:
        cdef Py_ssize_t constraint, _step
        cdef double side = 0
        cdef bint refined = False
        for _step in range(STEPS_PER_CONSTRAINT * (self.n + self.m) + SPARE_STEPS):
            charge(self, self.rows.entries + 2 * (self.m + self.n) + STEP_ARITHMETIC)
            constraint = most_violated(self, &side)
            if constraint < 0 and refined:
                return dot(self.x, self.x, self.n) < INFINITY
            if constraint >= 0 and (
                refined or shortfall(self, constraint, side) > CLEARLY_VIOLATED
            ):
                if not enter(self, constraint, side):
                    return False
                refined = False
            else:
                refine(self)
                refined = True
        return False


cdef inline int charge(DualActiveSet qp, double arithmetic) except -1 nogil:
    qp.caller.arithmetic += arithmetic
    if qp.caller.arithmetic > qp.next_tick:
        qp.next_tick = qp.caller.arithmetic + ARITHMETIC_PER_TICK
        qp.caller.tick()
    return 0


cdef inline Py_ssize_t state_size(DualActiveSet qp, Py_ssize_t q) noexcept nogil:
    return (qp.n + 3) * qp.n + 4 * (qp.m + qp.n) + q * (q + 1) // 2


cdef inline double* column(DualActiveSet qp, Py_ssize_t j) noexcept nogil:
    return qp.triangle + (j * (j + 1) >> 1)


cdef bint cholesky(DualActiveSet qp, double* matrix, Py_ssize_t n, double* inverse) except -1 nogil:
    """Overwrite the lower triangle with its factor. `inverse` starts as zeros, or is NULL."""
    cdef Py_ssize_t i, j, first
    cdef double pivot
    cdef double* row
    for i in range(n):
        row, first = matrix + i * n, 0
        while first < i and row[first] == 0:  # these stay zero, and an elastic's all do
            first += 1
        for j in range(first, i):
            row[j] = (
                (row[j] - dot(row + first, matrix + j * n + first, j - first)) / matrix[j * n + j]
            )
            if inverse and row[j] != 0:
                add_multiple(inverse + i * n, -row[j], inverse + j * n, j + 1)
        pivot = row[i] - dot(row + first, row + first, i - first)
        if not pivot > 0:
            return False
        row[i] = sqrt(pivot)
        if inverse:
            inverse[i * n + i], pivot = 1, 1 / row[i]
            for j in range(i + 1):
                inverse[i * n + j] *= pivot
        charge(qp, 2 * n + (i - first) * (10 + i // 2))
    return True


cdef inline double along(DualActiveSet qp, Py_ssize_t constraint, const double* x) noexcept nogil:
    return row_dot(&qp.rows, constraint, x) if constraint < qp.m else x[constraint - qp.m]


cdef inline double shortfall(DualActiveSet qp, Py_ssize_t constraint, double side) noexcept nogil:
    cdef double value = along(qp, constraint, qp.x)
    return qp.lower[constraint] - value if side > 0 else value - qp.upper[constraint]


cdef Py_ssize_t most_violated(DualActiveSet qp, double* side) noexcept nogil:
    cdef Py_ssize_t k, worst = -1
    cdef double value, excess, allowed, largest = 0, length = 0
    if qp.blur:
        for k in range(qp.n):
            length = max(length, fabs(qp.x[k]))
    length = qp.blur * min(length, 1.0)
    for k in range(qp.m + qp.n):
        if qp.sides[k] == 0:
            value = along(qp, k, qp.x)
            excess = max(qp.lower[k] - value, value - qp.upper[k])
            allowed = VIOLATED + qp.excused[k] + (length if qp.exact_rows <= k < qp.m else 0)
            if excess > allowed:
                excess *= qp.urgency[k] * (BOUNDS_FIRST if k >= qp.m else 1)
                if excess > largest:
                    worst, largest, side[0] = k, excess, 1 if value < qp.lower[k] else -1
    return worst


cdef bint enter(DualActiveSet qp, Py_ssize_t constraint, double side) except -1 nogil:
    """Make a violated constraint active, dropping others as needed. False if it cannot be."""
    cdef Py_ssize_t i, leaving, n = qp.n, terms = 1
    cdef double weight = 0, free, full, partial, step, excess
    if constraint < qp.m:
        terms = qp.rows.start[constraint + 1] - qp.rows.start[constraint]
    charge(qp, n * (terms + 1))
    for i in range(n):
        qp.image[i] = side * along(qp, constraint, qp.basis + i * n)
    while True:
        free = dot(qp.image + qp.q, qp.image + qp.q, n - qp.q)
        excess, full = shortfall(qp, constraint, side), INFINITY
        if free > DEPENDENT * dot(qp.image, qp.image, n):
            full = max(excess, 0.0) / free
        elif excess < NEGLIGIBLE and weight == 0:
            qp.excused[constraint] = NEGLIGIBLE
            return True
        leaving, partial = -1, INFINITY
        copy(qp.shift, qp.image, qp.q)
        for i in range(qp.q - 1, -1, -1):
            if qp.shift[i] != 0:
                qp.shift[i] /= column(qp, i)[i]
                add_multiple(qp.shift, -qp.shift[i], column(qp, i), i)
                qp.caller.arithmetic += 12 + 0.4 * i
                if (
                    qp.shift[i] > LEAST_PIVOT
                    and qp.weights[i] < partial * qp.shift[i]
                    and qp.urgency[<Py_ssize_t>qp.active[i]] != EQUALITY
                ):
                    leaving, partial = i, max(qp.weights[i], 0.0) / qp.shift[i]
        step = min(full, partial)
        if not step < INFINITY:
            return False
        qp.rise += step * (excess - (0.5 * step * free if full < INFINITY else 0))
        if qp.rise > qp.cutoff:
            return False
        if full < INFINITY:
            clear(qp.stride, n)
            for i in range(qp.q, n):
                if qp.image[i] != 0:
                    add_multiple(qp.stride, qp.image[i], qp.basis + i * n, n)
                    qp.caller.arithmetic += 10 + 0.8 * n  # with its share of `append`
            add_multiple(qp.x, step, qp.stride, n)
        add_multiple(qp.weights, -step, qp.shift, qp.q)
        weight += step
        if full <= partial:
            append(qp, sqrt(free))
            qp.active[qp.q], qp.weights[qp.q], qp.sides[constraint] = constraint, weight, side
            qp.q += 1
            return True
        drop(qp, leaving)


cdef void append(DualActiveSet qp, double length) noexcept nogil:
    """Reflect the image's tail onto its first entry, and make the image R's next column."""
    cdef Py_ssize_t i, q = qp.q, n = qp.n, pivot = q
    cdef double* first = qp.basis + q * n
    cdef double scale
    # J's columns differ widely in size. With the largest entry first, each keeps its digits.
    for i in range(q + 1, n):
        if fabs(qp.image[i]) > fabs(qp.image[pivot]):
            pivot = i
    if pivot != q:
        qp.image[q], qp.image[pivot] = qp.image[pivot], qp.image[q]
        for i in range(n):
            first[i], qp.basis[pivot * n + i] = qp.basis[pivot * n + i], first[i]
    length = copysign(length, qp.image[q])
    scale = 1 / (length + qp.image[q])
    for i in range(n):
        first[i], qp.stride[i] = -qp.stride[i] / length, qp.stride[i] / length + first[i]
    for i in range(q + 1, n):
        if qp.image[i] != 0:
            add_multiple(qp.basis + i * n, -scale * qp.image[i], qp.stride, n)
    qp.image[q] = -length
    copy(column(qp, q), qp.image, q + 1)


cdef void drop(DualActiveSet qp, Py_ssize_t position) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double length, c, s
    cdef double* entries
    qp.sides[<Py_ssize_t>qp.active[position]] = 0
    qp.q -= 1
    for j in range(position, qp.q):
        qp.active[j], qp.weights[j] = qp.active[j + 1], qp.weights[j + 1]
        entries = column(qp, j + 1) + j
        length = sqrt(entries[0]**2 + entries[1]**2)
        c, s = entries[0] / length, entries[1] / length
        for i in range(j + 1, qp.q + 1):
            rotate(entries, entries + 1, c, s, 1)
            entries += i + 1
        copy(column(qp, j), column(qp, j + 1), j + 1)
        rotate(qp.basis + j * qp.n, qp.basis + (j + 1) * qp.n, c, s, qp.n)
        rotate(qp.image + j, qp.image + j + 1, c, s, 1)
    qp.caller.arithmetic += (qp.q - position) * (30 + qp.n + qp.q - position) + STEP_ARITHMETIC


cdef void refine(DualActiveSet qp) noexcept nogil:
    """Put x back on the active constraints: it came from far off, and has lost digits."""
    cdef Py_ssize_t i, constraint
    for i in range(qp.q):
        constraint = <Py_ssize_t>qp.active[i]
        qp.shift[i] = shortfall(qp, constraint, qp.sides[constraint])
        qp.shift[i] = (qp.shift[i] - dot(column(qp, i), qp.shift, i)) / column(qp, i)[i]
    for i in range(qp.q):
        if qp.shift[i] != 0:
            add_multiple(qp.x, qp.shift[i], qp.basis + i * qp.n, qp.n)
    qp.caller.arithmetic += qp.q * (15 + 0.7 * qp.n)


include "_miqp.pxi"
include "_eigen.pxi"
include "_steps.pxi"
include "_from_arrays.pxi"
