"""A Gaussian process of one warped output, with a constant mean and a profiled variance.

The kernel's hyperparameters θ and the warp maximise the posterior density. Each log θ follows the
sign of its derivative, with a step size of its own (Rprop). That needs no line search, and takes up
where it left off when the points have changed.
"""

cimport cython
from libc.math cimport INFINITY, exp, fabs, log, sqrt

from expcore._base._blocks cimport Arena, doubles, fit
from expcore._base._numbers cimport numbers_at
from expcore._base._vectors cimport add_multiple, clamp, clear, copy, long_dot

# Of a point's variance. Less would leave the factor to rounding.
cdef const double JITTER = 1e-13
cdef const double LONGEST_STRIDE = 1.5, SHORTEST_STRIDE = 0.1, LONGER = 1.4, SHORTER = 0.5
cdef const double LOG_RANGE = 32  # of a size, to each side of 1
# A warp must gain this much in the log likelihood, and this more for each unit of its strength.
cdef const double WARP_COST = 3, COST_OF_STRENGTH = 0.5, STRONGEST_WARP = 24
# The priors' deviations, in logarithms: of a part's size, of the weights' mean and of v, and of one
# weight from that mean. With a wider last one, a few points soon rule a variable out for good.
cdef const double SIZE_DOUBT = 4, SCALE_DOUBT = 2, WEIGHT_DOUBT = 1
cdef const double USUAL_PART = -1, USUAL_QUADRATIC = -2, USUAL_NUGGET = -14


@cython.final
cdef class Process(Arena):
    """Its sizes and its warp carry over from one `fit` to the next."""

    cdef Kernel kernel
    cdef Warp warp
    cdef Py_ssize_t seen    # points with values
    cdef Py_ssize_t count   # with those that are only believed
    cdef double* z          # scratch for one point
    cdef double* values
    cdef double* factor     # L, by rows, with L Lᵀ the covariances and 1 / L on the diagonal
    cdef double* ones       # L⁻¹ 1
    cdef double* residuals  # L⁻¹ (warped values − mean)
    cdef double* alpha      # L⁻ᵀ of that
    cdef double mean, variance
    # The likelihood's search: the sizes' logarithms, and each one's last step.
    cdef double* logs
    cdef double* strides
    cdef double* slopes
    cdef double* inverse
    # The limits that `aim` has set, warped, and what it added to the forecasts.
    cdef double low, high, shift
    cdef bint is_equality

    def __init__(self, Py_ssize_t n, Py_ssize_t ordered):
        self.kernel.n, self.kernel.ordered = n, ordered
        self.z, self.kernel.sizes = doubles(&self.blocks, n), doubles(&self.blocks, WEIGHTS + n)
        self.logs = doubles(&self.blocks, 3 * (WEIGHTS + n))
        self.strides, self.slopes = self.logs + WEIGHTS + n, self.logs + 2 * (WEIGHTS + n)
        start_sizes(self)

    def fit(
        self, const double[:, ::1] points, const double[::1] values, Py_ssize_t spare, int steps
    ):
        """Leave room to believe `spare` points, and take so many steps up the likelihood."""
        cdef Py_ssize_t i, j, count = values.shape[0]
        if not count or (points.shape[0], points.shape[1]) != (count, self.kernel.n):
            raise ValueError("the points and the values do not fit the model")
        with nogil:
            make_room(self, count + spare)
            self.seen, self.warp.least, self.warp.span = count, INFINITY, 0
            for i in range(count):
                self.values[i] = clamp(values[i], -1e300, 1e300)
                self.warp.least = min(self.warp.least, self.values[i])
                for j in range(self.kernel.n):
                    self.kernel.points[j * self.kernel.room + i] = points[i, j]
            for i in range(count):
                self.warp.span = max(self.warp.span, self.values[i] - self.warp.least)
            self.warp.span = self.warp.span or fabs(self.warp.least) or 1
            learn(self, steps)

    def believe(self, const double[::1] z):
        """Take the forecast at a point for its value, if there is room."""
        cdef Py_ssize_t j
        if self.count < self.kernel.room and z.shape[0] == self.kernel.n:
            for j in range(self.kernel.n):
                self.kernel.points[j * self.kernel.room + self.count] = z[j]
            extend(self)

    def aim(self, const double[::1] z, double value, double low, double high):
        """Set the limits, and shift the forecasts to give this value at z, unless it is NaN."""
        self.shift = 0
        if fabs(value) < INFINITY:
            self.shift = warped(self.warp, value) - mean_at(self, &z[0], self.seen)
        self.low, self.high = warped(self.warp, low), warped(self.warp, high)
        self.is_equality = low == high

    def median(self, const double[::1] z):
        return unwarped(self.warp, mean_at(self, &z[0], self.seen))

    def allows(self, const double[::1] z):
        """Whether the forecast at z is within the limits."""
        return self.low <= mean_at(self, &z[0], self.seen) <= self.high

    def gain(self, double worth):
        """A `Forecast`'s worth, in the output's own units."""
        return unwarped(self.warp, self.high) - unwarped(self.warp, self.high - exp(worth))

    @property
    def weights(self):
        """Of each variable."""
        return numbers_at(self.kernel.sizes + WEIGHTS, self.kernel.n)


