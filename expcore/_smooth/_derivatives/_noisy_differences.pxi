"""Derivatives of noisy functions, from a parabola through three points in each variable.

Each variable's interval adapts, so that the second difference just stands out of the noise (Shi,
Xie, Xuan and Nocedal 2022). A variable that enters linearly gets a long one, and so a small error.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, cbrt, fabs, hypot, sqrt

from expcore._base._vectors cimport clamp, clear
from expcore._evaluation._reading cimport noise_at, unit_step

# The first interval, in cube roots of the relative noise; the widest, in natural units; and the
# narrowest, as a share of the first.
cdef const double FIRST_INTERVAL = 0.3, WIDEST = 0.15, NARROWEST = 0.03
# A second difference may be so many deviations of the noise, or this share of the first difference.
cdef const double CURVATURE_IN_NOISE = 100, CURVATURE_IN_CHANGE = 0.05
# Noise this fine hints at single precision, which rounds an output's terms too. Where they cancel,
# its value tells nothing of that.
cdef const double MOST_SINGLE_NOISE = 1e-5, SINGLE_ROUNDING = 4e-8
cdef const double MOST_ADAPTED = 4  # the factor by which one Jacobian may change an interval
cdef const double SIGNIFICANT = 3.5  # deviations
cdef const long long GROUPED_IN_A_ROW = 4  # then every column is measured alone, which checks them


cdef int noisy_differences(Derivatives self) except -1 nogil:
    cdef Py_ssize_t i, j, k, group, groups = -1
    cdef double share
    for k in range(self.count):
        place_steps(self, self.columns[k])
    if self.polytope.has_kept and not stencil_is_allowed(self):
        for k in range(self.count):
            j = self.columns[k]
            share = 1 if takes_unit_steps(self, j) else FIRST_INTERVAL
            self.steps[j] = share * self.other_steps[j]
        return projected_differences(self)
    for i in range(self.width):
        self.secants[i].predicted = False
    if self.grouped < GROUPED_IN_A_ROW:
        groups = group_columns(self)
    self.grouped = self.grouped + 1 if groups >= 0 else 0
    if groups < 0:
        for k in range(self.count):
            self.groups[self.columns[k]] = k
    groups = self.count if groups < 0 else groups
    for k in range(2 * groups):
        new_point(self, k)
    for k in range(self.count):
        j, group = self.columns[k], self.groups[self.columns[k]]
        if group >= 0:
            self.points[2 * group * self.n + j] += self.other_steps[j]
            self.points[(2 * group + 1) * self.n + j] += self.steps[j]
    self.evaluator.evaluate(self.points, 2 * groups, self.ids)
    clear(self.curvatures, self.n)
    for i in range(self.width):
        fit_parabolas(self, i, groups)
    for k in range(self.count):
        j = self.columns[k]
        if self.groups[j] >= 0:
            self.intervals[j] *= clamp(1 / sqrt(self.curvatures[j]), 1 / MOST_ADAPTED, MOST_ADAPTED)
        if not self.grouped and self.measured[j] < 2:
            self.measured[j] += 1
            self.revision += 1
            self.is_nonlinear[j] = self.measured[j] < 2
            for i in range(self.width):
                self.is_nonlinear[j] |= self.varies[i * self.n + j]
    self.evaluator.caller.arithmetic += 20 * self.count * self.width
    return 0


cdef void place_steps(Derivatives self, Py_ssize_t j) noexcept nogil:
    """Step to both sides if there is room, and else twice to one. The longer goes to `steps`."""
    cdef double x = self.x[j], step, usual = FIRST_INTERVAL * cbrt(self.relative_noise)
    cdef double below = x - self.evaluator.lower[j], above = self.evaluator.upper[j] - x
    cdef double sign = 1 if above >= below else -1
    self.intervals[j] = clamp(self.intervals[j] or usual, NARROWEST * usual, WIDEST)
    step = sign * self.intervals[j] * unit_at(self.evaluator, self.x, j)
    if takes_unit_steps(self, j):
        step = unit_step(self.evaluator, j, x, sign)
    self.other_steps[j] = step
    self.steps[j] = -step if fabs(step) <= min(below, above) else 2 * step
    if takes_unit_steps(self, j) and self.steps[j] != -step:
        self.steps[j] = step


cdef inline double finite_size(double value) noexcept nogil:
    return fabs(value) if fabs(value) < INFINITY else 0


cdef void fit_parabolas(Derivatives self, Py_ssize_t i, Py_ssize_t groups) noexcept nogil:
    """Row i. Each bare factor on `noise` is the norm of a formula's weights on the three values."""
    cdef Py_ssize_t j, k, at, group
    cdef double a, b, first, second, delta, slope, curvature, error, noise, allowed
    cdef double* rest = self.scratch
    cdef double size = fabs(self.values[i]), term_rounding = ROUNDINGS * DBL_EPSILON
    if self.noise_levels[i].low_noise and self.relative_noise < MOST_SINGLE_NOISE:
        term_rounding = min(self.relative_noise, SINGLE_ROUNDING)
    for k in range(2 * groups):
        rest[k] = change(self, k, i)
    for k in range(self.count):
        j, group = self.columns[k], self.groups[self.columns[k]]
        size += fabs(self.known[i * self.n + j] * self.x[j])
        if self.grouped and group >= 0 and not may_change(self, i, j):
            rest[2 * group] -= self.known[i * self.n + j] * self.other_steps[j]
            rest[2 * group + 1] -= self.known[i * self.n + j] * self.steps[j]
    for k in range(self.count):
        j, group = self.columns[k], self.groups[self.columns[k]]
        at, a, b = i * self.n + j, self.other_steps[j], self.steps[j]
        self.entries[at] = self.known[at]
        if self.grouped and not may_change(self, i, j):
            continue
        first, second = rest[2 * group], rest[2 * group + 1]
        delta = max(finite_size(first), finite_size(second))
        noise = noise_at(self.evaluator, i, fabs(self.values[i]) + delta)
        noise += term_rounding * (size + delta)
        if fabs(first) + fabs(second) < INFINITY and a != b:
            curvature = 2 * a * a * (second / b - first / a) / (b - a)
            slope = first / a - 0.5 * curvature / a
            error = noise / fabs(a) * (0.71 if b == -a else 2.5)
            if fabs(curvature) < SIGNIFICANT * 2.45 * noise:
                curvature = 0
                if b != -a:  # a straight line is the better guess
                    slope, error = second / b, 1.41 * noise / fabs(b)
        elif fabs(first) < INFINITY or fabs(second) < INFINITY:
            slope = first / a if fabs(first) < INFINITY else second / b
            curvature = 0
            error = 1.41 * noise / fabs(a) + (a != b) * CURVATURE_IN_CHANGE * fabs(slope)
            self.curvatures[j] = max(self.curvatures[j], MOST_ADAPTED)
        else:
            self.curvatures[j] = INFINITY
            continue
        if curvature:
            allowed = max(CURVATURE_IN_NOISE * noise, CURVATURE_IN_CHANGE * fabs(slope * a))
            self.curvatures[j] = max(self.curvatures[j], fabs(curvature) / allowed)
        take_slope(self, at, j, slope, error, curvature != 0)


cdef void take_slope(
    Derivatives self, Py_ssize_t at, Py_ssize_t j, double slope, double error, bint is_curved
) noexcept nogil:
    """An entry that has never changed by more than its errors is the mean of its measurements."""
    cdef double weight, before = self.error[at]
    if not self.varies[at] and (is_curved or self.measured[j] and fabs(slope - self.mean[at]) > (
        CONSTANT_TOLERANCE * fabs(slope) + SIGNIFICANT * (error + before)
    )):
        self.varies[at] = self.is_nonlinear[j] = True
        self.revision += 1
    if self.measured[j] and not self.varies[at] and error + before > 0:
        weight = (before / hypot(before, error))**2
        slope, error = self.mean[at] + weight * (slope - self.mean[at]), error * sqrt(weight)
    self.mean[at], self.error[at] = slope, error
    if not self.varies[at] and fabs(slope) < SIGNIFICANT * error:
        slope = 0
    self.entries[at] = self.known[at] = slope
