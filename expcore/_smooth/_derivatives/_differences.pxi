"""Forward differences: column j of the Jacobian is (F(x + h e_j) − F(x)) / h.

Columns may share a point. Where a step would leave a kept linear row, it is projected back, and the
Jacobian is the least-squares fit to such steps.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memset

from expcore._base._blocks cimport fit
from expcore._base._vectors cimport add_multiple, clear, copy, dot
from expcore._evaluation._reading cimport f_of, has_finite_values, values_of

# A little above √epsilon, where a forward difference's truncation and rounding errors balance.
cdef const double FINE_STEP = 1e-7
# A function that failed the check and yet showed nothing new is spared it for so many Jacobians.
cdef const Py_ssize_t UNCHECKED = 10
# A relative change that is put down to the differences, in an entry that counts as constant.
# A tighter one would bring back the full stencil.
cdef const double CONSTANT_TOLERANCE = 1e-5
cdef const double ROUNDINGS = 8  # allowed for in a function's value, which takes several operations
cdef const double CHECK_TOLERANCE = 1e-4  # the check adds up many entries that count as constant
cdef const double PREDICTION_ERROR = 1e-5  # of a predicted slope's change
cdef const double CURVATURE_MARGIN = 10  # the slopes' change is only a rough guide to the curvature
# Groups are used only if they need under this share of the full stencil's points. A smaller saving
# is not worth a failed check.
cdef const double GROUPED_SHARE = 0.8
# For a step that is projected onto the rows, in lengths of the plain steps: how far the other
# variables may move, and how much its own must, or it tells nothing of that variable.
cdef const double MOST_SHIFT = 8, LEAST_KEPT = 0.05
# Of the largest eigenvalue of the steps' Gram matrix. A direction that the projected steps barely
# span would get a derivative of noise.
cdef const double RANK_TOLERANCE = 1e-8


cdef int measure_unpredicted(Derivatives self) except -1 nogil:
    """Measure by groups, dropping each prediction that fails their check; or else by columns."""
    cdef Py_ssize_t i, groups = group_columns(self)
    cdef long long revision = self.revision
    cdef Secants* model
    while groups >= 0:
        if by_groups(self, groups):
            return 0
        model = self.secants + self.failed_row
        if not model.predicted:
            break
        model.predicted, model.rank, model.anchor = False, 0, -1
        groups = group_columns(self)
    for i in range(self.width):
        self.secants[i].predicted = False
    by_columns(self)
    if groups >= 0 and revision == self.revision:
        self.unchecked_until[self.failed_row] = self.asked + UNCHECKED
    return 0


cdef inline bint is_predicted(Derivatives self, Py_ssize_t row, Py_ssize_t column) noexcept nogil:
    return self.secants[row].predicted and self.varies[row * self.n + column]


cdef inline bint is_unknown(Derivatives self, Py_ssize_t row, Py_ssize_t column) noexcept nogil:
    return may_change(self, row, column) and not is_predicted(self, row, column)


cdef inline bint takes_unit_steps(Derivatives self, Py_ssize_t j) noexcept nogil:
    return self.unit_steps and self.polytope.integer[j]


cdef inline double* new_point(Derivatives self, Py_ssize_t k) noexcept nogil:
    copy(self.points + k * self.n, self.x, self.n)
    return self.points + k * self.n


cdef inline double change(Derivatives self, Py_ssize_t k, Py_ssize_t function) noexcept nogil:
    if f_of(self.store, self.ids[k]) == self.store.sentinel < INFINITY:
        return INFINITY
    return values_of(self.store, self.ids[k])[function] - self.values[function]


cdef int by_columns(Derivatives self) except -1 nogil:
    cdef Py_ssize_t i, j, k, again = 0
    cdef double back
    cdef double* slope
    cdef bint is_finite
    for k in range(self.count):
        new_point(self, k)[self.columns[k]] += self.steps[self.columns[k]]
    self.evaluator.evaluate(self.points, self.count, self.ids)
    # Step back too where the step failed, or was too long for one side to stand for both.
    for k in range(self.count):
        j, is_finite = self.columns[k], True
        for i in range(self.width):
            self.entries[i * self.n + j] = change(self, k, i) / self.steps[j]
            is_finite &= fabs(self.entries[i * self.n + j]) < INFINITY
        back = self.x[j] - self.steps[j]
        if (takes_unit_steps(self, j) or not is_finite) and (
            self.evaluator.lower[j] <= back <= self.evaluator.upper[j]
        ):
            new_point(self, again)[j], self.order[again] = back, j
            again += 1
    if again:
        self.evaluator.evaluate(self.points, again, self.ids)
    for k in range(again):
        for i in range(self.width):
            slope = self.entries + i * self.n + self.order[k]
            back = change(self, k, i) / -self.steps[self.order[k]]
            if fabs(back) < INFINITY:
                slope[0] = 0.5 * slope[0] + 0.5 * back if fabs(slope[0]) < INFINITY else back
    for i in range(self.width):
        for k in range(self.count):
            slope = self.entries + i * self.n + self.columns[k]
            slope[0] = slope[0] if fabs(slope[0]) < INFINITY else 0
        self.scratch[i] = rounding_error(self, i)
    learn_entries(self, self.scratch)
    return 0


cdef double rounding_error(Derivatives self, Py_ssize_t function) noexcept nogil:
    """That of a function's value, judging by the size of its terms."""
    cdef double size = fabs(self.values[function])
    cdef Py_ssize_t k
    for k in range(self.count):
        size += fabs(self.entries[function * self.n + self.columns[k]] * self.x[self.columns[k]])
    return ROUNDINGS * DBL_EPSILON * size


