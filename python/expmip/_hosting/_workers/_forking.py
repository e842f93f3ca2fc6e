"""Forks a worker from a process that has thread pools, none of whose threads the worker gets.

Spawning would avoid them, but would lose whatever a script has set up and cannot pickle.
"""

import contextlib
import contextvars
import multiprocessing
import os
import platform
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import numpy as np

from expmip._hosting._workers import _numba_threads

_THREADS = Path("/proc/self/task")
_UNLIMITED_STACK = 2**28  # bytes of address space, used only as they are needed
_FUTEX_CALL = {"x86_64": "202", "aarch64": "98"}.get(platform.machine())
_FUTEX_PRIVATE = 128


def is_forking() -> bool:
    return sys.platform == "linux" and multiprocessing.get_start_method() == "fork"


def start_process(target: Callable[..., None], *args: Any) -> multiprocessing.Process:
    if not is_forking():
        return _started(target, *args)
    settings = contextvars.copy_context(), np.geterr(), _numba_threads.thread_count()
    # GNU OpenMP and HiGHS keep a pool for each thread that has used them, and in a worker would
    # wait for its members for ever. A new thread has no pool, so its worker builds its own.
    if _has_lasting_pool():
        return _from_new_thread(lambda: _started(_resume, *settings, target, args))
    return _started(_resume, *settings, target, args)


def _started(target: Callable[..., None], *args: Any) -> multiprocessing.Process:
    process = multiprocessing.Process(target=target, args=args)
    process.start()
    return process


def _resume(
    context: contextvars.Context,
    float_errors: Any,
    numba_threads: int | None,
    target: Callable[..., None],
    args: tuple,
) -> None:
    """In the worker: take over the settings of the thread that asked for it."""
    np.seterr(**float_errors)  # which NumPy 1 keeps outside the context
    if numba_threads is not None:
        _numba_threads.restart(numba_threads)
    context.run(target, *args)


def _has_lasting_pool() -> bool:
    """OpenBLAS and TBB end their threads at a fork, and a trial fork weeds those out."""
    if not _has_native_threads():
        return False
    if not (child := os.fork()):
        os._exit(0)
    with contextlib.suppress(ChildProcessError):  # SIGCHLD may be ignored
        os.waitpid(child, 0)
    return _has_native_threads()


def _has_native_threads() -> bool:
    """Whether this thread may have started any outside Python. They would bear its name."""
    pythons = {str(thread.native_id) for thread in threading.enumerate()}
    try:
        name = (_THREADS / str(threading.get_native_id()) / "comm").read_bytes()
        others = set(os.listdir(_THREADS)) - pythons
        return any((_THREADS / other / "comm").read_bytes() == name for other in others)
    except OSError:
        return True


def _from_new_thread(start: Callable[[], multiprocessing.Process]) -> multiprocessing.Process:
    import resource

    started: Future[multiprocessing.Process] = Future()

    def run() -> None:
        try:
            started.set_result(start())
        except BaseException as error:
            started.set_exception(error)

    # It becomes the worker's main thread, and needs the stack of one.
    limit = resource.getrlimit(resource.RLIMIT_STACK)[0]
    thread = threading.Thread(target=run)
    usual = threading.stack_size(limit if limit > 0 else _UNLIMITED_STACK)
    try:
        try:
            thread.start()
        finally:
            threading.stack_size(usual)
        thread.join()
    except BaseException:  # Ctrl-C must leave no worker behind
        started.add_done_callback(lambda done: None if done.exception() else done.result().kill())
        raise
    return started.result()


def seems_deadlocked(pid: int | None) -> bool:
    """Whether a worker's threads all wait for each other, but for the one that watches the parent.

    The threads are not seen at one instant, so ask several times.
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
