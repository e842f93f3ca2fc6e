"""``noisy=True``: races the leading points, and chooses the one that the draws vouch for.

The searches see first draws alone. Shown the means, they would take every later draw near the
incumbent for a gain.
"""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from expcore._evaluation._evaluator import solutions
from expmip._base._settings import Settings
from expmip._base._types import Flags, Indices
from expmip._exp._draws import Draws, among_the_lowest, has_failed
from expmip._exp._state import RunState

# Of the evaluations: for races during the search, and for the one that ends a run with a budget.
_SHARE, _CLOSING_SHARE = 0.01, 0.005
_LEAST_CLOSING, _MOST_CLOSING_SHARE = 12, 0.2
_FIRST_RACE, _RACE_GROWTH = 40, 2  # evaluations, and their factor from one race to the next
_CONTENDERS, _BATCH = 64, 4
_TRUSTED = 3  # draws
_OPTIMISM = 3  # standard errors by which a rival is given the benefit of the doubt
_LUCK = 3  # deviations by which a leading point's first draw is taken to flatter it
_SETTLED = 30  # draws of a favourite that has no rival; more would only refine its estimate
_LEAST_BLENDED, _USUALLY_BLENDED = 4, 8  # points
_BLEND_FROM = 200  # evaluations; before that, only the closing race can afford a blend


