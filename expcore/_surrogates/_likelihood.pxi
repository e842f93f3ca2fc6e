"""Fits a process's sizes and its warp to the values.

The sizes' logarithms follow the signs of the posterior's slopes, each with a step of its own
(Rprop). That needs no line search, and takes up where it left off when the points have changed.
"""

cdef const double LONGEST_STRIDE = 1.5, SHORTEST_STRIDE = 0.1, LONGER = 1.4, SHORTER = 0.5
cdef const double LOG_RANGE = 32  # of a size, to each side of 1
# A warp must gain this much in the log likelihood, and this more for each unit of its strength.
cdef const double WARP_COST = 3, COST_OF_STRENGTH = 0.5, STRONGEST_WARP = 24
# The priors' deviations, in logarithms: of a part's size, of the weights' mean and of v, and of one
# weight from that mean. With a wider last one, a few points soon rule a variable out for good.
cdef const double SIZE_DOUBT = 4, SCALE_DOUBT = 2, WEIGHT_DOUBT = 1
cdef const double USUAL_PART = -1, USUAL_QUADRATIC = -2, USUAL_NUGGET = -14


cdef void start_sizes(Process self) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(WEIGHTS + self.kernel.n):
        self.logs[k], self.strides[k] = usual_log(self, k), 0.5


cdef inline double usual_log(Process self, Py_ssize_t k) noexcept nogil:
    if k >= WEIGHTS:
        return -log(self.kernel.n)
    if k == WAVINESS:
        return log(self.kernel.n)
    return USUAL_NUGGET if k == NUGGET else USUAL_QUADRATIC if k >= QUADRATIC else USUAL_PART


cdef void learn(Process self, int steps) noexcept nogil:
    cdef Py_ssize_t k
    cdef int step
    for step in range(steps + 1):
        for k in range(WEIGHTS + self.kernel.n):
            self.kernel.sizes[k] = exp(self.logs[k])
        self.count = 0
        while self.count < self.seen:
            self.ones[self.count] = 1
            extend(self)
        whiten(self, self.ones, self.seen)
        choose_warp(self, step == 0)
        solve_alpha(self)
        if step < steps:
            measure_slopes(self)
            move_sizes(self)


cdef double try_warp(Process self, double strength) noexcept nogil:
    """Set the residuals, the mean and the variance. Return minus the log posterior."""
    cdef Py_ssize_t i, count = self.seen
    self.warp.strength = strength
    for i in range(count):
        self.residuals[i] = warped(self.warp, self.values[i])
    whiten(self, self.residuals, count)
    self.mean = long_dot(self.ones, self.residuals, count) / long_dot(self.ones, self.ones, count)
    add_multiple(self.residuals, -self.mean, self.ones, count)
    self.variance = max(long_dot(self.residuals, self.residuals, count) / count, 1e-30)
    return (
        0.5 * count * log(self.variance) - log_slopes(self.warp, self.values, count)
        + COST_OF_STRENGTH * fabs(strength) + WARP_COST * (strength != 0)
    )


cdef void choose_warp(Process self, bint looks_afar) noexcept nogil:
    """Try none, then ±1, ±3 and ±9 if it looks afar, and then ever nearer to the best."""
    cdef double best = self.warp.strength, least = try_warp(self, best), strength, cost
    cdef double reach = 2
    cdef int k
    for k in range(13 if looks_afar else 3):
        if k == 0:
            strength = 0
        elif looks_afar and k < 7:
            strength = (1 if k & 1 else -1) * 3.0**((k - 1) // 2)
        else:
            reach *= 0.4 if k & 1 else 1
            strength = clamp(best + (reach if k & 1 else -reach), -STRONGEST_WARP, STRONGEST_WARP)
        cost = try_warp(self, strength)
        if cost < least:
            best, least = strength, cost
    try_warp(self, best)


cdef void solve_alpha(Process self) noexcept nogil:
    cdef Py_ssize_t i
    cdef const double* row
    copy(self.alpha, self.residuals, self.seen)
    for i in range(self.seen - 1, -1, -1):
        row = self.factor + i * self.kernel.room
        self.alpha[i] *= row[i]
        add_multiple(self.alpha, -self.alpha[i], row, i)


cdef void measure_slopes(Process self) noexcept nogil:
    """Of minus the log likelihood: half the sum of (C⁻¹ − α αᵀ / variance) times C's slopes."""
    cdef Py_ssize_t i, k, count = self.seen, room = self.kernel.room
    cdef double* column
    cdef const double* row
    cdef double* factors = self.residuals
    for k in range(count):  # L⁻¹, by columns
        column = self.inverse + k * room
        for i in range(k, count):
            row = self.factor + i * room
            column[i] = ((i == k) - long_dot(row + k, column + k, i - k)) * row[i]
    clear(self.slopes, WEIGHTS + self.kernel.n)
    for i in range(count):
        column = self.inverse + i * room + i
        for k in range(i + 1):
            factors[k] = long_dot(column, self.inverse + k * room + i, count - i)
        add_multiple(factors, -self.alpha[i] / self.variance, self.alpha, i + 1)
        factors[i] *= 0.5
        self.slopes[NUGGET] += factors[i] * self.kernel.sizes[NUGGET]
        relate(&self.kernel, point_of(self, i), i + 1)
        add_size_slopes(&self.kernel, self.z, factors, i + 1, self.slopes)


cdef void move_sizes(Process self) noexcept nogil:
    cdef Py_ssize_t k, n = self.kernel.n
    cdef double slope, stride, common = 0
    for k in range(WEIGHTS, WEIGHTS + n):
        common += (self.logs[k] - usual_log(self, k)) / n
    for k in range(WEIGHTS + n):
        slope = self.logs[k] - usual_log(self, k)
        if k >= WEIGHTS:
            slope = (slope - common) / WEIGHT_DOUBT**2 + common / SCALE_DOUBT**2 / n
        else:
            slope /= (SCALE_DOUBT if k == WAVINESS else SIZE_DOUBT)**2
        slope += self.slopes[k]
        stride = fabs(self.strides[k]) * (LONGER if slope * self.strides[k] < 0 else SHORTER)
        stride = clamp(stride, SHORTEST_STRIDE, LONGEST_STRIDE)
        self.strides[k] = -stride if slope > 0 else stride
        self.logs[k] = clamp(self.logs[k] + self.strides[k], -LOG_RANGE, LOG_RANGE)
