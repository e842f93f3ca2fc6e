"""Puts a run together. Every public way in comes through `assembled`."""

import contextlib
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from expcore._evaluation._batch_caller import BatchCaller
from expcore._evaluation._caller import Caller
from expmip._api._gates import GateSearch
from expmip._api._parts import Parts, evaluator_for, step_one_for
from expmip._base._settings import Settings
from expmip._base._types import Floats, UserBounds, UserFunction, UserWorkers
from expmip._base._warnings import warn
from expmip._exp._repeats import Repeats
from expmip._exp._run import Run
from expmip._exp._state import RunState
from expmip._hosting._callers import open_batch_caller
from expmip._hosting._constraint_calls import ConstraintCalls
from expmip._hosting._constraint_checks import BoolCheck, StoredStateCheck
from expmip._hosting._earlier import Earlier, callable_constraints, read_known
from expmip._hosting._journal._file import Journal
from expmip._hosting._journal._resuming import open_lengths, resume, taken_out
from expmip._hosting._known_points import adopt_known_points, adopt_records
from expmip._hosting._progress import Progress
from expmip._hosting._scouting import scout
from expmip._hosting._workers._sources import fork_early, read_workers
from expmip._problem._functions import SuppliedByTell, is_pointer, uncompiled
from expmip._problem._gradients import ValueAlone
from expmip._problem._problem import Problem, build_problem
from expmip._problem._reading import Given, read_given
from expmip._problem._region import Region, find_region
from expmip._problem._results import Result, as_records, learnt_lengths

_USUAL_PARTS = Parts()
_GATE_POINTS = 500  # for each variable, to find a first point that keep_feasible allows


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
    parts: Parts = _USUAL_PARTS,
) -> Assembly:
    """A run that has not begun. Its workers, journal and display last as long as the block."""
    workers = read_workers(settings.workers, settings.timeout)
    fork_early(workers)
    with contextlib.ExitStack() as cleanup:
        journal = None
        if settings.checkpoint is not None:
            journal = cleanup.enter_context(contextlib.closing(Journal(settings.checkpoint)))
        if settings.gradient is not None:
            fun, settings = _as_gradient_allows(fun, settings, journal)
        given = read_given(fun, bounds, args, settings, parts.model)
        region = find_region(given, parts.user_set, settings)
        run = _run(_Plan(given, region, settings, parts, workers, journal), cleanup)
        return Assembly(run, cleanup.pop_all())


def _as_gradient_allows(
    fun: UserFunction, settings: Settings, journal: Journal | None
) -> tuple[UserFunction, Settings]:
    """Leave `jac` out for "abb", which has formulas, and for a journal that was begun without."""
    is_paired = settings.gradient is True
    if settings.method == "abb":
        fun = uncompiled(fun) if is_paired else fun  # numba cannot take symbols
    else:
        is_opaque = is_paired and (is_pointer(fun) or isinstance(fun, SuppliedByTell))
        if is_opaque or not (journal and journal.lacks_gradients):
            return fun, settings
        warn("the checkpoint holds no gradients, so the run goes on without jac", RuntimeWarning)
    fun = ValueAlone(fun) if is_paired and not is_pointer(fun) else fun
    return fun, settings.without("jac")


class _Plan(NamedTuple):
    given: Given
    region: Region
    settings: Settings
    parts: Parts
    workers: UserWorkers = 1
    journal: Journal | None = None


def _run(plan: _Plan, cleanup: contextlib.ExitStack) -> Run:
    given, _, settings, parts, workers, journal = plan
    problem, earlier, scouted = _learn_problem(plan)
    known = as_records(problem, earlier.results)
    needs_batches = settings.vectorized or settings.disp or journal or parts.teller
    if workers == 1 and settings.timeout is None and not needs_batches:
        caller = Caller(problem.functions, settings.budget(problem.n), settings.seconds_left())
    else:
        caller = open_batch_caller(problem, settings, workers, parts.teller, cleanup)
    evaluator = evaluator_for(
        problem, settings, caller, parts.penalty_weight, given.doubts_fractions
    )
    state = RunState.start(problem, settings.parameters, evaluator)
    if len(known) and problem.invented.any:
        points = problem.space.coordinates(known[:, : problem.n])
        state.box.cover(points.min(axis=0))
        state.box.cover(points.max(axis=0))
    step_one = step_one_for(state, settings, parts, workers)
    repeats = Repeats(state, settings) if settings.noisy else None
    run = Run(state, step_one, settings.observer, settings.history, repeats, parts.forgives_jac)
    if (journal and journal.has_records) or earlier.has_journal:
        _distrust_anonymous_choices(run, problem)
    unwritten = known[:0]
    if isinstance(caller, BatchCaller):
        run.at_end(partial(adopt_known_points, caller, problem.space, evaluator))
        if journal:
            scouted, unwritten, write_out = resume(
                journal, problem, settings.discrete, caller, scouted, known
            )
            run.at_end(write_out)
        if settings.disp:
            _display(run, caller, settings.budget(problem.n), cleanup)
    adopt_records(problem, evaluator, scouted[: settings.budget(problem.n)], called=True)
    fractions = adopt_records(problem, evaluator, known, called=False)
    earlier.skipped["with a fraction, or a number that is not listed"] += fractions
    earlier.warn_of_skipped()
    if problem.own_rows or earlier.results:
        _check_constraints(run, plan, earlier, unwritten)
    return run


