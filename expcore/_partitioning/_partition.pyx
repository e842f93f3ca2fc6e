"""DIRECT's selection and division. The data structure is explained in the .pxd."""

from libc.float cimport DBL_EPSILON, DBL_MAX, DBL_MIN
from libc.math cimport INFINITY, fabs, isnan, sqrt
from libc.stdint cimport UINT32_MAX, int32_t, uint32_t, uint8_t
from libc.stdlib cimport free

from expcore._base._blocks cimport Arena, doubles, flags, indices, zeros
from expcore._base._heap cimport Entry, Heap, heapify, insert, pop
from expcore._base._memory cimport copy_point, prefetch, resize, roomy
from expcore._partitioning._arrays cimport (
    copy_levels, enlarge, enlarge_heap, least_level, sort_stably,
)

import numpy as np

# Failed samples sort behind all others, oldest first.
cdef double FAILED = DBL_MAX / 2
cdef double FAILED_STEP = FAILED / 2.0**44
# How much of a centre is prefetched, and how far past the newest. More hides more misses, and
# pushes more out of the cache.
cdef const Py_ssize_t PREFETCHED_DOUBLES = 32, CENTRES_AHEAD = 16


cdef inline double entry_of(Partition self, Py_ssize_t rectangle, Py_ssize_t side) noexcept nogil:
    cdef Centre* centre = self.centres + rectangle
    return centre.value if centre.side == side else self.bases[centre.base * self.n + side]


cdef inline int reserve_levels(Partition self, Py_ssize_t needed) except -1 nogil:
    if needed > self.level_capacity:
        self.level_capacity = enlarge(&self.levels, self.level_capacity, needed, self.n)
    return 0


cdef inline void write_centre(
    const Centre* centre, const double* bases, Py_ssize_t n, double* x
) noexcept nogil:
    copy_point(x, bases + centre.base * n, n)
    if centre.side >= 0:
        x[centre.side] = centre.value


cdef inline bint file_quickly(
    Partition self, Py_ssize_t rectangle, double key, Py_ssize_t cuts, uint8_t least
) noexcept nogil:
    """`file_by_level` in the usual case, which is small enough to inline. False in any other."""
    if least >= UNCUTTABLE or not key <= self.worst_key:
        return False
    cdef Heap* heap = self.heaps + (least if self.by_longest_side else cuts)
    # A heap that is not empty lies between `largest` and `smallest` already.
    if not 0 < heap.size < heap.capacity:
        return False
    self.live += 1
    insert(heap, key, rectangle)
    return True


cdef inline long long outer_share(long long values) noexcept nogil:
    """How many of a range's integers go to each outer child."""
    return (values + 1) // 3


cdef uint8_t continuous_depth(double lower, double upper) noexcept nogil:
    cdef double step = (0.5 * upper - 0.5 * lower) / 1.5
    cdef double resolution = max(DBL_EPSILON * max(fabs(lower), fabs(upper)), DBL_MIN * DBL_EPSILON)
    cdef uint8_t depth = 0
    while step > resolution:
        step /= 3
        depth += 1
    return depth


cdef uint8_t integer_depth(double lower, double upper) noexcept nogil:
    cdef long long values = <long long>upper - <long long>lower + 1
    cdef uint8_t depth = 0
    while values > 1:
        values = (values + 2) // 3
        depth += 1
    return depth


