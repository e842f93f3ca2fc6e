"""Proves a model unbounded, once its best point has run far out.

The proof is a path from that point on which the constraints hold for all large t, and the objective
tends to −inf. Nothing is concluded from the size of a value alone.
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import cached_property
from itertools import pairwise

import numpy as np

from expcore._evaluation._evaluator import Evaluator
from expcore._functions._tape import Op, Tape
from expmip._base._types import Floats
from expmip._exp._judge import Judge
from expmip._formulas._tape_builder import TapeBuilder
from expmip._formulas._trends import Polynomial, Trend, combined, limit_of, trends
from expmip._problem._problem import Problem
from expmip._problem._rows._linear_proofs import nearby_solution

# A try costs several passes over the formulas in fractions, so few are made: this far out, and then
# each time the distance has grown by the factor.
_FIRST_DISTANCE, _FURTHER = 1e6, 100
_AXES = 2  # tried alone
_DENOMINATOR = 1000  # of a direction's entries, which then often meet an equality exactly
_GRAZING = 1e-2  # a row whose terms cancel to this share is taken to lie along the direction
_MOST_ELIMINATION = 10**6  # steps, in fractions
_MOST_SOLVED_ROWS, _MOST_PIVOTS = 20, 3


class Runaway:
    def __init__(self, problem: Problem, evaluator: Evaluator, judge: Judge) -> None:
        self._problem, self._evaluator, self._judge = problem, evaluator, judge
        self._seen, self._due_at = -1, _FIRST_DISTANCE
        own = problem.functions[: problem.own_functions]
        self._tapes = [function for function in own if isinstance(function, Tape)]
        self._is_possible = problem.invented.any and len(self._tapes) == len(own)
        self.is_proved = False

    def proves_unbounded(self) -> bool:
        """Looks at the incumbent, if it is new. It evaluates nothing."""
        problem, evaluator = self._problem, self._evaluator
        if self.is_proved or not self._is_possible or self._seen == evaluator.best:
            return self.is_proved
        self._seen = evaluator.best
        if evaluator.best_value == math.inf:
            return False
        x = problem.space.values(evaluator.store.x(evaluator.best))
        outward = evaluator.store.x(evaluator.best) - problem.invented.anchor
        outward *= np.isinf(np.where(outward > 0, *problem.invented.true_box[::-1]))
        distance = np.abs(outward).max()
        has_overflowed = evaluator.best_value == -math.inf and distance > 0
        if (distance >= self._due_at or has_overflowed) and self._judge.accepts_incumbent():
            self._due_at = _FURTHER * distance
            self.is_proved = any(self._escapes(x, d) for d in self._directions(x, outward))
        return self.is_proved

    def _directions(self, x: Floats, outward: Floats) -> Iterator[list[Fraction]]:
        sizes, signs = np.abs(outward), np.sign(outward)
        distance, slopes = sizes.max(), self._formulas[0].jacobian(x)[0]
        gains = np.nan_to_num(-slopes) * signs
        axes = np.argsort(-gains, kind="stable")[:_AXES]
        guesses = [
            outward / distance * (sizes >= distance**0.5),
            signs * (sizes >= distance**0.25),
            *(signs * (np.arange(x.size) == j) for j in axes),
        ]
        for guess in {guess.tobytes(): guess for guess in guesses if guess.any()}.values():
            yield self._along_rows(guess)

    def _along_rows(self, guess: Floats) -> list[Fraction]:
        """A direction near this one that is exactly parallel to the linear rows in its way."""
        rows, moving = self._problem.stated.in_values, np.flatnonzero(guess)
        rise, size = rows.matrix @ guess, abs(rows.matrix) @ np.abs(guess)
        is_in_way = np.isfinite(rows.upper) & (rise > -_GRAZING * size)
        is_in_way |= np.isfinite(rows.lower) & (rise < _GRAZING * size)
        block = rows.matrix[np.flatnonzero(is_in_way)][:, moving]
        near = [Fraction(a).limit_denominator(_DENOMINATOR) or Fraction(a) for a in guess[moving]]
        if block.shape[0] * moving.size * min(block.shape) <= _MOST_ELIMINATION:
            near = nearby_solution([[*map(Fraction, row)] for row in block.toarray()], near)
        entries = dict(zip(moving.tolist(), near, strict=True))
        return [entries.get(j, Fraction(0)) for j in range(guess.size)]

    @cached_property
    def _formulas(self) -> tuple[Tape, Tape, list[tuple[float, float]]]:
        """The objective, every row and then every variable, and the limits of those."""
        problem, builder = self._problem, TapeBuilder(self._problem.n)
        objective, *own = self._tapes
        roots, linear = [node for f in own for node in builder.copy(f)], problem.stated.in_values
        starts, columns, values, _ = linear.entries
        terms = [
            builder.apply(Op.MUL, builder.constant(a), j)
            for a, j in zip(values.tolist(), columns.tolist(), strict=True)
        ]
        roots += [builder.sum(terms[start:end]) for start, end in pairwise(starts)]
        (lb, ub), count = problem.space.stated_box, problem.own_rows
        lower = np.r_[problem.row_lower[:count], linear.lower, lb].tolist()
        upper = np.r_[problem.row_upper[:count], linear.upper, ub].tolist()
        rows = builder.tape([*roots, *range(problem.n)])
        return objective, rows, [*zip(lower, upper, strict=True)]

    def _escapes(self, x: Floats, direction: list[Fraction]) -> bool:
        """Integers are whole wherever t is a multiple of the direction's denominators."""
        starts = zip(map(Fraction, x.tolist()), direction, strict=True)
        path = [combined([at], [Fraction(0), step], 1) for at, step in starts]
        return self._falls(path) and self._holds_far_out(x, path)

    def _falls(self, path: list[Polynomial]) -> bool:
        [trend] = trends(self._formulas[0], path)
        return trend is not None and limit_of(trend).hi == -math.inf

    def _broken(self, path: list[Polynomial]) -> dict[int, Trend]:
        """The rows that are not shown to hold for all large t."""
        _, rows, limits = self._formulas
        found = enumerate(trends(rows, path))
        return {i: trend for i, trend in found if not _holds(trend, *limits[i])}

    def _holds_far_out(self, x: Floats, path: list[Polynomial]) -> bool:
        """Whether the path is a proof, if need be with a few rows solved for a variable each."""
        broken, solved = self._broken(path), set[int]()
        for count in range(_MOST_SOLVED_ROWS):
            if not 0 < len(broken) <= _MOST_SOLVED_ROWS - count:
                break
            row, trend = next(iter(broken.items()))
            curve = self._solved(x, path, row, trend, solved) if isinstance(trend, list) else None
            if curve is None:
                return False
            path, broken = curve, self._broken(curve)
        return not broken and self._falls(path)

    def _solved(
        self, x: Floats, path: list[Polynomial], row: int, trend: Polynomial, solved: set[int]
    ) -> list[Polynomial] | None:
        """The path with a real variable, in which the row is linear, set to keep it at a limit."""
        _, rows, limits = self._formulas
        if not all(isinstance(a, Fraction) for a in trend):
            return None
        lo, hi = limits[row]
        miss = combined(trend, [Fraction(lo if limit_of(trend).lo < lo else hi)], -1)
        alone = Tape(rows.n, rows.op, rows.left, rows.right, rows.constant, [rows.roots[row]])
        is_usable = (alone.jacobian(x)[0] != 0) & ~self._problem.integer
        usable = [j for j in np.flatnonzero(is_usable).tolist() if j not in solved]
        for j in sorted(usable, key=lambda j: -abs(x[j]))[:_MOST_PIVOTS]:
            [shifted] = trends(alone, _with(path, j, combined(path[j], [Fraction(1)], 1)))
            slope, *rest = combined(shifted, trend, -1) if isinstance(shifted, list) else [None]
            if isinstance(slope, Fraction) and slope and not rest:
                solved.update(usable)  # so that no later row undoes this one
                return _with(path, j, combined(path[j], miss, -1 / slope))
        return None


def _with(path: list[Polynomial], j: int, entry: Polynomial) -> list[Polynomial]:
    return [*path[:j], entry, *path[j + 1 :]]


def _holds(trend: Trend, lo: float, hi: float) -> bool:
    """Exactly: what a point gains from the tolerance could be what makes the objective fall."""
    return trend is not None and lo <= limit_of(trend).lo and limit_of(trend).hi <= hi
