import enum

from expcore._functions._function import Function

class Limit(enum.Enum):
    MAXFUN = 1
    MAXTIME = 2
    F_TARGET = 3
    MEMORY = 4
    MAXNODES = 5
    CALLBACK = 6
    FRACTION = 7
    RESTART = 8

class Stop(BaseException):
    limit: Limit
    def __init__(self, limit: Limit) -> None: ...

class Caller:
    functions: tuple[Function, ...]
    n: int
    width: int
    compiled: bool
    has_gates: bool
    nfev: int
    maxfun: int
    def __init__(
        self, functions: tuple[Function, ...], maxfun: int, maxtime: float = ...
    ) -> None: ...
    @property
    def seconds_left(self) -> float: ...
    def make_gate(self, function: int) -> None: ...
    def check_clock(self) -> None: ...
