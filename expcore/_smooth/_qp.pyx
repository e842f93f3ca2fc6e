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
cdef const double EQUALITY = 1e30  # a priority: equalities never leave, so they enter first
# A priority: a nearly linear program starts far outside its box, where rows only seem to matter.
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
        self.transformed, self.dual_step = self.high + n, self.high + 2 * n
        self.primal_step = self.high + 3 * n
        clear(self.hessian, (n + 1) * n)
        return 0

    cdef bint start(self) except -1 nogil:
        cdef Py_ssize_t i, n = self.n, m = self.rows.count
        self.m, self.q, self.increase, self.cutoff = m, 0, 0, INFINITY
        self.row_error = 0
        fit(&self.blocks, &self.priority, m + n)
        fit(&self.blocks, &self.state, state_size(self, n))
        clear(self.state, state_size(self, 0))
        self.x, self.active, self.multipliers = self.state, self.state + n, self.state + 2 * n
        self.lower = self.multipliers + n
        self.upper, self.sides = self.lower + (m + n), self.lower + 2 * (m + n)
        self.tolerated, self.basis = self.sides + (m + n), self.sides + 2 * (m + n)
        self.triangle = self.basis + n * n
        for i in range(m + n):
            self.lower[i] = self.rows.lower[i] if i < m else self.low[i - m]
            self.upper[i] = self.rows.upper[i] if i < m else self.high[i - m]
            self.priority[i] = EQUALITY if self.lower[i] == self.upper[i] else 1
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
            count_arithmetic(self, self.rows.entries + 2 * (self.m + self.n) + STEP_ARITHMETIC)
            constraint = most_violated(self, &side)
            if constraint < 0 and refined:
                return dot(self.x, self.x, self.n) < INFINITY
            if constraint >= 0 and (
                refined or violation(self, constraint, side) > CLEARLY_VIOLATED
            ):
                if not add_constraint(self, constraint, side):
                    return False
                refined = False
            else:
                refine(self)
                refined = True
        return False


