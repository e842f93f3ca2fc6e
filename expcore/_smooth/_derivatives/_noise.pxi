"""Measures each output's noise from a table of differences along a line (Moré and Wild 2011).

Rounding to a few digits counts as noise. Two more points on a much shorter line clear a function
that has none.
"""

from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memset

from expcore._base._vectors cimport add_multiple
from expcore._evaluation._reading cimport can_slide, half_width, has_finite_values, values_of

cdef enum:
    NOISE_POINTS = 8

# In natural units: the spacing of the short line and of the table, and the factor on the latter if
# no output has moved. The table begins `TABLE_OFFSET` steps out, away from any kink or pole.
cdef const double SHORT_SPACING = 1e-7, TABLE_SPACING = 1e-4, WIDER_TABLE = 30, TABLE_OFFSET = 4
cdef const double CLEAN = 1e-12  # of an output's size; a second difference below it is no noise
cdef const double LEAST_NOISE = 1e-11  # of an output's size; less noise is ignored
cdef const double NOISE_SHOWN = 0.01  # of the noise: the least that the short line must show of it
# Noise may grow with a value. It is measured again where one is this far beyond those measured,
# and whenever the run has doubled.
cdef const double OTHER_SIZE = 10
cdef const double SAME_SIZE = 3  # within this factor, a new measurement replaces an old one
cdef const double NOISE_SHARE = 0.05  # of the evaluations, at most


cdef int review_noise(Derivatives self) except -1 nogil:
    """Measure the noise at the current point, if that is due."""
    cdef long long first = self.evaluator.caller.nfev
    cdef Py_ssize_t i
    cdef bint is_due = self.suspects_noise
    cdef NoiseLevel* level
    if self.relative_noise:
        is_due |= first > 2 * self.noise_due_at
        for i in range(self.width):
            level = self.noise_levels + i
            is_due |= not (
                level.low_size <= OTHER_SIZE * fabs(self.values[i]) + level.low_noise
                and fabs(self.values[i]) <= OTHER_SIZE * level.high_size
            ) and self.evaluator.noise_shares[i] + self.evaluator.noise_floors[i] > 0
    if not is_due or first < self.noise_due_at:
        return 0
    if choose_line(self) and (self.relative_noise or looks_noisy(self)):
        self.suspects_noise = not measure_noise(self, TABLE_SPACING)
    self.noise_due_at = first + <long long>((self.evaluator.caller.nfev - first) / NOISE_SHARE)
    return 0


cdef bint choose_line(Derivatives self) except -1 nogil:
    """Write a direction to `line`, a natural unit long. False if nothing can move."""
    cdef Py_ssize_t j
    cdef double reach = (TABLE_OFFSET + NOISE_POINTS) * TABLE_SPACING * WIDER_TABLE
    cdef double unit, length = 0
    cdef double* low = self.scratch
    cdef double* high = self.scratch + self.n
    for j in range(self.n):
        unit = unit_at(self.evaluator, self.x, j)
        if takes_unit_steps(self, j) or not can_slide(self.evaluator, j):
            unit = 0
        low[j] = max(self.evaluator.lower[j], self.x[j] - 2 * reach * unit)
        high[j] = min(self.evaluator.upper[j], self.x[j] + 2 * reach * unit)
        if self.x[j] > self.evaluator.lower[j] + half_width(self.evaluator, j):
            unit = -unit
        self.line[j] = self.x[j] + reach * unit * (2 * self.check_weights[j] - 0.9)
    if self.polytope.has_kept and not self.projector.project(self.line, low, high):
        return False
    for j in range(self.n):
        self.line[j] = (self.line[j] - self.x[j]) / reach
        length += fabs(self.line[j])
    return length > 0


cdef bint sample_line(
    Derivatives self, Py_ssize_t* ids, Py_ssize_t count, double first, double spacing
) except -1 nogil:
    """False if a point has failed."""
    cdef Py_ssize_t k
    for k in range(count):
        add_multiple(new_point(self, k), (first + k) * spacing, self.line, self.n)
    self.evaluator.evaluate(self.points, count, ids)
    for k in range(count):
        if not has_finite_values(self.store, ids[k]):
            return False
    return True


