"""Sets up the caller of one run, and owns whatever must be closed after it."""

import contextlib
import logging
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from expcore._batch_caller import BatchCaller
from expcore._callables import CFunction, LockedFunction
from expcore._caller import Caller, Stop
from expcore._function import Function
from expmip._base._options import check_choice
from expmip._exp._state import Context
from expmip._hosting._journal._file import Journal
from expmip._hosting._journal._identity import formulas_differ, header_of
from expmip._hosting._progress import Progress, Standing
from expmip._hosting._workers._job import Columns, Job
from expmip._hosting._workers._numba_threads import may_enter_workqueue
from expmip._hosting._workers._sources import fork_early, open_source, read_workers
from expmip._problem._constraints import NonlinearBlock
from expmip._problem._functions import is_pointer
from expmip._problem._problem import Problem

_log = logging.getLogger("expmip")


class Told:
    """Stands for a function whose values the user brings. `workers` is then the source."""

    def __call__(self, x: Any) -> Any:
        raise TypeError("the values of this function come from tell()")


class Host(contextlib.ExitStack):
    def __init__(self, workers: Any, vectorized: Any, checkpoint: Any, disp: Any) -> None:
        super().__init__()
        check_choice("vectorized", vectorized, True, False)
        check_choice("disp", disp, True, False)
        self._workers, self._vectorized, self._disp = read_workers(workers), vectorized, disp
        fork_early(self._workers)
        self._caller: BatchCaller | None = None
        self._progress: Progress | None = None
        self._labels: list[str] = []  # of the nonlinear constraints, empty ones included
        self._journal = None if checkpoint is None else Journal(checkpoint)
        if self._journal:
            self.callback(self._journal.close)

    def adapted(self, fun: Any) -> Any:
        """A function of one point. C functions and formulas are that already."""
        takes_columns = callable(fun) and not (is_pointer(fun) or isinstance(fun, Function | Told))
        return Columns(fun) if self._vectorized and takes_columns else fun

    def adapted_blocks(self, blocks: list[NonlinearBlock]) -> list[NonlinearBlock]:
        self._labels = [block.label for block in blocks]
        noted = self._journal.row_counts if self._journal else []
        counts = noted if len(noted) == len(blocks) else [None] * len(blocks)
        return [
            replace(
                block,
                fun=self.adapted(block.fun),
                rows=block.lower.size if isinstance(block.fun, Told) else count,
            )
            for block, count in zip(blocks, counts, strict=True)
        ]

    def caller(self, problem: Problem, budget: int, seconds: float, discrete: Any) -> Caller:
        workers, functions = self._workers, problem.functions
        if workers == 1 and not (self._vectorized or self._journal or self._disp):
            return Caller(functions, budget, seconds)
        stated = len(functions) - bool(problem.discrete.bent_rows.size)
        on_threads = functions[0].compiled or isinstance(functions[0], CFunction)
        thread_count = workers if isinstance(workers, int) and on_threads else 1
        sent = [j for j in range(stated) if thread_count == 1 and self._is_sent(problem, j)]
        delivered = [j in sent for j in range(len(functions))]
        if thread_count > 1:
            functions = _taking_turns(problem, stated)
        self._caller = caller = BatchCaller(
            functions, budget, seconds, stated, delivered, thread_count
        )
        if self._journal:
            self._resume(self._journal, problem, stated, caller, discrete)
        if isinstance(problem.sources[0][1], Told):
            caller.source = workers
        elif sent:
            job = Job([functions[j] for j in sent], [problem.sources[j][0] for j in sent])
            caller.source = open_source(workers, job, self._vectorized, self)
        self._start_threads(caller)
        if self._disp:
            self._progress = Progress(budget)
            self.callback(self._progress.close)
        _log.debug(
            "evaluating with workers=%r, on %d threads of this process", workers, thread_count
        )
        return caller

    def _is_sent(self, problem: Problem, j: int) -> bool:
        """Whether function j goes to the source, rather than being called by the run itself."""
        fun = problem.sources[j][1]
        if isinstance(problem.sources[0][1], Told):
            return isinstance(fun, Told)
        if self._workers == 1:
            return isinstance(fun, Columns)
        # A pointer means nothing in another process.
        return not (isinstance(self._workers, int) and isinstance(problem.functions[j], CFunction))

    def _resume(
        self, journal: Journal, problem: Problem, stated: int, caller: BatchCaller, discrete: Any
    ) -> None:
        pairs = zip(problem.sources, problem.functions, strict=True)
        outputs = {label: function.outputs for (label, _, _), function in pairs}
        header = header_of(
            problem, stated, [outputs.get(label, 0) for label in self._labels], discrete
        )
        records = journal.begin(header, problem.origin.sign)
        if formulas_differ(problem, stated, records):
            journal.refuse("the model's formulas give other values")
        caller.preload(records)
        caller.record = journal.append

    def _start_threads(self, caller: BatchCaller) -> None:
        threads: list[threading.Thread] = []

        def dismiss() -> None:
            caller.pool.dismiss()
            for thread in threads:
                thread.join()
            caller.source = caller.record = caller.on_poll = None  # they refer back to the run

        self.callback(dismiss)
        for number in range(1, caller.pool.size):
            thread = threading.Thread(target=caller.pool.serve, args=(number,), daemon=True)
            thread.start()
            threads.append(thread)

    def follow(self, standing: Callable[[], Standing]) -> None:
        """Keep the display up with a run."""
        caller, progress = self._caller, self._progress
        if caller is not None and progress is not None:
            caller.on_poll = lambda: progress.show(caller.finished, standing())

    def wind_up(self, context: Context, standing: Callable[[], Standing]) -> None:
        """Let the result count every known value, asked for by this run's search or not."""
        caller = self._caller
        if caller is None:
            return
        caller.recall(lambda: _adopt(context, caller.unclaimed()))
        if self._journal:
            caller.flush_all()
            self._journal.sync()
        if self._progress:
            self._progress.show(caller.nfev, standing(), last=True)


def _taking_turns(problem: Problem, stated: int) -> tuple[Function, ...]:
    """The functions, with one lock among those that two threads must not enter at once."""
    functions, lock = list(problem.functions), threading.Lock()
    for j, (label, fun, _) in enumerate(problem.sources[:stated]):
        if may_enter_workqueue(fun.fun if isinstance(fun, Columns) else fun):
            _log.info("threads take turns at %s, which may use numba's workqueue layer", label)
            functions[j] = LockedFunction(functions[j], lock)
    return tuple(functions)


def _adopt(context: Context, values: Any) -> None:
    problem, evaluator = context.problem, context.evaluator
    points = problem.discrete.indices(values.T).T
    points = points[(points == np.rint(points))[:, problem.integer].all(axis=1)]
    if not len(points):
        return
    # The box of the run that found them may have been less tight, or have grown further.
    evaluator.set_box(
        np.minimum(problem.lower, points.min(axis=0)), np.maximum(problem.upper, points.max(axis=0))
    )
    with contextlib.suppress(Stop):  # they may reach f_target
        evaluator.ids(points)
