from collections.abc import Callable

from expcore._base._types import Floats
from expcore._evaluation._evaluator import Evaluator
from expcore._functions._tape import Tape
from expcore._search._search import Search

class PenaltyPath(Search):
    weight: float
    turn: int
    lead: int
    patience: int
    unit: float
    eps: float
    point: int
    rounded: int
    paths: int
    def __init__(
        self,
        evaluator: Evaluator,
        jacobians: tuple[Tape | Callable[[Floats], Floats | None] | None, ...],
        eps: float,
        alpha: float,
        is_warm: bool,
    ) -> None: ...
    def advance(self, effort: int, until: float = 0) -> None: ...
