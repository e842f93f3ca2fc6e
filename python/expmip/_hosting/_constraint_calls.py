"""Calls constraints without the objective, under the run's timeout, catch and keep_feasible."""

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

import numpy as np

from expcore._evaluation._caller import Limit, Stop
from expcore._functions._function import Function, PythonFunction, real_values
from expmip._base._settings import Settings
from expmip._base._types import Floats, UserWorkers
from expmip._hosting._callers import sent_functions
from expmip._hosting._workers._job import Job
from expmip._hosting._workers._sources import open_source
from expmip._problem._problem import Problem
from expmip._problem._results import failure


class Reply(NamedTuple):
    """What one function gave at one point."""

    values: Floats  # one NaN if it failed
    is_bool: bool = False  # whether it returned True or False, for some row
    has_raised: bool = False  # something that the run does not catch


def _reply(function: Function, x: Floats) -> Reply:
    if not isinstance(function, PythonFunction):
        return Reply(function.values(x[None])[0])
    try:
        returned = function.fun(x.copy(), *function.args)
        entries = returned if isinstance(returned, list | tuple) else [returned]
        is_bool = any("bool" in str(getattr(each, "dtype", type(each))) for each in entries)
        return Reply(real_values(returned, function.label).copy(), is_bool)
    except BaseException as error:
        if function.excuse and function.excuse(x, error):
            return Reply(failure())
        if not isinstance(error, Exception):
            raise
        return Reply(failure(), has_raised=True)


class _Replies:
    """Passes for one function in a worker. Its values are the constraints' replies, packed."""

    outputs = 1  # of a call that was ended

    def __init__(self, functions: Sequence[Function]) -> None:
        self._functions = functions
        self.parts = [part for function in functions for part in function.parts]

    def values(self, points: Floats) -> Floats:
        replies = [_reply(function, points[0]) for function in self._functions]
        heads = [(each.values.size, each.is_bool, each.has_raised) for each in replies]
        return np.concatenate([np.ravel(heads), *(each.values for each in replies)], dtype=float)[
            None
        ]

    def unpacked(self, packed: Floats) -> list[Reply]:
        count = len(self._functions)
        if np.isnan(packed[0]):
            return [Reply(failure())] * count
        sizes, *flags = packed[: 3 * count].astype(int).reshape(count, 3).T
        values = np.split(packed[3 * count :], sizes.cumsum()[:-1])
        return [Reply(v, bool(a), bool(b)) for v, a, b in zip(values, *flags, strict=True)]


class _Inbox:
    """Stands in for the caller that a source delivers to."""

    def __init__(self, problem: Problem, settings: Settings | None) -> None:
        self.on_excuse, self._settings = problem.faults.note, settings
        self.packed: dict[int, Floats] = {}

    def deliver(self, first: int, values: Floats) -> None:
        self.packed[first] = values[0]

    def check_clock(self) -> None:
        if self._settings and self._settings.seconds_left() <= 0:
            raise Stop(Limit.MAXTIME)


class ConstraintCalls:
    def __init__(self, problem: Problem, settings: Settings, workers: UserWorkers) -> None:
        self._problem, self._settings, self._workers = problem, settings, workers
        is_local = workers == 1 and settings.timeout is None
        self._sent = [] if is_local else sent_functions(problem, settings, workers)

    def at(
        self, points: Sequence[Floats], functions: Sequence[int], heeds_clock: bool = False
    ) -> list[dict[int, Reply] | None]:
        """At each point, in values, the reply of each function. None if the time ran out first."""
        problem, sent = self._problem, [j for j in functions if j in self._sent]
        inbox: Any = _Inbox(problem, self._settings if heeds_clock else None)
        replies: list[dict[int, Reply] | None] = [None] * len(points)
        remote: Any = _Replies([problem.functions[j] for j in sent])
        with ExitStack() as cleanup, suppress(Stop):
            if sent and len(points):
                labels = [" or ".join(problem.sources[j].label for j in sent)]
                job = Job([remote], labels, problem.faults)
                settings = self._settings.without("vectorized")
                open_source(self._workers, job, settings, cleanup)(np.array(points), inbox)
        with suppress(Stop):
            for k in sorted(inbox.packed) if sent else range(len(points)):
                found = (
                    dict(zip(sent, remote.unpacked(inbox.packed[k]), strict=True)) if sent else {}
                )
                local = [j for j in functions if j not in sent]
                replies[k] = found | {j: _reply(problem.functions[j], points[k]) for j in local}
                if local:
                    inbox.check_clock()
        return replies
