from expcore._base._types import Flags, Floats, Indices
from expcore._functions._tape import Tape

def narrow_box(
    lower: Floats,
    upper: Floats,
    integer: Flags,
    start: Indices,
    columns: Indices,
    values: Floats,
    tape: Tape,
    row_lower: Floats,
    row_upper: Floats,
    tolerance: float,
    covers_all: bool,
) -> bool: ...
