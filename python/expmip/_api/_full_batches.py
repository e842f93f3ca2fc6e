"""``costly=True``: fills up every batch with the surrogates' points, so that no worker idles."""

from collections.abc import Callable

import numpy as np

from expcore._evaluation._batch_caller import BatchCaller
from expmip._base._types import Floats
from expmip._exp._state import RunState
from expmip._hosting._known_points import adopt_records
from expmip._sampling._costly._search import SurrogateSearch
from expmip._sampling._costly._step import CostlyStep
from expmip._sampling._searches import Searches

_TRIES = 20  # for each place in a batch, as keep_feasible may refuse a point


class FullBatches:
    """It is the evaluator's `intercept`."""

    def __init__(self, state: RunState, width: Callable[[], int]) -> None:
        self._state, self._evaluator, self._width = state, state.evaluator, width
        self._search = SurrogateSearch(state.problem, state.evaluator)
        self._is_replaying = True

    def step_one(self, state: RunState, searches: Searches) -> CostlyStep:
        if self._search.problem.invented is not state.problem.invented:  # the box has grown
            awaited = self._search.awaited
            self._search = SurrogateSearch(state.problem, state.evaluator)
            self._search.expect(awaited)
        return CostlyStep(state, searches, self._search)

    def __call__(self, points: list[float]) -> None:
        """Have these evaluated. Others may still await their values afterwards."""
        evaluator, search, store = self._evaluator, self._search, self._evaluator.store
        own = evaluator.prepared(points)
        for x in own[store.ids_of(own) < 0]:
            evaluator.screen(x)
        while (missing := own[store.ids_of(own) < 0]).size:
            search.receive(store.ids_of(search.awaited))
            search.expect(missing)
            self._fill_up()
            if self._is_replaying and self._has_left_the_journal(search.awaited):
                self._is_replaying = False
                self._adopt_unclaimed()
            elif (ids := evaluator.attempt(search.awaited)) is not None:
                return search.receive(ids)
            elif evaluator.on_pause is not None:
                self._adopt_unclaimed()  # the values that were told out of turn
                evaluator.on_pause()
        search.receive(store.ids_of(search.awaited))

    def _fill_up(self) -> None:
        evaluator, search = self._evaluator, self._search
        width = min(self._width(), evaluator.caller.maxfun - evaluator.nfev)
        for _ in range(_TRIES * width):
            if len(search.awaited) >= width or not search.propose():
                break
            evaluator.screen(search.awaited[-1])
            search.receive(evaluator.store.ids_of(search.awaited))

    def _unclaimed(self) -> Floats:
        """Records that the caller holds and the store lacks."""
        problem, evaluator = self._state.problem, self._evaluator
        if not isinstance(evaluator.caller, BatchCaller):
            return np.empty((0, problem.n))
        records = evaluator.caller.unclaimed()
        points = problem.space.coordinates(records[:, : problem.n]) + 0.0
        return records[evaluator.store.ids_of(points) < 0]

    def _has_left_the_journal(self, batch: Floats) -> bool:
        """With other workers the points differ, and its results would be met only by chance."""
        problem = self._state.problem
        recorded = {x.tobytes() for x in self._unclaimed()[:, : problem.n]}
        wanted = {x.tobytes() for x in problem.space.values(batch)}
        self._is_replaying = bool(recorded)
        return not (wanted <= recorded or recorded <= wanted)

    def _adopt_unclaimed(self) -> None:
        problem, evaluator, records = self._state.problem, self._evaluator, self._unclaimed()
        # What lies between two listed values may not come back exactly.
        points = problem.space.coordinates(records[:, : problem.n])
        records = records[(points == np.rint(points))[:, problem.integer].all(axis=1)]
        left = max(evaluator.caller.maxfun - evaluator.nfev, 0)
        adopt_records(problem, evaluator, records[:left], called=True)
