# Gathers finished points for the journal. Each thread has a buffer of its own, so that it needs
# the GIL only to hand that over.

cimport cython


cdef struct Buffer:
    double* rows  # x and then the values, for each point
    Py_ssize_t count, capacity
    double due    # when they must be recorded, on the clock of `seconds`


@cython.final
cdef class Recorder:
    cdef object record  # takes the rows as bytes; while it is None, `keep` must not be called
    cdef bint prompt    # whether to record each point as it finishes
    cdef Py_ssize_t n, width, thread_count
    cdef Buffer* buffers

    # A thread may pass only its own number to these two, unless the others are idle.
    cdef int keep(self, Py_ssize_t thread, const double* x, const double* values) except -1 nogil
    cdef int flush(self, Py_ssize_t thread) except -1