cdef inline int count_arithmetic(DualActiveSet qp, double arithmetic) except -1 nogil:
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
        while first < i and row[first] == 0:  # leading zeros stay zero, and a slack has only those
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
        count_arithmetic(qp, 2 * n + (i - first) * (10 + i // 2))
    return True


cdef inline double activity(
    DualActiveSet qp, Py_ssize_t constraint, const double* x
) noexcept nogil:
    return row_dot(&qp.rows, constraint, x) if constraint < qp.m else x[constraint - qp.m]


cdef inline double violation(DualActiveSet qp, Py_ssize_t constraint, double side) noexcept nogil:
    cdef double value = activity(qp, constraint, qp.x)
    return qp.lower[constraint] - value if side > 0 else value - qp.upper[constraint]


cdef Py_ssize_t most_violated(DualActiveSet qp, double* side) noexcept nogil:
    cdef Py_ssize_t k, worst = -1
    cdef double value, excess, allowed, largest = 0, length = 0
    if qp.row_error:
        for k in range(qp.n):
            length = max(length, fabs(qp.x[k]))
    length = qp.row_error * min(length, 1.0)
    for k in range(qp.m + qp.n):
        if qp.sides[k] == 0:
            value = activity(qp, k, qp.x)
            excess = max(qp.lower[k] - value, value - qp.upper[k])
            allowed = VIOLATED + qp.tolerated[k] + (length if qp.exact_rows <= k < qp.m else 0)
            if excess > allowed:
                excess *= qp.priority[k] * (BOUNDS_FIRST if k >= qp.m else 1)
                if excess > largest:
                    worst, largest, side[0] = k, excess, 1 if value < qp.lower[k] else -1
    return worst


cdef bint add_constraint(DualActiveSet qp, Py_ssize_t constraint, double side) except -1 nogil:
    """Make a violated constraint active, dropping others as needed. False if it cannot be."""
    cdef Py_ssize_t i, leaving, n = qp.n, terms = 1
    cdef double multiplier = 0, free, full, partial, step, excess
    if constraint < qp.m:
        terms = qp.rows.start[constraint + 1] - qp.rows.start[constraint]
    count_arithmetic(qp, n * (terms + 1))
    for i in range(n):
        qp.transformed[i] = side * activity(qp, constraint, qp.basis + i * n)
    while True:
        free = dot(qp.transformed + qp.q, qp.transformed + qp.q, n - qp.q)
        excess, full = violation(qp, constraint, side), INFINITY
        if free > DEPENDENT * dot(qp.transformed, qp.transformed, n):
            full = max(excess, 0.0) / free
        elif excess < NEGLIGIBLE and multiplier == 0:
            qp.tolerated[constraint] = NEGLIGIBLE
            return True
        leaving, partial = -1, INFINITY
        copy(qp.dual_step, qp.transformed, qp.q)
        for i in range(qp.q - 1, -1, -1):
            if qp.dual_step[i] != 0:
                qp.dual_step[i] /= column(qp, i)[i]
                add_multiple(qp.dual_step, -qp.dual_step[i], column(qp, i), i)
                qp.caller.arithmetic += 12 + 0.4 * i
                if (
                    qp.dual_step[i] > LEAST_PIVOT
                    and qp.multipliers[i] < partial * qp.dual_step[i]
                    and qp.priority[<Py_ssize_t>qp.active[i]] != EQUALITY
                ):
                    leaving, partial = i, max(qp.multipliers[i], 0.0) / qp.dual_step[i]
        step = min(full, partial)
        if not step < INFINITY:
            return False
        qp.increase += step * (excess - (0.5 * step * free if full < INFINITY else 0))
        if qp.increase > qp.cutoff:
            return False
        if full < INFINITY:
            clear(qp.primal_step, n)
            for i in range(qp.q, n):
                if qp.transformed[i] != 0:
                    add_multiple(qp.primal_step, qp.transformed[i], qp.basis + i * n, n)
                    qp.caller.arithmetic += 10 + 0.8 * n  # with its share of `update_factors`
            add_multiple(qp.x, step, qp.primal_step, n)
        add_multiple(qp.multipliers, -step, qp.dual_step, qp.q)
        multiplier += step
        if full <= partial:
            update_factors(qp, sqrt(free))
            qp.active[qp.q], qp.multipliers[qp.q] = constraint, multiplier
            qp.sides[constraint], qp.q = side, qp.q + 1
            return True
        drop_constraint(qp, leaving)


cdef void update_factors(DualActiveSet qp, double length) noexcept nogil:
    """Reflect J so that Jᵀ a is 0 past entry q, and make that R's next column."""
    cdef Py_ssize_t i, q = qp.q, n = qp.n, pivot = q
    cdef double* first = qp.basis + q * n
    cdef double scale, entry
    # J's columns differ widely in size. With the largest entry first, each keeps its digits.
    for i in range(q + 1, n):
        if fabs(qp.transformed[i]) > fabs(qp.transformed[pivot]):
            pivot = i
    if pivot != q:
        qp.transformed[q], qp.transformed[pivot] = qp.transformed[pivot], qp.transformed[q]
        for i in range(n):
            first[i], qp.basis[pivot * n + i] = qp.basis[pivot * n + i], first[i]
    length = copysign(length, qp.transformed[q])
    scale = 1 / (length + qp.transformed[q])
    for i in range(n):
        entry = qp.primal_step[i] / length
        first[i], qp.primal_step[i] = -entry, entry + first[i]
    for i in range(q + 1, n):
        if qp.transformed[i] != 0:
            add_multiple(qp.basis + i * n, -scale * qp.transformed[i], qp.primal_step, n)
    qp.transformed[q] = -length
    copy(column(qp, q), qp.transformed, q + 1)


cdef void drop_constraint(DualActiveSet qp, Py_ssize_t position) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double length, c, s
    cdef double* entries
    qp.sides[<Py_ssize_t>qp.active[position]] = 0
    qp.q -= 1
    for j in range(position, qp.q):
        qp.active[j], qp.multipliers[j] = qp.active[j + 1], qp.multipliers[j + 1]
        entries = column(qp, j + 1) + j
        length = sqrt(entries[0]**2 + entries[1]**2)
        c, s = entries[0] / length, entries[1] / length
        for i in range(j + 1, qp.q + 1):
            rotate(entries, entries + 1, c, s, 1)
            entries += i + 1
        copy(column(qp, j), column(qp, j + 1), j + 1)
        rotate(qp.basis + j * qp.n, qp.basis + (j + 1) * qp.n, c, s, qp.n)
        rotate(qp.transformed + j, qp.transformed + j + 1, c, s, 1)
    qp.caller.arithmetic += (qp.q - position) * (30 + qp.n + qp.q - position) + STEP_ARITHMETIC


cdef void refine(DualActiveSet qp) noexcept nogil:
    """Put x back on the active constraints: it came from far off, and has lost digits."""
    cdef Py_ssize_t i, constraint
    for i in range(qp.q):
        constraint = <Py_ssize_t>qp.active[i]
        qp.dual_step[i] = violation(qp, constraint, qp.sides[constraint])
        qp.dual_step[i] = (qp.dual_step[i] - dot(column(qp, i), qp.dual_step, i)) / column(qp, i)[i]
    for i in range(qp.q):
        if qp.dual_step[i] != 0:
            add_multiple(qp.x, qp.dual_step[i], qp.basis + i * qp.n, qp.n)
    qp.caller.arithmetic += qp.q * (15 + 0.7 * qp.n)


include "_miqp.pxi"
include "_eigen.pxi"
include "_subproblem.pxi"
include "_from_arrays.pxi"
