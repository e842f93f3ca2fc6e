"""The caller of a run that has a ledger. It completes entries on its threads, or has a source."""

cimport cython
from cpython.time cimport time
from libc.stdint cimport uint8_t
from libc.stdlib cimport free
from libc.string cimport memcpy

from expcore._base._memory cimport resize, roomy, seconds
from expcore._evaluation._caller cimport Caller
from expcore._functions._function cimport Function

import numpy as np

cdef const Py_ssize_t SPARE_DOUBLES = 16  # keep two threads' scratch off one cache line
cdef const Py_ssize_t MOST_UNNEEDED = 4096  # entries; dropping them takes the GIL
# How long the values of compiled functions may wait to be recorded, which takes the GIL too.
cdef const double RECORD_SECONDS = 0.04
cdef const uint8_t LISTED = 255  # an entry's state while `list_pending` runs


@cython.final
cdef class LedgerCaller(Caller):
    def __init__(
        self, tuple functions, long long maxfun, double maxtime, Py_ssize_t own_functions,
        Ledger ledger not None, Need need, last_reason, Py_ssize_t thread_count=1,
    ):
        cdef Py_ssize_t thread
        Caller.__init__(self, functions, maxfun, maxtime)
        self.ledger, self.need, self.last_reason = ledger, need, last_reason
        self.own_functions = own_functions
        self.own_width = sum([function.outputs for function in functions[:own_functions]])
        if (ledger.table.n - 1, ledger.table.width) != (self.n, self.own_width):
            raise ValueError("the ledger does not fit the functions")
        work_size = max([function.work_size for function in functions])
        self.scratch = np.empty((thread_count, work_size + SPARE_DOUBLES))
        self.pool = ThreadPool(thread_count)
        resize(&self.unrecorded, thread_count, sizeof(Unrecorded))
        for thread in range(thread_count):
            self.unrecorded[thread] = Unrecorded(-1, 0)

    def __dealloc__(self):
        free(self.unrecorded)
        free(self.todo)

    cdef int tick(self) except -1 nogil:
        if seconds() >= self.next_poll:
            Caller.tick(self)
            with gil:
                self.flush(0)
                if self.on_poll is not None:
                    self.on_poll()
        return 0

    cdef bint needs_ledger(self) except -1 nogil:
        if self.need == ALWAYS or self.ledger.taken < self.ledger.table.count:
            return True
        if self.ledger.taken > MOST_UNNEEDED:
            with gil:
                self.flush_all()
                clear(self.ledger, self.n, self.own_width)
        return self.need != UNTIL_REPLAYED

    cdef int wait(self, const Py_ssize_t* entries, Py_ssize_t count, bint is_last) except -1 nogil:
        cdef Py_ssize_t k
        try:
            self.list_pending(entries, count)
            if self.source is None:
                return self.call_pending()
            with gil:
                self.source([entries[k] for k in range(count) if entries[k] >= 0], is_last)
        finally:
            self.todo_count = 0
        return 0

    cdef int list_pending(self, const Py_ssize_t* entries, Py_ssize_t count) except -1 nogil:
        """Each once, though a batch may hold a point twice."""
        cdef Py_ssize_t k
        if count > self.todo_capacity:
            resize(&self.todo, roomy(count), sizeof(Py_ssize_t))
            self.todo_capacity = roomy(count)
        self.todo_count = 0
        for k in range(count):
            if entries[k] >= 0 and self.ledger.at[entries[k]].state == PENDING:
                self.ledger.at[entries[k]].state = LISTED
                self.todo[self.todo_count] = entries[k]
                self.todo_count += 1
        for k in range(self.todo_count):
            self.ledger.at[self.todo[k]].state = PENDING
        return 0

    cdef int call_pending(self) except -1 nogil:
        cdef Py_ssize_t item
        if self.pool.size > 1 and self.todo_count > 1:
            with gil:
                return self.pool.run(call_item, <void*>self, self.todo_count)
        for item in range(self.todo_count):
            call_item(<void*>self, 0, item)
        return 0

    cdef int call_entry(self, Py_ssize_t thread, Py_ssize_t entry) except -1 nogil:
        """The gates' values are there already, and the others are NaN until they are written."""
        cdef const double* x = point_of(self.ledger, entry)
        cdef double* out = row_of(self.ledger, entry)
        cdef Entry* e = self.ledger.at + entry
        cdef Py_ssize_t j
        e.start = time()
        for j in range(self.own_functions):
            if not self.is_gate[j]:
                if (<Function>self.pointers[j]).call(x, out, &self.scratch[thread, 0]):
                    with gil:
                        self.ledger.reasons[entry] = self.last_reason()
                    break
            out += (<Function>self.pointers[j]).outputs
        e.end = time()
        self.ledger.close(entry, self.own_width - (<Function>self.pointers[0]).outputs)
        if self.on_record is not None:
            e.next_unrecorded = self.unrecorded[thread].latest
            self.unrecorded[thread].latest = entry
            if not self.compiled or seconds() >= self.unrecorded[thread].due:
                with gil:
                    self.flush(thread)
        return 0

    cdef int write_values(self, Py_ssize_t entry, double* values) except -1 nogil:
        cdef Py_ssize_t j
        memcpy(values, row_of(self.ledger, entry), self.own_width * sizeof(double))
        values += self.own_width
        for j in range(self.own_functions, self.function_count):
            (<Function>self.pointers[j]).call(point_of(self.ledger, entry), values, self.work)
            values += (<Function>self.pointers[j]).outputs
        return 0

    cdef int flush(self, Py_ssize_t thread) except -1:
        """A thread may pass only its own number, unless the others are idle."""
        cdef Py_ssize_t entry = self.unrecorded[thread].latest
        entries = []
        while entry >= 0:
            entries.append(entry)
            entry = self.ledger.at[entry].next_unrecorded
        if entries:
            self.unrecorded[thread] = Unrecorded(-1, seconds() + RECORD_SECONDS)
            self.on_record(entries[::-1])
        return 0

    def flush_all(self):
        """Record what the threads still hold. Call it between batches."""
        for thread in range(self.pool.size):
            self.flush(thread)

    def call(self, entries):
        """Complete these entries by calling the functions. It is for a source to call."""
        cdef Py_ssize_t[::1] listed = np.array([*self.ledger.pending(entries), -1], np.intp)
        self.list_pending(&listed[0], listed.shape[0])
        if self.compiled:
            with nogil:
                self.call_pending()
        else:
            self.call_pending()

    @property
    def finished(self):
        """`nfev`, with the finished points of the batch in hand."""
        cdef Py_ssize_t k, count = 0
        for k in range(self.todo_count):
            count += self.ledger.at[self.todo[k]].state != PENDING
        return self.nfev + count


cdef int call_item(void* caller, Py_ssize_t thread, Py_ssize_t item) except -1 nogil:
    (<LedgerCaller>caller).call_entry(thread, (<LedgerCaller>caller).todo[item])
    # Only the run's own thread gets signals. As in `Caller`, a whole batch is never stopped.
    if thread == 0 and item + 1 < (<LedgerCaller>caller).todo_count:
        (<LedgerCaller>caller).tick()
    return 0
