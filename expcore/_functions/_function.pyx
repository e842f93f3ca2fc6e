"""The base of every objective and constraint function."""

import numpy as np


cdef class Function:
    cdef int call(self, const double* x, double* out, double* work) except -1 nogil:
        with gil:
            raise NotImplementedError

    cdef int call_batch(
        self, const double* points, Py_ssize_t count, double* out, Py_ssize_t stride, double* work
    ) except -1 nogil:
        cdef Py_ssize_t k
        for k in range(count):
            self.call(points + k * self.n, out + k * stride, work)
        return 0

    @property
    def parts(self):
        """The user's functions that it calls."""
        return (self,)

    def any_values(self, x):
        """The outputs at one point, even if they are more or fewer than `outputs` says."""
        return self.values(x[None])[0]

    def values(self, points):
        """The outputs at each row of `points`, as an array of shape (rows, outputs)."""
        cdef const double[:, ::1] x = np.ascontiguousarray(points, dtype=float)
        if x.shape[1] != self.n:
            raise ValueError(f"a point must have {self.n} entries, not {x.shape[1]}")
        result = np.empty((x.shape[0], self.outputs))
        cdef double[:, ::1] out = result
        cdef double[::1] work = np.empty(max(self.work_size, self.batch_work_size) + 1)
        cdef Py_ssize_t k = 0, count
        if self.outputs:
            with nogil:
                while k < x.shape[0]:
                    count = min(x.shape[0] - k, <Py_ssize_t>BATCH_POINTS)
                    self.call_batch(&x[k, 0], count, &out[k, 0], self.outputs, &work[0])
                    k += count
        return result


include "_callables.pxi"
