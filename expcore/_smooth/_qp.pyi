from expcore._base._types import Flags, Floats

def solve_miqp(
    hessian: Floats,
    gradient: Floats,
    rows: Floats,
    lower: Floats,
    upper: Floats,
    integer: Flags,
    excluded: Floats,
    gap: float,
    arithmetic: float,
) -> tuple[list[float] | None, bool]: ...
def convexified(hessian: Floats, unit: Floats) -> list[float]: ...
