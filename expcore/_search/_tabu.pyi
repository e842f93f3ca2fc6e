from numpy.typing import ArrayLike

from expcore._evaluation._evaluator import Evaluator

class TabuWalk:
    settled: bool
    kicks: int
    def __init__(self, evaluator: Evaluator) -> None: ...
    def restart(
        self, start: int, price_above: ArrayLike | None = None, price_below: ArrayLike | None = None
    ) -> None: ...
    def advance(self, effort: int, until_settled: bool = False) -> None: ...
    @property
    def best(self) -> int: ...

class Moves:
    def __init__(self, evaluator: Evaluator) -> None: ...
