"""Puts one run of a study together."""

from contextlib import ExitStack
from dataclasses import dataclass, field, replace

import numpy as np

from expcore._evaluation._ledger import LedgerCaller, Need
from expmip._api._parts import Parts, evaluator_for, step_one_for
from expmip._base._settings import Settings
from expmip._base._types import Floats, UserWorkers
from expmip._exp._repeats import Repeats
from expmip._exp._run import Run
from expmip._exp._state import RunState
from expmip._hosting._bookkeeper import Bookkeeper
from expmip._hosting._callers import Workers, open_caller
from expmip._hosting._constraint_calls import ConstraintCalls
from expmip._hosting._constraint_checks import BoolCheck, StoredStateCheck
from expmip._hosting._earlier import Earlier
from expmip._hosting._journal._file import Journal
from expmip._hosting._progress import Progress
from expmip._hosting._waiter import Waiter
from expmip._problem._problem import Problem
from expmip._problem._reading import Given


@dataclass(frozen=True)
class Plan:
    """What all the runs of a study share."""

    given: Given
    settings: Settings
    parts: Parts
    workers: UserWorkers = 1
    journal: Journal | None = None
    is_resumed: bool = False
    progress: Progress | None = None
    earlier: Earlier | None = None
    unrecorded: list[int] = field(default_factory=list)  # known entries that the journal lacks
    first: Floats | None = None  # in values: a point that keep_feasible allows, as the first start

    @property
    def has_lone_calls(self) -> bool:
        """Whether constraints were called at known points, without the objective."""
        return bool(self.earlier and self.earlier.called_alone)


def assemble(plan: Plan, books: Bookkeeper, cleanup: ExitStack) -> tuple[Run, Waiter]:
    problem, settings, parts = _with_starts(books.problem, plan), plan.settings, plan.parts
    # A point that is out or spare counts, whether or not a search comes to ask for it.
    takes_all = settings.costly or parts.source is not None
    need = _need(plan, problem, takes_all)
    caller = open_caller(books, settings, plan.workers, need, cleanup)
    workers = Workers(books, caller, settings, plan.workers, cleanup)
    evaluator = evaluator_for(
        problem, settings, caller, parts.penalty_weight, plan.given.doubts_fractions
    )
    state = RunState.start(problem, settings.parameters, evaluator)
    repeats = Repeats(state, settings) if settings.noisy else None
    waiter = Waiter(books, state, parts.source or workers, settings.budget(problem.n), takes_all)
    if takes_all or waiter.told or None in problem.lengths or plan.has_lone_calls:
        caller.source = waiter
    elif workers.sends:
        caller.source = workers.compute
    if books.unasked:
        waiter.take_unasked()
    fractions = waiter.take(books.known)
    step_one = step_one_for(state, settings, parts, waiter)
    run = Run(state, step_one, settings.observer, settings.history, repeats, parts.forgives_jac)
    run.at_end(waiter.take_all)
    if plan.journal:
        caller.on_record = books.record
        run.at_end(caller.flush_all)
        run.at_end(plan.journal.sync)
    if plan.progress:
        _display(run, caller, plan.progress)
    if problem.own_rows:
        _check_for_bools(run, plan)
    if plan.earlier:
        plan.earlier.skipped["with a fraction, or a number that is not listed"] = fractions
        _review_earlier(run, plan, plan.earlier, waiter)
    return run, waiter


def _need(plan: Plan, problem: Problem, takes_all: bool) -> Need:
    settings = plan.settings
    if settings.history or takes_all or None in problem.lengths:  # the last two may restart
        return Need.ALWAYS
    is_hosted = (
        plan.has_lone_calls
        or plan.workers != 1
        or settings.vectorized
        or settings.disp
        or plan.journal
    )
    return (
        Need.UNTIL_TAKEN
        if is_hosted or settings.guards_calls or settings.noisy
        else Need.UNTIL_REPLAYED
    )


def _with_starts(problem: Problem, plan: Plan) -> Problem:
    if plan.first is not None:
        problem = replace(
            problem, starts=(problem.space.coordinates(plan.first), *problem.starts[1:])
        )
    if plan.earlier and plan.earlier.retry is not None:
        # With the objective, the constraint either works or shows its error.
        starts = problem.space.coordinates(plan.earlier.retry), *problem.starts
        problem = replace(problem, starts=starts, has_x0=True)
    return problem


def _display(run: Run, caller: LedgerCaller, progress: Progress) -> None:
    caller.on_poll = lambda: progress.show(caller.finished, run.standing())
    run.at_end(lambda: progress.show(caller.nfev, run.standing(), last=True))


def _check_for_bools(run: Run, plan: Plan) -> None:
    problem = run.state.problem
    dicts = {block.label for block in plan.given.blocks if block.is_dict}
    admits_both = (problem.row_lower <= 0) & (problem.row_upper >= 1)
    doubted = [
        j
        for j in problem.callable_constraints + problem.told_constraints
        if problem.sources[j].label in dicts or admits_both[problem.rows_of(j)].any()
    ]
    if doubted:
        calls = ConstraintCalls(problem, plan.settings, plan.workers)
        run.add_check(BoolCheck(run, calls, doubted))


def _review_earlier(run: Run, plan: Plan, earlier: Earlier, waiter: Waiter) -> None:
    """Say what is skipped or in doubt, and copy the rest to the journal."""
    problem, books = run.state.problem, waiter.books
    earlier.warn_of_skipped()
    if earlier.has_other_args:
        run.forgo_proofs("A journal in known was written with other args, so there is no proof.")
    if problem.space.naming and (plan.is_resumed or earlier.has_journal):
        for axis in problem.space.naming.axes:
            if axis.is_anonymous:
                run.forgo_proofs(
                    f"A journal cannot tell the values of variable {axis.name} from other objects, "
                    "so there is no proof. Give them a repr of their own."
                )
    # Noise would pass for stored state, and under `AskTell` no objective stores any.
    doubted = [] if plan.settings.noisy or plan.parts.source else earlier.called_alone
    pairs = books.ledger.entries["point"][doubted].astype(np.intp)
    if (pairs >= 0).any():
        calls = ConstraintCalls(problem, plan.settings, plan.workers)
        check = StoredStateCheck(
            run, calls, earlier, pairs[pairs >= 0], books.record_later(doubted)
        )
        run.add_check(check)
        waiter.on_first_point = earlier.look_ahead
        plan.unrecorded[:] = sorted(set(plan.unrecorded).difference(doubted))
    books.record(plan.unrecorded.copy())
    plan.unrecorded.clear()
