"""The caller of a run that has workers, a journal or a progress display.

A batch is looked up among the known points, and the rest is computed in one of two ways: by
a pool of threads, or by a Python `source`. Points may finish in any order. The evaluator takes
only a leading run of them, so after an exception the others join the known points, from which
`recall` brings them back.
"""

cimport cython
from libc.math cimport NAN
from libc.stdint cimport uint8_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from expcore._base._memory cimport resize, roomy, seconds
from expcore._evaluation._caller cimport Caller
from expcore._evaluation._store cimport Store
from expcore._functions._function cimport Function

import numpy as np

from expcore._evaluation._caller import Limit, Stop

# How long the values of a compiled objective may wait to be recorded.
cdef const double RECORD_SECONDS = 0.04


cdef struct Scratch:  # of one thread of the pool
    double* work
    double* records   # finished but not yet recorded: x and then the values, for each point
    Py_ssize_t count, capacity
    double due        # when they must be


@cython.final
cdef class BatchCaller(Caller):
    cdef public object source   # source(points, caller) computes the points and calls `deliver`
    cdef public object record   # record(bytes) keeps finished points: x, then the stated values
    cdef public object on_poll  # called a few times a second
    cdef readonly ThreadPool pool
    cdef Scratch* scratch       # one for each thread
    cdef Py_ssize_t thread_count
    cdef Py_ssize_t stated      # leading functions that are the user's own
    cdef Py_ssize_t stated_width
    cdef const uint8_t[::1] delivered  # of each function: whether `source` computes it
    cdef bint prompt            # whether to record each point as it finishes
    cdef Store known            # points with their stated values; `fractional` marks the unclaimed
    cdef Py_ssize_t strays      # those among them that this run has computed
    cdef bint recalling         # whether to compute nothing, and fail what is not known

    # The batch in hand.
    cdef const double* points
    cdef double* values
    cdef uint8_t* done
    cdef Py_ssize_t* todo       # positions of the points that are not known
    cdef Py_ssize_t size, todo_count, capacity

    def __init__(
        self, tuple functions, long long maxfun, double maxtime, Py_ssize_t stated, delivered,
        Py_ssize_t thread_count=1,
    ):
        cdef Py_ssize_t thread
        Caller.__init__(self, functions, maxfun, maxtime)
        self.stated, self.delivered = stated, np.array(delivered, np.uint8)
        self.stated_width = sum([function.outputs for function in functions[:stated]])
        self.prompt = not self.compiled or any(delivered)
        self.known = Store(self.n, self.stated_width)
        self.pool = ThreadPool(thread_count)
        resize(&self.scratch, thread_count, sizeof(Scratch))
        memset(self.scratch, 0, thread_count * sizeof(Scratch))
        self.thread_count = thread_count
        # The spare doubles keep two threads off one cache line.
        work_size = max([function.work_size for function in functions]) + 16
        for thread in range(thread_count):
            resize(&self.scratch[thread].work, work_size, sizeof(double))

    def __dealloc__(self):
        cdef Py_ssize_t thread
        for thread in range(self.thread_count):
            free(self.scratch[thread].work)
            free(self.scratch[thread].records)
        free(self.scratch)
        free(self.done)
        free(self.todo)

    cdef int tick(self) except -1 nogil:
        if seconds() >= self.next_poll:
            Caller.tick(self)
            with gil:
                self.flush(self.scratch)
                if self.on_poll is not None:
                    self.on_poll()
        return 0

    cdef int compute(self, const double* points, Py_ssize_t count, double* values) except -1 nogil:
        cdef Py_ssize_t size = count
        if not self.recalling:
            size = <Py_ssize_t>min(<long long>count, max(self.maxfun - self.nfev, 0))
        if size > self.capacity:
            resize(&self.done, roomy(size), 1)
            resize(&self.todo, roomy(size), sizeof(Py_ssize_t))
            self.capacity = roomy(size)
        if size:
            if not self.recalling:
                self.tick()
            memset(self.done, 0, size)
            self.points, self.values, self.size = points, values, size
            try:
                self.look_up()
                if self.todo_count:
                    self.compute_todo()
            finally:
                self.close_batch()
        if size < count:
            with gil:
                raise Stop(Limit.MAXFUN)
        return 0

    cdef int look_up(self) except -1 nogil:
        cdef Py_ssize_t k, j, entry = -1
        cdef const double* x
        cdef double* out
        self.todo_count = 0
        for k in range(self.size):
            x, out = self.points + k * self.n, self.values + k * self.width
            if self.known.count:
                entry = self.known.find(x, self.known.hash(x))
            if entry >= 0:
                memcpy(
                    out, self.known.outputs + entry * self.stated_width,
                    self.stated_width * sizeof(double),
                )
                self.call_rest(0, k, self.stated)
                self.known.fractional[entry], self.done[k] = False, True
            elif self.recalling:
                for j in range(self.width):
                    out[j] = NAN
                self.done[k] = True
            else:
                self.todo[self.todo_count] = k
                self.todo_count += 1
        return 0

    cdef int compute_todo(self) except -1 nogil:
        cdef Py_ssize_t k
        if self.source is not None:
            with gil:
                self.source(self.todo_points(), self)
        elif self.thread_count > 1 and self.todo_count > 1:
            with gil:
                self.pool.run(compute_item, <void*>self, self.todo_count)
        else:
            for k in range(self.todo_count):
                compute_item(<void*>self, 0, k)
        return 0

    cdef object todo_points(self):
        points = np.empty((self.todo_count, self.n))
        cdef double[:, ::1] rows = points
        cdef Py_ssize_t k
        for k in range(self.todo_count):
            memcpy(&rows[k, 0], self.points + self.todo[k] * self.n, self.n * sizeof(double))
        return points

    cdef int close_batch(self) except -1 nogil:
        cdef Py_ssize_t k, leading = 0, size = self.size
        self.size = self.todo_count = 0
        while leading < size and self.done[leading]:
            leading += 1
        self.nfev += leading
        for k in range(leading, size):
            if self.done[k]:
                self.remember(self.points + k * self.n, self.values + k * self.width)
                self.strays += 1
        return 0

    cdef int call_rest(
        self, Py_ssize_t thread, Py_ssize_t position, Py_ssize_t first
    ) except -1 nogil:
        """Call the functions from `first` on, but for those whose values are delivered."""
        cdef const double* x = self.points + position * self.n
        cdef double* out = self.values + position * self.width
        cdef Py_ssize_t j
        for j in range(self.function_count):
            if j >= first and not self.delivered[j]:
                (<Function>self.pointers[j]).call(x, out, self.scratch[thread].work)
            out += (<Function>self.pointers[j]).outputs
        return 0

    cdef int finish(self, Py_ssize_t thread, Py_ssize_t position) except -1 nogil:
        self.call_rest(thread, position, 0)
        self.done[position] = True
        if self.record is not None:
            self.keep(self.scratch + thread, position)
        return 0

    def deliver(self, Py_ssize_t first, const double[:, ::1] values):
        """Take the delivered functions' values at the source's points first, first + 1, ..."""
        cdef Py_ssize_t k, j, column, outputs
        cdef double* out
        wanted = sum([f.outputs for j, f in enumerate(self.functions) if self.delivered[j]])
        if not 0 <= first <= self.todo_count - values.shape[0] or values.shape[1] != wanted:
            raise ValueError("the values do not fit the batch")
        for k in range(values.shape[0]):
            out, column = self.values + self.todo[first + k] * self.width, 0
            for j in range(self.function_count):
                outputs = (<Function>self.pointers[j]).outputs
                if self.delivered[j]:
                    memcpy(out, &values[k, column], outputs * sizeof(double))
                    column += outputs
                out += outputs
            self.finish(0, self.todo[first + k])

    @property
    def finished(self):
        """`nfev`, with the finished points of the batch in hand."""
        return self.nfev + sum([self.done[k] for k in range(self.size)])

    # Recording and recalling.

    cdef int keep(self, Scratch* thread, Py_ssize_t position) except -1 nogil:
        cdef Py_ssize_t length = self.n + self.stated_width
        if thread.count == thread.capacity:
            resize(&thread.records, roomy(thread.count), length * sizeof(double))
            thread.capacity = roomy(thread.count)
        cdef double* row = thread.records + thread.count * length
        memcpy(row, self.points + position * self.n, self.n * sizeof(double))
        memcpy(
            row + self.n, self.values + position * self.width, self.stated_width * sizeof(double)
        )
        thread.count += 1
        if self.prompt or seconds() >= thread.due:
            with gil:
                self.flush(thread)
        return 0

    cdef int flush(self, Scratch* thread) except -1:
        cdef Py_ssize_t size = thread.count * (self.n + self.stated_width) * sizeof(double)
        if size:
            thread.count, thread.due = 0, seconds() + RECORD_SECONDS
            self.record((<char*>thread.records)[:size])
        return 0

    def flush_all(self):
        """Record what the threads still hold. Call it between batches."""
        cdef Py_ssize_t thread
        for thread in range(self.thread_count):
            self.flush(self.scratch + thread)

    cdef int remember(self, const double* x, const double* values) except -1 nogil:
        self.known.reserve(1)
        cdef Py_ssize_t entry = self.known.add(x, self.known.hash(x))
        memcpy(
            self.known.outputs + entry * self.stated_width, values,
            self.stated_width * sizeof(double),
        )
        self.known.fractional[entry] = True
        return 0

    def preload(self, const double[:, ::1] rows):
        """Know these points, each followed by its stated values, without computing them."""
        cdef Py_ssize_t k
        if rows.shape[1] != self.n + self.stated_width:
            raise ValueError("the rows do not fit the functions")
        for k in range(rows.shape[0]):
            self.remember(&rows[k, 0], &rows[k, self.n])

    def unclaimed(self):
        """The known points that the evaluator has not taken."""
        cdef Py_ssize_t k
        return self.known.x([k for k in range(self.known.count) if self.known.fractional[k]])

    def recall(self, action):
        """Run `action`, in which the evaluator may take known points outside every limit."""
        cdef long long nfev = self.nfev + self.strays
        self.recalling, self.next_poll = True, float("inf")
        try:
            action()
        finally:
            self.recalling, self.next_poll, self.nfev, self.strays = False, 0, nfev, 0


cdef int compute_item(void* caller, Py_ssize_t thread, Py_ssize_t item) except -1 nogil:
    (<BatchCaller>caller).finish(thread, (<BatchCaller>caller).todo[item])
    # Only the run's own thread gets signals. As in `Caller`, a whole batch is never stopped.
    if thread == 0 and item + 1 < (<BatchCaller>caller).todo_count:
        (<BatchCaller>caller).tick()
    return 0


include "_thread_pool.pxi"
