"""The evaluations of a run, each with its id, state, origin, times and reason."""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.math cimport INFINITY, NAN, isnan
from libc.stdint cimport uint8_t
from libc.stdlib cimport free
from libc.string cimport memcpy

from expcore._base._memory cimport resize, roomy
from expcore._base._vectors cimport copy
from expcore._evaluation._store cimport Store

from collections import Counter

import numpy as np

HEAD = [("id", "i8"), ("turn", "i8"), ("start", "f8"), ("end", "f8")]
HEAD += [("state", "u2"), ("origin", "u2"), ("text", "u4")]
_REST = [("point", "i8"), ("next_unrecorded", "i8"), ("counts", "?"), ("is_taken", "?")]
ENTRY = np.dtype(HEAD + _REST, align=True)
cdef Py_ssize_t HEAD_BYTES = np.dtype(HEAD).itemsize
assert ENTRY.itemsize == sizeof(Entry)


cdef int grow(Ledger ledger) except -1:
    cdef Py_ssize_t capacity = roomy(ledger.table.count)
    cdef uint8_t[::1] memory = np.empty(capacity * sizeof(Entry), np.uint8)
    if ledger.table.count:
        memcpy(&memory[0], ledger.at, ledger.table.count * sizeof(Entry))
    ledger.array, ledger.at, ledger.capacity = memory.base.view(ENTRY), <Entry*>&memory[0], capacity
    return 0


cdef int clear(Ledger ledger, Py_ssize_t n, Py_ssize_t width) except -1:
    ledger.table, ledger.reasons, ledger.taken = Store(n + 1, width), {}, 0
    return grow(ledger)


