"""Decides where each function is called: in the run itself, on its threads, or by a source."""

import logging
import threading
from contextlib import ExitStack
from typing import Protocol

from expcore._evaluation._batch_caller import BatchCaller
from expcore._functions._function import CFunction, Function, LockedFunction
from expmip._base._settings import Settings
from expmip._base._types import Floats, UserWorkers
from expmip._hosting._workers._job import Job, is_parallel_numba
from expmip._hosting._workers._numba_threads import may_enter_workqueue
from expmip._hosting._workers._sources import open_source
from expmip._problem._functions import SuppliedByTell, Vectorized, innermost
from expmip._problem._problem import Problem

_log = logging.getLogger("expmip")


class Teller(Protocol):
    """Brings the values of the functions that are `SuppliedByTell`."""

    wanted: int  # points that it would like in the next batch

    def __call__(self, points: Floats, caller: BatchCaller) -> None: ...

    def expect(self, problem: Problem) -> None:
        """Called before the first point."""


def open_batch_caller(
    problem: Problem,
    settings: Settings,
    workers: UserWorkers,
    teller: Teller | None,
    cleanup: ExitStack,
) -> BatchCaller:
    functions, own = problem.functions, problem.own_functions
    threads, sent = (
        _thread_count(problem, settings, workers),
        sent_functions(problem, settings, workers),
    )
    caller = BatchCaller(
        functions if threads == 1 else _taking_turns(problem),
        settings.budget(problem.n),
        settings.seconds_left(),
        own,
        [j in sent for j in range(len(functions))],
        threads,
    )
    caller.on_excuse = problem.faults.note
    if teller is not None:
        caller.source = teller
    elif sent:
        labels = [problem.sources[j].label for j in sent]
        job = Job([functions[j] for j in sent], labels, problem.faults)
        caller.source = open_source(workers, job, settings, cleanup)
    _start_threads(caller, cleanup)
    _log.debug("evaluating with workers=%r, on %d threads of this process", workers, threads)
    return caller


def _has_pointer(function: Function) -> bool:
    return any(isinstance(part, CFunction) for part in function.parts)


def _thread_count(problem: Problem, settings: Settings, workers: UserWorkers) -> int:
    on_threads = problem.functions[0].compiled or _has_pointer(problem.functions[0])
    return workers if isinstance(workers, int) and on_threads and settings.timeout is None else 1


def sent_functions(problem: Problem, settings: Settings, workers: UserWorkers) -> list[int]:
    """Those that go to the source, rather than being called by the run itself."""
    own = [j for j in range(problem.own_functions) if not problem.is_gate[j]]
    if settings.timeout is not None:  # only a process can be ended
        return own
    if _thread_count(problem, settings, workers) > 1:
        return []
    if workers == 1:
        return [j for j in own if isinstance(problem.sources[j].fun, SuppliedByTell | Vectorized)]
    # A pointer means nothing in another process.
    is_count = isinstance(workers, int)
    return [j for j in own if not (is_count and _has_pointer(problem.functions[j]))]


def _taking_turns(problem: Problem) -> tuple[Function, ...]:
    """The functions, with one lock among those that two threads must not enter at once."""
    functions, lock = list(problem.functions), threading.Lock()
    for j, (label, fun, _) in enumerate(problem.sources[: problem.own_functions]):
        if may_enter_workqueue(innermost(fun)) or is_parallel_numba(functions[j]):
            _log.info("threads take turns at %s, which may use numba's workqueue layer", label)
            functions[j] = LockedFunction(functions[j], lock)
    return tuple(functions)


def _start_threads(caller: BatchCaller, cleanup: ExitStack) -> None:
    threads: list[threading.Thread] = []

    def dismiss() -> None:
        caller.pool.dismiss()
        for thread in threads:
            thread.join()
        caller.source = caller.record = caller.on_poll = None  # they refer back to the run

    cleanup.callback(dismiss)
    for number in range(1, caller.pool.size):
        thread = threading.Thread(target=caller.pool.serve, args=(number,), daemon=True)
        thread.start()
        threads.append(thread)
