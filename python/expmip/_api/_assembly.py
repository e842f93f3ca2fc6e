"""Puts a run together. Every public way in comes through `assembled`."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from expcore._domain._target import Lattice, PenaltyKind, TargetSet
from expcore._evaluation._batch_caller import BatchCaller
from expcore._evaluation._caller import Caller
from expcore._evaluation._evaluator import Evaluator
from expmip._base._settings import Settings
from expmip._base._types import UserBounds, UserFunction
from expmip._exp._driver import StepOne
from expmip._exp._run import Run
from expmip._exp._state import RunState
from expmip._hosting._callers import open_batch_caller
from expmip._hosting._journal._file import Journal
from expmip._hosting._journal._resuming import resume
from expmip._hosting._known_points import adopt_known_points
from expmip._hosting._progress import Progress
from expmip._hosting._workers._sources import BatchSource, fork_early, read_workers
from expmip._problem._problem import Problem, build_problem
from expmip._problem._reading import ModelFacts, read_given
from expmip._problem._region import find_region
from expmip._sampling._lipschitz_step import LipschitzClaim, LipschitzStep
from expmip._sampling._partition_step import PartitionStep
from expmip._sampling._searches import Searches, local_searches
from expmip._sampling._user_set import UserSetStep

_PENALTIES = {"power": PenaltyKind.POWER, "log": PenaltyKind.LOG}


@dataclass(frozen=True)
class Parts:
    """What a run is made of, beyond the user's arguments. The defaults give `minimize`."""

    model: ModelFacts | None = None
    user_set: TargetSet | None = None  # W, if it is no lattice
    teller: BatchSource | None = None  # brings the values of functions that are SuppliedByTell
    searches: Searches = local_searches  # those that `polish` asks for
    penalty_weight: float = 1.0  # a factor on φ
    step_one: Callable[[RunState], StepOne] | None = None  # in place of the method's own


class Assembly:
    """A run, and what must be closed after it.

    It is no generator, as those write into an exception that passes, which may be frozen.
    """

    def __init__(self, run: Run, cleanup: contextlib.ExitStack) -> None:
        self._run, self._cleanup = run, cleanup

    def __enter__(self) -> Run:
        return self._run

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()


def assembled(
    fun: UserFunction,
    bounds: UserBounds,
    args: object,
    settings: Settings,
    parts: Parts = Parts(),
) -> Assembly:
    """A run that has not begun. Its workers, journal and display last as long as the block."""
    workers = read_workers(settings.workers)
    fork_early(workers)
    with contextlib.ExitStack() as cleanup:
        journal = None
        if settings.checkpoint is not None:
            journal = cleanup.enter_context(contextlib.closing(Journal(settings.checkpoint)))
        given = read_given(fun, bounds, args, settings, parts.model)
        region = find_region(given, parts.user_set, settings.seconds_left)
        lengths = journal.constraint_lengths if journal else ()
        problem = build_problem(given, region, parts.user_set, lengths)

        needs_batches = settings.vectorized or settings.disp or journal or parts.teller
        if workers == 1 and not needs_batches:
            caller = Caller(problem.functions, settings.budget(problem.n), settings.seconds_left())
        else:
            caller = open_batch_caller(problem, settings, workers, parts.teller, cleanup)
        evaluator = _evaluator(problem, settings, caller, parts.penalty_weight)
        state = RunState.start(problem, settings.parameters, evaluator)
        run = Run(state, parts.step_one or _step_one(problem, settings, parts), settings.observer)
        if isinstance(caller, BatchCaller):
            run.at_end(partial(adopt_known_points, caller, problem.space, evaluator))
            if journal:
                run.at_end(resume(journal, problem, settings.discrete, caller))
            if settings.disp:
                _display(run, caller, cleanup)
        return Assembly(run, cleanup.pop_all())


def _evaluator(problem: Problem, settings: Settings, caller: Caller, weight: float) -> Evaluator:
    kind, p = _PENALTIES[settings.penalty], settings.parameters.p
    return Evaluator(
        caller,
        problem.user_set or Lattice(problem.integer, kind, p, weight),
        problem.polytope,
        problem.box,
        (problem.row_lower, problem.row_upper),
        np.zeros_like(problem.row_lower),  # the judge sets the tolerances
        settings.relax,
        settings.target(problem.sign),
        problem.stated.listed,
    )


def _step_one(problem: Problem, settings: Settings, parts: Parts) -> Callable[[RunState], StepOne]:
    if settings.method == "abb":
        from expmip._abb._step import BranchAndBoundStep  # most runs need none of it

        return partial(BranchAndBoundStep, polish=settings.polish)
    searches = parts.searches if settings.polish else None
    if settings.lipschitz is not None:
        claim = LipschitzClaim(settings.lipschitz, problem.n)
        return partial(LipschitzStep, searches=searches, claim=claim)
    return partial(PartitionStep if problem.user_set is None else UserSetStep, searches=searches)


def _display(run: Run, caller: BatchCaller, cleanup: contextlib.ExitStack) -> None:
    progress = cleanup.enter_context(contextlib.closing(Progress(caller.maxfun)))
    caller.on_poll = lambda: progress.show(caller.finished, run.standing())
    run.at_end(lambda: progress.show(caller.nfev, run.standing(), last=True))
