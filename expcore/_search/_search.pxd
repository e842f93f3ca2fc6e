# What every local search is built from. The scheduler calls its `advance`, and that calls `run`.

cimport cython
from libc.math cimport floor
from libc.stdint cimport uint64_t

from expcore._base._blocks cimport Arena
from expcore._base._random cimport uniform
from expcore._domain._polytope cimport Polytope
from expcore._evaluation._evaluator cimport Evaluator, Merit
from expcore._evaluation._reading cimport value_to_beat
from expcore._evaluation._store cimport Store
from expcore._partitioning._penalised_partition cimport PenalisedPartition


cdef class Search(Arena):
    cdef Evaluator evaluator
    cdef Store store
    cdef Polytope polytope
    cdef Py_ssize_t n
    cdef bint has_continuous, has_integers  # that are free
    cdef uint64_t random

    # For subclasses to define. It spends about `effort` evaluations.
    cdef int run(self, Py_ssize_t effort) except -1 nogil


# One search's supply of starting points. It remembers where that search has been.
@cython.final
cdef class Starts(Arena):
    cdef Evaluator evaluator
    cdef Merit merit
    cdef PenalisedPartition partition
    cdef const Py_ssize_t[::1] given  # ids
    cdef Py_ssize_t taken  # of those
    cdef Store used        # ids
    cdef double* scales

    # The id of a start, or −1 until the partition has a new one. The first are the evaluator's.
    # Each later one is the best of the partition's leading samples that is far from all visited.
    cpdef Py_ssize_t next(self) except -2 nogil
    # Keeps later starts away from this point, such as the end of a search.
    cdef int visit(self, Py_ssize_t point) except -1 nogil
    cdef bint has_given(self) noexcept nogil

    cdef Py_ssize_t best_distant(self) except -2 nogil
    cdef double distance(self, Py_ssize_t point, double too_near) except -1 nogil


# From 0 to 1 as a run grows. A search that pays only late scales its weight by this.
cdef double warm_up(Evaluator evaluator) noexcept nogil
cdef bint has_gained(double before, double after) noexcept nogil
cdef bint same_integers(Search search, const double* x, const double* other) noexcept nogil
# The evaluation count until which a search with derivatives rests after turns with no gain.
cdef long long end_of_rest(Evaluator evaluator, long long fruitless) noexcept nogil


cdef inline double best_value(Search search) noexcept nogil:
    return value_to_beat(search.store, search.evaluator.best)


cdef inline double any_whole_value(Search search, Py_ssize_t j) noexcept nogil:
    cdef double low = search.evaluator.lower[j]
    return low + floor(uniform(&search.random) * (search.evaluator.upper[j] - low + 1))


cdef inline double arithmetic_of(Evaluator evaluator) noexcept nogil:
    cdef double known = evaluator.requests - evaluator.caller.nfev
    return (
        evaluator.caller.arithmetic + evaluator.polytope.arithmetic + known * (40 + 2 * evaluator.n)
    )
