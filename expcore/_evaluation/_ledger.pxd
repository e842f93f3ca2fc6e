# The ledger has an entry for each evaluation. A point is submitted, and completed later and in any
# order, by whoever has its values: the run's own threads, a worker, `tell`, `known` or a journal.
# The evaluator then takes the entry into the store, where the searches see it.
#
# Points are in the user's values. A noisy function has several entries at one point.

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t

from expcore._evaluation._caller cimport Caller
from expcore._evaluation._store cimport Store

include "_thread_pool.pxd"


# Journals hold these numbers.
cpdef enum State:
    PENDING = 0
    DONE = 1
    FAILED = 2
    REFUSED = 3  # by keep_feasible, or withdrawn before it began


cpdef enum Origin:
    SEARCH = 0   # a search waits for it
    SPARE = 1    # it was proposed for a worker that would have been idle
    REPEAT = 2   # of a point that has been evaluated
    KNOWN = 3    # the user brought it unasked


# It begins with the head of a journal's record.
cdef struct Entry:
    int64_t id
    int64_t turn            # the run's nfev when it was told, or, if it counts, when it was taken
    double start, end       # seconds since 1970; NaN until then
    uint16_t state, origin
    uint32_t no_text        # 0
    int64_t point           # its id in the store, or −1
    int64_t next_unrecorded
    uint8_t counts          # whether it is charged to the budget
    uint8_t is_taken


@cython.final
cdef class Ledger:
    cdef readonly Store table          # each entry's point and the number of its draw; its values
    cdef object array                  # that owns `at`, which moves as it grows
    cdef Entry* at
    cdef Py_ssize_t capacity
    cdef double* key
    cdef public long long next_id
    cdef readonly long long charged    # entries that count
    cdef readonly Py_ssize_t taken
    cdef readonly dict reasons         # for failures, by entry
    cdef readonly object tally         # of the failures that were taken and count, by reason

    # The first entry at x that is not yet taken, and pending if that is asked for; else −1.
    cdef Py_ssize_t find(self, const double* x, bint is_pending) noexcept nogil
    # A new pending entry, whose values are NaN.
    cdef Py_ssize_t add(self, const double* x, Origin origin) except -1 nogil
    # The entry that `find` gives, or else a new one. It counts, or is −1 if the budget is spent.
    cdef Py_ssize_t submit(self, const double* x, Origin origin, long long budget) except -2 nogil
    # Sets the state by the values, of which the last `rows` are constraints.
    cdef void close(self, Py_ssize_t entry, Py_ssize_t rows) noexcept nogil
    cdef int mark_taken(self, Py_ssize_t entry) except -1 nogil


cdef inline double* point_of(Ledger ledger, Py_ssize_t entry) noexcept nogil:
    return ledger.table.xs + entry * ledger.table.n


cdef inline double* row_of(Ledger ledger, Py_ssize_t entry) noexcept nogil:
    return ledger.table.outputs + entry * ledger.table.width


# How long a ledger is of use.
cpdef enum Need:
    UNTIL_REPLAYED  # after which the run calls its functions directly
    UNTIL_TAKEN     # after which entries may be dropped
    ALWAYS


cdef struct Unrecorded:
    Py_ssize_t latest  # the head of a list through `next_unrecorded`, or −1
    double due         # on the clock of `seconds`


@cython.final
cdef class LedgerCaller(Caller):
    cdef readonly Ledger ledger
    cdef Need need
    # The leading functions that are the user's own, and their values. The ledger has only those.
    cdef Py_ssize_t own_functions, own_width
    cdef public object source     # source(entries, is_last) completes them, in place of `call`
    cdef public object on_record  # takes finished entries, for the journal
    cdef public object on_poll    # called a few times a second
    cdef object last_reason       # gives that of the thread's latest failure
    cdef readonly ThreadPool pool
    cdef double[:, ::1] scratch   # a row for each thread
    cdef Unrecorded* unrecorded   # of each thread
    cdef Py_ssize_t* todo
    cdef Py_ssize_t todo_count, todo_capacity

    # Whether a batch must go through the ledger. It drops entries that are no longer needed.
    cdef bint needs_ledger(self) except -1 nogil
    # Returns when these entries are complete. If `is_last`, so are all others that count.
    cdef int wait(self, const Py_ssize_t* entries, Py_ssize_t count, bint is_last) except -1 nogil
    # Writes an entry's values, and then those of the functions that are not the user's own.
    cdef int write_values(self, Py_ssize_t entry, double* values) except -1 nogil

    cdef int list_pending(self, const Py_ssize_t* entries, Py_ssize_t count) except -1 nogil
    cdef int call_pending(self) except -1 nogil
    cdef int call_entry(self, Py_ssize_t thread, Py_ssize_t entry) except -1 nogil
    cdef int flush(self, Py_ssize_t thread) except -1
