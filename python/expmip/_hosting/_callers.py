"""Decides where each function is called: in the run itself, on its threads, or by workers."""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

from expcore._evaluation._ledger import LedgerCaller, Need
from expcore._functions._function import CFunction, Function, LockedFunction
from expmip._base._settings import Settings
from expmip._base._types import Floats, UserWorkers
from expmip._hosting._bookkeeper import Bookkeeper
from expmip._hosting._waiter import Waiter
from expmip._hosting._workers._job import Job, Reply, is_parallel_numba
from expmip._hosting._workers._numba_threads import may_enter_workqueue
from expmip._hosting._workers._sources import count_workers, open_source
from expmip._problem._functions import Vectorized, innermost
from expmip._problem._outcome import Outcome
from expmip._problem._problem import Problem

_log = logging.getLogger("expmip")


def open_caller(
    books: Bookkeeper, settings: Settings, workers: UserWorkers, need: Need, cleanup: ExitStack
) -> LedgerCaller:
    problem, threads = books.problem, _thread_count(books.problem, settings, workers)
    caller = LedgerCaller(
        problem.functions if threads == 1 else _taking_turns(problem),
        settings.budget(problem.n),
        settings.seconds_left(),
        problem.own_functions,
        books.ledger,
        need,
        problem.faults.last_reason,
        threads,
    )
    _start_threads(caller, cleanup)
    _log.debug("evaluating with workers=%r, on %d threads of this process", workers, threads)
    return caller


class Workers:
    """The source of a run that calls the functions itself. A batch waits for all its points."""

    def __init__(
        self,
        books: Bookkeeper,
        caller: LedgerCaller,
        settings: Settings,
        workers: UserWorkers,
        cleanup: ExitStack,
    ) -> None:
        problem, self._books, self._caller = books.problem, books, caller
        self._width = count_workers(workers)
        sent = sent_functions(problem, settings, workers)
        if None in problem.lengths:  # the core takes only outputs of a known length
            settings, sent = settings.but(vectorized=False), sent or problem.called_functions
            if caller.pool.size > 1:
                workers = partial(
                    _on_threads, cleanup.enter_context(ThreadPoolExecutor(self._width))
                )
        self.sends = bool(sent)
        if sent:
            self._send = open_source(workers, job_for(problem, sent), settings, cleanup)
            self._complete = completer(books, sent)

    def serve(self, waiter: Waiter, is_last: bool) -> None:
        waiter.fill(self._width)
        self.compute(waiter.pending)

    def compute(self, entries: list[int], is_last: bool = False) -> None:
        """It can be the caller's source by itself, where a `Waiter` would have nothing to do."""
        if not self.sends:
            self._caller.call(entries)
        elif entries := self._books.ledger.pending(dict.fromkeys(entries)):
            points = self._books.ledger.points(entries)

            def deliver(first: int, outcome: Outcome) -> None:
                places = slice(first, first + outcome.size)
                self._complete(entries[places], points[places], outcome)

            self._send(points, deliver, self._caller.check_clock)


def _on_threads(pool: ThreadPoolExecutor, job: Job, tasks: list[Floats]) -> Iterator[Reply]:
    return pool.map(job, tasks) if len(tasks) > 1 else map(job, tasks)


def job_for(problem: Problem, numbers: Sequence[int]) -> Job:
    functions = {j: problem.functions[j] for j in numbers}
    labels = [problem.sources[j].label for j in numbers]
    return Job(functions, labels, problem.faults, any_length=None in problem.lengths)


def completer(
    books: Bookkeeper, delivered: Sequence[int]
) -> Callable[[Sequence[int], Floats, Outcome], None]:
    """It completes entries by an outcome of these functions, and calls the others itself."""
    others = [j for j in books.problem.called_functions if j not in delivered]
    job = job_for(books.problem, others)

    def complete(entries: Sequence[int], points: Floats, outcome: Outcome) -> None:
        rest, first = job.outcomes(points) if others and not outcome.reason else [], 0
        for each in rest:  # or the journal would be written anew with half an outcome
            books.learn(each.constraints)
        books.complete(entries, outcome)
        for each in rest:
            each = each._replace(start=outcome.start)
            books.complete(entries[first : (first := first + each.size)], each)
        books.record(entries)

    return complete


def _has_pointer(function: Function) -> bool:
    return any(isinstance(part, CFunction) for part in function.parts)


def _thread_count(problem: Problem, settings: Settings, workers: UserWorkers) -> int:
    on_threads = problem.functions[0].compiled or _has_pointer(problem.functions[0])
    return workers if isinstance(workers, int) and on_threads and settings.timeout is None else 1


def sent_functions(problem: Problem, settings: Settings, workers: UserWorkers) -> list[int]:
    """Those that go to workers, or that take many points at once. The core calls the others."""
    called = problem.called_functions
    if settings.timeout is not None:  # only a process can be ended
        return called
    if _thread_count(problem, settings, workers) > 1:
        return []
    if workers == 1:
        return [j for j in called if isinstance(problem.sources[j].fun, Vectorized)]
    # A pointer means nothing in another process.
    is_count = isinstance(workers, int)
    return [j for j in called if not (is_count and _has_pointer(problem.functions[j]))]


def _taking_turns(problem: Problem) -> tuple[Function, ...]:
    """The functions, with one lock among those that two threads must not enter at once."""
    functions, lock = list(problem.functions), threading.Lock()
    for j, (label, fun, _) in enumerate(problem.sources[: problem.own_functions]):
        if may_enter_workqueue(innermost(fun)) or is_parallel_numba(functions[j]):
            _log.info("threads take turns at %s, which may use numba's workqueue layer", label)
            functions[j] = LockedFunction(functions[j], lock)
    return tuple(functions)


def _start_threads(caller: LedgerCaller, cleanup: ExitStack) -> None:
    threads: list[threading.Thread] = []

    def dismiss() -> None:
        caller.pool.dismiss()
        for thread in threads:
            thread.join()
        caller.source = caller.on_record = caller.on_poll = None  # they refer back to the run

    cleanup.callback(dismiss)
    for number in range(1, caller.pool.size):
        thread = threading.Thread(target=caller.pool.serve, args=(number,), daemon=True)
        thread.start()
        threads.append(thread)
