from contextlib import AbstractContextManager
from typing import Any

from numpy.typing import ArrayLike

from expcore._base._types import Floats

class Function:
    n: int
    outputs: int
    work_size: int
    compiled: bool
    pure: bool
    def values(self, points: ArrayLike) -> Floats: ...

def capsule_contents(capsule: Any) -> tuple[int, int, str]: ...
def real_values(result: Any, label: str, outputs: int | None = None) -> Floats: ...

class PythonFunction(Function):
    fun: Any
    args: tuple
    label: str
    def __init__(self, fun: Any, args: tuple, n: int, outputs: int, label: str) -> None: ...

class JitFunction(PythonFunction):
    def bind(self, address: int, packed_args: int, owner: object) -> None: ...

class CFunction(Function):
    owner: object
    def __init__(
        self, address: int, user_data: int, arity: int, n: int, outputs: int, owner: object
    ) -> None: ...

class PythonApiFunction(CFunction): ...

class LockedFunction(Function):
    def __init__(self, inner: Function, lock: AbstractContextManager[Any]) -> None: ...

class ProbedFunction(Function):
    inner: Function
    def __init__(self, inner: Function, point: Floats, known: Floats) -> None: ...
