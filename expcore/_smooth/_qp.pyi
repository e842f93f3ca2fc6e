from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from expcore._base._types import Flags, Floats

class DualActiveSet:
    def __init__(
        self, hessian: Floats, gradient: Floats, rows: Floats, lower: Floats, upper: Floats
    ) -> None: ...

def solve_qp(
    hessian: Floats,
    gradient: Floats,
    rows: Floats,
    lower: Floats,
    upper: Floats,
    check: Callable[[], object] | None = None,
) -> tuple[Floats, Floats] | None: ...
def solve_miqp(
    hessian: Floats,
    gradient: Floats,
    rows: Floats,
    lower: Floats,
    upper: Floats,
    integer: Flags,
    excluded: Floats,
    gap: float,
    most_nodes: int,
) -> tuple[Floats | None, bool, int]: ...

_Floats = NDArray[np.float64]

def trust_step(
    hessian: _Floats,
    gradient: _Floats,
    pull: _Floats,
    slopes: _Floats,
    lower: _Floats,
    upper: _Floats,
    low: _Floats,
    high: _Floats,
    check: Callable[[], object],
) -> tuple[_Floats, _Floats] | None: ...

class Curvature:
    def __init__(self, functions: int, n: int) -> None: ...
    def set_pattern(self, pattern: Flags) -> None: ...
    def update(self, step: Floats, change: Floats, unit: Floats) -> None: ...
    def combined(self, weights: Floats) -> Floats: ...
