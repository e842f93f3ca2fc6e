from collections.abc import Callable
from contextlib import AbstractContextManager
from enum import IntEnum
from typing import Any

from numpy.typing import ArrayLike

from expcore._base._types import Floats

class Function:
    n: int
    outputs: int
    work_size: int
    compiled: bool
    pure: bool
    @property
    def parts(self) -> tuple[Function, ...]: ...
    def any_values(self, x: Floats) -> Floats: ...
    def values(self, points: ArrayLike) -> Floats: ...

class ErrorKind(IntEnum):
    CAUGHT = 1
    AT_FRACTION = 2

def is_caught(value: float) -> bool: ...
def capsule_contents(capsule: Any) -> tuple[int, int, str]: ...
def as_array(result: Any) -> Any: ...
def real_values(result: Any, label: str, outputs: int | None = None) -> Floats: ...

class PythonFunction(Function):
    fun: Any
    args: tuple
    label: str
    classify: Callable[[Floats, BaseException], ErrorKind | None] | None
    reader: Callable[[Any], Floats] | None
    def __init__(
        self,
        fun: Any,
        args: tuple,
        n: int,
        outputs: int,
        label: str,
        classify: Callable[[Floats, BaseException], ErrorKind | None] | None = None,
        reader: Callable[[Any], Floats] | None = None,
    ) -> None: ...

class JitFunction(PythonFunction):
    def bind(self, address: int, packed_args: int, owner: object) -> None: ...

class CFunction(Function):
    owner: object
    def __init__(
        self, address: int, user_data: int, arity: int, n: int, outputs: int, owner: object
    ) -> None: ...

class PythonApiFunction(CFunction): ...

class WithGradient(Function):
    def __init__(self, value: Function, gradient: Function) -> None: ...

class LockedFunction(Function):
    def __init__(self, inner: Function, lock: AbstractContextManager[Any]) -> None: ...
