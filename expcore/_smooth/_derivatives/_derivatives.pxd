# The Jacobian of f and the nonlinear rows: exact where it is known, else by differences.
#
# All functions share one stencil. Most entries of a model's Jacobian never change, so the
# stencil shrinks as that is learnt: columns whose changing entries lie in different rows share
# a point (Curtis, Powell and Reid), and one more point checks the outcome.

cimport cython
from libc.math cimport fabs
from libc.stdint cimport uint8_t

from expcore._base._blocks cimport Arena
from expcore._domain._polytope cimport Projector
from expcore._evaluation._evaluator cimport Evaluator
from expcore._evaluation._store cimport Store
from expcore._smooth._qp cimport Steps


cdef enum:
    REMEMBERED = 16  # Jacobians, as several searches ask at the same few points


cdef struct Jacobian:
    Py_ssize_t point
    long long asked_at  # 0 while it is unused
    double* entries     # a row for each function
    uint8_t* done       # by column


# What is known of the gradient of a function that may be quadratic, on its nonlinear variables.
cdef struct Span:
    Py_ssize_t size, rank
    Py_ssize_t anchor      # a point, or −1
    Py_ssize_t* variables
    double* unit
    double* first          # the slopes at the anchor
    double* pairs          # orthonormal steps, each followed by the change that it makes to them
    double* step
    double* slopes
    long long revision
    bint is_refuted
    bint predicted         # whether it gave the slopes in hand


# An output's noise, as measured where it was least and largest in size.
cdef struct Level:
    double low_size, low_noise, high_size, high_noise
    double bend


@cython.final
cdef class Derivatives(Arena):
    cdef Evaluator evaluator
    cdef Store store
    cdef Projector projector
    cdef Steps steps
    cdef Py_ssize_t n, width
    cdef tuple jacobians      # of each function: a tape, a Python function, or None
    cdef void** tapes         # the tapes among those, and NULL for the rest
    cdef readonly bint is_exact
    cdef bint needs_python
    cdef bint unit_steps      # whether the integers must stay whole
    cdef Jacobian recent[REMEMBERED]
    cdef long long asked

    cdef double* known        # each entry as best measured
    cdef double* error        # the rounding error of that
    cdef uint8_t* varies
    cdef uint8_t* measured    # times that each column was, on its own, up to two
    cdef uint8_t* is_curved   # whether a column has an entry that may change
    cdef long long revision   # rises when `may_change` would give another answer
    cdef Span* spans          # by function
    cdef Py_ssize_t* excused_until  # by function: the Jacobian from which it is checked again

    cdef Level* levels        # by function
    cdef bint doubts_noise    # whether to look for it at the next point
    cdef long long noise_due_at
    cdef double roughness     # the largest noise, as a share of an output's size
    cdef double* reaches      # of each variable's wide step, in natural units
    cdef double* mean         # of each entry's wide measurements
    cdef long long grouped    # wide Jacobians in a row in which columns shared their points
    cdef double* line         # along which the noise is measured
    cdef double* other_step   # the other of each variable's two wide steps
    cdef double* bends        # the most that each bent an output, over what it may

    # The Jacobian in hand.
    cdef Py_ssize_t point
    cdef Py_ssize_t refuter   # the function that failed the check
    cdef uint8_t* in_hand     # by column
    cdef double* entries
    cdef double* x
    cdef double* values
    cdef double* moves        # a step in each variable
    cdef double* mix          # the check's step is uneven, so that two errors do not cancel
    cdef Py_ssize_t* columns
    cdef Py_ssize_t count
    cdef Py_ssize_t* groups   # by variable
    cdef Py_ssize_t* order
    cdef uint8_t* taken       # the rows of each group
    cdef double* points
    cdef Py_ssize_t* ids
    cdef double* scratch

    # The Jacobian at a stored point that did not fail. Only the `wanted` columns need be right.
    # It lasts until `REMEMBERED` others have been asked for.
    cdef const double* at(self, Py_ssize_t point, const uint8_t* wanted) except NULL nogil


# Whether an entry may change from point to point, by the evidence so far.
cdef inline bint may_change(Derivatives known, Py_ssize_t row, Py_ssize_t column) noexcept nogil:
    return known.varies[row * known.n + column] or known.measured[column] < 2


# A length for a variable: its range, unless that is far wider than x suggests. A loose bound says
# little of the scale, so it is at most ten times x's size. Near 0 the size says little either, so
# that counts as at least 1, and a small share of the range.
cdef inline double natural_unit(double x, double low, double high) noexcept nogil:
    cdef double width = min(0.5 * high - 0.5 * low, 1e300) * 2
    return min(width, 10 * min(max(fabs(x), 1e-4 * width, 1.0), 1e300))


cdef inline double unit_at(Evaluator evaluator, const double* x, Py_ssize_t j) noexcept nogil:
    return natural_unit(x[j], evaluator.lower[j], evaluator.upper[j])
