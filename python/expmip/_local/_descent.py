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
from expmip._local._iterate import NO_MOVE, Iterate
from expmip._local._quadratic import Step, fitted_multipliers, quadratic_step, restoring_step
from expmip._local._smooth_model import SmoothModel

# The trust region, in natural units. It starts small enough to stay in the start's basin, and
# grows to a whole unit. A move shorter than `NO_MOVE` ends the solve.
_FIRST_RADIUS, _MOST_RADIUS = 0.2, 1
# Ratios of the actual gain to the predicted one. Nearly any gain is taken, as its point is paid
# for. A fair step may be extended, and a good one needs no correction.
_ACCEPTED, _POOR, _FAIR, _GOOD = 0.01, 0.2, 0.3, 0.6
# The next radius, in lengths of the step. A small region costs Jacobians, and a large one only
# trials, so it grows faster than a poor step shrinks it.
_AFTER_GOOD, _AFTER_POOR, _AFTER_REFUSAL = 2.5, 0.5, 0.3
_AT_EDGE = 0.99  # of the radius; such a step may promise little only because the region is small

_FIXED_WIDTH = 1e-12  # of a variable's size; a narrower range leaves differences no digits
_ITERATIONS = 60  # and one more for each variable, as the Hessians learn one direction a step
# A solve has stalled if, in so many iterations, this share of the violation stays and f moves by
# only this share. Fewer would cut off a solve that is still learning the curvature.
_STALL_ITERATIONS, _STALL_VIOLATION, _STALL_GAIN = 6, 0.8, 1e-6
# The relative accuracy in f of a solve that must be exact, which is near f's own rounding, and
# of one whose point is to be rounded anyway.
_EXACT, _ROUGH = 1e-14, 1e-5
_HOPELESS = 20.0  # a point is given up if it trails by this many predicted gains
# Each refusal suggests that the predicted gain is the differences' error, so more of it counts
# as noise. The limit keeps a bad model from passing for convergence.
_NOISE_GROWTH, _MOST_NOISE_GROWTH = 30, 1e5

# A row that was slack has no price yet, so a step may overshoot it by only this share of the
# row's change, or by a negligible distance. A short step cannot go far outside, and is exempt.
_OVERSHOOT, _NEGLIGIBLE_DISTANCE, _SHORT = 0.5, 1e-6, 0.02
_PRICE_MARGIN = 1.5  # the ℓ1 merit is exact only with prices above the multipliers
_FLAT_ROW = 0.1  # the least steepness for each unit of violation, lest one flat row outweigh all
# The share of the squared violation that a restoring step must promise: inside the region, where
# less means a local minimum, and at its edge, where the region may yet grow.
_LEAST_MENDING, _LEAST_MENDING_AT_EDGE = 1e-2, 1e-6


class _Trial(NamedTuple):
    point: int
    ratio: float  # the actual gain over the predicted one
    length: float


def _next_radius(radius: float, trial: _Trial) -> float:
    if trial.ratio > _GOOD:
        return min(max(radius, _AFTER_GOOD * trial.length), _MOST_RADIUS)
    if trial.ratio >= _POOR:
        return radius
    if trial.ratio > _ACCEPTED:
        return _AFTER_POOR * trial.length
    return _AFTER_REFUSAL * min(radius, trial.length)


