"""The base of every objective and constraint function."""

import numpy as np


cdef class Function:
    cdef int call(self, const double* x, double* out, double* work) except -1 nogil:
        with gil:
            raise NotImplementedError

    def values(self, points):
        """The outputs at each row of `points`, as an array of shape (rows, outputs)."""
        cdef const double[:, ::1] x = np.ascontiguousarray(points, dtype=float)
        if x.shape[1] != self.n:
            raise ValueError(f"a point must have {self.n} entries, not {x.shape[1]}")
        result = np.empty((x.shape[0], self.outputs))
        cdef double[:, ::1] out = result
        cdef double[::1] work = np.empty(self.work_size + 1)
        cdef Py_ssize_t k
        if self.outputs:
            with nogil:
                for k in range(x.shape[0]):
                    self.call(&x[k, 0], &out[k, 0], &work[0])
        return result


include "_callables.pxi"
