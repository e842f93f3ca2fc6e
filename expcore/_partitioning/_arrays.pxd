# Growing the partition's long arrays, and copying, scanning and sorting its short ones.

from libc.stdint cimport uint8_t, uintptr_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memmove

from expcore._base._heap cimport Entry, Heap
from expcore._base._memory cimport huge_block, resize, roomy


cdef enum:
    # An array that outgrows this moves to huge pages: one costs about as much to fault in.
    SMALL_BYTES = 1 << 19
    LARGE_BYTES = 1 << 23


cdef inline Py_ssize_t enlarge(
    void* pointer, Py_ssize_t used, Py_ssize_t needed, Py_ssize_t item_size
) except -1 nogil:
    """Make room in the array whose pointer lies at `pointer`, and return its capacity.

    A small block is copied when it grows, so it grows seldom. A large one is remapped.
    """
    cdef Py_ssize_t capacity = roomy(needed)
    cdef void* block = NULL
    if needed < SMALL_BYTES // item_size:
        capacity = max(min(4 * needed, SMALL_BYTES // item_size), needed + 16)
    elif needed < LARGE_BYTES // item_size // 2:
        capacity = LARGE_BYTES // item_size
        block = huge_block(LARGE_BYTES)
    if block == NULL:
        resize(pointer, capacity, item_size)
    else:
        if used:
            memcpy(block, (<void**>pointer)[0], used * item_size)
        free((<void**>pointer)[0])
        (<void**>pointer)[0] = block
    return capacity


cdef inline int enlarge_heap(Heap* heap, char** block) except -1 nogil:
    """Makes room for at least three more, with each four siblings in one cache line."""
    cdef Py_ssize_t spare = 64 // sizeof(Entry) + 1
    cdef Py_ssize_t before = <char*>heap.entries - block[0] if heap.size else 0
    cdef Py_ssize_t used = heap.size + spare if heap.size else 0
    heap.capacity = enlarge(block, used, heap.size + spare + 3, sizeof(Entry)) - spare
    heap.entries = <Entry*>(block[0] + (-(<uintptr_t>block[0] + sizeof(Entry)) & 63))
    if <char*>heap.entries != block[0] + before:
        memmove(heap.entries, block[0] + before, heap.size * sizeof(Entry))
    return 0


cdef inline void copy_levels(uint8_t* to, const uint8_t* levels, Py_ssize_t n) noexcept nogil:
    """For so few bytes, a call to memcpy costs more than the copy."""
    cdef Py_ssize_t word
    if n >= 16:
        for word in range(n >> 4):
            memcpy(to + 16 * word, levels + 16 * word, 16)
        memcpy(to + n - 16, levels + n - 16, 16)
    elif n >= 8:
        memcpy(to, levels, 8)
        memcpy(to + n - 8, levels + n - 8, 8)
    elif n >= 4:
        memcpy(to, levels, 4)
        memcpy(to + n - 4, levels + n - 4, 4)
    else:
        to[0], to[n >> 1], to[n - 1] = levels[0], levels[n >> 1], levels[n - 1]


cdef inline uint8_t least_level(const uint8_t* levels, Py_ssize_t n) noexcept nogil:
    cdef uint8_t least = 255
    cdef Py_ssize_t i
    for i in range(n):
        least = levels[i] if levels[i] < least else least
    return least


cdef inline void sort_stably(
    const double* keys, Py_ssize_t count, Py_ssize_t* order
) noexcept nogil:
    """Ranks each key by counting, which has no branch to mispredict. `order` needs 2 × count."""
    cdef Py_ssize_t k, j, rank
    if count <= 2:
        order[0] = count == 2 and keys[1] < keys[0]
        order[count - 1] = count - 1 - order[0]
        return
    cdef Py_ssize_t* ranks = order + count
    cdef bint before
    ranks[0] = 0
    for k in range(1, count):
        rank = k
        for j in range(k):
            before = keys[k] < keys[j]
            rank -= before
            ranks[j] += before
        ranks[k] = rank
    for k in range(count):
        order[ranks[k]] = k
