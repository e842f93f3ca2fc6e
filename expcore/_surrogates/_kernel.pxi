"""The covariance of two points: a sum of parts, whose amplitudes the likelihood chooses.

With a weight w for each variable, d a difference, and r² = Σ w d²:

    MATERN     Matérn 5/2 in r
    CAUCHY     1 / (1 + r² / 2)
    ADDITIVE   the mean of 1 / (1 + v w d²), for sums of one function a variable
    LINEAR     the mean of z z′
    QUADRATIC  (Σ w z z′)²
    SQUARES    the mean of (z z′)², for a quadratic with no cross terms

The last three make a plane or a quadratic exact once there are enough points. For a variable with
no order, d² and z z′ tell only whether the values are the same.
"""

from libc.math cimport exp, sqrt

from expcore._base._vectors cimport add_multiple, clear, long_dot

cdef enum:
    MATERN, CAUCHY, ADDITIVE, LINEAR, QUADRATIC, SQUARES
    NUGGET          # the variance of what no part explains
    ADDITIVE_SCALE  # v
    WEIGHTS         # the first w

cdef const double OTHER_VALUE = 2  # d², as between two typical points


# The points of a model, and the terms of one more point's covariance with each.
cdef struct Kernel:
    Py_ssize_t n, ordered, capacity  # the variables with an order come first
    double* points    # a row of `capacity` for each variable
    double* theta     # the hyperparameters, by the enum above
    double* squares   # r²
    double* additive
    double* linear
    double* inner     # Σ w z z′
    double* separate  # Σ (z z′)²
    double* root      # √5 r
    double* decay     # exp(−√5 r)
    double* cauchy
    double* row       # the covariances


cdef void covariances(const Kernel* kernel, const double* z, Py_ssize_t count) noexcept nogil:
    """Fill in z's covariances with the first `count` points, and their terms."""
    cdef Py_ssize_t i, j
    cdef double w, own, square, product, s, v = kernel.theta[ADDITIVE_SCALE]
    cdef double matern = kernel.theta[MATERN], cauchy = kernel.theta[CAUCHY]
    cdef double additive = kernel.theta[ADDITIVE] / kernel.n
    cdef double linear = kernel.theta[LINEAR] / kernel.n, quadratic = kernel.theta[QUADRATIC]
    cdef const double* others
    cdef Kernel k = kernel[0]
    clear(k.squares, 5 * k.capacity)
    for j in range(k.n):
        w, own, others = k.theta[WEIGHTS + j], z[j], k.points + j * k.capacity
        if j < k.ordered:
            for i in range(count):
                square = w * ((own - others[i]) * (own - others[i]))
                k.squares[i] += square
                k.additive[i] += 1 / (1 + v * square)
                k.separate[i] += own * own * others[i] * others[i]
            add_multiple(k.linear, own, others, count)
            add_multiple(k.inner, w * own, others, count)
            continue
        for i in range(count):
            product = own == others[i]
            square = w * OTHER_VALUE * (1 - product)
            k.squares[i] += square
            k.additive[i] += 1 / (1 + v * square)
            k.linear[i] += product
            k.inner[i] += w * product
    for i in range(count):
        k.root[i], k.cauchy[i] = sqrt(5 * k.squares[i]), 1 / (1 + 0.5 * k.squares[i])
    for i in range(count):
        k.decay[i] = exp(-k.root[i])
    for i in range(count):
        s = k.root[i]
        k.row[i] = matern * (1 + s + s * s * (1 / 3.0)) * k.decay[i] + cauchy * k.cauchy[i]
    for i in range(count):
        k.row[i] += (
            additive * k.additive[i] + linear * k.linear[i] + quadratic * k.inner[i] * k.inner[i]
            + kernel.theta[SQUARES] / kernel.n * k.separate[i]
        )


cdef double own_variance(const Kernel* kernel, const double* z) noexcept nogil:
    cdef double linear = 0, inner = 0, separate = 0, product
    cdef const double* theta = kernel.theta
    cdef Py_ssize_t j
    for j in range(kernel.n):
        product = z[j] * z[j] if j < kernel.ordered else 1
        linear, inner = linear + product, inner + theta[WEIGHTS + j] * product
        separate += product * product * (j < kernel.ordered)
    return (
        theta[MATERN] + theta[CAUCHY] + theta[ADDITIVE] + theta[LINEAR] * linear / kernel.n
        + theta[QUADRATIC] * inner * inner + theta[SQUARES] * separate / kernel.n
    )


cdef inline double radial_slope(const Kernel* k, Py_ssize_t i) noexcept nogil:
    """The derivative of the i-th covariance by r²."""
    return (
        -k.theta[MATERN] * (5 / 6.0) * (1 + k.root[i]) * k.decay[i]
        - k.theta[CAUCHY] * 0.5 * k.cauchy[i] * k.cauchy[i]
    )


