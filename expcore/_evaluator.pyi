from numpy.typing import ArrayLike

from expcore._caller import Caller
from expcore._listed import ListedValues
from expcore._polytope import Polytope
from expcore._store import Store
from expcore._target import TargetSet
from expmip._types import Floats, Indices

class Evaluator:
    caller: Caller
    store: Store
    polytope: Polytope
    target: TargetSet
    listed: ListedValues | None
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
    def rivals(self) -> Indices: ...
    def set_relax(self, relax: bool) -> None: ...
    def set_box(self, lower: Floats, upper: Floats) -> None: ...
