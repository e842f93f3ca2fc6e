"""SQP's subproblems: a step that lowers the model, one that lowers the violation, and multipliers.

Each is scaled so that the trust region, each row and the gradient have size 1.
"""

cimport cython
from libc.math cimport copysign, fabs, sqrt
from libc.stdint cimport uint8_t

from expcore._base._blocks cimport Arena, fit
from expcore._base._vectors cimport add_multiple, clamp, clear, copy, dot
from expcore._evaluation._caller cimport Caller
from expcore._smooth._rows cimport (
    Rows, abandon_row, add_entry, end_row, end_scaled_row, reset_rows, row_dot,
)

# Negative curvature turns into this share of positive: steps along it are long, but not endless.
cdef const double REFLECTED = 0.1
# Makes the Hessian definite, in units of each variable's own slope.
cdef const double DAMPING = 1e-6
cdef const double LEAST_SLOPE = 1e-3  # so that a variable with no slope is damped too
# A share of the largest curvature: damping must outweigh its rounding.
cdef const double CURVATURE_NOISE = 1e-13
# The objective's unit is at least this share of that curvature, so that the scaled Hessian
# stays bounded where the slopes vanish.
cdef const double LEAST_UNIT = 1e-6
# Equalities may depend on each other, and then the errors of their slopes alone would pin the
# step. So where there are some, a nonlinear row may be missed by this share of the step's length.
cdef const double ROW_ERROR = 3e-5
cdef const double RIDGE = 1e-9  # keeps the multipliers finite where the active rows are dependent
# Levenberg-Marquardt's: just enough to pick the shortest step that restores.
cdef const double RESTORING_DAMPING = 1e-6
# The priority of a constraint that was active in the last step. It is likely to be active in this
# one, so fewer constraints leave again.
cdef const double ACTIVE_BEFORE = 1e12


