"""Named variables: between the user's dicts and vectors of numbers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from expcore._functions._function import Function
from expmip._base._limits import MOST_VARIABLES
from expmip._base._settings import Settings
from expmip._base._types import Box, Floats, UserFunction
from expmip._problem._axes import read_axis
from expmip._problem._constraints import NonlinearBlock
from expmip._problem._functions import SuppliedByTell, Wrapper, is_jitted, is_pointer
from expmip._problem._rows._linear import Entries, LinearRows


class Naming:
    def __init__(self, variables: Mapping[Any, Any]) -> None:
        if not variables:
            raise ValueError("bounds must describe at least one variable")
        if len(variables) > MOST_VARIABLES:
            raise ValueError(
                f"bounds must describe 1 to {MOST_VARIABLES} variables, not {len(variables)}"
            )
        self.axes = [read_axis(name, variable) for name, variable in variables.items()]
        self.names = [axis.name for axis in self.axes]
        self._name_set = frozenset(self.names)

    def __contains__(self, name: object) -> bool:
        return name in self._name_set

    @property
    def box(self) -> Box:
        low, high = np.array([(axis.low, axis.high) for axis in self.axes], float).T
        return low.copy(), high.copy()

    def point(self, x: Floats) -> dict[str, Any]:
        return {a.name: a.value(number) for a, number in zip(self.axes, x.tolist(), strict=True)}

    def numbers(self, point: Any, source: str, are_labels: bool = False) -> Floats:
        """The inverse of `point`."""
        if not hasattr(point, "keys"):
            raise TypeError(f"{source} must hold a dict of the variables, not {point!r:.80}")
        for name in self.names:
            if name not in point:
                raise ValueError(f"{source} has no value for variable {name}")
        for name in point.keys():  # noqa: SIM118 (a pandas Series iterates over its values)
            if name not in self:
                raise ValueError(f"{source} holds {name!r:.80}, which is not a variable")
        return np.array([a.number(point[a.name], source, are_labels) for a in self.axes], float)

    def caller(self, fun: UserFunction, label: str) -> UserFunction:
        if is_pointer(fun) or isinstance(fun, Function) or _is_nopython(fun):
            raise TypeError(f"{label} is compiled, so it cannot take a dict of named variables")
        return fun if isinstance(fun, SuppliedByTell) or not callable(fun) else ByName(fun, self)

    def restated(
        self, linear: LinearRows, blocks: list[NonlinearBlock]
    ) -> tuple[LinearRows, list[NonlinearBlock]]:
        """A row that holds a logarithm's variable is not linear for the search."""
        blocks = [
            replace(b, fun=self.caller(b.fun, b.label), jac=b.jac and self.caller(b.jac, b.label))
            for b in blocks
        ]
        if not len(linear):
            return linear, blocks
        binds = np.isfinite(linear.lower) | np.isfinite(linear.upper)
        holds = (linear.matrix != 0).multiply(binds[:, None]).tocsc()
        is_bent, scale, offset = ~binds, np.ones(len(self.axes)), np.zeros(len(self.axes))
        for j, axis in enumerate(self.axes):
            column = slice(*holds.indptr[j : j + 2])
            rows = holds.indices[column][holds.data[column] != 0]
            if pair := axis.two_numbers:
                offset[j], scale[j] = pair[0], pair[1] - pair[0]
            elif rows.size and axis.is_indexed:
                raise ValueError(
                    f"{linear.names[rows[0]]} is linear, and has a coefficient for variable "
                    f"{axis.name}. Only a Choice of two numbers or bools, or an ordered one of "
                    "rising or falling numbers, can have one. Give it 0, or write a "
                    "NonlinearConstraint"
                )
            is_bent[rows] |= axis.log
        if offset.any() or (scale != 1).any():
            linear = _substituted(linear, scale, offset)
        for row in np.flatnonzero(is_bent & binds):
            name, sides = linear.names[row], (linear.lower[[row]], linear.upper[[row]])
            if linear.kept[row] and sides[0] == sides[1]:
                raise ValueError(
                    f"{name} is an equality on a variable with log=True, so it cannot have "
                    "keep_feasible"
                )
            fun = WeightedSum(linear.matrix[[row]].toarray()[0])
            blocks.append(NonlinearBlock(name, fun, (), None, *sides, linear.kept[[row]], 1))
        rest = np.flatnonzero(~is_bent)
        entries = Entries.of(sparse.csr_array(linear.matrix[rest]))
        sides, names = (linear.lower[rest], linear.upper[rest]), [linear.names[k] for k in rest]
        return LinearRows(entries, *sides, linear.kept[rest], tuple(names)), blocks


def _substituted(linear: LinearRows, scale: Floats, offset: Floats) -> LinearRows:
    """The rows in terms of y, where x = offset + scale y."""
    matrix, shift = sparse.csr_array(linear.matrix.multiply(scale)), linear.matrix @ offset
    matrix.eliminate_zeros()
    entries = Entries.of(matrix.sorted_indices())
    return replace(linear, entries=entries, lower=linear.lower - shift, upper=linear.upper - shift)


def _is_nopython(fun: Any) -> bool:
    return is_jitted(fun) and not fun.targetoptions.get("forceobj")


@dataclass(frozen=True)
class ByName(Wrapper):
    """A function of a dict, made to look like a function of a vector."""

    fun: Callable[..., object]
    naming: Naming

    def __call__(self, x: Floats, *args: object) -> object:
        return self.fun(self.naming.point(x), *args)


@dataclass(frozen=True)
class WeightedSum:
    """The function of a linear constraint that the search takes as nonlinear."""

    coefficients: Floats

    def __call__(self, x: Floats) -> float:
        return float((self.coefficients * x).sum())


def read_naming(bounds: object, settings: Settings) -> Naming | None:
    if not isinstance(bounds, Mapping):
        return None
    naming = Naming(bounds)
    is_whole = any(axis.step or axis.objects for axis in naming.axes)
    for is_given, complaint in [
        (settings.integrality is not None, "integrality: use expmip.Integer"),
        (settings.discrete is not None, "discrete: use expmip.Choice(values, ordered=True)"),
        (settings.relax and is_whole, "relax=True: functions never get a fraction"),
        (settings.vectorized, "vectorized=True: functions get one dict at a time"),
        (settings.method == "abb", "method='abb': it traces a function of an array"),
        (settings.lipschitz is not None, "lipschitz: give the bounds as pairs"),
    ]:
        if is_given:
            raise ValueError(f"named variables do not go with {complaint}")
    return naming
