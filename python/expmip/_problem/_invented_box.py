"""A box for variables that have no bounds, which grows when the search presses on it."""

import numpy as np

from expmip._base._types import Flags, Floats

_FIRST_REACH = 1e3
_GROWTH = 30.0
_LAST_REACH = 1e15


class InventedBox:
    """Replaces each infinite bound with one that lies `reach` from an anchor point."""

    def __init__(self, lower: Floats, upper: Floats, start: Floats | None) -> None:
        self.true_lower, self.true_upper = lower, upper
        self.variables: Flags = np.isinf(lower) | np.isinf(upper)
        self.any = bool(self.variables.any())
        self.anchor = np.clip(np.zeros(lower.size), lower, upper)
        self._reach = np.ceil(np.maximum(_FIRST_REACH, np.abs(self.anchor)))
        self.cover(start)

    def box(self) -> tuple[Floats, Floats]:
        if not self.any:
            return self.true_lower, self.true_upper
        reach = np.where(self.variables, self._reach, 0)
        return (
            np.where(np.isinf(self.true_lower), self.anchor - reach, self.true_lower),
            np.where(np.isinf(self.true_upper), self.anchor + reach, self.true_upper),
        )

    def middle(self) -> Floats:
        lower, upper = self.box()
        return np.where(self.variables, self.anchor, 0.5 * lower + 0.5 * upper)

    def cover(self, x: Floats | None) -> bool:
        """Grow until x is far from every invented bound. Return whether anything grew."""
        if x is None or not self.any:
            return False
        outward = np.maximum(
            np.where(np.isinf(self.true_upper), x - self.anchor, 0),
            np.where(np.isinf(self.true_lower), self.anchor - x, 0),
        )
        return self._grow(np.where(outward > self._reach / 3, np.ceil(_GROWTH * outward), 0))

    def widen(self) -> bool:
        """Grow every invented side. Return whether anything grew."""
        return self._grow(np.where(self.variables, _GROWTH * self._reach, 0))

    def _grow(self, wanted: Floats) -> bool:
        before = self._reach
        self._reach = np.maximum(before, np.minimum(wanted, _LAST_REACH))
        return bool((self._reach > before).any())
