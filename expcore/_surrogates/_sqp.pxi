"""Minimises the objective's prediction within the other predictions' limits and the linear rows.

It is SQP with the processes' own Hessians, in a trust region. Integers are rounded by a search of
the last quadratic model.
"""

cimport cython
from libc.float cimport DBL_MIN
from libc.math cimport fabs, floor
from libc.stdint cimport uint8_t

from expcore._base._blocks cimport Arena, doubles, flags, indices
from expcore._base._rounding cimport nearest_integer
from expcore._base._vectors cimport clear, clip, copy, dot
from expcore._domain._polytope cimport Polytope
from expcore._evaluation._evaluator cimport Evaluator
from expcore._smooth._qp cimport MiqpTree, QuadraticModel, Subproblem
from expcore._smooth._rows cimport Rows, add_entry, end_row, end_scaled_row, reset_rows, row_dot

cdef const int MOST_STEPS = 14
cdef const double SHORTEST_STEP = 1e-6  # of the box: a step so short is the last
cdef const double TUBE = 0.1      # a step that lowers f may miss the rows by this share of itself
cdef const double LEAST_DECREASE = 0.95  # of the squared violation, where no step can meet the rows
cdef const double ROUNDING_GAP = 1e-3, ROUNDING_ARITHMETIC = 1e5, ROUNDING_DAMPING = 1e-6


