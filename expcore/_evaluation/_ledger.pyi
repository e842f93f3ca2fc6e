from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from enum import IntEnum
from typing import Any

from numpy.typing import ArrayLike, NDArray

from expcore._base._types import Floats
from expcore._evaluation._caller import Caller
from expcore._functions._function import Function

HEAD: list[tuple[str, str]]

class State(IntEnum):
    PENDING = 0
    DONE = 1
    FAILED = 2
    REFUSED = 3

class Origin(IntEnum):
    SEARCH = 0
    SPARE = 1
    REPEAT = 2
    KNOWN = 3

class Need(IntEnum):
    UNTIL_REPLAYED = 0
    UNTIL_TAKEN = 1
    ALWAYS = 2

class Ledger:
    next_id: int
    charged: int
    reasons: dict[int, str]
    tally: Counter[str]
    def __init__(self, n: int, width: int) -> None: ...
    @property
    def entries(self) -> NDArray[Any]: ...
    @property
    def has_untaken(self) -> bool: ...
    def points(self, entries: Collection[int]) -> Floats: ...
    def values(self, entries: ArrayLike) -> Floats: ...
    def pending_at(self, x: Floats) -> int: ...
    def pending(self, entries: Iterable[int]) -> list[int]: ...
    def append(self, points: Floats, origin: Origin) -> list[int]: ...
    def complete(
        self,
        entries: Sequence[int],
        parts: Iterable[tuple[int, Floats]],
        rows: int,
        reason: str = ...,
        start: float = ...,
        end: float = ...,
    ) -> None: ...
    def events(self, entries: Iterable[int]) -> list[tuple[bytes, str | None]]: ...
    def recount(self) -> None: ...
    def widen(self, repeats: Sequence[int]) -> None: ...

class LedgerCaller(Caller):
    ledger: Ledger
    source: Callable[[list[int], bool], None] | None
    on_record: Callable[[list[int]], None] | None
    on_poll: Callable[[], None] | None
    pool: ThreadPool
    def __init__(
        self,
        functions: tuple[Function, ...],
        maxfun: int,
        maxtime: float,
        own_functions: int,
        ledger: Ledger,
        need: Need,
        last_reason: Callable[[], str],
        thread_count: int = ...,
    ) -> None: ...
    def flush_all(self) -> None: ...
    def call(self, entries: Sequence[int]) -> None: ...
    @property
    def finished(self) -> int: ...

class ThreadPool:
    size: int
    def __init__(self, size: int) -> None: ...
    def serve(self, thread: int) -> None: ...
    def dismiss(self) -> None: ...
