# A 4-ary min-heap of (key, index). Four children fill one cache line's worth of memory.

from expcore._base._memory cimport prefetch, resize


cdef enum:
    CACHED_ENTRIES = 512  # the top of a heap in use needs no prefetch
    SPARE_ENTRIES = 16    # so that a small heap does not grow at every push


cdef struct Entry:
    double key
    Py_ssize_t index


cdef struct Heap:
    Entry* entries
    Py_ssize_t size
    Py_ssize_t capacity


# The loops below count in bytes, which takes fewer instructions than indices do.
cdef inline Entry* entry_at(Entry* entries, size_t offset) noexcept nogil:
    return <Entry*>(<char*>entries + offset)


cdef inline void sift_up(
    Entry* entries, Py_ssize_t place, double key, Py_ssize_t index
) noexcept nogil:
    cdef size_t step = sizeof(Entry), hole = place * step, parent
    while hole:
        parent = (hole - step) // 4 // step * step
        if entry_at(entries, parent).key <= key:
            break
        entry_at(entries, hole)[0] = entry_at(entries, parent)[0]
        hole = parent
    entry_at(entries, hole).key, entry_at(entries, hole).index = key, index


# `push`, for a heap that is known to have room.
cdef inline void insert(Heap* heap, double key, Py_ssize_t index) noexcept nogil:
    heap.size += 1
    sift_up(heap.entries, heap.size - 1, key, index)


cdef inline int push(Heap* heap, double key, Py_ssize_t index) except -1 nogil:
    if heap.size == heap.capacity:
        resize(&heap.entries, 4 * heap.size + SPARE_ENTRIES, sizeof(Entry))
        heap.capacity = 4 * heap.size + SPARE_ENTRIES
    insert(heap, key, index)
    return 0


cdef inline void sift_down(Heap* heap, Py_ssize_t place, Entry entry) noexcept nogil:
    cdef Entry* entries = heap.entries
    cdef const Entry* four
    cdef size_t step = sizeof(Entry), hole = place * step, least, other
    cdef size_t parents = ((heap.size - 1) >> 2) * step if heap.size else 0  # of four children each
    cdef size_t near = CACHED_ENTRIES // 16 * step, far = max(parents >> 2, near) - near
    cdef Py_ssize_t child
    cdef double key, other_key
    while hole < parents:
        if hole - near < far:  # unsigned, so both ends in one test
            for other in range(7, 20, 4):
                prefetch(entry_at(entries, 16 * hole) + other)  # the grandchildren
        # A knockout without branches: which child wins is unpredictable. Take care in rewriting
        # it, as GCC turns most other spellings into branches.
        four = entry_at(entries, 4 * hole) + 1
        child = hole // (step // 4)
        least = child + (four[1].key < four[0].key)
        other = child + 2 + (four[3].key < four[2].key)
        key, other_key = min(four[0].key, four[1].key), min(four[2].key, four[3].key)
        least ^= (least ^ other) & -<size_t>(other_key < key)
        least = (least + 1) * step
        if entry.key <= min(key, other_key):
            entry_at(entries, hole)[0] = entry
            return
        entry_at(entries, hole)[0] = entry_at(entries, least)[0]
        hole = least
    place = hole // step
    cdef Py_ssize_t best = 4 * place + 1
    if best < heap.size:  # fewer than four children
        for child in range(best + 1, heap.size):
            if entries[child].key < entries[best].key:
                best = child
        if not entry.key <= entries[best].key:
            entries[place] = entries[best]
            place = best
    entries[place] = entry


cdef inline Entry pop(Heap* heap) noexcept nogil:
    cdef Entry top = heap.entries[0]
    heap.size -= 1
    sift_down(heap, 0, heap.entries[heap.size])
    return top


cdef inline void heapify(Heap* heap) noexcept nogil:
    cdef Py_ssize_t hole
    for hole in range(((heap.size + 2) >> 2) - 1, -1, -1):
        sift_down(heap, hole, heap.entries[hole])
