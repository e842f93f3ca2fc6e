"""`Direct` for a continuous box of few variables, with the same points at less cost.

It cuts all longest sides, so a rectangle's sides have just two lengths, and a word with a bit
for each side says which are the longer. A division writes one record: the centre, and then such
a word for each of its cuts. The rectangles that it makes have no storage of their own. In place
of an index, their heap entry holds a `code`: the record, the cut, and the third of that cut.
"""

cimport cython
from libc.stdint cimport uint64_t, uint8_t
from libc.stdlib cimport free
from libc.string cimport memcpy

from expcore._base._blocks cimport doubles
from expcore._base._heap cimport Entry, Heap, insert, pop, sift_up
from expcore._base._memory cimport copy_point, lowest_bit, prefetch, resize, roomy
from expcore._partitioning._arrays cimport sort_stably
from expcore._partitioning._partition cimport (
    LEVELS, Partition, better_key, ends_of, middle_of, step_at, tie_limit,
)

cdef enum Third:
    MIDDLE, BELOW, ABOVE

# A code's fields begin at these bits, after the third. All but the record have six.
cdef enum:
    SIDE_BIT = 2
    CUT_BIT = 8     # the cut's place among those of its division, by side
    LEVEL_BIT = 14  # of the sides that were cut
    RECORD_BIT = 20

cdef enum:
    MOST_SIDES = 64
    OVERRUN = 3  # entries that a copy in blocks of four may read and write past its end
    # Pages cost nothing until they are used, but a small block is copied when it grows. So the
    # records grow in leaps while they have fewer words than this.
    FEW_WORDS = 1 << 17
    LEAP = 32

cdef double[3] DIRECTIONS = [-0.0, -1, 1]  # of each third: adding −0 changes no bit

COMPACT_VARIABLES = MOST_SIDES if sizeof(Py_ssize_t) == 8 else 0


cdef union Word:
    double entry
    uint64_t sides


# A division of the current iteration.
cdef struct Split:
    Py_ssize_t code  # of its middle
    double key
    Py_ssize_t size_class
    uint64_t sides
    Py_ssize_t cuts


cdef inline Py_ssize_t field(Py_ssize_t code, int bit) noexcept nogil:
    return (code >> bit) & (MOST_SIDES - 1)


cdef inline void copy_by_fours(
    double* to, const double* x, Py_ssize_t n, bint twice
) noexcept nogil:
    """Writes one copy of x, or two in a row."""
    cdef double four[4]
    cdef Py_ssize_t i = 0
    while True:
        memcpy(four, x + i, sizeof(four))
        memcpy(to + i, four, sizeof(four))
        if twice:
            memcpy(to + n + i, four, sizeof(four))
        i += 4
        if i >= n:
            break
    if twice:  # the first copy has run into the second
        memcpy(to + n, x, sizeof(four))