@cython.final
cdef class Ledger:
    def __init__(self, Py_ssize_t n, Py_ssize_t width):
        resize(&self.key, n + 1, sizeof(double))
        self.tally = Counter()
        clear(self, n, width)

    def __dealloc__(self):
        free(self.key)

    cdef Py_ssize_t find(self, const double* x, bint is_pending) noexcept nogil:
        cdef Py_ssize_t entry, n = self.table.n - 1
        memcpy(self.key, x, n * sizeof(double))
        self.key[n] = 0
        while True:
            entry = self.table.find(self.key, self.table.hash(self.key))
            if entry < 0:
                return -1
            if not self.at[entry].is_taken and (self.at[entry].state == PENDING or not is_pending):
                return entry
            self.key[n] += 1

    cdef Py_ssize_t add(self, const double* x, Origin origin) except -1 nogil:
        cdef Py_ssize_t i, entry = self.table.count, n = self.table.n - 1
        if entry == self.capacity:
            with gil:
                grow(self)
        self.table.reserve(1)
        memcpy(self.key, x, n * sizeof(double))
        self.key[n] = 0
        while self.table.add(self.key, self.table.hash(self.key)) != entry:
            self.key[n] += 1
        self.at[entry] = Entry(self.next_id, -1, NAN, NAN, PENDING, origin, 0, -1, -1, False, False)
        self.next_id += 1
        for i in range(self.table.width):
            row_of(self, entry)[i] = NAN
        return entry

    cdef Py_ssize_t submit(self, const double* x, Origin origin, long long budget) except -2 nogil:
        cdef Py_ssize_t entry = self.find(x, False)
        if entry >= 0 and self.at[entry].counts:
            return entry
        if self.charged >= budget:
            return -1
        if entry < 0:
            entry = self.add(x, origin)
        self.at[entry].counts = True
        self.charged += 1
        return entry

    cdef void close(self, Py_ssize_t entry, Py_ssize_t rows) noexcept nogil:
        cdef const double* values = row_of(self, entry)
        cdef bint has_failed = not values[0] < INFINITY
        cdef Py_ssize_t i
        for i in range(self.table.width - rows, self.table.width):
            has_failed |= isnan(values[i])
        self.at[entry].state = FAILED if has_failed else DONE

    cdef int mark_taken(self, Py_ssize_t entry) except -1 nogil:
        self.at[entry].is_taken = True
        self.taken += 1
        if self.at[entry].counts and self.at[entry].state == FAILED:
            with gil:
                self.tally[self.reasons.get(entry, "")] += 1
        return 0

    @property
    def entries(self):
        """A view, which lasts until an entry is added."""
        return self.array[: self.table.count]

    @property
    def has_untaken(self):
        return self.taken < self.table.count

    def points(self, entries):
        result = np.empty((len(entries), self.table.n - 1))
        cdef double[:, ::1] rows = result
        cdef Py_ssize_t k
        for k, entry in enumerate(entries):
            copy(&rows[k, 0], point_of(self, self.table.checked(entry)), rows.shape[1])
        return result

    def values(self, entries):
        """The objective, any gradient, and the nonlinear rows."""
        return self.table.values(entries)

    def pending_at(self, const double[::1] x):
        """The first such entry, or −1."""
        if x.shape[0] != self.table.n - 1:
            raise ValueError("the point does not fit the ledger")
        return self.find(&x[0], True)

    def pending(self, entries):
        """Those of them that are."""
        return [k for k in entries if self.at[self.table.checked(k)].state == PENDING]

    def append(self, const double[:, :] points, Origin origin):
        """A new pending entry for each point."""
        cdef Py_ssize_t i, k, first = self.table.count
        cdef double[::1] x = np.empty(self.table.n - 1)
        if points.shape[1] != x.shape[0]:
            raise ValueError("the points do not fit the ledger")
        for k in range(points.shape[0]):
            for i in range(x.shape[0]):
                x[i] = points[k, i] + 0.0
            self.add(&x[0], origin)
        return list(range(first, self.table.count))

    def complete(
        self, entries, parts, Py_ssize_t rows, str reason="", double start=NAN, double end=NAN
    ):
        """Each of `parts` is a first column, and the values from there on, a row for each entry.

        The last `rows` columns are constraints. A time that is NaN stays as it was.
        """
        cdef Py_ssize_t entry
        for first, values in parts:
            write_columns(self, entries, first, values)
        for entry in entries:
            self.close(self.table.checked(entry), min(rows, self.table.width))
            if not isnan(start):
                self.at[entry].start = start
            if not isnan(end):
                self.at[entry].end = end
            if reason:
                self.reasons[entry] = reason

    def events(self, entries):
        """For a journal, of each: its head, point and values as bytes, and its reason."""
        cdef Py_ssize_t entry, n = self.table.n - 1, width = self.table.width
        cdef char* data
        events = []
        for entry in entries:
            record = PyBytes_FromStringAndSize(NULL, HEAD_BYTES + (n + width) * sizeof(double))
            data = PyBytes_AS_STRING(record)
            memcpy(data, self.at + self.table.checked(entry), HEAD_BYTES)
            memcpy(data + HEAD_BYTES, point_of(self, entry), n * sizeof(double))
            data += HEAD_BYTES + n * sizeof(double)
            memcpy(data, row_of(self, entry), width * sizeof(double))
            events.append((record, self.reasons.get(entry)))
        return events

    def recount(self):
        """Call it after changing which entries count, or are taken."""
        self.charged, self.taken = self.entries["counts"].sum(), self.entries["is_taken"].sum()

    def widen(self, repeats):
        """Repeat each column of the values so many times."""
        cdef Store old = self.table, new = Store(old.n, sum(repeats))
        cdef Py_ssize_t entry
        values = old.values(np.arange(old.count)).repeat(repeats, axis=1)
        new.reserve(old.count)
        for entry in range(old.count):
            new.add(old.xs + entry * old.n, new.hash(old.xs + entry * old.n))
        self.table = new
        write_columns(self, range(old.count), 0, values)


cdef int write_columns(Ledger ledger, entries, Py_ssize_t first, const double[:, :] part) except -1:
    cdef Py_ssize_t i, k
    cdef double* row
    if part.shape[0] != len(entries) or not 0 <= first <= ledger.table.width - part.shape[1]:
        raise ValueError("the values do not fit the ledger")
    for k, entry in enumerate(entries):
        row = row_of(ledger, ledger.table.checked(entry)) + first
        for i in range(part.shape[1]):
            row[i] = part[k, i]
    return 0


include "_thread_pool.pxi"
include "_ledger_caller.pxi"
