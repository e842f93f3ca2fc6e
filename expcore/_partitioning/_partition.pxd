# The hyperrectangle partition behind every DIRECT variant.
#
# Rectangle r is row r of two flat arrays: its centre, and for each side a level, the number
# of times that side has been cut. A centre is kept as its parent's with one entry changed, and
# written out only when it is cut in turn: most never are, and memory is what costs time here.
# Only longest sides are cut, so the levels fix a size class.
# Each class has a heap of (key, r), and selection looks at the heap tops alone. A rectangle
# that is in no heap is retired: it cannot be cut, or is ruled out.
#
# A continuous side is cut in thirds. An integer side holds a range of integers, cut as evenly
# as the lattice allows (Jones 2001); its centre is the range's midpoint, whole or not. The
# range is not stored: the cuts are replayed from the box.
#
# A cut makes two new rectangles, and the parent stays as the middle third. A range of two
# integers has no middle, and there the parent goes.
#
# Subclasses say what a rectangle's key is.

from libc.math cimport INFINITY, fabs
from libc.stdint cimport int32_t, uint8_t, uint32_t

from expcore._base._blocks cimport Arena
from expcore._base._heap cimport Heap


cdef enum:
    UNCUTTABLE = 128  # set in a level once the side is at its resolution; the rest counts cuts
    LEVELS = 48       # more than the cuts that any side can take before its resolution


cdef struct Centre:
    uint32_t base  # a row of `bases`
    int32_t side   # the entry that differs from that row, or −1
    double value


cdef struct Division:
    Py_ssize_t rectangle
    double key
    Py_ssize_t size_class
    Py_ssize_t cuts       # each makes two consecutive children
    uint8_t level         # of the sides that are cut
    uint8_t other_level   # the least among the rest


cdef struct SideCut:
    Py_ssize_t side
    Py_ssize_t child      # the lower of its two children
    bint keeps_parent
    uint8_t outer_level   # of that side, in the children
    uint8_t middle_level  # and in the parent


cdef class Partition(Arena):
    # The variant: three independent choices.
    cdef bint by_longest_side   # measure size by the longest side (DIRECT-L), not the diagonal
    cdef bint one_side          # cut one longest side (Jones 2001), not all of them
    cdef bint all_ties          # divide every rectangle that ties for a place (Jones 1993)

    cdef readonly Py_ssize_t n
    cdef double* lower
    cdef double* upper
    cdef uint8_t* integer
    cdef bint has_integers
    cdef uint8_t* depths        # the most cuts that each side can take
    cdef Py_ssize_t* side_cuts  # cuts so far on each side, over all rectangles
    cdef double thirds[LEVELS]  # 3^−k

    cdef readonly Py_ssize_t count
    cdef Py_ssize_t centre_capacity, level_capacity
    cdef Centre* centres
    cdef uint8_t* levels        # count × n
    cdef double* bases          # base_count × n: the centres that are written out
    cdef Py_ssize_t base_count, base_capacity

    cdef Py_ssize_t classes
    cdef double* sizes             # of each class, falling, as a share of the box's size
    cdef Heap* heaps
    cdef char** heap_blocks        # in which their entries lie
    cdef Py_ssize_t largest, smallest  # every class outside this range is empty
    cdef readonly Py_ssize_t live  # rectangles in the heaps, or taken out to be divided
    cdef double worst_key          # the largest key of a sample that did not fail

    # One iteration's work.
    cdef Py_ssize_t* hull
    cdef double* hull_keys
    cdef Py_ssize_t* longest_sides  # of one rectangle; also scratch for sorting them
    cdef double* best_keys          # of each of its cuts' two children
    cdef Division* divisions
    cdef Py_ssize_t division_count
    cdef SideCut* cuts
    cdef double* keys
    cdef Py_ssize_t cut_count, cut_capacity

    # For subclasses to define.
    # Writes the keys of rectangles first, first + 1, ..., which are at most DBL_MAX / 4 in
    # size, or NaN for a failed sample, or inf to retire the rectangle.
    cdef int sample(self, Py_ssize_t first, Py_ssize_t count, double* keys) except -1 nogil
    # The key that a rectangle in a heap should have now, in the same form.
    cdef double current_key(self, Py_ssize_t rectangle) except? -1 nogil

    # Samples the whole box. Call it once, first.
    cdef int start(self) except -1 nogil
    # One iteration: divides each rectangle that, for some slope, has the lowest bound, and a
    # bound of at most `threshold`. It stops short once it has made `most` new rectangles.
    cdef int iterate(self, double threshold, Py_ssize_t most) except -1 nogil
    # Takes every key anew from `current_key`.
    cdef int rekey(self) except -1 nogil
    cdef double least_key(self) noexcept nogil
    cdef void centre(self, Py_ssize_t rectangle, double* x) noexcept nogil
    cdef void batch_of_centres(self, Py_ssize_t first, Py_ssize_t count, double* x) noexcept nogil
    # Writes a rectangle's corners.
    cdef void corners(self, Py_ssize_t rectangle, double* low, double* high) noexcept nogil

    cdef int allocate_classes(self, Py_ssize_t total) except -1
    cdef int lay_out_classes(self) except -1
    cdef int reserve(self, Py_ssize_t cuts) except -1 nogil
    cdef void integer_range(
        self, Py_ssize_t rectangle, Py_ssize_t side, long long* first, long long* last
    ) noexcept nogil
    cdef Py_ssize_t find_hull(self, double threshold) noexcept nogil
    cdef int plan_division(self, Py_ssize_t size_class) except -1 nogil
    cdef void plan_cut(self, Py_ssize_t rectangle, Py_ssize_t side) noexcept nogil
    cdef int divide(self, Division* division, SideCut* cuts, Py_ssize_t first) except -1 nogil
    # Makes room for three in a class, and returns the key under which a rectangle goes there.
    cdef double admit(
        self, Py_ssize_t size_class, double key, Py_ssize_t rectangle
    ) except? -1 nogil
    cdef int file(self, Py_ssize_t rectangle, double key, Py_ssize_t cuts) except -1 nogil
    cdef int file_by_level(
        self, Py_ssize_t rectangle, double key, Py_ssize_t cuts, uint8_t least
    ) except -1 nogil


cdef inline double tie_limit(double key) noexcept nogil:
    """Mirror images of a point tie, but for the rounding in their coordinates."""
    return key + 1e-13 * fabs(key)


cdef inline double better_key(double first, double second) noexcept nogil:
    """The lesser of two keys, where a failed sample counts as inf."""
    first = first if first < INFINITY else INFINITY
    return second if second < first else first


cdef inline double middle_of(Partition self, Py_ssize_t side) noexcept nogil:
    cdef double lower = self.lower[side], upper = self.upper[side]
    return min(max(0.5 * lower + 0.5 * upper, lower), upper)


cdef inline double step_at(Partition self, Py_ssize_t side, Py_ssize_t level) noexcept nogil:
    """How far the outer centres lie from the middle, in a continuous side's cut to this level."""
    return (0.5 * self.upper[side] - 0.5 * self.lower[side]) * (2 * self.thirds[level])


cdef inline (double, double) ends_of(
    Partition self, Py_ssize_t side, double centre, Py_ssize_t level
) noexcept nogil:
    cdef double reach = (0.5 * self.upper[side] - 0.5 * self.lower[side]) * self.thirds[level]
    return max(centre - reach, self.lower[side]), min(centre + reach, self.upper[side])
