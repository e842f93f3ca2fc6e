"""The ways in which a tape's operations can fail, and a search by bisection for where they do."""

import functools
import heapq
import itertools
import math
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from expcore._bounding._interval import node_ranges
from expcore._functions._tape import Op, Tape
from expmip._base._types import Flags, Floats
from expmip._problem._problem import Problem

MOST_BOXES = 3000  # in the search for one failure
REDRAWS = 40
NEAR_ZERO = 1e-250  # nearer than this, intervals are all underflow, and only their ends are tried
HUGE = sys.float_info.max
_NEGATIVE, _ZERO = (-math.inf, -math.ulp(0)), (0.0, 0.0)
_PAST_ONE, _PAST_MINUS_ONE = (math.nextafter(1, 2), math.inf), (-math.inf, math.nextafter(-1, -2))
# The operands for which an operation gives NaN, and those for which it gives an infinity.
_OUTSIDE = {
    Op.LOG: [_NEGATIVE],
    Op.LOG1P: [_PAST_MINUS_ONE],
    Op.ACOSH: [(-math.inf, math.nextafter(1, 0))],
    **{op: [_PAST_MINUS_ONE, _PAST_ONE] for op in (Op.ASIN, Op.ACOS, Op.ATANH)},
}
_POLES = {Op.LOG: [_ZERO], Op.LOG1P: [(-1.0, -1.0)], Op.ATANH: [(-1.0, -1.0), (1.0, 1.0)]}
_UNDERFLOW = (-math.inf, math.log(math.ulp(0)) - 1)  # of exp, which np.errstate can make an error


class Failure(NamedTuple):
    """An operation fails where this node lies in [lo, hi], and `exponent`, if any, lets it."""

    node: int
    lo: float
    hi: float
    exponent: int = -1

    @property
    def is_pole(self) -> bool:
        return self.lo == self.hi


class UndecidedError(Exception):
    """The search found no point that fails, nor that there is none."""


def failures_by_operation(tape: Tape, ranges: Floats, whole: Flags) -> dict[int, list[Failure]]:
    """Those that these ranges of the nodes do not rule out. `whole` marks integer variables."""
    ops, lefts, rights = (np.asarray(field).tolist() for field in (tape.op, tape.left, tape.right))
    ends, is_whole = ranges.tolist(), whole.tolist()
    is_whole += [lo.is_integer() for lo, _ in ends[tape.n : tape.first_operation]]
    found = {}
    for k in range(tape.first_operation, tape.size):
        op, u, v = ops[k], lefts[k], rights[k]
        is_whole.append(op in (Op.ADD, Op.SUB, Op.MUL, Op.NEG) and is_whole[u] and is_whole[v])
        ways = [Failure(u, *side) for side in _OUTSIDE.get(op, []) + _POLES.get(op, [])]
        if op == Op.DIV:
            ways = [Failure(v, *_ZERO)]
        elif op in (Op.POWC, Op.POW):
            sides = [_NEGATIVE] * (not is_whole[v]) + [_ZERO] * (ends[v][0] < 0)
            ways = [Failure(u, *side, v if op == Op.POW else -1) for side in sides]
        elif op == Op.EXP and ends[u][0] > -HUGE:
            ways = [Failure(u, *_UNDERFLOW)]
        # Beside a pole, an overflow adds nothing new.
        ways = [way for way in ways if ends[way.node][0] <= way.hi and way.lo <= ends[way.node][1]]
        if not any(way.is_pole for way in ways) and max(map(abs, ends[u] + ends[v])) < HUGE:
            ways += [Failure(k, -math.inf, -HUGE)] * (ends[k][0] == -math.inf)
            ways += [Failure(k, HUGE, math.inf)] * (ends[k][1] == math.inf)
        if ways:
            found[k] = ways
    return found


