"""Plain DIRECT: a rectangle's key is f at its centre. No point is stored but the centres."""

from libc.float cimport DBL_MAX
from libc.math cimport INFINITY, NAN, fabs, pow, sqrt
from libc.stdint cimport uint8_t
from libc.stdlib cimport free

from expcore._base._memory cimport resize
from expcore._evaluation._caller cimport Caller
from expcore._partitioning._partition cimport UNCUTTABLE, Partition

import numpy as np

# Keys are f / 4, so that no difference of two overflows.
cdef double KEY_SCALE = 0.25  # as a const, it costs GCC two more instructions a point
# An iteration has up to 2 n points for each rectangle. This many bytes are written at once.
cdef const Py_ssize_t BATCH_BYTES = 8192
cdef const long long MOST_WANTED = 1 << 30  # points in an iteration: a count that fits 32 bits
cdef const Py_ssize_t MOST_PLAIN_PAIRS = 1000  # with more, no run is short


cpdef enum DirectStatus:  # SciPy's status codes
    EXHAUSTED = -6
    RUNNING = 0
    MAXFUN = 1
    MAXITER = 2
    F_MIN = 3
    VOL_TOL = 4
    LEN_TOL = 5


def plain_box(bounds):
    """The lower and upper bounds, if they are the usual list of sound pairs, or else None.

    In Python, reading them costs as much as hundreds of evaluations.
    """
    if type(bounds) is not list or not 0 < len(bounds) <= MOST_PLAIN_PAIRS:
        return None
    box = np.empty((2, len(bounds)))
    cdef double[:, ::1] sides = box
    cdef Py_ssize_t i, j
    for i in range(sides.shape[1]):
        pair = bounds[i]
        if type(pair) is not tuple or len(pair) != 2:
            return None
        for j in range(2):
            side = pair[j]
            if not (type(side) is float or (type(side) is int and abs(side) < 1e300)):
                return None
            sides[j, i] = side
        if not -INFINITY < sides[0, i] <= sides[1, i] < INFINITY:
            return None
    return box[0], box[1]


def is_finite_box(const double[::1] lower, const double[::1] upper):
    """Whether the bounds are finite and in order. In NumPy this costs as much as a small run."""
    cdef Py_ssize_t i
    for i in range(lower.shape[0]):
        if not -INFINITY < lower[i] <= upper[i] < INFINITY:
            return False
    return True


cdef class Direct(Partition):
    cdef Caller caller
    cdef Py_ssize_t best           # the rectangle whose centre has the least f
    cdef bint best_changed         # or its rectangle was cut, since the tests were last made
    cdef DirectStatus test_status  # of those tests
    cdef readonly double fun
    cdef readonly long long nit
    cdef double eps, f_enough, vol_tol, len_tol
    cdef long long budget, most_stretched
    cdef double* batch
    cdef Py_ssize_t batch_capacity

    def __dealloc__(self):
        free(self.batch)

    def configure(
        self, Caller caller, double eps, double f_enough, double vol_tol, double len_tol,
        int stretches=0,
    ):
        """The budget counts from the first finite value, up to `stretches` times its size."""
        self.caller, self.fun, self.budget = caller, NAN, caller.maxfun
        self.most_stretched = caller.maxfun * max(stretches, 1)
        self.eps, self.f_enough, self.vol_tol, self.len_tol = eps, f_enough, vol_tol, len_tol
        self.batch_capacity = 1 + BATCH_BYTES // (self.n * sizeof(double))
        resize(&self.batch, self.batch_capacity, self.n * sizeof(double))

    @property
    def x(self):
        result = np.empty(self.n)
        cdef double[::1] x = result
        self.centre(self.best, &x[0])
        return result

    cdef int iterate(self, double threshold, Py_ssize_t most) except -1 nogil:
        self.best_changed = True  # this layout does not follow the best rectangle's cuts
        return Partition.iterate(self, threshold, most)

    cdef int sample(self, Py_ssize_t first, Py_ssize_t count, double* keys) except -1 nogil:
        cdef Py_ssize_t done = 0, size
        while done < count:
            size = min(count - done, self.batch_capacity)
            self.batch_of_centres(first + done, size, self.batch)
            self.sample_batch(first + done, size, keys + done)
            done += size
        return 0

    cdef int sample_batch(self, Py_ssize_t first, Py_ssize_t count, double* keys) except -1 nogil:
        cdef long long before = self.caller.nfev
        cdef double value, usual = max(self.fun, -DBL_MAX), scale = KEY_SCALE
        cdef Py_ssize_t k, best = -1
        try:
            self.caller.consume(self.batch, count, keys)
        finally:
            for k in range(<Py_ssize_t>(self.caller.nfev - before)):
                value = keys[k]
                if not usual <= value <= DBL_MAX:
                    if value < self.fun or (self.fun != self.fun and value == value):
                        best, self.fun, usual = k, value, max(value, -DBL_MAX)
                    value = max(value, -DBL_MAX) if value < INFINITY else NAN
                keys[k] = value * scale
            if best >= 0:
                self.best, self.best_changed = self.name_of(first + best), True
        return 0

    cdef Py_ssize_t name_of(self, Py_ssize_t point) noexcept nogil:
        """What the heaps call the rectangle of a point of this iteration, given its number."""
        return point

    cdef const uint8_t* levels_of(self, Py_ssize_t rectangle) noexcept nogil:
        return self.levels + rectangle * self.n

    cdef DirectStatus converged(self) noexcept nogil:
        """SciPy's tests on the rectangle of the best point, in SciPy's order."""
        cdef Py_ssize_t i, cuts = 0
        cdef double side, longest = 0, squares = 0
        cdef int level
        if not self.fun < INFINITY:
            return RUNNING
        cdef const uint8_t* levels = self.levels_of(self.best)
        for i in range(self.n):
            if self.depths[i]:
                level = levels[i] & (UNCUTTABLE - 1)
                side = self.thirds[level]
                cuts, longest, squares = cuts + level, max(longest, side), squares + side * side
        if self.vol_tol > 0 and pow(3, -<double>cuts) <= self.vol_tol:
            return VOL_TOL
        if 0.5 * (longest if self.by_longest_side else sqrt(squares)) <= self.len_tol:
            return LEN_TOL
        return F_MIN if self.fun <= self.f_enough else RUNNING

    cdef int run(self, long long last_iteration) except -100 nogil:
        cdef DirectStatus status = RUNNING
        cdef double least
        if not self.count:
            self.start()
        while status == RUNNING and self.nit < last_iteration:
            least = self.fun * KEY_SCALE if fabs(self.fun) < INFINITY else 0
            if not self.fun < INFINITY:
                self.caller.maxfun = min(self.caller.nfev + self.budget, self.most_stretched)
            self.nit += 1
            self.iterate(
                least - self.eps * fabs(least),
                <Py_ssize_t>min(self.caller.maxfun - self.caller.nfev + 1, MOST_WANTED),
            )
            if self.best_changed:
                self.test_status, self.best_changed = self.converged(), False
            status = self.test_status
            if status == RUNNING and not self.live:
                status = EXHAUSTED
        return status

    def advance(self, long long last_iteration):
        """Iterate until a test is met or `nit` reaches `last_iteration`."""
        cdef int status
        if not self.caller.compiled:
            return self.run(last_iteration)
        with nogil:
            status = self.run(last_iteration)
        return status


include "_compact_direct.pxi"
