"""Step 1 under ``costly=True``: the surrogates take most of the evaluations, one at a time."""

from collections.abc import Callable

from expmip._base._types import Floats
from expmip._exp._state import RunState
from expmip._sampling._costly._search import SurrogateSearch
from expmip._sampling._partition_step import PartitionStep
from expmip._sampling._searches import Searches

# Past so many evaluations, the surrogates' share is this over their number. The usual searches get
# the rest, as they need no fit and gain more digits.
_HANDOVER = 500
_GRADIENT_SHARE = 0.5  # theirs at least, with a gradient: the surrogates are fitted to values alone
# In a row, by keep_feasible. The others then look for a point, or find that none is left.
_MOST_REFUSED = 30


class Surrogates:
    """A search that outlasts a Step 1, and also proposes points for workers that would be idle."""

    name, weight, turn = "surrogates", 0.0, 1

    def __init__(self, state: RunState, outstanding: Callable[[], Floats]) -> None:
        self._state, self._evaluator, self._outstanding = state, state.evaluator, outstanding
        self._search = SurrogateSearch(state.problem, state.evaluator, outstanding)
        self._refused, self._refused_at = 0, -1  # in a row, and at which nfev

    @property
    def least_share(self) -> float:
        evaluations = self._evaluator.nfev
        if self._refused >= _MOST_REFUSED and self._refused_at == evaluations:
            return 0
        most = 1 - _GRADIENT_SHARE * self._evaluator.has_gradient
        return min(most, _HANDOVER / max(evaluations, 1))

    def propose(self) -> Floats | None:
        problem = self._state.problem
        if self._search.problem.invented is not problem.invented:  # the box has grown
            self._search = SurrogateSearch(problem, self._evaluator, self._outstanding)
        return self._search.propose()

    def advance(self, effort: int) -> None:
        before = self._evaluator.nfev
        if (x := self.propose()) is not None:
            self._evaluator.ids(x)
            self._search.receive()
        in_a_row = self._refused + 1 if self._refused_at == before else 1
        self._refused, self._refused_at = _MOST_REFUSED if x is None else in_a_row, before


class CostlyStep(PartitionStep):
    def __init__(self, state: RunState, searches: Searches, surrogates: Surrogates) -> None:
        super().__init__(state, lambda *tools: [surrogates, *searches(*tools)])

    def rounded(self, point: int) -> int | None:
        """Restoring a whole point would take differences, and the surrogates mend it for less."""
        return super().rounded(point) if self._state.evaluator.store.is_fractional(point) else None
