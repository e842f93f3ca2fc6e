"""The journal's records, on their way from the threads to Python."""

cimport cython
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from expcore._base._memory cimport resize, roomy, seconds

# How long the values of a compiled objective may wait to be recorded.
cdef const double RECORD_SECONDS = 0.04


@cython.final
cdef class Recorder:
    def __init__(self, Py_ssize_t n, Py_ssize_t width, Py_ssize_t thread_count, bint prompt):
        resize(&self.buffers, thread_count, sizeof(Buffer))
        memset(self.buffers, 0, thread_count * sizeof(Buffer))
        self.n, self.width, self.thread_count, self.prompt = n, width, thread_count, prompt

    def __dealloc__(self):
        cdef Py_ssize_t thread
        for thread in range(self.thread_count):
            free(self.buffers[thread].rows)
        free(self.buffers)

    cdef int keep(self, Py_ssize_t thread, const double* x, const double* values) except -1 nogil:
        cdef Buffer* buffer = self.buffers + thread
        cdef Py_ssize_t length = self.n + self.width
        if buffer.count == buffer.capacity:
            resize(&buffer.rows, roomy(buffer.count), length * sizeof(double))
            buffer.capacity = roomy(buffer.count)
        cdef double* row = buffer.rows + buffer.count * length
        memcpy(row, x, self.n * sizeof(double))
        memcpy(row + self.n, values, self.width * sizeof(double))
        buffer.count += 1
        if self.prompt or seconds() >= buffer.due:
            with gil:
                self.flush(thread)
        return 0

    cdef int flush(self, Py_ssize_t thread) except -1:
        cdef Buffer* buffer = self.buffers + thread
        cdef Py_ssize_t size = buffer.count * (self.n + self.width) * sizeof(double)
        if size:
            buffer.count, buffer.due = 0, seconds() + RECORD_SECONDS
            self.record((<char*>buffer.rows)[:size])
        return 0
