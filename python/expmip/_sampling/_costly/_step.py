"""Step 1 under ``costly=True``: the surrogates take most of the evaluations, one at a time."""

import math
from collections.abc import Callable

from expmip._base._types import Floats
from expmip._exp._state import RunState
from expmip._sampling._costly._search import SurrogateSearch
from expmip._sampling._partition_step import PartitionStep, Share
from expmip._sampling._searches import Searches

_PARTITION_SHARE, _PARTITION_TURN = 0.04, 2
# Past so many evaluations, the surrogates' share is this over their number. The usual searches get
# the rest, as they need no fit and gain more digits.
_HANDOVER = 500
_GRADIENT_SHARE = 0.5  # theirs at least, with a gradient: the surrogates are fitted to values alone
# In a row, by keep_feasible. The partition then looks for a point, or finds that none is left.
_MOST_REFUSED = 30


class Surrogates:
    """They outlast a Step 1, and also propose points for workers that would be idle."""

    def __init__(self, state: RunState, outstanding: Callable[[], Floats]) -> None:
        self._outstanding = outstanding
        self._search = SurrogateSearch(state.problem, state.evaluator, outstanding)

    def propose(self) -> Floats | None:
        return self._search.propose()

    def step_one(self, state: RunState, searches: Searches) -> "CostlyStep":
        if self._search.problem.invented is not state.problem.invented:  # the box has grown
            self._search = SurrogateSearch(state.problem, state.evaluator, self._outstanding)
        return CostlyStep(state, searches, self._search)


class CostlyStep(PartitionStep):
    def __init__(self, state: RunState, searches: Searches, search: SurrogateSearch) -> None:
        super().__init__(state, searches)
        self.has_long_turns, self._search = True, search
        self._refused = 0
        self._share = Share(_PARTITION_SHARE, _PARTITION_TURN, state.evaluator.nfev)
        self._handed_over = self._owed(state.evaluator.nfev)

    def rounded(self, point: int) -> int | None:
        """Restoring a whole point would take differences, and the surrogates mend it for less."""
        return super().rounded(point) if self._state.evaluator.store.is_fractional(point) else None

    def _spend(self, effort: int) -> None:
        evaluator, search = self._state.evaluator, self._search
        while effort > 0 and not self._exhausted:
            before = evaluator.nfev
            if self._handed_over + self._least_effort < self._owed(before):
                super()._spend(self._least_effort)
                self._handed_over += max(evaluator.nfev - before, self._least_effort)
            elif self._share.is_due(before):
                self.advance(1)
                self._share.take()
            elif self._refused < _MOST_REFUSED and (x := search.propose()) is not None:
                evaluator.ids(x)
                search.receive()
                self._refused = self._refused + 1 if evaluator.nfev == before else 0
            else:
                self.advance(effort)
                self._refused *= evaluator.nfev == before
                return
            effort -= max(evaluator.nfev - before, 1)

    def _owed(self, evaluations: int) -> float:
        """How many of them the usual searches should have had."""
        least = _GRADIENT_SHARE * evaluations * self._state.evaluator.has_gradient
        if evaluations <= _HANDOVER:
            return least
        return max(least, evaluations - _HANDOVER * (1 + math.log(evaluations / _HANDOVER)))
