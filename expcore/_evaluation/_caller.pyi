import enum

from expcore._functions._function import Function

class Limit(enum.Enum):
    MAXFUN = 1
    MAXTIME = 2
    F_TARGET = 3
    MEMORY = 4
    MAXNODES = 5

class Stop(BaseException):
    limit: Limit
    def __init__(self, limit: Limit) -> None: ...

class Caller:
    functions: tuple[Function, ...]
    n: int
    width: int
    compiled: bool
    nfev: int
    maxfun: int
    def __init__(
        self, functions: tuple[Function, ...], maxfun: int, maxtime: float = ...
    ) -> None: ...
    @property
    def seconds_left(self) -> float: ...
    def check_clock(self) -> None: ...
