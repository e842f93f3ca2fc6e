# The one way from a search to the user's functions. A search hands over points and gets
# ids into the store. It need not know of the budget, the clock or Ctrl-C: the evaluator
# ends a run by raising through it.

cimport cython
from libc.stdint cimport uint8_t, uint32_t, uint64_t

from expcore._domain._polytope cimport ListedValues, Polytope
from expcore._domain._target cimport TargetSet
from expcore._evaluation._caller cimport Caller
from expcore._evaluation._ledger cimport LedgerCaller
from expcore._evaluation._store cimport Store


@cython.final
cdef class Evaluator:
    cdef readonly Caller caller
    cdef LedgerCaller ledger_caller        # the same, if it has a ledger
    cdef readonly Store store
    cdef readonly Polytope polytope        # the linear rows; there may be none
    cdef readonly TargetSet target         # W
    cdef readonly ListedValues listed      # what stored indices stand for; None without lists
    cdef readonly Py_ssize_t n
    cdef readonly Py_ssize_t m             # nonlinear rows
    cdef public bint relax                 # whether functions may be called outside W
    # Whether a function that raises there ends the search by a Stop, and where one did, or −1.
    cdef public bint doubts_fractions
    cdef readonly Py_ssize_t bad_fraction
    cdef public bint has_gradient          # whether the store has f's, and it is to be trusted
    cdef readonly uint64_t seed            # of every search's random numbers
    cdef public list starts                # the ids of the points that the user suggested
    cdef const uint8_t[::1] unordered  # of each variable: whether its values have no order
    cdef const uint8_t[::1] row_kept   # of each nonlinear row: whether it has keep_feasible
    # Rows (j, first, end, off): x[j] is set to `off` where all of x[first:end] are 0.
    cdef const Py_ssize_t[:, ::1] switches
    # `on_alarm()` is called after the batch that takes nfev to `alarm_at`.
    cdef public long long alarm_at
    cdef public object on_alarm
    cdef readonly list draws               # (id, values) for each repeat of a stored point
    cdef readonly bint compiled            # whether to release the GIL around a search
    cdef public Py_ssize_t best            # the incumbent: in W, by violation and then f; or −1
    cdef readonly long long requests       # points handed over, known ones included
    cdef readonly long long lattice_points  # stored points that lie in W
    cdef readonly long long failures       # of those, the ones at which a function failed
    cdef readonly long long nfail          # evaluations that failed, in W or not
    cdef readonly Py_ssize_t judged        # stored points that have their values; the rest wait
    cdef Py_ssize_t own_rows               # the nonlinear rows that the user stated as such
    cdef double f_target
    cdef double least_f, highest_f         # of the finite values so far
    cdef readonly tuple box                # as it is now, for it may grow
    cdef const double[::1] lower, upper    # the same
    cdef const double[::1] row_lower, row_upper
    cdef const double[::1] row_tolerance   # the violation up to which a row counts as met
    cdef const double[::1] row_weight      # 1 / the row's spread
    # An output's noise has a deviation of its floor, and this share of its size. The local solver
    # measures them.
    cdef readonly bint is_rough            # whether any output has noise
    cdef double[::1] noise_floors, noise_shares
    # Each stored point's violation of the linear rows, if there are nonlinear rows too.
    cdef double* linear_violations
    cdef Py_ssize_t linear_capacity
    # Scratch for one batch, and in the last place for a point that is submitted meanwhile.
    cdef Py_ssize_t batch_capacity
    cdef double* batch
    cdef uint32_t* tags
    cdef Py_ssize_t* entries               # in the ledger
    cdef double* returned                  # the caller's values, if they hold gradients
    cdef double* gate_values               # a row for each point, and then room for one point

    # Writes the id of each of `count` points, and evaluates the new ones as one batch. A
    # point is first moved into the box and, unless `relax`, into W. One that breaks a
    # keep_feasible row is stored as failed, with no evaluation, unless `listed` can repair it.
    cdef int evaluate(self, const double* points, Py_ssize_t count, Py_ssize_t* ids) except -1 nogil
    # Whether point a is better than point b: less violation, or as much and a lower f.
    cdef bint precedes(self, Py_ssize_t a, Py_ssize_t b) noexcept nogil

    cdef void prepare(self, const double* point, double* x) noexcept nogil
    cdef int make_room(self, Py_ssize_t count) except -1 nogil
    cdef int refuse(self, Py_ssize_t first, Py_ssize_t end) except -1 nogil
    cdef bint passes_gates(self, const double* x, double* values) except -1 nogil
    cdef int after_batch(self) except -1 nogil
    cdef int settle(self, Py_ssize_t first, bint called) except -1 nogil
    cdef int call_batch(self, Py_ssize_t count, Py_ssize_t* ids) except -1 nogil
    cdef void judge(self, Py_ssize_t point, double linear) noexcept nogil
    # Whether a point of W has an f below `to_beat`, and misses none but nonlinear rows.
    cdef bint is_rival(self, Py_ssize_t point, double to_beat) noexcept nogil


include "_merit.pxd"
