"""The variables, and every translation between the user's values and the solver's coordinates.

A variable with a list of values has the index into that list as its coordinate. One with log=True
has a logarithm, and any other its value. With named variables, the values also stand for a dict.
"""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from expcore._domain._polytope import ListedValues, Logarithms
from expmip._base._history import plain_names
from expmip._base._settings import Lists
from expmip._base._types import Box, Flags, Floats, Indices
from expmip._problem._bounds import check_inside, read_point, variable_name
from expmip._problem._lookup import onto_list, onto_range
from expmip._problem._naming import Naming


class Hidden(NamedTuple):
    """The last variables of a model, which the solver has added and the user does not see."""

    size: int
    values_for: Callable[[Floats], Floats]  # from those of the user's own
    switches: list[tuple[int, int, int]]  # (j, first, end): x[j] is 0 if all of x[first:end] are
    # The rows that say the same. They hold no rounded data, so a proof need not widen them.
    linear_rows: range
    nonlinear_rows: range


class Space:
    """What is `stated` is in the user's values, and the rest is in coordinates."""

    def __init__(
        self,
        given_box: Box,
        box: Box,
        integer: Flags,
        lists: dict[int, Floats],
        names: Sequence[str],
        naming: Naming | None = None,
        hidden: Hidden | None = None,
    ) -> None:
        """`box` is `given_box` with whole ends for integers, and may be tighter for a model."""
        self.given_box, self.lists, self.names = given_box, lists, names
        self.stated_integer, self.integer = integer, integer.copy()
        # A listed value may lie a rounding error outside the bound that stands for it.
        self._widest_box = given_box[0].copy(), given_box[1].copy()
        self.hidden, self.own = hidden, integer.size - (hidden.size if hidden else 0)
        self.stated_box = box[0].copy(), box[1].copy()
        self.box: Box = box[0].copy(), box[1].copy()
        for j, values in lists.items():
            self.stated_box[0][j], self.stated_box[1][j] = values[0], values[-1]
            self._widest_box[0][j] = min(given_box[0][j], values[0])
            self._widest_box[1][j] = max(given_box[1][j], values[-1])
            self.box[0][j], self.box[1][j], self.integer[j] = 0, values.size - 1, True
        self.naming, axes = naming, dict(enumerate(naming.axes if naming else ()))
        self._log_axes = {j: (a.low, a.high, float(a.step)) for j, a in axes.items() if a.log}
        self.logs = Logarithms(self._log_axes) if self._log_axes else None
        if self.logs:
            low, high = self.logs.coordinates(np.array(self.box))
            self.box = low, high
        self._listed = ListedValues(lists, self.integer, self.logs) if lists or self.logs else None
        # Two values have no order to speak of, and the step between them is a true difference.
        self.unordered = np.zeros(self.n, bool)
        self.unordered[[j for j, a in axes.items() if not a.ordered and len(a.objects) > 2]] = True

    @property
    def n(self) -> int:
        return self.integer.size

    @property
    def switches(self) -> Indices:
        """Those of the variables that can be 0, each with the coordinate that stands for 0."""
        if self.hidden is None:
            return np.zeros((0, 4), np.intp)
        can_be_zero = holds_zero(self.stated_box, self.lists)
        rows = [
            (j, first, end, np.searchsorted(self.lists.get(j, ()), 0))
            for j, first, end in self.hidden.switches
            if can_be_zero[j]
        ]
        return np.array(rows, np.intp).reshape(-1, 4)

    def obeys_switches(self, points: Floats) -> Flags:
        """Whether each of these points, in values, has 0 wherever its hidden variables say so."""
        obeys = np.ones(len(points), bool)
        if self.hidden:
            for j, first, end in self.hidden.switches:
                obeys &= (points[:, j] == 0) | points[:, first:end].any(axis=1)
        return obeys

    def name(self, j: int) -> str:
        return variable_name(j, self.names)

    def chained(self, x: Floats, jacobian: Floats) -> Floats:
        """A Jacobian in values as one in coordinates. At a listed value it looks to the next."""
        return jacobian if self._listed is None else self._listed.chained(x, jacobian)

    def values(self, x: Floats) -> Floats:
        """The values at one point, or at points that lie along the last axis."""
        if self._listed is None:
            return x
        if x.ndim == 1:
            return self._listed.values(x)
        return np.reshape([*map(self._listed.values, x.reshape(-1, self.n))], x.shape)

    def coordinates(self, values: Floats) -> Floats:
        """The inverse of `values`."""
        x = values.copy()
        if self.logs:
            x = self.logs.coordinates(x.reshape(-1, self.n)).reshape(x.shape)
        for j, listed in self.lists.items():
            x[..., j] = np.interp(x[..., j] / 2, listed / 2, np.arange(listed.size))
        return x

    def canonical(self, x: Floats) -> Floats:
        """Of the coordinates that stand for the same values, those that a store holds."""
        return self.coordinates(self.values(x)) if self.logs else x

    def shown(self, x: Floats) -> Any:
        """A point in coordinates, as the user's functions get it."""
        return self.naming.point(self.values(x)) if self.naming else self.values(x)[: self.own]

    def columns(self, values: Floats) -> dict[str, Any]:
        """Each variable's values at some points, by its name."""
        columns = values.T.copy()
        if self.naming is None:
            names = self.names[: self.own] or plain_names(self.n)
            return dict(zip(names, columns[: self.own], strict=True))
        return {a.name: a.column(c) for a, c in zip(self.naming.axes, columns, strict=True)}

    def read_point(self, point: Any, source: str) -> Floats:
        """The values of a point in the user's form. It raises OutsideSpace if it must."""
        if self.naming:
            return self.naming.numbers(point, source) + 0.0
        if self.hidden and np.size(point) != self.n:  # a journal's points have them already
            own = read_point(point, self.own, source)
            point = np.r_[own, self.hidden.values_for(own)]
        x = self.meant(read_point(point, self.n, source))
        check_inside(x, *self._widest_box, source)
        return x

    def meant(self, values: Floats) -> Floats:
        """The point with the listed numbers and the bounds that its values stand for."""
        x, (lower, upper) = values.copy(), self._widest_box
        for j, listed in self.lists.items():
            x[j] = onto_list(listed, x[j])
        for j in np.flatnonzero((x < lower) | (x > upper)).tolist():
            x[j] = onto_range(lower[j], upper[j], x[j])
        return x

    def count_points(self, lower: Floats, upper: Floats) -> float:
        """Those in a box of whole coordinates that has not narrowed any logarithm's."""
        counts = upper - lower + 1
        for j, (low, high, step) in self._log_axes.items():
            counts[j] = (high - low) / step + 1 if step else 1
        return math.prod(counts.tolist())

    def nearest_values(self, values: Floats) -> Floats:
        """The nearest values that the variables may take."""
        values = values.clip(*self.stated_box)
        for j, listed in self.lists.items():
            values[j] = listed[np.abs(listed - values[j]).argmin()]
        return np.where(self.stated_integer, np.rint(values), values) + 0.0

    def admits(self, values: Floats) -> bool:
        """Whether these are values that the variables may take."""
        return bool(
            ((self._widest_box[0] <= values) & (values <= self._widest_box[1])).all()
            and (values == np.rint(values))[self.stated_integer].all()
            and all(values[j] in listed for j, listed in self.lists.items())
        )

    def finest_steps(self) -> Floats:
        """The least by which each value can change: 0 for one that is continuous or fixed."""
        steps = self.integer * (self.box[0] < self.box[1]).astype(float)
        for j, values in self.lists.items():
            steps[j] *= 2 * np.diff(values / 2).min(initial=1e300)
        return steps

    def extents(self) -> Floats:
        """How far each value can move. A model's own rows may have narrowed the stated box."""
        (lower, upper), given = self.stated_box, self.given_box
        with np.errstate(over="ignore"):
            extents = np.minimum(given[1] - given[0], 2 * np.maximum(-lower, upper))
            for j, values in self.lists.items():
                extents[j] = values[-1] - values[0]
        # A fixed variable has no range to go by, but its size is a unit.
        return extents if extents.any() else np.abs(lower)


