# One run of CMA-ES at a time: selection, the updates, and the tests that end the run.
#
# The rates and weights are those of Hansen's tutorial (arXiv:1604.00772, Table 1). Both paths
# are kept in z's coordinates, as in Beyer and Sendhoff's MA-ES. A generation is one batch.

cimport cython

from expcore._base._heap cimport Heap
from expcore._evaluation._evaluator cimport Evaluator

include "_gaussian.pxd"


@cython.final
cdef class Evolution:
    cdef Evaluator evaluator
    cdef Gaussian gaussian
    cdef readonly bint running
    cdef readonly Py_ssize_t best  # of this run, or −1
    cdef long long generation
    cdef double least_median       # of its generations
    cdef long long improved_at     # the last generation to better either
    cdef double[::1] history       # a ring of the latest generations' least values
    cdef double[::1] path          # p_c
    cdef double[::1] sigma_path    # p_σ

    cdef Py_ssize_t population     # λ
    cdef double[::1] weights       # by rank; negative for the worse half
    cdef double mass               # μ_eff
    cdef double path_rate          # c_c
    cdef double rank_one_rate      # c_1
    cdef double rank_mu_rate       # c_μ
    cdef double keep               # the part of the covariance that a generation leaves standing

    # One generation.
    cdef double[:, ::1] points, zs
    cdef double[::1] earned  # each member's weight
    cdef Py_ssize_t[::1] ids
    cdef Py_ssize_t[::1] ranking   # its members, best first
    cdef double[::1] step          # the weighted mean of the better half's z
    cdef Heap heap                 # for sorting

    cdef int set_population(self, Py_ssize_t population) except -1
    cdef int run(self, Py_ssize_t effort) except -1 nogil
    cdef double value(self, Py_ssize_t point) noexcept nogil
    cdef int sort(self) except -1 nogil
    cdef void adapt(self) noexcept nogil
    cdef double adapt_sigma(self) noexcept nogil
    cdef bint is_spent(self) noexcept nogil
