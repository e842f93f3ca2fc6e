"""Moves among values that have no order, where every other value is a neighbour.

Another value often pays only once the other variables have followed it. So at the incumbent each
is first tried as it stands, and then with a local solve, the most promising first.
"""

cimport cython
from libc.math cimport INFINITY, fabs, floor
from libc.stdlib cimport free

from expcore._base._blocks cimport doubles, zeros
from expcore._base._heap cimport Heap, pop, push
from expcore._base._random cimport below, uniform
from expcore._base._vectors cimport copy
from expcore._evaluation._evaluator cimport Evaluator
from expcore._evaluation._reading cimport (
    Turn, can_slide, f_of, goes_on, half_width, id_of, turn_of, unit_step, x_of,
)
from expcore._evaluation._store cimport Store
from expcore._search._search cimport Search, any_whole_value, best_value, same_integers
from expcore._smooth._local cimport LocalSolver, add_key

cdef const double CHOICES_WEIGHT = 4, LEAST_CHOICES_WEIGHT = 0.5
cdef const double CHOICES_PATIENCE = 20  # fruitless new starts that halve the weight
# Of a solve for the reals and a pattern search of the integers.
cdef const Py_ssize_t ALTERNATIONS = 3
cdef const double FIRST_STRIDE = 0.25, STRIDE_SHRINK = 0.3  # the first is in half-widths

cdef enum:
    MOST_SWAPS = 32  # in a batch


cdef struct Swap:
    Py_ssize_t variable
    double value


