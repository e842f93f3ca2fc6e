"""Moves a point by the slopes of one operand, toward where its operation fails."""

import math

import numpy as np
import scipy.optimize

from expcore._functions._tape import Tape
from expmip._base._types import Flags, Floats
from expmip._formulas._failures import Failure
from expmip._problem._problem import Problem

NEWTON_STEPS = 6  # a linear operand needs two to hit one float, and a curved one a few more
DESCENT_CALLS = 200  # ample for a quadratic in tens of variables


class Operand:
    """The tape's one output is the failure's node."""

    def __init__(self, problem: Problem, tape: Tape, failure: Failure) -> None:
        self._problem, self._tape, self._failure = problem, tape, failure

    def offset(self, x: Floats) -> float:
        return self._failure.offset(self._value(x))

    def _value(self, x: Floats) -> float:
        return float(self._tape(self._problem.space.values(x))[0])

    def _offset_and_slopes(self, x: Floats) -> tuple[float, Floats]:
        value, failure = self._value(x), self._failure
        is_below = value < failure.lo if failure.is_pole else failure.hi == math.inf
        space = self._problem.space
        slopes = space.chained(x, self._tape.jacobian(space.values(x)))[0]
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
        return failure.offset(value), -slopes if is_below else slopes

    def _on_lattice(self, x: Floats) -> Floats:
        return np.where(self._problem.integer, np.rint(x), x).clip(*self._problem.box)

    def aimed(self, x: Floats) -> Floats:
        """Newton's steps onto a pole, or as far past an edge as x is short of it."""
        reach = 1 if self._failure.is_pole else 2
        with np.errstate(all="ignore"):
            for _ in range(NEWTON_STEPS):
                offset, slopes = self._offset_and_slopes(x)
                step = reach * offset * slopes / (slopes @ slopes)
                if offset <= 0 or not np.isfinite(step).all():
                    break
                x = (x - step).clip(*self._problem.box)
        return self._on_lattice(x)

    def minimised(self, start: Floats, own: Flags) -> Floats:
        """A local minimiser of the offset, over the operand's `own` variables."""
        lower, upper = self._problem.lower[own], self._problem.upper[own]
        x, unit = start.copy(), abs(self.offset(start))
        if not (0 < unit < math.inf and (lower < upper).any()):
            return start

        def place(shares: Floats) -> Floats:
            x[own] = ((1 - shares) * lower + shares * upper).clip(lower, upper)
            return x

        def scaled(shares: Floats) -> tuple[float, Floats]:
            offset, slopes = self._offset_and_slopes(place(shares))
            return offset / unit, slopes[own] * (upper - lower) / unit

        with np.errstate(all="ignore"):
            shares = scipy.optimize.minimize(
                scaled,
                np.nan_to_num((start[own] - lower) / (upper - lower)),
                jac=True,
                method="L-BFGS-B",
                bounds=scipy.optimize.Bounds(0, 1),
                options={"maxfun": DESCENT_CALLS, "ftol": 0, "gtol": 0},
            ).x
            return self._on_lattice(place(shares)) if np.isfinite(shares).all() else start
