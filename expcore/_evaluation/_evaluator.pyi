from collections.abc import Callable
from enum import IntEnum
from typing import TypeVar

from numpy.typing import ArrayLike

from expcore._base._types import Flags, Floats, Indices
from expcore._domain._polytope import ListedValues, Polytope
from expcore._domain._target import TargetSet
from expcore._evaluation._caller import Caller
from expcore._evaluation._ledger import Ledger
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
    has_gradient: bool
    doubts_fractions: bool
    bad_fraction: int
    seed: int
    starts: list[int]
    alarm_at: int
    on_alarm: Callable[[], None] | None
    draws: list[tuple[int, list[float]]]
    nfail: int
    is_rough: bool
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
        seed: int = 0,
        unordered: Flags | None = None,
        row_kept: Flags | None = None,
        switches: Indices | None = None,
    ) -> None: ...
    def ids(self, points: ArrayLike) -> Indices: ...
    def id(self, x: ArrayLike) -> int: ...
    def submit(self, point: Floats) -> int: ...
    def take(self, entries: Indices, points: Floats, is_usable: Flags) -> None: ...
    def repeat(self, ids: Indices) -> None: ...
    def revise(self, point: int, values: Floats) -> None: ...
    def better(self, a: int, b: int) -> bool: ...
    @property
    def ledger(self) -> Ledger: ...
    @property
    def nfev(self) -> int: ...
    @property
    def best_value(self) -> float: ...
    @property
    def reached_target(self) -> bool: ...
    @property
    def row_scales(self) -> tuple[Floats, Floats]: ...
    def noise(self, sizes: Floats) -> Floats: ...
    def rescale_rows(self, tolerance: Floats, weight: Floats | None = None) -> None: ...
    def fail(self, ids: ArrayLike) -> None: ...
    def with_relax(self, relax: bool, action: Callable[[], _Result]) -> _Result: ...
    def set_box(self, lower: Floats, upper: Floats) -> None: ...

class Merit:
    eps: float
    origin: float
    spread: float
    level: float
    def __init__(self, evaluator: Evaluator, eps: float) -> None: ...
    def at(self, point: int) -> float: ...
    def set_units(self, origin: float, spread: float) -> None: ...
    def set_eps(self, eps: float) -> None: ...
    def follow_incumbent(self) -> bool: ...
    def minimiser(self) -> int: ...

class Sampling(IntEnum):
    MOST_SAMPLES = 512

class RowSamples:
    least_scales: Floats
    tolerance: float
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

def is_penalty_too_weak(
    evaluator: Evaluator, x: int, z: int, eps: float, alpha: float, unit: float
) -> bool: ...
def is_sentinel(value: float, usual: float) -> bool: ...
def called_points(evaluator: Evaluator) -> Indices: ...
def solutions(evaluator: Evaluator) -> Indices: ...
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
