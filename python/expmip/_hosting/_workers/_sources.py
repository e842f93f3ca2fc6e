"""Each form of ``workers`` as a callable that computes a batch, and delivers each outcome."""

import multiprocessing.pool
import numbers
import queue
import uuid
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

import numpy as np

from expmip._base._machine import usable_cores
from expmip._base._settings import Settings
from expmip._base._types import Floats, UserWorkers
from expmip._hosting._workers import _internals
from expmip._hosting._workers._dispatch import POLL_SECONDS, Pool, dispatch, split
from expmip._hosting._workers._failure import Failure
from expmip._hosting._workers._job import Deliver, Job, Reply, hand_in
from expmip._hosting._workers._parcel import Parcel
from expmip._hosting._workers._processes import OwnProcesses
from expmip._hosting._workers._starting import interrupts_deferred
from expmip._problem._functions import is_instance
from expmip._problem._outcome import Outcome

BatchSource = Callable[[Floats, Deliver, Callable[[], None]], None]  # the last checks the clock

_MOST_WORKERS = 4096


def read_workers(workers: UserWorkers, timeout: float | None = None) -> UserWorkers:
    """A positive count, a pool, or a map-like callable."""
    if isinstance(workers, numbers.Integral) and not isinstance(workers, bool):
        if workers != -1 and not 1 <= int(workers) <= _MOST_WORKERS:
            raise ValueError(f"workers must be -1 or from 1 to {_MOST_WORKERS}, not {workers}")
        return usable_cores() if workers == -1 else int(workers)
    if timeout is not None:
        raise ValueError(
            "with timeout, workers must be a count: a run can end only its own processes. In a "
            "pool of yours, let the function limit its time and return NaN, or raise under catch="
        )
    # A pool's map reports nothing until a batch ends, and may hang if a worker dies.
    owner = getattr(workers, "__self__", None)
    if _is_pool(owner) and workers == getattr(owner, "map", None):
        return owner
    if _is_pool(workers) or callable(workers):
        return workers
    raise TypeError(
        "workers must be a count, a map-like callable, a concurrent.futures.Executor or a Dask "
        f"Client, not {workers!r:.80}"
    )


def _is_client(workers: UserWorkers) -> bool:
    return is_instance(workers, "distributed.client", "Client")


def _is_pool(workers: UserWorkers) -> bool:
    return isinstance(workers, Executor | multiprocessing.pool.Pool) or _is_client(workers)


def count_workers(workers: UserWorkers) -> int:
    """How many points they evaluate at once. For those that do not tell, the cores stand in."""
    if isinstance(workers, int):
        return workers
    client: Any = workers
    if is_instance(workers, "distributed.cfexecutor", "ClientExecutor"):
        client = _internals.dask_client(workers)
    count = (
        sum(client.nthreads().values()) if _is_client(client) else _internals.worker_count(workers)
    )
    return count or usable_cores()


def fork_early(workers: UserWorkers) -> None:
    """Such a pool forks at its first task, by when a constraint may have started threads here."""
    if isinstance(workers, ProcessPoolExecutor):
        with interrupts_deferred():
            workers.submit(int)


def open_source(
    workers: UserWorkers, job: Job, settings: Settings, cleanup: ExitStack
) -> BatchSource:
    vectorized = settings.vectorized
    if workers == 1 and settings.timeout is None:
        return partial(_in_turn, job, vectorized)
    pool: Pool
    if isinstance(workers, int):
        pool = cleanup.enter_context(
            closing(OwnProcesses(job, workers, settings.guards_calls, settings.timeout))
        )
    elif _is_client(workers):
        pool = _on_dask(workers, workers.get_executor(), job, cleanup)
    elif is_instance(workers, "distributed.cfexecutor", "ClientExecutor"):
        pool = _on_dask(_internals.dask_client(workers), workers, job, cleanup)
    elif isinstance(workers, Executor):
        is_mpi = is_instance(workers, "mpi4py.futures", "MPIPoolExecutor")
        if is_mpi or isinstance(workers, ProcessPoolExecutor):
            job = _sealed_for(workers, job)
        size = _internals.worker_count(workers)
        pool = _Futures(workers.submit, job, size or usable_cores(), queues=not size)
    elif isinstance(workers, multiprocessing.pool.Pool):
        pool = _WatchedPool(workers, job)
    else:
        return partial(_through_map, workers, job, vectorized)
    return partial(dispatch, pool, vectorized)


def _sealed_for(pool: Any, job: Job) -> Job:
    return job.sealed_for_new_python()[0] if _internals.runs_new_pythons(pool) else job.sealed()


def _on_dask(client: Any, executor: Executor, job: Job, cleanup: ExitStack) -> Pool:
    from expmip._hosting._workers._dask import installed

    # To name a pure task, Dask would hash the whole job.
    job, submit = job.sealed(by_value=True), partial(executor.submit, pure=False)
    if client is None:
        return _Futures(submit, job, usable_cores(), queues=True)
    # A cluster may grow, and does so by the length of its queue.
    pool = _Futures(submit, job, count_workers(client), queues=True, copies=0)
    cleanup.enter_context(installed(client, pool.token, job))
    return pool


