from collections.abc import Callable, Sequence

from expcore._base._types import Floats
from expcore._evaluation._caller import Caller
from expcore._functions._function import Function

class BatchCaller(Caller):
    source: Callable[[Floats, BatchCaller], None] | None
    record: Callable[[bytes], None] | None
    on_poll: Callable[[], None] | None
    on_excuse: Callable[[str], None]
    pool: ThreadPool
    def __init__(
        self,
        functions: tuple[Function, ...],
        maxfun: int,
        maxtime: float,
        stated: int,
        delivered: Sequence[bool],
        thread_count: int = ...,
    ) -> None: ...
    def deliver(self, first: int, values: Floats) -> None: ...
    @property
    def finished(self) -> int: ...
    def flush_all(self) -> None: ...
    def preload(self, rows: Floats) -> None: ...
    def unclaimed(self) -> Floats: ...
    def recall(self, action: Callable[[], object]) -> None: ...

class ThreadPool:
    size: int
    def __init__(self, size: int) -> None: ...
    def serve(self, thread: int) -> None: ...
    def dismiss(self) -> None: ...
