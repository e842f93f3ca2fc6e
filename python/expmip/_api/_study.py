"""A study: one ledger, and the run that works on it. Every public way in comes through here."""

import contextlib
from dataclasses import replace
from functools import partial

from scipy.optimize import OptimizeResult

from expcore._evaluation._caller import Stop
from expmip._api._assembly import Plan, assemble
from expmip._api._gates import GateSearch
from expmip._api._parts import Parts
from expmip._base._settings import Settings
from expmip._base._status import Status, attach_result
from expmip._base._types import Floats, UserBounds, UserFunction
from expmip._base._warnings import warn
from expmip._hosting._bookkeeper import Bookkeeper
from expmip._hosting._constraint_calls import ConstraintCalls
from expmip._hosting._earlier import Earlier
from expmip._hosting._journal._file import Journal
from expmip._hosting._progress import Progress
from expmip._hosting._workers._sources import fork_early, read_workers
from expmip._problem._functions import SuppliedByTell, is_pointer, uncompiled
from expmip._problem._objective import ValueAlone
from expmip._problem._problem import build_problem
from expmip._problem._reading import Given, read_given
from expmip._problem._region import Region, find_region

_USUAL_PARTS = Parts()
_GATE_POINTS = 500  # for each variable, to find a first point that keep_feasible allows


class Study:
    """A run restarts, and replays the ledger, when a constraint's length has become known, or
    when it has to take in a journal that it cannot follow.

    It is no generator, as those write into an exception that passes, which may be frozen.
    """

    def __init__(self, plan: Plan, region: Region, cleanup: contextlib.ExitStack) -> None:
        given, settings, parts = plan.given, plan.settings, plan.parts
        build = partial(build_problem, given, region, parts.user_set)
        problem = build(())
        if settings.disp:
            progress = Progress(settings.budget(problem.n))
            plan = replace(plan, progress=cleanup.enter_context(contextlib.closing(progress)))
        self.books = books = Bookkeeper(problem, build, plan.journal, settings.discrete)
        if settings.known is not None or plan.is_resumed:
            earlier = Earlier(books, ConstraintCalls(problem, settings, plan.workers))
            earlier.read(() if settings.known is None else settings.known)
            earlier.complete()
            plan = replace(plan, earlier=earlier, unrecorded=earlier.merge())
        if any(problem.is_gate) and not region.is_empty:
            plan = replace(plan, first=self._search_gates(plan, region))
        self._plan, self._cleanup = plan, cleanup
        self._run_cleanup = cleanup.enter_context(contextlib.ExitStack())
        self.run, self.waiter = assemble(plan, books, self._run_cleanup)

    def __enter__(self) -> "Study":
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def result(self) -> OptimizeResult:
        """Run to the end."""
        while True:
            try:
                return self.run.result()
            except Stop:  # a run passes on no other than the one for a restart
                self._restart()
            except BaseException as error:
                if self.waiter.is_stale and (result := self.conclude(Status.INTERRUPTED)):
                    attach_result(error, result)
                raise

    def conclude(self, status: Status, reason: str | None = None) -> OptimizeResult | None:
        """The result with all that the ledger holds, once the search is over."""
        if self.waiter.is_stale:
            self._restart()
        self.waiter.take_all()
        return self.run.conclude(status, reason) if self.run.has_point else None

    def _restart(self) -> None:
        self._run_cleanup.close()
        self.books.rewind()
        self.run, self.waiter = assemble(self._plan, self.books, self._run_cleanup)

    def _search_gates(self, plan: Plan, region: Region) -> Floats | None:
        problem, settings = self.books.problem, plan.settings
        own = Settings(
            relax=False,
            maxfun=_GATE_POINTS * (problem.n + 2),
            maxtime=settings.maxtime,
            started=settings.started,
            rng=settings.entropy or None,
        )

        def solve(inner: Given) -> None:
            with contextlib.ExitStack() as cleanup:
                Study(
                    Plan(inner, own, Parts(user_set=plan.parts.user_set)), region, cleanup
                ).result()

        search = GateSearch(problem)
        search.run(replace(plan.given, doubts_fractions=False), solve)
        self.books.learn({j: output[None] for j, output in search.outputs.items()})
        return search.point


def open_study(
    fun: UserFunction,
    bounds: UserBounds,
    args: object,
    settings: Settings,
    parts: Parts = _USUAL_PARTS,
) -> Study:
    """It has not begun. Its workers, journal and display last as long as its `with` block."""
    workers = read_workers(settings.workers, settings.timeout)
    fork_early(workers)
    with contextlib.ExitStack() as guard:
        cleanup, journal = guard.enter_context(contextlib.ExitStack()), None
        if settings.checkpoint is not None:
            journal = cleanup.enter_context(Journal(settings.checkpoint))
        if settings.gradient is not None:
            fun, settings = _as_gradient_allows(fun, settings, journal)
        given = read_given(fun, bounds, args, settings, parts.model)
        region = find_region(given, parts.user_set, settings)
        is_resumed = bool(journal and journal.contents)
        study = Study(Plan(given, settings, parts, workers, journal, is_resumed), region, cleanup)
        guard.pop_all()
        return study


def _as_gradient_allows(
    fun: UserFunction, settings: Settings, journal: Journal | None
) -> tuple[UserFunction, Settings]:
    """Leave `jac` out for "abb", which has formulas, and for a journal that was begun without."""
    is_paired = settings.gradient is True
    if settings.method == "abb":
        fun = uncompiled(fun) if is_paired else fun  # numba cannot take symbols
    else:
        is_opaque = is_paired and (is_pointer(fun) or isinstance(fun, SuppliedByTell))
        if is_opaque or not (journal and journal.contents) or journal.contents.header.slopes:
            return fun, settings
        warn("the checkpoint holds no gradients, so the run goes on without jac", RuntimeWarning)
    fun = ValueAlone(fun) if is_paired and not is_pointer(fun) else fun
    return fun, settings.but(jac=None)
