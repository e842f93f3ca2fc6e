"""The two kinds of step that a local solve tries, and how each is judged.

An SQP step is judged by the merit f + Σ penalty · violation, and a restoration step by
½ Σ (weight · violation)². In both, the ratio is the actual decrease over the predicted one.
"""

from libc.math cimport INFINITY, fabs

from expcore._base._blocks cimport fit
from expcore._base._vectors cimport clear, copy, dot
from expcore._evaluation._reading cimport f_of, has_finite_values, noise_at, x_of
from expcore._smooth._qp cimport QuadraticModel
from expcore._smooth._rows cimport Rows, row_dot

# Ratios of the actual gain to the predicted one. Nearly any gain is taken, as its point is paid
# for. A fair step may be extended, and a good one needs no correction.
cdef const double ACCEPTED = 0.01, POOR = 0.2, FAIR = 0.3, GOOD = 0.6
# Of the radius; such a step may promise little only because the region is small.
cdef const double AT_EDGE = 0.99
# A row that was slack has no penalty yet, so a step may overshoot it by only this share of the
# row's change, or by a negligible distance. A short step cannot go far outside, and is exempt.
cdef const double OVERSHOOT = 0.5, NEGLIGIBLE_DISTANCE = 1e-6, SHORT = 0.02
cdef const double PENALTY_MARGIN = 1.5  # the ℓ1 merit is exact only above the multipliers
# A row's scale is at least this share of its violation, lest one flat row outweigh all.
cdef const double FLAT_ROW = 0.1
# Nearly feasible rows whose tangents conflict are widened by this share of their tolerances.
cdef const double NEARLY_FEASIBLE = 1e-2, WIDENING = 0.5
# A step along curved equalities that stays this near them, for its length, is judged by f alone.
# The shortest steps are not, so that a solve ends on the rows.
cdef const double TUBE = 0.02, SHORTEST_IN_TUBE = 1e-4
# While restoring, a row's unit is at least so many tolerances, and is renewed when this far off.
cdef const double LEAST_ROW_UNIT = 1e3, REWEIGHING = 10
# The share of the squared violation that a restoring step must promise: inside the region, where
# less means a local minimum, and at its edge, where the region may yet grow.
cdef const double LEAST_DECREASE = 1e-2, LEAST_DECREASE_AT_EDGE = 1e-6
# Newton's step on a power of 2 or more leaves at least a quarter of the violation. A step that
# leaves less than this is converging fast without help.
cdef const double SLOW_NEWTON = 0.15
cdef const double NOISE_MARGIN = 2  # standard deviations of noise that are allowed for
cdef const int DOUBLINGS = 11  # each costs an evaluation


cdef double value_at(Sqp self, Py_ssize_t point) except? -1 nogil:
    if not self.goal.eps:
        return f_of(self.store, point)
    return f_of(self.store, point) + self.merit.spread * self.evaluator.target.penalty(
        x_of(self.store, point), self.goal.eps
    )


cdef int convex_hessian(
    Sqp self, double** hessian, double f_weight, const double* row_weights
) except -1 nogil:
    cdef Py_ssize_t size = self.here.size
    fit(&self.blocks, hessian, size * size)
    clear(hessian[0], size * size)
    self.here.curvature.add_to(
        hessian[0], size, self.here.place, f_weight, row_weights + self.here.linear_rows
    )
    return self.subproblem.convexify(hessian[0], self.here.unit, size)


cdef inline double violation_of(Sqp self, Py_ssize_t row) noexcept nogil:
    return fabs(excess(self.here, row, self.here.values[row]))


cdef double quadratic_term(const double* hessian, const double* step, Py_ssize_t n) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t k
    for k in range(n):
        total += step[k] * dot(hessian + k * n, step, n) if step[k] != 0 else 0
    return 0.5 * total


