from expmip._types import Flags, Floats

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
