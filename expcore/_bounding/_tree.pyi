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
    def work(self) -> int: ...
    def move_to(self, box: Floats) -> None: ...
    def solve(self, box: Floats, cutoff: float) -> float: ...

class GlobalCuts:
    kept: int
    def __init__(self, pool: CutPool, root: Floats) -> None: ...
    def separate(self, z: Floats, most: int, least_depth: float) -> int: ...
    def keep_only(self, longest: int) -> None: ...

class Node:
    box: Floats
    bound: float
    depth: int

class Bounder:
    formulation: Any
    root: Floats
    propagator: Propagator
    lp: Relaxation
    cuts: GlobalCuts
    z: Floats
    cutoff: float
    enough: float
    def __init__(
        self,
        formulation: Any,
        root: Floats,
        propagator: Propagator,
        lp: Relaxation,
        separators: tuple[Envelopes, AlphaCuts, AlphaCuts, GlobalCuts],
        has_leeway: bool,
    ) -> None: ...
    def set_leeway(self, has_leeway: bool) -> None: ...
    def separate(self, z: Floats, box: Floats) -> int: ...
    def solve(self, box: Floats) -> float: ...

class RootCuts:
    def __init__(self, bounder: Bounder, check_clock: Callable[[], None]) -> None: ...
    def separate(self) -> int: ...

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
        box: Floats | None,
        depth: int,
    ) -> None: ...
    def begin_anew(self) -> None: ...
    def advance(self) -> None: ...
    def _relax(self, node: Node) -> bool: ...
