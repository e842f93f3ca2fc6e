"""Two faults that a constraint's values alone do not show. Each is tested by a few more calls."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from expcore._evaluation._evaluator import called_points
from expmip._base._types import Floats, Indices
from expmip._base._warnings import warn
from expmip._exp._run import Run
from expmip._hosting._constraint_calls import ConstraintCalls
from expmip._hosting._earlier import Earlier

_ENOUGH_POINTS = 8  # evaluated in full, for the test of stored state
_MOST_REPEATS = 4
_LEAST_CHANGE = 1e-4  # of a row's spread. A solver's warm start changes it by less


class BoolCheck:
    """A constraint that returns True or False, where False is 0 and so passes for "met"."""

    def __init__(self, run: Run, calls: ConstraintCalls, functions: Sequence[int]) -> None:
        self._run, self._calls, self._waiting = run, calls, list(functions)

    def __call__(self, is_last: bool) -> bool:
        problem, evaluator = self._run.state.problem, self._run.state.evaluator
        values = evaluator.store.values(np.arange(evaluator.judged))[:, 1:]
        for j in list(self._waiting):
            rows = values[:, problem.rows_of(j)]
            has_worked = ~np.isnan(rows).any(axis=1)
            if not has_worked.any():
                continue
            self._waiting.remove(j)
            if np.isin(rows[has_worked], (0, 1)).all(axis=0).any():
                x = problem.space.values(evaluator.store.x(has_worked.argmax()))
                if self._calls.returns_bool(x, j):
                    self._complain(problem.sources[j].label)
        return not self._waiting

    def _complain(self, label: str) -> None:
        warn(
            f"{label} returns True or False, and False counts as 0, which meets it. Return a "
            "number, as a * b - 12 for a * b == 12, or write NonlinearConstraint(test, 1, 1)"
        )
        self._run.forgo_proofs(
            f"Nothing is proved, as {label} returns True or False, and False counts as meeting it."
        )


class StoredStateCheck:
    """A constraint that reads what the objective has stored. At a known pair it had no such thing.

    Called alone, it cannot give again what it gave at several different points, or give at a new
    point what it gives there after the objective.
    """

    def __init__(
        self,
        run: Run,
        calls: ConstraintCalls,
        earlier: Earlier,
        pairs: Indices,
        on_trust: Callable[[], None],
    ) -> None:
        """`pairs` are the ids of the points at which the constraints were called alone."""
        self._run, self._calls, self._earlier, self._on_trust = run, calls, earlier, on_trust
        self._functions, self._pairs = run.state.problem.callable_constraints, pairs
        self._problem, self._store = run.state.problem, run.state.evaluator.store

    def _alone(self, function: int, points: Floats) -> list[Floats]:
        outcomes = self._calls.at(points, [function])
        return [outcomes[k].constraints[function][0] for k in range(len(points))]

    def __call__(self, is_last: bool) -> bool:
        called = called_points(self._run.state.evaluator)
        called = called[self._store.violations_of(called) < np.inf]
        if called.size < _ENOUGH_POINTS and not is_last:
            return False
        if not called.size:
            return self._judge_by_the_pairs()
        for j in self._functions:
            if self._reads_stored_state(j, called):
                self._discard_the_pairs()
                raise ValueError(
                    f"{self._problem.sources[j].label} gives other values when fun has not just "
                    "been called, so the pairs of known cannot be judged. Pass a journal as known, "
                    "or let fun return the constraint's values, with None for its function"
                )
        self._on_trust()
        return True

    def _rows(self, function: int, ids: Indices) -> Floats:
        return self._store.values(ids)[:, 1:][:, self._problem.rows_of(function)]

    def _reads_stored_state(self, function: int, called: Indices) -> bool:
        rows = self._rows(function, called)
        extremes = np.c_[rows.argmin(axis=0), rows.argmax(axis=0)].ravel().tolist()
        ids = called[list(dict.fromkeys(extremes))[:_MOST_REPEATS]]
        pairs = self._pairs[~np.isnan(self._rows(function, self._pairs)).any(axis=1)]
        ids = np.r_[ids, pairs[:1]]
        before, finite = self._rows(function, ids), np.nan_to_num(rows, posinf=0, neginf=0)
        usual = np.median(finite, axis=0)
        least = _LEAST_CHANGE * np.median(np.abs(finite - usual), axis=0) + 1e-9 * np.abs(usual)

        def agree(now: Floats, values: Floats) -> bool:
            is_fit = {now.size, values.size} <= {1, least.size}
            return is_fit and bool(np.isclose(now, values, 1e-9, least, equal_nan=True).all())

        alone = partial(self._alone, function)
        if ahead := self._earlier.ahead:
            first, early = ahead[0], ahead[1][function]
            (point,) = self._store.ids_of(self._problem.space.coordinates(first) + 0.0)
            if point in called and not agree(early, late := self._rows(function, point[None])[0]):
                (now,) = alone(first)
                if agree(now, early) or agree(now, late):
                    return True
        points = self._problem.space.values(self._store.x(ids))
        for x, old, new in zip(points, before, alone(points), strict=True):
            if not agree(new, old):
                # One that differs from call to call is noisy, or fails by chance.
                return agree(alone(x[None])[0], new)
        return False

    def _judge_by_the_pairs(self) -> bool:
        """With no evaluation to compare with, a row that never changes is all that would show."""
        for j in self._functions:
            rows = self._rows(j, self._pairs)
            if len(rows) > 1 and ((rows == rows[0]) | np.isnan(rows)).all(axis=0).any():
                doubt = (
                    f"{self._problem.sources[j].label} has one value at all the pairs of known, "
                    "and so may read what fun has stored. If so, x may not meet it"
                )
                warn(doubt)
                self._run.forgo_proofs(f"Nothing is proved, as {doubt}.")
                return True
        self._on_trust()
        return True

    def _discard_the_pairs(self) -> None:
        evaluator, values = self._run.state.evaluator, self._store.values
        evaluator.best, pairs = -1, set(self._pairs.tolist())
        for point in range(evaluator.judged):
            evaluator.revise(point, values(point) * (np.nan if point in pairs else 1))
