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

# This share of a point's variance is added to it, or rounding would spoil the Cholesky factor.
cdef const double JITTER = 1e-13
cdef const double LONGEST_LOG_STEP = 1.5, SHORTEST_LOG_STEP = 0.1, LONGER = 1.4, SHORTER = 0.5
cdef const double LOG_RANGE = 32  # of each log θ, to either side of 0
# A warp must gain this much in the log likelihood, and this more for each unit of its strength.
cdef const double WARP_COST = 3, COST_OF_STRENGTH = 0.5, STRONGEST_WARP = 24
# The priors' standard deviations, in logarithms: of a part's amplitude, of the weights' mean and of
# v, and of one weight from that mean. With a wider last one, a few points soon rule a variable out
# for good.
cdef const double AMPLITUDE_PRIOR = 4, SCALE_PRIOR = 2, WEIGHT_PRIOR = 1
cdef const double USUAL_PART = -1, USUAL_QUADRATIC = -2, USUAL_NUGGET = -14


@cython.final
cdef class Kriging(Arena):
    """Its hyperparameters and its warp carry over from one `fit` to the next."""

    cdef Kernel kernel
    cdef Warp warp
    cdef Py_ssize_t observed  # points with values
    cdef Py_ssize_t count     # with those that `believe` has added
    cdef double* z            # scratch for one point
    cdef double* values
    cdef double* factor       # L, by rows, with L Lᵀ the covariances and 1 / L on the diagonal
    cdef double* ones         # L⁻¹ 1
    cdef double* residuals    # L⁻¹ (warped values − mean)
    cdef double* alpha        # L⁻ᵀ of that
    cdef double mean, variance
    # For Rprop: each log θ, its last step and its derivative; and L⁻¹.
    cdef double* log_theta
    cdef double* last_steps
    cdef double* slopes
    cdef double* inverse
    # The limits that `set_limits` has set, warped, and what it added to the predictions.
    cdef double low, high, shift
    cdef bint is_equality

    def __init__(self, Py_ssize_t n, Py_ssize_t ordered):
        cdef Py_ssize_t size = WEIGHTS + n
        self.kernel.n, self.kernel.ordered = n, ordered
        self.z, self.kernel.theta = doubles(&self.blocks, n), doubles(&self.blocks, size)
        self.log_theta, self.last_steps = doubles(&self.blocks, size), doubles(&self.blocks, size)
        self.slopes = doubles(&self.blocks, size)
        start_theta(self)

    def fit(
        self, const double[:, ::1] points, const double[::1] values, Py_ssize_t spare, int steps
    ):
        """Leave room to believe `spare` points, and take so many steps up the likelihood."""
        cdef Py_ssize_t i, j, count = values.shape[0]
        if not count or (points.shape[0], points.shape[1]) != (count, self.kernel.n):
            raise ValueError("the points and the values do not fit the model")
        with nogil:
            reserve(self, count + spare)
            self.observed, self.warp.least, self.warp.span = count, INFINITY, 0
            for i in range(count):
                self.values[i] = clamp(values[i], -1e300, 1e300)
                self.warp.least = min(self.warp.least, self.values[i])
                for j in range(self.kernel.n):
                    self.kernel.points[j * self.kernel.capacity + i] = points[i, j]
            for i in range(count):
                self.warp.span = max(self.warp.span, self.values[i] - self.warp.least)
            self.warp.span = self.warp.span or fabs(self.warp.least) or 1
            fit_theta(self, steps)

    def believe(self, const double[::1] z):
        """Take the prediction at a point for its value (the kriging believer), if there is room."""
        cdef Py_ssize_t j
        if self.count < self.kernel.capacity and z.shape[0] == self.kernel.n:
            for j in range(self.kernel.n):
                self.kernel.points[j * self.kernel.capacity + self.count] = z[j]
            extend(self)

    def set_limits(self, const double[::1] z, double value, double low, double high):
        """Set the limits, and shift the predictions to give this value at z, unless it is NaN."""
        self.shift = 0
        if fabs(value) < INFINITY:
            self.shift = warped(self.warp, value) - mean_at(self, &z[0], self.observed)
        self.low, self.high = warped(self.warp, low), warped(self.warp, high)
        self.is_equality = low == high

    def median(self, const double[::1] z):
        return unwarped(self.warp, mean_at(self, &z[0], self.observed))

    def allows(self, const double[::1] z):
        """Whether the prediction at z is within the limits."""
        return self.low <= mean_at(self, &z[0], self.observed) <= self.high

    def gain(self, double score):
        """The expected improvement for a value of the `Acquisition`, in the output's own units."""
        return unwarped(self.warp, self.high) - unwarped(self.warp, self.high - exp(score))

    @property
    def weights(self):
        """The kernel's weight w for each variable."""
        return numbers_at(self.kernel.theta + WEIGHTS, self.kernel.n)


