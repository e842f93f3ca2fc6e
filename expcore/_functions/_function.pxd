# A function from n numbers to one or more, whatever language it is written in.

from libc.stdint cimport uint64_t
from libc.string cimport memcpy


cdef enum:
    BATCH_POINTS = 8

# A call whose exception was caught leaves a NaN, whose last bits give the kind of error. So that
# passes through any worker and journal, even in a run with no ledger.
cpdef enum ErrorKind:
    CAUGHT = 1
    AT_FRACTION = 2


cdef inline bint is_marked(double value, ErrorKind kind) noexcept nogil:
    cdef uint64_t bits = 0
    memcpy(&bits, &value, sizeof(double))
    return bits << 1 == (0x7FF80000E0000000ULL | <uint64_t>kind) << 1


cdef inline bint marks_error(double value) noexcept nogil:
    return is_marked(value, CAUGHT) or is_marked(value, AT_FRACTION)


cdef inline double mark_of(ErrorKind kind) noexcept nogil:
    cdef uint64_t bits = 0x7FF80000E0000000ULL | <uint64_t>kind
    cdef double value = 0
    memcpy(&value, &bits, sizeof(double))
    return value


ctypedef double (*scalar_callback)(int, const double*) noexcept nogil
ctypedef double (*scalar_data_callback)(int, const double*, void*) noexcept nogil


# A C function that returns one number. At most one of the two forms is set.
cdef struct Scalar:
    scalar_callback plain
    scalar_data_callback with_data
    void* user_data


cdef inline double call_scalar(Scalar scalar, int n, double* x) noexcept nogil:
    """numba and ctypes know no const, so this may change x."""
    return scalar.plain(n, x) if scalar.plain else scalar.with_data(n, x, scalar.user_data)


cdef class Function:
    cdef readonly Py_ssize_t n          # length of x
    cdef readonly Py_ssize_t outputs    # values that one call writes
    cdef readonly Py_ssize_t work_size  # doubles of scratch that one call needs
    cdef readonly bint compiled         # whether a call runs without Python
    cdef readonly bint pure             # whether it never raises, and has no effect but its values
    cdef Py_ssize_t batch_work_size     # scratch that `call_batch` needs, if more than `work_size`
    cdef Scalar scalar                  # if that is all that a compiled function is

    # Writes the values at x to out: NaN where the function is undefined. It leaves x
    # and itself unchanged, so threads may share it if each brings its own work. It returns
    # 1 if it raised and that was caught: no later function is then called at that point.
    cdef int call(self, const double* x, double* out, double* work) except -1 nogil

    # The same values for 1 to BATCH_POINTS points. Those of point k go to out + k * stride.
    cdef int call_batch(
        self, const double* points, Py_ssize_t count, double* out, Py_ssize_t stride, double* work
    ) except -1 nogil
