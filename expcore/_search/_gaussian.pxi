"""The distribution that CMA-ES adapts: mean + σ L z, with z standard normal and L lower triangular.

Variables are drawn one after another, the integers first. Each is rounded and put within its
bounds at once, and the later ones are drawn given that value (as in Klein's lattice sampler).
So the continuous variables make up for the rounding, and a sample stays in a narrow valley.
σ L[i, i] is variable i's deviation given those before it. For an integer it has a floor, the
margin (Hamano et al. 2022), so that no integer ever freezes.

The covariance is never formed. Updates gather in z's coordinates as a matrix M near the
identity, and L becomes L chol(M), which is sound at any condition number.
"""

cimport cython
from libc.float cimport DBL_MIN
from libc.math cimport fabs, sqrt
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memcpy, memset

from expcore._base._random cimport random_bits
from expcore._base._rounding cimport nearest_integer
from expcore._base._vectors cimport clamp
from expcore._evaluation._evaluator cimport Evaluator

from statistics import NormalDist

import numpy as np

cdef enum:
    BLOCK = 8  # The zs of this many points lie together, variable by variable, so loops vectorise.

cdef const Py_ssize_t MOST_CORRELATED = 100  # variables; beyond, a full matrix is too slow to learn
cdef const double LARGEST_Z = 5              # a forced rounding must not swamp an update
cdef const double LARGEST_BIAS = 2  # deviations: about one sample in 40 still probes the inside
# At the margin, a sample changes about this many integers, and none with more than this chance.
cdef const double MUTATIONS = 0.6, LARGEST_CHANCE = 0.2
# How fast a bias follows the best points: sooner onto a bound, or more steadily.
cdef const double BIAS_RATE = 0.3
# A variable is constrained from this bias on, and an integer within this many margins. Constrained
# variables say nothing of σ, but each one left out makes the estimate from the rest noisier.
cdef const double CONSTRAINED_BIAS = 0.5, CONSTRAINED_MARGINS = 1.4
cdef const double LEAST_PIVOT = 0.1  # negative weights must not flatten a direction at one go
cdef const double LEAST_DEVIATION = 1e-30  # in half-widths; draws divide by it

# Normal numbers come from the inverse distribution function, linear between these knots. That is
# several times cheaper than an exact method, and only cuts off the tails at 3.7.
cdef double KNOTS[1025]
KNOTS = [NormalDist().inv_cdf(min(max(k, 0.1), 1023.9) / 1024) for k in range(1025)]


cdef inline double normal(uint32_t bits) noexcept nogil:
    cdef const double* knot = &KNOTS[bits >> 22]
    return knot[0] + (knot[1] - knot[0]) * (<int>(bits & 0x3FFFFF) * (1.0 / 0x400000))


cdef inline double block_dot(const double* a, const double* b) noexcept nogil:
    cdef double sums[2]
    cdef Py_ssize_t k
    for k in range(2):
        sums[k] = a[k] * b[k] + a[k + 2] * b[k + 2] + (a[k + 4] * b[k + 4] + a[k + 6] * b[k + 6])
    return sums[0] + sums[1]


