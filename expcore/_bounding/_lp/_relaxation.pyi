from collections.abc import Callable

from expcore._base._types import Floats
from expcore._bounding._cutting._cuts import CutPool

class Relaxation:
    pool: CutPool
    z: Floats | None
    solves: int
    failures: int
    def __init__(
        self,
        pool: CutPool,
        cost: Floats,
        other: Callable[[Floats, Floats], tuple[float, Floats | None, Floats]],
        check_clock: Callable[[], None],
    ) -> None: ...
    def set_cost(self, cost: Floats) -> None: ...
    def work(self) -> int: ...
    def move_to(self, box: Floats) -> None: ...
    def solve(self, box: Floats, cutoff: float) -> float: ...
    def write_tableau_row(self, j: int, multiples: Floats) -> bool: ...
