# The arrays of one object, which are freed together. They start as zeros.

from libc.stdint cimport uint8_t
from libc.stdlib cimport free
from libc.string cimport memcpy


cdef struct Block:  # it lies just before its array
    Block* next
    Py_ssize_t size


# The base of a class whose arrays last as long as it does.
cdef class Arena:
    cdef Block* blocks


cdef void* zeros(Block** blocks, Py_ssize_t size) except NULL nogil


cdef inline double* doubles(Block** blocks, Py_ssize_t count) except NULL nogil:
    return <double*>zeros(blocks, count * sizeof(double))


cdef inline Py_ssize_t* indices(Block** blocks, Py_ssize_t count) except NULL nogil:
    return <Py_ssize_t*>zeros(blocks, count * sizeof(Py_ssize_t))


cdef inline uint8_t* flags(Block** blocks, Py_ssize_t count) except NULL nogil:
    return <uint8_t*>zeros(blocks, count)


# Makes the array whose pointer lies at `pointer` hold `count` items of 8 bytes, and keeps its
# contents. An array that is outgrown is freed only with the rest, so each growth doubles it.
cdef inline int fit(Block** blocks, void* pointer, Py_ssize_t count) except -1 nogil:
    cdef Block* old = (<Block**>pointer)[0]
    cdef Py_ssize_t size = (old - 1).size if old else 0
    if old == NULL or 8 * count > size:
        (<void**>pointer)[0] = zeros(blocks, max(8 * count, 2 * size))
        if size:
            memcpy((<void**>pointer)[0], old, size)
    return 0


cdef inline void release(Block* blocks) noexcept nogil:
    cdef Block* block
    while blocks:
        block, blocks = blocks, blocks.next
        free(block)
