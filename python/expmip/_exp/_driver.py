"""The EXP algorithm: Steps 1 to 3, for any pair W ⊆ X."""

import math
from collections.abc import Iterator, Sequence
from typing import Protocol

from scipy.optimize import OptimizeResult

from expcore._evaluation._evaluator import is_penalty_too_weak
from expmip._base._types import Floats
from expmip._exp._state import RunState

# δ may shrink at any rate. A slow one gives many short iterations, and so a prompt callback.
_DELTA_FACTOR, _INTERIM_DELTA_FACTOR = 0.75, 0.99
# Below this, φ is as steep as it usefully gets, and Step 1 keeps to W.
EPS_FLOOR = 1e-6


class StepOne(Protocol):
    """A solver of the penalised problem (2) whose state outlives changes of ε and δ."""

    confined: bool  # whether it keeps to the problem's box, which may be an invented one
    has_long_turns: bool  # whether its δ only guides it, so that an iteration may end in mid-turn

    @property
    def notes(self) -> Sequence[str]:
        """Sentences for the result's message."""

    @property
    def dual_bound(self) -> float:
        """A proved lower bound on f over the solutions: −inf if none, inf if there is no solution.

        It must be valid at any moment, as the evaluator can end a run in mid-step.
        """

    @property
    def finished(self) -> bool:
        """Whether there is nothing left to try."""

    def solve(self, eps: float, delta: float) -> int:
        """The id of a δ-global minimiser of f + φ(·, ε), as in (7). Both are in merit's units."""

    def rounded(self, point: int) -> int | None:
        """The id of Step 2's z for this x, or None if there is none in C."""


class Exp:
    def __init__(self, state: RunState, step_one: StepOne) -> None:
        self._state, self._step_one = state, step_one
        self._eps, self._delta = state.options.eps0, state.options.delta0

    def iterations(self) -> Iterator[OptimizeResult]:
        """Run EXP, and yield each iteration's record."""
        state, step_one = self._state, self._step_one
        store, target = state.evaluator.store, state.evaluator.target
        while True:
            state.merit.set_eps(self._eps)
            x = step_one.solve(self._eps, self._delta)

            z = x if store.is_feasible(x) else step_one.rounded(x)
            terms = self._eps, state.options.alpha, state.merit.spread
            too_weak = is_penalty_too_weak(state.evaluator, x, -1 if z is None else z, *terms)
            point = store.x(x)
            rounded = target.nearest_to(point) if z is None else store.x(z)
            yield self._step_three(point, rounded, too_weak, _DELTA_FACTOR)

    def interim(self) -> OptimizeResult:
        """An iteration that ends while a search is still at work. Its x is the incumbent, in W."""
        x = self._state.evaluator.store.x(self._state.evaluator.best)
        return self._step_three(x, x.copy(), False, _INTERIM_DELTA_FACTOR)

    def _step_three(self, x: Floats, z: Floats, too_weak: bool, factor: float) -> OptimizeResult:
        shown, shrink_eps = self._state.problem.space.shown, too_weak and self._eps > EPS_FLOOR
        record = OptimizeResult(
            x=shown(x),
            z=shown(z),
            eps=self._eps,
            delta=self._delta,
            shrank="eps" if shrink_eps else "delta",
            nfev=self._state.evaluator.nfev,
        )
        if shrink_eps:
            self._eps *= self._state.options.sigma
        else:
            self._delta = max(self._delta * factor, math.ulp(0))
        return record
