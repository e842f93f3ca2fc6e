"""Linearises the problem at a point, and evaluates steps from there."""

cimport cython
from libc.math cimport fabs

from expcore._base._blocks cimport Arena, doubles, flags, indices
from expcore._base._vectors cimport clamp, clear, clip, copy
from expcore._domain._polytope cimport meets_rows
from expcore._evaluation._reading cimport id_of, values_of, x_of
from expcore._smooth._derivatives._derivatives cimport unit_at
from expcore._smooth._rows cimport Rows, add_entry, end_row, reset_rows

# In natural units; less than the differences' step, so no slope can guide it.
cdef const double SHORTEST_STEP = 1e-9
cdef const double FIXED_WIDTH = 1e-12  # of a variable's size; less leaves differences no digits
# The model is exact in a variable that enters linearly, so that one may go this many radii, up
# to this many natural units.
cdef const double LINEAR_REACH = 1e3, MOST_LINEAR_REACH = 10
# Where a row's gradient vanishes, as that of x·y does at 0, its direction is noise. So a row
# that changes by fewer tolerances than this over a natural unit may use half of its tolerance.
cdef const double VANISHING = 1e3
# In natural units: a solve stays this far inside a kept row, so that the differences fit.
cdef const double KEPT_MARGIN = 3e-8
# A step that ends within this share of its length from a bound, and leaves this share of the
# violation, may have met a pole there. It is worth one more evaluation to find out.
cdef const double NEAR_BOUND = 1e-3, SUSPECT_VIOLATION = 0.5
# That one is at this share of the step, and wins if it leaves under the next of the violation.
cdef const double SHORT_OF_BOUND = 0.9, CLEARLY_LESS = 0.6


@cython.final
cdef class Iterate(Arena):
    def __init__(self, Curvature curvature):
        self.curvature, self.derivatives = curvature, curvature.derivatives
        self.evaluator, self.projector = self.derivatives.evaluator, self.derivatives.projector
        self.store, self.polytope = self.evaluator.store, self.evaluator.polytope
        cdef Py_ssize_t n = self.evaluator.n, rows = self.polytope.rows + self.evaluator.m
        self.n, self.linear_rows, self.row_count = n, self.polytope.rows, rows
        self.box_low, self.box_high = doubles(&self.blocks, n), doubles(&self.blocks, n)
        self.is_free, self.is_linear = flags(&self.blocks, n), flags(&self.blocks, n)
        self.free, self.place = indices(&self.blocks, n), indices(&self.blocks, n)
        self.x, self.unit = doubles(&self.blocks, n), doubles(&self.blocks, n)
        self.room_below, self.room_above = doubles(&self.blocks, n), doubles(&self.blocks, n)
        self.values, self.row_scale = doubles(&self.blocks, rows), doubles(&self.blocks, rows)
        self.lower, self.upper = doubles(&self.blocks, rows), doubles(&self.blocks, rows)
        self.scratch = doubles(&self.blocks, 2 * n)


cdef void set_box(Iterate here, const double* low, const double* high) noexcept nogil:
    cdef Py_ssize_t j
    here.size = 0
    for j in range(here.n):
        here.box_low[j], here.box_high[j], here.free[here.size] = low[j], high[j], j
        here.is_free[j] = 0.5 * high[j] - 0.5 * low[j] > FIXED_WIDTH * max(-low[j], high[j])
        here.place[j] = here.size if here.is_free[j] else -1
        here.size += here.is_free[j]


cdef int go_to(Iterate here, Py_ssize_t point) except -1 nogil:
    cdef const double* jacobian = here.derivatives.at(point, here.is_free)
    cdef const double* x = x_of(here.store, point)
    cdef Py_ssize_t j, k
    clear(here.scratch, here.n)
    for k in range(here.size):
        j = here.free[k]
        here.unit[k] = here.scratch[j] = unit_at(here.evaluator, x, j)
        here.room_below[k], here.room_above[k] = here.box_low[j] - x[j], here.box_high[j] - x[j]
        here.is_linear[k] = not here.derivatives.is_nonlinear[j]
    if here.point >= 0:
        here.curvature.learn(x, here.x, jacobian, here.jacobian, here.scratch)
    here.point, here.violation, here.jacobian = point, here.store.violations[point], jacobian
    copy(here.x, x, here.n)
    read_rows(here, point, here.values)
    return linearise(here)


