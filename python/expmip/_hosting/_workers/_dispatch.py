"""Feeds a batch to a pool in order, and delivers each value as soon as it arrives."""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from typing import Protocol

from expcore._evaluation._caller import Stop
from expmip._base._types import Floats
from expmip._hosting._workers._failure import Failure
from expmip._hosting._workers._job import Deliver, Ended, Reply, hand_in

POLL_SECONDS = 0.05


class Pool(Protocol):
    """A task is a run of a batch's points, and goes by the index of its first."""

    size: int  # workers
    queues: bool  # whether to hand it a whole batch, rather than a task for each idle worker

    def submit(self, first: int, points: Floats) -> None: ...

    def collect(self) -> list[tuple[int, Reply]]:
        """Tasks that have ended. It waits for one, but no longer than POLL_SECONDS."""

    def recall(self) -> list[int]:
        """Cancel the tasks that can be, and return them."""


def split(points: Floats, vectorized: bool, workers: int) -> deque[tuple[int, Floats]]:
    """The tasks of a batch: one point each, or a worker's share if `vectorized`."""
    step = -(-len(points) // max(workers, 1)) if vectorized else 1
    return deque((first, points[first : first + step]) for first in range(0, len(points), step))


def dispatch(
    pool: Pool, vectorized: bool, points: Floats, deliver: Deliver, check_clock: Callable[[], None]
) -> None:
    try:
        _gather(pool, split(points, vectorized, pool.size), deliver, check_clock)
    except BrokenExecutor as error:
        raise type(error)(
            "a worker process died. The objective or a constraint may have crashed or run out of "
            "memory. Workers that import the script also need `if __name__ == '__main__':` in it"
        ) from error
    finally:
        pool.recall()


def _gather(
    pool: Pool, tasks: deque[tuple[int, Floats]], deliver: Deliver, check_clock: Callable[[], None]
) -> None:
    count = sum(len(points) for _, points in tasks)
    pending: dict[int, Floats] = {}
    sent_at = {}
    # An error waits for the points before it, and so is the one that a serial run raises.
    error: BaseException | None = None
    failed_at, is_late = count, False
    while tasks or min(pending, default=count) < failed_at:
        while tasks and (pool.queues or len(pending) < pool.size):
            first, pending[first] = tasks.popleft()
            sent_at[first] = time.time()
            pool.submit(first, pending[first])
        for first, reply in pool.collect():
            points = pending.pop(first)
            if isinstance(reply, Failure):
                if first < failed_at:
                    error, failed_at = reply.exception(), first
                    tasks = deque(task for task in tasks if task[0] < failed_at)
            elif not isinstance(reply, Ended):
                hand_in(deliver, first, reply)
            elif len(points) == 1:
                deliver(first, reply.outcome._replace(start=sent_at[first]))
            elif first < failed_at and not is_late:
                # Only single calls can tell which points are at fault.
                tasks.extend((first + k, x[None]) for k, x in enumerate(points))
        if not is_late and (tasks or pending):
            try:
                check_clock()
            except Stop as stop:  # calls under way may finish, as in a serial run
                error, is_late = stop if error is None else error, True
                tasks.clear()
                for first in pool.recall():
                    del pending[first]
    if error is not None:
        raise error
