"""The variables, and every translation between the user's values and the solver's coordinates.

A variable with a list of values has the index into that list as its coordinate. Any other has
its value.
"""

import numbers
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from expcore._domain._polytope import ListedValues
from expmip._base._settings import Lists
from expmip._base._types import Box, Flags, Floats
from expmip._problem._bounds import variable_name


class Space:
    """What is `stated` is in the user's values, and the rest is in coordinates."""

    def __init__(
        self,
        given_box: Box,
        box: Box,
        integer: Flags,
        lists: dict[int, Floats],
        names: Sequence[str],
    ) -> None:
        """`box` is `given_box` with whole ends for integers, and may be tighter for a model."""
        self.given_box, self.lists, self.names = given_box, lists, names
        self.stated_integer, self.integer = integer, integer.copy()
        self.stated_box = box[0].copy(), box[1].copy()
        self.box = box[0].copy(), box[1].copy()
        for j, values in lists.items():
            self.stated_box[0][j], self.stated_box[1][j] = values[0], values[-1]
            self.box[0][j], self.box[1][j], self.integer[j] = 0, values.size - 1, True
        self._listed = ListedValues(lists, self.integer) if lists else None

    @property
    def n(self) -> int:
        return self.integer.size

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
        for j, listed in self.lists.items():
            x[..., j] = np.interp(x[..., j] / 2, listed / 2, np.arange(listed.size))
        return x

    def nearest_values(self, values: Floats) -> Floats:
        """The nearest values that the variables may take."""
        values = values.clip(*self.stated_box)
        for j, listed in self.lists.items():
            values[j] = listed[np.abs(listed - values[j]).argmin()]
        return np.where(self.stated_integer, np.rint(values), values) + 0.0

    def admits(self, values: Floats) -> bool:
        """Whether these are values that the variables may take."""
        return bool(
            ((self.given_box[0] <= values) & (values <= self.given_box[1])).all()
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
        lists[index] = values[(lower[index] <= values) & (values <= upper[index])]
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
