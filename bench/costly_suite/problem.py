"""A problem as expmip takes it, the test of its points, and its coding as a box of numbers."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from harness import Keywords
from minlplib_problem import FEASIBILITY_TOLERANCE, widened
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from expmip import Choice, Integer, Real

Point = dict[str, Any] | np.ndarray


class Axis(NamedTuple):
    """A variable as a number, for the solvers that take nothing else."""

    low: float
    high: float
    whole: bool
    unordered: bool = False
    decode: Callable[[float], Any] = float


def axis_of(variable: Real | Integer | Choice) -> Axis:
    """A choice or a stepped integer becomes its index, and a log scale its logarithm."""
    if isinstance(variable, Choice):
        values = list(variable.values)
        return Axis(0, len(values) - 1, True, not variable.ordered, lambda i: values[round(i)])
    low, high = variable.low, variable.high
    if isinstance(variable, Integer):
        if variable.log:
            raise NotImplementedError("no coding for an Integer with log=True")
        if (step := variable.step) == 1:
            return Axis(low, high, True, decode=round)
        return Axis(0, (high - low) // step, True, decode=lambda i: low + step * round(i))
    if variable.log:
        ends = math.log(low), math.log(high)
        return Axis(*ends, False, decode=lambda u: float(min(max(math.exp(u), low), high)))
    return Axis(low, high, False)


def allows(variable: Real | Integer | Choice, value: Any) -> bool:
    if isinstance(variable, Choice):
        return value in variable.values
    on_step = isinstance(variable, Real) or (value - variable.low) % variable.step == 0
    return on_step and variable.low <= value <= variable.high


@dataclass
class Problem:
    """To solve it: `expmip.minimize(problem.fun, **problem.arguments)`.

    `fun` returns the objective or, with a nonlinear constraint, that and the constraint's values.
    There is at most one constraint of each kind, and the linear one has coefficients only for
    variables that `axis_of` leaves as they are.
    """

    name: str
    suite: str
    held_out: bool
    fun: Callable[[Point], Any]
    bounds: dict[str, Real | Integer | Choice] | Bounds
    integrality: np.ndarray | None = None
    constraints: Sequence[LinearConstraint | NonlinearConstraint] = ()
    optimum: float | None = None  # if it is published

    @property
    def arguments(self) -> Keywords:
        names = "bounds", "integrality", "constraints"
        return {name: getattr(self, name) for name in names} | {"relax": False}

    @cached_property
    def linear(self) -> LinearConstraint:
        none = LinearConstraint(np.empty((0, len(self.axes))))
        return next((c for c in self.constraints if isinstance(c, LinearConstraint)), none)

    @cached_property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper bounds of the nonlinear rows."""
        for rows in self.constraints:
            if isinstance(rows, NonlinearConstraint):
                return np.array(rows.lb, float), np.array(rows.ub, float)
        return np.empty(0), np.empty(0)

    @cached_property
    def axes(self) -> list[Axis]:
        if isinstance(self.bounds, dict):
            return [axis_of(variable) for variable in self.bounds.values()]
        columns = self.bounds.lb.tolist(), self.bounds.ub.tolist(), self.integrality.tolist()
        return [Axis(*column) for column in zip(*columns, strict=True)]

    def decode(self, codes: Sequence[float]) -> Point:
        values = [axis.decode(code) for axis, code in zip(self.axes, codes, strict=True)]
        if isinstance(self.bounds, dict):
            return dict(zip(self.bounds, values, strict=True))
        return np.array(values)

    def random_point(self, rng: np.random.Generator) -> Point:
        return self.decode(
            [
                rng.integers(low, high, endpoint=True) if whole else rng.uniform(low, high)
                for low, high, whole, *_ in self.axes
            ]
        )

    def contains(self, point: Point) -> bool:
        if isinstance(point, dict):
            return all(allows(variable, point[name]) for name, variable in self.bounds.items())
        inside = (self.bounds.lb <= point) & (point <= self.bounds.ub)
        return bool(inside.all()) and not (point[self.integrality] % 1).any()

    def evaluate(self, point: Point) -> tuple[float, np.ndarray]:
        """The objective and the nonlinear rows, in one form whatever `fun` returns."""
        returned = self.fun(point)
        if isinstance(returned, tuple):
            return float(returned[0]), np.array(returned[1], float)
        return float(returned), np.full(len(self.limits[0]), np.nan)

    def is_feasible(self, point: Point, value: float, rows: np.ndarray) -> bool:
        """Whether a point of the box did not fail, and meets every row within the tolerance."""
        if isinstance(point, dict):
            used = zip(self.bounds, self.linear.A.any(axis=0), strict=True)
            point = np.array([point[name] if is_used else 0 for name, is_used in used])
        lowest, highest = self._tolerated
        rows = np.append(self.linear.A @ point, rows)
        return math.isfinite(value) and bool(((lowest <= rows) & (rows <= highest)).all())

    @cached_property
    def _tolerated(self) -> tuple[np.ndarray, np.ndarray]:
        lb, ub = np.hstack([(self.linear.lb, self.linear.ub), self.limits])
        return widened(lb, ub, FEASIBILITY_TOLERANCE)
