"""The thread of an `AskTell`'s run, and what it shares with the user's."""

import threading
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np
from scipy.optimize import OptimizeResult

from expcore._evaluation._batch_caller import BatchCaller
from expmip._base._settings import Settings
from expmip._base._status import Status
from expmip._base._types import Floats
from expmip._base._warnings import Held, hold_warnings, warn
from expmip._exp._run import Run
from expmip._hosting._constraint_calls import ConstraintCalls
from expmip._hosting._earlier import Earlier, complete, read_returned
from expmip._hosting._known_points import adopt_records
from expmip._problem._functions import SuppliedByTell
from expmip._problem._problem import Problem
from expmip._problem._results import as_records
from expmip._problem._space import Space


class _Closed(BaseException):
    """Unwinds the run."""


class Channel:
    """The `Teller` of its run. `changed` guards all of it."""

    space: Space

    def __init__(self, assemble: Callable[["Channel"], AbstractContextManager[Run]]) -> None:
        self.changed = threading.Condition()
        self.points = np.empty((0, 0))  # the latest batch
        self.awaited: dict[bytes, list[int]] = {}  # the places in it of each point not yet told
        self.rows = 0  # constraint values that come with each point
        self.reader: Callable[[object], Floats] | None = None  # of a value with its gradient
        self.wanted = 1  # more asks for a wider batch, and pauses the one in hand
        self._handed: set[bytes] = set()  # the points that `ask` has given, until they are told
        self.waiting = self.ended = self._closed = False
        self.error: BaseException | None = None
        self._inbox: deque[tuple[int, Floats]] = deque()
        self._told: set[bytes] = set()
        self._unasked: list[tuple[Floats, Floats]] = []
        self._unreplayed: Floats | None = None  # a journal's records that the search did not meet
        self._warnings: Held = deque()
        self._run: Run | None = None
        self._result: OptimizeResult | None = None
        self._thread = threading.Thread(target=self._solve, args=(assemble,), daemon=True)
        self._thread.start()

    def _solve(self, assemble: Callable[["Channel"], AbstractContextManager[Run]]) -> None:
        hold_warnings(self._warnings)
        try:
            with assemble(self) as run:
                self._run, run.state.evaluator.on_pause = run, self._take_in
                try:
                    self._result = run.result()
                except _Closed:
                    if run.has_point:
                        self._result = run.snapshot(Status.CALLBACK, "The run was closed.")
                finally:
                    run.state.evaluator.on_pause = None
        except _Closed:
            pass
        except BaseException as error:
            self.error = error
        with self.changed:
            self._run, self.ended = None, True
            self.awaited.clear()
            self.changed.notify_all()

    def expect(self, problem: Problem) -> None:
        pairs = list(zip(problem.sources, problem.functions, strict=True))[1:]
        self.rows = sum(f.outputs for (_, fun, _), f in pairs if isinstance(fun, SuppliedByTell))
        self.reader = getattr(problem.functions[0], "reader", None)
        self.space, self.points = problem.space, np.empty((0, problem.n))

    def __call__(self, points: Floats, caller: BatchCaller) -> None:
        """It leaves the batch unfinished when there are other results to take in."""
        if self._run and self._unreplayed is None:
            self._unreplayed = caller.unclaimed()
            if len(self._unreplayed):
                return
        with self.changed:
            self.points, self.wanted = points, 1
            self.awaited.clear()
            for place, x in enumerate(points):
                self.awaited.setdefault((x + 0.0).tobytes(), []).append(place)
        while self.awaited or self._inbox:
            if not self._inbox:
                if self._must_pause:
                    return
                caller.check_clock()
            with self.changed:
                while not (self._inbox or self._must_pause):
                    if self._closed:
                        raise _Closed
                    self.waiting = True
                    self.changed.notify_all()
                    self.changed.wait()
                if not self._inbox:
                    continue
                place, values = self._inbox.popleft()
            caller.deliver(place, values[None])

    @property
    def _must_pause(self) -> bool:
        return self._run is not None and (bool(self._unasked) or self.wanted > 1)

    def widen(self, count: int) -> None:
        """Have so many points await values that were not handed out, if the run can do that."""
        with self.changed:
            handed = len(self._handed & self.awaited.keys())
            if (
                self._run
                and self._run.state.evaluator.intercept
                and handed + count > len(self.awaited)
            ):
                self.wanted, self.waiting = handed + count, False
                self.changed.notify_all()

    def hand_out(self, count: int | None) -> Floats:
        """All the awaited points, or up to so many that were not handed out before."""
        with self.changed:
            keys = [key for key in self.awaited if count is None or key not in self._handed][:count]
            self._handed.update(keys)
            return self.points[[self.awaited[key][0] for key in keys]]

    def _take_in(self) -> None:
        assert self._run is not None
        problem, evaluator = self._run.state.problem, self._run.state.evaluator
        if self._unreplayed is not None:
            adopt_records(problem, evaluator, self._unreplayed, called=False)
            self._unreplayed = self._unreplayed[:0]
        told = [
            read_returned(problem, x, self._as_returned(values, problem.slopes), "fun")
            for x, values in self._unasked
        ]
        earlier = Earlier()
        complete(problem, told, ConstraintCalls(problem, Settings(), 1), earlier)
        earlier.warn_of_skipped()
        records = as_records(problem, earlier.results)
        self._unasked.clear()
        if isinstance(evaluator.caller, BatchCaller) and evaluator.caller.record:
            evaluator.caller.record(records.tobytes())
        adopt_records(problem, evaluator, records, called=False)

    def _as_returned(self, values: Floats, slopes: int) -> object:
        value = (values[0], values[1 : 1 + slopes]) if slopes else values[0]
        return (value, values[1 + slopes :]) if self.rows else value

    def send(self, points: Floats, values: Floats) -> None:
        keys = [(x + 0.0).tobytes() for x in points]
        with self.changed:
            if self.ended and self._result and self._result.status == Status.MAXTIME:
                return
            if self.ended and keys and self._handed.issuperset(keys):
                return
            if len(set(keys)) < len(keys):
                raise ValueError("x holds a point twice")
            for key, x in zip(keys, points, strict=True):
                if key not in self.awaited:
                    self._check_unasked(key, x)
            self.waiting = False
            self.changed.notify_all()
            self._told.update(keys)
            self._handed.difference_update(keys)
            for key, x, row in zip(keys, points, values, strict=True):
                if key in self.awaited:
                    self._inbox.extend((place, row) for place in self.awaited.pop(key))
                else:
                    self._unasked.append((x + 0.0, row))

    def _check_unasked(self, key: bytes, x: Floats) -> None:
        shown = self.space.naming.point(x) if self.space.naming else x
        if self.ended or key in self._told:
            reason = "the run has ended" if self.ended else "it is told already"
            raise ValueError(f"{shown} does not await a value: {reason}")
        if not self.space.admits(x):
            raise ValueError(
                f"{shown} does not await a value: it is not exactly a point from ask(), and any "
                "other must lie within the bounds and have whole integers"
            )

    def issue_warnings(self) -> None:
        with self.changed:
            while self._warnings:
                warn(*self._warnings.popleft())

    def result(self) -> OptimizeResult | None:
        with self.changed:
            self.changed.wait_for(lambda: self.waiting or self.ended)
            if self._run is None or not self._run.has_point:
                return self._result
            return self._run.snapshot(Status.RUNNING)

    def close(self) -> None:
        with self.changed:
            self._closed, self.waiting = True, False
            self.changed.notify_all()
        # The garbage collector may call this on the run's own thread.
        if threading.current_thread() is not self._thread:
            self._thread.join()
