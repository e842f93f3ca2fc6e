"""Slopes of rough functions, from a parabola through three points in each variable.

Each variable's step adapts, so that the bend just stands out of the noise (Shi, Xie, Xuan and
Nocedal 2022). One that bends nothing gets a long step, and so a precise slope.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, cbrt, fabs, hypot, sqrt

from expcore._base._vectors cimport clamp, clear
from expcore._evaluation._reading cimport noise_at, unit_step

cdef const double FIRST_WIDE = 0.3, WIDEST = 0.15, NARROWEST = 0.03
# A step may bend an output by so many deviations of its noise, or this share of its change.
cdef const double BEND_IN_NOISE = 100, BEND_IN_CHANGE = 0.05
# Noise this fine hints at single precision, which rounds an output's terms too. Where they cancel,
# its value tells nothing of that.
cdef const double ROUGHEST_SINGLE = 1e-5, SINGLE_ROUNDING = 4e-8
cdef const double MOST_ADAPTED = 4
cdef const double SIGNIFICANT = 3.5  # deviations
cdef const long long GROUPED_IN_A_ROW = 4  # then every column is measured alone, which checks them


cdef int wide_differences(Derivatives self) except -1 nogil:
    cdef Py_ssize_t i, j, k, group, groups = -1
    for k in range(self.count):
        place_steps(self, self.columns[k])
    if self.evaluator.polytope.has_kept and not stencil_is_allowed(self):
        for k in range(self.count):
            j = self.columns[k]
            self.moves[j] = self.other_step[j] * (1 if takes_unit_steps(self, j) else FIRST_WIDE)
        return within_rows(self)
    for i in range(self.width):
        self.spans[i].predicted = False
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
            self.points[2 * group * self.n + j] += self.other_step[j]
            self.points[(2 * group + 1) * self.n + j] += self.moves[j]
    self.evaluator.evaluate(self.points, 2 * groups, self.ids)
    clear(self.bends, self.n)
    for i in range(self.width):
        fit_parabolas(self, i, groups)
    for k in range(self.count):
        j = self.columns[k]
        if self.groups[j] >= 0:
            self.reaches[j] *= clamp(1 / sqrt(self.bends[j]), 1 / MOST_ADAPTED, MOST_ADAPTED)
        if not self.grouped and self.measured[j] < 2:
            self.measured[j] += 1
            self.revision += 1
            self.is_curved[j] = self.measured[j] < 2
            for i in range(self.width):
                self.is_curved[j] |= self.varies[i * self.n + j]
    self.evaluator.caller.arithmetic += 20 * self.count * self.width
    return 0


cdef void place_steps(Derivatives self, Py_ssize_t j) noexcept nogil:
    """To both sides if there is room, and else twice to one. The longer goes to `moves`."""
    cdef double x = self.x[j], step, usual = FIRST_WIDE * cbrt(self.roughness)
    cdef double below = x - self.evaluator.lower[j], above = self.evaluator.upper[j] - x
    cdef double sign = 1 if above >= below else -1
    self.reaches[j] = clamp(self.reaches[j] or usual, NARROWEST * usual, WIDEST)
    step = sign * self.reaches[j] * unit_at(self.evaluator, self.x, j)
    if takes_unit_steps(self, j):
        step = unit_step(self.evaluator, j, x, sign)
    self.other_step[j], self.moves[j] = step, -step if fabs(step) <= min(below, above) else 2 * step
    if takes_unit_steps(self, j) and self.moves[j] != -step:
        self.moves[j] = step


cdef inline double finite_size(double value) noexcept nogil:
    return fabs(value) if fabs(value) < INFINITY else 0


cdef void fit_parabolas(Derivatives self, Py_ssize_t i, Py_ssize_t groups) noexcept nogil:
    """The bare factors on `noise` are the lengths of each formula's weights on the three values."""
    cdef Py_ssize_t j, k, at, group
    cdef double a, b, first, second, rise, slope, bend, error, noise, allowed
    cdef double* rest = self.scratch
    cdef double size = fabs(self.values[i]), term_rounding = ROUNDINGS * DBL_EPSILON
    if self.levels[i].low_noise and self.roughness < ROUGHEST_SINGLE:
        term_rounding = min(self.roughness, SINGLE_ROUNDING)
    for k in range(2 * groups):
        rest[k] = change(self, k, i)
    for k in range(self.count):
        j, group = self.columns[k], self.groups[self.columns[k]]
        size += fabs(self.known[i * self.n + j] * self.x[j])
        if self.grouped and group >= 0 and not may_change(self, i, j):
            rest[2 * group] -= self.known[i * self.n + j] * self.other_step[j]
            rest[2 * group + 1] -= self.known[i * self.n + j] * self.moves[j]
    for k in range(self.count):
        j, group = self.columns[k], self.groups[self.columns[k]]
        at, a, b = i * self.n + j, self.other_step[j], self.moves[j]
        self.entries[at] = self.known[at]
        if self.grouped and not may_change(self, i, j):
            continue
        first, second = rest[2 * group], rest[2 * group + 1]
        rise = max(finite_size(first), finite_size(second))
        noise = noise_at(self.evaluator, i, fabs(self.values[i]) + rise)
        noise += term_rounding * (size + rise)
        if fabs(first) + fabs(second) < INFINITY and a != b:
            bend = 2 * a * a * (second / b - first / a) / (b - a)
            slope = first / a - 0.5 * bend / a
            error = noise / fabs(a) * (0.71 if b == -a else 2.5)
            if fabs(bend) < SIGNIFICANT * 2.45 * noise:
                bend = 0
                if b != -a:  # a straight line is the better guess
                    slope, error = second / b, 1.41 * noise / fabs(b)
        elif fabs(first) < INFINITY or fabs(second) < INFINITY:
            slope = first / a if fabs(first) < INFINITY else second / b
            bend, error = 0, 1.41 * noise / fabs(a) + (a != b) * BEND_IN_CHANGE * fabs(slope)
            self.bends[j] = max(self.bends[j], MOST_ADAPTED)
        else:
            self.bends[j] = INFINITY
            continue
        if bend:
            allowed = max(BEND_IN_NOISE * noise, BEND_IN_CHANGE * fabs(slope * a))
            self.bends[j] = max(self.bends[j], fabs(bend) / allowed)
        take_slope(self, at, j, slope, error, bend != 0)


cdef void take_slope(
    Derivatives self, Py_ssize_t at, Py_ssize_t j, double slope, double error, bint is_bent
) noexcept nogil:
    """An entry that has never changed by more than its errors is the mean of its measurements."""
    cdef double weight, before = self.error[at]
    if not self.varies[at] and (is_bent or self.measured[j] and fabs(slope - self.mean[at]) > (
        CONSTANT_TOLERANCE * fabs(slope) + SIGNIFICANT * (error + before)
    )):
        self.varies[at] = self.is_curved[j] = True
        self.revision += 1
    if self.measured[j] and not self.varies[at] and error + before > 0:
        weight = (before / hypot(before, error))**2
        slope, error = self.mean[at] + weight * (slope - self.mean[at]), error * sqrt(weight)
    self.mean[at], self.error[at] = slope, error
    if not self.varies[at] and fabs(slope) < SIGNIFICANT * error:
        slope = 0
    self.entries[at] = self.known[at] = slope