@cython.final
cdef class CompactDirect(Direct):
    cdef Word* records
    cdef Py_ssize_t words, word_capacity
    cdef uint64_t cuttable[LEVELS]  # the sides that can be cut once more, at each level
    cdef double* steps              # levels × n: from a centre to those of the outer thirds
    cdef Split* splits
    cdef Py_ssize_t split_count, key_capacity
    cdef Py_ssize_t planned         # points in this iteration
    cdef Py_ssize_t sampled         # of those; the rest wait in the batch
    cdef uint8_t shape[MOST_SIDES]  # what `levels_of` returns

    def __init__(self, lower, upper, bint by_longest_side=False, bint all_ties=False):
        cdef Py_ssize_t i, level
        Partition.__init__(self, lower, upper, None, by_longest_side, False, all_ties)
        if self.n > COMPACT_VARIABLES:
            raise ValueError(f"a code has room for {COMPACT_VARIABLES} variables, not {self.n}")
        self.steps = doubles(&self.blocks, LEVELS * self.n)
        for i in range(self.n):
            for level in range(self.depths[i]):
                self.cuttable[level] |= <uint64_t>1 << i
                self.steps[(level + 1) * self.n + i] = step_at(<Partition>self, i, level + 1)

    def __dealloc__(self):
        free(self.records)
        free(self.splits)

    cdef int start(self) except -1 nogil:
        """The box is the middle of a first record, so its code is 0."""
        cdef Py_ssize_t i
        self.batch_capacity = max(self.batch_capacity, 2 * self.n)
        resize(&self.batch, self.batch_capacity + OVERRUN, self.n * sizeof(double))
        self.make_room()
        for i in range(self.n):
            self.records[i].entry = middle_of(<Partition>self, i)
        self.records[self.n].sides = 0
        self.words = self.n + 1
        Partition.start(self)
        self.key_capacity = 0  # the keys have just been resized
        return 0

    cdef int make_room(self) except -1 nogil:
        """For one more division."""
        cdef Py_ssize_t needed = self.words + 2 * self.n + OVERRUN
        if needed > self.word_capacity:
            needed = LEAP * max(needed, 64) if needed < FEW_WORDS else roomy(needed)
            resize(&self.records, needed, sizeof(Word))
            self.word_capacity = needed
        needed = self.planned + 2 * self.n
        if needed > self.key_capacity:
            resize(&self.keys, roomy(needed), sizeof(double))
            resize(&self.splits, roomy(needed) // 2, sizeof(Split))
            self.key_capacity = roomy(needed)
        return 0

    cdef inline uint64_t longest_of(self, Py_ssize_t code, Py_ssize_t* level) noexcept nogil:
        """A rectangle's longest sides, and their level. No branch: any would be unpredictable."""
        cdef Py_ssize_t place = (code >> RECORD_BIT) + self.n + field(code, CUT_BIT)
        cdef uint64_t sides = self.records[place].sides & -<uint64_t>(code & 3 != MIDDLE)
        level[0] = field(code, LEVEL_BIT) - (sides != 0)
        return sides | self.cuttable[level[0]] & -<uint64_t>(sides == 0)

    cdef inline double moved_entry(self, Py_ssize_t code) noexcept nogil:
        """The centre's entry on the side of its cut."""
        cdef Py_ssize_t side = field(code, SIDE_BIT)
        cdef double at = self.records[(code >> RECORD_BIT) + side].entry
        at += DIRECTIONS[code & 3] * self.steps[field(code, LEVEL_BIT) * self.n + side]
        return min(max(at, self.lower[side]), self.upper[side])

    cdef void centre(self, Py_ssize_t code, double* x) noexcept nogil:
        copy_point(x, &self.records[code >> RECORD_BIT].entry, self.n)
        x[field(code, SIDE_BIT)] = self.moved_entry(code)

    cdef const uint8_t* levels_of(self, Py_ssize_t code) noexcept nogil:
        cdef Py_ssize_t i, level
        cdef uint64_t longest = self.longest_of(code, &level)
        for i in range(self.n):
            self.shape[i] = min(<uint8_t>(level + 1 - (longest >> i & 1)), self.depths[i])
        return self.shape

    cdef void corners(self, Py_ssize_t code, double* low, double* high) noexcept nogil:
        cdef const uint8_t* levels = self.levels_of(code)
        cdef Py_ssize_t i
        self.centre(code, low)
        for i in range(self.n):
            low[i], high[i] = ends_of(<Partition>self, i, low[i], levels[i])

    cdef int iterate(self, double threshold, Py_ssize_t most) except -1 nogil:
        cdef Py_ssize_t k, size_class
        cdef Heap* heap
        cdef double tied
        if not self.live:
            return 0
        self.split_count = self.planned = self.sampled = 0
        for k in range(self.find_hull(threshold) - 1, -1, -1):
            size_class = self.hull[k]
            heap = self.heaps + size_class
            tied = tie_limit(heap.entries[0].key)
            while True:
                self.plan_split(size_class)
                if not (
                    self.all_ties and heap.size and heap.entries[0].key <= tied
                    and self.planned < most
                ):
                    break
        self.sample_planned()
        self.file_splits()
        return 0

    cdef inline int plan_split(self, Py_ssize_t size_class) except -1 nogil:
        """Takes a class's best rectangle, and writes its record and its children's centres."""
        cdef Py_ssize_t n = self.n, level, side, line
        if (
            self.words + 2 * n + OVERRUN > self.word_capacity
            or self.planned + 2 * n > self.key_capacity
        ):
            self.make_room()
        cdef Heap* heap = self.heaps + size_class
        cdef Entry top = heap.entries[0]
        cdef uint64_t sides = self.longest_of(top.index, &level)
        if self.planned - self.sampled + 2 * n > self.batch_capacity:
            self.sample_planned()
        cdef const double* base = &self.records[top.index >> RECORD_BIT].entry
        cdef double* centre = &self.records[self.words].entry
        cdef double* x = self.batch + (self.planned - self.sampled) * n
        cdef const double* steps = self.steps + (level + 1) * n
        cdef Py_ssize_t moved = field(top.index, SIDE_BIT), cuts = 0
        cdef double at, step, entry = self.moved_entry(top.index)
        cdef Split* split = self.splits + self.split_count
        split.code = self.words << RECORD_BIT | (level + 1) << LEVEL_BIT
        split.key, split.size_class, split.sides = top.key, size_class, sides
        copy_by_fours(centre, base, n, False)
        centre[moved] = entry
        while sides:
            side = lowest_bit(sides)
            sides &= sides - 1
            # From the old record: a processor is slow to read in bulk what it has just patched.
            copy_by_fours(x, base, n, True)
            x[moved] = x[n + moved] = entry
            at, step = centre[side], steps[side]
            x[side] = max(at - step, self.lower[side])
            x[n + side] = min(at + step, self.upper[side])
            x, cuts = x + 2 * n, cuts + 1
        split.cuts = cuts
        self.split_count += 1
        self.words += n + cuts
        self.planned += 2 * cuts
        if top.index == self.best:
            self.best, self.best_changed = split.code, True
        pop(heap)
        # The class's next best is likely to be cut soon, and new records go where no cache reaches.
        base = &self.records[heap.entries[0].index >> RECORD_BIT].entry
        for line in range(0, n + 8, 8):
            prefetch(base + line)
            prefetch(centre + 4 * n + line)
        return 0

    cdef int sample_planned(self) except -1 nogil:
        cdef Py_ssize_t first = self.sampled
        self.sampled = self.planned
        return self.sample_batch(self.count + first, self.planned - first, self.keys + first)

    cdef Py_ssize_t name_of(self, Py_ssize_t point) noexcept nogil:
        cdef const Split* split = self.splits
        if not point:  # the box
            return 0
        point -= self.count
        while point >= 2 * split.cuts:
            point -= 2 * split.cuts
            split += 1
        cdef uint64_t sides = split.sides
        cdef Py_ssize_t _earlier, cut = point >> 1, third = BELOW + (point & 1)
        for _earlier in range(cut):
            sides &= sides - 1
        return split.code | cut << CUT_BIT | lowest_bit(sides) << SIDE_BIT | third

    cdef inline int file_splits(self) except -1 nogil:
        """Cuts the side with the best sample first, so that it gets the largest rectangles."""
        cdef Py_ssize_t j, k, cut = 0, code = 0, size_class
        cdef Py_ssize_t order[2 * MOST_SIDES]
        cdef Py_ssize_t side_of[MOST_SIDES]
        cdef double best_keys[MOST_SIDES]
        cdef const double* keys = self.keys
        cdef const Split* split
        cdef Word* shapes
        cdef uint64_t sides
        for j in range(self.split_count):
            split = self.splits + j
            sides, size_class = split.sides, split.size_class
            shapes = self.records + (split.code >> RECORD_BIT) + self.n
            if split.cuts == 1:
                cut, code = 0, split.code | lowest_bit(sides) << SIDE_BIT
            else:
                for k in range(split.cuts):
                    side_of[k] = lowest_bit(sides)
                    sides &= sides - 1
                    best_keys[k] = better_key(keys[2 * k], keys[2 * k + 1])
                sort_stably(best_keys, split.cuts, order)
                sides = split.sides
                for k in range(split.cuts):
                    cut = order[k]
                    code = split.code | cut << CUT_BIT | side_of[cut] << SIDE_BIT
                    if k == split.cuts - 1:
                        break
                    sides ^= <uint64_t>1 << side_of[cut]
                    shapes[cut].sides = sides
                    size_class += not self.by_longest_side
                    self.file_children(size_class, keys + 2 * cut, code)
            # The last cut leaves all three parts a level smaller.
            shapes[cut].sides = 0
            if self.cuttable[field(code, LEVEL_BIT)]:
                size_class += 1
                self.file_children(size_class, keys + 2 * cut, code)
                insert(self.heaps + size_class, split.key, split.code)
            else:
                self.live -= 3
            keys += 2 * split.cuts
        self.live += self.planned
        self.count += self.planned
        return 0

    cdef inline int file_children(
        self, Py_ssize_t size_class, const double* keys, Py_ssize_t code
    ) except -1 nogil:
        """Leaves room for their parent."""
        cdef Heap* heap = self.heaps + size_class
        cdef Py_ssize_t point, size = heap.size
        cdef double below = keys[0], above = keys[1], worst = self.worst_key
        # A heap that is not empty lies between `largest` and `smallest` already.
        if not (below <= worst and above <= worst and 0 < size <= heap.capacity - 3):
            point = self.count + (keys - self.keys)
            below = self.admit(size_class, below, point)
            above = self.admit(size_class, above, point + 1)
        cdef Entry* entries = heap.entries
        heap.size = size + 2
        sift_up(entries, size, below, code | BELOW)
        sift_up(entries, size + 1, above, code | ABOVE)
        return 0
