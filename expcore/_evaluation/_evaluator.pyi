from collections.abc import Callable
from enum import IntEnum
from typing import TypeVar

from numpy.typing import ArrayLike

from expcore._base._types import Flags, Floats, Indices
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
    doubts_fractions: bool
    bad_fraction: int
    seed: int
    starts: list[int]
    unordered: Flags
    row_kept: Flags
    alarm_at: int
    on_alarm: Callable[[], None] | None
    on_pause: Callable[[], None] | None
    nfail: int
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
    def adopt(self, points: Floats, values: Floats, called: bool) -> list[int]: ...
    def better(self, a: int, b: int) -> bool: ...
    @property
    def nfev(self) -> int: ...
    @property
    def best_value(self) -> float: ...
    @property
    def reached_target(self) -> bool: ...
    @property
    def row_scales(self) -> tuple[Floats, Floats]: ...
    def rescale_rows(self, tolerance: Floats, weight: Floats | None = None) -> None: ...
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
    def distance(self, a: int, b: int, exponent: float) -> float: ...
    def set_units(self, origin: float, spread: float) -> None: ...
    def set_eps(self, eps: float) -> None: ...
    def follow_incumbent(self) -> bool: ...
    def minimiser(self) -> int: ...

class Sampling(IntEnum):
    MOST_SAMPLES = 512

class RowSamples:
    count: int
    def __init__(
        self, evaluator: Evaluator, integer: Flags, is_lattice: bool, tolerance: float
    ) -> None: ...
    def set_fair(self, points: Floats, rows: Floats) -> None: ...
    def misses(self, rows: Floats) -> Floats: ...
    def guessed_tolerances(self) -> Floats: ...
    def tolerances(
        self, around: Floats | None, residue_level: Callable[[Floats], float]
    ) -> Floats: ...
    def in_doubt(
        self,
        real: Floats,
        suspects: set[int],
        error_of_tiny_row: Callable[[int, Floats, float, float], float],
    ) -> Indices: ...

def called_points(evaluator: Evaluator) -> Indices: ...
def improvements(evaluator: Evaluator) -> list[tuple[int, float]]: ...
def guessed_weights(evaluator: Evaluator) -> Floats: ...
def is_residue(value: float) -> bool: ...
def drop_rounding(values: Floats, centre: float, work: Floats) -> None: ...
def finest_change(values: Floats, centre: float, work: Floats) -> float: ...
def sampled_scale(
    values: Floats,
    distances: Floats,
    fair: int,
    lower: float,
    upper: float,
    centre: float,
    level: float,
    work: Floats,
) -> float: ...
def spread_of(values: Floats) -> tuple[float, float]: ...