@cython.final
cdef class SurrogateSqp(Arena):
    cdef Polytope polytope
    cdef Subproblem subproblem
    cdef MiqpTree tree
    cdef Acquisition acquisition
    cdef Py_ssize_t n, linear_rows
    cdef Py_ssize_t* places  # of each variable among the ordered ones, or −1
    cdef QuadraticModel model
    cdef Rows rows
    cdef double* widths      # of each ordered variable in the box; 0 if it is fixed
    cdef double* step
    cdef double* trial
    cdef double* slopes
    cdef double* no_curvature
    # By row, the linear ones first.
    cdef double* margins     # by which a process's limits are drawn in
    cdef double* multipliers
    cdef double* penalties
    cdef double* sides
    cdef double* weights     # 1 / the most that a move in the box changes it
    cdef double* violations
    cdef uint8_t* active

    def __init__(self, Evaluator evaluator, const Py_ssize_t[::1] ordered):
        cdef Py_ssize_t k, n = ordered.shape[0]
        cdef Py_ssize_t rows = evaluator.polytope.rows + evaluator.m + 1
        self.polytope, self.subproblem = evaluator.polytope, Subproblem(evaluator.caller)
        self.tree = MiqpTree(evaluator.caller, bytes([self.polytope.integer[j] for j in ordered]))
        self.n, self.linear_rows = n, self.polytope.rows
        self.subproblem.exact_rows = rows
        self.places = indices(&self.blocks, evaluator.n)
        self.trial = doubles(&self.blocks, evaluator.n)
        for k in range(evaluator.n):
            self.places[k] = -1
        for k in range(n):
            self.places[ordered[k]] = k
        self.model.n, self.model.hessian = n, doubles(&self.blocks, (n + 7) * n)
        self.model.gradient, self.model.scale = self.model.hessian + n * n, doubles(&self.blocks, n)
        self.model.low, self.model.high = self.model.gradient + n, self.model.gradient + 2 * n
        self.widths, self.step = self.model.high + n, self.model.high + 2 * n
        self.slopes, self.no_curvature = self.model.high + 3 * n, doubles(&self.blocks, n * n)
        self.margins, self.active = doubles(&self.blocks, 6 * rows), flags(&self.blocks, rows)
        self.multipliers, self.penalties = self.margins + rows, self.margins + 2 * rows
        self.sides, self.weights = self.margins + 3 * rows, self.margins + 4 * rows
        self.violations = self.margins + 5 * rows

    cdef void begin(self, Acquisition acquisition) noexcept:
        self.acquisition = acquisition
        clear(self.multipliers, self.linear_rows + acquisition.count - 1)

    cdef void set_margins(self, const double* x, double deviations) noexcept nogil:
        """Set each margin to so many standard deviations at x."""
        cdef Py_ssize_t k
        cdef double margin
        cdef const double* z = self.acquisition.place(x)
        for k in range(1, self.acquisition.count):
            margin = 0
            if deviations:
                mean_at(<Kriging>self.acquisition.pointers[k], z, self.acquisition.outputs[k].count)
                margin = deviations * deviation_at(<Kriging>self.acquisition.pointers[k], z)
            self.margins[self.linear_rows + k - 1] = min(
                margin, 0.4 * (self.acquisition.outputs[k].high - self.acquisition.outputs[k].low)
            )

    cdef int descend(
        self, double* x, const double* low, const double* high, bint moves_integers
    ) except -1 nogil:
        """Move x to a local minimum within the box."""
        cdef Py_ssize_t j, k
        cdef int _step
        cdef double radius = 1
        cdef bint can_move = False
        for k in range(self.n):
            j = self.acquisition.columns[k]
            self.widths[k] = (high[j] - low[j]) * (moves_integers or not self.polytope.integer[j])
            can_move |= self.widths[k] > 0
        clear(self.penalties, self.linear_rows + self.acquisition.count - 1)
        if not can_move:
            return 0
        for _step in range(MOST_STEPS):
            radius = self.take_step(x, low, high, radius)
            if not radius:
                break
        return 0

    cdef double linearise(self, const double* x) except? -1 nogil:
        """Write the model and the rows, and return f."""
        cdef Py_ssize_t i, k, other, n = self.n
        cdef Py_ssize_t count = self.linear_rows + self.acquisition.count - 1
        cdef const double* z = self.acquisition.place(x)
        cdef double value, f = 0, margin
        reset_rows(
            &self.blocks, &self.rows, count,
            self.polytope.row_start[self.linear_rows] + self.acquisition.count * n,
        )
        for i in range(self.linear_rows):
            for k in range(self.polytope.row_start[i], self.polytope.row_start[i + 1]):
                other = self.places[self.polytope.columns[k]]
                if other >= 0 and self.widths[other]:
                    add_entry(&self.rows, other, self.polytope.coefficients[k])
            value = self.polytope.activity(i, x)
            end_row(&self.rows, self.polytope.lower[i] - value, self.polytope.upper[i] - value)
        clear(self.model.hessian, n * n)
        for i in range(self.acquisition.count):
            value = self.expand(i, z, self.multipliers[self.rows.count] if i else 1)
            if i == 0:
                f = value
                copy(self.model.gradient, self.slopes, n)
                continue
            for k in range(n):
                if self.slopes[k]:
                    add_entry(&self.rows, k, self.slopes[k])
            margin = self.margins[self.rows.count]
            end_row(
                &self.rows, self.acquisition.outputs[i].low + margin - value,
                self.acquisition.outputs[i].high - margin - value,
            )
        self.finish_model()
        return f

    cdef int finish_model(self) except -1 nogil:
        cdef Py_ssize_t i, k, other, n = self.n
        cdef double value
        for i in range(self.rows.count):
            value = 0
            for k in range(self.rows.start[i], self.rows.start[i + 1]):
                value = max(value, fabs(self.rows.value[k]) * self.widths[self.rows.column[k]])
            self.weights[i] = 1 / value if value > DBL_MIN else 0
            self.violations[i] = max(self.rows.lower[i], -self.rows.upper[i], 0.0)
        for k in range(n):
            self.slopes[k] = self.widths[k] or 1
            for other in range(k + 1):
                value = self.model.hessian[k * n + other]
                value = value if self.widths[k] and self.widths[other] else 0
                value /= self.acquisition.scale[k] * self.acquisition.scale[other]
                self.model.hessian[k * n + other] = self.model.hessian[other * n + k] = value
        return self.subproblem.convexify(self.model.hessian, self.slopes, n)

    cdef double expand(self, Py_ssize_t i, const double* z, double weight) noexcept nogil:
        """A process's value. Its slopes are written, and its Hessian is added."""
        cdef const Kernel* kernel = &(<Kriging>self.acquisition.pointers[i]).kernel
        cdef const double* alpha = (<Kriging>self.acquisition.pointers[i]).alpha
        cdef Py_ssize_t k, observed = (<Kriging>self.acquisition.pointers[i]).observed
        cdef double value = self.acquisition.mean(i, z)
        gradient_at(kernel, z, alpha, observed, self.slopes)
        for k in range(self.n):
            self.slopes[k] = self.slopes[k] / self.acquisition.scale[k] if self.widths[k] else 0
        if weight:
            add_hessian(kernel, z, alpha, observed, weight, self.model.hessian)
        return value

    cdef double take_step(
        self, double* x, const double* low, const double* high, double radius
    ) except -1 nogil:
        """Return the next radius, or 0 at the end."""
        cdef Py_ssize_t j, k
        cdef double length, f = self.linearise(x)
        cdef bint improves
        while radius > SHORTEST_STEP:
            for k in range(self.n):
                j = self.acquisition.columns[k]
                self.model.low[k], self.model.high[k] = -1, 1
                if self.widths[k]:
                    self.model.low[k] = max(low[j] - x[j], -radius * self.widths[k])
                    self.model.high[k] = min(high[j] - x[j], radius * self.widths[k])
            improves = self.subproblem.minimise(&self.model, &self.rows, self.step, self.sides)
            if improves:
                self.update_penalties()
            elif not self.restore():
                break
            length = 0
            copy(self.trial, x, self.polytope.n)
            for k in range(self.n):
                if self.widths[k]:
                    self.trial[self.acquisition.columns[k]] += self.step[k]
                    length = max(length, fabs(self.step[k]) / self.widths[k])
            clip(self.trial, low, high, self.polytope.n)
            if length < SHORTEST_STEP or self.is_better(f, improves, length):
                copy(x, self.trial, self.polytope.n)
                return min(max(radius, 2 * length), 1.0) if length >= SHORTEST_STEP else 0
            radius = 0.25 * length
        return 0

    cdef bint restore(self) except -1 nogil:
        cdef Py_ssize_t i
        cdef QuadraticModel flat = self.model
        flat.hessian = self.no_curvature
        copy(self.sides, self.weights, self.rows.count)
        for i in range(self.linear_rows):
            self.sides[i] *= self.violations[i] * self.weights[i] > SHORTEST_STEP
        return self.subproblem.restore(&flat, &self.rows, self.sides, self.step)

    cdef int update_penalties(self) except -1 nogil:
        cdef Py_ssize_t i, k
        cdef bint is_inside
        for k in range(self.n):
            is_inside = self.model.low[k] < self.step[k] < self.model.high[k]
            self.slopes[k] = self.widths[k] * is_inside
        for i in range(self.rows.count):
            self.active[i] = self.sides[i] != 0 or self.rows.lower[i] == self.rows.upper[i]
        self.subproblem.fit_multipliers(
            &self.model, &self.rows, self.slopes, self.active, self.multipliers
        )
        for i in range(self.rows.count):
            if self.rows.lower[i] < self.rows.upper[i] and self.multipliers[i] * self.sides[i] <= 0:
                self.multipliers[i] = 0
            self.penalties[i] = max(2 * fabs(self.multipliers[i]), 0.5 * self.penalties[i])
        return 0

    cdef bint is_better(self, double f, bint improves, double length) noexcept nogil:
        """Whether `trial` is better than the point of linearisation."""
        cdef const double* z = self.acquisition.place(self.trial)
        cdef Py_ssize_t i, k
        cdef const OutputLimits* limits = self.acquisition.outputs
        cdef double value, violation, tube, before = 0, after = 0
        cdef double decrease = f - self.acquisition.mean(0, z), gain = decrease
        for i in range(self.rows.count):
            k = 1 + i - self.linear_rows
            if k < 1:
                value = row_dot(&self.rows, i, self.step)
                violation = max(self.rows.lower[i] - value, value - self.rows.upper[i], 0.0)
            else:
                value = self.acquisition.mean(k, z)
                violation = max(limits[k].low - value, value - limits[k].high)
                violation = max(violation + self.margins[i], 0.0)
            gain += self.penalties[i] * (self.violations[i] - violation)
            before += (self.weights[i] * self.violations[i])**2
            after += (self.weights[i] * violation)**2
        if not improves:
            return after < LEAST_DECREASE * before
        tube = (TUBE * length)**2
        if after < (0.5 if before > tube else 0.25) * before:
            return True
        return max(gain, decrease) > 0 and after <= max(before, tube)

    cdef bint round(self, double* x, const double* low, const double* high) except -1 nogil:
        """Move x to the best whole point by its quadratic model. It follows `descend`."""
        cdef Py_ssize_t i, j, k, n = self.n
        cdef double size = DBL_MIN, value
        cdef double* units = self.model.low
        cdef double* parts = self.step  # from x back to the origin of the program
        cdef Rows* rows = &self.tree.qp.rows
        self.linearise(x)
        self.tree.qp.resize(n)
        for k in range(n):
            j = self.acquisition.columns[k]
            units[k] = 1 if self.polytope.integer[j] else self.widths[k] or 1
            parts[k] = floor(x[j]) - x[j] if self.polytope.integer[j] else 0
            self.tree.qp.low[k] = (low[j] - x[j] - parts[k]) / units[k]
            self.tree.qp.high[k] = (high[j] - x[j] - parts[k]) / units[k]
            if self.polytope.integer[j]:
                self.tree.qp.low[k] = nearest_integer(self.tree.qp.low[k])
                self.tree.qp.high[k] = nearest_integer(self.tree.qp.high[k])
            size = max(
                size, fabs(self.model.gradient[k]) * units[k],
                self.model.hessian[k * n + k] * units[k] * units[k],
            )
        for k in range(n):
            value = self.model.gradient[k] + dot(self.model.hessian + k * n, parts, n)
            self.tree.qp.gradient[k] = value * units[k] / size
            for i in range(k + 1):
                self.tree.qp.hessian[k * n + i] = (
                    self.model.hessian[k * n + i] * units[k] * units[i] / size
                    + (i == k) * ROUNDING_DAMPING
                )
        reset_rows(&self.tree.qp.blocks, rows, self.rows.count, self.rows.entries)
        for i in range(self.rows.count):
            if not self.weights[i]:
                continue
            size, value = 0, row_dot(&self.rows, i, parts)
            for k in range(self.rows.start[i], self.rows.start[i + 1]):
                j = self.rows.column[k]
                add_entry(rows, j, self.rows.value[k] * units[j])
                size = max(size, fabs(self.rows.value[k] * units[j]))
            if size:
                end_scaled_row(rows, self.rows.lower[i] - value, self.rows.upper[i] - value, size)
        if not self.tree.search(ROUNDING_GAP, ROUNDING_ARITHMETIC, ROUNDING_ARITHMETIC):
            return False
        for k in range(n):
            x[self.acquisition.columns[k]] += parts[k] + units[k] * self.tree.x[k]
        return True
