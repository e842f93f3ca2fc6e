from collections.abc import Sequence
from typing import Any

from expcore._evaluation._evaluator import Evaluator, Merit
from expcore._partitioning._penalised_partition import PenalisedPartition

class Scheduler:
    def __init__(
        self, evaluator: Evaluator, free: int, partition: Any, searches: Sequence[Any]
    ) -> None: ...
    def spend(self, effort: int) -> None: ...

class Starts:
    def __init__(self, merit: Merit, partition: PenalisedPartition) -> None: ...
    def next(self) -> int: ...

class Search:
    name: str
    weight: float
    def advance(self, effort: int) -> None: ...
