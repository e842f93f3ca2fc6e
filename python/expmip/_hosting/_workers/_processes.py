"""The processes that a run starts for itself, and that never outlive it.

A ProcessPoolExecutor passes each task through three threads, which costs far more than a pipe
does, and before Python 3.14 it cannot be told to abandon a call.
"""

import contextlib
import math
import multiprocessing
import os
import sys
import threading
import time
import warnings
from concurrent.futures import BrokenExecutor
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from typing import Any

from expmip._base._types import Floats
from expmip._hosting._workers._deadlock import seems_deadlocked
from expmip._hosting._workers._dispatch import POLL_SECONDS
from expmip._hosting._workers._failure import Failure
from expmip._hosting._workers._job import Job, Reply
from expmip._hosting._workers._process_tree import become_root, kill_programs, kill_tree
from expmip._hosting._workers._starting import interrupts_deferred, new_process, start_method

_MOST_ON_WINDOWS = 61  # pipes that one call can wait for
_SECONDS_TO_EXIT = 5
_POLLS_TO_DEADLOCK = 40
_DEADLOCK = (
    "a worker process may be deadlocked. A fork copies no threads, so the objective or a "
    "constraint may be waiting for a thread pool that was started before the run. If so, make that "
    'pool inside the function, or call multiprocessing.set_start_method("spawn"), or pass a '
    "ThreadPoolExecutor as workers"
)


def _choose_start(job: Job, must_be_processes: bool) -> tuple[Job, bool, bool]:
    """The job as workers get it, whether they are forked, and whether they import the script."""
    if start_method() != "fork":
        try:
            sealed, imports_script = job.sealed_for_new_python()
            return sealed, False, imports_script
        except TypeError:
            if sys.platform != "linux":  # the system's own libraries may not survive a fork
                raise
    try:
        return job.for_fork(), True, False
    except TypeError:
        if not must_be_processes:
            raise
        return job, True, False  # a fork copies even a C function


class OwnProcesses:
    """A Pool whose workers start as they are needed. The job travels to each once.

    If it `guards` its calls, one that dies or passes the `timeout` only fails its points, and
    the programs that a worker has started end with it.
    """

    queues = False

    def __init__(self, job: Job, count: int, guards: bool, timeout: float | None) -> None:
        self.size = min(count, _MOST_ON_WINDOWS) if sys.platform == "win32" else count
        self._guards, self._timeout = guards, math.inf if timeout is None else float(timeout)
        self._job, self._forks, self._imports_script = _choose_start(job, timeout is not None)
        self._processes: dict[Any, BaseProcess] = {}  # by our end of its pipe
        self._unsent: dict[Any, Floats] = {}  # the points of those that have yet to get the job
        self._idle: list[Any] = []
        self._tasks: dict[Any, int] = {}
        self._deadlines: dict[Any, float] = {}  # of those that have started up
        self._stuck_polls: dict[Any, int] = {}  # in a row, of the task in hand
        self._watches = self._forks  # until it has warned

    def _start(self) -> Any:
        ours, theirs = multiprocessing.Pipe()
        # To send a large job now would wait for each new Python in turn.
        args = self._job if self._forks else None, theirs, self._guards
        with theirs, interrupts_deferred():
            self._processes[ours] = new_process(_serve, args, self._forks, self._imports_script)
        return ours

    def submit(self, first: int, points: Floats) -> None:
        while self._guards and self._idle and not self._processes[self._idle[-1]].is_alive():
            self._dismiss(self._idle.pop())
        pipe = self._idle.pop() if self._idle else self._start()
        self._tasks[pipe], self._stuck_polls[pipe] = first, 0
        if pipe in self._deadlines:
            self._deadlines[pipe] = time.monotonic() + self._timeout
        if self._forks or pipe in self._deadlines:
            _send(pipe, points)
        else:
            self._unsent[pipe] = points

    def collect(self) -> list[tuple[int, Reply]]:
        soonest = min((self._deadlines.get(pipe, math.inf) for pipe in self._tasks), default=0)
        patience = min(max(soonest - time.monotonic(), 0), POLL_SECONDS)
        ready: list[Any] = wait(list(self._tasks), patience)
        replies = {pipe: self._receive(pipe) for pipe in ready}
        now, late = time.monotonic(), f"the evaluation passed its timeout of {self._timeout:g} s"
        for pipe in self._tasks:
            if (
                pipe not in replies
                and now >= self._deadlines.get(pipe, math.inf)
                and not pipe.poll()
            ):
                is_stuck = self._stuck_polls[pipe] > 1
                replies[pipe] = self._replace(
                    pipe, f"{late}, and {_DEADLOCK}" if is_stuck else late
                )
        if replies:
            return [(self._tasks.pop(k), v) for k, v in replies.items() if v is not None]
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

    def _receive(self, pipe: Any) -> Reply | None:
        """None is a new worker's word that it wants the job, or that it has started up."""
        try:
            reply = pipe.recv()
        except (EOFError, OSError):
            return self._death(pipe)
        if pipe in self._unsent:
            _send(pipe, self._job, self._unsent.pop(pipe))
        elif reply is None:
            self._deadlines[pipe] = time.monotonic() + self._timeout
        else:
            self._idle.append(pipe)
        return reply

    def _death(self, pipe: Any) -> Reply:
        process = self._processes[pipe]
        process.join(POLL_SECONDS)
        if self._guards and pipe in self._deadlines:
            return self._replace(pipe, f"a worker process died with exit code {process.exitcode}")
        return Failure(BrokenExecutor(f"its exit code is {process.exitcode}"))

    def _replace(self, pipe: Any, reason: str) -> Reply:
        self._dismiss(pipe)
        return self._job.ended(reason)

    def _dismiss(self, pipe: Any) -> None:
        process = self._processes[pipe]
        if self._guards and process.pid is not None:
            kill_tree(process.pid)
        process.kill()
        process.join()
        pipe.close()
        for table in self._processes, self._unsent, self._deadlines, self._stuck_polls:
            table.pop(pipe, None)

    def recall(self) -> list[int]:
        return []

    def close(self) -> None:
        """A call that may take hours is not waited for."""
        try:
            for pipe in self._idle:
                _send(pipe, None)
            for pipe in self._idle:
                self._processes[pipe].join(_SECONDS_TO_EXIT)
        finally:
            for pipe in list(self._processes):
                self._dismiss(pipe)


def _send(pipe: Any, *messages: object) -> None:
    with contextlib.suppress(OSError):  # `collect` reports the death
        for message in messages:
            pipe.send(message)


def _serve(job: Job | None, pipe: Any, is_guarded: bool) -> None:
    if is_guarded:
        become_root()
    threading.Thread(target=_exit_with_parent, args=(is_guarded,), daemon=True).start()
    with contextlib.suppress(EOFError, ConnectionError):
        if job is None:
            pipe.send(None)
            job = pipe.recv()
        with contextlib.suppress(Exception):  # the first call reports it
            job.open()
        pipe.send(None)
        while (points := pipe.recv()) is not None:
            pipe.send(job(points))
    if is_guarded:
        kill_programs(os.getpid())


def _exit_with_parent(is_guarded: bool) -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    if is_guarded:
        kill_tree(os.getpid())
    os._exit(1)