cdef class Partition(Arena):
    def __init__(
        self, const double[::1] lower, const double[::1] upper, integer=None,
        bint by_longest_side=False, bint one_side=False, bint all_ties=False,
    ):
        cdef Py_ssize_t i, n = lower.shape[0]
        self.n, self.worst_key = n, -INFINITY
        self.by_longest_side, self.one_side, self.all_ties = by_longest_side, one_side, all_ties
        self.lower, self.upper = doubles(&self.blocks, n), doubles(&self.blocks, n)
        self.integer, self.depths = flags(&self.blocks, n), flags(&self.blocks, n)
        self.side_cuts, self.best_keys = indices(&self.blocks, n), doubles(&self.blocks, n)
        self.longest_sides = indices(&self.blocks, 2 * n)
        for i in range(n):
            self.lower[i], self.upper[i] = lower[i], upper[i]
            self.integer[i] = integer is not None and bool(integer[i])
            if self.integer[i]:
                self.depths[i], self.has_integers = integer_depth(lower[i], upper[i]), True
            else:
                self.depths[i] = continuous_depth(lower[i], upper[i])
        self.thirds[0] = 1
        for i in range(1, LEVELS):
            self.thirds[i] = self.thirds[i - 1] / 3
        self.lay_out_classes()

    def __dealloc__(self):
        cdef Py_ssize_t k
        for k in range(self.classes):
            free(self.heap_blocks[k])
        free(self.centres)
        free(self.bases)
        free(self.levels)
        free(self.divisions)
        free(self.cuts)
        free(self.keys)

    cdef int allocate_classes(self, Py_ssize_t total) except -1:
        self.sizes, self.hull_keys = doubles(&self.blocks, total), doubles(&self.blocks, total)
        self.hull = indices(&self.blocks, total)
        # Most classes are never reached, and their pages stay untouched.
        self.heaps = <Heap*>zeros(&self.blocks, total * sizeof(Heap))
        self.heap_blocks = <char**>zeros(&self.blocks, total * sizeof(char*))
        self.classes, self.largest, self.smallest = total, total, -1
        return 0

    cdef int lay_out_classes(self) except -1:
        """A class is the least level (longest side), or else the number of cuts (diagonal)."""
        cdef Py_ssize_t i, level, sides, total = 1, k = 0
        for i in range(self.n):
            if self.by_longest_side:
                total = max(total, self.depths[i])
            else:
                total += self.depths[i]
        self.allocate_classes(total)
        for level in range(LEVELS):
            sides = 0
            for i in range(self.n):
                sides += self.depths[i] > level
            if self.by_longest_side:
                sides = min(sides, 1)
            for i in range(sides):
                self.sizes[k] = self.thirds[level]
                if not self.by_longest_side:
                    self.sizes[k] *= sqrt((sides - i + i / 9.0) / self.n)
                k += 1
        return 0

    cdef int sample(self, Py_ssize_t first, Py_ssize_t count, double* keys) except -1 nogil:
        with gil:
            raise NotImplementedError

    cdef double current_key(self, Py_ssize_t rectangle) except? -1 nogil:
        with gil:
            raise NotImplementedError

    cdef int reserve(self, Py_ssize_t cuts) except -1 nogil:
        cdef Py_ssize_t needed = self.count + 2 * cuts
        if needed > self.centre_capacity:
            self.centre_capacity = enlarge(&self.centres, self.count, needed, sizeof(Centre))
        # The levels of many cuts wait for their samples, which the budget may never allow.
        reserve_levels(self, self.count + 2)
        if self.base_count == self.base_capacity:
            if self.base_count > UINT32_MAX // 4:
                with gil:
                    raise MemoryError("the partition has too many rectangles")
            self.base_capacity = enlarge(
                &self.bases, self.base_count, self.base_count + 1, self.n * sizeof(double)
            )
        needed = self.cut_count + cuts
        if needed > self.cut_capacity:
            resize(&self.cuts, roomy(needed), sizeof(SideCut))
            resize(&self.keys, roomy(needed), 2 * sizeof(double))
            resize(&self.divisions, roomy(needed), sizeof(Division))
            self.cut_capacity = roomy(needed)
        return 0

    cdef int start(self) except -1 nogil:
        cdef Py_ssize_t i
        Partition.reserve(self, self.n)
        for i in range(self.n):
            self.bases[i] = middle_of(self, i)
            self.levels[i] = 0 if self.depths[i] else UNCUTTABLE
        self.centres[0] = Centre(0, -1, 0)
        self.count = self.live = self.base_count = 1
        self.sample(0, 1, self.keys)
        self.file(0, self.keys[0], 0)
        self.live -= 1
        return 0

    cdef inline int file(self, Py_ssize_t rectangle, double key, Py_ssize_t cuts) except -1 nogil:
        """Put a rectangle in its heap, or retire it. `cuts` matters for the diagonal only."""
        return Partition.file_by_level(
            self, rectangle, key, cuts, least_level(self.levels + rectangle * self.n, self.n)
        )

    cdef inline int file_by_level(
        self, Py_ssize_t rectangle, double key, Py_ssize_t cuts, uint8_t least
    ) except -1 nogil:
        cdef Py_ssize_t size_class = least if self.by_longest_side else cuts
        if least >= UNCUTTABLE or key == INFINITY:
            return 0
        key = Partition.admit(self, size_class, key, rectangle)
        insert(self.heaps + size_class, key, rectangle)
        self.live += 1
        return 0

    cdef double admit(
        self, Py_ssize_t size_class, double key, Py_ssize_t rectangle
    ) except? -1 nogil:
        cdef Heap* heap = self.heaps + size_class
        if heap.size + 3 > heap.capacity:
            enlarge_heap(heap, self.heap_blocks + size_class)
        if isnan(key):
            key = FAILED + FAILED_STEP * rectangle
        elif self.worst_key < key < FAILED:
            self.worst_key = key
        self.largest = min(self.largest, size_class)
        self.smallest = max(self.smallest, size_class)
        return key

    cdef double least_key(self) noexcept nogil:
        cdef double least = INFINITY
        cdef Py_ssize_t k
        for k in range(self.largest, self.smallest + 1):
            if self.heaps[k].size:
                least = min(least, self.heaps[k].entries[0].key)
        return least

    cdef Py_ssize_t find_hull(self, double threshold) noexcept nogil:
        """List the potentially optimal classes, largest first, and return how many they are."""
        cdef Py_ssize_t k, count = 0, smallest = self.smallest
        cdef Py_ssize_t* hull = self.hull
        cdef double* keys = self.hull_keys
        cdef const double* sizes = self.sizes
        cdef const Heap* heaps = self.heaps
        cdef double key, last_key = INFINITY, failed = FAILED
        while heaps[self.largest].size == 0:
            self.largest += 1
        for k in range(self.largest, smallest + 1):
            if heaps[k].size == 0:
                continue
            key = heaps[k].entries[0].key
            if key >= failed:
                key = self.worst_key if self.worst_key > -INFINITY else 0
            # The slope must be positive: a smaller rectangle has to be strictly better.
            if key >= last_key:
                continue
            while count >= 2 and (
                (keys[count - 1] - key) * (sizes[hull[count - 2]] - sizes[k])
                > (keys[count - 2] - key) * (sizes[hull[count - 1]] - sizes[k])
            ):
                count -= 1
            hull[count], keys[count], last_key = k, key, key
            count += 1
        # Drop those that promise too little even at their steepest slope.
        while count >= 2 and (
            (keys[count - 1] - threshold) * (sizes[hull[count - 2]] - sizes[hull[count - 1]])
            > (keys[count - 2] - keys[count - 1]) * sizes[hull[count - 1]]
        ):
            count -= 1
        return count

    cdef int iterate(self, double threshold, Py_ssize_t most) except -1 nogil:
        cdef Py_ssize_t k, first = self.count, chosen, done = 0, base, line
        cdef Heap* heap
        cdef double tied
        if not self.live:
            return 0
        self.division_count = self.cut_count = 0
        chosen = self.find_hull(threshold)
        for k in range(chosen):
            prefetch(self.centres + self.heaps[self.hull[k]].entries[0].index)
            prefetch(self.levels + self.heaps[self.hull[k]].entries[0].index * self.n)
        for k in range(chosen):
            base = self.centres[self.heaps[self.hull[k]].entries[0].index].base
            for line in range(0, min(self.n, PREFETCHED_DOUBLES), 8):  # by cache lines
                prefetch(self.bases + base * self.n + line)
        # The most promising go first, in case the budget ends within the batch.
        for k in range(chosen - 1, -1, -1):
            heap = self.heaps + self.hull[k]
            tied = tie_limit(heap.entries[0].key)
            self.plan_division(self.hull[k])
            while (
                self.all_ties and heap.size and heap.entries[0].key <= tied
                and self.count - first < most
            ):
                self.plan_division(self.hull[k])
        self.sample(first, self.count - first, self.keys)
        reserve_levels(self, self.count)
        for k in range(self.division_count):
            self.divide(self.divisions + k, self.cuts + done, first)
            done += self.divisions[k].cuts
        self.live -= self.division_count
        return 0

    cdef int plan_division(self, Py_ssize_t size_class) except -1 nogil:
        """Take a class's best rectangle, and lay out the centres of its children."""
        if (
            self.count + 2 * self.n > self.centre_capacity
            or self.count + 2 > self.level_capacity
            or self.base_count == self.base_capacity
            or self.cut_count + self.n > self.cut_capacity
        ):
            Partition.reserve(self, self.n)
        cdef Entry top = pop(self.heaps + size_class)
        cdef const uint8_t* levels = self.levels + top.index * self.n
        cdef uint8_t least = size_class if self.by_longest_side else least_level(levels, self.n)
        cdef uint8_t other = 255, level
        cdef Py_ssize_t* sides = self.longest_sides
        cdef Py_ssize_t k, longest = 0
        cdef Py_ssize_t i, side = -1, first_cut = self.cut_count
        cdef long long first = 0, last = 0
        # Without branches: which sides are longest is unpredictable.
        for i in range(self.n):
            level, sides[longest] = levels[i], i
            longest += level == least
            other = min(other, <uint8_t>(level | -(level == least)))
        if self.one_side or self.has_integers:
            for k in range(longest):
                i = sides[k]
                if self.one_side:
                    if side < 0 or self.side_cuts[i] < self.side_cuts[side]:
                        side = i
                elif self.integer[i]:
                    # A cut that removes the parent cannot share it with other cuts.
                    self.integer_range(top.index, i, &first, &last)
                    if last - first == 1:
                        side = i
        if side >= 0:
            Partition.plan_cut(self, top.index, side)
            other = least if longest > 1 else other
        else:
            for k in range(longest):
                Partition.plan_cut(self, top.index, sides[k])
        self.divisions[self.division_count] = Division(
            top.index, top.key, size_class, self.cut_count - first_cut, least, other
        )
        self.division_count += 1
        return 0

    cdef inline void plan_cut(self, Py_ssize_t rectangle, Py_ssize_t side) noexcept nogil:
        cdef Py_ssize_t n = self.n
        cdef SideCut* cut = self.cuts + self.cut_count
        cdef Centre* centre = self.centres + rectangle
        cdef Centre* below = self.centres + self.count
        cdef Centre* above = below + 1
        cdef uint8_t level = self.levels[rectangle * n + side] + 1
        cdef long long first = 0, last = 0, share, middle
        cdef double step
        cdef double at = entry_of(self, rectangle, side)
        if centre.side >= 0:
            write_centre(centre, self.bases, n, self.bases + self.base_count * n)
            centre.base, centre.side = <uint32_t>self.base_count, -1
            self.base_count += 1
            prefetch(self.bases + self.base_count * n)
        # These arrays grow into memory that is in no cache.
        prefetch(below + CENTRES_AHEAD)
        prefetch(self.levels + (self.count + 2) * n)
        below.base = above.base = centre.base
        below.side = above.side = <int32_t>side
        cut.side, cut.child, cut.keeps_parent = side, self.count, True
        if self.integer[side]:
            self.integer_range(rectangle, side, &first, &last)
            share = outer_share(last - first + 1)
            middle = last - first + 1 - 2 * share
            below.value = 0.5 * <double>(2 * first + share - 1)
            above.value = 0.5 * <double>(2 * last - share + 1)
            cut.outer_level = level | (UNCUTTABLE if share == 1 else 0)
            cut.middle_level = level | (UNCUTTABLE if middle == 1 else 0)
            cut.keeps_parent = middle > 0
        else:
            step = step_at(self, side, level)
            below.value = max(at - step, self.lower[side])
            above.value = min(at + step, self.upper[side])
            cut.outer_level = level | (UNCUTTABLE if level == self.depths[side] else 0)
            cut.middle_level = cut.outer_level
        if self.one_side or not cut.keeps_parent:
            # With a single cut the children's shape is known already, and `sample` may ask it.
            copy_levels(self.levels + self.count * n, self.levels + rectangle * n, n)
            self.levels[self.count * n + side] = cut.outer_level
            copy_levels(self.levels + (self.count + 1) * n, self.levels + self.count * n, n)
        self.side_cuts[side] += 1
        self.cut_count += 1
        self.count += 2

    cdef int divide(self, Division* division, SideCut* cuts, Py_ssize_t first) except -1 nogil:
        """Cut the side with the best sample first, so that it gets the largest rectangles."""
        cdef Py_ssize_t k, child, n = self.n, size_class = division.size_class
        cdef uint8_t* child_levels
        cdef uint8_t* levels = self.levels + division.rectangle * n
        cdef const double* keys
        cdef uint8_t least, rest = division.other_level
        cdef Py_ssize_t* order = self.longest_sides
        cdef SideCut* cut
        cdef double key
        keys = self.keys + (cuts[0].child - first)
        for k in range(division.cuts):
            self.best_keys[k] = better_key(keys[2 * k], keys[2 * k + 1])
        sort_stably(self.best_keys, division.cuts, order)
        for k in range(division.cuts):
            cut = cuts + order[k]
            least = division.level if k + 1 < division.cuts else min(rest, cut.outer_level)
            size_class += 1
            child_levels = self.levels + cut.child * n
            copy_levels(child_levels, levels, n)
            copy_levels(child_levels + n, levels, n)
            child_levels[cut.side] = child_levels[n + cut.side] = cut.outer_level
            for child in range(cut.child, cut.child + 2):
                key = self.keys[child - first]
                if not file_quickly(self, child, key, size_class, least):
                    Partition.file_by_level(self, child, key, size_class, least)
            if not cut.keeps_parent:
                return 0
            levels[cut.side] = cut.middle_level
            rest = min(rest, cut.middle_level)
        if not file_quickly(self, division.rectangle, division.key, size_class, rest):
            Partition.file_by_level(self, division.rectangle, division.key, size_class, rest)
        return 0

    cdef int rekey(self) except -1 nogil:
        cdef Py_ssize_t k, j, kept, rectangle
        cdef Heap* heap
        cdef double key
        self.worst_key = -INFINITY
        for k in range(self.largest, self.smallest + 1):
            heap, kept = self.heaps + k, 0
            for j in range(heap.size):
                rectangle = heap.entries[j].index
                key = self.current_key(rectangle)
                if key == INFINITY:
                    continue
                if isnan(key):
                    key = FAILED + FAILED_STEP * rectangle
                else:
                    self.worst_key = max(self.worst_key, key)
                heap.entries[kept] = Entry(key, rectangle)
                kept += 1
            self.live -= heap.size - kept
            heap.size = kept
            heapify(heap)
        return 0

    cdef void integer_range(
        self, Py_ssize_t rectangle, Py_ssize_t side, long long* first, long long* last
    ) noexcept nogil:
        cdef long long low = <long long>self.lower[side], high = <long long>self.upper[side], share
        cdef double centre = entry_of(self, rectangle, side)
        cdef int _level
        for _level in range(self.levels[rectangle * self.n + side] & (UNCUTTABLE - 1)):
            share = outer_share(high - low + 1)
            if centre < low + share:
                high = low + share - 1
            elif centre > high - share:
                low = high - share + 1
            else:
                low, high = low + share, high - share
        first[0], last[0] = low, high

    cdef void centre(self, Py_ssize_t rectangle, double* x) noexcept nogil:
        write_centre(self.centres + rectangle, self.bases, self.n, x)

    cdef void batch_of_centres(self, Py_ssize_t first, Py_ssize_t count, double* x) noexcept nogil:
        cdef const Centre* centres = self.centres + first
        cdef const double* bases = self.bases
        cdef Py_ssize_t k, n = self.n
        for k in range(count):
            write_centre(centres + k, bases, n, x + k * n)

    cdef void corners(self, Py_ssize_t rectangle, double* low, double* high) noexcept nogil:
        cdef Py_ssize_t i, level
        cdef long long first = 0, last = 0
        for i in range(self.n):
            if self.integer[i]:
                self.integer_range(rectangle, i, &first, &last)
                low[i], high[i] = first, last
            else:
                level = self.levels[rectangle * self.n + i] & (UNCUTTABLE - 1)
                low[i], high[i] = ends_of(self, i, entry_of(self, rectangle, i), level)

    def rectangles(self):
        """The lower corners, upper corners and keys of the rectangles that are not retired."""
        corners, keys = np.empty((2, self.live, self.n)), np.empty(self.live)
        cdef double[:, :, ::1] corner = corners
        cdef Py_ssize_t k, j, row = 0
        cdef Entry entry
        for k in range(self.largest, self.smallest + 1):
            for j in range(self.heaps[k].size):
                entry = self.heaps[k].entries[j]
                self.corners(entry.index, &corner[0, row, 0], &corner[1, row, 0])
                keys[row] = entry.key if entry.key < FAILED else np.nan
                row += 1
        return corners[0, :row], corners[1, :row], keys[:row]