@cython.final
cdef class Subproblem(Arena):
    def __init__(self, Caller caller):
        self.qp = DualActiveSet(caller)

    cdef int decompose(self, Py_ssize_t n) except -1 nogil:
        cdef Py_ssize_t i
        cdef double size = 0
        fit(&self.blocks, &self.vectors, n * n)
        fit(&self.blocks, &self.values, n)
        fit(&self.blocks, &self.scratch, 2 * n)
        for i in range(n * n):
            size, self.vectors[i] = max(size, fabs(self.matrix[i])), 0
        if size:
            for i in range(n * n):
                self.matrix[i] /= size
        for i in range(n):
            self.vectors[i * n + i] = 1
        tridiagonalise(self, n, self.scratch)
        for i in range(n):
            self.values[i] = self.matrix[i * n + i]
        diagonalise(self, n, self.scratch)
        for i in range(n):
            self.values[i] *= size
        return 0

    cdef int convexify(self, double* hessian, const double* unit, Py_ssize_t n) except -1 nogil:
        cdef Py_ssize_t k, first = 0, last = 0, done
        fit(&self.blocks, &self.order, n)
        for k in range(n):
            self.order[k] = k
        # Variables that share no entry, even through others, are treated apart.
        while first < n:
            done, last = first, first + 1
            while done < last:
                for k in range(last, n):
                    if hessian[self.order[done] * n + self.order[k]] != 0:
                        self.order[k], self.order[last] = self.order[last], self.order[k]
                        last += 1
                done += 1
            convexify_block(self, hessian, unit, n, self.order + first, last - first)
            first = last
        return count_arithmetic(self.qp, n * n)

    cdef bint minimise(
        self, const QuadraticModel* model, const Rows* rows, double* step, double* sides
    ) except -1 nogil:
        cdef Py_ssize_t k, size = rows.count + model.n
        if not scaled_program(self, model, rows):
            return False
        self.qp.row_error, self.qp.exact_rows = ROW_ERROR, 0
        while self.qp.exact_rows < self.qp.m and self.origin[self.qp.exact_rows] < self.exact_rows:
            self.qp.exact_rows += 1
        fit(&self.blocks, &self.last_sides, size)
        if size == self.last_size:
            for k in range(self.qp.m + model.n):
                if self.last_sides[self.origin[k]] and self.qp.priority[k] == 1:
                    self.qp.priority[k] = ACTIVE_BEFORE
        if not self.qp.solve():
            return False
        read_step(self, model, step)
        clear(self.last_sides, size)
        self.last_size = size
        for k in range(self.qp.q):
            if self.qp.multipliers[k] != 0:
                size = <Py_ssize_t>self.qp.active[k]
                self.last_sides[self.origin[size]] = copysign(
                    1, -self.qp.sides[size] * self.qp.multipliers[k]
                )
        copy(sides, self.last_sides, rows.count)
        return True

    cdef bint restore(
        self, const QuadraticModel* model, const Rows* rows, const double* weights, double* step
    ) except -1 nogil:
        cdef Py_ssize_t i, k, n = model.n, size = n
        cdef double total = 0
        cdef QuadraticModel* elastic = &self.elastic
        reset_rows(&self.blocks, &self.elastic_rows, rows.count, rows.entries + rows.count)
        for i in range(rows.count):
            total += (weights[i] * max(rows.lower[i], -rows.upper[i], 0.0))**2
            if can_violate(model, rows, i):
                for k in range(rows.start[i], rows.start[i + 1]):
                    add_entry(&self.elastic_rows, rows.column[k], rows.value[k])
                if weights[i]:
                    add_entry(&self.elastic_rows, size, 1 / weights[i])
                    size += 1
                end_row(&self.elastic_rows, rows.lower[i], rows.upper[i])
        fit(&self.blocks, &elastic.hessian, (size + 3) * size)
        clear(elastic.hessian, (size + 1) * size)
        elastic.n, elastic.gradient = size, elastic.hessian + size * size
        elastic.scale, elastic.low, elastic.high = (
            elastic.gradient, elastic.gradient + size, elastic.gradient + 2 * size
        )
        for i in range(n):
            copy(elastic.hessian + i * size, model.hessian + i * n, n)
            elastic.low[i], elastic.high[i] = model.low[i], model.high[i]
            elastic.hessian[i * size + i] += RESTORING_DAMPING * total / radius_of(model, i)**2
        for i in range(n, size):
            elastic.hessian[i * size + i], elastic.low[i], elastic.high[i] = (
                1, -2 * sqrt(total), 2 * sqrt(total)
            )
        if not (scaled_program(self, elastic, &self.elastic_rows) and self.qp.solve()):
            return False
        read_step(self, model, step)
        return True

    cdef int fit_multipliers(
        self, const QuadraticModel* model, const Rows* rows, const double* unit,
        const uint8_t* active, double* multipliers,
    ) except -1 nogil:
        # The QP's own multipliers also balance the Hessian's term, which they weight in turn: at a
        # degenerate point the two would grow without bound. So these come from least squares.
        cdef Py_ssize_t i, j, k, count = 0, n = model.n
        cdef double size
        cdef double* gram
        fit(&self.blocks, &self.order, rows.count)
        fit(&self.blocks, &self.values, 2 * rows.count)
        fit(&self.blocks, &self.scratch, n)
        cdef double* sizes = self.values + rows.count
        for i in range(rows.count):
            multipliers[i] = size = 0
            if active[i]:
                for k in range(rows.start[i], rows.start[i + 1]):
                    size = max(size, fabs(rows.value[k] * unit[rows.column[k]]))
            if size > 0:
                self.order[count], sizes[count] = i, size
                count += 1
        fit(&self.blocks, &self.matrix, count * count)
        for i in range(count):
            gram = self.matrix + i * count
            clear(self.scratch, n)
            for k in range(rows.start[self.order[i]], rows.start[self.order[i] + 1]):
                j = rows.column[k]
                self.scratch[j] = rows.value[k] * unit[j] / sizes[i] * unit[j]
            for j in range(i + 1):
                gram[j] = row_dot(rows, self.order[j], self.scratch) / sizes[j]
            gram[i] += RIDGE
            self.values[i] = dot(self.scratch, model.gradient, n)
            count_arithmetic(self.qp, n + (i + 1) * (3 + rows.entries // rows.count))
        if not cholesky(self.qp, self.matrix, count, NULL):
            return 0
        for i in range(count):
            gram = self.matrix + i * count
            self.values[i] = (self.values[i] - dot(gram, self.values, i)) / gram[i]
        for i in range(count - 1, -1, -1):
            self.values[i] /= self.matrix[i * count + i]
            add_multiple(self.values, -self.values[i], self.matrix + i * count, i)
            multipliers[self.order[i]] = -self.values[i] / sizes[i]
        return 0


cdef bint load_block(
    Subproblem self, const double* hessian, const double* unit, Py_ssize_t n,
    const Py_ssize_t* index, Py_ssize_t size,
) noexcept nogil:
    """False if an entry is not finite."""
    cdef Py_ssize_t i, j
    cdef double total = 0
    for i in range(size):
        for j in range(size):
            self.matrix[i * size + j] = hessian[index[i] * n + index[j]] * (
                unit[index[i]] * unit[index[j]]
            )
            total += 0 * self.matrix[i * size + j]
    return total == 0


cdef int convexify_block(
    Subproblem self, double* hessian, const double* unit, Py_ssize_t n, const Py_ssize_t* index,
    Py_ssize_t size,
) except -1 nogil:
    cdef Py_ssize_t i, j, k
    cdef double* vector
    cdef double* entry = hessian + index[0] * (n + 1)
    fit(&self.blocks, &self.matrix, size * size)
    if not load_block(self, hessian, unit, n, index, size):
        for i in range(size * size):
            hessian[index[i // size] * n + index[i % size]] = 0
        return 0
    if size == 1:
        entry[0] = max(entry[0], -REFLECTED * entry[0])
        return 0
    for i in range(size):
        self.matrix[i * (size + 1)] *= 1 + 0.1 * CURVATURE_NOISE
    if cholesky(self.qp, self.matrix, size, NULL):
        return 0
    load_block(self, hessian, unit, n, index, size)
    self.decompose(size)
    clear(self.matrix, size * size)
    for k in range(size):
        vector = self.vectors + k * size
        if self.values[k] < 0:
            for i in range(size):
                add_multiple(self.matrix + i * size, self.values[k] * vector[i], vector, i + 1)
    for i in range(size):
        for j in range(i + 1):
            entry = hessian + index[i] * n + index[j]
            entry[0] -= (1 + REFLECTED) * self.matrix[i * size + j] / (
                unit[index[i]] * unit[index[j]]
            )
            hessian[index[j] * n + index[i]] = entry[0]
    return count_arithmetic(self.qp, size * size * (5 + size // 8))


cdef inline double radius_of(const QuadraticModel* model, Py_ssize_t j) noexcept nogil:
    return max(-model.low[j], model.high[j])


cdef bint can_violate(const QuadraticModel* model, const Rows* rows, Py_ssize_t row) noexcept nogil:
    """Whether the row depends on the step, and some step in the region misses it."""
    cdef double least = 0, most = 0, at_low, at_high
    cdef Py_ssize_t k
    for k in range(rows.start[row], rows.start[row + 1]):
        at_low = rows.value[k] * model.low[rows.column[k]]
        at_high = rows.value[k] * model.high[rows.column[k]]
        least, most = least + min(at_low, at_high), most + max(at_low, at_high)
    return least < most and (least < rows.lower[row] or most > rows.upper[row])


cdef bint scaled_program(
    Subproblem self, const QuadraticModel* model, const Rows* rows
) except -1 nogil:
    """Write the program, and start it."""
    cdef Py_ssize_t i, j, k, n = model.n
    cdef double largest = 0, curvature = 0, unit, size
    cdef Rows* scaled = &self.qp.rows
    self.qp.resize(n)
    fit(&self.blocks, &self.scratch, 2 * n)
    fit(&self.blocks, &self.origin, rows.count + n)
    cdef double* hessian = self.qp.hessian
    cdef double* radius = self.scratch
    cdef double* slope = self.scratch + n
    for i in range(n):
        radius[i] = radius_of(model, i)
        slope[i] = max(model.scale[i], fabs(model.gradient[i])) * radius[i]
        largest = max(largest, slope[i])
        curvature = max(curvature, model.hessian[i * n + i] * (radius[i] * radius[i]))
    unit = max(LEAST_UNIT * curvature, largest)
    unit = unit if unit != 0 else 1
    for i in range(n):
        size = radius[i] / unit
        for j in range(i + 1):
            hessian[i * n + j] = model.hessian[i * n + j] * radius[j] * size
        hessian[i * n + i] += (
            DAMPING * max(slope[i] / unit, LEAST_SLOPE) + CURVATURE_NOISE * (curvature / unit)
        )
        self.qp.gradient[i] = model.gradient[i] * size
        self.qp.low[i], self.qp.high[i] = model.low[i] / radius[i], model.high[i] / radius[i]
    reset_rows(&self.qp.blocks, scaled, rows.count, rows.entries)
    for i in range(rows.count):
        if can_violate(model, rows, i):
            size, self.origin[scaled.count] = 0, i
            for k in range(rows.start[i], rows.start[i + 1]):
                add_entry(scaled, rows.column[k], rows.value[k] * radius[rows.column[k]])
                size = max(size, fabs(scaled.value[scaled.entries - 1]))
            if size > 0:
                end_scaled_row(scaled, rows.lower[i], rows.upper[i], size)
            else:
                abandon_row(scaled)
    for j in range(n):
        self.origin[scaled.count + j] = rows.count + j
    count_arithmetic(self.qp, 8 * rows.entries + n * (n + 30))
    return self.qp.start()


cdef void read_step(Subproblem self, const QuadraticModel* model, double* step) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(model.n):
        step[j] = clamp(self.qp.x[j] * radius_of(model, j), model.low[j], model.high[j])
