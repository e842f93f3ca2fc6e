"""The work that goes to a worker: the user's functions, applied to some points."""

import pickle
import threading
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from expcore._functions._function import CFunction, Function, ProbedFunction, real_values
from expmip._base._types import Floats
from expmip._hosting._workers._failure import Failure
from expmip._hosting._workers._numba_threads import is_numba, may_enter_workqueue
from expmip._problem._functions import Vectorized


def values_at(function: Function, points: Floats) -> Floats:
    inner: Any = function.inner if isinstance(function, ProbedFunction) else function
    count, rows = len(points), function.outputs
    if count == 1 or not isinstance(getattr(inner, "fun", None), Vectorized):
        return function.values(points)
    result = inner.fun.fun(points.T.copy(), *inner.args)
    values, shape = real_values(result, inner.label), np.shape(result)
    if shape != (rows, count) and not (rows == 1 and shape in ((count,), (count, 1))):
        wanted = (count,) if rows == 1 else (rows, count)
        raise ValueError(
            f"with vectorized=True, {inner.label} gets x of shape {points.T.shape} and must "
            f"return shape {wanted}, but returned shape {shape}"
        )
    return values.reshape(rows, count).T


def _is_parallel_numba(function: Function) -> bool:
    inner = function.inner if isinstance(function, ProbedFunction) else function
    fun = inner.owner if isinstance(inner, CFunction) else getattr(inner, "fun", None)
    fun = fun.fun if isinstance(fun, Vectorized) else fun
    return is_numba(fun) and may_enter_workqueue(fun)


Outcome = Floats | Failure


class Job:
    """Maps points, one a row, to the functions' values or to a Failure."""

    def __init__(
        self, functions: Sequence[Function], labels: Sequence[str], pickled: Sequence[bytes] = ()
    ) -> None:
        self._functions, self._labels, self._pickled = list(functions), labels, list(pickled)
        self._turn = threading.Lock()  # among the threads of a pool
        self._opened = threading.local()  # so that a Dask worker's threads share no args

    def __reduce__(self) -> tuple:
        return Job, (self._functions, self._labels, self._pickled)

    def __call__(self, points: Floats) -> Outcome:
        try:
            return self.values(points)
        except BaseException as error:
            return Failure(error)

    def values(self, points: Floats) -> Floats:
        if self._pickled and not hasattr(self._opened, "functions"):
            self._opened.functions = list(map(self._load, self._pickled, self._labels))
        columns = []
        for function in self._functions or self._opened.functions:
            with self._turn if _is_parallel_numba(function) else nullcontext():
                columns.append(values_at(function, points))
        return np.ascontiguousarray(np.hstack(columns))

    def sealed(self, dumps: Callable[[Any], bytes] = pickle.dumps) -> "Job":
        """A copy for other processes. It opens at its first call, where an error can be sent."""
        copy = Job((), self._labels)
        for function, label in zip(self._functions, self._labels, strict=True):
            try:
                copy._pickled.append(dumps(function))
            except Exception as error:
                raise TypeError(
                    f"{label} cannot be pickled, and so cannot be sent to a worker process "
                    f"({error}). Define a Python function at the top level of a module, with args "
                    "that can be pickled, or pass a ThreadPoolExecutor as workers"
                ) from error
        return copy

    @staticmethod
    def _load(pickled: bytes, label: str) -> Function:
        try:
            return pickle.loads(pickled)
        except Exception as error:
            raise RuntimeError(
                f"a worker process cannot unpickle {label} ({error}). Define it in a module that "
                "the workers can import"
            ) from error
