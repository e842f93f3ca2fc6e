"""The EXP algorithm: Steps 1 to 3, for any pair W ⊆ X."""

import math
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np
from scipy.optimize import OptimizeResult

from expmip._exp._state import Context

# δ may shrink at any rate. A slow one gives many short iterations, and so a prompt callback.
_DELTA_FACTOR = 0.75
# Below this, φ is as steep as it usefully gets, and Step 1 keeps to W.
EPS_FLOOR = 1e-6


class StepOne(Protocol):
    """A solver of the penalised problem (2) whose state outlives changes of ε and δ."""

    confined: bool  # whether it keeps to the problem's box, which may be an invented one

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


def exp_iterations(
    context: Context, step_one: StepOne, nearest: Callable[[int], int | None]
) -> Iterator[OptimizeResult]:
    """Run EXP, and yield each iteration's record. `nearest` maps x's id to z's, if it finds one."""
    options, store, values = context.options, context.store, context.problem.discrete.values
    eps, delta = options.eps0, options.delta0
    while True:
        context.merit.set_eps(eps)
        x = step_one.solve(eps, delta)

        z = x if store.is_feasible(x) else nearest(x)
        too_weak = store.is_fractional(x) and _penalty_is_too_weak(context, x, z, eps)
        shrink_eps = too_weak and eps > EPS_FLOOR
        yield OptimizeResult(
            x=values(store.x(x)),
            z=values(context.evaluator.target.nearest_to(store.x(x)) if z is None else store.x(z)),
            eps=eps,
            delta=delta,
            shrank="eps" if shrink_eps else "delta",
            nfev=context.evaluator.nfev,
        )
        if shrink_eps:
            eps *= options.sigma
        else:
            delta = max(delta * _DELTA_FACTOR, math.ulp(0))


def _penalty_is_too_weak(context: Context, x: int, z: int | None, eps: float) -> bool:
    """Test (8), which is (45). A z outside C counts as f(z) = ∞."""
    store, merit = context.store, context.merit
    if z is None or not store.is_feasible(z):
        return True
    penalty = context.evaluator.target.penalty_at(store.x(x), eps)
    with np.errstate(over="ignore"):
        distance = np.abs(store.x(x) - store.x(z)).max() ** context.options.alpha
    return bool(penalty <= merit.scaled_at(z) - merit.scaled_at(x) + eps * distance)
