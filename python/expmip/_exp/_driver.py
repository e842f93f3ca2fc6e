"""The EXP algorithm: Steps 1 to 3, for any pair W ⊆ X."""

import math
from collections.abc import Iterator, Sequence
from typing import Protocol

from scipy.optimize import OptimizeResult

from expmip._exp._state import RunState

# δ may shrink at any rate. A slow one gives many short iterations, and so a prompt callback.
_DELTA_FACTOR = 0.75
# Below this, φ is as steep as it usefully gets, and Step 1 keeps to W.
EPS_FLOOR = 1e-6


class StepOne(Protocol):
    """A solver of the penalised problem (2) whose state outlives changes of ε and δ."""

    confined: bool  # whether it keeps to the problem's box, which may be an invented one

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


def exp_iterations(state: RunState, step_one: StepOne) -> Iterator[OptimizeResult]:
    """Run EXP, and yield each iteration's record."""
    options, store, values = state.options, state.evaluator.store, state.problem.space.values
    eps, delta, target = options.eps0, options.delta0, state.evaluator.target
    while True:
        state.merit.set_eps(eps)
        x = step_one.solve(eps, delta)

        z = x if store.is_feasible(x) else step_one.rounded(x)
        too_weak = store.is_fractional(x) and _penalty_is_too_weak(state, x, z, eps)
        shrink_eps = too_weak and eps > EPS_FLOOR
        point = store.x(x)
        rounded = point.copy() if z == x else target.nearest_to(point) if z is None else store.x(z)
        yield OptimizeResult(
            x=values(point),
            z=values(rounded),
            eps=eps,
            delta=delta,
            shrank="eps" if shrink_eps else "delta",
            nfev=state.evaluator.nfev,
        )
        if shrink_eps:
            eps *= options.sigma
        else:
            delta = max(delta * _DELTA_FACTOR, math.ulp(0))


def _penalty_is_too_weak(state: RunState, x: int, z: int | None, eps: float) -> bool:
    """Test (8), which is (45). A z outside C counts as f(z) = ∞."""
    store, merit = state.evaluator.store, state.merit
    if z is None or not store.is_feasible(z):
        return True
    penalty = state.evaluator.target.penalty_at(store.x(x), eps)
    distance = merit.distance(x, z, state.options.alpha)
    return penalty <= merit.scaled_at(z) - merit.scaled_at(x) + eps * distance
