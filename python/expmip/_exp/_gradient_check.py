"""Compares the user's gradient with differences: in two evaluations, unless they disagree.

A step in all the variables at once finds a suspect, by halving. Only if that variable's own
differences agree with each other is the gradient called wrong, so a kink or noise never is.
"""

import math

import numpy as np

from expcore._evaluation._evaluator import Evaluator
from expmip._base._types import Floats, Indices
from expmip._problem._problem import Problem

_OFFSET, _STEP = 0.01, 1e-4  # of a variable's unit. The start itself is often on a kink.
_CONFIRMING_STEPS = 1e-3, -3.1e-4, 1.3e-4
_SUSPECT, _WRONG = 1e-3, 0.01  # relative errors
_ROUNDING, _AGREEMENT = 1e-13, 0.1  # of f, and of the error
_VISIBLE = 1e-4  # of f: a change that even rounded values would show


class GradientCheck:
    def __init__(self, problem: Problem, evaluator: Evaluator) -> None:
        self._problem, self._evaluator, self._store = problem, evaluator, evaluator.store
        self._is_due = evaluator.has_gradient

    def complaint(self) -> str | None:
        """What is wrong with the gradient. It looks once, as soon as a point has worked."""
        problem, evaluator = self._problem, self._evaluator
        if not self._is_due or self._store.violation(evaluator.best) == math.inf:
            return None
        self._is_due, x = False, self._store.x(evaluator.best)
        slides = problem.sliding & (evaluator.relax | ~problem.integer)
        lower, upper = evaluator.box
        self._units = np.where(problem.integer, 1, np.minimum(upper / 2 - lower / 2, 1 + abs(x)))
        self._units *= np.where(x < lower / 2 + upper / 2, 1, -1) * slides
        shares = np.random.default_rng(0).uniform(0.5, 1, (2, problem.n))
        with np.errstate(all="ignore"):
            self._base = evaluator.id(x + _OFFSET * shares[0] * self._units)
            has_worked = self._store.violation(self._base) < math.inf
            if slides.any() and has_worked and np.isnan(self._store.gradients(self._base)).all():
                return "jac is NaN for every variable, at a point where fun has a value"
            suspect = self._suspect(np.flatnonzero(slides), _STEP * shares[1])
            return None if suspect is None else self._confirmed(suspect)

    def _compared(self, variables: Indices, steps: Floats | float) -> tuple[float, Floats, Floats]:
        """f's change in a step, each variable's part in it by the gradient, and its own step."""
        store, x = self._store, self._store.x(self._base)
        x[variables] += (steps * self._units)[variables]
        ends = [self._base, self._evaluator.id(x)]
        move = np.diff(self._problem.space.values(store.x(ends)), axis=0)[0]
        change = store.f(ends[1]) - store.f(ends[0])
        return change, np.where(move != 0, store.gradients(ends).mean(axis=0) * move, 0), move

    def _suspect(self, variables: Indices, steps: Floats) -> int | None:
        change, parts, _ = self._compared(variables, steps)
        error, rounding = change - parts.sum(), _ROUNDING * abs(self._store.f(self._base))
        usual = np.median(abs(parts[variables])) if parts.any() else 0
        if not abs(error) > _SUSPECT * usual + rounding:
            return None
        while variables.size > 1:
            half, rest = np.array_split(variables, 2)
            change, parts, _ = self._compared(half, steps)
            share = change - parts.sum()
            is_there = abs(share) >= abs(error - share)
            variables, error = (half, share) if is_there else (rest, error - share)
        return int(variables[0])

    def _confirmed(self, j: int) -> str | None:
        rows = [self._compared(np.array([j]), step) for step in _CONFIRMING_STEPS]
        changes, parts, moves = np.array([(c, parts[j], move[j]) for c, parts, move in rows]).T
        found, given, f = changes / moves, parts / moves, abs(self._store.f(self._base))
        error = abs(found - given).min()
        if not (
            error > _WRONG * abs(np.r_[found, given]).max()
            and np.ptp(found - given) < _AGREEMENT * error
            and error * abs(moves).min() > f * (_ROUNDING if changes.all() else _VISIBLE)
            and (changes.all() or self._compared(np.array([j]), 0.5)[0] == 0)
        ):
            return None
        return (
            f"jac is wrong for {self._problem.space.name(j)}: it gives {given[-1]:.6g} where "
            f"differences of fun give {found[-1]:.6g}"
        )
