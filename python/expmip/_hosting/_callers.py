"""Decides where each function is called: in the run itself, on its threads, or by a source."""

import logging
import threading
from contextlib import ExitStack

from expcore._evaluation._batch_caller import BatchCaller
from expcore._functions._function import CFunction, Function, LockedFunction
from expmip._base._settings import Settings
from expmip._base._types import UserWorkers
from expmip._hosting._workers._job import Job
from expmip._hosting._workers._numba_threads import may_enter_workqueue
from expmip._hosting._workers._sources import BatchSource, open_source
from expmip._problem._functions import SuppliedByTell, Vectorized
from expmip._problem._problem import Problem

_log = logging.getLogger("expmip")


def open_batch_caller(
    problem: Problem,
    settings: Settings,
    workers: UserWorkers,
    teller: BatchSource | None,
    cleanup: ExitStack,
) -> BatchCaller:
    """`teller` brings the values of the functions that are `SuppliedByTell`."""
    functions, own = problem.functions, problem.own_functions
    on_threads = functions[0].compiled or isinstance(functions[0], CFunction)
    threads = workers if isinstance(workers, int) and on_threads else 1
    sent = [j for j in range(own) if threads == 1 and _is_sent(problem, j, workers)]
    caller = BatchCaller(
        functions if threads == 1 else _taking_turns(problem),
        settings.budget(problem.n),
        settings.seconds_left(),
        own,
        [j in sent for j in range(len(functions))],
        threads,
    )
    if teller is not None:
        caller.source = teller
    elif sent:
        job = Job([functions[j] for j in sent], [problem.sources[j].label for j in sent])
        caller.source = open_source(workers, job, settings.vectorized, cleanup)
    _start_threads(caller, cleanup)
    _log.debug("evaluating with workers=%r, on %d threads of this process", workers, threads)
    return caller


def _is_sent(problem: Problem, j: int, workers: UserWorkers) -> bool:
    """Whether function j goes to the source, rather than being called by the run itself."""
    if workers == 1:
        return isinstance(problem.sources[j].fun, SuppliedByTell | Vectorized)
    # A pointer means nothing in another process.
    return not (isinstance(workers, int) and isinstance(problem.functions[j], CFunction))


def _taking_turns(problem: Problem) -> tuple[Function, ...]:
    """The functions, with one lock among those that two threads must not enter at once."""
    functions, lock = list(problem.functions), threading.Lock()
    for j, (label, fun, _) in enumerate(problem.sources[: problem.own_functions]):
        if may_enter_workqueue(fun.fun if isinstance(fun, Vectorized) else fun):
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