cdef bint looks_noisy(Derivatives self) except -1 nogil:
    """Whether some output's second difference on the short line is above rounding."""
    cdef Py_ssize_t ids[2]
    cdef Py_ssize_t i
    cdef double near, far, size
    cdef bint is_suspect = False
    if not sample_line(self, ids, 2, 1, SHORT_SPACING):
        return False
    for i in range(self.width):
        near = values_of(self.store, ids[0])[i] - self.values[i]
        far = values_of(self.store, ids[1])[i] - values_of(self.store, ids[0])[i]
        self.noise_levels[i].curvature = fabs(far - near) if near or far else INFINITY
        size = fabs(self.values[i]) + fabs(far) / SHORT_SPACING
        is_suspect |= self.noise_levels[i].curvature > CLEAN * size
    self.suspects_noise = is_suspect
    return is_suspect


cdef bint measure_noise(Derivatives self, double spacing) except -1 nogil:
    """False if a point has failed."""
    cdef Py_ssize_t ids[NOISE_POINTS]
    cdef double table[NOISE_POINTS]
    cdef Py_ssize_t i, k
    cdef double noise, size, slope, scale
    cdef bint has_moved = False, was_noisy = self.relative_noise > 0
    if not sample_line(self, ids, NOISE_POINTS, TABLE_OFFSET, spacing):
        return False
    for i in range(self.width):
        for k in range(NOISE_POINTS):
            table[k] = values_of(self.store, ids[k])[i]
        size, slope = fabs(table[NOISE_POINTS // 2]), fabs(table[NOISE_POINTS - 1] - table[0])
        has_moved |= slope > 0
        noise, scale = noise_in(table), size + slope / spacing / NOISE_POINTS
        if noise > LEAST_NOISE * scale and (
            was_noisy or self.noise_levels[i].curvature > NOISE_SHOWN * noise
        ):
            note_noise(self, i, size, noise)
            self.relative_noise = max(self.relative_noise, noise / scale)
    if not has_moved and spacing == TABLE_SPACING:
        return measure_noise(self, WIDER_TABLE * spacing)
    return True


cdef double noise_in(double* table) noexcept nogil:
    """The noise's standard deviation, from third differences or a staircase's steps. It overwrites
    the table."""
    cdef Py_ssize_t k, order, flats = 0, turns = 0, count = NOISE_POINTS
    cdef double least = INFINITY, largest = 0, total = 0
    for order in range(3):
        count -= 1
        for k in range(count):
            table[k] = table[k + 1] - table[k]
            if order == 0:
                flats += table[k] == 0
                least = min(least, fabs(table[k])) if table[k] else least
    for k in range(count):
        largest = max(largest, fabs(table[k]))
        turns += k > 0 and (table[k] > 0) != (table[k - 1] > 0)
    if flats and least < INFINITY:
        return least / sqrt(12.0)
    if not turns:  # a smooth function's differences keep their sign
        return 0
    for k in range(count):
        total += (table[k] / largest)**2
    # 20 is the sum of the squares of 1, 3, 3 and 1.
    return largest * sqrt(total / count / 20)


cdef void note_noise(Derivatives self, Py_ssize_t i, double size, double noise) noexcept nogil:
    """Fit a floor and a share of the value to the measurements at the least and largest sizes."""
    cdef NoiseLevel* level = self.noise_levels + i
    cdef double share
    if not level.high_noise or size * SAME_SIZE >= level.high_size:
        level.high_size, level.high_noise = size, noise
    if not level.low_noise or size <= SAME_SIZE * level.low_size:
        level.low_size, level.low_noise = size, noise
    if level.high_size > SAME_SIZE * level.low_size:
        share = max(level.high_noise - level.low_noise, 0.0) / (level.high_size - level.low_size)
    else:
        share = max(level.high_noise, level.low_noise) / max(level.high_size, 30 * noise)
    self.evaluator.noise_shares[i] = share
    self.evaluator.noise_floors[i] = max(level.low_noise - share * level.low_size, 0.0)
    self.evaluator.is_rough = True
    if not self.relative_noise:  # what fine differences have taught was noise
        memset(self.varies, 0, self.width * self.n)
        memset(self.measured, 0, self.n)
        memset(self.is_nonlinear, True, self.n)
        self.revision += 1
