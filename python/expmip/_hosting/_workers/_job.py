"""The work that goes to a worker: the user's functions, applied to some points."""

import copy
import io
import pickle
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from typing import Any, NamedTuple

import numpy as np

from expcore._functions._function import CFunction, Function, WithGradient, is_caught, real_values
from expmip._base._types import Floats
from expmip._base._warnings import warn
from expmip._hosting._workers._failure import Failure
from expmip._hosting._workers._numba_threads import is_numba, may_enter_workqueue
from expmip._problem._faults import Faults
from expmip._problem._functions import Vectorized, innermost
from expmip._problem._outcome import Outcome


def _is_vectorized(function: Function) -> bool:
    return isinstance(getattr(function, "fun", None), Vectorized)


class _OneNan(Exception):
    """A vectorized function has said that its call failed, but not at which points."""


def values_at(function: Function, points: Floats) -> Floats:
    inner: Any = function
    count, rows = len(points), function.outputs
    if count > 1 and isinstance(function, WithGradient) and _is_vectorized(function.parts[1]):
        return np.hstack([values_at(part, points) for part in function.parts])
    if count == 1 or not _is_vectorized(function):
        return function.values(points)
    result = inner.fun.fun(points.T.copy(), *inner.args)
    if inner.reader:
        result = inner.reader(result, count)
    values, shape = real_values(result, inner.label), np.shape(result)
    if values.size == 1 and np.isnan(values[0]):
        raise _OneNan
    if shape != (rows, count) and not (rows == 1 and shape in ((count,), (count, 1))):
        wanted = (count,) if rows == 1 else (rows, count)
        raise ValueError(
            f"with vectorized=True, {inner.label} gets x of shape {points.T.shape} and must "
            f"return shape {wanted}, but returned shape {shape}"
        )
    return values.reshape(rows, count).T


def is_parallel_numba(function: Function) -> bool:
    parts = function.parts
    funs = (p.owner if isinstance(p, CFunction) else getattr(p, "fun", None) for p in parts)
    return any(is_numba(fun) and may_enter_workqueue(fun) for fun in map(innermost, funs))


class Ended(NamedTuple):
    """Stands for a call that never returned. If it had several points, any may be at fault."""

    outcome: Outcome


Reply = list[Outcome] | Ended | Failure  # to a task. The outcomes follow the order of its points
Deliver = Callable[[int, Outcome], None]  # takes that of a batch's points from an index on


def hand_in(deliver: Deliver, first: int, outcomes: list[Outcome]) -> None:
    for outcome in outcomes:
        deliver(first, outcome)
        first += outcome.size


