"""Looks for a witness of a failure: a point at which it happens, and no other masks it."""

import functools
import heapq
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from expcore._bounding._interval import node_ranges, rounded_outputs
from expcore._functions._tape import Tape
from expmip._abb._operand import Operand
from expmip._base._types import Flags, Floats
from expmip._formulas._clock import check_clock, paced
from expmip._formulas._failures import Failure, failures_by_operation
from expmip._problem._problem import Problem

MOST_BOXES = 3000  # enough to close in on one float in each of a dozen variables
FEW_BOXES = 500  # where little hope is left: enough for a narrow well in a few variables
MINOR_SHARE = 0.15  # of the boxes, for the less promising of the two orders of search
REDRAWS = 40  # each clears about half of the failures that are left
DESCENTS = 6  # for an operand with several basins to show more than one
FEWEST_DESCENTS, MANY_BOXES = 2, 100  # with fewer boxes each, the failures are too many for that
SAME_LEVEL = 1e-9  # of an operand's size: how near to its minimum a descent surely comes
CACHED_CONES = 256  # each takes a byte for every node
# A range from 0 that is narrower than this is cut at that power of its width, not in half.
CROWDED, CROWDED_POWER = 1e-3, 1.5
NEAR_ZERO = 1e-250  # nearer than this, intervals are all underflow, and only their ends are tried


@dataclass
class Finding:
    failure: Failure
    point: Floats | None = None  # the best witness so far
    flaws: float = math.inf  # the other failures there, and a half if it fails only by rounding
    is_settled: bool = False  # there is no better witness, or none at all
    is_unlikely: bool = False  # descents only touch the failure's edge, or agree short of it