class Repeats:
    def __init__(self, state: RunState, settings: Settings) -> None:
        self._state, self._target = state, settings.target(state.problem.sign)
        self._evaluator, self._store = state.evaluator, state.evaluator.store
        self.draws = Draws(self._store)
        self._collected = 0  # of the evaluator's draws
        self._blend, self._is_closing = -1, False
        # A run that is sure to reach its closing race needs no other.
        other_ends = settings.maxtime, settings.f_target, settings.callback
        may_end_early = settings.maxfun is None or any(end is not None for end in other_ends)
        self._race_at = _FIRST_RACE if may_end_early else math.inf
        self._budget = budget = self._evaluator.caller.maxfun
        closing = min(max(_CLOSING_SHARE * budget, _LEAST_CLOSING), _MOST_CLOSING_SHARE * budget)
        # The blend is a new point. Where evaluations are few, it takes no repeat's place.
        has_blend = closing >= _LEAST_CLOSING and not state.problem.is_lattice
        self._evaluator.caller.maxfun -= int(closing) + (settings.costly and has_blend)

    def check_leaders(self) -> None:
        """Between iterations, so that a run that ends early has an estimate too."""
        evaluator = self._evaluator
        if evaluator.nfev >= self._race_at:
            self._race_at = _RACE_GROWTH * evaluator.nfev
            self._line_up(evaluator.nfev >= _BLEND_FROM)
            self.race(evaluator.nfev + _SHARE * evaluator.nfev - self._collected)

    def confirms_target(self) -> bool:
        """Repeat a leader that seems to have reached it, for as long as it does."""
        leader = self._evaluator.best
        if not -math.inf < self._evaluator.best_value <= self._target:
            return self.reached_target
        for _ in range(_SETTLED):
            if self.reached_target or self.draws.count(leader) >= _SETTLED:
                break
            if self.draws.count(leader) > 1 and self.draws.estimate(leader)[0] > self._target:
                break
            if not self._credible(np.array([leader])).size:
                break
            self._draw_again(leader, 1)
        return self.reached_target

    def begin_closing(self) -> None:
        """Release the rest of the budget."""
        self._evaluator.caller.maxfun, self._is_closing = self._budget, True
        self._collect()
        self._line_up(True)

    def race(self, until: float) -> None:
        """Tell the best apart, until that is done or `nfev` has come so far."""
        ids = self._contenders()
        while self._evaluator.nfev < until and not self.reached_target and self._run_heat(ids):
            pass

    @property
    def reached_target(self) -> bool:
        return self._winner() >= 0

    def _winner(self) -> int:
        """A point that is clearly at the target, or −1."""
        repeated = self.draws if self._target > -math.inf else ()
        for point in (each for each in repeated if self.draws.count(each) >= _TRUSTED):
            value, error = self.draws.estimate(point)
            if value + _OPTIMISM * error <= self._target and self._is_sound(point):
                return point
        return -1

    def _is_sound(self, point: int) -> bool:
        ids = np.array([point])
        return bool(self._credible(ids).size and self._is_safe(ids)[0])

    @contextlib.contextmanager
    def choosing(self) -> Iterator[None]:
        """Within it, the incumbent is the point that the draws vouch for, and has their mean."""
        self._collect()
        evaluator, leader, choice = self._evaluator, self._evaluator.best, self._choice()
        first = self._store.values(choice)
        evaluator.revise(choice, self.draws.later_mean(choice))
        evaluator.best = choice
        try:
            yield
        finally:
            evaluator.revise(choice, first)
            evaluator.best = leader

    def _choice(self) -> int:
        leader, repeated = self._evaluator.best, np.fromiter(self.draws, np.intp)
        if (winner := self._winner()) >= 0:
            return winner
        ids = repeated
        if not (ids.size and (self._is_closing or self.draws.deviations[1:].any())):
            ids = np.append(ids, leader)
        if (ids := self._credible(ids)).size:
            return self._favourite(ids)
        # One that was never repeated may have met noisy rows by luck alone.
        is_noisy = self.draws.deviations[1:].any() and self._store.is_feasible(leader)
        return max(repeated.tolist(), key=self.draws.count) if is_noisy else leader

    def _favourite(self, ids: Indices) -> int:
        """By f without the luck of a first draw. A blend was not picked by luck, and stands on
        many draws: it leads until it is shown to be worse."""
        counts, means = self.draws.summary(ids)
        doubt = np.where(ids == self._blend, -1 / np.sqrt(counts), _LUCK / counts)
        deviations = np.array([*map(self.draws.deviation, ids.tolist())])
        return int(ids[np.argmin(means[:, 0] + deviations * doubt)])

    def _credible(self, ids: Indices) -> Indices:
        """Those that meet the rows by their means, and if possible with no need of luck."""
        own, judge = slice(1, 1 + self._state.problem.own_rows), self._state.judge
        is_met = [
            self._store.is_feasible(point)
            and (self._store.width == 1 or judge.admits(self.draws.later_mean(point)[own]))
            for point in ids.tolist()
        ]
        return self._safe_or_all(ids[np.array(is_met, bool)])

    def _safe_or_all(self, ids: Indices) -> Indices:
        is_safe = self._is_safe(ids)
        return ids[is_safe] if is_safe.any() else ids

    def _is_safe(self, ids: Indices) -> Flags:
        problem, noisy = self._state.problem, np.flatnonzero(self.draws.deviations[1:])
        lower, upper = problem.row_lower[noisy], problem.row_upper[noisy]
        counts, means = self.draws.summary(ids)
        rows = means[:, 1 + noisy]
        margins = np.outer(_LUCK / counts, self.draws.deviations[1 + noisy])
        is_narrow = 4 * margins > upper - lower
        is_inside = (lower + margins <= rows) & (rows <= upper - margins)
        return np.asarray((is_narrow | is_inside).all(axis=1))

    def _contenders(self) -> Indices:
        """The solutions that look best, and the blend."""
        ids = self._safe_or_all(solutions(self._evaluator))
        ids = ids[np.argsort(self.draws.summary(ids)[1][:, 0], kind="stable")[:_CONTENDERS]]
        return ids if self._blend < 0 or self._blend in ids else np.append(ids, self._blend)

    def _line_up(self, blends: bool) -> None:
        """Measure the noise where the search is now."""
        if math.isfinite(self._evaluator.best_value):
            self.draws.measure_anew()
            self._draw_again(self._evaluator.best, _TRUSTED - 1)
            if blends:
                self._add_steady_point()
            if blends and not self._state.problem.is_lattice:
                self._add_blend()

    def _add_steady_point(self) -> None:
        """Where noise is strong, the lowest draws are outliers. So try a point among low ones."""
        point, level = among_the_lowest(self._evaluator)
        if level < self.draws.estimate(self._choice())[0] and self.draws.count(point) == 1:
            self._draw_again(point, _TRUSTED - 1)

    def _add_blend(self) -> None:
        """Try the mean of the points that the noise makes look alike. They lie all around the
        minimum, so it is nearer to that than they are."""
        problem, store = self._state.problem, self._store
        ids, choice = self._contenders(), self._choice()
        level = self.draws.estimate(choice)[0] + self.draws.deviations[0]
        count = max(np.count_nonzero(store.values(ids)[:, 0] <= level), _USUALLY_BLENDED)
        points, centre = store.x(ids[:count]), store.x(choice)
        for held in problem.integer, problem.space.unordered.astype(bool):
            alike = points[(points == centre)[:, held].all(axis=1)]
            if len(alike) >= _LEAST_BLENDED:
                x = centre + (alike - centre).mean(axis=0)
                point = self._evaluator.id(self._evaluator.target.nearest_to(x))
                has_worked = not has_failed(store.values(point), store.values(choice))
                if point != choice and has_worked and store.is_feasible(point):
                    self._blend = point
                    self._draw_again(point, 1)
                return

    def _run_heat(self, ids: Indices) -> bool:
        """Repeat the favourite, and those that may be better. False if there is none."""
        ids = self._credible(ids)
        counts, means = self.draws.summary(ids)
        if not ids.size or not np.isfinite(f := means[:, 0]).all():
            return False
        first = np.argmax(ids == self._favourite(ids))
        errors = _OPTIMISM * self.draws.deviations[0] / np.sqrt(counts)
        hopes = f - errors
        order = np.argsort(hopes, kind="stable")[:_BATCH]
        rivals = [k for k in order if k != first and hopes[k] < f[first] + errors[first]]
        if not rivals and counts[first] >= _SETTLED:
            return False
        return self._repeat(ids[[first, *rivals][:_BATCH]])

    def _draw_again(self, point: int, times: int) -> None:
        for _ in range(times):  # a batch holds no point twice
            self._repeat(np.array([point]))

    def _repeat(self, ids: Indices) -> bool:
        """Return whether any draw has worked."""
        self._collect()
        self._evaluator.repeat(ids)
        return self._collect()

    def _collect(self) -> bool:
        """Take in the evaluator's new draws. Return whether any has worked."""
        new, self._collected = self._evaluator.draws[self._collected :], len(self._evaluator.draws)
        return sum(self.draws.add(point, np.array(values)) for point, values in new) > 0
