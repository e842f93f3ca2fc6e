"""A trust region around one point, which takes one evaluation a step."""

import math
from typing import NamedTuple

import numpy as np

from expcore._evaluation._evaluator import Evaluator
from expcore._surrogates._surrogates import Proposer
from expmip._base._types import Box, Floats, Indices
from expmip._problem._problem import Problem
from expmip._sampling._costly._samples import Samples
from expmip._sampling._costly._surrogate import MOST_POINTS, Surrogate

# The radius, in widths of the box. After a discrete move the rest may follow by `_WIDE` at least.
FIRST_RADIUS, _LEAST_RADIUS, _MOST_RADIUS, _WIDE = 0.25, 1e-7, 0.6, 0.2
# A discrete move that fails says little of the radius.
_AFTER_GAIN, _AFTER_MISS, _AFTER_DISCRETE_MISS = 1.6, 0.8, 0.935
_MOST_STRETCH = 4  # of one variable's side, for mattering more or less than the others
# Shares of the spread of f. Less than the first is no gain. Between the others, the region
# goes from being worth no evaluations to being worth its full share.
NEGLIGIBLE, _LEAST_PROMISE, _FULL_PROMISE = 1e-5, 1e-4, 2e-3
_MEMORY = 0.7  # the part of `promise` that a step leaves standing
_BOLDNESS = 0.7  # of the deviations: a region refines, and leaves exploring to others
_SAMPLES, _DESCENTS = 100, 5
_SPARE_MISSES, _IDLE_STEPS = 6, 3
# Its points are those within two radii, but between so many for each variable, and some more.
_FEWEST_POINTS, _MOST_POINTS = (3, 10), (6, 30)
_LEAST_WEIGHT = 0.03  # of the mean, in the distance by which they are picked
_MENDED = 0.7  # of the violation; a step that leaves more is no gain
_WORTH_MENDING = 0.1  # of the spread: how far f may trail at a point that misses an equality
_MANY_VARIABLES = 30  # beyond them a descent is dear


class Tools(NamedTuple):
    problem: Problem
    evaluator: Evaluator
    samples: Samples
    proposer: Proposer

    @property
    def descents(self) -> int:
        return _DESCENTS if self.samples.ordered <= _MANY_VARIABLES else 0


