# A tabu walk on the lattice. The continuous variables are held, or follow by a local solve.
#
# Evaluations are dear, so a neighbourhood is not scanned in full. The walk remembers what
# each direction last did to the value, and tries the most promising moves first, a batch at a
# time. Only at the lowest point of a walk does it try them all, and then pairs of steps. A
# walk that stays above that point for long is kicked to a new start near the best point.

cimport cython
from libc.stdint cimport uint64_t

from expcore._base._blocks cimport Block
from expcore._base._heap cimport Heap
from expcore._evaluation._evaluator cimport Evaluator
from expcore._smooth._local cimport LocalSolver

include "_moves.pxd"
include "_step_estimates.pxd"
include "_couplings.pxd"


# Points rank by `hard`, and then by `value`.
cdef struct Rank:
    Py_ssize_t point
    double hard   # the violation of the linear rows and of those with no price; inf if it failed
    double value  # f + Σ price · excess


cdef struct Candidate:
    Move move
    bint is_long  # its first step is that variable's stride


cdef enum Phase:
    ARRIVED
    STEPS
    PAIRS


@cython.final
cdef class TabuWalk:
    cdef Evaluator evaluator
    cdef LocalSolver solver         # for when `moves.followed`
    cdef Moves moves
    cdef Py_ssize_t[::1] variables  # the integers that are free
    cdef double[::1] price_above, price_below
    cdef bint priced                # if not, every row is hard
    cdef uint64_t random

    cdef Rank current
    cdef Rank lowest                # of this walk
    cdef Rank leader                # of all walks since `restart`
    cdef readonly long long kicks   # since the leader last changed
    cdef long long time             # moves made
    cdef long long lowest_at

    cdef Effects effects
    cdef Couplings couplings
    cdef Block* blocks
    cdef long long[::1] tabu_until  # by direction
    cdef double[::1] stride         # each variable's long step

    # One neighbourhood.
    cdef Phase phase
    cdef Py_ssize_t left            # moves that may still be tried in this phase
    cdef Candidate* candidates
    cdef Py_ssize_t candidate_count
    cdef Heap queue                 # those not yet tried, by promise
    cdef Py_ssize_t[::1] open_directions
    cdef Py_ssize_t open_count
    cdef Rank found                 # the best that was tried; its point is −1 if there is none
    # One batch.
    cdef double[:, ::1] points
    cdef Py_ssize_t[::1] ids, tried

    # Forgets the best point, and goes on from `start`, with the prices as they stand or without.
    cdef void start_at(self, Py_ssize_t start, bint priced) noexcept nogil
    cdef int run(self, Py_ssize_t effort) except -1 nogil
    cdef int next_phase(self) except -1 nogil
    cdef int kick(self) except -1 nogil
    cdef Rank rank(self, Py_ssize_t point) noexcept nogil
    cdef void begin_walk(self, Rank start) noexcept nogil
    cdef void go_to(self, Rank target) noexcept nogil
    cdef void open_neighbourhood(self) noexcept nogil
    cdef int offer(self, Candidate* candidate) except -1 nogil
    cdef int offer_steps(self) except -1 nogil
    cdef int offer_pairs(self) except -1 nogil
    cdef int try_batch(self) except -1 nogil
    cdef int evaluate(self, Py_ssize_t count) except -1 nogil
    cdef void consider(self, const Candidate* candidate, Py_ssize_t point) noexcept nogil
    cdef double random_stride(self, Py_ssize_t variable) noexcept nogil
