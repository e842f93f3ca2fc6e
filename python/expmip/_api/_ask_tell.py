"""`AskTell`: `minimize` on a thread of its own, which waits wherever it needs values."""

import copy
import threading
import weakref
from collections import deque
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import NonlinearConstraint, OptimizeResult

from expcore._evaluation._batch_caller import BatchCaller
from expmip._api._assembly import Parts, assembled
from expmip._base._settings import AskTellKeywords, Settings, read_settings
from expmip._base._status import Status
from expmip._base._types import Floats, UserBounds, UserConstraints
from expmip._base._warnings import Held, hold_warnings, warn
from expmip._exp._run import Run
from expmip._problem._functions import SuppliedByTell


class AskTell:
    """`minimize` for a caller who owns the loop: it hands out points and takes their values.

    The points and the result are those of `minimize`. Use it in a ``with`` block or call
    `close`; one that is dropped closes itself.

    Parameters
    ----------
    bounds : sequence of (min, max) pairs, or `Bounds`
        As for `minimize`.
    **keywords
        Those of `minimize`, except `args`, `callback`, `workers`, `vectorized` and
        ``method="abb"``. The values of a nonlinear constraint whose function is None are given
        to `tell`; it has as many rows as bounds.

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
        for name in ("fun", "args", "callback", "workers", "vectorized"):
            if name in keywords:
                raise TypeError(f"AskTell takes no {name!r}: the loop is yours")
        if keywords.get("method") == "abb":
            raise ValueError("method='abb' needs the objective's formula, which AskTell never sees")
        keywords["constraints"] = _marked(keywords.get("constraints"))
        # The thread knows only the channel, so that this object can be collected.
        self._channel = _Channel(bounds, read_settings(keywords))
        self._close = weakref.finalize(self, self._channel.close)
        self._wait()

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._wait().ended

    def ask(self) -> Floats:
        """The points that await values, one a row. There are none once the run has ended.

        The next batch comes when all of these are told; until then, those left come again.
        """
        channel = self._wait()
        with channel.changed:
            return channel.points[[places[0] for places in channel.awaited.values()]]

    def tell(self, x: ArrayLike, fun: ArrayLike, constraints: ArrayLike | None = None) -> None:
        """Give the values at one point from `ask`, or at several, in any order.

        With a checkpoint, they are in the journal when this returns. Values that arrive after
        `maxtime` has ended the run are ignored.

        Parameters
        ----------
        x : array, shape (n,) or (S, n)
            Exactly as `ask` gave it.
        fun : float, or array of shape (S,)
            NaN or +inf marks a failed point.
        constraints : array, shape (m,) or (S, m), optional
            The rows of the constraints whose function is None, in their order.
        """
        channel = self._wait()
        n, m = channel.points.shape[1], channel.rows
        points = _numbers("x", x)
        if points.ndim not in (1, 2) or points.shape[-1] != n:
            raise ValueError(f"x must have shape ({n},) or (S, {n}), not {points.shape}")
        count = points.size // n
        values = _numbers("fun", fun)
        if values.size != count:
            raise ValueError(f"fun must hold {count} values, one a point, not {values.size}")
        if constraints is None and count * m:
            raise ValueError(f"constraints is missing: each point needs the values of {m} rows")
        rows = _numbers("constraints", () if constraints is None else constraints)
        if rows.size != count * m or (min(count, m) > 1 and rows.shape != (count, m)):
            wanted = (*points.shape[:-1], m)
            raise ValueError(f"constraints must have shape {wanted}, not {rows.shape}")
        channel.send(points.reshape(count, n), np.c_[values.ravel(), rows.reshape(count, m)])
        self._wait()

    def result(self) -> OptimizeResult:
        """The result of `minimize`. Before the end, it is that of the batches told in full."""
        result = self._wait().result()
        if result is None:
            raise RuntimeError("there is no result before the first value is told")
        return result

    def close(self) -> None:
        """End the run, and free its thread and its journal. `result` still works."""
        self._close()
        self._channel.issue_warnings()

    def __enter__(self) -> "AskTell":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _wait(self) -> "_Channel":
        channel = self._channel
        with channel.changed:
            channel.changed.wait_for(lambda: channel.waiting or channel.ended)
        if channel.ended:
            self._close()
        channel.issue_warnings()
        if channel.error is not None:
            raise channel.error
        return channel


def _numbers(name: str, value: ArrayLike) -> Floats:
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {value!r:.80}")
    return np.ma.filled(np.ma.asarray(value, float), np.nan)


def _marked(constraints: UserConstraints) -> UserConstraints:
    """The constraints, with a SuppliedByTell for each function that is None."""
    if isinstance(constraints, NonlinearConstraint) and constraints.fun is None:
        constraints = copy.copy(constraints)
        constraints.fun = SuppliedByTell()
    elif isinstance(constraints, dict) and constraints.get("fun", ...) is None:
        constraints = {**constraints, "fun": SuppliedByTell()}
    elif isinstance(constraints, list | tuple):
        constraints = list(map(_marked, constraints))
    return constraints


class _Closed(BaseException):
    """Unwinds the run."""


class _Channel:
    """The run's thread, and what it shares with the user's. `changed` guards all of it."""

    def __init__(self, bounds: UserBounds, settings: Settings) -> None:
        self.changed = threading.Condition()
        self.points = np.empty((0, 0))  # the latest batch
        self.awaited: dict[bytes, list[int]] = {}  # the places in it of each point not yet told
        self.rows = 0  # constraint values that come with each point
        self.waiting = self.ended = self._closed = False
        self.error: BaseException | None = None
        self._inbox: deque[tuple[int, Floats]] = deque()
        self._warnings: Held = deque()
        self._run: Run | None = None
        self._result: OptimizeResult | None = None
        self._thread = threading.Thread(target=self._solve, args=(bounds, settings), daemon=True)
        self._thread.start()

    def _solve(self, bounds: UserBounds, settings: Settings) -> None:
        hold_warnings(self._warnings)
        try:
            parts = Parts(teller=self._compute)
            with assembled(SuppliedByTell(), bounds, (), settings, parts) as run:
                self._begin(run)
                try:
                    self._result = run.result()
                except _Closed:
                    if run.has_point:
                        self._result = run.snapshot(Status.CALLBACK, "The run was closed.")
        except BaseException as error:
            self.error = error
        with self.changed:
            self._run, self.ended = None, True
            self.awaited.clear()
            self.changed.notify_all()

    def _begin(self, run: Run) -> None:
        problem = run.state.problem
        pairs = list(zip(problem.sources, problem.functions, strict=True))[1:]
        self.rows = sum(f.outputs for (_, fun, _), f in pairs if isinstance(fun, SuppliedByTell))
        self._run, self.points = run, np.empty((0, problem.n))

    def _compute(self, points: Floats, caller: BatchCaller) -> None:
        with self.changed:
            self.points = points
            for place, x in enumerate(points):
                self.awaited.setdefault((x + 0.0).tobytes(), []).append(place)
        while self.awaited or self._inbox:
            if not self._inbox:
                caller.check_clock()
            with self.changed:
                while not self._inbox:
                    if self._closed:
                        raise _Closed
                    self.waiting = True
                    self.changed.notify_all()
                    self.changed.wait()
                place, values = self._inbox.popleft()
            caller.deliver(place, values[None])

    def send(self, points: Floats, values: Floats) -> None:
        keys = [(x + 0.0).tobytes() for x in points]
        with self.changed:
            if self.ended and self._result and self._result.status == Status.MAXTIME:
                return
            if len(set(keys)) < len(keys):
                raise ValueError("x holds a point twice")
            for key, x in zip(keys, points, strict=True):
                if key not in self.awaited:
                    raise ValueError(
                        f"{x} does not await a value: it is told already, or the run has ended, "
                        "or it is not exactly a point from ask()"
                    )
            self.waiting = False
            self.changed.notify_all()
            for key, row in zip(keys, values, strict=True):
                self._inbox.extend((place, row) for place in self.awaited[key])
                del self.awaited[key]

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
