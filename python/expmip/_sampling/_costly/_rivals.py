"""Regions that challenge the leading one, one at a time.

A surrogate that has seen a choice only where the rest did not suit it will not propose it again. So
a rival holds such a value while the rest follows, or else starts in another basin.
"""

import statistics
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial

import numpy as np

from expmip._base._types import Floats
from expmip._sampling._costly._region import Region, Tools

Proposal = tuple[Floats, Callable[[int], None] | None]  # and who is to be told its id

_SWAP_SHARE = 0.85  # of the rivals
_FEW_VALUES = 8  # an integer with more is a quantity, which the leader's own steps move well
_COMPARED = 6  # swaps, of those tried least
# A rival is given up once it has trailed by so many times its hope for some steps in a row.
_HOPELESS, _HOPELESS_STEPS, _LEAST_STEPS = 30, 3, 4
# It also goes if it trails by more than most earlier ones did after as many steps. That is asked
# after these multiples of a third of the steps that a slope takes.
_RUNGS, _RUNG_PER_VARIABLE = (1, 2, 4), 0.3
_SAME_BASIN = 0.05  # in widths of the box


class Rivals:
    def __init__(self, tools: Tools, rng: np.random.Generator) -> None:
        self._tools, self._samples, self._rng = tools, tools.samples, rng
        self._region: Region | None = None
        self._visited: list[int] = []  # the centres at which regions ended
        self._swaps: Counter[tuple[int, float]] = Counter()
        self._hopeless_steps, self._is_outrun = 0, False
        self._rung = int(_RUNG_PER_VARIABLE * (tools.samples.ordered + 2)) + 1
        self._lags: defaultdict[int, list[float]] = defaultdict(list)  # by the number of steps

    def winner(self, leader: Region) -> Region:
        """The region that leads now. It is at the best point."""
        rival, best = self._region, int(self._samples.ranking[0])
        if rival and rival.centre == best != leader.centre:
            self._visited.append(leader.centre)
            leader, rival.held, self._region = rival, [], None
        elif leader.centre != best:
            leader.follow(best)
        if self._region and self._has_lost(self._region, leader):
            self._visited.append(self._region.centre)
            self._region = None
        return leader

    def propose(self, leader: Region, awaited: Floats) -> Proposal | None:
        if self._region is None:
            if self._rng.random() < _SWAP_SHARE and (swap := self._swap(leader, awaited)):
                return swap
            if (start := self._samples.most_isolated(self._visited)) is not None:
                self._start(np.flatnonzero(self._tools.problem.space.unordered).tolist(), start)
        if self._region is None or (x := self._region.propose(awaited)) is None:
            return None
        return x, partial(self._learn, self._region, leader)

    def _start(self, held: list[int], point: int) -> None:
        samples, region = self._samples, self._region
        if samples.violations[point] < np.inf and not (
            region and samples.is_better(region.centre, point)
        ):
            self._region = Region(self._tools, point, held)
            self._hopeless_steps, self._is_outrun = 0, False

    def _learn(self, region: Region, leader: Region, point: int) -> None:
        region.learn(point)
        if region is not self._region:
            return
        lag = region.level - leader.level
        self._hopeless_steps = self._hopeless_steps + 1 if lag > _HOPELESS * region.hope else 0
        if region.steps / self._rung in _RUNGS and leader.level < np.inf:
            lags = self._lags[region.steps]
            lags.append(lag)
            self._is_outrun |= lag > statistics.median_low(lags)

    def _has_lost(self, rival: Region, leader: Region) -> bool:
        samples, ends = self._samples, [leader.centre, *self._visited]
        is_near = samples.squares(rival.centre, ends).sum(axis=1) < _SAME_BASIN**2
        return (
            rival.is_spent
            or self._is_outrun
            or (self._hopeless_steps >= _HOPELESS_STEPS and rival.steps >= _LEAST_STEPS)
            or not all(samples.is_better(rival.centre, end) for end in np.array(ends)[is_near])
        )

    def _swap(self, leader: Region, awaited: Floats) -> Proposal | None:
        swaps = self._neighbours(self._tools.evaluator.store.x(leader.centre))
        tries = np.array([self._swaps[swap] for swap in swaps])
        least = self._rng.permutation(np.flatnonzero(tries == min(tries, default=0)))
        found = [(leader.best_with(*swaps[k], awaited), swaps[k]) for k in least[:_COMPARED]]
        ranked = [(each[1], each[0], swap) for each, swap in found if each]
        if not ranked:
            return None
        _, x, swap = max(ranked)
        self._swaps[swap] += 1
        return np.array(x), partial(self._start, [swap[0]])

    def _neighbours(self, x: Floats) -> list[tuple[int, float]]:
        """Each other value of a choice, and the next ones of an integer with few."""
        problem, swaps = self._tools.problem, []
        for j in np.flatnonzero(problem.integer & problem.free).tolist():
            low, high = problem.lower[j], problem.upper[j]
            if problem.space.unordered[j]:
                swaps += [(j, value) for value in np.arange(low, high + 1) if value != x[j]]
            elif high - low < _FEW_VALUES:
                swaps += [(j, value) for value in (x[j] - 1, x[j] + 1) if low <= value <= high]
        return swaps