cdef void add_theta_gradient(
    const Kernel* k, const double* z, const double* factors, Py_ssize_t count, double* slopes
) noexcept nogil:
    """Add the derivatives of Σ factor × covariance by each log θ. It follows `covariances`."""
    cdef Py_ssize_t i, j
    cdef double w, own, square, product, s, total, by_scale, v = k.theta[ADDITIVE_SCALE]
    cdef double additive = k.theta[ADDITIVE] / k.n
    cdef const double* others
    for i in range(count):
        s = k.root[i]
        slopes[MATERN] += factors[i] * k.theta[MATERN] * (1 + s + s * s * (1 / 3.0)) * k.decay[i]
        slopes[QUADRATIC] += factors[i] * k.theta[QUADRATIC] * k.inner[i] * k.inner[i]
        k.squares[i] = factors[i] * radial_slope(k, i)
        k.inner[i] *= 2 * factors[i] * k.theta[QUADRATIC]
    slopes[CAUCHY] += k.theta[CAUCHY] * long_dot(factors, k.cauchy, count)
    slopes[ADDITIVE] += additive * long_dot(factors, k.additive, count)
    slopes[SQUARES] += k.theta[SQUARES] / k.n * long_dot(factors, k.separate, count)
    slopes[LINEAR] += k.theta[LINEAR] / k.n * long_dot(factors, k.linear, count)
    for j in range(k.n):
        w, own, others = k.theta[WEIGHTS + j], z[j], k.points + j * k.capacity
        if j < k.ordered:
            for i in range(count):
                k.root[i] = w * ((own - others[i]) * (own - others[i]))
            total = w * own * long_dot(k.inner, others, count)
        else:
            for i in range(count):
                product = own == others[i]
                k.root[i], k.decay[i] = w * OTHER_VALUE * (1 - product), product
            total = w * long_dot(k.inner, k.decay, count)
        for i in range(count):
            square = v * k.root[i]
            k.decay[i] = square / ((1 + square) * (1 + square))
        by_scale = -additive * long_dot(factors, k.decay, count)
        slopes[WEIGHTS + j] += total + by_scale + long_dot(k.squares, k.root, count)
        slopes[ADDITIVE_SCALE] += by_scale


cdef void gradient_at(
    const Kernel* k, const double* z, const double* factors, Py_ssize_t count, double* gradient
) noexcept nogil:
    """Write the gradient of Σ factor × covariance by the ordered variables, after `covariances`."""
    cdef Py_ssize_t i, j
    cdef double w, own, d, u, v = k.theta[ADDITIVE_SCALE]
    cdef double additive = v * k.theta[ADDITIVE] / k.n, linear = k.theta[LINEAR] / k.n
    cdef double quadratic = 2 * k.theta[QUADRATIC], separate = 2 * k.theta[SQUARES] / k.n
    cdef const double* others
    for i in range(count):
        k.squares[i] = radial_slope(k, i)
    for j in range(k.ordered):
        w, own, others = k.theta[WEIGHTS + j], z[j], k.points + j * k.capacity
        for i in range(count):
            d = own - others[i]
            u = 1 + v * w * d * d
            k.row[i] = 2 * w * d * (k.squares[i] - additive / (u * u))
        for i in range(count):
            k.row[i] += others[i] * (
                linear + quadratic * w * k.inner[i] + separate * own * others[i]
            )
        gradient[j] = long_dot(factors, k.row, count)


cdef void add_hessian(
    const Kernel* k, const double* z, const double* factors, Py_ssize_t count, double weight,
    double* hessian,
) noexcept nogil:
    """Add `weight` times that sum's Hessian to a lower triangle. It follows `gradient_at`."""
    cdef Py_ssize_t i, j, other
    cdef double w, own, d, u, total, v = k.theta[ADDITIVE_SCALE]
    cdef double additive = v * k.theta[ADDITIVE] / k.n
    cdef const double* others
    cdef const double* seconds
    for i in range(count):
        k.root[i] = 4 * factors[i] * (
            k.theta[MATERN] * (25 / 12.0) * k.decay[i] + k.theta[CAUCHY] * 0.5 * k.cauchy[i]**3
        )
    for j in range(k.ordered):
        w, own, others = k.theta[WEIGHTS + j], z[j], k.points + j * k.capacity
        for i in range(count):
            d = own - others[i]
            u = 1 + v * w * d * d
            k.row[i] = k.squares[i] + additive * (3 * u - 4) / (u * u * u)
            k.row[i] += k.theta[SQUARES] / (k.n * w) * others[i] * others[i]
        hessian[j * k.ordered + j] += 2 * weight * w * long_dot(factors, k.row, count)
        # What multiplies the other variable's own value, and what multiplies the points'.
        total = 0
        for i in range(count):
            d = k.root[i] * (own - others[i])
            total += d
            k.row[i] = 2 * k.theta[QUADRATIC] * factors[i] * others[i] - d
        for other in range(j + 1):
            seconds = k.points + other * k.capacity
            hessian[j * k.ordered + other] += weight * w * k.theta[WEIGHTS + other] * (
                total * z[other] + long_dot(k.row, seconds, count)
            )