class FailureSearch:
    """Points are the evaluator's, with indices in place of listed values."""

    def __init__(self, problem: Problem, tape: Tape, check_clock: Callable[[], None]) -> None:
        self._problem, self._check_clock = problem, check_clock
        fields = (tape.op, tape.left, tape.right, tape.constant)
        self._tape = Tape(tape.n, *fields, np.arange(tape.size))  # every node is an output
        self.cone = functools.lru_cache(256)(self._cone)
        self._rng = np.random.default_rng(0)
        self.ranges = self._ranges(*problem.box)
        self.by_operation = failures_by_operation(tape, self.ranges, problem.space.stated_integer)
        self.failures = list(dict.fromkeys(itertools.chain(*self.by_operation.values())))
        table = np.reshape(self.failures, (-1, 4)).T
        self._nodes, self._exponents = table[[0, 3]].astype(int)
        self._lo, self._hi = table[1:3]
        self._masks = self._hi != _UNDERFLOW[1]  # whether each would spoil the result

    def _ranges(self, lower: Floats, upper: Floats) -> Floats:
        return node_ranges(self._tape, *map(self._problem.space.values, (lower, upper)))

    def _cone(self, *nodes: int) -> Flags:
        """The nodes from which these are computed."""
        tape, pending = self._tape, [node for node in nodes if node >= 0]
        found = np.zeros(tape.size, bool)
        while pending:
            if not found[k := pending.pop()] and k >= tape.first_operation:
                pending += tape.left[k], tape.right[k]
            found[k] = True
        return found

    def feeds_another(self, failure: Failure) -> bool:
        """Whether the result of a failed operation can decide that another fails."""
        failed = [k for k, ways in self.by_operation.items() if failure in ways]
        return bool(self.cone(*self._nodes.tolist())[failed].any())

    def _random_point(self, lower: Floats, upper: Floats) -> Floats:
        shares = self._rng.random(lower.size)
        x = (1 - shares) * lower + shares * upper
        return np.where(self._problem.integer, np.rint(x), x).clip(lower, upper)

    def _failing(self, values: Floats) -> Flags:
        operands, exponents = values[self._nodes], values[self._exponents]
        is_let = np.where(self._lo == self._hi, exponents < 0, exponents != np.floor(exponents))
        return (self._lo <= operands) & (operands <= self._hi) & (is_let | (self._exponents < 0))

    def _variables(self, failures: Flags) -> Flags:
        return self.cone(*self._nodes[failures].tolist())[: self._problem.n]

    def _sound_point(self) -> Floats:
        """A random point, with the variables of whatever fails there drawn again."""
        problem = self._problem
        x = self._random_point(*problem.box)
        for _ in range(REDRAWS):
            failing = self._failing(self._tape(problem.space.values(x))) & self._masks
            if not failing.any():
                break
            x = np.where(self._variables(failing), self._random_point(*problem.box), x)
        return x

    def _may_call(self, x: Floats) -> bool:
        problem = self._problem
        is_free = problem.polytope.contains(x) or not problem.linear.kept.any()
        return is_free and problem.stated.meets_listed(x)

    def witness(self, failure: Failure) -> Floats | None:
        """A point with this failure, or None if there is no such point.

        It has no other failure, which could mask this one, unless every such point has.
        """
        problem, index = self._problem, self.failures.index(failure)
        others = self._masks & (np.arange(len(self.failures)) != index)
        is_certain = others & (self._exponents < 0)
        own = self.cone(failure.node, failure.exponent)[: problem.n]
        shared: tuple[float, Floats | None] = (math.inf, None)  # with the fewest other failures
        order, start = itertools.count(0, -1), self._sound_point()
        waiting = [((0.0, 0.0), 0, problem.lower.copy(), problem.upper.copy())]
        for _ in range(MOST_BOXES):
            if not waiting:
                return shared[1]
            self._check_clock()
            *_, lower, upper = heapq.heappop(waiting)
            lo, hi = self._ranges(lower, upper).T
            if lo[failure.node] > failure.hi or hi[failure.node] < failure.lo:
                continue
            if problem.polytope.rows and problem.polytope.tightened(lower, upper) is None:
                continue
            rank, masking = (math.inf, math.inf), others
            inside = self._random_point(lower, upper)
            rest = np.where((lower <= start) & (start <= upper), start, inside)
            for x in (*(np.where(own, part, rest) for part in (inside, lower, upper)), inside):
                values = self._tape(problem.space.values(x))
                failing, value = self._failing(values), float(values[failure.node])
                count = int((failing & others).sum())
                if failing[index] and count < shared[0] and self._may_call(x):
                    if not count:
                        return x
                    shared = count, x
                distance = max(failure.lo - value, value - failure.hi, 0)
                if (here := (count, distance if distance >= 0 else math.inf)) < rank:
                    rank, masking = here, failing & others
            is_within = (self._lo <= lo[self._nodes]) & (hi[self._nodes] <= self._hi)
            if shared[1] is not None and (is_within & is_certain).any():
                continue
            if rank[1] == 0 and masking.any():
                movable = self._variables(masking)
            else:
                movable = own | (rank[1] == 0)  # if it fails here, the linear rows are in the way
            for half in self._halves(lower, upper, movable, own):
                heapq.heappush(waiting, (rank, next(order), *half))
        raise UndecidedError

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
    if (lo == 0 or hi == 0) and hi - lo < 1e-3:
        if hi - lo <= NEAR_ZERO:
            return lo, hi
        middle = math.copysign(max((hi - lo) ** 1.5, NEAR_ZERO), middle)
    middle = min(middle, math.nextafter(hi, lo))
    return middle, math.nextafter(middle, hi)