def _check_constraints(run: Run, plan: _Plan, earlier: Earlier, unwritten: Floats) -> None:
    """Also copy the known results to the journal, as soon as they can be trusted."""
    problem, journal, n = run.state.problem, plan.journal, run.state.problem.n
    functions = callable_constraints(problem)
    calls = ConstraintCalls(problem, plan.settings, plan.workers)
    dicts = {block.label for block in plan.given.blocks if block.is_dict}
    is_loose = (problem.row_lower <= 0) & (problem.row_upper >= 1)
    doubted = [
        j
        for j in functions
        if problem.sources[j].label in dicts or is_loose[problem.rows_of(j)].any()
    ]
    if doubted:
        run.add_check(BoolCheck(run, calls, doubted))
    if not earlier.results:
        return
    # Failures alone may not have told a constraint's length, and a journal must count on that.
    if None in learnt_lengths(problem.given_lengths, earlier.results):
        unwritten = unwritten[:0]
    alone = earlier.called_alone if not (plan.settings.noisy or plan.parts.teller) else set()
    points = np.reshape([x for x, _ in earlier.results if x.tobytes() in alone], (-1, n))
    pairs = run.state.evaluator.store.ids_of(problem.space.coordinates(points) + 0.0)
    is_doubted = np.array([x.tobytes() in alone for x in unwritten[:, :n]], bool)
    is_doubted &= bool((pairs >= 0).any())

    def write(records: Floats) -> None:
        if journal:
            journal.append(records.tobytes())

    write(unwritten[~is_doubted])
    if (pairs >= 0).any():
        on_trust = partial(write, unwritten[is_doubted])
        run.add_check(StoredStateCheck(run, calls, functions, pairs[pairs >= 0], on_trust))


def _distrust_anonymous_choices(run: Run, problem: Problem) -> None:
    for axis in problem.space.naming.axes if problem.space.naming else ():
        if axis.is_anonymous:
            run.forgo_proofs(
                f"A journal cannot tell the values of variable {axis.name} from other objects, so "
                "there is no proof. Give them a repr of their own."
            )


def _learn_problem(plan: _Plan) -> tuple[Problem, Earlier, Floats]:
    """Also `known`, and the records of the points that it took to learn constraints' lengths."""
    given, region, settings, parts, workers, journal = plan
    problem = build_problem(given, region, parts.user_set)
    earlier = read_known(settings.known, problem, ConstraintCalls(problem, settings, workers))
    lengths, known = list(problem.given_lengths), earlier.results
    if earlier.retry is not None:  # with fun, the constraint either works or shows its error
        region = replace(region, starts=(problem.space.coordinates(earlier.retry), *region.starts))
        given = replace(given, starts=region.starts)
        problem = build_problem(given, region, parts.user_set)
    if parts.teller:
        parts.teller.expect(problem)
    scouted: list[Result] = []
    if journal and len(noted := journal.constraint_lengths) == len(lengths):
        lengths = open_lengths(journal, problem)
        if None in lengths:
            as_noted = build_problem(given, region, parts.user_set, noted)
            scouted = taken_out(journal, as_noted, settings.discrete)
    lengths = learnt_lengths(lengths, known)
    if np.count_nonzero(problem.row_kept) and not region.is_empty:
        gates = _search_gates(problem, plan)
        lengths = learnt_lengths(
            lengths, [Result(np.zeros(0), problem.by_constraint(gates.outputs))]
        )
        if gates.point is not None:
            first = problem.space.coordinates(gates.point)
            region = replace(region, starts=(first, *region.starts[1:]))
            problem = replace(problem, starts=region.starts)
    if None in lengths:
        scouted = scout(problem, lengths, settings, workers, parts.teller, scouted, known)
        lengths = learnt_lengths(lengths, scouted)
    if None in problem.given_lengths:
        problem = build_problem(given, region, parts.user_set, lengths)
    return problem, earlier, as_records(problem, scouted)


def _search_gates(problem: Problem, plan: _Plan) -> GateSearch:
    given, region, settings, parts, *_ = plan
    own = Settings(
        relax=False,
        maxfun=_GATE_POINTS * (problem.n + 2),
        maxtime=settings.maxtime,
        started=settings.started,
        rng=settings.entropy or None,
    )

    def solve(inner: Given) -> None:
        with contextlib.ExitStack() as cleanup:
            _run(_Plan(inner, region, own, Parts(user_set=parts.user_set)), cleanup).result()

    search = GateSearch(problem)
    search.run(replace(given, doubts_fractions=False), solve)
    return search


def _display(run: Run, caller: BatchCaller, budget: int, cleanup: contextlib.ExitStack) -> None:
    progress = cleanup.enter_context(contextlib.closing(Progress(budget)))
    caller.on_poll = lambda: progress.show(caller.finished, run.standing())
    run.at_end(lambda: progress.show(caller.nfev, run.standing(), last=True))