cdef int try_sqp_step(Sqp self, double enough, Trial* trial) except -1 nogil:
    """Try the SQP step, if there is one and it promises `enough`."""
    cdef Py_ssize_t i, k, second, n = self.model.n
    cdef double increase, penalty = 0, reducible = 0, ratio
    cdef const Rows* rows = &self.here.linearised
    clear(self.model.scale, n)
    for i in range(rows.count):
        reducible += violation_of(self, i) * self.here.row_scale[i]
        if self.multipliers[i]:
            for k in range(rows.start[i], rows.start[i + 1]):
                self.model.scale[rows.column[k]] += fabs(self.multipliers[i] * rows.value[k])
    set_row_bounds(self.here, self.here.values)
    if self.here.violation and not reducible:
        return 0
    if not (solve_subproblem(self) or retry_widened(self)):
        return 0
    self.restoring = False
    increase = dot(self.model.gradient, self.step, n)
    increase += quadratic_term(self.model.hessian, self.step, n)
    update_penalties(self, increase)
    for i in range(rows.count):
        penalty += self.penalties[i] * violation_of(self, i)
    self.gain, self.length = penalty - increase, length_of(self.here, self.step)
    if not self.gain > (enough if self.length < AT_EDGE * self.radius else 0):
        return 0
    self.before = value_at(self, self.here.point) + penalty
    self.f_decrease = -increase
    copy(self.rows, self.here.values, rows.count)
    trial.point, trial.length = corrected_trial(self), self.length
    trial.ratio = ratio_at(self, trial.point)
    if -INFINITY < trial.ratio < GOOD and self.store.violations[trial.point]:
        # The second-order correction: solve again, allowing for how the rows curved.
        for i in range(rows.count):
            self.rows[i] -= row_dot(rows, i, self.step)
        set_row_bounds(self.here, self.rows)
        if solve_subproblem(self):
            second = corrected_trial(self)
            ratio = ratio_at(self, second)
            if ratio > trial.ratio:
                trial.point, trial.ratio = second, ratio
    return extrapolate(self, trial) if trial.ratio > FAIR else 0


cdef bint retry_widened(Sqp self) except -1 nogil:
    cdef Rows* linearised = &self.here.linearised
    cdef Py_ssize_t i
    if self.here.violation > NEARLY_FEASIBLE:
        return False
    for i in range(self.evaluator.m):
        linearised.lower[self.here.linear_rows + i] -= WIDENING * self.evaluator.row_tolerance[i]
        linearised.upper[self.here.linear_rows + i] += WIDENING * self.evaluator.row_tolerance[i]
    return solve_subproblem(self)


cdef int update_penalties(Sqp self, double increase) except -1 nogil:
    cdef Py_ssize_t i, k, count = self.here.row_count
    cdef double wanted, deficit = PENALTY_MARGIN * increase, distance = 0
    for k in range(self.model.n):
        self.units[k] = self.here.unit[k]
        if lands_on_bound(self.here, k, self.step[k], SHORTEST_STEP * self.here.unit[k]):
            self.units[k] = 0
    for i in range(count):
        self.active[i] = self.sides[i] != 0 or is_equality(self.here, i)
    self.subproblem.fit_multipliers(
        &self.model, &self.here.linearised, self.units, self.active, self.multipliers
    )
    for i in range(count):
        if not (is_equality(self.here, i) or self.multipliers[i] * self.sides[i] > 0):
            self.multipliers[i] = 0
        wanted = PENALTY_MARGIN * fabs(self.multipliers[i])
        self.penalties[i] = max(wanted, 0.5 * (self.penalties[i] + wanted))
        deficit -= self.penalties[i] * violation_of(self, i)
        if self.here.row_scale[i] > 0:
            distance += violation_of(self, i) / self.here.row_scale[i]
    # Meeting the rows must be worth more than the increase in f that it takes.
    if deficit > 0 and distance > 0 and self.here.violation:
        for i in range(count):
            if self.here.row_scale[i] > 0:
                self.penalties[i] += deficit / distance / self.here.row_scale[i]
    self.evaluator.caller.arithmetic += 300 + 30 * (count + self.model.n) + self.model.n**2
    return 0


cdef double ratio_at(Sqp self, Py_ssize_t point) except? -1 nogil:
    """The gain at a point over the predicted one. It leaves the rows' values in `rows`."""
    cdef Py_ssize_t i
    cdef double after, change, row_scale, gain = self.before
    if not has_finite_values(self.store, point):
        return -INFINITY
    read_rows(self.here, point, self.rows)
    self.evaluator.caller.arithmetic += 10 * self.here.row_count + 4 * self.here.linearised.entries
    if self.restoring:
        return (gain - squared_violation(self, self.rows)) / self.gain
    gain -= value_at(self, point)
    # Noise must not pass for a loss (Sun and Nocedal 2023).
    cdef double noise = noise_at(self.evaluator, 0, f_of(self.store, point))
    if self.evaluator.is_rough:
        for i in range(self.evaluator.m):
            change = noise_at(self.evaluator, 1 + i, self.rows[self.here.linear_rows + i])
            noise += self.penalties[self.here.linear_rows + i] * change
    noise *= NOISE_MARGIN
    cdef bint in_tube = self.f_decrease > 0 and self.length > SHORTEST_IN_TUBE
    for i in range(self.here.row_count):
        after, row_scale = fabs(excess(self.here, i, self.rows[i])), self.here.row_scale[i]
        if after:
            change = max(fabs(self.rows[i] - self.here.values[i]), self.length * row_scale)
            if self.length > SHORT and after > (
                max(violation_of(self, i), OVERSHOOT * change) + NEGLIGIBLE_DISTANCE * row_scale
            ):
                return -1
            gain -= self.penalties[i] * after
            in_tube &= after <= TUBE * self.length * row_scale and self.has_equalities
    if in_tube:
        change = value_at(self, self.here.point) - value_at(self, point)
        return max((gain + noise) / (self.gain + noise), change / self.f_decrease)
    return (gain + noise) / (self.gain + noise)


