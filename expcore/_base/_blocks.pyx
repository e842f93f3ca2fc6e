"""Allocates an object's arrays, and frees them with it."""

from libc.stdlib cimport calloc

from expcore._base._memory cimport PyErr_Format


cdef class Arena:
    def __dealloc__(self):
        release(self.blocks)


cdef void* zeros(Block** blocks, Py_ssize_t size) except NULL nogil:
    cdef Block* block = <Block*>calloc(1, sizeof(Block) + size)
    if block == NULL:
        with gil:
            PyErr_Format(MemoryError, "cannot allocate %zd bytes", size)
    block.next, block.size, blocks[0] = blocks[0], size, block
    return block + 1
