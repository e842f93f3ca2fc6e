"""The processes of one problem, side by side, and what they say a point is worth."""

cimport cython
from libc.math cimport INFINITY, erfc, exp, log

from expcore._base._blocks cimport Arena, doubles, indices, zeros

cdef const double LOG_ROOT_TWO_PI = 0.9189385332046727, ROOT_HALF = 0.7071067811865476
cdef const double FAR_TAIL = -6  # deviations, beyond which the asymptotic forms take over


# What is read of a process without touching its reference count.
cdef struct Output:
    Py_ssize_t seen, count
    double low, high


@cython.final
cdef class Forecast(Arena):
    """A model's variable is (x − centre) / scale, at one of `columns`. The objective is first."""

    cdef tuple processes
    cdef void** pointers
    cdef Output* outputs
    cdef Py_ssize_t count, n
    cdef const Py_ssize_t[::1] columns
    cdef const double[::1] centre, scale
    cdef double* z
    cdef bint has_equalities

    def __init__(self, tuple processes, columns, centre, scale):
        cdef Process process
        self.processes, self.count = processes, len(processes)
        self.columns, self.centre, self.scale = columns, centre, scale
        self.n, self.z = len(columns), doubles(&self.blocks, len(columns))
        self.pointers = <void**>indices(&self.blocks, self.count)
        self.outputs = <Output*>zeros(&self.blocks, self.count * sizeof(Output))
        for k, process in enumerate(processes):
            if not process.seen or not process.kernel.n == self.n == len(centre) == len(scale):
                raise ValueError("the processes do not fit the variables")
            self.pointers[k] = <void*>process
            self.outputs[k] = Output(process.seen, process.count, process.low, process.high)
            self.has_equalities |= process.is_equality

    cdef const double* place(self, const double* x) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.n):
            self.z[k] = (x[self.columns[k]] - self.centre[k]) / self.scale[k]
        return self.z

    cdef inline double mean(self, Py_ssize_t k, const double* z) noexcept nogil:
        return mean_at(<Process>self.pointers[k], z, self.outputs[k].seen)

    cdef double worth(self, const double* x, double boldness, double bar) noexcept nogil:
        """The logarithm of the expected improvement times the chance of meeting the limits.

        It stops at any number below `bar`. Deviations of f count `boldness` times.
        """
        cdef Py_ssize_t k
        cdef double total = 0, mean, deviation
        cdef const double* z = self.place(x)
        for k in range(self.count):
            if k or (<Process>self.pointers[0]).high < INFINITY:
                mean = mean_at(<Process>self.pointers[k], z, (<Process>self.pointers[k]).count)
                deviation = deviation_at(<Process>self.pointers[k], z)
                if k:
                    total += log_chance(<Process>self.pointers[k], mean, deviation)
                else:
                    total = log_gain((<Process>self.pointers[0]).high - mean, boldness * deviation)
            if not total > bar:
                return -INFINITY
        return total


cdef inline double log_normal_below(double u) noexcept nogil:
    if u < FAR_TAIL:
        return -0.5 * u * u - LOG_ROOT_TWO_PI - log(-u)
    return log(0.5 * erfc(-u * ROOT_HALF)) if u < -FAR_TAIL else 0


cdef double log_chance(Process process, double mean, double deviation) noexcept nogil:
    cdef double under = (process.high - mean) / deviation, over = (mean - process.low) / deviation
    if process.is_equality:  # it has no chance, but may be near
        return -0.5 * under * under
    return log_normal_below(under) + log_normal_below(over)


cdef double log_gain(double lead, double deviation) noexcept nogil:
    cdef double u = lead / deviation
    if u < FAR_TAIL:
        return log(deviation) - 0.5 * u * u - LOG_ROOT_TWO_PI - 2 * log(-u)
    return log(deviation * exp(-0.5 * u * u - LOG_ROOT_TWO_PI) + lead * 0.5 * erfc(-u * ROOT_HALF))
