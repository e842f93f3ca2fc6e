# Every point of a run, numbered in the order of its first request, and a hash set over them.

cimport cython
from libc.stdint cimport uint8_t, uint32_t


cdef struct Slot:
    uint32_t tag    # the point's hash, kept so that probing and growth need not read the point
    uint32_t entry  # its id + 1; 0 marks an empty slot


@cython.final
cdef class Store:
    cdef readonly Py_ssize_t n
    cdef readonly Py_ssize_t width  # values a point: f, then each nonlinear row
    cdef readonly Py_ssize_t count
    cdef Py_ssize_t capacity
    # These arrays move when the store grows: keep ids across an evaluation, never pointers.
    cdef double* xs                 # count × n
    cdef double* outputs            # count × width, as the user's functions returned them
    cdef readonly Py_ssize_t slope_count  # n if the objective comes with its gradient, or 0
    cdef double* slopes             # count × slope_count, by the user's values
    cdef double* violations         # 0: meets every row; inf: failed; else the rows' scaled excess
    cdef uint8_t* fractional        # whether the point lies outside W
    cdef uint8_t* called            # whether it cost an evaluation
    # A huge f that stands for a failure, or inf; and how many points have it. Such a point is
    # still a solution, but it gives no slope and no scale.
    cdef readonly double sentinel
    cdef long long sentinels
    cdef Slot* slots                # open addressing, at most half full
    cdef size_t mask                # number of slots − 1

    # Makes room for `extra` more points.
    cdef int reserve(self, Py_ssize_t extra) except -1 nogil
    cdef uint32_t hash(self, const double* x) noexcept nogil
    # Starts to load the slots of these hashes, so that their cache misses overlap.
    cdef void expect(self, const uint32_t* tags, Py_ssize_t count) noexcept nogil
    # The id of x, or −1.
    cdef Py_ssize_t find(self, const double* x, uint32_t tag) noexcept nogil
    # The id of x, which is appended, its values unset, if it is new. Room must be reserved.
    cdef Py_ssize_t add(self, const double* x, uint32_t tag) noexcept nogil
    # Forgets the latest points, down to `count`. No `reserve` may have followed their `add`.
    cdef void truncate(self, Py_ssize_t count) noexcept nogil
    cdef Slot* probe(self, const double* x, uint32_t tag) noexcept nogil
    cdef Py_ssize_t checked(self, Py_ssize_t point) except -1
