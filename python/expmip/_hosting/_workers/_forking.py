"""Forks a worker from a process that has thread pools, none of whose threads the worker gets.

Spawning would avoid them, but would lose whatever a script has set up and cannot pickle.
"""

import multiprocessing
import platform
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from expmip._hosting._workers import _native_pools, _numba_threads

_FUTEX_CALL = {"x86_64": "202", "aarch64": "98"}.get(platform.machine())
_FUTEX_PRIVATE = 128


def is_forking() -> bool:
    return sys.platform == "linux" and multiprocessing.get_start_method() == "fork"


def start_process(target: Callable[..., None], *args: Any) -> multiprocessing.Process:
    if is_forking():
        target, args = _after_fork, (target, *args)
    process = multiprocessing.Process(target=target, args=args)
    process.start()
    return process


def _after_fork(target: Callable[..., None], *args: Any) -> None:
    _native_pools.forget_pools()
    _numba_threads.restart()
    target(*args)


def seems_deadlocked(pid: int | None) -> bool:
    """Whether a worker's threads all wait for each other, but for the one that watches the parent.

    The threads are not seen at one instant, so ask several times. A signal may still end the wait.
    """
    threads = Path(f"/proc/{pid}/task")
    try:
        return (
            _waits_for_a_thread(threads / str(pid))
            and sum(not _waits_for_a_thread(thread) for thread in threads.iterdir()) == 1
        )
    except OSError:
        return False


def _waits_for_a_thread(thread: Path) -> bool:
    """Whether it sleeps, with no timeout, on a futex that no other process can wake."""
    match (thread / "syscall").read_text().split():
        case [call, _, operation, _, "0x0", *_] if call == _FUTEX_CALL:
            return bool(int(operation, 16) & _FUTEX_PRIVATE)
    return False
