import enum

from expcore._base._types import Flags, Floats

class PenaltyKind(enum.IntEnum):
    LOG = 0
    POWER = 1

class TargetSet:
    n: int
    is_box: bool
    compiled: bool
    def nearest_to(self, x: Floats) -> Floats: ...
    def penalty_at(self, x: Floats, eps: float) -> float: ...

class Lattice(TargetSet):
    kind: PenaltyKind
    p: float
    def __init__(
        self, integer: Flags, kind: PenaltyKind = ..., p: float = ..., weight: float = ...
    ) -> None: ...
    def slope(self, x: float, eps: float) -> float: ...

class PythonTarget(TargetSet):
    def __init__(self, n: int) -> None: ...
