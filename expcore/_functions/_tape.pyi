from enum import IntEnum

from numpy.typing import ArrayLike

from expcore._base._types import Floats
from expcore._functions._function import Function

class Op(IntEnum):
    VARIABLE = 0
    CONSTANT = 1
    ADD = 2
    SUB = 3
    MUL = 4
    DIV = 5
    POWC = 6
    POW = 7
    MIN = 8
    MAX = 9
    ATAN2 = 10
    NEG = 11
    ABS = 12
    EXP = 13
    LOG = 14
    SIN = 15
    COS = 16
    TAN = 17
    ASIN = 18
    ACOS = 19
    ATAN = 20
    SINH = 21
    COSH = 22
    TANH = 23
    ASINH = 24
    ACOSH = 25
    ATANH = 26
    LOG1P = 27
    EXPM1 = 28
    SOFTPLUS = 29
    LOG10 = 30
    STEP = 31
    FLOOR = 32
    ROUND = 33
    GATE = 34

def operate(op: int, a: float, b: float) -> float: ...

class Tape(Function):
    size: int
    first_operation: int
    op: memoryview
    left: memoryview
    right: memoryview
    constant: memoryview
    roots: memoryview
    def __init__(
        self,
        n: int,
        op: ArrayLike,
        left: ArrayLike,
        right: ArrayLike,
        constant: ArrayLike,
        roots: ArrayLike,
    ) -> None: ...
    def forgo_avx2(self) -> None: ...
    def __call__(self, x: ArrayLike) -> Floats: ...
    def jacobian(self, x: ArrayLike) -> Floats: ...
