"""Cuts on products of binaries, from the cycles that they form.

u + v − 2 u v tells whether two binaries differ, and around a cycle an even number of pairs do. So
for an odd set of its pairs, one of those agrees or one of the others differs. The shortest path
from a binary to its own copy, in a graph where a differing pair changes sides, is the deepest cut.
"""

import numpy as np

cimport cython
from libc.stdlib cimport free

from expcore._base._heap cimport Entry, Heap, pop, push
from expcore._bounding._interval cimport between, clip, exactly
from expcore._bounding._lifted cimport Lifted
from expcore._functions._tape cimport Op

cdef const double STEP_LENGTH = 1e-4  # so that of two equally deep cycles the shorter wins


@cython.final
cdef class CycleCuts:
    cdef Lifted lifted
    cdef const Py_ssize_t[::1] starts, products  # of each column: the products that it is in
    cdef double[::1] distance                    # of each column, and side
    cdef Py_ssize_t[::1] came_by                 # twice the product, plus 1 if it changed sides
    cdef Heap heap
    cdef Inequality work

    def __init__(self, Lifted lifted, is_binary):
        left, right = np.asarray(lifted.left), np.asarray(lifted.right)
        products = np.flatnonzero(np.equal(lifted.op, <int>Op.MUL))
        products = products[is_binary[left[products]] & is_binary[right[products]]]
        ends = np.concatenate([left[products], right[products]])
        order = ends.argsort(kind="stable")
        self.starts = ends[order].searchsorted(np.arange(lifted.columns + 1))
        self.products, self.lifted = np.tile(products, 2)[order], lifted
        self.distance = np.zeros(2 * lifted.columns)
        self.came_by, self.work = np.zeros(2 * lifted.columns, np.intp), Inequality(lifted.columns)

    def __dealloc__(self):
        free(self.heap.entries)

    cdef int offer_all(self, GlobalCuts cuts, const double* z, double least_depth) except -1 nogil:
        cdef Py_ssize_t j
        for j in range(self.lifted.columns):
            if self.starts[j + 1] - self.starts[j] > 1 and self.finds_cycle(j, z):
                self.write_cycle(j)
                cuts.offer(self.work, z, least_depth)
        return 0

    cdef inline Py_ssize_t across(self, Py_ssize_t place, Py_ssize_t way) noexcept nogil:
        cdef Py_ssize_t other = self.lifted.left[way >> 1] + self.lifted.right[way >> 1]
        return 2 * (other - (place >> 1)) + ((place ^ way) & 1)

    cdef bint finds_cycle(self, Py_ssize_t start, const double* z) except -1 nogil:
        """By Dijkstra's method."""
        cdef Py_ssize_t k, way, place, product
        cdef double differs, length
        cdef Entry here
        self.distance[:] = 1
        self.distance[2 * start], self.heap.size = 0, 0
        push(&self.heap, 0, 2 * start)
        while self.heap.size:
            here = pop(&self.heap)
            if here.index == 2 * start + 1:
                return True
            if here.key > self.distance[here.index]:
                continue
            for k in range(self.starts[here.index >> 1], self.starts[(here.index >> 1) + 1]):
                product = self.products[k]
                differs = clip(
                    z[self.lifted.left[product]] + z[self.lifted.right[product]] - 2 * z[product],
                    between(0, 1),
                )
                for way in range(2 * product, 2 * product + 2):
                    length = here.key + (1 - differs if way & 1 else differs) + STEP_LENGTH
                    place = self.across(here.index, way)
                    if length < self.distance[place]:
                        self.distance[place], self.came_by[place] = length, way
                        push(&self.heap, length, place)
        return False

    cdef void write_cycle(self, Py_ssize_t start) noexcept nogil:
        cdef Py_ssize_t way, place = 2 * start + 1
        cdef double sign, limit = 1
        self.work.begin(0)
        while place != 2 * start:
            way = self.came_by[place]
            sign, limit = -1 if way & 1 else 1, limit - (way & 1)
            self.work.add(self.lifted.left[way >> 1], exactly(sign))
            self.work.add(self.lifted.right[way >> 1], exactly(sign))
            self.work.add(way >> 1, exactly(-2 * sign))
            place = self.across(place, way)
        self.work.limit = exactly(limit)
