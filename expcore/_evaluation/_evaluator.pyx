"""Evaluates each point once, judges it, and keeps the incumbent."""

cimport cython
from libc.float cimport DBL_MAX, DBL_MIN
from libc.limits cimport LLONG_MAX
from libc.math cimport INFINITY, NAN, fabs, isnan
from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcpy

from expcore._base._memory cimport resize, roomy, seconds
from expcore._base._vectors cimport copy
from expcore._domain._polytope cimport ListedValues, Polytope
from expcore._domain._target cimport TargetSet
from expcore._evaluation._caller cimport Caller
from expcore._evaluation._ledger cimport REPEAT, SEARCH, SPARE, LedgerCaller
from expcore._evaluation._store cimport Store
from expcore._functions._function cimport AT_FRACTION, is_marked

import numpy as np

from expcore._evaluation._caller import Limit, Stop


cpdef bint is_sentinel(double value, double usual) noexcept nogil:
    """Whether a value so dwarfs the usual ones that it stands for a failure."""
    return fabs(value) / 1e4 > max(fabs(usual), 10.0)


cdef inline bint is_at_target(Evaluator evaluator) noexcept nogil:
    return (
        evaluator.best >= 0
        and evaluator.store.violations[evaluator.best] == 0
        and evaluator.store.outputs[evaluator.best * evaluator.store.width] <= evaluator.f_target
    )


cdef inline void watch_for_sentinel(Evaluator evaluator, double f) noexcept nogil:
    """It is the highest value, it recurs, and it dwarfs the least."""
    if f == evaluator.highest_f and f > 0 and is_sentinel(f, evaluator.least_f):
        evaluator.store.sentinel = f
        evaluator.store.sentinels += 1
    elif fabs(f) < INFINITY:
        evaluator.least_f = min(evaluator.least_f, f)
        evaluator.highest_f = max(evaluator.highest_f, f)


cdef inline double linear_violation(Evaluator evaluator, const double* x) noexcept nogil:
    if not evaluator.polytope.rows:
        return 0
    if evaluator.listed is not None:
        return evaluator.listed.violation(x)
    return evaluator.polytope.violation(x)


cdef inline void switch_off(Evaluator evaluator, double* x) noexcept nogil:
    """A row would leave its tolerance in the variable, which an objective may magnify."""
    cdef Py_ssize_t k, j
    for k in range(evaluator.switches.shape[0]):
        for j in range(evaluator.switches[k, 1], evaluator.switches[k, 2]):
            if x[j] != 0:
                break
        else:
            x[evaluator.switches[k, 0]] = evaluator.switches[k, 3]


cdef inline void skip_gradient(Store store, double* values, const double* returned) noexcept nogil:
    """From a point's values as the caller has them to f and the rows."""
    values[0] = returned[0]
    memcpy(values + 1, returned + 1 + store.slope_count, (store.width - 1) * sizeof(double))


cdef inline void keep_gradient(Store store, Py_ssize_t at, const double* returned) noexcept nogil:
    if store.slope_count:
        memcpy(store.slopes + at * store.n, returned + 1, store.n * sizeof(double))


