# The distribution that CMA-ES adapts: mean + σ L z, with z standard normal and L lower triangular.
#
# Variables are drawn one after another, the integers first. Each is rounded and put within its
# bounds at once, and the later ones are drawn given that value (as in Klein's lattice sampler).
# So the continuous variables make up for the rounding, and a sample stays in a narrow valley.
# σ L[i, i] is variable i's deviation given those before it. For an integer it has a floor, the
# margin (Hamano et al. 2022), so that no integer ever freezes.
#
# The covariance is never formed. Updates gather in z's coordinates as a matrix M near the
# identity, and L becomes L chol(M), which is sound at any condition number.

cimport cython
from libc.stdint cimport uint64_t

from expcore._evaluation._evaluator cimport Evaluator


cdef enum:
    BLOCK = 8  # The zs of this many points lie together, variable by variable, so loops vectorise.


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
    cdef double[::1] push
    cdef double[::1] on_bound       # the weight of the best points on the upper, less the lower
    cdef double sigma
    cdef double[::1] factor         # L
    cdef double[::1] pending        # M
    cdef uint64_t random

    # Makes it round, about the point x, with deviations of `sigma` half-widths.
    cdef void reset(self, const double* x, double sigma) noexcept nogil
    # Writes points of the lattice and the box, and for each the z that leads to it exactly.
    # `count` is a multiple of BLOCK.
    cdef void draw(self, Py_ssize_t count, double* points, double* zs) noexcept nogil
    # Takes note of one of a generation's best points. Their weights add up to 1.
    cdef void favour(self, const double* x, double weight) noexcept nogil
    # Adds σ L z to the mean, and adapts the pushes to the points favoured since the last time.
    cdef void shift(self, const double* z) noexcept nogil
    # M ← keep · M, and M ← M + weight · z zᵀ.
    cdef void fade(self, double keep) noexcept nogil
    cdef void stretch(self, const double* z, double weight) noexcept nogil
    # Stretches by a block's zs at `rate` times their weights, and adds the good ones to `step`.
    cdef void learn_block(
        self, const double* zs, const double* weights, double rate, double* step
    ) noexcept nogil
    # Folds M into L.
    cdef void absorb(self) noexcept nogil
    # Restores the margins, and keeps each deviation within the box's width and above resolution.
    cdef void limit(self) noexcept nogil
    # Whether the i-th variable is an integer near its margin, or is pushed against a bound.
    cdef bint is_held(self, Py_ssize_t i) noexcept nogil

    cdef void draw_variable(self, Py_ssize_t i, double* values, double* zs) noexcept nogil
    cdef void set_identity(self, double* matrix) noexcept nogil
    cdef double within_bounds(self, Py_ssize_t variable, double value) noexcept nogil
