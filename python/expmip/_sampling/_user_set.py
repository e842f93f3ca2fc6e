"""Section 3's model: the user's set W and penalty φ, and Step 1 for them."""

from collections.abc import Callable
from functools import partial

import numpy as np

from expcore._domain._target import PythonTarget
from expcore._functions._function import real_values
from expmip._base._types import Box, Floats
from expmip._exp._state import RunState
from expmip._problem._bounds import refuse_bounds
from expmip._sampling._partition_step import PartitionStep
from expmip._sampling._searches import Searches

_LARGEST_PENALTY = 1e300  # so that f + φ stays finite
_ROUNDOFF = 1e-12  # of a bound's size, by which the user's projection may overshoot it
_LEAST_WEIGHT = 8.0  # W may come in many pieces, and a local search seldom leaves its own


class UserSet(PythonTarget):
    """W is whatever `nearest` returns or leaves alone."""

    def __init__(
        self,
        penalty: Callable[[Floats, float], object],
        nearest: Callable[[Floats], object],
        box: Box,
    ) -> None:
        super().__init__(box[0].size)
        self._penalty, self._nearest, self._box = penalty, nearest, box
        self._roundoff = _ROUNDOFF * np.abs(box).max(axis=0)
        # Projecting onto a curve twice seldom gives the same digits, so its results are kept.
        self._members: set[bytes] = set()

    def holds(self, x: Floats) -> bool:
        return x.tobytes() in self._members or bool((self._checked_nearest(x) == x).all())

    def project(self, x: Floats) -> Floats:
        if x.tobytes() in self._members:
            return x
        z = self._checked_nearest(x)
        self._members.add(z.tobytes())
        return z

    def excess_penalty(self, x: Floats, eps: float) -> float:
        """φ(x, ε) − φ(z, ε). While ε is too large for (4), that can be negative: it counts as 0."""
        off, on = (
            float(real_values(self._penalty(point.copy(), eps), "penalty", 1)[0])
            for point in (x, self._checked_nearest(x))
        )
        if np.isnan(off) or not np.isfinite(on):
            raise ValueError(
                f"penalty must be a number, and finite on W, but with eps={eps} it is {off} at "
                f"{x} and {on} at the nearest point of W"
            )
        return min(max(off - on, 0), _LARGEST_PENALTY)

    def _checked_nearest(self, x: Floats) -> Floats:
        z = real_values(self._nearest(x.copy()), "nearest", self.n)
        inside = np.clip(z, *self._box) + 0.0
        outside = ~(np.abs(z - inside) <= self._roundoff)
        if outside.any():
            reason = f"nearest returned {z[outside.argmax()]}, which lies outside the bounds"
            refuse_bounds(outside, reason, *self._box)
        return inside


class UserSetStep(PartitionStep):
    """The partition samples all of X. The local searches know no W, so they see f ∘ nearest."""

    def __init__(self, state: RunState, searches: Searches | None) -> None:
        self._may_relax = state.evaluator.relax
        super().__init__(state, searches)
        self.weight = max(self.weight, _LEAST_WEIGHT)

    def solve(self, eps: float, delta: float) -> int:
        return self._state.evaluator.with_relax(False, partial(super().solve, eps, delta))

    def advance(self, effort: int) -> None:
        self._state.evaluator.with_relax(self._may_relax, partial(super().advance, effort))