cdef Py_ssize_t group_columns(Derivatives self) noexcept nogil:
    """Give each column a group, or −1 if it is constant. Return the groups, or −1 if too many."""
    cdef Py_ssize_t i, j, k, place, group, groups = 0
    cdef Py_ssize_t* rows = self.order + self.n  # how many of each column's entries may change
    for k in range(self.count):
        j, place = self.columns[k], k
        if takes_unit_steps(self, j):
            return -1
        rows[j] = 0
        for i in range(self.width):
            rows[j] += is_unknown(self, i, j)
        while place and rows[self.order[place - 1]] < rows[j]:
            self.order[place] = self.order[place - 1]
            place -= 1
        self.order[place] = j
    for k in range(self.count):
        j, group = self.order[k], 0
        while rows[j] and group < groups and shares_a_row(self, group, j):
            group += 1
        self.groups[j] = group if rows[j] else -1
        if rows[j] and group == groups:
            memset(self.taken + group * self.width, 0, self.width)
            groups += 1
        if groups > GROUPED_SHARE * self.count - 1:
            return -1
        if rows[j]:
            for i in range(self.width):
                self.taken[group * self.width + i] |= is_unknown(self, i, j)
    return groups


cdef inline bint shares_a_row(Derivatives self, Py_ssize_t group, Py_ssize_t column) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(self.width):
        if self.taken[group * self.width + i] and is_unknown(self, i, column):
            return True
    return False


cdef bint by_groups(Derivatives self, Py_ssize_t groups) except -1 nogil:
    """The slopes from one point a group. False if the check refutes them."""
    cdef Py_ssize_t i, j, k, n = self.n
    cdef double move, expected, allowed, margin
    cdef double* slopes
    cdef double* unexplained = self.scratch
    for k in range(groups + 1):
        new_point(self, k)
    for k in range(self.count):
        j = self.columns[k]
        self.points[groups * n + j] += self.check_weights[j] * self.steps[j]
        if self.groups[j] >= 0:
            self.points[self.groups[j] * n + j] += self.steps[j]
    self.evaluator.evaluate(self.points, groups + 1, self.ids)
    for i in range(self.width):
        slopes, expected, allowed = self.entries + i * n, 0, 0
        for k in range(groups):
            unexplained[k] = change(self, k, i)
        for k in range(self.count):
            j = self.columns[k]
            if not is_predicted(self, i, j):
                slopes[j] = self.known[i * n + j]
            if self.groups[j] >= 0 and not is_unknown(self, i, j):
                unexplained[self.groups[j]] -= slopes[j] * self.steps[j]
        for k in range(self.count):
            j = self.columns[k]
            move = self.points[groups * n + j] - self.x[j]
            if is_unknown(self, i, j):
                slopes[j] = unexplained[self.groups[j]] / self.steps[j]
            if may_change(self, i, j):
                # At a stationary point the slopes are all curvature, and so is the mismatch.
                margin = CURVATURE_MARGIN * FINE_STEP
                if is_predicted(self, i, j):
                    margin = PREDICTION_ERROR
                allowed += margin * fabs((slopes[j] - self.known[i * n + j]) * move)
            expected += slopes[j] * move
            allowed += CHECK_TOLERANCE * fabs(slopes[j] * move)
        allowed += sqrt(<double>self.count) * rounding_error(self, i)
        if self.asked < self.unchecked_until[i] and fabs(expected) < INFINITY:
            continue
        if not fabs(change(self, groups, i) - expected) <= allowed < INFINITY:
            self.failed_row = i
            return False
    return True