class Descent:
    def __init__(self, model: SmoothModel, box: Box, eps: float | None, step: float) -> None:
        self._model, self._box, self._eps = model, box, eps
        self._step, self._store = step, model.evaluator.store
        self._free = 0.5 * box[1] - 0.5 * box[0] > _FIXED_WIDTH * np.maximum(-box[0], box[1])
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
        inside = here.x + NO_MOVE * (0.5 * self._box[0] + 0.5 * self._box[1] - here.x)
        pull = self._model.merit.spread * lattice.penalty_gradient(inside, self._eps)
        return (here.jacobian[0] + pull)[self._free]

    def _advance(self, here: Iterate, enough: float, restore_only: bool) -> int:
        """A better point, found by shrinking the region; or this one, at the end."""
        hessian = None if restore_only else here.hessian(1, self._model.multipliers)
        noise = least_noise = _EXACT * abs(self._store.f(here.point))
        while self._radius > NO_MOVE:
            self._check()
            trial = None if hessian is None else self._improve(here, hessian, max(enough, noise))
            if trial is None and here.violation:
                trial = self._restore(here)
            if trial is None or trial.point == here.point:
                break
            self._radius = _next_radius(self._radius, trial)
            if trial.ratio > _ACCEPTED:
                return trial.point
            noise = min(_NOISE_GROWTH * noise, _MOST_NOISE_GROWTH * least_noise)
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
        if not gain > (enough if length < _AT_EDGE * self._radius else 0):
            return None
        before = self._value(here.point) + self._prices @ excess

        def ratio(point: int) -> float:
            if not model.is_usable(point):
                return -math.inf
            rows = model.row_values(point)
            after = np.abs(here.excess(rows))
            change = np.maximum(np.abs(rows - here.rows), length * here.steepness)
            allowed = (
                np.maximum(excess, _OVERSHOOT * change) + _NEGLIGIBLE_DISTANCE * here.steepness
            )
            if length > _SHORT and (after > allowed).any():
                return -1.0
            return float((before - self._value(point) - self._prices @ after) / gain)

        trial, move = here.attempt(step.move)
        best = ratio(trial)
        if -math.inf < best < _GOOD and self._store.violation(trial):
            # The second-order correction: aim again, allowing for how the rows curved.
            bent = here.linearised(model.row_values(trial) - here.slopes @ move)
            if (second := solve(bent)) is not None:
                trial = max(trial, here.attempt(second.move)[0], key=ratio)
                best = ratio(trial)
        if best > _FAIR:
            trial = here.extended(trial, lambda point: -ratio(point))
        return _Trial(trial, best, length)

    def _price_rows(self, here: Iterate, gradient: Floats, step: Step, rise: float) -> None:
        model = self._model
        inside = ~here.lands_on_bound(step.move, NO_MOVE * here.unit)
        equal, unit = model.row_lower == model.row_upper, here.unit[inside]
        fitted = fitted_multipliers(
            gradient[inside] * unit, here.slopes[:, inside] * unit, equal | (step.sides != 0)
        )
        model.multipliers = np.where(equal | (fitted * step.sides > 0), fitted, 0)
        wanted = _PRICE_MARGIN * np.abs(model.multipliers)
        self._prices = np.maximum(wanted, 0.5 * (self._prices + wanted))
        # Mending the rows must be worth more than the rise in f that it takes.
        excess = np.abs(here.excess(here.rows))
        per_distance = np.where(here.steepness > 0, 1 / here.steepness, 0)
        lacking, distance = _PRICE_MARGIN * rise - self._prices @ excess, per_distance @ excess
        if lacking > 0 and distance > 0 and here.violation:
            self._prices += lacking / distance * per_distance

    def _restore(self, here: Iterate) -> _Trial | None:
        """Try a Newton step on the squared violation. None at a local minimum of that."""
        model, excess = self._model, here.excess(here.rows)
        if self._weights is None:
            # Each violation counts as the distance to its row, and these units then stay.
            size = np.maximum(here.steepness, _FLAT_ROW * np.abs(excess))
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
        least = _LEAST_MENDING if length < _AT_EDGE * self._radius else _LEAST_MENDING_AT_EDGE
        if not gain > least * before:
            return None
        trial, _ = here.attempt(move)
        if not model.is_usable(trial):
            return _Trial(trial, -math.inf, length)
        ratio = float((before - squares(model.row_values(trial))) / gain)
        if ratio > _GOOD:
            trial = here.extended(trial, lambda point: squares(model.row_values(point)))
        return _Trial(trial, ratio, length)


def _stalled(history: list[tuple[float, float]]) -> bool:
    """Whether the latest iterations have gained next to nothing, in f or in violation."""
    if len(history) <= _STALL_ITERATIONS:
        return False
    values, violations = zip(*history, strict=True)
    old, new = slice(-_STALL_ITERATIONS - 1, None), slice(-_STALL_ITERATIONS, None)
    moved = max(values[old]) - min(values[old])
    if min(violations[new]) < _STALL_VIOLATION * violations[-_STALL_ITERATIONS - 1]:
        return False
    return moved <= _STALL_GAIN * min(abs(values[-1]), max(values) - min(values))