class Job:
    """Maps points, one a row, to a Reply."""

    def __init__(
        self,
        functions: dict[int, Function],
        labels: Sequence[str],
        faults: Faults,
        any_length: bool = False,
    ) -> None:
        """With `any_length`, a constraint may give any number of values. A task is one point."""
        self._contents: tuple[list[Function], Faults] | bytes = list(functions.values()), faults
        self._numbers, self._labels, self._any_length = list(functions), labels, any_length
        self._turn = threading.Lock()  # among the threads of a pool
        self._locks: list[Any] = []  # around each function's call
        self._opened = threading.local()  # so that a Dask worker's threads share no args

    def __getstate__(self) -> tuple:
        return self._contents, self._numbers, self._labels, self._any_length

    def __setstate__(self, state: tuple) -> None:
        self._contents, self._numbers, self._labels, self._any_length = state
        self._turn, self._locks, self._opened = threading.Lock(), [], threading.local()

    def __call__(self, points: Floats) -> Reply:
        try:
            return self.outcomes(points)
        except BaseException as error:
            return Failure(error)

    def ended(self, reason: str) -> Ended:
        failed = {j: np.full((1, 1), np.nan) for j in self._numbers}
        return Ended(Outcome.of(failed, reason)._replace(end=time.time()))

    def outcomes(self, points: Floats) -> list[Outcome]:
        functions, faults = self.open()
        if not self._locks:
            self._locks = [self._turn if is_parallel_numba(f) else nullcontext() for f in functions]
        outputs, reason, start = {}, "", time.time()
        for j, function, lock in zip(self._numbers, functions, self._locks, strict=True):
            try:
                with lock:
                    if j and self._any_length:
                        outputs[j] = function.any_values(points[0])[None]
                    else:
                        outputs[j] = values_at(function, points)
            except BaseException as error:
                # Only single calls can tell which points of a vectorized call are at fault.
                is_catchable = isinstance(error, _OneNan) or any(faults(x, error) for x in points)
                if len(points) == 1 or not is_catchable:
                    raise
                return [outcome for x in points for outcome in self.outcomes(x[None])]
            if len(points) == 1 and outputs[j].size and is_caught(outputs[j][0, 0]):
                reason = faults.last_reason()
                break
        reader = getattr(functions[0].parts[0], "reader", None)
        has_bool = bool(getattr(reader, "has_bool", False))
        return [Outcome.of(outputs, reason, start, time.time(), has_bool)]

    def sealed(self, by_value: bool = False) -> "Job":
        """A copy for other processes. It opens at its first call, where an error can be sent.

        The functions travel together, as one may read what another has stored.
        """
        from expmip._hosting._workers import _by_value

        sealed = copy.copy(self)
        sealed._contents, copied = self._pickled(by_value)
        if shared := ", ".join(_by_value.shared_variables(copied)):
            warn(
                f"workers get a copy of {shared}, apart from the one in its module. If "
                "it changes or is compared by `is`, read it through the module",
                RuntimeWarning,
            )
        return sealed

    def for_fork(self) -> "Job":
        """Itself if possible, as a pickle parts the functions from what they share with modules."""
        from expmip._hosting._workers import _by_value

        kinds = {type(value) for _, value in self._pickled()[1].values()}
        return self.sealed() if any(map(_by_value.has_own_pickling, kinds)) else self

    def _pickled(self, by_value: bool = False) -> tuple[bytes, dict[int, Any]]:
        """The pickle of the functions, and what it holds by id."""
        import cloudpickle  # it takes some milliseconds to load

        # By name, a function of the script keeps that script's globals in a forked worker.
        picklers = [cloudpickle.Pickler] if by_value else [pickle.Pickler, cloudpickle.Pickler]
        for kind in picklers:
            with suppress(Exception):
                (pickler := kind(file := io.BytesIO())).dump(self.open())
                return file.getvalue(), pickler.memo.copy()
        raise self._unpicklable()

    def sealed_for_new_python(self) -> tuple["Job", bool]:
        """Likewise, and whether that Python must have imported the script."""
        from expmip._hosting._workers import _by_value

        sealed = copy.copy(self)
        try:
            sealed._contents, imported = _by_value.dumps(self.open())
        except Exception:
            raise self._unpicklable() from None
        if imported:
            warn(
                f"workers import the script to make {', '.join(imported)}, which cannot be "
                "pickled, and miss what is done to it under `if __name__ == '__main__':`. To be "
                "sure, make it and set it up inside the function",
                RuntimeWarning,
            )
        return sealed, imported is not None

    def _unpicklable(self) -> TypeError:
        import cloudpickle

        for function, label in zip(self.open()[0], self._labels, strict=True):
            if any(isinstance(part, CFunction) for part in function.parts):
                return TypeError(
                    f"{label} is a C function, whose address means nothing in a worker process. "
                    "Pass a Python function that loads the library and calls it, or one made by "
                    "numba.njit"
                )
            try:
                cloudpickle.dumps(function)
            except Exception as error:
                return TypeError(
                    f"{label} cannot be pickled, and so cannot be sent to a worker process "
                    f"({error}). Make what it holds, such as a lock or an open file, inside the "
                    "function, or pass a ThreadPoolExecutor as workers and no timeout"
                )
        return TypeError(
            f"{' or '.join(self._labels)}, or a class in catch, cannot be pickled for a worker "
            "process. Define it in a module that the workers can import"
        )

    def open(self) -> tuple[list[Function], Faults]:
        if not isinstance(self._contents, bytes):
            return self._contents
        if not hasattr(self._opened, "contents"):
            try:
                self._opened.contents = pickle.loads(self._contents)
            except Exception as error:
                raise RuntimeError(
                    f"a worker process cannot unpickle {' or '.join(self._labels)} ({error}). "
                    "Define it in a module that the workers can import"
                ) from error
        return self._opened.contents