cdef int reserve(Kriging self, Py_ssize_t size) except -1 nogil:
    cdef Kernel* k = &self.kernel
    fit(&self.blocks, &k.points, (k.n + 13 + 2 * size) * size)
    k.capacity, k.squares = size, k.points + k.n * size
    k.additive, k.linear, k.inner = k.squares + size, k.squares + 2 * size, k.squares + 3 * size
    k.separate, k.root = k.inner + size, k.inner + 2 * size
    k.decay, k.cauchy = k.root + size, k.root + 2 * size
    k.row, self.values, self.ones = k.cauchy + size, k.cauchy + 2 * size, k.cauchy + 3 * size
    self.residuals, self.alpha = self.ones + size, self.ones + 2 * size
    self.factor = self.alpha + size
    self.inverse = self.factor + size * size
    return 0


cdef inline const double* point_of(Kriging self, Py_ssize_t i) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(self.kernel.n):
        self.z[j] = self.kernel.points[j * self.kernel.capacity + i]
    return self.z


cdef inline void whiten(Kriging self, double* vector, Py_ssize_t count) noexcept nogil:
    """Multiply by L⁻¹."""
    cdef Py_ssize_t i
    cdef const double* row
    for i in range(count):
        row = self.factor + i * self.kernel.capacity
        vector[i] = (vector[i] - long_dot(row, vector, i)) * row[i]


cdef void extend(Kriging self) noexcept nogil:
    """Add the next point's row to the factor."""
    cdef Py_ssize_t i = self.count
    cdef double* row = self.factor + i * self.kernel.capacity
    covariances(&self.kernel, point_of(self, i), i + 1)
    copy(row, self.kernel.row, i + 1)
    whiten(self, row, i)
    row[i] = 1 / sqrt(
        max(row[i] - long_dot(row, row, i), 0.0) + JITTER * (1 + i) * row[i]
        + self.kernel.theta[NUGGET]
    )
    self.count += 1


cdef inline double mean_at(Kriging self, const double* z, Py_ssize_t count) noexcept nogil:
    """The predicted mean at z. It leaves z's covariances with `count` points in the kernel."""
    covariances(&self.kernel, z, count)
    return self.mean + self.shift + long_dot(self.kernel.row, self.alpha, self.observed)


cdef double deviation_at(Kriging self, const double* z) noexcept nogil:
    """The predicted standard deviation at z. It follows `mean_at` on all the points."""
    cdef double own = own_variance(&self.kernel, z)
    whiten(self, self.kernel.row, self.count)
    own = max(own - long_dot(self.kernel.row, self.kernel.row, self.count), 1e-15 * own)
    return sqrt(self.variance * own)


cdef void start_theta(Kriging self) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(WEIGHTS + self.kernel.n):
        self.log_theta[k], self.last_steps[k] = prior_mean(self, k), 0.5


cdef inline double prior_mean(Kriging self, Py_ssize_t k) noexcept nogil:
    if k >= WEIGHTS:
        return -log(self.kernel.n)
    if k == ADDITIVE_SCALE:
        return log(self.kernel.n)
    return USUAL_NUGGET if k == NUGGET else USUAL_QUADRATIC if k >= QUADRATIC else USUAL_PART


cdef void fit_theta(Kriging self, int steps) noexcept nogil:
    cdef Py_ssize_t k
    cdef int step
    for step in range(steps + 1):
        for k in range(WEIGHTS + self.kernel.n):
            self.kernel.theta[k] = exp(self.log_theta[k])
        self.count = 0
        while self.count < self.observed:
            self.ones[self.count] = 1
            extend(self)
        whiten(self, self.ones, self.observed)
        choose_warp(self, step == 0)
        solve_alpha(self)
        if step < steps:
            likelihood_gradient(self)
            rprop_step(self)


