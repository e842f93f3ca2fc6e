"""Maximises the acquisition function over the new points of a box.

SQP finds the corners of the limits, which sampling would miss. Random moves find what is promising
only for being uncertain.
"""

cimport cython
from libc.math cimport INFINITY, fabs, floor
from libc.stdint cimport uint64_t
from libc.string cimport memcmp

from expcore._base._blocks cimport Arena, doubles, indices
from expcore._base._numbers cimport numbers_at, write_numbers
from expcore._base._random cimport below, uniform
from expcore._base._rounding cimport nearest_integer
from expcore._base._vectors cimport clip, copy
from expcore._domain._polytope cimport Polytope, Projector, meets_rows
from expcore._evaluation._evaluator cimport Evaluator
from expcore._evaluation._reading cimport unit_step

cdef enum:
    ELITE = 4  # random points that are kept

cdef const double SHORTEST_MOVE = 1e-3  # of the box
cdef const double NEAR_MARGIN = 0.6, FAR_MARGIN = 1.8  # deviations
cdef const double MOST_BEHIND = 3  # in the acquisition; a wider margin will not make up for it


@cython.final
cdef class Proposer(Arena):
    cdef Evaluator evaluator
    cdef Polytope polytope
    cdef Projector projector
    cdef SurrogateSqp sqp
    cdef Acquisition acquisition
    cdef Py_ssize_t n
    cdef uint64_t random
    cdef Py_ssize_t* discrete  # the integers and choices that can move in the box
    cdef Py_ssize_t discrete_count
    cdef bint has_integers     # with an order, among those
    cdef const double[:, ::1] taken  # points that await their values
    cdef double exploration
    cdef double* start
    cdef double* x
    cdef double* low           # the box
    cdef double* high
    cdef double* wide_low      # and that in which the rest may follow a discrete move
    cdef double* wide_high
    cdef double* elite         # the best point first
    cdef double scores[ELITE]

    def __init__(self, Evaluator evaluator, ordered):
        cdef Py_ssize_t n = evaluator.n
        self.evaluator, self.polytope, self.n = evaluator, evaluator.polytope, n
        self.projector, self.sqp = Projector(self.polytope), SurrogateSqp(evaluator, ordered)
        self.random, self.discrete = evaluator.seed, indices(&self.blocks, n)
        self.start = doubles(&self.blocks, (6 + ELITE) * n)
        self.x, self.low, self.high = self.start + n, self.start + 2 * n, self.start + 3 * n
        self.wide_low, self.wide_high = self.high + n, self.high + 2 * n
        self.elite = self.high + 3 * n

    def settled(self, x, taken):
        """x on the lattice and the linear rows; or None if that fails, or gives no new point."""
        self.taken = taken
        write_numbers(self.x, x, self.n)
        self.set_box(self.low, self.high, self.evaluator.box)
        return numbers_at(self.x, self.n) if self.make_new(self.low, self.high) else None

    def best(
        self, Acquisition acquisition, start, box, wide_box, taken, double exploration,
        Py_ssize_t samples, Py_ssize_t descents,
    ):
        """The point and its acquisition, or None if no new one was found."""
        cdef Py_ssize_t j, k
        self.acquisition, self.taken, self.exploration = acquisition, taken, exploration
        self.sqp.begin(acquisition)
        write_numbers(self.start, start, self.n)
        self.set_box(self.low, self.high, box)
        self.set_box(self.wide_low, self.wide_high, wide_box)
        self.discrete_count, self.has_integers = 0, False
        for j in range(self.n):
            if self.polytope.integer[j] and self.low[j] < self.high[j]:
                self.discrete[self.discrete_count] = j
                self.discrete_count += 1
                self.has_integers |= not self.evaluator.unordered[j]
        for k in range(ELITE):
            self.scores[k] = -INFINITY
        with nogil:
            self.search(samples, descents)
        if self.scores[0] > -INFINITY:
            return numbers_at(self.elite, self.n), self.scores[0]

    cdef int set_box(self, double* low, double* high, box) except -1:
        """Copy the box and tighten it. If the linear rows rule it out, take the whole box."""
        for lower, upper in box, self.evaluator.box:
            write_numbers(low, lower, self.n)
            write_numbers(high, upper, self.n)
            if not self.polytope.rows or self.polytope.tighten(low, high):
                break
        return 0

    cdef int search(self, Py_ssize_t samples, Py_ssize_t descents) except -1 nogil:
        cdef Py_ssize_t k
        cdef bint is_sampled = not self.acquisition.has_equalities
        copy(self.x, self.start, self.n)
        self.descend(self.low, self.high, False)
        if self.has_integers:
            copy(self.x, self.start, self.n)
            self.descend(self.wide_low, self.wide_high, True)
        if is_sampled:
            for k in range(samples):
                self.perturb(self.start, 1 if k & 1 else 0.1**uniform(&self.random))
                self.offer(self.low, self.high)
        for k in range(descents):
            self.evaluator.caller.tick()
            if self.discrete_count and k % 3 != 2:
                copy(self.x, self.start, self.n)
                self.jump(self.wide_low, self.wide_high)
            elif is_sampled and self.scores[(k // 3) % ELITE] > -INFINITY:
                copy(self.x, self.elite + (k // 3) % ELITE * self.n, self.n)
            else:
                self.perturb(self.start, 1)
            self.descend(self.wide_low, self.wide_high, self.has_integers and k & 1)
        if is_sampled and self.scores[0] > -INFINITY:
            for k in range(samples):
                self.perturb(self.elite, 0.5 * SHORTEST_MOVE**(uniform(&self.random)**2))
                self.offer(self.low, self.high)
        return 0

    cdef void perturb(self, const double* base, double radius) noexcept nogil:
        """Move a few of its variables, or many, by up to this share of the box."""
        cdef Py_ssize_t j, k, first = below(&self.random, self.acquisition.n)
        cdef double move, share = uniform(&self.random)**2
        copy(self.x, base, self.n)
        for k in range(self.acquisition.n):
            j = self.acquisition.columns[k]
            if k != first and uniform(&self.random) > share:
                continue
            move = (uniform(&self.random) - uniform(&self.random)) * radius
            if self.evaluator.unordered[j]:
                if k == first or uniform(&self.random) < radius:
                    self.step(j, self.low, self.high)
                continue
            move *= self.high[j] - self.low[j] + self.polytope.integer[j]
            if k == first and self.polytope.integer[j] and fabs(move) < 1:
                self.step(j, self.low, self.high)
            else:
                self.x[j] += move

    cdef void step(self, Py_ssize_t j, const double* low, const double* high) noexcept nogil:
        """Move a discrete variable to a neighbouring value."""
        cdef double sign = 1 if below(&self.random, 2) else -1
        cdef double value = low[j] + floor(uniform(&self.random) * (high[j] - low[j]))
        if self.evaluator.unordered[j]:
            self.x[j] = value + (value >= self.x[j])
            return
        if self.x[j] <= low[j] or self.x[j] >= high[j]:
            sign = 1 if self.x[j] <= low[j] else -1
        self.x[j] += unit_step(self.evaluator, j, self.x[j], sign)

    cdef void jump(self, const double* low, const double* high) noexcept nogil:
        """Step in one discrete variable, or in a few."""
        while True:
            self.step(self.discrete[below(&self.random, self.discrete_count)], low, high)
            if below(&self.random, 3):
                break

    cdef int descend(self, const double* low, const double* high, bint relaxes) except -1 nogil:
        """Offer the minimum of the predictions from x, at a few distances from their limits."""
        cdef int k, margins = 3 if self.acquisition.count > 1 else 1
        clip(self.x, low, high, self.n)
        self.sqp.set_margins(self.x, 0)
        if relaxes:
            self.sqp.descend(self.x, low, high, True)
            self.sqp.set_margins(self.x, uniform(&self.random)**2)
            self.sqp.round(self.x, low, high)
            self.sqp.set_margins(self.x, 0)
        if not self.meet_rows(low, high):
            return 0
        for k in range(margins):
            if k:
                self.sqp.set_margins(self.x, NEAR_MARGIN if k == 1 else FAR_MARGIN)
            self.sqp.descend(self.x, low, high, False)
            if self.offer(low, high) < self.scores[0] - MOST_BEHIND and k:
                break
        return 0

    cdef bint meet_rows(self, const double* low, const double* high) except -1 nogil:
        cdef Py_ssize_t j
        clip(self.x, low, high, self.n)
        for j in range(self.n):
            if self.polytope.integer[j]:
                self.x[j] = nearest_integer(self.x[j])
        if meets_rows(self.polytope, self.x):
            return True
        return self.projector.onto_lattice(self.x, low, high) or (
            self.projector.project(self.x, low, high)
            and self.projector.onto_lattice(self.x, low, high)
        )

    cdef bint make_new(self, const double* low, const double* high) except -1 nogil:
        """Make x a point as the evaluator would store it. False if it is of no use."""
        cdef Py_ssize_t k
        if not self.meet_rows(low, high):
            return False
        if self.evaluator.listed is not None:
            self.evaluator.listed.coarsen(self.x)
            if self.polytope.rows and (
                self.evaluator.listed.violation(self.x) or not self.evaluator.listed.admits(self.x)
            ):
                self.evaluator.listed.repair(self.x, low, high)
                if self.evaluator.listed.violation(self.x):
                    return False
        for k in range(self.n):
            self.x[k] += 0.0
        for k in range(self.taken.shape[0]):
            if not memcmp(self.x, &self.taken[k, 0], self.n * sizeof(double)):
                return False
        return self.evaluator.store.find(self.x, self.evaluator.store.hash(self.x)) < 0

    cdef double offer(self, const double* low, const double* high) except? -1 nogil:
        """Rank x among the elite. Return its acquisition, or −inf if it is not one of them."""
        cdef Py_ssize_t k = ELITE - 1, n = self.n
        cdef double score
        if not self.make_new(low, high):
            return -INFINITY
        score = self.acquisition.score(self.x, self.exploration, self.scores[k])
        if score > self.scores[k]:
            while k and score > self.scores[k - 1]:
                self.scores[k] = self.scores[k - 1]
                copy(self.elite + k * n, self.elite + (k - 1) * n, n)
                k -= 1
            self.scores[k] = score
            copy(self.elite + k * n, self.x, n)
        return score
