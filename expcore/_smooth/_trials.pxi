"""The two kinds of step that a local solve tries, and how each is judged."""

from libc.math cimport INFINITY, fabs

from expcore._base._blocks cimport fit
from expcore._base._vectors cimport clear, copy, dot
from expcore._evaluation._reading cimport f_of, has_finite_values, noise_at, x_of
from expcore._smooth._qp cimport Quadratic
from expcore._smooth._rows cimport Rows, row_dot

# Ratios of the actual gain to the predicted one. Nearly any gain is taken, as its point is paid
# for. A fair step may be extended, and a good one needs no correction.
cdef const double ACCEPTED = 0.01, POOR = 0.2, FAIR = 0.3, GOOD = 0.6
# Of the radius; such a step may promise little only because the region is small.
cdef const double AT_EDGE = 0.99
# A row that was slack has no price yet, so a step may overshoot it by only this share of the
# row's change, or by a negligible distance. A short step cannot go far outside, and is exempt.
cdef const double OVERSHOOT = 0.5, NEGLIGIBLE_DISTANCE = 1e-6, SHORT = 0.02
cdef const double PRICE_MARGIN = 1.5  # the ℓ1 merit is exact only with prices above the multipliers
# The least steepness for each unit of violation, lest one flat row outweigh all.
cdef const double FLAT_ROW = 0.1
# Nearly feasible rows whose tangents conflict are widened by this share of their tolerances.
cdef const double NEARLY_FEASIBLE = 1e-2, LOOSENING = 0.5
# A step along curved equalities that stays this near them, for its length, is judged by f alone.
# The shortest steps are not, so that a solve ends on the rows.
cdef const double TUBE = 0.02, SHORTEST_IN_TUBE = 1e-4
# While restoring, a row's unit is at least so many tolerances, and is renewed when this far off.
cdef const double LEAST_ROW_UNIT = 1e3, REWEIGHING = 10
# The share of the squared violation that a restoring step must promise: inside the region, where
# less means a local minimum, and at its edge, where the region may yet grow.
cdef const double LEAST_MENDING = 1e-2, LEAST_MENDING_AT_EDGE = 1e-6
# Newton's step on a power of 2 or more leaves at least a quarter of the violation. A step that
# leaves less than this is converging fast without help.
cdef const double SLOW_NEWTON = 0.15
cdef const double DOUBT = 2  # deviations
cdef const int DOUBLINGS = 11  # each costs an evaluation


cdef double value_at(Descent self, Py_ssize_t point) except? -1 nogil:
    if not self.goal.eps:
        return f_of(self.store, point)
    return f_of(self.store, point) + self.merit.spread * self.evaluator.target.penalty(
        x_of(self.store, point), self.goal.eps
    )


cdef int convex_hessian(
    Descent self, double** hessian, double f_weight, const double* row_weights
) except -1 nogil:
    cdef Py_ssize_t size = self.here.size
    fit(&self.blocks, hessian, size * size)
    clear(hessian[0], size * size)
    self.here.curvature.add_to(
        hessian[0], size, self.here.place, f_weight, row_weights + self.here.linear_rows
    )
    return self.steps.convexify(hessian[0], self.here.unit, size)


cdef inline double miss(Descent self, Py_ssize_t row) noexcept nogil:
    return fabs(excess(self.here, row, self.here.values[row]))


cdef double curved_part(const double* hessian, const double* move, Py_ssize_t n) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t k
    for k in range(n):
        total += move[k] * dot(hessian + k * n, move, n) if move[k] != 0 else 0
    return 0.5 * total


