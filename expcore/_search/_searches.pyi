from collections.abc import Callable

from expcore._base._types import Floats
from expcore._evaluation._evaluator import Evaluator
from expcore._search._search import Search, Starts
from expcore._smooth._local import LocalSolver

class Multistart(Search):
    def __init__(self, solver: LocalSolver, starts: Starts, eps_floor: float) -> None: ...

class MilpMoves(Search):
    def __init__(self, solver: LocalSolver, by_highs: Callable[..., Floats | None]) -> None: ...

class Stencil(Search):
    def __init__(self, evaluator: Evaluator) -> None: ...

class LineSearch(Search):
    def __init__(self, evaluator: Evaluator) -> None: ...

class ChoiceMoves(Search):
    def __init__(self, evaluator: Evaluator, solver: LocalSolver | None) -> None: ...
