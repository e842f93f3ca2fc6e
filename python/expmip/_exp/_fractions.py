"""Finds out whether the functions take only whole values, when the user has not said."""

import math

import numpy as np

from expcore._evaluation._evaluator import Evaluator
from expcore._functions._tape import Tape
from expmip._base._types import Floats, Indices
from expmip._problem._problem import Problem

# In steps of an integer. The first two lie on one stair of floor, ceil and round alike. The third
# is near enough that a failure there is hardly that of a region.
_FRACTION, _OTHER_FRACTION, _NEAR = 0.3, 0.4, 0.01
_DIFFERENCE = 1e-3  # a shorter move is a difference, and a larger relative change over one a jump
_MOST_TRIED_ALONE = 8


class Fractions:
    def __init__(self, problem: Problem, evaluator: Evaluator) -> None:
        self._problem, self._evaluator, self._store = problem, evaluator, evaluator.store
        self._integers = np.flatnonzero(problem.integer & problem.free)
        is_formula = all(isinstance(function, Tape) for function in problem.functions)
        self._is_open = evaluator.doubts_fractions and evaluator.relax and not is_formula
        self._base = self._unexplained = -1
        self.notes: list[str] = []

    def give_up(self, sign: str) -> None:
        evaluator = self._evaluator
        evaluator.relax = evaluator.doubts_fractions = self._is_open = False
        self.notes = [
            f"A function {sign}, so the run went on with whole values only. Pass relax=False to "
            "start that way."
        ]

    def give_up_after_error(self) -> None:
        self.give_up("raised an error at a fraction of an integer variable")
        self._unexplained = self._evaluator.bad_fraction

    def review(self) -> bool:
        """Test as soon as a point has worked, and again an iteration later. True if it gave up."""
        if (
            self._unexplained >= 0
        ):  # if the error had nothing to do with the fraction, this raises it
            point, self._unexplained = self._unexplained, -1
            self._evaluator.id(self._store.x(point))
        best = self._evaluator.best
        if not (self._is_open and self._integers.size and self._store.violation(best) < math.inf):
            return False
        if self._base < 0:
            self._base, suspects = best, self._integers
            if self._fails(_FRACTION) and self._fails(_NEAR):
                self.give_up("failed at fractions of the integer variables")
                return True
            is_flat = self._is_level(suspects) and self._has_stairs(suspects)
        else:
            self._is_open, suspects = False, self._suspects()
            is_flat = suspects.size > 0 and self._has_stairs(suspects)
        if is_flat:
            self.give_up("is flat between the values of an integer variable")
        return is_flat

    def _at(self, variables: Indices, share: float) -> int:
        x = self._store.x(self._base)
        x[variables] += np.where(x < self._evaluator.box[1], share, -share)[variables]
        return self._evaluator.id(x)

    def _fails(self, share: float) -> bool:
        point = self._at(self._integers, share)
        return self._store.was_called(point) and self._store.violation(point) == math.inf

    def _outputs(self, ids: int | Indices) -> Floats:
        return self._store.values(ids)[..., : 1 + self._problem.own_rows]

    def _is_same(self, first: int, second: int) -> bool:
        return bool((self._outputs(first) == self._outputs(second)).all())

    def _is_level(self, variables: Indices) -> bool:
        return self._is_same(self._at(variables, _FRACTION), self._at(variables, _OTHER_FRACTION))

    def _has_stairs(self, variables: Indices) -> bool:
        if self._is_same(self._at(variables, 1), self._base):
            return False
        if self._is_level(variables):
            return True
        # A smooth variable among them would hide the stairs.
        is_few = 1 < variables.size <= _MOST_TRIED_ALONE
        return is_few and any(map(self._has_stairs, variables[:, None]))

    def _suspects(self) -> Indices:
        """The integers whose differences at the base, if a search took any, were 0 or a jump."""
        ids = np.arange(self._base, min(self._store.count, self._base + 4 * self._problem.n + 16))
        if ids.size * self._problem.n > 10**6:  # no search takes differences of so many
            return self._integers[:0]
        moves = np.abs(self._store.x(ids) - self._store.x(self._base))
        is_difference = (np.count_nonzero(moves, axis=1) == 1) & (moves.max(axis=1) < _DIFFERENCE)
        before, after = self._outputs(self._base), self._outputs(ids[is_difference])
        with np.errstate(all="ignore"):
            is_jump = (np.abs(after - before) > _DIFFERENCE * (1 + np.abs(before))).any(axis=1)
        is_odd = is_jump | (after == before).all(axis=1)
        return np.intersect1d(moves[is_difference][is_odd].argmax(axis=1), self._integers)
