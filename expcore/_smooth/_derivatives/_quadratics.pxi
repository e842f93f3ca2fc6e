"""Slopes that need no differences: those of a function that has behaved as a quadratic.

Its gradient is affine. So once steps from an anchor span the way to a point, the gradients
measured at their ends give the one there.
"""

from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memset

from expcore._base._blocks cimport fit
from expcore._base._vectors cimport add_multiple, copy, dot
from expcore._evaluation._reading cimport values_of, x_of

# In natural units. A shorter step out of the span would magnify the differences' errors too
# much to learn from, and one within `IN_SPAN` changes the slopes no more than they do.
cdef const double LEAST_NEWS = 1e-2, IN_SPAN = 1e-7
cdef const double TRAPEZOID_ERROR = 1e-5  # of the terms' size; the differences explain this much
cdef const double ROUNDING_IN_SLOPES = 1e-8  # of a function's size, over a step of about a unit
cdef const Py_ssize_t MOST_SPAN_ENTRIES = 2**22  # of all functions, were each as large


cdef void predict_slopes(Derivatives self) noexcept nogil:
    """Write the changing entries of each function that allows it, and flag it as `predicted`."""
    cdef Py_ssize_t i, k
    cdef Span* span
    for i in range(self.width):
        span = self.spans + i
        span.predicted = (
            span.rank and is_in_use(self, i) and split_step(self, span) <= IN_SPAN
            and trapezoid_miss(self, i, span.slopes) <= 0
        )
        if span.predicted:
            for k in range(span.size):
                self.entries[i * self.n + span.variables[k]] = span.slopes[k]


cdef int learn_spans(Derivatives self) except -1 nogil:
    """Take in the slopes that were just measured."""
    cdef Py_ssize_t i, k, seen
    cdef Span* span
    cdef double outside, miss
    memset(self.in_hand, 0, self.n)
    for k in range(self.count):
        self.in_hand[self.columns[k]] = True
    for i in range(self.width):
        span = self.spans + i
        if span.predicted or span.is_refuted:
            continue
        if span.revision != self.revision:
            follow_variables(self, i)
        seen = 0
        for k in range(span.size):
            seen += self.in_hand[span.variables[k]]
            self.scratch[k] = self.entries[i * self.n + span.variables[k]]
        if not 0 < seen == span.size:
            continue
        if span.anchor < 0:
            set_anchor(self, span)
            continue
        miss = trapezoid_miss(self, i, self.scratch)
        span.is_refuted = 0 < miss < INFINITY
        if miss <= 0:
            outside = split_step(self, span)
            if outside >= LEAST_NEWS and span.rank < span.size:
                widen_span(self, span, outside)
            elif outside <= IN_SPAN and trapezoid_miss(self, i, span.slopes) > 0:
                set_anchor(self, span)  # errors have piled up
    return 0


cdef inline bint is_in_use(Derivatives self, Py_ssize_t function) noexcept nogil:
    cdef Span* span = self.spans + function
    return not span.is_refuted and span.revision == self.revision


cdef int follow_variables(Derivatives self, Py_ssize_t function) except -1 nogil:
    """Begin anew if the function has gained a nonlinear variable. It never loses one."""
    cdef Span* span = self.spans + function
    cdef Py_ssize_t j, size = 0
    for j in range(self.n):
        size += self.varies[function * self.n + j]
    span.revision, span.is_refuted = self.revision, size * size * self.width > MOST_SPAN_ENTRIES
    if size == span.size or span.is_refuted:
        return 0
    fit(&self.blocks, &span.variables, size)
    fit(&self.blocks, &span.unit, 4 * size)
    span.first, span.step = span.unit + size, span.unit + 2 * size
    span.slopes = span.unit + 3 * size
    span.size, span.rank, span.anchor = 0, 0, -1
    for j in range(self.n):
        if self.varies[function * self.n + j]:
            span.variables[span.size] = j
            span.size += 1
    return 0


cdef void set_anchor(Derivatives self, Span* span) noexcept nogil:
    cdef Py_ssize_t k
    span.anchor, span.rank = self.point, 0
    for k in range(span.size):
        span.unit[k] = unit_at(self.evaluator, self.x, span.variables[k])
        span.first[k] = self.scratch[k]


cdef double split_step(Derivatives self, Span* span) noexcept nogil:
    """Set the slopes from the step's part in the span. Keep the rest, and return its length."""
    cdef const double* anchor = x_of(self.store, span.anchor)
    cdef Py_ssize_t k, size = span.size
    cdef double along
    for k in range(size):
        span.step[k] = (self.x[span.variables[k]] - anchor[span.variables[k]]) / span.unit[k]
    copy(span.slopes, span.first, size)
    for k in range(span.rank):
        along = dot(span.pairs + 2 * k * size, span.step, size)
        add_multiple(span.step, -along, span.pairs + 2 * k * size, size)
        add_multiple(span.slopes, along, span.pairs + (2 * k + 1) * size, size)
    self.evaluator.caller.arithmetic += span.rank * (20 + 2 * size)
    return sqrt(dot(span.step, span.step, size))


cdef int widen_span(Derivatives self, Span* span, double outside) except -1 nogil:
    cdef Py_ssize_t k, size = span.size
    fit(&self.blocks, &span.pairs, 2 * (span.rank + 1) * size)
    cdef double* pair = span.pairs + 2 * span.rank * size
    for k in range(size):
        pair[k] = span.step[k] / outside
        pair[size + k] = (self.scratch[k] - span.slopes[k]) / outside
    span.rank += 1
    return 0


cdef double trapezoid_miss(
    Derivatives self, Py_ssize_t function, const double* slopes
) noexcept nogil:
    """By how much the change from the anchor passes what mean slopes give; inf if that is unknown.

    For a quadratic, they give it exactly.
    """
    cdef Span* span = self.spans + function
    cdef const double* anchor = x_of(self.store, span.anchor)
    cdef double before = values_of(self.store, span.anchor)[function]
    cdef double rest = self.values[function] - before, size = 0, near, far
    cdef double rounding = fabs(self.values[function]) + fabs(before)
    cdef Py_ssize_t j, k = 0
    for j in range(self.n):
        if self.varies[function * self.n + j]:
            near, far = slopes[k], span.first[k]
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