cdef int linearise(Iterate here) except -1 nogil:
    cdef Py_ssize_t i, k, entries = here.polytope.row_start[here.linear_rows]
    cdef double margin, slope
    cdef Rows* linearised = &here.linearised
    reset_rows(&here.blocks, linearised, here.row_count, entries + here.evaluator.m * here.size)
    for i in range(here.linear_rows):
        for k in range(here.polytope.row_start[i], here.polytope.row_start[i + 1]):
            if here.is_free[here.polytope.columns[k]]:
                add_entry(
                    linearised, here.place[here.polytope.columns[k]], here.polytope.coefficients[k]
                )
        end_row(linearised, here.polytope.lower[i], here.polytope.upper[i])
    for i in range(here.evaluator.m):
        for k in range(here.size):
            slope = here.jacobian[(1 + i) * here.n + here.free[k]]
            if slope != 0:
                add_entry(linearised, k, slope)
        end_row(linearised, here.evaluator.row_lower[i], here.evaluator.row_upper[i])
    for i in range(here.row_count):
        slope = 0
        for k in range(linearised.start[i], linearised.start[i + 1]):
            slope = max(slope, fabs(linearised.value[k] * here.unit[linearised.column[k]]))
        margin = here.evaluator.row_tolerance[i - here.linear_rows] if i >= here.linear_rows else 0
        margin = 0.5 * margin if slope < VANISHING * margin else 0
        if i >= here.linear_rows and here.evaluator.row_kept[i - here.linear_rows]:
            margin = -min(KEPT_MARGIN * slope, 0.25 * (linearised.upper[i] - linearised.lower[i]))
        here.lower[i], here.upper[i] = linearised.lower[i] - margin, linearised.upper[i] + margin
        here.row_scale[i] = slope
    here.evaluator.caller.arithmetic += (
        6 * entries + here.evaluator.m * here.size + 20 * (here.row_count + here.n)
    )
    return 0


cdef void read_rows(Iterate here, Py_ssize_t point, double* values) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(here.linear_rows):
        values[i] = here.polytope.activity(i, x_of(here.store, point))
    copy(values + here.linear_rows, values_of(here.store, point) + 1, here.evaluator.m)


cdef inline double excess(Iterate here, Py_ssize_t row, double value) noexcept nogil:
    """A row's violation, positive above its bounds and negative below."""
    return value - clamp(value, here.lower[row], here.upper[row])


cdef void set_row_bounds(Iterate here, const double* values) noexcept nogil:
    """Bound the linearised rows, as if the rows had these values here."""
    cdef Py_ssize_t i
    for i in range(here.row_count):
        here.linearised.lower[i] = here.lower[i] - values[i]
        here.linearised.upper[i] = here.upper[i] - values[i]


cdef void set_region(Iterate here, double radius, double* low, double* high) noexcept nogil:
    cdef double reach, linear_radius = min(MOST_LINEAR_REACH, LINEAR_REACH * radius)
    cdef Py_ssize_t k
    for k in range(here.size):
        reach = here.unit[k] * (linear_radius if here.is_linear[k] else radius)
        low[k], high[k] = max(here.room_below[k], -reach), min(here.room_above[k], reach)


cdef double length_of(Iterate here, const double* step) noexcept nogil:
    cdef double length = 0
    cdef Py_ssize_t k
    for k in range(here.size):
        length = max(
            length, fabs(step[k] / here.unit[k]) / (LINEAR_REACH if here.is_linear[k] else 1)
        )
    return length


cdef inline bint lands_on_bound(
    Iterate here, Py_ssize_t k, double step, double margin
) noexcept nogil:
    return step <= here.room_below[k] + margin or here.room_above[k] - margin <= step


cdef Py_ssize_t trial_point(Iterate here, double* step) except -1 nogil:
    """The point that a step leads to.

    It shortens a step to a bound at which a row blows up: bounds often guard a log or a pole.
    """
    cdef Py_ssize_t k, shorter, trial = evaluate_step(here, step, 1)
    if not here.store.violations[trial] > SUSPECT_VIOLATION * here.violation:
        return trial
    for k in range(here.size):
        if (
            not here.is_linear[k]
            and fabs(step[k]) > SHORTEST_STEP * here.unit[k]
            and lands_on_bound(here, k, step[k], NEAR_BOUND * fabs(step[k]))
        ):
            break
    else:
        return trial
    shorter = evaluate_step(here, step, SHORT_OF_BOUND)
    if not here.store.violations[shorter] < CLEARLY_LESS * here.store.violations[trial]:
        return trial
    for k in range(here.size):
        step[k] *= SHORT_OF_BOUND
    return shorter


cdef Py_ssize_t evaluate_step(Iterate here, const double* step, double factor) except -1 nogil:
    cdef Py_ssize_t k, n = here.n
    cdef Py_ssize_t ids[2]
    cdef double* x = here.scratch
    copy(x, here.x, n)
    for k in range(here.size):
        x[here.free[k]] += factor * step[k]
    clip(x, here.box_low, here.box_high, n)
    if not meets_rows(here.polytope, x):
        copy(x + n, x, n)
        if here.projector.project(x + n, here.box_low, here.box_high):
            copy(x, x + n, n)
    if here.row_count:
        return id_of(here.evaluator, x)
    # A short run may end inside a relaxed solve, and should have a solution to show for it.
    here.evaluator.target.nearest(x, x + n)
    here.evaluator.evaluate(x, 2, ids)
    return ids[0]


cdef inline bint is_equality(Iterate here, Py_ssize_t row) noexcept nogil:
    if row < here.linear_rows:
        return here.polytope.lower[row] == here.polytope.upper[row]
    row -= here.linear_rows
    return here.evaluator.row_lower[row] == here.evaluator.row_upper[row]