cdef double try_warp(Kriging self, double strength) noexcept nogil:
    """Set the residuals, the mean and the variance. Return minus the log posterior."""
    cdef Py_ssize_t i, count = self.observed
    self.warp.strength = strength
    for i in range(count):
        self.residuals[i] = warped(self.warp, self.values[i])
    whiten(self, self.residuals, count)
    self.mean = long_dot(self.ones, self.residuals, count) / long_dot(self.ones, self.ones, count)
    add_multiple(self.residuals, -self.mean, self.ones, count)
    self.variance = max(long_dot(self.residuals, self.residuals, count) / count, 1e-30)
    return (
        0.5 * count * log(self.variance) - log_jacobian(self.warp, self.values, count)
        + COST_OF_STRENGTH * fabs(strength) + WARP_COST * (strength != 0)
    )


cdef void choose_warp(Kriging self, bint is_global) noexcept nogil:
    """Try no warp; then strengths of ±1, ±3 and ±9, if `is_global`; then ever nearer the best."""
    cdef double best = self.warp.strength, least = try_warp(self, best), strength, cost
    cdef double radius = 2
    cdef int k, trials = 13 if is_global else 3
    for k in range(trials):
        if k == 0:
            strength = 0
        elif is_global and k < 7:
            strength = (1 if k & 1 else -1) * 3.0**((k - 1) // 2)
        else:
            radius *= 0.4 if k & 1 else 1
            strength = clamp(best + (radius if k & 1 else -radius), -STRONGEST_WARP, STRONGEST_WARP)
        cost = try_warp(self, strength)
        if cost < least:
            best, least = strength, cost
    try_warp(self, best)


cdef void solve_alpha(Kriging self) noexcept nogil:
    cdef Py_ssize_t i
    cdef const double* row
    copy(self.alpha, self.residuals, self.observed)
    for i in range(self.observed - 1, -1, -1):
        row = self.factor + i * self.kernel.capacity
        self.alpha[i] *= row[i]
        add_multiple(self.alpha, -self.alpha[i], row, i)


cdef void likelihood_gradient(Kriging self) noexcept nogil:
    """The derivatives of minus the log likelihood: ½ Σ (C⁻¹ − α αᵀ / variance) ∘ ∂C."""
    cdef Py_ssize_t i, k, count = self.observed, capacity = self.kernel.capacity
    cdef double* column
    cdef const double* row
    cdef double* factors = self.residuals
    for k in range(count):  # L⁻¹, by columns
        column = self.inverse + k * capacity
        for i in range(k, count):
            row = self.factor + i * capacity
            column[i] = ((i == k) - long_dot(row + k, column + k, i - k)) * row[i]
    clear(self.slopes, WEIGHTS + self.kernel.n)
    for i in range(count):
        column = self.inverse + i * capacity + i
        for k in range(i + 1):
            factors[k] = long_dot(column, self.inverse + k * capacity + i, count - i)
        add_multiple(factors, -self.alpha[i] / self.variance, self.alpha, i + 1)
        factors[i] *= 0.5
        self.slopes[NUGGET] += factors[i] * self.kernel.theta[NUGGET]
        covariances(&self.kernel, point_of(self, i), i + 1)
        add_theta_gradient(&self.kernel, self.z, factors, i + 1, self.slopes)


cdef void rprop_step(Kriging self) noexcept nogil:
    cdef Py_ssize_t k, n = self.kernel.n
    cdef double slope, length, common = 0
    for k in range(WEIGHTS, WEIGHTS + n):
        common += (self.log_theta[k] - prior_mean(self, k)) / n
    for k in range(WEIGHTS + n):
        slope = self.log_theta[k] - prior_mean(self, k)
        if k >= WEIGHTS:
            slope = (slope - common) / WEIGHT_PRIOR**2 + common / SCALE_PRIOR**2 / n
        else:
            slope /= (SCALE_PRIOR if k == ADDITIVE_SCALE else AMPLITUDE_PRIOR)**2
        slope += self.slopes[k]
        length = fabs(self.last_steps[k]) * (LONGER if slope * self.last_steps[k] < 0 else SHORTER)
        length = clamp(length, SHORTEST_LOG_STEP, LONGEST_LOG_STEP)
        self.last_steps[k] = -length if slope > 0 else length
        self.log_theta[k] = clamp(self.log_theta[k] + self.last_steps[k], -LOG_RANGE, LOG_RANGE)
