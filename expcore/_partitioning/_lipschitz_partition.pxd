# Step 1's partition when f has a known Lipschitz constant.
#
# Each rectangle has a floor: no solution in it has a lower f. The rectangles that were never
# ruled out cover every solution, whether they are in a heap, being divided, discarded or too
# small to cut, so the least floor is a valid bound at any moment.
#
# Sides are measured by how far f can change along them. The longest in that measure is cut,
# and a size class is a narrow range of that measure's norm.

from libc.stdint cimport int32_t

from expcore._partitioning._penalised_partition cimport PenalisedPartition

include "_lipschitz.pxd"


cdef struct Bound:
    double floor     # inf once the rectangle is gone, ruled out, or a point that is known
    int32_t anchor   # the stored point that the floor comes from, or −1
    bint discarded   # out of the heaps only because its floor reached the incumbent


cdef class LipschitzPartition(PenalisedPartition):
    cdef Lipschitz lipschitz
    cdef Bound* bounds                  # one a rectangle
    cdef Py_ssize_t bounded             # rectangles that have theirs; the rest are being sampled
    cdef Py_ssize_t bound_capacity
    cdef readonly double least_discarded  # floor
    cdef bint is_lattice                # whether a rectangle that cannot be cut is one point
    cdef double classes_per_third
    cdef double[::1] shares             # each side's length in the whole box, at most 1
    cdef double least_share             # so that every side is cut in the end
    cdef double whole_size              # the norm of the box's sides
    cdef double[::1] half_widths        # of the box, in the user's values
    cdef double[::1] sides              # scratch

    cdef double cutoff(self) noexcept nogil
    cdef Py_ssize_t sample_of(self, Py_ssize_t rectangle) noexcept nogil
    cdef void measure(self, Py_ssize_t rectangle) noexcept nogil
    cdef void raise_floor(
        self, Py_ssize_t rectangle, const Py_ssize_t* points, Py_ssize_t count
    ) noexcept nogil
    cdef bint discard(self, Py_ssize_t rectangle) noexcept nogil
    cdef int place(self, Py_ssize_t rectangle, double key) except -1 nogil