cdef double squared_violation(Sqp self, const double* rows) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(self.here.linear_rows, self.here.row_count):
        total += (self.weights[i] * excess(self.here, i, rows[i]))**2
    return 0.5 * total


cdef int try_restoration_step(Sqp self, Trial* trial) except -1 nogil:
    """Try a Newton step on the squared violation, unless that is at a local minimum."""
    cdef Py_ssize_t i, count = self.here.row_count
    cdef double size, least
    cdef QuadraticModel model = self.model
    cdef Rows* linearised = &self.here.linearised
    # Each violation counts as the distance to its row. These units stay until they are far off.
    for i in range(self.here.linear_rows, count):
        size = max(
            self.here.row_scale[i],
            FLAT_ROW * violation_of(self, i),
            LEAST_ROW_UNIT * self.evaluator.row_tolerance[i - self.here.linear_rows],
        )
        if not (self.restoring and 1 / REWEIGHING < size * self.weights[i] < REWEIGHING):
            self.weights[i] = 1 / size if size > 0 else 1
    self.restoring, self.before = True, squared_violation(self, self.here.values)
    if not 0 < self.before < INFINITY:
        return 0
    for i in range(count):
        self.rows[i] = self.weights[i]**2 * excess(self.here, i, self.here.values[i])
    convex_hessian(self, &self.violation_hessian, 0, self.rows)
    model.hessian = self.violation_hessian
    set_row_bounds(self.here, self.here.values)
    if self.evaluator.is_rough:
        for i in range(self.here.linear_rows, count):
            # A step that ends on a noisy row misses it half of the time, so the next aims inside.
            size = noise_at(self.evaluator, 1 + i - self.here.linear_rows, self.here.values[i])
            size = NOISE_MARGIN * size * (0 < violation_of(self, i) < 2 * NOISE_MARGIN * size)
            size = min(size, 0.5 * (self.here.upper[i] - self.here.lower[i]))
            linearised.lower[i] += size
            linearised.upper[i] = max(linearised.upper[i] - size, linearised.lower[i])
    if not self.subproblem.restore(&model, linearised, self.weights, self.step):
        return 0
    for i in range(self.here.linear_rows, count):
        self.rows[i] = self.here.values[i] + row_dot(&self.here.linearised, i, self.step)
    self.gain = self.before - squared_violation(self, self.rows)
    self.gain -= quadratic_term(model.hessian, self.step, model.n)
    trial.length = length_of(self.here, self.step)
    least = LEAST_DECREASE if trial.length < AT_EDGE * self.radius else LEAST_DECREASE_AT_EDGE
    if not self.gain > least * self.before:
        return 0
    trial.point = trial_point(self.here, self.step)
    trial.ratio = ratio_at(self, trial.point)
    return extrapolate(self, trial) if trial.ratio > GOOD else 0


cdef int extrapolate(Sqp self, Trial* trial) except -1 nogil:
    """Double a step that left much of the violation, as Newton's does on a steep power."""
    cdef Py_ssize_t k, further
    cdef double ratio, best = trial.ratio
    if not 0 < SLOW_NEWTON * self.here.violation < self.store.violations[trial.point]:
        return 0
    for k in range(self.model.n):
        self.step[k] = (
            x_of(self.store, trial.point)[self.here.free[k]] - self.here.x[self.here.free[k]]
        )
    for k in range(DOUBLINGS):
        further = evaluate_step(self.here, self.step, 2 << k)
        ratio = ratio_at(self, further)
        if not ratio > best:
            break
        trial.point, best = further, ratio
        if not self.store.violations[further]:
            break
    return 0
