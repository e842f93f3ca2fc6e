"""`AskTell`: `minimize` on a thread of its own, which waits wherever it needs values."""

import math
import numbers
import threading
import weakref
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from expcore._functions._function import as_array
from expmip._api._channel import Channel
from expmip._api._parts import Parts
from expmip._api._study import open_study
from expmip._base._settings import AskTellKeywords, read_settings
from expmip._base._types import Floats, UserBounds
from expmip._hosting._journal._file import JournalChanged
from expmip._problem._functions import SuppliedByTell
from expmip._problem._outcome import Outcome, holds_bool
from expmip._problem._problem import Problem
from expmip._problem._space import Space


class AskTell:
    """`minimize` for a caller who owns the loop: it hands out points and takes their values.

    The points and the result are those of `minimize`. Use it in a ``with`` block or call
    `close`; one that is dropped closes itself.

    Parameters
    ----------
    bounds : sequence of (min, max) pairs, `Bounds`, or dict
        As for `minimize`.
    **keywords
        Those of `minimize`, except `args`, `callback`, `workers`, `vectorized`, `timeout` and
        ``method="abb"``. The values of a nonlinear constraint whose function is None are given
        to `tell`; it has as many of them as bounds. `jac` can only be True. Points may have
        fractions for integer variables, unless they are named or you pass ``relax=False``.

    Examples
    --------
    >>> import expmip
    >>> with expmip.AskTell([(0, 10)], integrality=[True]) as search:
    ...     while not search.done:
    ...         for x in search.ask():
    ...             search.tell(x, (x[0] - 2.6) ** 2)
    >>> search.result().x.tolist()
    [3.0]
    """

    def __init__(self, bounds: UserBounds, **keywords: Unpack[AskTellKeywords]) -> None:
        for name in ("fun", "args", "callback", "workers", "vectorized", "timeout"):
            if name in keywords:
                raise TypeError(f"AskTell takes no {name!r}: the loop is yours")
        if keywords.get("method") == "abb":
            raise ValueError("method='abb' needs the objective's formula, which AskTell never sees")
        settings = read_settings(keywords)
        if settings.gradient not in (None, True):
            raise TypeError("AskTell calls no jac: pass jac=True, and tell (value, gradient)")
        self._bounds, self._settings = bounds, settings
        self._turn = threading.RLock()  # among the user's threads
        self._open()

    def _open(self) -> None:
        # The thread knows only the channel, so that this object can be collected.
        bounds, settings = self._bounds, self._settings
        self._channel = Channel(
            settings,
            lambda source: open_study(SuppliedByTell(), bounds, (), settings, Parts(source=source)),
        )
        self._close = weakref.finalize(self, self._channel.close)
        self._channel.wait()

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        with self._turn:
            self._channel.wait()
            return self._channel.has_ended

    def ask(self, k: int | None = None) -> Any:
        """The points that await values, one a row. There are none once the run has ended.

        With named variables, they are a list of dicts. The next batch comes when all of these
        are told; until then, those left come again.

        Parameters
        ----------
        k : int, optional
            Give only points that no `ask` has given yet, and at most so many. With ``costly=True``
            there are k of them, even while others await values, unless the budget or the points
            run out.
        """
        if k is not None and (isinstance(k, bool) or not isinstance(k, numbers.Integral) or k < 1):
            raise ValueError(f"k must be a positive whole number, not {k!r:.80}")
        with self._turn:
            self._channel.wait()
            points = self._channel.hand_out(None if k is None else int(k))
        naming = self._channel.study.books.problem.space.naming
        return [naming.point(x) for x in points] if naming else points

    def tell(self, x: Any, fun: Any, constraints: ArrayLike | None = None) -> None:
        """Give the values at one point, or at several, in any order.

        A point that was not asked for acts as one of `known`. With a checkpoint, the values are
        in the journal when this returns. They are kept even if the run has ended.

        Parameters
        ----------
        x : array, shape (n,) or (S, n); or a dict, or a list of them
            A point from `ask` must be exactly as it gave it.
        fun : float, or array of shape (S,)
            NaN or +inf marks a failed point, which needs no `constraints`. For one point, it may
            also be a pair ``(value, constraints)``. With ``jac=True``, each value is itself a pair
            ``(value, gradient)``.
        constraints : array, shape (m,) or (S, m), optional
            The values of the constraints whose function is None, in their order.
        """
        with self._turn:
            self._channel.wait(raises=False)
            problem = self._channel.study.books.problem
            points = _read_points(x, problem.space)
            outcomes = _read_outcomes(problem, points.shape[:-1], fun, constraints)
            try:
                self._channel.tell(points.reshape(-1, problem.n) + 0.0, outcomes)
            except JournalChanged as change:  # this run had ended, and another has gone on
                self._settings = self._settings.but(checkpoint=change.args[0], known=None)
                self._open()
                self.tell(x, fun, constraints)
                self.close()

    def result(self) -> OptimizeResult:
        """The result of `minimize`. Before the end, it is that of the batches told in full."""
        with self._turn:
            self._channel.wait()
            result = self._channel.result()
        if result is None:
            raise RuntimeError(
                "there is no result before the first value is told that was asked for"
            )
        return result

    def close(self) -> None:
        """End the run, and free its thread and its journal. `result` still works."""
        with self._turn:
            self._close()
        self._channel.issue_warnings()

    def __enter__(self) -> "AskTell":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _read_outcomes(
    problem: Problem, shape: tuple[int, ...], fun: Any, constraints: ArrayLike | None
) -> list[Outcome]:
    """`shape` is (S,) for several points, and () for one."""
    count, m, has_gradient = math.prod(shape), problem.reader.rows, problem.reader.gradient
    is_pair = count == 1 and isinstance(fun, tuple) and len(fun) == 2
    if m and is_pair and constraints is None and (not has_gradient or isinstance(fun[0], tuple)):
        fun, constraints = fun
    values = (list(fun) if shape else [fun]) if has_gradient else _numbers("fun", fun).ravel()
    if len(values) != count:
        raise ValueError(f"fun must hold {count} values, one a point, not {len(values)}")
    if m and holds_bool(constraints):
        problem.reader.has_bool = True
    rows = _numbers("constraints", math.nan if constraints is None else constraints)
    if rows.size == 1 and np.isnan(rows).all():
        rows = np.full((count, m or 0), math.nan)
    if rows.size != count * (m or 0) or (min(count, m or 0) > 1 and rows.shape != (count, m)):
        raise ValueError(f"constraints must have shape {(*shape, m)}, not {rows.shape}")
    returned = zip(values, rows.reshape(count, m or 0), strict=True)
    has_rows = problem.reader.has_rows
    outcomes = [problem.outcome_of(each if has_rows else each[0], "fun", True) for each in returned]
    if m and constraints is None and any(k.objectives < math.inf for k in outcomes):  # type: ignore[operator]
        raise ValueError(f"constraints is missing: each point needs the values of {m} rows")
    return outcomes


def _numbers(name: str, value: ArrayLike) -> Floats:
    array = as_array(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {value!r:.80}")
    return np.ma.filled(np.ma.asarray(array, float), np.nan)


def _read_points(x: Any, space: Space) -> Floats:
    if space.naming:
        several = x if isinstance(x, list | tuple) else [x]
        points = np.reshape([space.read_point(point, "x") for point in several], (-1, space.n))
        return points if several is x else points[0]
    points, n = _numbers("x", x), space.n
    if points.ndim not in (1, 2) or points.shape[-1] != n:
        raise ValueError(f"x must have shape ({n},) or (S, {n}), not {points.shape}")
    return np.reshape([space.meant(point) for point in points.reshape(-1, n)], points.shape)
