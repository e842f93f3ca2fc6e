"""Runs user code within the budget."""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, NAN
from libc.stdlib cimport free

from expcore._base._memory cimport resize, seconds
from expcore._functions._function cimport BATCH_POINTS, Function, Scalar, call_scalar

import enum

# Often enough for Ctrl-C to feel prompt, seldom enough that taking the GIL costs nothing.
cdef const double POLL_SECONDS = 0.05


class Limit(enum.Enum):
    MAXFUN = enum.auto()
    MAXTIME = enum.auto()
    F_TARGET = enum.auto()
    MEMORY = enum.auto()
    MAXNODES = enum.auto()
    CALLBACK = enum.auto()
    FRACTION = enum.auto()  # a function raised at one; the run goes on without them
    RESTART = enum.auto()   # another run is to replay the ledger


class Stop(BaseException):
    """Ends a run from inside any search."""

    def __init__(self, limit):
        self.limit = limit


cdef class Caller:
    def __init__(self, tuple functions, long long maxfun, double maxtime=INFINITY):
        cdef Function function
        cdef Py_ssize_t work_size = 0
        self.functions, self.maxfun = functions, maxfun
        self.compiled = self.pure = True
        resize(&self.pointers, len(functions), sizeof(void*))
        resize(&self.is_gate, len(functions), 1)
        for function in functions:
            self.is_gate[self.function_count] = False
            self.pointers[self.function_count] = <void*>function
            self.function_count += 1
            self.n = function.n
            self.width += function.outputs
            self.compiled &= function.compiled
            self.pure &= function.pure
            work_size = max(work_size, function.work_size, function.batch_work_size)
            self.is_scalar = function.scalar.plain != NULL or function.scalar.with_data != NULL
        self.is_scalar &= self.compiled and self.function_count == 1 and type(self) is Caller
        resize(&self.work, work_size, sizeof(double))
        self.deadline = seconds() + maxtime
        self.next_poll = min(seconds() + POLL_SECONDS, self.deadline)

    def __dealloc__(self):
        free(self.pointers)
        free(self.is_gate)
        free(self.work)

    def make_gate(self, Py_ssize_t function):
        if not 0 < function < self.function_count:
            raise IndexError("only a constraint can be a gate")
        self.is_gate[function] = self.has_gates = True

    @property
    def seconds_left(self):
        return self.deadline - seconds()

    def check_clock(self):
        """Raise Stop if the time is up. For searches that work long between evaluations."""
        self.tick()

    cdef int tick(self) except -1 nogil:
        cdef double now = seconds()
        if now >= self.next_poll:
            self.next_poll = min(now + POLL_SECONDS, self.deadline)
            with gil:
                PyErr_CheckSignals()
                # However short the time, a run has one point to show.
                if now >= self.deadline and (self.nfev > 0 or self.has_known):
                    raise Stop(Limit.MAXTIME)
        return 0

    cdef int compute(self, const double* points, Py_ssize_t count, double* values) except -1 nogil:
        cdef Py_ssize_t j, size = 1
        cdef double* out
        cdef void* function
        while count > 0:
            if self.nfev >= self.maxfun:
                with gil:
                    raise Stop(Limit.MAXFUN)
            if seconds() >= self.next_poll:
                Caller.tick(self)
            # The first point goes alone: it is the only one that may start after the deadline.
            if self.pure and self.nfev:
                size = <Py_ssize_t>min(self.maxfun - self.nfev, count, <long long>BATCH_POINTS)
            out = values
            for j in range(self.function_count):
                function = self.pointers[j]
                if self.is_gate[j]:
                    pass
                elif (<Function>function).pure:
                    (<Function>function).call_batch(points, size, out, self.width, self.work)
                elif (<Function>function).call(points, out, self.work):
                    self.fail_from(j + 1, out + (<Function>function).outputs)
                    break
                out += (<Function>function).outputs
            self.nfev += size
            points, values, count = points + size * self.n, values + size * self.width, count - size
        return 0

    cdef int call_gates(self, const double* x, double* values) except -1 nogil:
        cdef Py_ssize_t j
        self.fail_from(0, values)
        for j in range(self.function_count):
            if self.is_gate[j]:
                (<Function>self.pointers[j]).call(x, values, self.work)
            values += (<Function>self.pointers[j]).outputs
        return 0

    cdef void fail_from(self, Py_ssize_t first, double* values) noexcept nogil:
        cdef Py_ssize_t j, row
        for j in range(first, self.function_count):
            if not self.is_gate[j]:
                for row in range((<Function>self.pointers[j]).outputs):
                    values[row] = NAN
            values += (<Function>self.pointers[j]).outputs

    cdef int consume(self, double* points, Py_ssize_t count, double* values) except -1 nogil:
        if not self.is_scalar or count > self.maxfun - self.nfev:
            return self.compute(points, count, values)
        cdef Scalar scalar = (<Function>self.pointers[0]).scalar
        cdef Py_ssize_t k, n = self.n
        for k in range(count):
            if seconds() >= self.next_poll:
                Caller.tick(self)
            values[k] = call_scalar(scalar, <int>n, points + k * n)
            self.nfev += 1
        return 0
