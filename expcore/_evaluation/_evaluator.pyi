from collections.abc import Callable
from typing import TypeVar

from numpy.typing import ArrayLike

from expcore._base._types import Floats, Indices
from expcore._domain._polytope import ListedValues, Polytope
from expcore._domain._target import TargetSet
from expcore._evaluation._caller import Caller
from expcore._evaluation._store import Store

_Result = TypeVar("_Result")

class Evaluator:
    caller: Caller
    store: Store
    polytope: Polytope
    target: TargetSet
    listed: ListedValues | None
    box: tuple[Floats, Floats]
    n: int
    m: int
    relax: bool
    compiled: bool
    best: int
    requests: int
    lattice_points: int
    failures: int
    judged: int
    def __init__(
        self,
        caller: Caller,
        target: TargetSet,
        polytope: Polytope,
        box: tuple[Floats, Floats],
        row_bounds: tuple[Floats, Floats],
        row_tolerance: Floats,
        relax: bool,
        f_target: float = ...,
        listed: ListedValues | None = None,
    ) -> None: ...
    def ids(self, points: ArrayLike) -> Indices: ...
    def id(self, x: ArrayLike) -> int: ...
    def better(self, a: int, b: int) -> bool: ...
    @property
    def nfev(self) -> int: ...
    @property
    def best_value(self) -> float: ...
    @property
    def reached_target(self) -> bool: ...
    @property
    def row_scales(self) -> tuple[Floats, Floats]: ...
    def rescale_rows(self, tolerance: Floats, weight: Floats) -> None: ...
    def whole_points(self) -> Indices: ...
    def rivals(self) -> Indices: ...
    def with_relax(self, relax: bool, action: Callable[[], _Result]) -> _Result: ...
    def set_box(self, lower: Floats, upper: Floats) -> None: ...

class Merit:
    eps: float
    origin: float
    spread: float
    level: float
    def __init__(self, evaluator: Evaluator, eps: float) -> None: ...
    def at(self, point: int) -> float: ...
    def scaled_at(self, point: int) -> float: ...
    def set_units(self, origin: float, spread: float) -> None: ...
    def set_eps(self, eps: float) -> None: ...
    def follow_incumbent(self) -> bool: ...
    def minimiser(self) -> int: ...