def holds_zero(box: Box, lists: dict[int, Floats]) -> Flags:
    """Whether each variable may take the value 0."""
    is_inside = (box[0] <= 0) & (box[1] >= 0)
    is_inside[[j for j, values in lists.items() if 0 not in values]] = False
    return is_inside


def read_lists(
    discrete: Lists | None, lower: Floats, upper: Floats, integer: Flags, names: Sequence[str] = ()
) -> dict[int, Floats]:
    """Each listed variable's numbers that lie within its bounds, sorted and distinct."""
    if discrete is None:
        return {}
    if not isinstance(discrete, Mapping):
        raise TypeError(
            f"discrete must be a dict of {{index: values}}, not {type(discrete).__name__}"
        )
    lists = {}
    for key, listed in discrete.items():
        index = names.index(key) if isinstance(key, str) and key in names else key
        if not isinstance(index, numbers.Integral) or not 0 <= int(index) < lower.size:
            known = f"0 to {lower.size - 1}" + (f", named {names!r:.80}" if names else "")
            raise ValueError(f"discrete has the key {key!r}, but the variables are {known}")
        index = int(index)
        name = variable_name(index, names)
        if index in lists:
            raise ValueError(f"discrete lists {name} twice")
        values = _read_numbers(listed, name)
        if integer[index] and (values % 1).any():
            odd = values[(values % 1).argmax()]
            raise ValueError(f"{name} is marked as an integer, but discrete lists {odd} for it")
        low, high = (onto_list(values, end[index], is_bound=True) for end in (lower, upper))
        lists[index] = values[(low <= values) & (values <= high)]
        if not lists[index].size:
            raise ValueError(
                f"discrete lists no value of {name} within its bounds "
                f"({lower[index]}, {upper[index]})"
            )
    return dict(sorted(lists.items()))


def _read_numbers(listed: Iterable[float], name: str) -> Floats:
    try:
        given = np.array(list(listed))
        values = given.astype(float) if given.dtype.kind in "biufO" else None
    except (TypeError, ValueError, OverflowError):
        values = None
    if values is None or values.ndim != 1 or not np.isfinite(values).all():
        raise ValueError(f"discrete must list finite numbers for {name}, not {listed!r:.80}")
    if given.dtype.kind in "iuO" and any(
        isinstance(exact, int) and exact != held
        for exact, held in zip(given.tolist(), values.tolist(), strict=True)
    ):
        raise ValueError(f"discrete lists an integer for {name} that no double holds exactly")
    return np.unique(values + 0.0)
