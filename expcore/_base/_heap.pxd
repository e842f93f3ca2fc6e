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


# `push`, for a heap that is known to have room.
cdef inline void insert(Heap* heap, double key, Py_ssize_t index) noexcept nogil:
    cdef Entry* entries = heap.entries
    cdef Py_ssize_t hole = heap.size, parent
    heap.size = hole + 1
    while hole > 0:
        parent = (hole - 1) >> 2
        if entries[parent].key <= key:
            break
        entries[hole] = entries[parent]
        hole = parent
    entries[hole].key, entries[hole].index = key, index


cdef inline int push(Heap* heap, double key, Py_ssize_t index) except -1 nogil:
    if heap.size == heap.capacity:
        resize(&heap.entries, 4 * heap.size + SPARE_ENTRIES, sizeof(Entry))
        heap.capacity = 4 * heap.size + SPARE_ENTRIES
    insert(heap, key, index)
    return 0


cdef inline void sift_down(Heap* heap, Py_ssize_t hole, Entry entry) noexcept nogil:
    cdef Entry* entries = heap.entries
    cdef Py_ssize_t child = 4 * hole + 1, least, other
    while child < heap.size:
        if CACHED_ENTRIES < 4 * child + 16 < heap.size:
            for other in range(4 * child + 1, 4 * child + 17, 4):
                prefetch(entries + other + 2)  # the grandchildren
        if child + 4 <= heap.size:
            # A knockout without branches: which child wins is unpredictable.
            least = child + (entries[child + 1].key < entries[child].key)
            other = child + 2 + (entries[child + 3].key < entries[child + 2].key)
            least += (other - least) * (entries[other].key < entries[least].key)
        else:
            least = child
            for other in range(child + 1, heap.size):
                if entries[other].key < entries[least].key:
                    least = other
        if entry.key <= entries[least].key:
            break
        entries[hole] = entries[least]
        hole, child = least, 4 * least + 1
    entries[hole] = entry


cdef inline Entry pop(Heap* heap) noexcept nogil:
    cdef Entry top = heap.entries[0]
    heap.size -= 1
    sift_down(heap, 0, heap.entries[heap.size])
    return top


cdef inline void heapify(Heap* heap) noexcept nogil:
    cdef Py_ssize_t hole
    for hole in range(((heap.size + 2) >> 2) - 1, -1, -1):
        sift_down(heap, hole, heap.entries[hole])
