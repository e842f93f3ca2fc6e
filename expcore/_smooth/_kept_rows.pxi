"""Steps among nonlinear rows that have keep_feasible.

A point outside such a row is refused, and costs nothing. But it still tells the row's value, so a
step can be corrected until it is inside.
"""

from libc.math cimport INFINITY, fabs

from expcore._base._vectors cimport clamp, copy
from expcore._evaluation._reading cimport id_of, values_of, x_of
from expcore._smooth._derivatives._derivatives cimport natural_unit
from expcore._smooth._rows cimport row_dot

cdef const int MOST_TRIES = 8
cdef const double FIRST_OVERSHOOT = 0.03  # of the excess; it doubles with each refusal
cdef const double DIFFERENCE_STEP = 1e-7  # of the differences, in natural units


cdef inline bint solve_subproblem(Sqp self) except -1 nogil:
    return self.subproblem.minimise(&self.model, &self.here.linearised, self.step, self.sides)


cdef inline double kept_excess(Sqp self, Py_ssize_t point, Py_ssize_t row) noexcept nogil:
    """A kept row's signed violation at a refused point; 0 if it is met, not kept, or unknown."""
    cdef double value = values_of(self.store, point)[1 + row]
    if self.store.called[point] or not (self.evaluator.row_kept[row] and fabs(value) < INFINITY):
        return 0
    return value - clamp(value, self.evaluator.row_lower[row], self.evaluator.row_upper[row])


cdef Py_ssize_t corrected_trial(Sqp self) except -1 nogil:
    """The point that the step leads to, after corrections for each kept row that refuses it. `rows`
    holds the values for which the step was computed."""
    cdef Py_ssize_t i, row, point = trial_point(self.here, self.step)
    cdef double outside, overshoot = FIRST_OVERSHOOT
    cdef bint is_refused
    if not self.evaluator.caller.has_gates:
        return point
    for _ in range(MOST_TRIES):
        is_refused = False
        for row in range(self.evaluator.m):
            i, outside = self.here.linear_rows + row, kept_excess(self, point, row)
            if outside:
                self.rows[i] = values_of(self.store, point)[1 + row] + overshoot * outside
                self.rows[i] -= row_dot(&self.here.linearised, i, self.step)
                is_refused = True
        if not is_refused:
            break
        set_row_bounds(self.here, self.rows)
        if not solve_subproblem(self):
            break
        point, overshoot = trial_point(self.here, self.step), 2 * overshoot
    return point


cdef Py_ssize_t restore_kept_rows(Sqp self, Py_ssize_t point) except -1 nogil:
    """From a refused start, Newton's steps on a broken row at a time."""
    cdef Py_ssize_t j, k, near, row = 0, n = self.here.n
    cdef double unit, step, slope, outside = 0, square, overshoot = FIRST_OVERSHOOT
    cdef double* x = self.here.scratch
    if not self.evaluator.caller.has_gates:
        return point
    for _ in range(MOST_TRIES):
        for row in range(self.evaluator.m):
            outside = kept_excess(self, point, row)
            if outside:
                break
        if not outside:
            break
        square = 0
        for k in range(self.here.size):
            j = self.here.free[k]
            copy(x, x_of(self.store, point), n)
            unit = natural_unit(x[j], self.here.box_low[j], self.here.box_high[j])
            step = DIFFERENCE_STEP * unit
            step = step if x[j] + step < self.here.box_high[j] else -step
            x[j] += step
            near = id_of(self.evaluator, x)
            if self.store.called[near]:
                return near
            slope = (kept_excess(self, near, row) - outside) / step * unit
            x[j] = x_of(self.store, point)[j]
            if not kept_excess(self, near, row) or (
                x[j] == (self.here.box_low[j] if slope * outside > 0 else self.here.box_high[j])
            ):
                slope = 0
            self.step[k], square = slope * unit, square + slope * slope
        if not 0 < square < INFINITY:
            break
        for k in range(self.here.size):
            x[self.here.free[k]] -= (1 + overshoot) * outside * self.step[k] / square
        self.here.projector.project(x, self.here.box_low, self.here.box_high)
        point, overshoot = id_of(self.evaluator, x), 2 * overshoot
    return point