cdef int make_room(Process self, Py_ssize_t room) except -1 nogil:
    cdef Kernel* k = &self.kernel
    fit(&self.blocks, &k.points, (k.n + 13 + 2 * room) * room)
    k.room, k.squares = room, k.points + k.n * room
    k.additive, k.linear, k.inner = k.squares + room, k.squares + 2 * room, k.squares + 3 * room
    k.separate, k.root = k.inner + room, k.inner + 2 * room
    k.decay, k.smooth = k.root + room, k.root + 2 * room
    k.row, self.values, self.ones = k.smooth + room, k.smooth + 2 * room, k.smooth + 3 * room
    self.residuals, self.alpha = self.ones + room, self.ones + 2 * room
    self.factor = self.alpha + room
    self.inverse = self.factor + room * room
    return 0


cdef inline const double* point_of(Process self, Py_ssize_t i) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(self.kernel.n):
        self.z[j] = self.kernel.points[j * self.kernel.room + i]
    return self.z


cdef inline void whiten(Process self, double* vector, Py_ssize_t count) noexcept nogil:
    """Multiply by L⁻¹."""
    cdef Py_ssize_t i
    cdef const double* row
    for i in range(count):
        row = self.factor + i * self.kernel.room
        vector[i] = (vector[i] - long_dot(row, vector, i)) * row[i]


cdef void extend(Process self) noexcept nogil:
    """Add the next point's row to the factor."""
    cdef Py_ssize_t i = self.count
    cdef double* row = self.factor + i * self.kernel.room
    relate(&self.kernel, point_of(self, i), i + 1)
    copy(row, self.kernel.row, i + 1)
    whiten(self, row, i)
    row[i] = 1 / sqrt(
        max(row[i] - long_dot(row, row, i), 0.0) + JITTER * (1 + i) * row[i]
        + self.kernel.sizes[NUGGET]
    )
    self.count += 1


cdef inline double mean_at(Process self, const double* z, Py_ssize_t count) noexcept nogil:
    """Relates z to so many points."""
    relate(&self.kernel, z, count)
    return self.mean + self.shift + long_dot(self.kernel.row, self.alpha, self.seen)


cdef double deviation_at(Process self, const double* z) noexcept nogil:
    """It follows `mean_at` on all the points."""
    cdef double own = own_variance(&self.kernel, z)
    whiten(self, self.kernel.row, self.count)
    own = max(own - long_dot(self.kernel.row, self.kernel.row, self.count), 1e-15 * own)
    return sqrt(self.variance * own)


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
    cdef int k, trials = 13 if looks_afar else 3
    for k in range(trials):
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
