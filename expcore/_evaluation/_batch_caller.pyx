"""The caller of a run that has workers, a journal or a progress display.

A batch is looked up among the known points, and the rest is computed in one of two ways: by
a pool of threads, or by a Python `source`. Points may finish in any order. The evaluator takes
only a leading run of them, so after an exception the others join the known points, from which
`recall` brings them back.
"""

cimport cython
from libc.math cimport INFINITY, NAN
from libc.stdint cimport uint8_t

from expcore._base._memory cimport seconds
from expcore._evaluation._caller cimport Caller
from expcore._functions._function cimport Function, has_excuse

import numpy as np

from expcore._evaluation._caller import Limit, Stop

cdef const Py_ssize_t SPARE_DOUBLES = 16  # keep two threads' scratch off one cache line


@cython.final
cdef class BatchCaller(Caller):
    cdef public object source   # source(points, caller) computes the points and calls `deliver`
    cdef public object on_excuse  # a source tells it why a point has failed
    cdef public object on_poll  # called a few times a second
    cdef readonly ThreadPool pool
    cdef Batch batch
    cdef KnownPoints known
    cdef Recorder recorder
    cdef double[:, ::1] scratch  # a row for each thread
    # Leading functions that are the user's own. Only their values are known or recorded.
    cdef Py_ssize_t stated
    cdef const uint8_t[::1] delivered  # of each function: whether `source` computes it
    cdef const Py_ssize_t[::1] delivered_columns  # the places of their values among a point's
    cdef Py_ssize_t strays  # points that this run finished out of turn
    cdef bint recalling     # whether to compute nothing, and fail what is not known

    def __init__(
        self, tuple functions, long long maxfun, double maxtime, Py_ssize_t stated, delivered,
        Py_ssize_t thread_count=1,
    ):
        Caller.__init__(self, functions, maxfun, maxtime)
        outputs = [function.outputs for function in functions]
        work_size = max([function.work_size for function in functions])
        self.stated, self.delivered = stated, np.array(delivered, np.uint8)
        self.delivered_columns = np.flatnonzero(np.repeat(delivered, outputs))
        self.pool = ThreadPool(thread_count)
        self.scratch = np.empty((thread_count, work_size + SPARE_DOUBLES))
        self.batch = Batch(self.n, self.width)
        self.known = KnownPoints(self.n, sum(outputs[:stated]))
        self.recorder = Recorder(
            self.n, sum(outputs[:stated]), thread_count, not self.compiled or any(delivered)
        )

    cdef int tick(self) except -1 nogil:
        if seconds() >= self.next_poll:
            Caller.tick(self)
            with gil:
                self.recorder.flush(0)
                if self.on_poll is not None:
                    self.on_poll()
        return 0

    cdef int compute(self, const double* points, Py_ssize_t count, double* values) except -1 nogil:
        cdef Py_ssize_t size = count
        cdef long long before = self.nfev
        if not self.recalling:
            size = <Py_ssize_t>min(<long long>count, max(self.maxfun - self.nfev, 0))
        if size:
            if not self.recalling:
                self.tick()
            self.batch.open(points, size, values)
            try:
                self.look_up()
                if self.batch.todo_count:
                    self.compute_todo()
            finally:
                self.close_batch()
        if self.nfev - before < size:  # the source has paused, and will get the rest again
            self.strays = 0
        elif size < count:
            with gil:
                raise Stop(Limit.MAXFUN)
        return 0

    cdef int look_up(self) except -1 nogil:
        cdef Py_ssize_t position, j
        for position in range(self.batch.size):
            if self.known.claim(self.batch.x(position), self.batch.out(position)):
                self.call_rest(0, position, self.stated)
                self.batch.done[position] = True
            elif self.recalling:
                for j in range(self.width):
                    self.batch.out(position)[j] = NAN
                self.batch.done[position] = True
            else:
                self.batch.todo[self.batch.todo_count] = position
                self.batch.todo_count += 1
        return 0

    cdef int compute_todo(self) except -1 nogil:
        cdef Py_ssize_t item
        if self.source is not None:
            with gil:
                self.source(self.batch.todo_points(), self)
        elif self.pool.size > 1 and self.batch.todo_count > 1:
            with gil:
                self.pool.run(compute_item, <void*>self, self.batch.todo_count)
        else:
            for item in range(self.batch.todo_count):
                compute_item(<void*>self, 0, item)
        return 0

    cdef int close_batch(self) except -1 nogil:
        cdef Py_ssize_t position, leading = self.batch.leading(), size = self.batch.size
        self.batch.size = self.batch.todo_count = 0
        self.nfev += leading
        for position in range(leading, size):
            if self.batch.done[position]:
                self.known.remember(self.batch.x(position), self.batch.out(position))
                self.strays += 1
        return 0

    cdef int call_rest(
        self, Py_ssize_t thread, Py_ssize_t position, Py_ssize_t first
    ) except -1 nogil:
        """Call the functions from `first` on, but for those whose values are delivered."""
        cdef const double* x = self.batch.x(position)
        cdef double* out = self.batch.out(position)
        cdef Py_ssize_t j
        for j in range(self.function_count):
            if j >= first and not (self.delivered[j] or self.is_gate[j]):
                (<Function>self.pointers[j]).call(x, out, &self.scratch[thread, 0])
            out += (<Function>self.pointers[j]).outputs
            if j >= first and has_excuse((out - 1)[0]):
                self.fail_from(j + 1, out)
                break
        return 0

    cdef int finish(self, Py_ssize_t thread, Py_ssize_t item) except -1 nogil:
        cdef Py_ssize_t position = self.batch.todo[item]
        self.call_rest(thread, position, 0)
        self.batch.done[position] = True
        if self.recorder.record is not None:
            self.recorder.keep(thread, self.batch.x(position), self.batch.out(position))
        return 0

    def deliver(self, Py_ssize_t first, const double[:, ::1] values):
        """Take the delivered functions' values at the source's points first, first + 1, ..."""
        cdef Py_ssize_t k, j, columns = self.delivered_columns.shape[0]
        cdef double* out
        if not 0 <= first <= self.batch.todo_count - values.shape[0] or values.shape[1] != columns:
            raise ValueError("the values do not fit the batch")
        for k in range(values.shape[0]):
            out = self.batch.out(self.batch.todo[first + k])
            for j in range(columns):
                out[self.delivered_columns[j]] = values[k, j]
            self.finish(0, first + k)

    @property
    def finished(self):
        """`nfev`, with the finished points of the batch in hand."""
        cdef Py_ssize_t position
        return self.nfev + sum([self.batch.done[position] for position in range(self.batch.size)])

    @property
    def record(self):
        """`record(bytes)` keeps finished points: x, then the stated values."""
        return self.recorder.record

    @record.setter
    def record(self, record):
        self.recorder.record = record

    def flush_all(self):
        """Record what the threads still hold. Call it between batches."""
        cdef Py_ssize_t thread
        for thread in range(self.pool.size):
            self.recorder.flush(thread)

    def preload(self, const double[:, ::1] rows):
        """Know these points, each followed by its stated values, without computing them."""
        cdef Py_ssize_t k
        if rows.shape[1] != self.n + self.known.store.width:
            raise ValueError("the rows do not fit the functions")
        for k in range(rows.shape[0]):
            self.known.remember(&rows[k, 0], &rows[k, self.n])

    def unclaimed(self):
        """The known points that the evaluator has not taken, each followed by its values."""
        return self.known.unclaimed()

    def recall(self, action):
        """Run `action`, in which the evaluator may take known points outside every limit."""
        cdef long long nfev = self.nfev + self.strays
        self.recalling, self.next_poll = True, INFINITY
        try:
            action()
        finally:
            self.recalling, self.next_poll, self.nfev, self.strays = False, 0, nfev, 0


cdef int compute_item(void* caller, Py_ssize_t thread, Py_ssize_t item) except -1 nogil:
    (<BatchCaller>caller).finish(thread, item)
    # Only the run's own thread gets signals. As in `Caller`, a whole batch is never stopped.
    if thread == 0 and item + 1 < (<BatchCaller>caller).batch.todo_count:
        (<BatchCaller>caller).tick()
    return 0


include "_batch.pxi"
include "_known_points.pxi"
include "_recorder.pxi"
include "_thread_pool.pxi"
