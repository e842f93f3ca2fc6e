"""Exact Jacobians, and the choice of differences for the rest. The .pxd states the problem."""

cimport cython
from libc.math cimport INFINITY, fabs, isnan
from libc.stdint cimport uint64_t, uint8_t
from libc.string cimport memset

from expcore._base._blocks cimport Arena, doubles, fit, flags, indices, zeros
from expcore._base._numbers cimport numbers_at
from expcore._base._random cimport uniform
from expcore._base._vectors cimport clear, copy
from expcore._domain._polytope cimport Projector
from expcore._evaluation._evaluator cimport Evaluator
from expcore._evaluation._reading cimport can_slide, half_width, id_of, unit_step, values_of, x_of
from expcore._functions._function cimport Function
from expcore._functions._tape cimport Tape
from expcore._smooth._qp cimport Subproblem

import numpy as np

include "_differences.pxi"
include "_quadratics.pxi"
include "_noise.pxi"
include "_noisy_differences.pxi"

# In half-widths: a wide range hints at a large scale, and a step must stay local in a narrow one.
cdef const double LEAST_SCALE = 1e-4, LONGEST_STEP = 1e-2
cdef const double CLOSE_BY = 1e-8  # of half a range


@cython.final
cdef class Derivatives(Arena):
    def __init__(self, Evaluator evaluator, Projector projector, tuple jacobians):
        cdef Py_ssize_t k, n = evaluator.n, width = evaluator.store.width
        cdef uint64_t random = 0
        self.evaluator, self.store, self.n, self.width = evaluator, evaluator.store, n, width
        self.polytope, self.projector, self.jacobians = evaluator.polytope, projector, jacobians
        self.subproblem, self.suspects_noise = Subproblem(evaluator.caller), True
        self.is_exact = None not in jacobians[evaluator.has_gradient:]
        self.unit_steps = not evaluator.relax
        self.tapes = <void**>zeros(&self.blocks, len(jacobians) * sizeof(void*))
        for k in range(len(jacobians)):
            if isinstance(jacobians[k], Tape):
                self.tapes[k] = <void*>jacobians[k]
            else:
                self.needs_python |= jacobians[k] is not None
        self.known = doubles(&self.blocks, 3 * width * n)
        self.varies = flags(&self.blocks, width * n)
        self.error, self.mean = self.known + width * n, self.known + 2 * width * n
        self.noise_levels = <NoiseLevel*>zeros(&self.blocks, width * sizeof(NoiseLevel))
        self.intervals, self.line = doubles(&self.blocks, n), doubles(&self.blocks, n)
        self.other_steps, self.curvatures = doubles(&self.blocks, n), doubles(&self.blocks, n)
        self.measured, self.is_nonlinear = flags(&self.blocks, n), flags(&self.blocks, n)
        self.x, self.values = doubles(&self.blocks, n), doubles(&self.blocks, width)
        self.steps, self.check_weights = doubles(&self.blocks, n), doubles(&self.blocks, n)
        self.columns, self.groups = indices(&self.blocks, n), indices(&self.blocks, n)
        self.order, self.ids = indices(&self.blocks, 2 * n), indices(&self.blocks, 2 * n)
        self.taken = flags(&self.blocks, 0 if self.is_exact else width * n)
        self.secants = <Secants*>zeros(&self.blocks, width * sizeof(Secants))
        self.unchecked_until = indices(&self.blocks, width)
        self.is_current = flags(&self.blocks, n)
        for k in range(n):
            self.check_weights[k], self.is_nonlinear[k] = 0.5 + 0.5 * uniform(&random), True

    cdef const double* at(self, Py_ssize_t point, const uint8_t* wanted) except NULL nogil:
        cdef Jacobian* jacobian = cached_jacobian(self, point)
        cdef Py_ssize_t j
        self.count = 0
        for j in range(self.n):
            if jacobian.done[j]:
                continue
            if self.is_exact or (wanted[j] and can_slide(self.evaluator, j)):
                self.columns[self.count] = j
                self.count += 1
        if self.count:
            self.point, self.entries = point, jacobian.entries
            copy(self.x, x_of(self.store, point), self.n)
            copy(self.values, values_of(self.store, point), self.width)
            if not self.is_exact:
                differences(self)
            exact_rows(self)
            if self.is_exact:
                learn_entries(self, NULL)
            for j in range(self.count):
                jacobian.done[self.columns[j]] = True
        return jacobian.entries


