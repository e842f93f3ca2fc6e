from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from expcore._base._types import Flags, Floats
from expcore._bounding._lifted import Lifted
from expcore._bounding._propagation import Propagator

class CutPool:
    fixed: int
    rows: int
    start: memoryview
    row_range: memoryview
    column: memoryview
    value: memoryview
    serial: memoryview
    region: memoryview
    leak: float
    finite_part: float
    tolerance: memoryview
    withheld: float
    releases: int
    def __init__(
        self, lifted: Lifted, rows: ArrayLike, unit: ArrayLike, tolerance: ArrayLike | None = None
    ) -> None: ...
    def limit_objective(self, cutoff: float) -> None: ...
    def export(
        self, first: int
    ) -> tuple[Floats, Floats, NDArray[np.int32], NDArray[np.int32], Floats]: ...
    def purge(self, box: Floats, patience: int) -> None: ...
    def bound(self, cost: Floats, duals: Floats, box: Floats) -> float: ...
    def release_for_ray(self) -> bool: ...
    def leaking(self, box: Floats) -> Flags: ...
    def tighten(self, box: Floats, cutoff: float) -> float: ...

class Separator:
    def __init__(self, pool: CutPool, sides: NDArray[np.uint8], root: Floats) -> None: ...
    def separate(self, z: Floats, box: Floats, renew: bool = False) -> int: ...

class Envelopes(Separator): ...

class Term:
    column: int
    def __init__(self, lifted: Lifted, steps: Sequence[int], curvature: int) -> None: ...

class AlphaCuts(Separator):
    def __init__(
        self, pool: CutPool, terms: list[Term], sides: NDArray[np.uint8], root: Floats
    ) -> None: ...
    def hessian(self, term: Term, box: Floats) -> Floats | None: ...

class SliceCuts(AlphaCuts): ...

class GlobalCuts(Separator):
    kept: int
    def keep_only(self, longest: int) -> None: ...

class RootCuts:
    def __init__(
        self,
        cuts: GlobalCuts,
        tangents: tuple[Separator, ...],
        propagator: Propagator,
        lp_rows: list[int],
        check_clock: Callable[[], None],
    ) -> None: ...
    def separate(self, point: Floats, write_tableau_row: Callable[[int, Floats], bool]) -> int: ...
