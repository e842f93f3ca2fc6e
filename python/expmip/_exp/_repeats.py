"""``noisy=True``: repeats the leading points, and has the store hold the mean of their draws."""

import contextlib
import itertools
import math
from collections.abc import Iterator

import numpy as np

from expcore._evaluation._evaluator import Evaluator, solutions
from expmip._base._types import Floats, Indices

# Of the evaluations: for repeats during the search, and for those that end a run with a budget.
_SHARE, _CLOSING_SHARE = 0.01, 0.01
_LEAST_CLOSING, _MOST_CLOSING_SHARE = 12, 0.2
_CONTENDERS, _BATCH = 64, 4
_TRUSTED = 3  # draws
_RECENT = 8  # points whose scatter gives the noise, which may depend on the place
_OPTIMISM = 3  # standard errors by which a rival is given the benefit of the doubt
_BEYOND_LUCK = 5  # deviations; a single draw that leads by so many is believed
_SETTLED = 30  # draws of a leader that has no rival; more would only refine its estimate


class _Draws:
    """Those at one point, by Welford's running sums."""

    def __init__(self, first: Floats) -> None:
        self.first, self.mean, self.count, self.squares = first, first, 1, 0.0

    def add(self, values: Floats) -> None:
        self.count += 1
        before, self.mean = self.mean, self.mean + (values - self.mean) / self.count
        self.squares += float((values[0] - before[0]) * (values[0] - self.mean[0]))


class Repeats:
    def __init__(self, evaluator: Evaluator, f_target: float) -> None:
        self._evaluator, self._store, self._target = evaluator, evaluator.store, f_target
        self._draws: dict[int, _Draws] = {}  # the latest to be repeated comes last
        self.log: list[tuple[int, int, Floats]] = []  # the evaluations before it, its id, values
        self._budget = budget = evaluator.caller.maxfun
        closing = min(max(_CLOSING_SHARE * budget, _LEAST_CLOSING), _MOST_CLOSING_SHARE * budget)
        evaluator.caller.maxfun -= int(closing)

    def check_leaders(self) -> None:
        """Between iterations, lest a lucky draw hold up the searches."""
        while len(self.log) <= _SHARE * self._evaluator.nfev:
            if self._count(self._evaluator.best) >= _TRUSTED or not self._race(1):
                break

    def close(self, until: float) -> None:
        """Spend the rest of the budget, or so many evaluations in all, on telling the best."""
        self._evaluator.caller.maxfun = self._budget
        while self._evaluator.nfev < until and not self.reached_target and self._race(_BATCH):
            pass

    @property
    def reached_target(self) -> bool:
        if self._target == -math.inf:
            return False
        point = self._choice()
        is_sure = self._count(point) >= _TRUSTED and self._store.is_feasible(point)
        return is_sure and self.estimate(point)[0] <= self._target

    def estimate(self, point: int) -> tuple[float, float]:
        """f and its standard error. The first draw is left out, as it was picked for being low."""
        if self._count(point) == 1:
            return self._store.f(point), math.inf
        draws = self._draws[point]
        rest = draws.count - 1
        deviation = math.sqrt(draws.squares / rest) if rest > _RECENT else self._deviation()
        mean = draws.mean[0] + (draws.mean[0] - draws.first[0]) / rest
        return float(mean), deviation / math.sqrt(rest)

    def first_draws(self, ids: Indices) -> Floats:
        values = self._store.values(ids)
        for place in np.flatnonzero(np.isin(ids, list(self._draws))):
            values[place] = self._draws[ids[place]].first
        return values

    @contextlib.contextmanager
    def choosing(self) -> Iterator[None]:
        """Within it, the incumbent is the point that the draws vouch for."""
        leader, self._evaluator.best = self._evaluator.best, self._choice()
        try:
            yield
        finally:
            self._evaluator.best = leader

    def _count(self, point: int) -> int:
        return self._draws[point].count if point in self._draws else 1

    def _deviation(self) -> float:
        recent = list(itertools.islice(reversed(self._draws.values()), _RECENT))
        freedom = sum(draws.count - 1 for draws in recent)
        squares = sum(draws.squares for draws in recent)
        return math.sqrt(squares / freedom) if freedom else 0.0

    def _choice(self) -> int:
        store, leader, deviation = self._store, self._evaluator.best, self._deviation()
        repeated = [
            k for k, draws in self._draws.items() if draws.count > 1 and store.is_feasible(k)
        ]
        if not repeated:
            return leader
        best = min(repeated, key=lambda k: store.f(k) + deviation / math.sqrt(self._count(k)))
        is_clear = store.f(leader) < store.f(best) - _BEYOND_LUCK * deviation
        return leader if is_clear else best

    def _race(self, size: int) -> bool:
        """Repeat the leader, and those that may be better. False if there is none."""
        ids = solutions(self._evaluator)
        f = self._store.values(ids)[:, 0]
        leading = np.argsort(f, kind="stable")[:_CONTENDERS]
        ids, f = ids[leading], f[leading]
        if not (ids.size and np.isfinite(f[0])):
            return False
        counts = np.array([self._count(point) for point in ids.tolist()])
        errors = self._deviation() / np.sqrt(counts)
        hopes = f - _OPTIMISM * errors
        order = np.argsort(hopes, kind="stable")[:size]
        rivals = [k for k in order if k and hopes[k] < f[0] + _OPTIMISM * errors[0]]
        if not rivals and counts[0] >= _SETTLED:
            return False
        self._repeat(ids[[0, *rivals][:size]])
        return True

    def _repeat(self, ids: Indices) -> None:
        evaluator, first = self._evaluator, self._evaluator.nfev
        values = self._store.values(ids)
        try:
            evaluator.repeat(ids, values)
        finally:
            for k, point in enumerate(ids[: evaluator.nfev - first].tolist()):
                self.log.append((first + k, point, values[k]))
                draws = self._draws.pop(point, None) or _Draws(self._store.values(point))
                self._draws[point] = draws
                if np.isfinite(values[k]).all():
                    draws.add(values[k])
                    evaluator.revise(point, draws.mean)
