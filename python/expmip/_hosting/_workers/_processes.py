"""The processes that a run starts for itself, and that never outlive it.

A ProcessPoolExecutor passes each task through three threads, which costs far more than a pipe
does, and before Python 3.14 it cannot be told to abandon a call.
"""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from concurrent.futures import BrokenExecutor
from multiprocessing.connection import wait
from typing import Any

from expmip._base._types import Floats
from expmip._hosting._workers._dispatch import POLL_SECONDS
from expmip._hosting._workers._failure import Failure
from expmip._hosting._workers._forking import is_forking, seems_deadlocked, start_process
from expmip._hosting._workers._job import Job, Outcome

_MOST_ON_WINDOWS = 61  # pipes that one call can wait for
_SECONDS_TO_EXIT = 5
_POLLS_TO_DEADLOCK = 40
_DEADLOCK = (
    "a worker process may be deadlocked. A fork copies no threads, so the objective or a "
    "constraint may be waiting for a thread pool that was started before the run. If so, make that "
    'pool inside the function, or call multiprocessing.set_start_method("spawn"), or pass a '
    "ThreadPoolExecutor as workers"
)


class OwnProcesses:
    """A Pool whose workers start as they are needed. The job travels to each once."""

    queues = False

    def __init__(self, job: Job, count: int) -> None:
        self.size = min(count, _MOST_ON_WINDOWS) if sys.platform == "win32" else count
        self._job = job.sealed()
        self._processes: dict[Any, multiprocessing.Process] = {}  # by our end of its pipe
        self._idle: list[Any] = []
        self._tasks: dict[Any, int] = {}
        self._stuck_polls: dict[Any, int] = {}  # in a row, of the task in hand
        self._watches = is_forking()  # until it has warned

    def _start(self) -> Any:
        ours, theirs = multiprocessing.Pipe()
        with theirs:
            self._processes[ours] = start_process(_serve, self._job, theirs)
        return ours

    def submit(self, first: int, points: Floats) -> None:
        pipe = self._idle.pop() if self._idle else self._start()
        self._tasks[pipe], self._stuck_polls[pipe] = first, 0
        with contextlib.suppress(ConnectionError):  # `collect` reports the death
            pipe.send(points)

    def collect(self) -> list[tuple[int, Outcome]]:
        ready: list[Any] = wait(list(self._tasks), POLL_SECONDS)
        if ready:
            return [(self._tasks.pop(pipe), self._receive(pipe)) for pipe in ready]
        if self._watches and any(map(self._is_stuck, self._tasks)):
            self._watches = False
            warnings.warn(_DEADLOCK, RuntimeWarning, stacklevel=1)
        # A dead worker's pipe stays open if a process that it forked lives on.
        dead = [pipe for pipe in self._tasks if not self._processes[pipe].is_alive()]
        return [(self._tasks.pop(pipe), self._death(pipe)) for pipe in dead]

    def _is_stuck(self, pipe: Any) -> bool:
        seems_so = seems_deadlocked(self._processes[pipe].pid)
        self._stuck_polls[pipe] = self._stuck_polls[pipe] + 1 if seems_so else 0
        return self._stuck_polls[pipe] >= _POLLS_TO_DEADLOCK

    def _receive(self, pipe: Any) -> Outcome:
        try:
            outcome = pipe.recv()
        except (EOFError, OSError):
            return self._death(pipe)
        self._idle.append(pipe)
        return outcome

    def _death(self, pipe: Any) -> Failure:
        self._processes[pipe].join(POLL_SECONDS)
        return Failure(BrokenExecutor(f"its exit code is {self._processes[pipe].exitcode}"))

    def recall(self) -> list[int]:
        return []

    def close(self) -> None:
        """A call that may take hours is not waited for."""
        try:
            for pipe in self._idle:
                with contextlib.suppress(OSError):
                    pipe.send(None)
            for pipe in self._idle:
                self._processes[pipe].join(_SECONDS_TO_EXIT)
        finally:
            for pipe, process in self._processes.items():
                process.kill()
                process.join()
                pipe.close()


def _serve(job: Job, pipe: Any) -> None:
    # Ctrl-C is the run's business. SIG_IGN would pass on to programs that the objective starts.
    signal.signal(signal.SIGINT, lambda *_: None)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with contextlib.suppress(EOFError, ConnectionError):
        while (points := pipe.recv()) is not None:
            pipe.send(job(points))


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
