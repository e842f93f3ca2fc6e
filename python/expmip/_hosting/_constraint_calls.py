"""Calls constraints without the objective, under the run's timeout and catch."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass

import numpy as np

from expcore._evaluation._caller import Limit, Stop
from expcore._functions._function import ErrorKind, Function, PythonFunction
from expmip._base._settings import Settings
from expmip._base._types import Floats, UserWorkers
from expmip._hosting._callers import sent_functions
from expmip._hosting._workers._job import Job
from expmip._hosting._workers._sources import open_source
from expmip._problem._faults import Faults
from expmip._problem._functions import Wrapper
from expmip._problem._outcome import Outcome, holds_bool
from expmip._problem._problem import Problem

UNCAUGHT = "an error that the run does not catch"  # an outcome's reason


class _CatchingAll(Faults):
    """Without the objective, a constraint may raise for no fault of the point's."""

    def __call__(self, x: Floats, error: BaseException) -> ErrorKind | None:
        if (kind := super().__call__(x, error)) or not isinstance(error, Exception):
            return kind
        self.note(UNCAUGHT)
        return ErrorKind.CAUGHT


@dataclass(frozen=True)
class _ReturnsBool(Wrapper):
    fun: Callable[..., object]

    def __call__(self, *arguments: object) -> bool:
        return holds_bool(self.fun(*arguments))


class ConstraintCalls:
    def __init__(self, problem: Problem, settings: Settings, workers: UserWorkers) -> None:
        self._problem, self._settings, self._workers = problem, settings, workers

    def at(
        self, points: Floats, functions: Sequence[int], heeds_clock: bool = False
    ) -> dict[int, Outcome]:
        """By the place of each point, in values. If it `heeds_clock`, the last may be missing."""
        return self._call(points, {j: self._problem.functions[j] for j in functions}, heeds_clock)

    def returns_bool(self, x: Floats, j: int) -> bool:
        """Whether the function gives True or False there, for some row."""
        function = self._problem.functions[j]
        if j in self._problem.told_constraints:
            return bool(self._problem.reader.has_bool)
        if not isinstance(function, PythonFunction):
            return False
        test = PythonFunction(_ReturnsBool(function.fun), function.args, x.size, 1, function.label)
        return bool(self._call(x[None], {j: test}, False)[0].constraints[j][0, 0] == 1)

    def _call(
        self, points: Floats, functions: dict[int, Function], heeds_clock: bool
    ) -> dict[int, Outcome]:
        problem, settings, workers = (
            self._problem,
            self._settings.but(vectorized=False),
            self._workers,
        )
        if not set(functions) <= set(sent_functions(problem, settings, workers)):
            settings, workers = settings.but(timeout=None), 1
        faults = _CatchingAll(settings.errors, np.zeros(problem.n, bool), {})
        for j, f in functions.items():
            if isinstance(f, PythonFunction):
                functions[j] = PythonFunction(f.fun, f.args, f.n, f.outputs, f.label, faults)
        job = Job(functions, [problem.sources[j].label for j in functions], faults, any_length=True)

        def check_clock() -> None:
            if heeds_clock and settings.seconds_left() <= 0:
                raise Stop(Limit.MAXTIME)

        outcomes: dict[int, Outcome] = {}
        with ExitStack() as cleanup, suppress(Stop):
            open_source(workers, job, settings, cleanup)(points, outcomes.__setitem__, check_clock)
        return outcomes
