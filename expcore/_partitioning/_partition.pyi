from expcore._base._types import Flags, Floats

class Partition:
    n: int
    count: int
    live: int
    def __init__(
        self,
        lower: Floats,
        upper: Floats,
        integer: Flags | None = None,
        by_longest_side: bool = False,
        one_side: bool = False,
        all_ties: bool = False,
    ) -> None: ...
    def rectangles(self) -> tuple[Floats, Floats, Floats]: ...
