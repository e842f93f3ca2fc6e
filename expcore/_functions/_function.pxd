# A function from n numbers to one or more, whatever language it is written in.

cdef class Function:
    cdef readonly Py_ssize_t n          # length of x
    cdef readonly Py_ssize_t outputs    # values that one call writes
    cdef readonly Py_ssize_t work_size  # doubles of scratch that one call needs
    cdef readonly bint compiled         # whether a call runs without Python

    # Writes the values at x to out: NaN where the function is undefined. It leaves x
    # and itself unchanged, so threads may share it if each brings its own work.
    cdef int call(self, const double* x, double* out, double* work) except -1 nogil
