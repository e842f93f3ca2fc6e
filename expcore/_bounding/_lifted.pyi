from collections.abc import Sequence

from numpy.typing import ArrayLike

from expcore._base._types import Floats
from expcore._functions._tape import Tape

class Jumps:
    def __init__(
        self,
        tape: Tape,
        slack: ArrayLike,
        column: ArrayLike,
        inputs: Sequence[Sequence[int]],
        operations: Sequence[Sequence[int]],
    ) -> None: ...

class Lifted:
    jumps: Jumps | None
    n: int
    columns: int
    rows: int
    def __init__(
        self,
        op: ArrayLike,
        left: ArrayLike,
        right: ArrayLike,
        exponent: ArrayLike,
        integral: ArrayLike,
        lists: Sequence[ArrayLike],
        matrix: tuple[ArrayLike, ArrayLike, ArrayLike],
        row_range: ArrayLike,
        is_exact: ArrayLike,
    ) -> None: ...
    def split(self, j: int, lo: float, at: float, hi: float) -> tuple[float, float]: ...
    def leaves_the_floats(self, box: Floats) -> bool: ...
