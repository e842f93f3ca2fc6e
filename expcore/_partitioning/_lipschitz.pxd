# The user's claim that f changes no faster than a constant: what follows from it, and
# whether the stored points agree with it. Distances are in the user's values.

cimport cython

from expcore._evaluation._evaluator cimport Evaluator


@cython.final
cdef class Lipschitz:
    cdef Evaluator evaluator
    cdef Py_ssize_t n
    # |f(x) − f(y)| is at most the norm of slopes · (x − y): the Euclidean, or else the 1-norm.
    cdef const double[::1] slopes
    cdef bint euclidean
    cdef double[::1] blur             # how far rounding may have moved a side, or a point
    cdef readonly bint holds          # no pair that was compared has contradicted the claim
    cdef readonly Py_ssize_t witness, other_witness  # the first pair that did
    cdef Py_ssize_t audited           # `audit` has seen the points with lower ids
    cdef Py_ssize_t audited_best      # and compared this incumbent with all of them
    cdef double[::1] gaps, here, there  # scratch

    # The least that f can be in a box, given its value at a stored point; −inf if that
    # value is not finite. The box is in the user's values.
    cdef double floor(self, Py_ssize_t point, const double* low, const double* high) noexcept nogil
    # Clears `holds` if two stored points contradict the claim. An id of −1 is passed over.
    cdef void compare(self, Py_ssize_t a, Py_ssize_t b) noexcept nogil
    # The norm of n numbers that are not negative.
    cdef double norm(self, const double* entries) noexcept nogil

    cdef const double* values(self, Py_ssize_t point, double* scratch) noexcept nogil
    cdef bint agree(self, Py_ssize_t a, Py_ssize_t b) noexcept nogil
