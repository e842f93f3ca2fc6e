import enum

from expcore._base._types import Floats
from expcore._evaluation._caller import Caller
from expcore._partitioning._partition import Partition

class DirectStatus(enum.IntEnum):
    EXHAUSTED = -6
    RUNNING = 0
    MAXFUN = 1
    MAXITER = 2
    F_MIN = 3
    VOL_TOL = 4
    LEN_TOL = 5

def plain_box(bounds: object) -> tuple[Floats, Floats] | None: ...
def is_finite_box(lower: Floats, upper: Floats) -> bool: ...

class Direct(Partition):
    fun: float
    nit: int
    def configure(
        self,
        caller: Caller,
        eps: float,
        f_enough: float,
        vol_tol: float,
        len_tol: float,
        stretches: int = 0,
    ) -> None: ...
    @property
    def x(self) -> Floats: ...
    def advance(self, last_iteration: int) -> int: ...

COMPACT_VARIABLES: int

class CompactDirect(Direct):
    def __init__(
        self, lower: Floats, upper: Floats, by_longest_side: bool = ..., all_ties: bool = ...
    ) -> None: ...