cdef bint stencil_is_allowed(Derivatives self) noexcept nogil:
    cdef Py_ssize_t row, k
    cdef double spread, activity
    clear(self.scratch, self.n)
    for k in range(self.count):
        self.scratch[self.columns[k]] = self.steps[self.columns[k]]
    for row in range(self.polytope.rows):
        spread, activity = 0, self.polytope.activity(row, self.x)
        for k in range(self.polytope.row_start[row], self.polytope.row_start[row + 1]):
            spread += fabs(self.polytope.coefficients[k] * self.scratch[self.polytope.columns[k]])
        if self.polytope.kept[row] and spread and not (
            self.polytope.lower[row] <= activity - spread
            and activity + spread <= self.polytope.upper[row]
        ):
            return False
    return True


cdef Py_ssize_t project_steps(Derivatives self) except -1 nogil:
    """Write a point on the rows for each column that can move, and return how many there are."""
    cdef Py_ssize_t j, k, found = 0
    cdef int sign
    cdef double* point
    cdef double* low = self.scratch
    cdef double* high = self.scratch + self.n
    copy(low, self.x, self.n)
    copy(high, self.x, self.n)
    for k in range(self.count):
        j = self.columns[k]
        low[j] = max(self.evaluator.lower[j], self.x[j] - MOST_SHIFT * fabs(self.steps[j]))
        high[j] = min(self.evaluator.upper[j], self.x[j] + MOST_SHIFT * fabs(self.steps[j]))
    for k in range(self.count):
        j = self.columns[k]
        self.evaluator.caller.tick()
        for sign in range(1, -2, -2):
            point = new_point(self, found)
            point[j] += sign * self.steps[j]
            if (
                self.projector.project(point, low, high)
                and (self.evaluator.relax or self.projector.onto_lattice(point, low, high))
                and fabs(point[j] - self.x[j]) > LEAST_KEPT * fabs(self.steps[j])
            ):
                found += 1
                break
    return found


cdef int projected_differences(Derivatives self) except -1 nogil:
    """Least squares on projected steps. The result holds for moves that keep to the rows."""
    cdef Py_ssize_t i, j, k, count = self.count, found = project_steps(self), finite = 0
    cdef double along, largest = 0
    cdef double* direction
    cdef double* moment = self.scratch
    cdef double* slopes = self.scratch + count
    self.evaluator.evaluate(self.points, found, self.ids)
    fit(&self.subproblem.blocks, &self.subproblem.matrix, count * count)
    clear(self.subproblem.matrix, count * count)
    for k in range(found):
        if has_finite_values(self.store, self.ids[k]):
            direction, self.ids[finite] = self.points + finite * count, self.ids[k]
            finite += 1
            for i in range(count):  # in a narrow range, a step can round to 0
                j = self.columns[i]
                direction[i] = (self.points[k * self.n + j] - self.x[j]) / (self.steps[j] or 1)
            for i in range(count):
                add_multiple(self.subproblem.matrix + i * count, direction[i], direction, count)
    self.subproblem.decompose(count)
    for k in range(count):
        largest = max(largest, self.subproblem.values[k])
    for i in range(self.width):
        clear(moment, 2 * count)
        for k in range(finite):
            add_multiple(moment, change(self, k, i), self.points + k * count, count)
        for k in range(count):
            direction = self.subproblem.vectors + k * count
            if self.subproblem.values[k] > RANK_TOLERANCE * largest:
                along = dot(direction, moment, count) / self.subproblem.values[k]
                add_multiple(slopes, along, direction, count)
        for k in range(count):
            slopes[k] /= self.steps[self.columns[k]]
            self.entries[i * self.n + self.columns[k]] = (
                slopes[k] if fabs(slopes[k]) < INFINITY else 0
            )
        self.evaluator.caller.tick()
    return 0


cdef void learn_entries(Derivatives self, const double* noise) noexcept nogil:
    """Take in the columns just measured. `noise` is each function's rounding error, or NULL."""
    cdef Py_ssize_t i, j, k, at
    cdef double slope, error = 0
    for k in range(self.count):
        j = self.columns[k]
        if self.measured[j] == 1:
            self.is_nonlinear[j] = False
            self.revision += 1
        for i in range(self.width):
            at = i * self.n + j
            slope = self.entries[at]
            if noise:
                error = noise[i] / fabs(self.steps[j])
            elif slope == self.known[at]:
                continue
            if self.measured[j] and not self.varies[at] and fabs(slope - self.known[at]) > (
                CONSTANT_TOLERANCE * fabs(slope) + error + self.error[at]
            ):
                self.varies[at] = self.is_nonlinear[j] = True
                self.revision += 1
            if error <= self.error[at] or self.known[at] == 0:
                self.known[at], self.error[at] = slope, error
        self.measured[j] += self.measured[j] < 2
    self.evaluator.caller.arithmetic += 2 * self.count * self.width
