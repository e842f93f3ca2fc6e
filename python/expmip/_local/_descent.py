"""One local solve: trust-region SQP with an ℓ1 merit function, and Newton steps on the
violation where the linearised rows conflict.

A trial point costs one evaluation and a Jacobian many, so it retries cheaply and moves seldom.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from expcore._domain._target import Lattice
from expmip._base._types import Box, Floats
from expmip._local._iterate import Iterate
from expmip._local._quadratic import Step, fitted_multipliers, quadratic_step, restoring_step
from expmip._local._smooth_model import SmoothModel

_FIRST_RADIUS = 0.2  # in natural units
_LEAST_RADIUS = 1e-9
_SHORT = 0.02  # a step that cannot take a point far outside the rows
_ITERATIONS = 60  # and one more for each variable
_STALL_ITERATIONS = 6
# The relative accuracy in f of a solve that must be exact, and of one that need not be.
_EXACT = 1e-14
_ROUGH = 1e-5
_HOPELESS = 20.0  # a point is given up if it trails by this many predicted gains


class _Trial(NamedTuple):
    point: int
    ratio: float  # the actual gain over the predicted one
    length: float


class Descent:
    def __init__(self, model: SmoothModel, box: Box, eps: float | None, step: float) -> None:
        self._model, self._box, self._eps = model, box, eps
        self._step, self._store = step, model.evaluator.store
        self._free = 0.5 * box[1] - 0.5 * box[0] > 1e-12 * np.maximum(-box[0], box[1])
        self._check = model.evaluator.caller.check_clock
        self._radius = _FIRST_RADIUS
        self._prices = np.zeros(model.row_lower.size)  # of violations, in the merit function
        self._weights: Floats | None = None  # of violations, while restoring

    def run(self, point: int, cutoff: float | None, exact: bool = False) -> int:
        """Iterate to the end. With `cutoff` None, stop at the first point that meets the rows."""
        store, better, best = self._store, self._model.evaluator.better, point
        if not self._free.any() or not self._model.is_usable(point):
            return point
        history: list[tuple[float, float]] = []
        here = None
        for iteration in range(_ITERATIONS + int(self._free.sum())):
            value = self._value(point)
            history.append((value, store.violation(point)))
            if _stalled(history) or (cutoff is None and not store.violation(point)):
                break
            here = Iterate(self._model, point, self._box, self._free, self._step, here)
            enough = 0.0
            if iteration > 1 and cutoff is not None:
                fallen = max(earlier for earlier, _ in history) - value
                rough = 0 if exact else _ROUGH * min(abs(value), fallen)
                enough = max((value - cutoff) / _HOPELESS, rough)
            point = self._advance(here, enough, restore_only=cutoff is None)
            if self._eps is not None or better(point, best):
                best = point
            if point == here.point:
                break
        if cutoff is not None and store.violation(point) and self._weights is None:
            point = Descent(self._model, self._box, None, self._step).run(point, None)
        return best if better(best, point) else point

    def _value(self, point: int) -> float:
        if self._eps is None:
            return self._store.f(point)
        penalty = self._model.evaluator.target.penalty_at(self._store.x(point), self._eps)
        return self._store.f(point) + self._model.merit.spread * penalty

    def _gradient(self, here: Iterate) -> Floats:
        if self._eps is None:
            return here.jacobian[0, self._free]
        lattice = self._model.evaluator.target
        assert isinstance(lattice, Lattice)
        # φ has a kink on the lattice, and the box lies to one side of it.
        inside = here.x + 1e-9 * (0.5 * self._box[0] + 0.5 * self._box[1] - here.x)
        pull = self._model.merit.spread * lattice.penalty_gradient(inside, self._eps)
        return (here.jacobian[0] + pull)[self._free]

    def _advance(self, here: Iterate, enough: float, restore_only: bool) -> int:
        """A better point, found by shrinking the region; or this one, at the end."""
        hessian = None if restore_only else here.hessian(1, self._model.multipliers)
        noise = least_noise = _EXACT * abs(self._store.f(here.point))
        while self._radius > _LEAST_RADIUS:
            self._check()
            trial = None if hessian is None else self._improve(here, hessian, max(enough, noise))
            if trial is None and here.violation:
                trial = self._restore(here)
            if trial is None or trial.point == here.point:
                break
            if trial.ratio > 0.6:
                self._radius = min(max(self._radius, 2.5 * trial.length), 1)
            elif 0.01 < trial.ratio < 0.2:
                self._radius = 0.5 * trial.length
            if trial.ratio > 0.01:
                return trial.point
            self._radius = 0.3 * min(self._radius, trial.length)
            # Each refusal suggests that the predicted gain is the differences' error.
            noise = min(30 * noise, 1e5 * least_noise)
        return here.point

    def _improve(self, here: Iterate, hessian: Floats, enough: float) -> _Trial | None:
        """Try the SQP step. None if there is none, or if it promises less than `enough`."""
        model, gradient, region = self._model, self._gradient(here), here.region(self._radius)
        pull = np.abs(model.multipliers) @ np.abs(here.slopes)
        solve = partial(
            quadratic_step, hessian, gradient, region=region, pull=pull, check=self._check
        )
        step = solve(here.linearised(here.rows))
        excess = np.abs(here.excess(here.rows))
        if step is None or (here.violation and not excess @ here.steepness):
            return None
        self._weights = None
        rise = float(gradient @ step.move + 0.5 * step.move @ hessian @ step.move)
        self._price_rows(here, gradient, step, rise)
        gain, length = self._prices @ excess - rise, here.length(step.move)
        if not gain > (enough if length < 0.99 * self._radius else 0):
            return None
        before = self._value(here.point) + self._prices @ excess

        def ratio(point: int) -> float:
            if not model.is_usable(point):
                return -math.inf
            rows = model.row_values(point)
            after = np.abs(here.excess(rows))
            # A row that was slack has no price yet, so limit how far it may be overshot.
            change = np.maximum(np.abs(rows - here.rows), length * here.steepness)
            allowed = np.maximum(excess, 0.5 * change) + 1e-6 * here.steepness
            if length > _SHORT and (after > allowed).any():
                return -1.0
            return float((before - self._value(point) - self._prices @ after) / gain)

        trial, move = here.attempt(step.move)
        best = ratio(trial)
        if -math.inf < best < 0.6 and self._store.violation(trial):
            # The second-order correction: aim again, allowing for how the rows curved.
            bent = here.linearised(model.row_values(trial) - here.slopes @ move)
            if (second := solve(bent)) is not None:
                trial = max(trial, here.attempt(second.move)[0], key=ratio)
                best = ratio(trial)
        if best > 0.3:
            trial = here.extended(trial, lambda point: -ratio(point))
        return _Trial(trial, best, length)

    def _price_rows(self, here: Iterate, gradient: Floats, step: Step, rise: float) -> None:
        model = self._model
        inside = ~here.lands_on_bound(step.move, 1e-9 * here.unit)
        equal, unit = model.row_lower == model.row_upper, here.unit[inside]
        fitted = fitted_multipliers(
            gradient[inside] * unit, here.slopes[:, inside] * unit, equal | (step.sides != 0)
        )
        model.multipliers = np.where(equal | (fitted * step.sides > 0), fitted, 0)
        wanted = 1.5 * np.abs(model.multipliers)
        self._prices = np.maximum(wanted, 0.5 * (self._prices + wanted))
        # Mending the rows must be worth more than the rise in f that it takes.
        excess = np.abs(here.excess(here.rows))
        per_distance = np.where(here.steepness > 0, 1 / here.steepness, 0)
        lacking, distance = 1.5 * rise - self._prices @ excess, per_distance @ excess
        if lacking > 0 and distance > 0 and here.violation:
            self._prices += lacking / distance * per_distance

    def _restore(self, here: Iterate) -> _Trial | None:
        """Try a Newton step on the squared violation. None at a local minimum of that."""
        model, excess = self._model, here.excess(here.rows)
        if self._weights is None:
            # Each violation counts as the distance to its row, and these units then stay.
            size = np.maximum(here.steepness, 0.1 * np.abs(excess))
            self._weights = np.where(size > 0, 1 / size, 1)
            self._weights[: len(model.linear)] = 0
        weights = self._weights

        def squares(rows: Floats) -> float:
            return 0.5 * np.sum((weights * here.excess(rows)) ** 2)

        before = squares(here.rows)
        if not 0 < before < math.inf:
            return None
        hessian = here.hessian(0, weights**2 * excess)
        region = here.region(self._radius)
        move = restoring_step(hessian, here.linearised(here.rows), weights, region, self._check)
        if move is None:
            return None
        gain = before - squares(here.rows + here.slopes @ move) - 0.5 * move @ hessian @ move
        length = here.length(move)
        if not gain > (1e-2 if length < 0.99 * self._radius else 1e-6) * before:
            return None
        trial, _ = here.attempt(move)
        if not model.is_usable(trial):
            return _Trial(trial, -math.inf, length)
        ratio = float((before - squares(model.row_values(trial))) / gain)
        if ratio > 0.6:
            trial = here.extended(trial, lambda point: squares(model.row_values(point)))
        return _Trial(trial, ratio, length)


def _stalled(history: list[tuple[float, float]]) -> bool:
    """Whether the latest iterations have gained next to nothing, in f or in violation."""
    if len(history) <= _STALL_ITERATIONS:
        return False
    values, violations = zip(*history, strict=True)
    old, new = slice(-_STALL_ITERATIONS - 1, None), slice(-_STALL_ITERATIONS, None)
    moved = max(values[old]) - min(values[old])
    if min(violations[new]) < 0.8 * violations[-_STALL_ITERATIONS - 1]:
        return False
    return moved <= 1e-6 * min(abs(values[-1]), max(values) - min(values))
