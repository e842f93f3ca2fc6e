"""The searches that walk on the lattice: one for bounds alone, and one for problems with rows."""

cimport cython
from libc.math cimport pow

from expcore._evaluation._evaluator cimport Evaluator
from expcore._evaluation._reading cimport can_slide
from expcore._search._search cimport Search, warm_up

include "_moves.pxi"
include "_step_estimates.pxi"
include "_couplings.pxi"
include "_tabu.pxi"
include "_priced_walk.pxi"

cdef const double LATTICE_WEIGHT = 1  # on wide ranges the other searches move integers well enough
cdef const double LATTICE_PATIENCE = 30  # fruitless kicks that halve that weight
# It is at its best on binaries, where the others have no slope to follow. Their share of the
# variables is raised to a power, so that this counts only if nearly all are binary.
cdef const double WEIGHT_ON_BINARIES = 16, BINARY_POWER = 4


@cython.final
cdef class LatticeSearch(Search):
    """A tabu walk that follows the incumbent."""

    name = "lattice"

    cdef TabuWalk walk
    cdef double binary_weight

    def __init__(self, Evaluator evaluator):
        cdef Py_ssize_t j
        cdef double binaries = 0, variables = 0
        Search.__init__(self, evaluator)
        self.walk = TabuWalk(evaluator)
        for j in range(self.n):
            if can_slide(evaluator, j):
                variables += 1
                binaries += is_binary(evaluator, j)
        self.binary_weight = WEIGHT_ON_BINARIES * pow(binaries / variables, BINARY_POWER)

    @property
    def weight(self):
        cdef double prospects = warm_up(self.evaluator) / (1 + self.walk.kicks / LATTICE_PATIENCE)
        return LATTICE_WEIGHT * prospects + self.binary_weight

    cdef int run(self, Py_ssize_t effort) except -1 nogil:
        cdef Py_ssize_t leader = self.walk.leader.point
        if leader < 0 or self.evaluator.precedes(self.evaluator.best, leader):
            self.walk.start_at(self.evaluator.best, False)
        return self.walk.run(effort)
