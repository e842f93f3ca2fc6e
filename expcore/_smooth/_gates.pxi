"""A local solve among nonlinear rows that have keep_feasible.

A point outside them is refused, and costs nothing. But it still tells their values.
"""

from libc.math cimport INFINITY, fabs

from expcore._base._vectors cimport clamp, copy
from expcore._evaluation._reading cimport id_of, values_of, x_of
from expcore._smooth._derivatives._derivatives cimport natural_unit
from expcore._smooth._rows cimport row_dot

cdef const int MOST_TRIES = 8
cdef const double FIRST_OVERSHOOT = 0.03  # of the excess; it doubles with each refusal
cdef const double GATE_STEP = 1e-7  # of the differences, in natural units


cdef inline double kept_excess(Descent self, Py_ssize_t point, Py_ssize_t row) noexcept nogil:
    """Of a nonlinear row at a refused point; 0 if it is met, not kept, or unknown."""
    cdef double value = values_of(self.store, point)[1 + row]
    if self.store.called[point] or not (self.evaluator.row_kept[row] and fabs(value) < INFINITY):
        return 0
    return value - clamp(value, self.evaluator.row_lower[row], self.evaluator.row_upper[row])


cdef Py_ssize_t bent_attempt(Descent self) except -1 nogil:
    """The point that the move leads to, once it is bent back. It was aimed by `rows`."""
    cdef Py_ssize_t i, row, point = attempt(self.here, self.move)
    cdef double over, overshoot = FIRST_OVERSHOOT
    cdef bint is_refused
    if not self.evaluator.caller.has_gates:
        return point
    for _ in range(MOST_TRIES):
        is_refused = False
        for row in range(self.evaluator.m):
            i, over = self.here.linear_rows + row, kept_excess(self, point, row)
            if over:
                self.rows[i] = values_of(self.store, point)[1 + row] + overshoot * over
                self.rows[i] -= row_dot(&self.here.slopes, i, self.move)
                is_refused = True
        if not is_refused:
            break
        aim(self.here, self.rows)
        if not self.steps.improve(&self.model, &self.here.slopes, self.move, self.sides):
            break
        point, overshoot = attempt(self.here, self.move), 2 * overshoot
    return point


cdef Py_ssize_t enter_gates(Descent self, Py_ssize_t point) except -1 nogil:
    """From a refused start, Newton's steps on a broken row at a time."""
    cdef Py_ssize_t j, k, near, row = 0, n = self.here.n
    cdef double unit, step, over = 0, square, overshoot = FIRST_OVERSHOOT
    cdef double* x = self.here.scratch
    if not self.evaluator.caller.has_gates:
        return point
    for _ in range(MOST_TRIES):
        for row in range(self.evaluator.m):
            over = kept_excess(self, point, row)
            if over:
                break
        if not over:
            break
        square = 0
        for k in range(self.here.size):
            j = self.here.free[k]
            copy(x, x_of(self.store, point), n)
            unit = natural_unit(x[j], self.here.box_low[j], self.here.box_high[j])
            step = GATE_STEP * (unit if x[j] + GATE_STEP * unit < self.here.box_high[j] else -unit)
            x[j] += step
            near = id_of(self.evaluator, x)
            if self.store.called[near]:
                return near
            step = (kept_excess(self, near, row) - over) / step * unit
            x[j] = x_of(self.store, point)[j]
            if not kept_excess(self, near, row) or (
                x[j] == (self.here.box_low[j] if step * over > 0 else self.here.box_high[j])
            ):
                step = 0
            self.move[k], square = step * unit, square + step * step
        if not 0 < square < INFINITY:
            break
        for k in range(self.here.size):
            x[self.here.free[k]] -= (1 + overshoot) * over * self.move[k] / square
        self.here.projector.project(x, self.here.box_low, self.here.box_high)
        point, overshoot = id_of(self.evaluator, x), 2 * overshoot
    return point
