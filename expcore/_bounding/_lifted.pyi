from collections.abc import Sequence

from numpy.typing import ArrayLike

from expcore._base._types import Floats

class Lifted:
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