@cython.final
cdef class ChoiceMoves(Search):
    name = "choices"

    cdef LocalSolver solver  # None if the problem is too large for it
    cdef Swap* swaps         # every value of every such variable, shuffled
    cdef Py_ssize_t swap_count, next_swap
    cdef Py_ssize_t untried  # swaps that have not been tried at the centre
    cdef Py_ssize_t centre, incumbent
    cdef Heap waiting        # the incumbent's neighbours that are still to be optimised
    cdef Store optimised     # the points that have been
    cdef long long starts    # since the incumbent's integers last changed
    cdef long long scanned_at
    cdef double* points
    cdef Py_ssize_t ids[MOST_SWAPS]

    def __init__(self, Evaluator evaluator, LocalSolver solver):
        cdef Py_ssize_t j, k, other
        Search.__init__(self, evaluator)
        self.solver = solver if self.has_continuous else None
        self.optimised, self.incumbent = Store(1, 0), -1
        self.points = doubles(&self.blocks, MOST_SWAPS * self.n)
        values = [
            (j, evaluator.lower[j] + k) for j in range(self.n) if evaluator.unordered[j]
            for k in range(<Py_ssize_t>(evaluator.upper[j] - evaluator.lower[j]) + 1)
        ]
        self.swap_count = len(values)
        self.swaps = <Swap*>zeros(&self.blocks, self.swap_count * sizeof(Swap))
        for k in range(self.swap_count):
            other = below(&self.random, k + 1)
            self.swaps[k] = self.swaps[other]
            self.swaps[other] = Swap(values[k][0], values[k][1])

    def __dealloc__(self):
        free(self.waiting.entries)

    @property
    def weight(self):
        return LEAST_CHOICES_WEIGHT + CHOICES_WEIGHT / (1 + self.starts / CHOICES_PATIENCE)

    cdef int run(self, Py_ssize_t effort) except -1 nogil:
        cdef Turn turn = turn_of(self.evaluator, effort, 4)
        while goes_on(self.evaluator, turn):
            self.notice_incumbent()
            if self.untried:
                self.scan()
            elif self.waiting.size:
                self.optimise_rest(pop(&self.waiting).index)
            else:
                self.start_anew()
        return 0

    cdef void notice_incumbent(self) noexcept nogil:
        """Scan a new incumbent. One with the same integers waits until the run is twice as long."""
        cdef Py_ssize_t best = self.evaluator.best
        cdef bint is_new = self.incumbent < 0 or not same_integers(
            self, x_of(self.store, best), x_of(self.store, self.incumbent)
        )
        if is_new or (best != self.incumbent and self.evaluator.caller.nfev > 2 * self.scanned_at):
            self.centre = self.incumbent = best
            self.untried, self.waiting.size = self.swap_count, 0
            self.scanned_at, self.starts = self.evaluator.caller.nfev, 0 if is_new else self.starts

    cdef int scan(self) except -1 nogil:
        cdef Py_ssize_t k, count = 0, best = self.centre
        cdef Swap swap
        while self.untried and count < MOST_SWAPS:
            swap, self.untried = self.swaps[self.next_swap], self.untried - 1
            self.next_swap = (self.next_swap + 1) % self.swap_count
            copy(self.points + count * self.n, x_of(self.store, self.centre), self.n)
            self.points[count * self.n + swap.variable] = swap.value
            count += x_of(self.store, self.centre)[swap.variable] != swap.value
        self.evaluator.evaluate(self.points, count, self.ids)
        for k in range(count):
            best = self.ids[k] if self.evaluator.precedes(self.ids[k], best) else best
            if self.centre == self.incumbent:
                push(&self.waiting, self.priority(self.ids[k]), self.ids[k])
        if best != self.centre:
            self.centre = self.optimise_rest(self.combine(count, best))
            self.untried = self.swap_count
        return 0

    cdef double priority(self, Py_ssize_t point) noexcept nogil:
        """f's increase from the centre, relative and at most 1, plus the violation."""
        cdef double increase = 0.5 * f_of(self.store, point) - 0.5 * f_of(self.store, self.centre)
        cdef double size = fabs(increase) + fabs(f_of(self.store, self.centre))
        return self.store.violations[point] + (increase / size if 0 < size < INFINITY else 0)

    cdef Py_ssize_t combine(self, Py_ssize_t count, Py_ssize_t best) except -1 nogil:
        """Try each variable's best swap at once."""
        cdef const double* centre = x_of(self.store, self.centre)
        cdef Py_ssize_t j, k, winner
        copy(self.points, centre, self.n)
        for j in range(self.n):
            winner = self.centre
            if self.evaluator.unordered[j]:
                for k in range(count):
                    if x_of(self.store, self.ids[k])[j] != centre[j] and (
                        self.evaluator.precedes(self.ids[k], winner)
                    ):
                        winner = self.ids[k]
            self.points[j] = x_of(self.store, winner)[j]
        winner = id_of(self.evaluator, self.points)
        return winner if self.evaluator.precedes(winner, best) else best

    cdef int start_anew(self) except -1 nogil:
        """From the incumbent, with each choice redrawn by a chance that is itself drawn."""
        cdef double chance = uniform(&self.random)
        cdef Py_ssize_t j
        copy(self.points, x_of(self.store, self.evaluator.best), self.n)
        for j in range(self.n):
            if self.evaluator.unordered[j] and uniform(&self.random) < chance:
                self.points[j] = any_whole_value(self, j)
        self.centre = self.optimise_rest(id_of(self.evaluator, self.points))
        self.untried, self.starts = self.swap_count, self.starts + 1
        return 0

    cdef Py_ssize_t optimise_rest(self, Py_ssize_t point) except -1 nogil:
        """The best point that the other variables reach from this one."""
        cdef double key = point
        cdef Py_ssize_t _, solved, count = self.optimised.count
        if add_key(self.optimised, &key) < count:
            return point
        for _ in range(ALTERNATIONS):
            solved = point
            if self.solver is not None:
                solved = self.solver.solve(x_of(self.store, point), best_value(self))
                solved = solved if solved >= 0 and self.evaluator.precedes(solved, point) else point
                self.solver.append(&self.solver.centres, solved)
            point = self.pattern_search(solved)
            if point == solved:
                break
        return point

    cdef Py_ssize_t pattern_search(self, Py_ssize_t point) except -1 nogil:
        """Move each ordered integer by steps that double while they gain, and else shrink."""
        cdef Py_ssize_t j, trial
        cdef double length, sign
        for j in range(self.n):
            if not (self.polytope.integer[j] and can_slide(self.evaluator, j)):
                continue
            length = half_width(self.evaluator, j) / fabs(
                unit_step(self.evaluator, j, x_of(self.store, point)[j], 1)
            )
            length, sign = max(floor(FIRST_STRIDE * length), 1.0), -1
            while length >= 1:
                trial = self.stepped(point, j, sign, length)
                if trial == point:
                    sign = -sign
                    trial = self.stepped(point, j, sign, length)
                if trial != point:
                    point, length = trial, 2 * length
                else:
                    length = max(floor(STRIDE_SHRINK * length), 1.0) if length > 1 else 0
        return point

    cdef Py_ssize_t stepped(
        self, Py_ssize_t point, Py_ssize_t j, double sign, double length
    ) except -1 nogil:
        """The better of the point and a step from it. If the step lowers f but violates a row, the
        reals may repair that."""
        cdef Py_ssize_t trial
        copy(self.points, x_of(self.store, point), self.n)
        self.points[j] += length * unit_step(self.evaluator, j, self.points[j], sign)
        trial = id_of(self.evaluator, self.points)
        if self.solver is not None and self.store.violations[trial] and (
            f_of(self.store, trial) < f_of(self.store, point)
        ):
            copy(self.points, x_of(self.store, trial), self.n)
            trial = self.solver.best_solved(self.points)
            if trial < 0:
                trial = self.solver.solve(self.points, f_of(self.store, point))
        return trial if trial >= 0 and self.evaluator.precedes(trial, point) else point
