# The Jacobian J of f and the nonlinear rows at a stored point. A row of J is exact where a tape or
# the user gives it, and else comes from finite differences.
#
# All functions share one stencil. Most entries of a model's Jacobian never change, so the
# stencil shrinks as that is learnt: columns whose changing entries lie in different rows share
# a point (Curtis, Powell and Reid), and one more point checks the outcome.
#
# Other modules call `at` and `may_change`, and use the fields marked public. A matrix has `width`
# rows of n entries, f's first.

cimport cython
from libc.math cimport fabs
from libc.stdint cimport uint8_t

from expcore._base._blocks cimport Arena
from expcore._domain._polytope cimport Polytope, Projector
from expcore._evaluation._evaluator cimport Evaluator
from expcore._evaluation._store cimport Store
from expcore._smooth._qp cimport Subproblem


cdef enum:
    CACHED_JACOBIANS = 16  # as several searches ask at the same few points


cdef struct Jacobian:
    Py_ssize_t point
    long long asked_at  # 0 while it is unused
    double* entries     # a row for each function
    uint8_t* done       # by column


# The gradient of a function that may be quadratic, on its nonlinear variables: its value at an
# anchor, and its changes along the steps taken from there.
cdef struct Secants:
    Py_ssize_t size, rank
    Py_ssize_t anchor      # a point, or −1
    Py_ssize_t* variables
    double* unit
    double* first          # the gradient at the anchor
    double* pairs          # secant pairs: an orthonormal step, then its change to the gradient
    double* step
    double* slopes
    long long revision
    bint is_refuted
    bint predicted         # whether it gave the current Jacobian's row


# An output's noise, as measured where it was least and largest in size.
cdef struct NoiseLevel:
    double low_size, low_noise, high_size, high_noise
    double curvature  # the second difference on the short line, or inf if it is flat there


@cython.final
cdef class Derivatives(Arena):
    # Public.
    cdef Evaluator evaluator
    cdef Projector projector
    cdef Subproblem subproblem
    cdef Py_ssize_t n, width
    cdef bint is_exact          # whether no function needs differences
    cdef uint8_t* is_nonlinear  # by column: whether it has an entry that may change
    cdef long long revision     # rises when `may_change` would give another answer
    cdef double* error          # a matrix: the error of each entry of `known`
    cdef double relative_noise  # the largest noise, as a share of an output's size; 0 if none
    cdef bint suspects_noise    # set it to have the noise measured at the next point

    cdef Store store
    cdef Polytope polytope
    cdef tuple jacobians      # of each function: a tape, a Python function, or None
    cdef void** tapes         # the tapes among those, and NULL for the rest
    cdef bint needs_python
    cdef bint unit_steps      # whether the integers must stay whole
    cdef Jacobian recent[CACHED_JACOBIANS]
    cdef long long asked      # calls of `at`

    # The structure that has been learnt.
    cdef double* known      # a matrix: the most precise measurement of each entry
    cdef uint8_t* varies    # a matrix: whether an entry has been seen to change
    cdef uint8_t* measured  # how often each column was measured alone, up to two
    cdef Secants* secants   # by function
    cdef Py_ssize_t* unchecked_until  # by function: the call from which it is checked again

    # For noisy functions.
    cdef NoiseLevel* noise_levels  # by function
    cdef long long noise_due_at
    cdef double* line              # along which the noise is measured
    cdef double* intervals         # each variable's difference interval, in natural units
    cdef double* other_steps       # a parabola needs a second step in each variable
    cdef double* curvatures        # by variable: the largest second difference over its limit
    cdef double* mean              # a matrix: the mean of each entry's measurements
    cdef long long grouped         # Jacobians in a row in which columns shared their points

    # The Jacobian that is being computed.
    cdef Py_ssize_t point
    cdef Py_ssize_t failed_row  # the function that failed the check
    cdef uint8_t* is_current    # whether each column is among `columns`
    cdef double* entries
    cdef double* x
    cdef double* values
    cdef double* steps          # a step in each variable
    cdef double* check_weights  # the check's step is uneven, so that two errors do not cancel
    cdef Py_ssize_t* columns    # those to measure
    cdef Py_ssize_t count
    cdef Py_ssize_t* groups     # by variable
    cdef Py_ssize_t* order
    cdef uint8_t* taken         # the rows of each group
    cdef double* points
    cdef Py_ssize_t* ids
    cdef double* scratch

    # The Jacobian at a stored point that did not fail. Only the `wanted` columns need be right.
    # It lasts until `CACHED_JACOBIANS` others have been asked for.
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
