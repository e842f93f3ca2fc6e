"""The dual active-set method. Its invariants are in the .pxd."""

cimport cython
from libc.math cimport INFINITY, sqrt

import numpy as np

cdef const double VIOLATED = 1e-13  # any less may be the rounding of a row of size 1
cdef const double NEGLIGIBLE = 1e-9  # a violation this small does not prove infeasibility
# A normal lies in the span of the active ones if only this share of its square is outside it.
cdef const double DEPENDENT = 1e-22
cdef const Py_ssize_t WORK_PER_CHECK = 20_000_000  # matrix entries: some tens of milliseconds
cdef const double EQUALITY_PRIORITY = 1e30  # equalities never leave, so they enter first
# A multiplier that changes more slowly may do so by rounding alone.
cdef const double LEAST_PIVOT = 1e-11
# A smaller violation may be drift in x, so x is refined before that constraint enters.
cdef const double CLEARLY_VIOLATED = 1e-5
# Rounding can make the method cycle. A higher limit gives up later, on those and on hard problems.
cdef const Py_ssize_t STEPS_PER_CONSTRAINT = 10, SPARE_STEPS = 50


cdef inline double dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    cdef double even = 0, odd = 0
    cdef Py_ssize_t i
    for i in range(n // 2):
        even += a[2 * i] * b[2 * i]
        odd += a[2 * i + 1] * b[2 * i + 1]
    return even + odd + (a[n - 1] * b[n - 1] if n % 2 else 0)


cdef inline void add_multiple(double* a, double t, const double* b, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        a[i] += t * b[i]


cdef inline void rotate(double* a, double* b, double c, double s, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        a[i], b[i] = c * a[i] + s * b[i], c * b[i] - s * a[i]


@cython.final
cdef class DualActiveSet:
    def __init__(self, hessian, gradient, rows, lower, upper):
        cdef Py_ssize_t n = len(gradient), m = len(rows)
        self.n, self.m, self.cutoff = n, m, INFINITY
        self.hessian = np.array(hessian, dtype=float, order="C").reshape(n, n)
        self.gradient = np.ascontiguousarray(gradient, dtype=float)
        self.rows = np.ascontiguousarray(rows, dtype=float).reshape(m, n)
        self.image, self.shift = np.zeros((2, n))
        self.permanent = np.equal(lower, upper).reshape(m + n).view(np.uint8)
        state = np.zeros((2 * n + 3) * n + 4 * (m + n))
        square = state[:(2 * n + 3) * n].reshape(-1, n)
        tall = state[square.size:].reshape(4, -1)
        tall[0], tall[1] = lower, upper
        self.state, self.basis, self.triangle = state, square[:n], square[n:2 * n]
        self.x, self.weights = square[2 * n], square[2 * n + 1]
        self.active = square[2 * n + 2].view(np.longlong)
        self.lower, self.upper, self.sides, self.excused = tall

    cdef bint factor(self) noexcept nogil:
        """Set the basis to the inverse of H's Cholesky factor, which overwrites H."""
        cdef Py_ssize_t i, j, first
        cdef double pivot
        cdef double* row
        cdef double* above
        for i in range(self.n):
            self.basis[i, i], row = 1, &self.hessian[i, 0]
            first = 0
            while first < i and row[first] == 0:  # these stay zero, and an elastic's all do
                first += 1
            for j in range(first, i):
                above = &self.hessian[j, 0]
                row[j] = (row[j] - dot(row, above, j)) / above[j]
                if row[j] != 0:
                    add_multiple(&self.basis[i, 0], -row[j], &self.basis[j, 0], j + 1)
            pivot = row[i] - dot(row, row, i)
            if not pivot > 0:
                return False
            row[i] = sqrt(pivot)
            for j in range(i + 1):
                self.basis[i, j] /= row[i]
        return True

    cdef inline double along(self, Py_ssize_t constraint, const double* vector) noexcept nogil:
        if constraint < self.m:
            return dot(&self.rows[constraint, 0], vector, self.n)
        return vector[constraint - self.m]

    cdef inline double shortfall(self, Py_ssize_t constraint, double side) noexcept nogil:
        cdef double value = self.along(constraint, &self.x[0])
        return self.lower[constraint] - value if side > 0 else value - self.upper[constraint]

    cdef Py_ssize_t most_violated(self, double* side) noexcept nogil:
        cdef Py_ssize_t k, worst = -1
        cdef double value, excess, largest = 0
        for k in range(self.m + self.n):
            if self.sides[k] == 0:
                value = self.along(k, &self.x[0])
                excess = max(self.lower[k] - value, value - self.upper[k])
                if excess > VIOLATED + self.excused[k]:
                    if self.permanent[k]:
                        excess *= EQUALITY_PRIORITY
                    if excess > largest:
                        worst, largest, side[0] = k, excess, 1 if value < self.lower[k] else -1
        return worst

    cdef bint enter(self, Py_ssize_t constraint, double side) noexcept nogil:
        """Make a violated constraint active, dropping others as needed. False if it cannot be."""
        cdef Py_ssize_t i, leaving, n = self.n
        cdef double weight = 0, free, full, partial, step, excess
        for i in range(n):
            self.image[i] = side * self.along(constraint, &self.basis[i, 0])
        while True:
            free = dot(&self.image[0] + self.q, &self.image[0] + self.q, n - self.q)
            excess, full = self.shortfall(constraint, side), INFINITY
            if free > DEPENDENT * dot(&self.image[0], &self.image[0], n):
                full = max(excess, 0.0) / free
            elif excess < NEGLIGIBLE and weight == 0:
                self.excused[constraint] = NEGLIGIBLE
                return True
            leaving, partial = -1, INFINITY
            for i in range(self.q - 1, -1, -1):
                self.shift[i] = (
                    self.image[i]
                    - dot(&self.triangle[i, i] + 1, &self.shift[i] + 1, self.q - i - 1)
                ) / self.triangle[i, i]
                if (
                    self.shift[i] > LEAST_PIVOT
                    and not self.permanent[self.active[i]]
                    and self.weights[i] < partial * self.shift[i]
                ):
                    leaving, partial = i, max(self.weights[i], 0.0) / self.shift[i]
            step = min(full, partial)
            if not step < INFINITY:
                return False
            self.rise += step * (excess - (0.5 * step * free if full < INFINITY else 0))
            if self.rise > self.cutoff:
                return False
            if full < INFINITY:
                for i in range(self.q, n):
                    if self.image[i] != 0:
                        add_multiple(&self.x[0], step * self.image[i], &self.basis[i, 0], n)
            add_multiple(&self.weights[0], -step, &self.shift[0], self.q)
            weight += step
            if full <= partial:
                self.append(constraint, side, weight)
                return True
            self.drop(leaving)

    cdef void append(self, Py_ssize_t constraint, double side, double weight) noexcept nogil:
        cdef Py_ssize_t i, q = self.q
        cdef double length, c, s
        for i in range(q + 1, self.n):
            if self.image[i] != 0:
                length = sqrt(self.image[q]**2 + self.image[i]**2)
                c, s = self.image[q] / length, self.image[i] / length
                rotate(&self.basis[q, 0], &self.basis[i, 0], c, s, self.n)
                self.image[q] = length
        for i in range(q + 1):
            self.triangle[i, q] = self.image[i]
        self.active[q], self.weights[q], self.sides[constraint] = constraint, weight, side
        self.q += 1

    cdef void drop(self, Py_ssize_t position) noexcept nogil:
        cdef Py_ssize_t i, j
        cdef double length, c, s
        self.sides[self.active[position]] = 0
        self.q -= 1
        for j in range(position, self.q):
            self.active[j], self.weights[j] = self.active[j + 1], self.weights[j + 1]
            for i in range(j + 2):
                self.triangle[i, j] = self.triangle[i, j + 1]
        for j in range(position, self.q):
            length = sqrt(self.triangle[j, j]**2 + self.triangle[j + 1, j]**2)
            c, s = self.triangle[j, j] / length, self.triangle[j + 1, j] / length
            rotate(&self.triangle[j, j], &self.triangle[j + 1, j], c, s, self.q - j)
            rotate(&self.basis[j, 0], &self.basis[j + 1, 0], c, s, self.n)
            rotate(&self.image[j], &self.image[j + 1], c, s, 1)

    cdef void refine(self) noexcept nogil:
        """Put x back on the active constraints: it came from far off, and has lost digits."""
        cdef Py_ssize_t i, j
        for i in range(self.q):
            self.shift[i] = self.shortfall(self.active[i], self.sides[self.active[i]])
            for j in range(i):
                self.shift[i] -= self.triangle[j, i] * self.shift[j]
            self.shift[i] /= self.triangle[i, i]
        for i in range(self.q):
            add_multiple(&self.x[0], self.shift[i], &self.basis[i, 0], self.n)

    cdef bint start(self) noexcept nogil:
        cdef Py_ssize_t i
        cdef double* row
        if not self.factor():
            return False
        for i in range(self.n):
            row = &self.basis[i, 0]
            add_multiple(&self.x[0], -dot(row, &self.gradient[0], self.n), row, self.n)
        return True

    cdef bint solve(self) noexcept nogil:
        return iterate(self, None)

    cdef bint bound(self, Py_ssize_t variable, double side, double value) noexcept nogil:
        cdef Py_ssize_t constraint = self.m + variable
        if side > 0:
            self.lower[constraint] = value
        else:
            self.upper[constraint] = value
        # If it was active at its old value, entering again drops that.
        if self.shortfall(constraint, side) > NEGLIGIBLE and not self.enter(constraint, side):
            return False
        return self.solve()

    cdef double objective(self) noexcept nogil:
        cdef double total = dot(&self.gradient[0], &self.x[0], self.n)
        cdef Py_ssize_t i
        for i in range(self.n):
            self.shift[i] = 0
        for i in range(self.n):
            add_multiple(&self.shift[0], self.x[i], &self.hessian[i, 0], i + 1)
        return total + 0.5 * dot(&self.shift[0], &self.shift[0], self.n)


cdef bint iterate(DualActiveSet qp, object check) except -1 nogil:
    """Go on to the solution. False if there is none. Only `check` can raise."""
    cdef Py_ssize_t constraint, iteration
    cdef Py_ssize_t period = 1 + WORK_PER_CHECK // (1 + qp.n * (qp.n + qp.m))
    cdef double side = 0
    cdef bint refined = False
    for iteration in range(STEPS_PER_CONSTRAINT * (qp.n + qp.m) + SPARE_STEPS):
        if check is not None and (iteration + 1) % period == 0:
            with gil:
                check()
        constraint = qp.most_violated(&side)
        if constraint < 0 and refined:
            return dot(&qp.x[0], &qp.x[0], qp.n) < INFINITY
        if constraint >= 0 and (refined or qp.shortfall(constraint, side) > CLEARLY_VIOLATED):
            if not qp.enter(constraint, side):
                return False
            refined = False
        else:
            qp.refine()
            refined = True
    return False


def solve_qp(hessian, gradient, rows, lower, upper, check=None):
    """Minimise ½ xᵀ H x + gᵀ x with lower ≤ (rows @ x, x) ≤ upper.

    Return x and the multipliers λ of the rows and bounds, with H x + g + Σ λ a = 0; or None
    if there is no solution. A long solve calls `check` now and then, which may raise to end it.
    """
    cdef DualActiveSet solver = DualActiveSet(hessian, gradient, rows, lower, upper)
    cdef Py_ssize_t i
    cdef bint solved
    with nogil:
        solved = solver.start() and iterate(solver, check)
    if not solved:
        return None
    result = np.zeros(solver.m + solver.n)
    cdef double[::1] multipliers = result
    for i in range(solver.q):
        multipliers[solver.active[i]] = -solver.sides[solver.active[i]] * solver.weights[i]
    return np.array(solver.x), result


include "_miqp.pxi"
include "_trust_step.pxi"
include "_curvature.pxi"