class Region:
    def __init__(self, tools: Tools, centre: int, held: Indices | list[int]) -> None:
        """It moves no variable that is `held`."""
        self._tools, self._samples, self.centre, self.held = tools, tools.samples, centre, held
        self._surrogate = Surrogate(tools.problem, tools.evaluator, tools.samples)
        self._has_equalities = (tools.problem.row_lower == tools.problem.row_upper).any()
        self._radius, self._misses, self._idle = FIRST_RADIUS, 0, 0
        self._promise = 1.0
        self.hope = math.inf  # the gain that its latest point was expected to bring
        self.steps = 0
        self._to_mend = self._mending = -1  # points that miss an equality

    @property
    def level(self) -> float:
        return self._samples.level(self.centre)

    @property
    def is_spent(self) -> bool:
        return (
            self._idle >= _IDLE_STEPS or self._misses > _SPARE_MISSES + self._samples.columns.size
        )

    @property
    def promise(self) -> float:
        """From 0 to 1: how much more it seems to have to give."""
        return 0 if self.is_spent else self._promise

    @property
    def is_mending(self) -> bool:
        return self._to_mend >= 0

    def propose(self, awaited: Floats) -> Floats | None:
        tools, surrogate = self._tools, self._fitted(awaited)
        self._mending, self._to_mend = self._to_mend, -1
        if self._mending >= 0 and (x := self._mended(awaited)) is not None:
            return x
        self._mending, x = -1, tools.evaluator.store.x(self.centre)
        boxes = self._box(x, self._radius), self._box(x, max(self._radius, _WIDE))
        forecast = surrogate.forecast(self.centre, self.level, awaited)
        found = tools.proposer.best(
            forecast, x, *boxes, awaited, _BOLDNESS, _SAMPLES, tools.descents
        )
        if found is None:
            self._idle, self._radius = self._idle + 1, min(2 * self._radius, 1)
            return None
        self.hope = surrogate.gain(found[1]) if self.level < math.inf else math.inf
        share = self.hope / self._samples.spread
        self._idle = self._idle + 1 if share < NEGLIGIBLE else 0
        promise = math.log(max(_LEAST_PROMISE, min(share, _FULL_PROMISE)) / _LEAST_PROMISE)
        promise /= math.log(_FULL_PROMISE / _LEAST_PROMISE)
        self._promise += (1 - _MEMORY) * (promise - self._promise)
        return np.array(found[0])

    def best_with(
        self, variable: int, value: float, awaited: Floats
    ) -> tuple[list[float], float] | None:
        """The most promising point near the centre that has this value, and its worth."""
        tools = self._tools
        forecast = self._fitted(awaited).forecast(self.centre, self.level, awaited)
        x, unordered = tools.evaluator.store.x(self.centre), tools.problem.space.unordered
        low, high = box = self._box(x, FIRST_RADIUS)
        low[unordered] = high[unordered] = x[unordered]
        low[variable] = high[variable] = x[variable] = value
        found = tools.proposer.best(forecast, x, box, box, awaited, 1, _SAMPLES // 3, 0)
        return found if found and found[0][variable] == value else None

    def learn(self, point: int) -> None:
        """Of a point that it proposed."""
        samples = self._samples
        self.steps += 1
        move = np.abs(samples.points[point] - samples.points[self.centre])
        if samples.is_better(point, self.centre):
            if (move / samples.widths)[: samples.ordered].max(initial=0) > 0.5 * self._radius:
                self._radius = min(_AFTER_GAIN * self._radius, _MOST_RADIUS)
            self._misses += 1
            self._move_to(point)
            return
        if self._is_worth_mending(point):
            self._to_mend = point
            if self._mending >= 0:
                return
        is_discrete = move[samples.is_integer].max(initial=0) == 1 or move[samples.ordered :].any()
        self._misses += 1
        self._radius *= _AFTER_DISCRETE_MISS if is_discrete else _AFTER_MISS
        self._radius = max(self._radius, _LEAST_RADIUS)

    def follow(self, point: int) -> None:
        """Go to a better point that came from elsewhere."""
        distance = math.sqrt(self._samples.squares(point, [self.centre]).sum())
        if self._move_to(point):
            self._radius, self._promise = max(self._radius, min(distance, FIRST_RADIUS) / 2), 1

    def _move_to(self, point: int) -> bool:
        """Return whether that is a real gain."""
        samples, before = self._samples, self.centre
        self.centre = point
        if samples.violations[before] > 0:
            is_gain = samples.violations[point] < _MENDED * samples.violations[before]
        else:
            is_gain = samples.level(before) - self.level > _LEAST_PROMISE * samples.spread
        if is_gain:
            self._misses, self._idle, self._promise = 0, 0, max(self._promise, _MEMORY)
        return bool(is_gain)

    def _is_worth_mending(self, point: int) -> bool:
        """No forecast lands on a curved equality at once. Steps from the miss converge onto it."""
        samples = self._samples
        most = 0.5 * samples.violations[self._mending] if self._mending >= 0 else math.inf
        return bool(
            self._has_equalities
            and 0 < samples.violations[point] < most
            and samples.values[point, 0] < self.level + _WORTH_MENDING * samples.spread
        )

    def _mended(self, awaited: Floats) -> Floats | None:
        tools, x = self._tools, self._tools.evaluator.store.x(self._mending)
        low, high = box = self._box(x, 0.5 * self._radius)
        low[tools.problem.integer] = high[tools.problem.integer] = x[tools.problem.integer]
        forecast = self._surrogate.forecast(self._mending, math.inf, awaited)
        if found := tools.proposer.best(forecast, x, box, box, awaited, 1, 0, 0):
            x = np.array(found[0])
            if self._surrogate.value_at(x) < self.level - NEGLIGIBLE * self._samples.spread:
                return x
        return None

    def _fitted(self, awaited: Floats) -> Surrogate:
        samples, surrogate, n = self._samples, self._surrogate, self._samples.columns.size
        if surrogate.is_stale(awaited):
            weights = np.sqrt(surrogate.weights)
            weights = np.maximum(weights, _LEAST_WEIGHT * weights.mean())
            squares = (samples.squares(self.centre) * (weights / weights.sum())).sum(axis=1)
            fewest, most = (each * n + more for each, more in (_FEWEST_POINTS, _MOST_POINTS))
            count = max(np.count_nonzero(squares < (2 * self._radius) ** 2), fewest)
            count = min(count, most, max(MOST_POINTS, 2 * n))
            surrogate.fit(np.argsort(squares, kind="stable")[:count], self.centre, awaited)
        return surrogate

    def _box(self, x: Floats, radius: float) -> Box:
        """Its sides are longer in the variables that matter less."""
        problem, samples = self._tools.problem, self._samples
        reach, ordered = np.full(problem.n, math.inf), slice(samples.ordered)
        if samples.ordered:
            logs = np.log(self._surrogate.weights[ordered])
            stretch = np.exp((logs.mean() - logs) / 4).clip(1 / _MOST_STRETCH, _MOST_STRETCH)
            reach[samples.columns[ordered]] = radius * stretch * samples.widths[ordered]
        reach[problem.integer] = np.maximum(np.rint(reach[problem.integer]), 1)
        reach[self.held] = 0
        return np.maximum(x - reach, problem.lower), np.minimum(x + reach, problem.upper)