@cython.final
cdef class Gaussian:
    cdef Evaluator evaluator
    cdef Py_ssize_t size            # free variables
    cdef Py_ssize_t integers        # how many of them, at the front, are integer
    cdef Py_ssize_t[::1] variables  # their places in a point, in the order of drawing
    # Entry (i, j) of a matrix lies at i · stride + j. With many variables only the diagonal is
    # kept (Ros and Hansen 2008), and the stride is 0.
    cdef Py_ssize_t stride
    cdef double[::1] unit           # half of each width: L is in these units
    cdef double[::1] margin         # the least σ L[i, i]
    cdef double[::1] origin         # a whole point, for the fixed variables
    cdef double[::1] mean
    # Where the best points keep a continuous variable on a bound, its z is drawn about this and
    # not about 0. Most samples then sit exactly on the bound, and a few still probe the inside.
    cdef double[::1] bias
    cdef double[::1] on_bound       # the weight of the best points on the upper, less the lower
    cdef double sigma
    cdef double[::1] factor         # L
    cdef double[::1] update         # M
    cdef uint64_t random

    def __init__(self, Evaluator evaluator):
        self.evaluator, self.random = evaluator, evaluator.seed
        half_width = 0.5 * np.asarray(evaluator.upper) - 0.5 * np.asarray(evaluator.lower)
        integer = np.asarray(evaluator.polytope.integer, bool)
        # Coarse integers first: the finer ones can make up for their rounding.
        order = np.lexsort((half_width, ~integer))
        slides = np.less(evaluator.lower, evaluator.upper) & np.equal(evaluator.unordered, 0)
        order = order[slides[order]]
        self.variables, self.size, self.integers = order, len(order), integer[order].sum()
        self.stride = self.size if self.size <= MOST_CORRELATED else 0
        unit = np.maximum(half_width[order] + 0.5 * integer[order], DBL_MIN)
        chance = min(MUTATIONS / max(self.integers, 1), LARGEST_CHANCE)
        self.unit = unit
        self.margin = integer[order] * (-0.5 / NormalDist().inv_cdf(chance / 2)) / unit
        self.origin = np.zeros(evaluator.n)
        self.mean, self.bias, self.on_bound = np.zeros((3, self.size))
        self.factor, self.update = np.zeros((2, self.size * max(self.stride, 1)))

    cdef void set_identity(self, double* matrix) noexcept nogil:
        cdef Py_ssize_t i
        memset(matrix, 0, self.factor.shape[0] * sizeof(double))
        for i in range(self.size):
            matrix[i * self.stride + i] = 1

    cdef inline Py_ssize_t first_column(self, Py_ssize_t row) noexcept nogil:
        return 0 if self.stride else row

    cdef void reset(self, const double* x, double sigma) noexcept nogil:
        """Makes it round, about the point x, with deviations of `sigma` half-widths."""
        cdef Py_ssize_t i
        memcpy(&self.origin[0], x, self.evaluator.n * sizeof(double))
        for i in range(self.size):
            self.mean[i], self.bias[i] = x[self.variables[i]], 0
        self.sigma = sigma
        self.set_identity(&self.factor[0])
        self.set_identity(&self.update[0])
        self.limit_deviations()

    cdef void draw(self, Py_ssize_t count, double* points, double* zs) noexcept nogil:
        """Writes points of the lattice and the box, and for each the z that leads to it exactly.
        `count` is a multiple of BLOCK."""
        cdef Py_ssize_t i, k, block, n = self.evaluator.n
        cdef uint64_t bits, state = self.random
        if self.size < n:
            for k in range(count):
                memcpy(points + k * n, &self.origin[0], n * sizeof(double))
        for k in range(count * self.size // 2):
            bits = random_bits(&state)
            zs[2 * k], zs[2 * k + 1] = normal(<uint32_t>bits), normal(<uint32_t>(bits >> 32))
        self.random = state
        for block in range(count // BLOCK):
            k = block * BLOCK
            for i in range(self.size):
                self.draw_variable(i, points + k * n + self.variables[i], zs + k * self.size)

    cdef void draw_variable(self, Py_ssize_t i, double* values, double* zs) noexcept nogil:
        cdef const double* row = &self.factor[i * self.stride]
        cdef Py_ssize_t j, k, n = self.evaluator.n
        cdef double low = self.evaluator.lower[self.variables[i]]
        cdef double high = self.evaluator.upper[self.variables[i]]
        cdef double mean = self.mean[i], unit = self.unit[i], sigma = self.sigma
        cdef double bias = self.bias[i], own = row[i], exact, per_unit, per_z
        cdef bint is_integer = i < self.integers, is_moved = is_integer
        cdef double given[BLOCK]
        cdef double z[BLOCK]
        cdef double wanted[BLOCK]
        cdef double value[BLOCK]
        for k in range(BLOCK):
            given[k], z[k] = 0, zs[i * BLOCK + k] + bias
        for j in range(self.first_column(i), i):
            if row[j] != 0:  # this test also keeps GCC from vectorising over j, at twice the cost
                for k in range(BLOCK):
                    given[k] += row[j] * zs[j * BLOCK + k]
        for k in range(BLOCK):
            wanted[k] = mean + sigma * (given[k] + own * z[k]) * unit
            value[k] = wanted[k] if wanted[k] > low else low
            value[k] = value[k] if value[k] < high else high
        if is_integer:
            for k in range(BLOCK):
                value[k] = nearest_integer(value[k])
        else:
            for k in range(BLOCK):
                is_moved |= value[k] != wanted[k]
        if is_moved:
            per_unit, per_z = 1 / unit, 1 / (sigma * own)
            for k in range(BLOCK):
                exact = ((value[k] - mean) * per_unit - sigma * given[k]) * per_z
                exact = exact if exact > -LARGEST_Z else -LARGEST_Z
                exact = exact if exact < LARGEST_Z else LARGEST_Z
                z[k] = exact if is_integer | (value[k] != wanted[k]) else z[k]
        for k in range(BLOCK):
            values[k * n] = value[k]
        memcpy(zs + i * BLOCK, z, BLOCK * sizeof(double))

    cdef void note_bounds(self, const double* x, double weight) noexcept nogil:
        """Takes note of one of a generation's best points. Their weights add up to 1."""
        cdef Py_ssize_t i, k
        for i in range(self.integers, self.size):
            k = self.variables[i]
            self.on_bound[i] += weight * (
                <double>(x[k] == self.evaluator.upper[k]) - (x[k] == self.evaluator.lower[k])
            )

    cdef void move_mean(self, const double* z) noexcept nogil:
        """Adds σ L z to the mean, and adapts the biases to the points noted since last time."""
        cdef Py_ssize_t i, j, k
        cdef double step, share
        for i in range(self.size):
            step, k = 0, self.variables[i]
            for j in range(self.first_column(i), i + 1):
                step += self.factor[i * self.stride + j] * z[j]
            step = self.mean[i] + self.sigma * step * self.unit[i]
            self.mean[i] = clamp(step, self.evaluator.lower[k], self.evaluator.upper[k])
            # Blind selection leaves half on a bound that the mean lies on, which must give no bias.
            share, self.on_bound[i] = self.on_bound[i], 0
            self.bias[i] += BIAS_RATE * (LARGEST_BIAS * share * share * share - self.bias[i])

    cdef void decay_update(self, double decay) noexcept nogil:
        """M ← decay · M."""
        cdef Py_ssize_t k
        for k in range(self.update.shape[0]):
            self.update[k] *= decay

    cdef void add_rank_one(self, const double* z, double weight) noexcept nogil:
        """M ← M + weight · z zᵀ."""
        cdef Py_ssize_t i, j
        cdef double* row
        cdef double scaled
        for i in range(self.size):
            row, scaled = &self.update[i * self.stride], weight * z[i]
            for j in range(self.first_column(i), i + 1):
                row[j] += scaled * z[j]

    cdef void add_rank_mu(
        self, const double* zs, const double* weights, double rate, double* step
    ) noexcept nogil:
        """Adds a block's z zᵀ to M at `rate` times their weights, and the good zs to `step`."""
        cdef Py_ssize_t i, j, k, size = self.size
        cdef double* row
        cdef double squares[BLOCK]
        cdef double good[BLOCK]
        cdef double rates[BLOCK]
        cdef double scaled[BLOCK]
        memset(squares, 0, sizeof(squares))
        for i in range(size):
            for k in range(BLOCK):
                squares[k] += zs[i * BLOCK + k] * zs[i * BLOCK + k]
        for k in range(BLOCK):
            good[k] = max(weights[k], 0.0)
            # A bad point counts by its direction, however far out it lies.
            rates[k] = rate * (good[k] + min(weights[k], 0.0) * size / max(squares[k], 0.5 * size))
        for i in range(size):
            step[i] += block_dot(good, zs + i * BLOCK)
            row = &self.update[i * self.stride]
            for k in range(BLOCK):
                scaled[k] = rates[k] * zs[i * BLOCK + k]
            for j in range(self.first_column(i), i + 1):
                row[j] += block_dot(scaled, zs + j * BLOCK)

    cdef void update_factor(self) noexcept nogil:
        """L ← L chol(M), and M ← I."""
        cdef Py_ssize_t i, j, k, stride = self.stride
        cdef double* root = &self.update[0]
        cdef double* row
        cdef double total
        for i in range(self.size):
            for j in range(self.first_column(i), i + 1):
                total = root[i * stride + j]
                for k in range(self.first_column(i), j):
                    total -= root[i * stride + k] * root[j * stride + k]
                if j < i:
                    root[i * stride + j] = total / root[j * stride + j]
                else:
                    root[i * stride + i] = sqrt(total if total > LEAST_PIVOT else LEAST_PIVOT)
        for i in range(self.size):
            row = &self.factor[i * stride]
            for j in range(self.first_column(i), i + 1):
                total = 0
                for k in range(j, i + 1):
                    total += row[k] * root[k * stride + j]
                row[j] = total
        self.set_identity(root)

    cdef void limit_deviations(self) noexcept nogil:
        """Keeps each deviation above its margin and the resolution, and within the box's width."""
        cdef Py_ssize_t i, j, end
        cdef double deviation, ratio
        for j in range(self.size):
            deviation = self.sigma * self.factor[j * self.stride + j]
            ratio = min(max(deviation, self.margin[j], LEAST_DEVIATION), 1.0) / deviation
            if ratio != 1:
                # The whole column, so that the later variables follow this one as before.
                end = self.size if self.stride else j + 1
                for i in range(j, end):
                    self.factor[i * self.stride + j] *= ratio

    cdef bint is_constrained(self, Py_ssize_t i) noexcept nogil:
        """Whether the i-th variable is an integer near its margin, or is biased toward a bound."""
        if i >= self.integers:
            return fabs(self.bias[i]) > CONSTRAINED_BIAS
        return self.sigma * self.factor[i * self.stride + i] < CONSTRAINED_MARGINS * self.margin[i]
