"""A Gaussian process of one warped output, with a constant mean and a profiled variance."""

# Of a point's variance. Less would leave the factor to rounding.
cdef const double JITTER = 1e-13


@cython.final
cdef class Process:
    """Its sizes and its warp carry over from one `fit` to the next."""

    cdef Block* blocks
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

    def __dealloc__(self):
        release(self.blocks)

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
