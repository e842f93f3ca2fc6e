"""The acquisition function: log(expected improvement × the chance of meeting each row's limits).

The objective and each row have a Gaussian process of their own.
"""

cimport cython
from libc.math cimport INFINITY, erfc, exp, log

from expcore._base._blocks cimport Arena, doubles, indices, zeros

cdef const double LOG_ROOT_TWO_PI = 0.9189385332046727, ROOT_HALF = 0.7071067811865476
cdef const double FAR_TAIL = -6  # deviations, beyond which the asymptotic forms take over


# What is read of a process without touching its reference count.
cdef struct OutputLimits:
    Py_ssize_t observed, count
    double low, high


@cython.final
cdef class Acquisition(Arena):
    """A model's variable is (x − centre) / scale, at one of `columns`. The objective is first."""

    cdef tuple models
    cdef void** pointers
    cdef OutputLimits* outputs
    cdef Py_ssize_t count, n
    cdef const Py_ssize_t[::1] columns
    cdef const double[::1] centre, scale
    cdef double* z
    cdef bint has_equalities

    def __init__(self, tuple models, columns, centre, scale):
        cdef Kriging model
        self.models, self.count = models, len(models)
        self.columns, self.centre, self.scale = columns, centre, scale
        self.n, self.z = len(columns), doubles(&self.blocks, len(columns))
        self.pointers = <void**>indices(&self.blocks, self.count)
        self.outputs = <OutputLimits*>zeros(&self.blocks, self.count * sizeof(OutputLimits))
        for k, model in enumerate(models):
            if not model.observed or not model.kernel.n == self.n == len(centre) == len(scale):
                raise ValueError("the processes do not fit the variables")
            self.pointers[k] = <void*>model
            self.outputs[k] = OutputLimits(model.observed, model.count, model.low, model.high)
            self.has_equalities |= model.is_equality

    cdef const double* place(self, const double* x) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.n):
            self.z[k] = (x[self.columns[k]] - self.centre[k]) / self.scale[k]
        return self.z

    cdef inline double mean(self, Py_ssize_t k, const double* z) noexcept nogil:
        return mean_at(<Kriging>self.pointers[k], z, self.outputs[k].observed)

    cdef double score(self, const double* x, double exploration, double cutoff) noexcept nogil:
        """The acquisition at x, or −inf if it is not above `cutoff`. f's deviation counts
        `exploration` times."""
        cdef Py_ssize_t k
        cdef double total = 0, mean, deviation, margin
        cdef const double* z = self.place(x)
        for k in range(self.count):
            if k or (<Kriging>self.pointers[0]).high < INFINITY:
                mean = mean_at(<Kriging>self.pointers[k], z, (<Kriging>self.pointers[k]).count)
                deviation = deviation_at(<Kriging>self.pointers[k], z)
                if k:
                    total += log_feasibility(<Kriging>self.pointers[k], mean, deviation)
                else:
                    margin = (<Kriging>self.pointers[0]).high - mean
                    total = log_expected_improvement(margin, exploration * deviation)
            if not total > cutoff:
                return -INFINITY
        return total


cdef inline double log_normal_below(double u) noexcept nogil:
    if u < FAR_TAIL:
        return -0.5 * u * u - LOG_ROOT_TWO_PI - log(-u)
    return log(0.5 * erfc(-u * ROOT_HALF)) if u < -FAR_TAIL else 0


cdef double log_feasibility(Kriging model, double mean, double deviation) noexcept nogil:
    cdef double under = (model.high - mean) / deviation, over = (mean - model.low) / deviation
    if model.is_equality:  # its chance is 0, so its log density stands in
        return -0.5 * under * under
    return log_normal_below(under) + log_normal_below(over)


cdef double log_expected_improvement(double gap, double deviation) noexcept nogil:
    cdef double u = gap / deviation
    if u < FAR_TAIL:
        return log(deviation) - 0.5 * u * u - LOG_ROOT_TWO_PI - 2 * log(-u)
    return log(deviation * exp(-0.5 * u * u - LOG_ROOT_TWO_PI) + gap * 0.5 * erfc(-u * ROOT_HALF))
