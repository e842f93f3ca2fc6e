from numpy.typing import ArrayLike

from expcore._evaluation._evaluator import Evaluator
from expcore._search._search import Search
from expcore._smooth._local import LocalSolver

class TabuWalk(Search):
    def __init__(self, evaluator: Evaluator) -> None: ...
    def restart(
        self, start: int, price_above: ArrayLike | None = None, price_below: ArrayLike | None = None
    ) -> None: ...
    @property
    def best(self) -> int: ...

class LatticeSearch(Search):
    def __init__(self, evaluator: Evaluator) -> None: ...

class PricedWalk(Search):
    def __init__(self, evaluator: Evaluator, solver: LocalSolver | None) -> None: ...
