"""Gradients that need no differences: those of a function that has behaved as a quadratic.

Its gradient is affine: g(a + Σ t_k s_k) = g(a) + Σ t_k y_k, where y_k = g(a + s_k) − g(a). So once
the steps s_k from an anchor a span the way to a point, the gradient there follows.
"""

from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memset

from expcore._base._blocks cimport fit
from expcore._base._vectors cimport add_multiple, copy, dot
from expcore._evaluation._reading cimport values_of, x_of

# In natural units. A shorter step out of the span would magnify the differences' errors too
# much to learn from, and one within `IN_SPAN` changes the slopes no more than they do.
cdef const double LEAST_NEW_LENGTH = 1e-2, IN_SPAN = 1e-7
cdef const double TRAPEZOID_ERROR = 1e-5  # of the terms' size; the differences explain this much
cdef const double ROUNDING_IN_SLOPES = 1e-8  # of a function's size, over a step of about a unit
cdef const Py_ssize_t MOST_SECANT_ENTRIES = 2**22  # of all functions, were each as large


cdef void predict_slopes(Derivatives self) noexcept nogil:
    """Write the changing entries of each function that allows it, and flag it as `predicted`."""
    cdef Py_ssize_t i, k
    cdef Secants* model
    for i in range(self.width):
        model = self.secants + i
        model.predicted = (
            model.rank and is_in_use(self, i) and split_step(self, model) <= IN_SPAN
            and trapezoid_error(self, i, model.slopes) <= 0
        )
        if model.predicted:
            for k in range(model.size):
                self.entries[i * self.n + model.variables[k]] = model.slopes[k]


cdef int learn_secants(Derivatives self) except -1 nogil:
    """Take in the slopes that were just measured."""
    cdef Py_ssize_t i, k, seen
    cdef Secants* model
    cdef double outside, error
    memset(self.is_current, 0, self.n)
    for k in range(self.count):
        self.is_current[self.columns[k]] = True
    for i in range(self.width):
        model = self.secants + i
        if model.predicted or model.is_refuted:
            continue
        if model.revision != self.revision:
            follow_variables(self, i)
        seen = 0
        for k in range(model.size):
            seen += self.is_current[model.variables[k]]
            self.scratch[k] = self.entries[i * self.n + model.variables[k]]
        if not 0 < seen == model.size:
            continue
        if model.anchor < 0:
            set_anchor(self, model)
            continue
        error = trapezoid_error(self, i, self.scratch)
        model.is_refuted = 0 < error < INFINITY
        if error <= 0:
            outside = split_step(self, model)
            if outside >= LEAST_NEW_LENGTH and model.rank < model.size:
                add_secant(self, model, outside)
            elif outside <= IN_SPAN and trapezoid_error(self, i, model.slopes) > 0:
                set_anchor(self, model)  # errors have piled up
    return 0


cdef inline bint is_in_use(Derivatives self, Py_ssize_t function) noexcept nogil:
    cdef Secants* model = self.secants + function
    return not model.is_refuted and model.revision == self.revision


cdef int follow_variables(Derivatives self, Py_ssize_t function) except -1 nogil:
    """Begin anew if the function has gained a nonlinear variable. It never loses one."""
    cdef Secants* model = self.secants + function
    cdef Py_ssize_t j, size = 0
    for j in range(self.n):
        size += self.varies[function * self.n + j]
    model.revision, model.is_refuted = self.revision, size * size * self.width > MOST_SECANT_ENTRIES
    if size == model.size or model.is_refuted:
        return 0
    fit(&self.blocks, &model.variables, size)
    fit(&self.blocks, &model.unit, 4 * size)
    model.first, model.step = model.unit + size, model.unit + 2 * size
    model.slopes = model.unit + 3 * size
    model.size, model.rank, model.anchor = 0, 0, -1
    for j in range(self.n):
        if self.varies[function * self.n + j]:
            model.variables[model.size] = j
            model.size += 1
    return 0


cdef void set_anchor(Derivatives self, Secants* model) noexcept nogil:
    cdef Py_ssize_t k
    model.anchor, model.rank = self.point, 0
    for k in range(model.size):
        model.unit[k] = unit_at(self.evaluator, self.x, model.variables[k])
        model.first[k] = self.scratch[k]


cdef double split_step(Derivatives self, Secants* model) noexcept nogil:
    """Predict the gradient from the step's part in the span. Return the length of the rest."""
    cdef const double* anchor = x_of(self.store, model.anchor)
    cdef Py_ssize_t k, size = model.size
    cdef double along
    for k in range(size):
        model.step[k] = (self.x[model.variables[k]] - anchor[model.variables[k]]) / model.unit[k]
    copy(model.slopes, model.first, size)
    for k in range(model.rank):
        along = dot(model.pairs + 2 * k * size, model.step, size)
        add_multiple(model.step, -along, model.pairs + 2 * k * size, size)
        add_multiple(model.slopes, along, model.pairs + (2 * k + 1) * size, size)
    self.evaluator.caller.arithmetic += model.rank * (20 + 2 * size)
    return sqrt(dot(model.step, model.step, size))


cdef int add_secant(Derivatives self, Secants* model, double outside) except -1 nogil:
    cdef Py_ssize_t k, size = model.size
    fit(&self.blocks, &model.pairs, 2 * (model.rank + 1) * size)
    cdef double* pair = model.pairs + 2 * model.rank * size
    for k in range(size):
        pair[k] = model.step[k] / outside
        pair[size + k] = (self.scratch[k] - model.slopes[k]) / outside
    model.rank += 1
    return 0


cdef double trapezoid_error(
    Derivatives self, Py_ssize_t function, const double* slopes
) noexcept nogil:
    """By how much the trapezoid rule, which is exact for a quadratic, misses the change in value
    since the anchor, beyond its tolerance. It is inf if that is unknown."""
    cdef Secants* model = self.secants + function
    cdef const double* anchor = x_of(self.store, model.anchor)
    cdef double before = values_of(self.store, model.anchor)[function]
    cdef double rest = self.values[function] - before, size = 0, near, far
    cdef double rounding = fabs(self.values[function]) + fabs(before)
    cdef Py_ssize_t j, k = 0
    for j in range(self.n):
        if self.varies[function * self.n + j]:
            near, far = slopes[k], model.first[k]
            k += 1
        elif self.measured[j] < 2 and self.x[j] != anchor[j]:
            return INFINITY
        else:
            near = far = self.known[function * self.n + j]
        rest -= 0.5 * (near + far) * (self.x[j] - anchor[j])
        size += (fabs(near) + fabs(far)) * fabs(self.x[j] - anchor[j])
        rounding += fabs(near * self.x[j])
    self.evaluator.caller.arithmetic += 4 * self.n
    return fabs(rest) - TRAPEZOID_ERROR * size - ROUNDING_IN_SLOPES * rounding
