from collections.abc import Callable

from expcore._base._types import Floats
from expcore._evaluation._evaluator import Evaluator, Merit
from expcore._functions._tape import Tape

class RowRounding:
    def __init__(
        self, evaluator: Evaluator, by_highs: Callable[[list[float]], Floats | None]
    ) -> None: ...
    def rounded(self, x: Floats) -> Floats | None: ...

class LocalSolver:
    rounding: RowRounding
    def __init__(
        self,
        merit: Merit,
        rounding: RowRounding,
        jacobians: tuple[Tape | Callable[[Floats], Floats | None] | None, ...],
    ) -> None: ...
    def polish_incumbent(self) -> None: ...
    def solve_at(self, z: Floats, cutoff: float, again: bool) -> None: ...
    def restored(self, point: int) -> int: ...
