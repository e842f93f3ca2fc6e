# DIRECT on f + φ: the partition that serves as Step 1 and lasts the whole run.
#
# A rectangle has up to two samples: its centre, and the point of W that the centre rounds
# to. Linear rows first move both, within the rectangle. Its key is the lesser merit, so a
# new ε needs new keys but no evaluation.

from libc.stdint cimport int32_t

from expcore._domain._polytope cimport Projector
from expcore._evaluation._evaluator cimport Evaluator, Merit
from expcore._partitioning._partition cimport Partition


cdef struct SampleIds:
    int32_t relaxed  # ids in the store, or −1
    int32_t rounded
    bint inherited   # the rectangle has no usable sample, and these are its parent's


cdef class PenalisedPartition(Partition):
    cdef Evaluator evaluator
    cdef Merit merit
    cdef Projector projector
    cdef public bint on_lattice  # whether to sample points of W alone
    cdef SampleIds* samples      # one a rectangle
    cdef Py_ssize_t sample_capacity
    # Scratch for one batch.
    cdef double* points
    cdef Py_ssize_t* ids
    cdef Py_ssize_t batch_capacity
    cdef double[::1] low, high

    # The samples near the top of each size class, largest class first. Some places hold −1.
    cdef Py_ssize_t leader_count(self) noexcept nogil
    cdef Py_ssize_t leader(self, Py_ssize_t place) noexcept nogil

    # Shrinks a rectangle by the linear rows. False if they rule it out.
    cdef bint narrow(self, double* low, double* high) noexcept nogil
    cdef int propose(self, Py_ssize_t rectangle, Py_ssize_t slot, double* key) except -1 nogil
    cdef void inherit(self, Py_ssize_t first, double* keys) noexcept nogil
    cdef int run(self, Py_ssize_t effort, double delta) except -1 nogil
