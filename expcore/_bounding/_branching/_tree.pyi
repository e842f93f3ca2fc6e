from typing import Any

from expcore._base._types import Floats
from expcore._bounding._cutting._cuts import GlobalCuts, Separator
from expcore._bounding._lp._relaxation import Relaxation
from expcore._bounding._propagation import Propagator

class Node:
    box: Floats
    bound: float
    depth: int

class Bounder:
    formulation: Any
    root: Floats
    propagator: Propagator
    lp: Relaxation
    tangents: tuple[Separator, ...]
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
        tangents: tuple[Separator, ...],
        cuts: GlobalCuts,
        has_leeway: bool,
    ) -> None: ...
    def set_leeway(self, has_leeway: bool) -> None: ...
    def separate(self, z: Floats, box: Floats) -> int: ...
    def solve(self, box: Floats) -> float: ...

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
    def restart(self) -> None: ...
    def advance(self) -> None: ...
    def _relax(self, node: Node) -> bool: ...
