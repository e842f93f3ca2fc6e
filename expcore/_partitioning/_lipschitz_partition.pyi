from expcore._base._types import Flags, Floats
from expcore._evaluation._evaluator import Evaluator, Merit
from expcore._partitioning._penalised_partition import PenalisedPartition

class LipschitzPartition(PenalisedPartition):
    least_discarded: float
    def __init__(
        self, evaluator: Evaluator, merit: Merit, integer: Flags, lipschitz: Lipschitz
    ) -> None: ...
    def least_bound(self) -> float: ...
    def reconsider(self) -> None: ...

class Lipschitz:
    holds: bool
    witness: int
    other_witness: int
    def __init__(
        self,
        evaluator: Evaluator,
        slopes: Floats,
        euclidean: bool,
        box: tuple[Floats, Floats],
        rounded: Flags,
    ) -> None: ...
    def audit(self) -> None: ...
    def is_credible(self) -> bool: ...