def _in_turn(
    job: Job, vectorized: bool, points: Floats, deliver: Deliver, check_clock: Callable[[], None]
) -> None:
    step = len(points) if vectorized else 1
    for first in range(0, len(points), step):
        if first:
            check_clock()
        hand_in(deliver, first, job.outcomes(points[first : first + step]))


def _through_map(
    map_like: Callable[..., Any],
    job: Job,
    vectorized: bool,
    points: Floats,
    deliver: Deliver,
    check_clock: Callable[[], None],
) -> None:
    chunks = split(points, vectorized, usable_cores())
    contract = "workers(func, iterable) must return func's value for each item, in order"
    replies = map_like(job, [chunk for _, chunk in chunks])
    if not np.iterable(replies):
        raise TypeError(f"{contract}, but returned {replies!r:.80}")
    is_lazy, failure = not isinstance(replies, list | tuple), None
    for reply in replies:
        is_reply = isinstance(reply, list) and reply and isinstance(reply[0], Outcome)
        if not (chunks and (is_reply or isinstance(reply, Failure))):
            raise TypeError(f"{contract}, but gave {reply!r:.80}")
        first, _ = chunks.popleft()
        if isinstance(reply, Failure):
            failure = failure or reply
        else:
            hand_in(deliver, first, reply)
        # Values that are computed already are all kept.
        if is_lazy and failure:
            break
        if is_lazy and chunks:
            check_clock()
    if failure:
        raise failure.exception()
    if chunks:
        raise TypeError(f"{contract}, but gave too few")


class _Futures:
    """A Pool over anything that gives `concurrent.futures` futures.

    No task can be aimed at a worker. So the first few carry the job, one for each worker unless
    `copies` says otherwise, and a worker that was missed hands its task back.
    """

    def __init__(
        self,
        submit: Callable[..., Future],
        job: Job,
        size: int,
        queues: bool,
        copies: int | None = None,
    ) -> None:
        self._submit, self._job, self.size, self.queues = submit, job, size, queues
        self.token = uuid.uuid4().hex
        self._copies = size if copies is None else copies  # coming tasks that carry the job
        self._misses = 0
        self._tasks: dict[Future, tuple[int, Floats]] = {}
        self._ended: queue.SimpleQueue[Future] = queue.SimpleQueue()

    def submit(self, first: int, points: Floats) -> None:
        future = self._submit(Parcel(self.token, self._job, self._copies > 0), points)
        self._copies = max(self._copies - 1, 0)
        self._tasks[future] = first, points
        future.add_done_callback(self._ended.put)

    def collect(self) -> list[tuple[int, Reply]]:
        try:
            future = self._ended.get(timeout=POLL_SECONDS)
        except queue.Empty:
            return []
        if future not in self._tasks:
            return []
        (first, points), reply = self._tasks.pop(future), _reply(future)
        if reply is not None:
            return [(first, reply)]
        # Workers that take turns would be missed for ever by one copy at a time.
        self._misses += 1
        self._copies = max(self._copies, self._misses + 1)
        self.submit(first, points)
        return []

    def recall(self) -> list[int]:
        return [self._tasks.pop(future)[0] for future in list(self._tasks)[::-1] if future.cancel()]


def _reply(future: Future) -> Reply | None:
    if future.cancelled():
        return Failure(RuntimeError("the workers cancelled an evaluation: were they shut down?"))
    error = future.exception()
    return future.result() if error is None else Failure(error)


class _WatchedPool(_Futures):
    """A `multiprocessing.Pool` replaces a worker that dies, and forgets its task."""

    def __init__(self, pool: Any, job: Job) -> None:
        job = job if isinstance(pool, multiprocessing.pool.ThreadPool) else _sealed_for(pool, job)
        size = _internals.worker_count(pool) or usable_cores()
        super().__init__(self._apply, job, size, queues=False)
        self._pool = pool
        self._seen: set[Any] = set()

    def _apply(self, parcel: Parcel, points: Floats) -> Future:
        self._check()
        future: Future = Future()
        future.set_running_or_notify_cancel()
        self._pool.apply_async(parcel, (points,), {}, future.set_result, future.set_exception)
        return future

    def collect(self) -> list[tuple[int, Reply]]:
        ended = super().collect()
        if not ended:
            self._check()
        return ended

    def _check(self) -> None:
        self._seen.update(_internals.members(self._pool))
        codes = {worker: worker.exitcode for worker in self._seen}
        self._seen = {worker for worker, code in codes.items() if code is None}
        retires = _internals.may_retire_members(self._pool)
        if any(code is not None and (code or not retires) for code in codes.values()):
            raise BrokenExecutor
