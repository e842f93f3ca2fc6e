"""The partition of Step 1."""

from libc.math cimport INFINITY, NAN, isnan
from libc.stdint cimport int32_t
from libc.stdlib cimport free
from libc.string cimport memcmp, memcpy

from expcore._base._heap cimport Heap
from expcore._base._memory cimport resize, roomy
from expcore._domain._polytope cimport Projector
from expcore._evaluation._evaluator cimport Evaluator, Merit
from expcore._partitioning._partition cimport Partition

import numpy as np

# Known points and ruled-out rectangles are free, but a turn of the partition has to end.
cdef const Py_ssize_t RECTANGLES_PER_EVALUATION = 3
cdef const double RECTANGLE_ARITHMETIC = 200  # to file one and to divide it
cdef const Py_ssize_t LEADERS_PER_CLASS = 4  # as the very best has often been used already


cdef class PenalisedPartition(Partition):
    def __init__(self, Evaluator evaluator, Merit merit, integer):
        Partition.__init__(self, evaluator.lower, evaluator.upper, integer, one_side=True)
        self.evaluator, self.merit = evaluator, merit
        self.projector = Projector(evaluator.polytope)
        self.on_lattice = evaluator.target.is_box or not evaluator.relax
        self.low, self.high = np.empty((2, self.n))

    def __dealloc__(self):
        free(self.samples)
        free(self.points)
        free(self.ids)

    cdef bint narrow(self, double* low, double* high) noexcept nogil:
        return self.evaluator.polytope.tighten(low, high)

    cdef int propose(self, Py_ssize_t rectangle, Py_ssize_t slot, double* key) except -1 nogil:
        """Write a rectangle's points into the batch from `slot` on, and return the next slot.

        The key becomes inf if those points are all that the rectangle has to offer.
        """
        cdef size_t size = self.n * sizeof(double)
        cdef double* x = self.points + slot * self.n
        cdef double* low = &self.low[0]
        cdef double* high = &self.high[0]
        cdef SampleIds* samples = self.samples + rectangle
        cdef bint has_rows = self.evaluator.polytope.rows > 0, inside = True
        cdef bint has_lists = self.evaluator.listed is not None
        samples[0], key[0] = SampleIds(-1, -1, False), 0
        self.centre(rectangle, x)
        if has_rows:
            self.corners(rectangle, low, high)
            if not self.narrow(low, high) or (
                has_lists and not self.evaluator.listed.may_hold(low, high)
            ):
                key[0] = INFINITY
                return slot
            inside = self.projector.project(x, low, high)
            if not memcmp(low, high, size):
                key[0] = INFINITY
        if inside and not self.on_lattice:
            samples.relaxed = <int32_t>slot
            memcpy(x + self.n, x, size)
            x, slot = x + self.n, slot + 1
        if has_rows:
            if not inside or not (
                self.evaluator.target.is_box or self.projector.onto_lattice(x, low, high)
            ):
                return slot
            if has_lists:
                self.evaluator.listed.repair(x, low, high)
        if self.evaluator.relax:  # otherwise the evaluator rounds
            self.evaluator.target.nearest(x, x)
        samples.rounded = <int32_t>slot
        return slot + 1

    cdef int sample(self, Py_ssize_t first, Py_ssize_t count, double* keys) except -1 nogil:
        cdef Py_ssize_t k, slots = 0
        cdef SampleIds* samples
        if first + count > self.sample_capacity:
            resize(&self.samples, roomy(first + count), sizeof(SampleIds))
            self.sample_capacity = roomy(first + count)
        if count > self.batch_capacity:
            resize(&self.points, roomy(count), 2 * self.n * sizeof(double))
            resize(&self.ids, roomy(count), 2 * sizeof(Py_ssize_t))
            self.batch_capacity = roomy(count)
        for k in range(count):
            slots = self.propose(first + k, slots, keys + k)
            if self.evaluator.polytope.rows:
                self.evaluator.caller.tick()
        self.evaluator.caller.arithmetic += count * (RECTANGLE_ARITHMETIC + 12 * self.n)
        self.evaluator.evaluate(self.points, slots, self.ids)
        for k in range(count):
            samples = self.samples + first + k
            if samples.relaxed >= 0:
                samples.relaxed = <int32_t>self.ids[samples.relaxed]
            if samples.rounded >= 0:
                samples.rounded = <int32_t>self.ids[samples.rounded]
            if keys[k] != INFINITY:
                keys[k] = self.current_key(first + k)
        if first:
            self.inherit(first, keys)
        return 0

    cdef void inherit(self, Py_ssize_t first, double* keys) noexcept nogil:
        """Let a failed child of a parent that did not fail inherit the parent's samples.

        Optima often lie where failures begin. They are not passed on again, so the inside of a
        failed region still waits its turn.
        """
        cdef Py_ssize_t k, child
        cdef SampleIds parent
        for k in range(self.division_count):
            for child in range(2 * k, 2 * k + 2):
                if isnan(keys[child]):
                    parent = self.samples[self.divisions[k].rectangle]
                    if not parent.inherited and self.divisions[k].key <= self.worst_key:
                        parent.inherited = True
                        self.samples[first + child], keys[child] = parent, self.divisions[k].key

    cdef double current_key(self, Py_ssize_t rectangle) except? -1 nogil:
        cdef SampleIds samples = self.samples[rectangle]
        cdef double key = INFINITY
        if samples.rounded >= 0:
            key = self.merit.of(samples.rounded)
        if samples.relaxed >= 0 and not (self.on_lattice and key < INFINITY):
            key = min(key, self.merit.of(samples.relaxed))
        return key if key < INFINITY else NAN

    cdef int run(self, Py_ssize_t effort, double delta) except -1 nogil:
        cdef long long last_evaluation = self.evaluator.caller.nfev + effort
        cdef Py_ssize_t last_rectangle = self.count + RECTANGLES_PER_EVALUATION * effort
        if not self.count:
            self.start()
        while (
            self.live
            and self.evaluator.caller.nfev < last_evaluation
            and self.count < last_rectangle
        ):
            self.iterate(self.least_key() - delta, effort)
        return 0

    def advance(self, Py_ssize_t effort, double delta):
        """Spend about `effort` evaluations on rectangles that promise a gain of `delta`."""
        if self.evaluator.compiled:
            with nogil:
                self.run(effort, delta)
        else:
            self.run(effort, delta)

    def refresh(self):
        """Take every key anew, after a change to the merit."""
        self.rekey()

    def sample_ids(self, Py_ssize_t most):
        """The ids of up to `most` samples, evenly spread over the run."""
        cdef Py_ssize_t rectangle, stride = self.count // most + 1
        cdef SampleIds samples
        ids = []
        for rectangle in range(0, self.count, stride):
            samples = self.samples[rectangle]
            if not samples.inherited and max(samples.rounded, samples.relaxed) >= 0:
                ids.append(samples.rounded if samples.rounded >= 0 else samples.relaxed)
        return np.unique(np.array(ids, dtype=np.intp))

    cdef Py_ssize_t leader_count(self) noexcept nogil:
        return LEADERS_PER_CLASS * max(self.smallest + 1 - self.largest, 0)

    cdef Py_ssize_t leader(self, Py_ssize_t place) noexcept nogil:
        cdef Heap* heap = self.heaps + self.largest + place // LEADERS_PER_CLASS
        cdef SampleIds samples
        if place % LEADERS_PER_CLASS >= heap.size:
            return -1
        samples = self.samples[heap.entries[place % LEADERS_PER_CLASS].index]
        return samples.rounded if samples.rounded >= 0 else samples.relaxed

    def leaders(self):
        return [self.leader(k) for k in range(self.leader_count()) if self.leader(k) >= 0]
