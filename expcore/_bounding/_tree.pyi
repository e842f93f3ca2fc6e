from collections.abc import Callable
from typing import Any

from expcore._base._types import Floats
from expcore._bounding._cuts import AlphaCuts, CutPool, Envelopes
from expcore._bounding._propagation import Propagator

class Relaxation:
    pool: CutPool
    z: Floats | None
    solves: int
    failures: int
    def __init__(
        self,
        pool: CutPool,
        cost: Floats,
        other: Callable[[Floats, Floats], tuple[float, Floats | None, Floats]],
        check_clock: Callable[[], None],
    ) -> None: ...
    def set_cost(self, cost: Floats) -> None: ...
    def move_to(self, box: Floats) -> None: ...
    def solve(self, box: Floats, cutoff: float) -> float: ...

class Node:
    box: Floats
    bound: float
    depth: int

class Bounder:
    formulation: Any
    root: Floats
    propagator: Propagator
    lp: Relaxation
    cutoff: float
    enough: float
    def __init__(
        self,
        formulation: Any,
        root: Floats,
        propagator: Propagator,
        lp: Relaxation,
        separators: tuple[Envelopes, AlphaCuts, AlphaCuts],
        has_leeway: bool,
    ) -> None: ...
    def set_leeway(self, has_leeway: bool) -> None: ...
    def separate(self, z: Floats, box: Floats) -> int: ...

class Brancher:
    def __init__(self, bounder: Bounder) -> None: ...

class Enumeration:
    def __init__(self, propagator: Propagator) -> None: ...

class BoxTree:
    bounder: Bounder
    nodes: int
    bound: float
    finished: bool
    stored_bytes: int
    def __init__(
        self,
        bounder: Bounder,
        brancher: Brancher,
        enumeration: Enumeration,
        candidates: Any,
        is_empty: bool,
    ) -> None: ...
    def advance(self) -> None: ...
    def _relax(self, node: Node) -> bool: ...
