"""Starts a worker: as a fork, or as a new Python that need not import the script.

A fork keeps whatever the script has set up and cannot pickle, but none of its threads. A fork
server is never used, as it imports the script.
"""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from multiprocessing import resource_tracker, spawn
from multiprocessing.process import BaseProcess
from typing import Any

from expmip._hosting._workers import _native_pools, _numba_threads

# Held while the settings of `multiprocessing`, which all threads share, are not the user's.
_starting = threading.Lock()


def start_method() -> str:
    """To ask in the usual way would settle it, and a later `set_start_method` would raise."""
    chosen = multiprocessing.get_start_method(allow_none=True)
    return chosen or multiprocessing.get_all_start_methods()[0]


def new_process(
    target: Callable[..., None], args: tuple, forks: bool, imports_script: bool
) -> BaseProcess:
    """Call it with `interrupts_deferred`."""
    context: Any = multiprocessing.get_context("fork" if forks else "spawn")
    process = context.Process(target=_begin, args=(forks, target, args), daemon=False)
    with _starting, contextlib.ExitStack() as restore:
        # A daemon, such as a worker of a Pool or of Dask, may have no children lest they outlive
        # it. Ours end when their parent does.
        this = multiprocessing.current_process()
        restore.callback(setattr, this, "daemon", this.daemon)
        this.daemon = False
        if not forks:
            _prepare_spawn(process.name, imports_script, restore)
        if sys.platform != "win32":  # the worker inherits the mask, until it has its own handler
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            restore.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        process.start()
    return process


def _prepare_spawn(name: str, imports_script: bool, restore: contextlib.ExitStack) -> None:
    """`multiprocessing` has no public way to spawn a process without the script."""
    usual, chosen = spawn.get_preparation_data, multiprocessing.get_start_method(allow_none=True)

    def preparation(process_name: str) -> dict[str, Any]:
        data = usual(process_name)
        if process_name == name:
            if not imports_script:
                data = {key: data[key] for key in data if not key.startswith("init_main")}
            if chosen not in multiprocessing.get_all_start_methods():  # none, or loky's
                data.pop("start_method", None)
        return data

    restore.callback(multiprocessing.set_start_method, chosen, force=True)
    restore.callback(setattr, spawn, "get_preparation_data", usual)
    vars(spawn)["get_preparation_data"] = preparation
    vars(sys.modules["__main__"]).setdefault("__spec__", None)  # which debuggers leave out
    if sys.platform != "win32":
        resource_tracker.ensure_running()  # its start unblocks SIGINT


def _begin(is_forked: bool, target: Callable[..., None], args: tuple) -> None:
    # Ctrl-C is the run's business. SIG_IGN would pass on to programs that the objective starts.
    signal.signal(signal.SIGINT, lambda *_: None)
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
    if is_forked:
        _starting.release()
    if is_forked and sys.platform == "linux":
        _native_pools.forget_pools()
        _numba_threads.restart()
    target(*args)


@contextlib.contextmanager
def interrupts_deferred() -> Iterator[None]:
    """Ctrl-C takes effect as the block ends. Python would drop it in the hooks around a fork."""
    usual: Any = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(usual):
        yield
        return
    pid, interrupts = os.getpid(), []

    def defer(*interrupt: Any) -> None:
        if os.getpid() == pid:
            interrupts.append(interrupt)
        else:  # in a process that the user's pool has forked
            usual(*interrupt)

    signal.signal(signal.SIGINT, defer)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
        if interrupts:
            usual(*interrupts[0])