@cython.final
cdef class Evaluator:
    def __init__(
        self, Caller caller, TargetSet target, Polytope polytope, box, row_bounds, row_tolerance,
        bint relax, double f_target=-INFINITY, ListedValues listed=None, uint64_t seed=0,
        unordered=None, row_kept=None, switches=None,
    ):
        self.caller, self.target, self.polytope, self.listed = caller, target, polytope, listed
        self.ledger_caller = caller if isinstance(caller, LedgerCaller) else None
        slopes = caller.functions[0].outputs - 1
        self.n, self.m, self.has_gradient = caller.n, caller.width - 1 - slopes, slopes > 0
        self.own_rows = self.m if listed is None else self.m - listed.as_nonlinear
        self.store = Store(self.n, 1 + self.m, slopes)
        self.relax, self.f_target, self.best = relax, f_target, -1
        self.compiled = caller.compiled and target.compiled
        self.set_box(*box)
        self.row_lower, self.row_upper = row_bounds
        self.row_tolerance, self.row_weight = row_tolerance, np.ones(self.m)
        self.seed = seed
        self.unordered = np.zeros(self.n, np.uint8) if unordered is None else unordered
        self.row_kept = np.zeros(self.m, np.uint8) if row_kept is None else row_kept
        self.switches = np.zeros((0, 4), np.intp) if switches is None else switches
        self.noise_floors, self.noise_shares = np.zeros((2, 1 + self.m))
        self.least_f, self.highest_f = INFINITY, -INFINITY
        self.starts, self.draws, self.bad_fraction, self.alarm_at = [], [], -1, LLONG_MAX

    def __dealloc__(self):
        free(self.batch)
        free(self.tags)
        free(self.entries)
        free(self.returned)
        free(self.gate_values)
        free(self.linear_violations)

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, Py_ssize_t* ids
    ) except -1 nogil:
        cdef Py_ssize_t k, n = self.n
        cdef long long before = self.caller.nfev
        self.requests += count
        self.make_room(count)
        for k in range(count):
            self.prepare(points + k * n, self.batch + k * n)
            self.tags[k] = self.store.hash(self.batch + k * n)
        self.store.expect(self.tags, count)
        if self.polytope.has_kept or self.caller.has_gates:
            self.refuse(0, count)
        if self.ledger_caller is not None and self.ledger_caller.needs_ledger():
            await_batch(self, count, ids, SEARCH)
        else:
            self.call_batch(count, ids)
        if self.caller.nfev == before:
            self.caller.tick()
            # That waits for a first evaluation, which the gates may never allow.
            if self.caller.has_gates and seconds() >= self.caller.deadline:
                with gil:
                    raise Stop(Limit.MAXTIME)
        elif is_at_target(self):
            with gil:
                raise Stop(Limit.F_TARGET)
        return self.after_batch()

    cdef int make_room(self, Py_ssize_t count) except -1 nogil:
        cdef Py_ssize_t room = roomy(count)
        if count >= self.batch_capacity:
            resize(&self.batch, room, self.n * sizeof(double))
            resize(&self.tags, room, sizeof(uint32_t))
            resize(&self.entries, room, sizeof(Py_ssize_t))
            resize(&self.returned, room, self.caller.width * sizeof(double))
            resize(&self.gate_values, room * self.store.width + self.n, sizeof(double))
            self.batch_capacity = room
        if self.m and self.store.count + count > self.linear_capacity:
            resize(&self.linear_violations, roomy(self.store.count + count), sizeof(double))
            self.linear_capacity = roomy(self.store.count + count)
        return self.store.reserve(count)

    cdef inline void prepare(self, const double* point, double* x) noexcept nogil:
        cdef Py_ssize_t i
        cdef double value
        for i in range(self.n):
            # Written so that NaN lands on a bound, and −0 becomes 0.
            value = point[i] if point[i] > self.lower[i] else self.lower[i]
            x[i] = (value if value < self.upper[i] else self.upper[i]) + 0.0
        if not self.relax:
            self.target.nearest(x, x)
        switch_off(self, x)
        if self.listed is not None:
            self.listed.coarsen(x)
            if not self.listed.admits(x):
                self.listed.repair(x, &self.lower[0], &self.upper[0])

    cdef int refuse(self, Py_ssize_t first, Py_ssize_t end) except -1 nogil:
        """Store the refused points in these places of the batch."""
        cdef Py_ssize_t k, i, point, width = self.store.width
        cdef const double* x
        cdef bint meets_rows
        for k in range(first, end):
            x = self.batch + k * self.n
            if self.store.find(x, self.tags[k]) >= 0:
                continue
            meets_rows = self.polytope.admits(x) and (self.listed is None or self.listed.admits(x))
            if meets_rows and (
                not self.caller.has_gates or self.passes_gates(x, self.gate_values + k * width)
            ):
                continue
            point = self.store.add(x, self.tags[k])
            for i in range(width):
                self.store.outputs[point * width + i] = (
                    self.gate_values[k * width + i] if meets_rows else NAN
                )
            for i in range(self.store.slope_count):
                self.store.slopes[point * self.n + i] = NAN
            self.settle(point, False)
            if self.ledger_caller is not None and self.ledger_caller.needs_ledger():
                enter_refusal(self, k)
        return 0

    cdef bint passes_gates(self, const double* x, double* values) except -1 nogil:
        cdef double* point = self.gate_values + self.batch_capacity * self.store.width
        cdef Py_ssize_t i
        if self.listed is not None:
            self.listed.to_values(x, point)
            x = point
        self.caller.call_gates(x, self.returned)
        skip_gradient(self.store, values, self.returned)
        for i in range(self.m):
            if self.row_kept[i] and not self.row_lower[i] <= values[1 + i] <= self.row_upper[i]:
                return False
        return True

    cdef inline int after_batch(self) except -1 nogil:
        """Only between batches, so that the points do not depend on who computes them."""
        if self.bad_fraction >= 0 and self.doubts_fractions:
            with gil:
                raise Stop(Limit.FRACTION)
        if self.caller.nfev >= self.alarm_at:
            self.alarm_at = LLONG_MAX
            with gil:
                self.on_alarm()
        return 0

    cdef inline int call_batch(self, Py_ssize_t count, Py_ssize_t* ids) except -1 nogil:
        """With no ledger, the caller writes into the store, where new points lie side by side."""
        cdef Py_ssize_t k, first = self.store.count, n = self.n, width = self.store.width
        cdef Py_ssize_t stride = self.caller.width
        cdef long long before = self.caller.nfev
        cdef const double* points = self.store.xs + first * n
        cdef double* stored = self.store.outputs + first * width
        cdef double* values = stored if stride == width else self.returned
        for k in range(count):
            ids[k] = self.store.add(self.batch + k * n, self.tags[k])
            if self.caller.has_gates and ids[k] >= first:
                copy(
                    values + (ids[k] - first + 1) * stride - self.m,
                    self.gate_values + k * width + 1, self.m,
                )
        count = self.store.count - first
        if not count:
            return 0
        if self.listed is not None:
            for k in range(count):
                self.listed.to_values(points + k * n, self.batch + k * n)
            points = self.batch
        try:
            self.caller.compute(points, count, values)
        finally:
            self.store.truncate(first + <Py_ssize_t>(self.caller.nfev - before))
            if values != stored:
                for k in range(self.store.count - first):
                    skip_gradient(self.store, stored + k * width, values + k * stride)
                    keep_gradient(self.store, first + k, values + k * stride)
            self.settle(first, True)
        return 0

    cdef int settle(self, Py_ssize_t first, bint called) except -1 nogil:
        cdef Py_ssize_t i, point
        cdef double linear
        for point in range(first, self.store.count):
            self.store.fractional[point] = self.relax and not self.target.contains(
                self.store.xs + point * self.n
            )
            linear = linear_violation(self, self.store.xs + point * self.n)
            if self.m:
                self.linear_violations[point] = linear
            self.judge(point, linear)
            self.judged, self.store.called[point] = point + 1, called
            watch_for_sentinel(self, self.store.outputs[point * self.store.width])
            self.lattice_points += not self.store.fractional[point]
            if self.store.violations[point] == INFINITY:
                self.nfail += called
                self.failures += called and not self.store.fractional[point]
                if self.store.fractional[point]:
                    for i in range(self.store.width):
                        if is_marked(self.store.outputs[point * self.store.width + i], AT_FRACTION):
                            self.bad_fraction = point
        return 0

    cdef inline void judge(self, Py_ssize_t point, double linear) noexcept nogil:
        cdef const double* values = self.store.outputs + point * self.store.width
        cdef double total = 0, excess
        cdef bint failed = not values[0] < INFINITY
        cdef Py_ssize_t i
        for i in range(self.own_rows):
            failed |= isnan(values[1 + i])
            if not self.row_lower[i] <= values[1 + i] <= self.row_upper[i]:
                if values[1 + i] > self.row_upper[i]:
                    excess = values[1 + i] - self.row_upper[i]
                else:
                    excess = self.row_lower[i] - values[1 + i]
                if excess > self.row_tolerance[i]:
                    total += excess * self.row_weight[i] + DBL_MIN
        self.store.violations[point] = INFINITY if failed else min(total + linear, DBL_MAX)
        if not self.store.fractional[point] and (self.best < 0 or self.precedes(point, self.best)):
            self.best = point

    cdef inline bint is_rival(self, Py_ssize_t point, double to_beat) noexcept nogil:
        return (
            self.store.outputs[point * self.store.width] < to_beat
            and self.store.violations[point] < INFINITY
            and not self.store.fractional[point]
            and self.linear_violations[point] == 0
        )

    cdef inline bint precedes(self, Py_ssize_t a, Py_ssize_t b) noexcept nogil:
        if self.store.violations[a] != self.store.violations[b]:
            return self.store.violations[a] < self.store.violations[b]
        return self.store.outputs[a * self.store.width] < self.store.outputs[b * self.store.width]

    def ids(self, points):
        """Evaluate the rows of `points` as one batch, and return their ids."""
        cdef const double[:, ::1] x = np.ascontiguousarray(points, float).reshape(-1, self.n)
        result = np.empty(x.shape[0], np.intp)
        cdef Py_ssize_t[::1] ids = result
        if x.shape[0] and self.compiled:
            with nogil:
                self.evaluate(&x[0, 0], x.shape[0], &ids[0])
        elif x.shape[0]:
            self.evaluate(&x[0, 0], x.shape[0], &ids[0])
        return result

    def id(self, x):
        """Evaluate one point, and return its id."""
        return int(self.ids(x)[0])

    def submit(self, const double[::1] point):
        """Enter a spare point in the ledger, while a batch waits. Return its entry, or else −1."""
        cdef Py_ssize_t k = self.batch_capacity - 1
        if point.shape[0] != self.n or self.ledger is None or k < 0:
            raise ValueError("no batch waits that the point would fit")
        self.make_room(1)
        self.prepare(&point[0], self.batch + k * self.n)
        self.tags[k] = self.store.hash(self.batch + k * self.n)
        self.refuse(k, k + 1)
        if self.store.find(self.batch + k * self.n, self.tags[k]) >= 0:
            return -1
        return submit(self, k, SPARE)

    def take(self, const Py_ssize_t[::1] entries, const double[:, ::1] points, is_usable):
        """Take finished entries that no batch waits for. Only the usable ones are stored."""
        cdef const uint8_t[::1] stores = is_usable
        cdef Py_ssize_t k, count = entries.shape[0]
        if (points.shape[0], points.shape[1], stores.shape[0]) != (count, self.n, count):
            raise ValueError("the points do not fit the entries")
        for k in range(count):
            self.ledger_caller.ledger.table.checked(entries[k])
            take(self, entries[k], &points[k, 0], stores[k])

    def repeat(self, const Py_ssize_t[::1] ids):
        """Evaluate stored points again. Their values go to `draws`; those of gates stay."""
        cdef Py_ssize_t k, point, count = ids.shape[0], width = self.store.width
        cdef Py_ssize_t[::1] found = np.empty(count + 1, np.intp)
        if self.ledger is None:
            raise ValueError("only a ledger holds repeats")
        self.make_room(count)
        for k in range(count):
            point = self.store.checked(ids[k])
            copy(self.batch + k * self.n, self.store.xs + point * self.n, self.n)
            copy(self.gate_values + k * width, self.store.outputs + point * width, width)
            self.tags[k] = self.store.hash(self.batch + k * self.n)
        await_batch(self, count, &found[0], REPEAT)

    def revise(self, Py_ssize_t point, const double[::1] values):
        """Give a stored point other values."""
        cdef Py_ssize_t i, width = self.store.width
        for i in range(min(width, values.shape[0])):
            self.store.outputs[self.store.checked(point) * width + i] = values[i]
        self.judge(point, linear_violation(self, self.store.xs + point * self.n))

    def better(self, Py_ssize_t a, Py_ssize_t b):
        """Whether point a has less violation than point b, or as much and a lower f."""
        return self.precedes(self.store.checked(a), self.store.checked(b))

    @property
    def ledger(self):
        return None if self.ledger_caller is None else self.ledger_caller.ledger

    @property
    def nfev(self):
        return self.caller.nfev

    @property
    def best_value(self):
        """f at the best solution; inf while there is none."""
        if self.best < 0 or self.store.violations[self.best] > 0:
            return INFINITY
        return self.store.outputs[self.best * self.store.width]

    @property
    def reached_target(self):
        return is_at_target(self)

    @property
    def row_scales(self):
        """The tolerance and the weight of each nonlinear row."""
        return np.array(self.row_tolerance), np.array(self.row_weight)

    def noise(self, sizes):
        """The deviation of each output's noise, at values of these sizes."""
        return self.noise_floors + np.multiply(self.noise_shares, sizes)

    def rescale_rows(self, const double[::1] tolerance, const double[::1] weight=None):
        """Judge every point by new tolerances for the nonlinear rows, and by any new weights."""
        cdef Py_ssize_t point, row
        cdef bint differs = False
        if weight is None:
            weight = self.row_weight
        if tolerance.shape[0] != self.m or weight.shape[0] != self.m:
            raise ValueError(f"there must be {self.m} tolerances and weights")
        for row in range(self.m):
            differs |= tolerance[row] != self.row_tolerance[row]
            differs |= weight[row] != self.row_weight[row]
        if differs:
            self.row_tolerance, self.row_weight, self.best = tolerance, weight, -1
            for point in range(self.judged):
                self.judge(point, self.linear_violations[point])

    def fail(self, ids):
        """Count these points as failed after all, as their values have proved meaningless."""
        cdef Py_ssize_t point, k
        for point in ids:
            for k in range(self.store.width):
                self.store.outputs[self.store.checked(point) * self.store.width + k] = NAN
            self.store.violations[point] = INFINITY
            self.failures += not self.store.fractional[point]
        for point in range(self.judged):
            if not self.store.fractional[point] and self.precedes(point, self.best):
                self.best = point

    def with_relax(self, bint relax, action):
        """What `action` returns, while functions may be called outside W, or may not."""
        before, self.relax = self.relax, relax
        try:
            return action()
        finally:
            self.relax = before

    def set_box(self, lower, upper):
        if len(lower) != self.n or len(upper) != self.n:
            raise ValueError(f"a box must have {self.n} lower and {self.n} upper bounds")
        self.lower, self.upper = self.box = lower, upper


include "_entries.pxi"
include "_merit.pxi"
include "_progress.pxi"
include "_evidence.pxi"
include "_row_samples.pxi"
