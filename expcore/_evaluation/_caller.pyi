from expcore._functions._function import Function

class Stop(BaseException): ...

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
