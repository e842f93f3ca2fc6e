"""The Hessians' pattern, and their symmetric rank-one update B += r rᵀ / (rᵀ s).

Here s is a step, y the change that it made to the gradient, and r = y − B s the residual.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdlib cimport free
from libc.string cimport memcmp

from expcore._base._blocks cimport Arena, doubles, indices, zeros
from expcore._base._memory cimport resize
from expcore._base._vectors cimport add_multiple, dot
from expcore._smooth._derivatives._derivatives cimport Derivatives, may_change

# A block this small learns its entries sooner than it would unlearn a guess.
cdef const Py_ssize_t SMALL_BLOCK = 3
# A block that overestimates the curvature this much was learnt somewhere else.
cdef const double STALE = 0.2
# Over a step with a squared length below this, the change is mostly the differences' own error.
cdef const double LEAST_SQUARED_STEP = 1e-12
# A rank-one update divides by the cosine between the step and the residual. A lower limit on it
# allows more exact updates, and more wild ones.
cdef const double LEAST_COSINE = 1e-3
cdef const double EXPLAINED = 3  # a residual within so many standard errors teaches nothing
cdef const Py_ssize_t MOST_HESSIAN_ENTRIES = 2**23  # of all rows: 64 MB


@cython.final
cdef class Curvature(Arena):
    def __init__(self, Derivatives derivatives):
        cdef Py_ssize_t n = derivatives.n
        self.derivatives, self.caller, self.revision = derivatives, derivatives.evaluator.caller, -1
        self.hessians = <Hessian*>zeros(&self.blocks, (derivatives.width + 1) * sizeof(Hessian))
        # Ends the list, as `derivatives` may be freed first.
        self.hessians[derivatives.width].size = -1
        self.sizes = indices(&self.blocks, derivatives.width + n)
        self.step = doubles(&self.blocks, 4 * n)
        self.change, self.unit, self.residual = self.step + n, self.step + 2 * n, self.step + 3 * n

    def __dealloc__(self):
        while self.hessians and self.hessians.size >= 0:
            free(self.hessians.entries)
            self.hessians += 1

    cdef int learn(
        self, const double* x, const double* earlier_x, const double* jacobian,
        const double* earlier_jacobian, const double* unit,
    ) except -1 nogil:
        cdef Py_ssize_t i, j, k, n = self.derivatives.n
        if self.revision != self.derivatives.revision:
            follow_pattern(self)
        for i in range(self.derivatives.width):
            for k in range(self.hessians[i].size):
                j = self.hessians[i].variables[k]
                self.step[k], self.unit[k] = x[j] - earlier_x[j], unit[j]
                self.change[k] = jacobian[i * n + j] - earlier_jacobian[i * n + j]
            if self.hessians[i].size and not is_explained(self, i):
                update_hessian(self.hessians + i, self.step, self.change, self.unit, self.residual)
                self.caller.arithmetic += 30 + self.hessians[i].size * (20 + self.hessians[i].size)
        return 0

    cdef void add_to(
        self, double* total, Py_ssize_t size, const Py_ssize_t* place, double f_weight,
        const double* row_weights,
    ) noexcept nogil:
        cdef Py_ssize_t i, j, k, row, column
        cdef double weight
        cdef Hessian* hessian
        for i in range(self.derivatives.width):
            hessian, weight = self.hessians + i, row_weights[i - 1] if i else f_weight
            if weight == 0:
                continue
            for j in range(hessian.size):
                row = place[hessian.variables[j]]
                self.caller.arithmetic += 2 * j
                if row < 0:
                    continue
                for k in range(j + 1):
                    column = place[hessian.variables[k]]
                    if column >= 0:
                        total[row * size + column] += weight * hessian.entries[j * hessian.size + k]
                        total[column * size + row] = total[row * size + column]


cdef bint is_explained(Curvature self, Py_ssize_t function) noexcept nogil:
    """Whether the slopes' errors may be all that the Hessian has missed of their change."""
    cdef Hessian* hessian = self.hessians + function
    cdef const double* errors = self.derivatives.error + function * self.derivatives.n
    cdef Py_ssize_t k
    cdef double squares = 0, error = 0
    if not self.derivatives.relative_noise:
        return False
    for k in range(hessian.size):
        squares += (
            (self.change[k] - dot(hessian.entries + k * hessian.size, self.step, hessian.size))
            * self.unit[k]
        )**2
        error += (errors[hessian.variables[k]] * self.unit[k])**2
    return squares < EXPLAINED**2 * error


