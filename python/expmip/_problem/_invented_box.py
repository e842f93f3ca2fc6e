"""A box for variables that have no bounds, which grows when the search presses on it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from expmip._base._types import Box, Flags, Floats

_FIRST_REACH = 1e3  # holds most modellers' values, and still leaves a unit in view
_GROWTH = 30.0  # each growth starts Step 1 afresh, so there should be few
_PRESSED = 3  # a point presses on a side once it has gone this fraction of the way: a third
_LAST_REACH = 1e15  # integers stay exact


@dataclass(frozen=True, eq=False)
class InventedBox:
    """Replaces each infinite bound with one that lies `reach` from an anchor point.

    A method that would grow it returns a new one, or this one if nothing grows.
    """

    true_box: Box
    anchor: Floats
    reach: Floats

    @classmethod
    def around(cls, box: Box) -> "InventedBox":
        anchor = np.clip(np.zeros(box[0].size), *box)
        return cls(box, anchor, np.ceil(np.maximum(_FIRST_REACH, np.abs(anchor))))

    @cached_property
    def variables(self) -> Flags:
        return np.isinf(self.true_box[0]) | np.isinf(self.true_box[1])

    @cached_property
    def any(self) -> bool:
        return bool(self.variables.any())

    @cached_property
    def box(self) -> Box:
        if not self.any:
            return self.true_box
        (lower, upper), reach = self.true_box, np.where(self.variables, self.reach, 0)
        return (
            np.where(np.isinf(lower), self.anchor - reach, lower),
            np.where(np.isinf(upper), self.anchor + reach, upper),
        )

    def middle(self) -> Floats:
        lower, upper = self.box
        return np.where(self.variables, self.anchor, 0.5 * lower + 0.5 * upper)

    def covering(self, x: Floats | None) -> "InventedBox":
        """Grown until x is far from every invented bound."""
        if x is None or not self.any:
            return self
        outward = np.maximum(
            np.where(np.isinf(self.true_box[1]), x - self.anchor, 0),
            np.where(np.isinf(self.true_box[0]), self.anchor - x, 0),
        )
        return self._grown(np.where(outward > self.reach / _PRESSED, np.ceil(_GROWTH * outward), 0))

    def widened(self) -> "InventedBox":
        """Grown on every invented side."""
        return self._grown(np.where(self.variables, _GROWTH * self.reach, 0))

    def _grown(self, wanted: Floats) -> "InventedBox":
        reach = np.maximum(self.reach, np.minimum(wanted, _LAST_REACH))
        return replace(self, reach=reach) if (reach > self.reach).any() else self
