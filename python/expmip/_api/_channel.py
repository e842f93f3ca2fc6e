"""The thread of an `AskTell`'s run. It and the user's thread take turns, and never work at once."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from queue import SimpleQueue

from scipy.optimize import OptimizeResult

from expmip._api._study import Study
from expmip._base._settings import Settings
from expmip._base._status import Status
from expmip._base._types import Floats
from expmip._base._warnings import Held, hold_warnings, warn
from expmip._hosting._callers import completer
from expmip._hosting._constraint_calls import ConstraintCalls
from expmip._hosting._earlier import Earlier
from expmip._hosting._waiter import Waiter
from expmip._problem._outcome import Outcome
from expmip._problem._problem import Problem


class _Closed(BaseException):
    """Unwinds the run."""


def _close() -> None:
    raise _Closed


class Channel:
    """The source of its run.

    The user's thread holds no lock that the run needs, so Ctrl-C may strike it anywhere. It reads
    while the run rests, and leaves what changes the ledger in the inbox.
    """

    study: Study

    def __init__(self, settings: Settings, open_study: Callable[["Channel"], Study]) -> None:
        self._settings = settings
        self._inbox: deque[Callable[[], None]] = deque()
        self._wake, self._rested = SimpleQueue[None](), SimpleQueue[None]()
        self._is_resting = self.has_ended = False
        self._wanted = 0  # points that an `ask` would like, beside those that are out
        self._pending: dict[int, None] = {}  # the entries that the run waits for, in order
        self._widths: dict[int, int] = {}  # by nfev, so that a restart can replay the batches
        self._handed: set[int] = set()  # the entries that `ask` has given
        self._told: set[bytes] = set()
        self._completer: tuple[Problem, Callable[..., None]] | None = None
        self._warnings: Held = deque()
        self._error: BaseException | None = None
        self._result: OptimizeResult | None = None
        self._ending: tuple[Status, str | None] = Status.CALLBACK, "The run was closed."
        self._thread = threading.Thread(target=self._solve, args=(open_study,), daemon=True)
        self._thread.start()

    def _solve(self, open_study: Callable[["Channel"], Study]) -> None:
        hold_warnings(self._warnings)
        try:
            with open_study(self) as self.study:
                try:
                    self._result = self.study.result()
                    self._ending = self.study.run.status, None
                except _Closed:
                    self._result = self.study.conclude(*self._ending)
        except BaseException as error:
            self._error, self._ending = error, (Status.INTERRUPTED, None)
        self.has_ended = True
        self._rested.put(None)

    def serve(self, waiter: Waiter, is_last: bool) -> None:
        ledger = waiter.books.ledger
        while not waiter.is_stale:
            if self._wanted:
                waiter.take_spares()
                waiter.check_target()
                if not (is_last or ledger.pending(waiter.awaited)):
                    return  # the search has the first say in what comes next
            width = len(waiter.outstanding) + self._wanted - len(self._unhanded(waiter.pending))
            nfev = self.study.run.state.evaluator.nfev
            if self._wanted:
                self._widths[nfev] = width
            waiter.fill(self._widths.get(nfev, 0))
            self._wanted, self._pending = 0, dict.fromkeys(waiter.pending)
            while not (self._wanted or waiter.is_stale):
                waiter.take_told()
                if not self._pending:
                    return
                self.study.run.state.evaluator.caller.check_clock()
                self._rest()
                self._inbox.popleft()()

    def _rest(self) -> None:
        self._is_resting = True
        self._rested.put(None)
        while not self._inbox:
            self._wake.get()
        self._is_resting = False

    def wait(self, raises: bool = True) -> None:
        """Until the run rests or has ended. As a rule it `raises` what the run has raised."""
        while not self.has_ended and (self._inbox or not self._is_resting):
            self._wake.put(None)
            self._rested.get()
        if self.has_ended:
            self._thread.join()
        self.issue_warnings()
        if raises and self._error is not None:
            raise self._error

    def issue_warnings(self) -> None:
        while self._warnings:
            warn(*self._warnings.popleft())

    def close(self) -> None:
        self._inbox.append(_close)
        self._wake.put(None)
        # The garbage collector may call this on the run's own thread.
        if threading.current_thread() is not self._thread:
            self._thread.join()

    def _unhanded(self, entries: Iterable[int]) -> list[int]:
        return [k for k in entries if k not in self._handed]

    def hand_out(self, count: int | None) -> Floats:
        """All the points that await values, or up to so many that were not handed out before."""
        if count and not self.has_ended and len(self._unhanded(self._pending)) < count:
            self._inbox.append(partial(setattr, self, "_wanted", count))
            self.wait()
        books, entries = self.study.books, []
        if not self.has_ended:
            entries = (
                list(self._pending) if count is None else self._unhanded(self._pending)[:count]
            )
        starts = books.ledger.entries["start"]
        new = [k for k in entries if math.isnan(starts[k])]
        starts[new] = time.time()
        books.record(new)
        self._handed.update(entries)
        return books.ledger.points(entries)

    def tell(self, points: Floats, outcomes: Sequence[Outcome]) -> None:
        space, ledger = self.study.books.problem.space, self.study.books.ledger
        keys = [x.tobytes() for x in points]
        if len(set(keys)) < len(keys):
            raise ValueError("x holds a point twice")
        for key, x in zip(keys, points, strict=True):
            if ledger.pending_at(x) < 0 and (key in self._told or not space.admits(x)):
                reason = (
                    "it is told already"
                    if key in self._told
                    else "it is not exactly a point from ask(), and any other must lie within the "
                    "bounds and have whole integers"
                )
                shown = space.naming.point(x) if space.naming else x
                raise ValueError(f"{shown} does not await a value: {reason}")
        if self.has_ended:
            with self.study.books.reopened():
                self._receive(points, outcomes)
            self._result = self.study.conclude(*self._ending)
        else:
            self._inbox.append(partial(self._receive, points, outcomes))
            self.wait()

    def _receive(self, points: Floats, outcomes: Sequence[Outcome]) -> None:
        books, waiter, problem = self.study.books, self.study.waiter, self.study.books.problem
        if self._completer is None or self._completer[0] is not problem:
            self._completer = problem, completer(books, [0, *problem.told_constraints])
        complete, unasked = self._completer[1], None
        errors = []
        for x, outcome in zip(points, outcomes, strict=True):
            if (entry := books.ledger.pending_at(x)) < 0:
                unasked = unasked or Earlier(books, ConstraintCalls(problem, self._settings, 1))
                unasked.add(x, outcome)
            else:
                try:
                    complete([entry], x[None], outcome._replace(end=time.time()))
                except Exception as error:  # a constraint's, which must not lose the other points
                    errors.append(error)
                    continue
            self._pending.pop(entry, None)
            self._told.add(x.tobytes())
        if unasked:
            unasked.complete()
            unasked.warn_of_skipped()
            books.ledger.entries["turn"][unasked.entries] = self.study.run.state.evaluator.nfev
            books.record(unasked.entries)
            books.told += unasked.entries
            waiter.told += unasked.entries
        if errors:
            raise errors[0]

    def result(self) -> OptimizeResult | None:
        if self.has_ended or not self.study.run.has_point:
            return self._result
        return self.study.run.snapshot(Status.RUNNING)