cdef int follow_pattern(Curvature self) except -1 nogil:
    """Give each function its nonlinear variables. If too many rows are dense, those get none."""
    cdef Py_ssize_t i, j, size, entries, width = self.derivatives.width
    cdef Py_ssize_t densest = self.derivatives.n
    cdef Py_ssize_t* variables = self.sizes + width
    for i in range(width):
        self.sizes[i] = 0
        for j in range(self.derivatives.n):
            self.sizes[i] += may_change(self.derivatives, i, j)
    while True:
        entries = 0
        for i in range(1, width):
            entries += self.sizes[i] * self.sizes[i] if self.sizes[i] < densest else 0
        if entries <= MOST_HESSIAN_ENTRIES:
            break
        densest -= 1
    for i in range(width):
        if i and self.sizes[i] == densest and entries + densest * densest <= MOST_HESSIAN_ENTRIES:
            entries += densest * densest
        elif i and self.sizes[i] >= densest:
            self.sizes[i] = 0
        size = 0
        if self.sizes[i]:
            for j in range(self.derivatives.n):
                variables[size] = j
                size += may_change(self.derivatives, i, j)
        if size != self.hessians[i].size or (
            size and memcmp(variables, self.hessians[i].variables, size * sizeof(Py_ssize_t))
        ):
            reshape_hessian(self.hessians + i, variables, size)
    self.revision = self.derivatives.revision
    self.caller.arithmetic += 3 * width * self.derivatives.n
    return 0


cdef int reshape_hessian(Hessian* hessian, Py_ssize_t* variables, Py_ssize_t size) except -1 nogil:
    """Entries that both patterns have are kept. `variables` is overwritten."""
    cdef Hessian new = Hessian(size, NULL, NULL, hessian.started)
    cdef Py_ssize_t j, k, old = 0
    resize(&new.entries, (size + 1) * size, sizeof(double))
    new.variables = <Py_ssize_t*>(new.entries + size * size)
    for j in range(size):
        new.variables[j] = variables[j]
        while old < hessian.size and hessian.variables[old] < variables[j]:
            old += 1
        variables[j] = old if old < hessian.size and hessian.variables[old] == variables[j] else -1
    for j in range(size):
        for k in range(size):
            new.entries[j * size + k] = 0 if min(variables[j], variables[k]) < 0 else (
                hessian.entries[variables[j] * hessian.size + variables[k]]
            )
    free(hessian.entries)
    hessian[0] = new
    return 0


cdef void update_hessian(
    Hessian* hessian, const double* step, const double* change, const double* unit, double* residual
) noexcept nogil:
    cdef Py_ssize_t j, k, size = hessian.size
    cdef double* block = hessian.entries
    cdef double length = 0, observed = 0, expected = 0, squares = 0, pivot = 0, factor = 1
    for j in range(size):
        residual[j] = 0
        if unit[j] > 0:
            length += (step[j] / unit[j])**2
            observed += step[j] * change[j]
            residual[j] = dot(block + j * size, step, size)
            expected += step[j] * residual[j]
    if not (length > LEAST_SQUARED_STEP and fabs(observed) < INFINITY):
        return
    if size > SMALL_BLOCK and not hessian.started:
        for j in range(size):
            if unit[j] > 0:
                block[j * size + j] = 0.5 * observed / length / unit[j]**2
                residual[j] = block[j * size + j] * step[j]
    elif size > 1 and expected != 0 and 0 < observed / expected < STALE:
        factor = sqrt(observed / expected)
    hessian.started = True
    for j in range(size):
        if unit[j] > 0:
            residual[j] = change[j] - factor * residual[j]
            squares += (residual[j] * unit[j])**2
            pivot += residual[j] * step[j]
    if not 0 < squares < INFINITY:
        return
    if fabs(pivot) > LEAST_COSINE * sqrt(squares * length):
        if factor != 1:
            for j in range(size * size):
                block[j] *= factor
        for j in range(size):
            add_multiple(block + j * size, residual[j] / pivot, residual, size)
        return
    # Rank one would blow up, as it does for x·y along an axis. Powell's rank two cannot.
    for j in range(size):
        if unit[j] > 0:
            for k in range(size):
                factor = residual[k] * step[j] / unit[j]**2 / length
                block[j * size + k] += factor
                block[k * size + j] += factor
