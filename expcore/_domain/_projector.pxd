# Moves points onto the linear rows, without evaluating anything.

cimport cython


@cython.final
cdef class Projector:
    cdef Polytope polytope
    cdef Py_ssize_t n, rows
    # Each residual vector has one entry a row, then one a variable for its bounds.
    cdef double[::1] scale      # a variable's unit of length; 0 if it may not move
    cdef double[::1] norm       # 1 / a row's length in those units; 0 if none of it may move
    cdef double[::1] lower_at, upper_at, position  # where each may lie, and does
    cdef double[::1] residual, image, active
    cdef double[::1] step, direction, gradient
    cdef double[::1] low, high  # a box for `onto_lattice` to narrow
    cdef double[::1] saved

    # Moves x to a nearby point of the box that meets the rows. False if it finds none;
    # x is then in the box, and close to least infeasible.
    cdef bint project(self, double* x, const double* low, const double* high) noexcept nogil
    # The same with the integers whole. The box must have been tightened.
    cdef int onto_lattice(self, double* x, const double* low, const double* high) except -1 nogil

    cdef bint round_in_turn(self, double* x) noexcept nogil
    cdef bint prepare(self, const double* x, const double* low, const double* high) noexcept nogil
    cdef double measure(self, const double* x) noexcept nogil
    cdef void apply(self, const double* vector, double* result) noexcept nogil
    cdef double steepest_descent(self) noexcept nogil
    cdef void newton_step(self) noexcept nogil
    cdef double step_length(self) noexcept nogil
