# What Step 1 minimises: f + φ of (23), with the rows folded in and f in units of its spread.
#
# A point that breaks a row counts as no better than the incumbent, plus its violation in
# units of each row's spread (after Jones 2001). So no weight needs tuning, and scaling f
# or a row changes nothing. Until there is a solution, violation alone counts.

cimport cython


# Test (8), which is (45), with f in this `unit`. A z that is −1 or outside C counts as f(z) = ∞.
cpdef bint is_penalty_too_weak(
    Evaluator evaluator, Py_ssize_t x, Py_ssize_t z, double eps, double alpha, double unit
) except -1 nogil


@cython.final
cdef class Merit:
    cdef Evaluator evaluator
    cdef readonly double eps     # the paper's ε
    cdef readonly double origin  # f counts as (f − origin) / spread
    cdef readonly double spread
    cdef readonly double level   # the incumbent in those units, when last set; inf if none
    cdef Py_ssize_t leader       # the least of the first `scanned` points, for `minimiser`
    cdef double leader_value
    cdef Py_ssize_t scanned

    # f at a stored point, in units of its spread, and always finite.
    cdef double scaled(self, Py_ssize_t point) noexcept nogil
    # The merit of a stored point; inf if it failed.
    cdef double of(self, Py_ssize_t point) except? -1 nogil
