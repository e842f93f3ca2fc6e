from expcore._base._types import Floats
from expcore._bounding._lifted import Lifted

class Propagator:
    cutoff: float
    work: int
    def __init__(self, lifted: Lifted) -> None: ...
    def tighten(self, box: Floats) -> bool: ...