class FailureSearch:
    """Points are the evaluator's, with indices in place of listed values."""

    def __init__(self, problem: Problem, tape: Tape) -> None:
        self._problem = problem
        self._fields = fields = (tape.op, tape.left, tape.right, tape.constant)
        self._tape = Tape(tape.n, *fields, np.arange(tape.size))  # every node is an output
        self.cone = functools.lru_cache(CACHED_CONES)(self._cone)
        self._rng = np.random.default_rng(0)
        self.ranges = self._ranges(*problem.box)
        self.by_operation = failures_by_operation(tape, self.ranges, problem.space.stated_integer)
        self.failures = list(dict.fromkeys(itertools.chain(*self.by_operation.values())))
        table = np.reshape(self.failures, (-1, 4)).T
        self._nodes, self._exponents = table[[0, 3]].astype(int)
        self._has_exponents = bool((self._exponents >= 0).any())
        self._lo, self._hi = table[1:3]
        # Whether each would spoil the result.
        self._masks = np.array([not failure.is_underflow for failure in self.failures], bool)
        self._indices = {failure: k for k, failure in enumerate(self.failures)}
        self._start = self._random_point(*problem.box)

    def _ranges(self, lower: Floats, upper: Floats) -> Floats:
        return node_ranges(self._tape, *map(self._problem.space.values, (lower, upper)))

    def _cone(self, *nodes: int) -> Flags:
        """The nodes from which these are computed."""
        tape, pending = self._tape, [node for node in nodes if node >= 0]
        found = np.zeros(tape.size, bool)
        while pending:
            check_clock()
            if not found[k := pending.pop()] and k >= tape.first_operation:
                pending += tape.left[k], tape.right[k]
            found[k] = True
        return found

    def feeding_others(self) -> set[Failure]:
        """Those after which the operation's result can decide that another fails."""
        feeds = self.cone(*self._nodes.tolist())
        return {way for k, ways in self.by_operation.items() if feeds[k] for way in ways}

    def _random_point(self, lower: Floats, upper: Floats) -> Floats:
        shares = self._rng.random(lower.size)
        x = (1 - shares) * lower + shares * upper
        return np.where(self._problem.integer, np.rint(x), x).clip(lower, upper)

    def _failing(self, values: Floats) -> Flags:
        operands = values[self._nodes]
        failing = (self._lo <= operands) & (operands <= self._hi)
        if self._has_exponents:
            exponents = values[self._exponents]
            is_let = np.where(self._lo == self._hi, exponents < 0, exponents != np.floor(exponents))
            failing &= is_let | (self._exponents < 0)
        return failing

    @functools.cached_property
    def _uses(self) -> Flags:
        """For each failure, the variables that decide it."""
        tape = self._tape
        uses = np.eye(tape.size, tape.n, dtype=bool)
        for k in paced(np.flatnonzero(self.cone(*self._nodes.tolist())).tolist()):
            if k >= tape.first_operation:
                uses[k] = uses[tape.left[k]] | uses[tape.right[k]]
        return uses[self._nodes]

    def _variables(self, failures: Flags) -> Flags:
        return np.asarray(self._uses[failures].any(axis=0))

    def _sound_point(self) -> Floats:
        """A random point, with the variables of whatever fails there drawn again."""
        box = self._problem.box
        x = self._random_point(*box)
        for redraw in paced(range(REDRAWS)):
            failing = self._failing(self._values(x)) & self._masks
            if not failing.any():
                self._start = x
                break
            # What was sound before most likely still is.
            x = np.where(
                self._variables(failing), self._random_point(*box) if redraw else self._start, x
            )
        return x

    def _may_call(self, x: Floats) -> bool:
        problem = self._problem
        is_free = problem.polytope.contains(x) or not problem.linear.kept.any()
        return is_free and problem.stated.meets_listed(x)

    def _values(self, x: Floats) -> Floats:
        return self._tape(self._problem.space.values(x))

    def rounded_range(self, failure: Failure, x: Floats) -> tuple[float, float]:
        """The values that the failure's node can take at x, with sums in any order."""
        lo, hi = rounded_outputs(self._tape, self._problem.space.values(x))[failure.node].tolist()
        return lo, hi

    def is_clear(self, failure: Failure, x: Floats) -> bool:
        """Whether the failure at x is more than a rounding error in the tape's own order."""
        if failure.is_overflow or failure.node < self._problem.n:
            return True
        lo, hi = self.rounded_range(failure, x)
        return failure.lo <= lo and hi <= failure.hi

    def _operand(self, failure: Failure) -> Operand:
        return Operand(self._problem, Tape(self._tape.n, *self._fields, [failure.node]), failure)

    def _try(self, finding: Finding, x: Floats) -> tuple[tuple[float, float], Flags]:
        """Keeps x if it is the best witness. Returns its rank, and the other failures there."""
        failure, values = finding.failure, self._values(x)
        failing, index = self._failing(values), self._indices[failure]
        masking = failing & self._masks
        masking[index] = False
        count = int(np.count_nonzero(masking))
        if failing[index] and count < finding.flaws and self._may_call(x):
            flaws = count + 0.5 * (not failure.is_pole and not self.is_clear(failure, x))
            if flaws < finding.flaws:
                finding.point, finding.flaws, finding.is_settled = x, flaws, not flaws
        offset = failure.offset(float(values[failure.node]))
        return (count, max(offset, 0)), masking

    def find(self, failure: Failure, boxes: int = MOST_BOXES) -> Finding:
        """Looks for a witness by Newton's method, and then by bisection."""
        finding, start = Finding(failure), self._sound_point()
        self._try(finding, self._operand(failure).aimed(start))
        self._bisect(finding, start, boxes)
        return finding

    def at_origin(self, failure: Failure) -> Finding:
        """Tries the one point at which the failure's own variables are nearest to 0."""
        finding, problem, space = Finding(failure), self._problem, self._problem.space
        origin = space.coordinates(space.nearest_values(np.clip(0.0, *space.stated_box)))
        own = self.cone(failure.node)[: problem.n]
        self._try(finding, np.where(own, origin, self._start).clip(*problem.box))
        return finding

    def persist(self, finding: Finding, boxes: int) -> None:
        """Goes on with a search that is not settled."""
        if finding.point is None or finding.flaws < 1:
            self._descend(finding, DESCENTS if boxes >= MANY_BOXES else FEWEST_DESCENTS)
        is_pole = finding.failure.is_pole
        if finding.is_unlikely or finding.point is not None:
            boxes = min(boxes, FEW_BOXES)
        # Values lead to one float. A narrow well that descents miss shows only in the intervals.
        minor = int(MINOR_SHARE * boxes)
        by_values = boxes - minor if is_pole or finding.flaws < math.inf else minor
        self._bisect(finding, self._start, by_values)
        if finding.point is None:
            self._bisect(finding, self._start, boxes - by_values, by_intervals=True)

    def _descend(self, finding: Finding, count: int) -> None:
        failure, problem = finding.failure, self._problem
        operand, own = self._operand(failure), self.cone(failure.node)[: problem.n]
        starts, ends = [], []
        for _ in range(count):
            check_clock()
            start = np.where(own, self._random_point(*problem.box), self._start)
            x = operand.minimised(start, own)
            self._try(finding, x)
            if finding.is_settled:
                return
            starts.append(operand.offset(start))
            ends.append(operand.offset(x))
        scale = max((abs(offset) for offset in starts if math.isfinite(offset)), default=0)
        least, most, slack = min(ends), max(ends), SAME_LEVEL * scale
        finding.is_unlikely = -slack <= least and (least <= slack or most <= least + slack)

    def _bisect(
        self, finding: Finding, start: Floats, boxes: int, by_intervals: bool = False
    ) -> None:
        problem, failure = self._problem, finding.failure
        is_certain = self._masks & (self._exponents < 0)
        is_certain[self._indices[failure]] = False
        own = self.cone(failure.node, failure.exponent)[: problem.n]
        order = itertools.count(0, -1)
        waiting = [((0.0, 0.0), 0, problem.lower.copy(), problem.upper.copy())]
        for _ in range(boxes):
            if finding.is_settled or not waiting:
                break
            check_clock()
            *_, lower, upper = heapq.heappop(waiting)
            lo, hi = self._ranges(lower, upper).T
            least, most = float(lo[failure.node]), float(hi[failure.node])
            if least > failure.hi or most < failure.lo:
                continue
            if problem.polytope.rows and problem.polytope.tightened(lower, upper) is None:
                continue
            inside = self._random_point(lower, upper)
            rest = np.where((lower <= start) & (start <= upper), start, inside)
            points = [*(np.where(own, part, rest) for part in (inside, lower, upper)), inside]
            rank, masking = min((self._try(finding, x) for x in points), key=lambda pair: pair[0])
            is_within = (self._lo <= lo[self._nodes]) & (hi[self._nodes] <= self._hi)
            if finding.point is not None and (is_within & is_certain).any():
                continue
            if rank[1] == 0 and masking.any():
                movable = self._variables(masking)
            else:
                movable = own | (rank[1] == 0)  # if it fails here, the linear rows are in the way
            if by_intervals:
                rank = (0, max(least - failure.hi, failure.lo - most))
            for half in self._halves(lower, upper, movable, own):
                heapq.heappush(waiting, (rank, next(order), *half))
        finding.is_settled |= not waiting

    def _halves(
        self, lower: Floats, upper: Floats, movable: Flags, own: Flags
    ) -> Iterator[tuple[Floats, Floats]]:
        problem = self._problem
        shares = (upper - lower) / np.where(problem.free, problem.upper - problem.lower, 1)
        is_open = lower < upper
        for choice in (is_open & movable, is_open & own):
            if choice.any():
                j = int(np.where(choice, shares, -1).argmax())
                below, above = upper.copy(), lower.copy()
                below[j], above[j] = _cut(lower[j], upper[j], problem.integer[j])
                yield from ((lower, below), (above, upper))
                return


def _cut(lo: float, hi: float, is_whole: bool) -> tuple[float, float]:
    """Where a variable's halves end and begin. Poles favour 0, and floats crowd around it."""
    middle = 0.0 if lo < 0 < hi else lo / 2 + hi / 2
    if is_whole:
        return math.floor(middle), math.floor(middle) + 1
    if lo < 0 < hi:
        return 0.0, 0.0
    if (lo == 0 or hi == 0) and hi - lo < CROWDED:
        if hi - lo <= NEAR_ZERO:
            return lo, hi
        middle = math.copysign(max((hi - lo) ** CROWDED_POWER, NEAR_ZERO), middle)
    middle = min(middle, math.nextafter(hi, lo))
    return middle, math.nextafter(middle, hi)
