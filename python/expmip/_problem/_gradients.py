"""``jac=``: an objective whose outputs are f and then its n derivatives."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from expcore._functions._function import Function, WithGradient, real_values
from expmip._base._types import Floats, UserFunction
from expmip._problem._faults import Faults
from expmip._problem._functions import Source, Wrapper, as_function, for_one_point
from expmip._problem._naming import Naming


@dataclass(frozen=True)
class GradientReader:
    """From what the user's code returned to an array: of a gradient, or of f and a gradient."""

    n: int
    naming: Naming | None
    is_paired: bool

    def __call__(self, result: Any) -> Floats:
        if not self.is_paired:
            return self._gradient(result, "jac")
        is_pair = isinstance(result, tuple | list) and len(result) == 2
        value, gradient = result if is_pair else (result, None)
        is_number = isinstance(value, float | np.floating | np.ndarray) and np.size(value) == 1
        if is_number and not value < math.inf:
            return np.append(value, np.full(self.n, np.nan))
        if gradient is None:
            raise TypeError(
                f"with jac=True, fun must return a pair (value, gradient), not {result!r:.80}"
            )
        value = real_values(value, "the objective", 1)
        return np.concatenate([value, self._gradient(gradient, "the gradient from fun")])

    def _gradient(self, result: Any, label: str) -> Floats:
        if self.naming and hasattr(result, "keys"):
            result = self._in_order(result, self.naming, label)
        return real_values(result, label, self.n)

    @staticmethod
    def _in_order(slopes: Mapping[str, Any], naming: Naming, label: str) -> list[Any]:
        for name in slopes.keys():  # noqa: SIM118 (a pandas Series iterates over its values)
            if name not in naming:
                raise ValueError(f"{label} holds {name!r:.80}, which is not a variable")
        for axis in naming.axes:
            if axis.name not in slopes and not (axis.step or axis.objects):
                raise ValueError(f"{label} has no derivative for variable {axis.name}")
        return [slopes.get(name, math.nan) for name in naming.names]


@dataclass(frozen=True)
class ValueAlone(Wrapper):
    """A function that returns its gradient too, made to look like one that does not."""

    fun: Callable[..., Any]

    def __call__(self, *arguments: object) -> object:
        result = self.fun(*arguments)
        return result[0] if isinstance(result, tuple | list) else result


def objective_of(
    source: Source,
    jac: UserFunction | bool | None,
    n: int,
    naming: Naming | None,
    vectorized: bool,
    faults: Faults,
) -> Function:
    label, fun, args = source
    if jac is True:
        return as_function(fun, args, n, label, 1 + n, faults, GradientReader(n, naming, True))
    value = as_function(fun, args, n, label, faults=faults)
    if jac is None:
        return value
    jac = for_one_point(naming.caller(jac, "jac") if naming else jac, vectorized)
    reader = GradientReader(n, naming, False) if naming else None
    return WithGradient(value, as_function(jac, args, n, "jac", n, faults, reader))