cdef int differences(Derivatives self) except -1 nogil:
    cdef Py_ssize_t j, k
    cdef double half, size
    fit(&self.blocks, &self.points, max(2 * self.count, NOISE_POINTS) * self.n)
    fit(&self.blocks, &self.scratch, 4 * self.n + self.width)
    review_noise(self)
    if self.relative_noise:
        return noisy_differences(self)
    for k in range(self.count):
        j = self.columns[k]
        half = half_width(self.evaluator, j)
        size = FINE_STEP * max(min(half, 1.0), LEAST_SCALE * half, fabs(self.x[j]))
        size = 1 if takes_unit_steps(self, j) else min(size, LONGEST_STEP * half)
        if self.x[j] > self.evaluator.lower[j] + half:  # toward the farther bound
            size = -size
        if takes_unit_steps(self, j):
            size = unit_step(self.evaluator, j, self.x[j], size)
        self.steps[j] = (self.x[j] + size) - self.x[j]
    if self.polytope.has_kept and not stencil_is_allowed(self):
        return projected_differences(self)
    predict_slopes(self)
    measure_unpredicted(self)
    return learn_secants(self)


cdef Jacobian* cached_jacobian(Derivatives self, Py_ssize_t point) except NULL nogil:
    """The Jacobian at the point, or else an empty one in place of the oldest."""
    cdef Jacobian* known
    cdef Jacobian* oldest = self.recent
    cdef Py_ssize_t k
    self.asked += 1
    for k in range(CACHED_JACOBIANS):
        known = self.recent + k
        if known.asked_at and known.point == point:
            known.asked_at = self.asked
            return known
        if known.asked_at < oldest.asked_at:
            oldest = known
    fit(&self.blocks, &oldest.entries, self.width * self.n)
    fit(&self.blocks, &oldest.done, self.n // 8 + 1)
    clear(oldest.entries, self.width * self.n)
    memset(oldest.done, 0, self.n)
    oldest.point, oldest.asked_at = point, self.asked
    return oldest


cdef int exact_rows(Derivatives self) except -1 nogil:
    cdef Py_ssize_t k, i, outputs, n = self.n
    cdef double* rows = self.entries
    cdef double* values
    for k in range(self.evaluator.caller.function_count):
        outputs = (<Function>self.evaluator.caller.pointers[k]).outputs
        if k == 0 and not self.tapes[0]:
            outputs = 1
            if self.evaluator.has_gradient:
                given_gradient(self)
        elif self.tapes[k]:
            fit(&self.blocks, &self.scratch, n + outputs + (<Tape>self.tapes[k]).work_size)
            values = self.scratch
            copy(values, self.x, n)
            if self.evaluator.listed is not None:
                self.evaluator.listed.to_values(values, values)
            (<Tape>self.tapes[k]).call(values, values + n, values + n + outputs)
            for i in range(outputs):
                (<Tape>self.tapes[k]).gradient(i, rows + i * n, values + n + outputs)
            self.evaluator.caller.arithmetic += 8 * (<Tape>self.tapes[k]).size + 4 * outputs * n
            finish_rows(self, rows, outputs)
        elif self.needs_python:
            with gil:
                python_rows(self, self.jacobians[k], rows, outputs)
        rows += outputs * n
    return 0


cdef int given_gradient(Derivatives self) except -1 nogil:
    """A point that came with none, as a known one may, takes that of a point close by."""
    cdef Py_ssize_t j, point = self.point, n = self.n
    for j in range(n):
        if not isnan(self.store.slopes[point * n + j]):
            break
    else:
        for j in range(n):
            self.entries[j] = CLOSE_BY * half_width(self.evaluator, j)
            self.entries[j] *= 1 if self.x[j] < self.evaluator.upper[j] else -1
            self.entries[j] += self.x[j]
        point = id_of(self.evaluator, self.entries)
    copy(self.entries, self.store.slopes + point * n, n)
    finish_rows(self, self.entries, 1)
    return 0


cdef int python_rows(Derivatives self, jacobian, double* rows, Py_ssize_t outputs) except -1:
    if jacobian is None:
        return 0
    x = np.array(numbers_at(self.x, self.n))
    if self.evaluator.listed is not None:
        x = self.evaluator.listed.values(x)
    entries = jacobian(x)
    if entries is None:  # it raised, and was caught: any finite differences stay
        return 0
    cdef const double[:, ::1] block = np.ascontiguousarray(entries, float)
    if block.shape[0] != outputs or block.shape[1] != self.n:
        raise ValueError(f"a constraint has {outputs} rows, but its jac has {block.shape[0]}")
    if outputs:
        copy(rows, &block[0, 0], outputs * self.n)
        finish_rows(self, rows, outputs)
    return 0


cdef void finish_rows(Derivatives self, double* rows, Py_ssize_t outputs) noexcept nogil:
    cdef Py_ssize_t k
    if self.evaluator.listed is not None:
        self.evaluator.listed.chain(self.x, rows, outputs)
    for k in range(outputs * self.n):
        rows[k] = rows[k] if fabs(rows[k]) < INFINITY else 0
