"""Feeds a batch to a pool in order, and delivers each value as soon as it arrives."""

from collections import deque
from concurrent.futures import BrokenExecutor
from typing import Protocol

from expcore._evaluation._batch_caller import BatchCaller
from expcore._evaluation._caller import Stop
from expmip._base._types import Floats
from expmip._hosting._workers._failure import Failure
from expmip._hosting._workers._job import Ended, Outcome, hand_in

POLL_SECONDS = 0.05


class Pool(Protocol):
    """A task is a run of a batch's points, and goes by the index of its first."""

    size: int  # workers
    queues: bool  # whether to hand it a whole batch, rather than a task for each idle worker

    def submit(self, first: int, points: Floats) -> None: ...

    def collect(self) -> list[tuple[int, Outcome]]:
        """Tasks that have ended. It waits for one, but no longer than POLL_SECONDS."""

    def recall(self) -> list[int]:
        """Cancel the tasks that can be, and return them."""


def split(points: Floats, vectorized: bool, workers: int) -> deque[tuple[int, Floats]]:
    """The tasks of a batch: one point each, or a worker's share if `vectorized`."""
    step = -(-len(points) // max(workers, 1)) if vectorized else 1
    return deque((first, points[first : first + step]) for first in range(0, len(points), step))


def dispatch(pool: Pool, vectorized: bool, points: Floats, caller: BatchCaller) -> None:
    try:
        _gather(pool, split(points, vectorized, pool.size), len(points), caller)
    except BrokenExecutor as error:
        raise type(error)(
            "a worker process died. The objective or a constraint may have crashed or run out of "
            "memory. Workers that import the script also need `if __name__ == '__main__':` in it"
        ) from error
    finally:
        pool.recall()


def _gather(pool: Pool, tasks: deque[tuple[int, Floats]], count: int, caller: BatchCaller) -> None:
    pending: dict[int, Floats] = {}
    # An error waits for the points before it, and so is the one that a serial run raises.
    error: BaseException | None = None
    failed_at, is_late = count, False
    while tasks or min(pending, default=count) < failed_at:
        while tasks and (pool.queues or len(pending) < pool.size):
            first, pending[first] = tasks.popleft()
            pool.submit(first, pending[first])
        for first, outcome in pool.collect():
            points = pending.pop(first)
            if isinstance(outcome, Failure):
                if first < failed_at:
                    error, failed_at = outcome.exception(), first
                    tasks = deque(task for task in tasks if task[0] < failed_at)
            elif not (isinstance(outcome, Ended) and len(points) > 1):
                hand_in(caller, first, outcome)
            elif first < failed_at and not is_late:
                # Only single calls can tell which points are at fault.
                tasks.extend((first + k, x[None]) for k, x in enumerate(points))
        if not is_late and (tasks or pending):
            try:
                caller.check_clock()
            except Stop as stop:  # calls under way may finish, as in a serial run
                error, is_late = stop if error is None else error, True
                tasks.clear()
                for first in pool.recall():
                    del pending[first]
    if error is not None:
        raise error