cdef int try_improving(Descent self, double enough, Trial* trial) except -1 nogil:
    """Try the SQP step, if there is one and it promises `enough`."""
    cdef Py_ssize_t i, k, second, n = self.model.n
    cdef double rise, charged = 0, mendable = 0, ratio
    cdef const Rows* slopes = &self.here.slopes
    clear(self.model.pull, n)
    for i in range(slopes.count):
        mendable += miss(self, i) * self.here.steepness[i]
        if self.multipliers[i]:
            for k in range(slopes.start[i], slopes.start[i + 1]):
                self.model.pull[slopes.column[k]] += fabs(self.multipliers[i] * slopes.value[k])
    aim(self.here, self.here.values)
    if self.here.violation and not mendable:
        return 0
    if not (self.steps.improve(&self.model, slopes, self.move, self.sides) or retry_loosely(self)):
        return 0
    self.restoring = False
    rise = dot(self.model.gradient, self.move, n) + curved_part(self.model.hessian, self.move, n)
    price_rows(self, rise)
    for i in range(slopes.count):
        charged += self.prices[i] * miss(self, i)
    self.gain, self.length = charged - rise, length_of(self.here, self.move)
    if not self.gain > (enough if self.length < AT_EDGE * self.radius else 0):
        return 0
    self.before = value_at(self, self.here.point) + charged
    self.fall = -rise
    copy(self.rows, self.here.values, slopes.count)
    trial.point, trial.length = bent_attempt(self), self.length
    trial.ratio = ratio_at(self, trial.point)
    if -INFINITY < trial.ratio < GOOD and self.store.violations[trial.point]:
        # The second-order correction: aim again, allowing for how the rows curved.
        for i in range(slopes.count):
            self.rows[i] -= row_dot(slopes, i, self.move)
        aim(self.here, self.rows)
        if self.steps.improve(&self.model, slopes, self.move, self.sides):
            second = bent_attempt(self)
            ratio = ratio_at(self, second)
            if ratio > trial.ratio:
                trial.point, trial.ratio = second, ratio
    return extend(self, trial) if trial.ratio > FAIR else 0


cdef bint retry_loosely(Descent self) except -1 nogil:
    cdef Rows* slopes = &self.here.slopes
    cdef Py_ssize_t i
    if self.here.violation > NEARLY_FEASIBLE:
        return False
    for i in range(self.evaluator.m):
        slopes.lower[self.here.linear_rows + i] -= LOOSENING * self.evaluator.row_tolerance[i]
        slopes.upper[self.here.linear_rows + i] += LOOSENING * self.evaluator.row_tolerance[i]
    return self.steps.improve(&self.model, slopes, self.move, self.sides)


cdef int price_rows(Descent self, double rise) except -1 nogil:
    cdef Py_ssize_t i, k, count = self.here.row_count
    cdef double wanted, lacking = PRICE_MARGIN * rise, distance = 0
    for k in range(self.model.n):
        self.units[k] = self.here.unit[k]
        if lands_on_bound(self.here, k, self.move[k], NO_MOVE * self.here.unit[k]):
            self.units[k] = 0
    for i in range(count):
        self.active[i] = self.sides[i] != 0 or is_equality(self.here, i)
    self.steps.fit_multipliers(
        &self.model, &self.here.slopes, self.units, self.active, self.multipliers
    )
    for i in range(count):
        if not (is_equality(self.here, i) or self.multipliers[i] * self.sides[i] > 0):
            self.multipliers[i] = 0
        wanted = PRICE_MARGIN * fabs(self.multipliers[i])
        self.prices[i] = max(wanted, 0.5 * (self.prices[i] + wanted))
        lacking -= self.prices[i] * miss(self, i)
        distance += miss(self, i) / self.here.steepness[i] if self.here.steepness[i] > 0 else 0
    # Mending the rows must be worth more than the rise in f that it takes.
    if lacking > 0 and distance > 0 and self.here.violation:
        for i in range(count):
            if self.here.steepness[i] > 0:
                self.prices[i] += lacking / distance / self.here.steepness[i]
    self.evaluator.caller.arithmetic += 300 + 30 * (count + self.model.n) + self.model.n**2
    return 0


