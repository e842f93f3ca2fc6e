from expcore._base._types import Flags, Floats

class Polytope:
    n: int
    rows: int
    has_kept: bool
    def __init__(
        self,
        by_rows: tuple,
        by_columns: tuple,
        lower: Floats,
        upper: Floats,
        tolerance: Floats,
        blur: Floats,
        weight: Floats,
        kept: Flags,
        integer: Flags,
    ) -> None: ...
    def tightened(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats] | None: ...
    def allowances(self, x: Floats) -> Floats: ...
    def contains(self, x: Floats) -> bool: ...

class Projector:
    def __init__(self, polytope: Polytope) -> None: ...
    def projected(
        self, x: Floats, low: Floats, high: Floats, whole: bool = False
    ) -> Floats | None: ...

class ListedValues:
    def __init__(
        self, lists: dict[int, Floats], integer: Flags, rows: Polytope | None = None, bent: int = 0
    ) -> None: ...
    def values(self, x: Floats) -> Floats: ...
    def repaired(self, x: Floats, low: Floats, high: Floats) -> Floats | None: ...
