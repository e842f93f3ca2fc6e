# Variables that are searched in the logarithm of their value.
#
# A real one's coordinate is log(value), on a grid so coarse that exp loses none of it. An integer
# one's is a whole multiple of a small step in log(value / low), small enough to reach every value.
# Many such multiples stand for one value, and `coarsen` picks one of them.

cdef struct LogAxis:
    Py_ssize_t variable
    double low, high
    double step   # between an integer's values; 0 for a real
    double scale  # coordinates in a unit of the logarithm, for an integer


@cython.final
cdef class Logarithms:
    cdef LogAxis* axes
    cdef Py_ssize_t count
    cdef dict exact  # by (axis, coordinate): a user's own number, which exp would miss by a little
    # The same, sorted: axis k has those from pin_start[k] on.
    cdef const Py_ssize_t[::1] exact_start
    cdef const double[::1] exact_coordinates, exact_values

    cdef void to_values(self, double* x) noexcept nogil
    cdef void coarsen(self, double* x) noexcept nogil
    cdef void chain(
        self, const double* x, double* rows, Py_ssize_t count, Py_ssize_t n
    ) noexcept nogil
    # The move from x to an integer's next value up (+1) or down (−1). `sign`, if it is not here.
    cdef double unit_step(self, Py_ssize_t variable, double x, double sign) noexcept nogil
    cdef double value_at(self, Py_ssize_t k, double x) noexcept nogil