cdef double ratio_at(Descent self, Py_ssize_t point) except? -1 nogil:
    """The gain at a point over the predicted one. It leaves the rows' values in `rows`."""
    cdef Py_ssize_t i
    cdef double after, change, steepness, gain = self.before
    if not has_finite_values(self.store, point):
        return -INFINITY
    read_rows(self.here, point, self.rows)
    self.evaluator.caller.arithmetic += 10 * self.here.row_count + 4 * self.here.slopes.entries
    if self.restoring:
        return (gain - squared_violation(self, self.rows)) / self.gain
    gain -= value_at(self, point)
    # Noise must not pass for a loss (Sun and Nocedal 2023).
    cdef double doubt = noise_at(self.evaluator, 0, f_of(self.store, point))
    if self.evaluator.is_rough:
        for i in range(self.evaluator.m):
            change = noise_at(self.evaluator, 1 + i, self.rows[self.here.linear_rows + i])
            doubt += self.prices[self.here.linear_rows + i] * change
    doubt *= DOUBT
    cdef bint in_tube = self.fall > 0 and self.length > SHORTEST_IN_TUBE
    for i in range(self.here.row_count):
        after, steepness = fabs(excess(self.here, i, self.rows[i])), self.here.steepness[i]
        if after:
            change = max(fabs(self.rows[i] - self.here.values[i]), self.length * steepness)
            if self.length > SHORT and after > (
                max(miss(self, i), OVERSHOOT * change) + NEGLIGIBLE_DISTANCE * steepness
            ):
                return -1
            gain -= self.prices[i] * after
            in_tube &= after <= TUBE * self.length * steepness and self.has_equalities
    if in_tube:
        change = value_at(self, self.here.point) - value_at(self, point)
        return max((gain + doubt) / (self.gain + doubt), change / self.fall)
    return (gain + doubt) / (self.gain + doubt)


cdef double squared_violation(Descent self, const double* rows) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(self.here.linear_rows, self.here.row_count):
        total += (self.weights[i] * excess(self.here, i, rows[i]))**2
    return 0.5 * total


cdef int try_restoring(Descent self, Trial* trial) except -1 nogil:
    """Try a Newton step on the squared violation, unless that is at a local minimum."""
    cdef Py_ssize_t i, count = self.here.row_count
    cdef double size, least
    cdef Quadratic model = self.model
    cdef Rows* slopes = &self.here.slopes
    # Each violation counts as the distance to its row. These units stay until they are far off.
    for i in range(self.here.linear_rows, count):
        size = max(
            self.here.steepness[i],
            FLAT_ROW * miss(self, i),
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
    aim(self.here, self.here.values)
    if self.evaluator.is_rough:
        for i in range(self.here.linear_rows, count):
            # A step that ends on a noisy row misses it half of the time, so the next aims inside.
            size = noise_at(self.evaluator, 1 + i - self.here.linear_rows, self.here.values[i])
            size = DOUBT * size * (0 < miss(self, i) < 2 * DOUBT * size)
            size = min(size, 0.5 * (self.here.upper[i] - self.here.lower[i]))
            slopes.lower[i] += size
            slopes.upper[i] = max(slopes.upper[i] - size, slopes.lower[i])
    if not self.steps.restore(&model, slopes, self.weights, self.move):
        return 0
    for i in range(self.here.linear_rows, count):
        self.rows[i] = self.here.values[i] + row_dot(&self.here.slopes, i, self.move)
    self.gain = self.before - squared_violation(self, self.rows)
    self.gain -= curved_part(model.hessian, self.move, model.n)
    trial.length = length_of(self.here, self.move)
    least = LEAST_MENDING if trial.length < AT_EDGE * self.radius else LEAST_MENDING_AT_EDGE
    if not self.gain > least * self.before:
        return 0
    trial.point = attempt(self.here, self.move)
    trial.ratio = ratio_at(self, trial.point)
    return extend(self, trial) if trial.ratio > GOOD else 0


cdef int extend(Descent self, Trial* trial) except -1 nogil:
    """Double a step that left much of the violation, as Newton's does on a steep power."""
    cdef Py_ssize_t k, further
    cdef double ratio, best = trial.ratio
    if not 0 < SLOW_NEWTON * self.here.violation < self.store.violations[trial.point]:
        return 0
    for k in range(self.model.n):
        self.move[k] = (
            x_of(self.store, trial.point)[self.here.free[k]] - self.here.x[self.here.free[k]]
        )
    for k in range(DOUBLINGS):
        further = evaluate_move(self.here, self.move, 2 << k)
        ratio = ratio_at(self, further)
        if not ratio > best:
            break
        trial.point, best = further, ratio
        if not self.store.violations[further]:
            break
    return 0
