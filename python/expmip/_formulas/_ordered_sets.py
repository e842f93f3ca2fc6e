"""Special ordered sets, each stated as one row in the model's own variables."""

from functools import partial, reduce
from typing import NamedTuple

from expcore._functions._expressions import Builder
from expcore._functions._tape import Op
from expmip._base._types import Floats


class OrderedSet(NamedTuple):
    """All members are 0 but for `width` neighbours: 1 for an SOS1, and 2 for an SOS2."""

    name: str
    members: tuple[int, ...]
    width: int

    @property
    def windows(self) -> list[tuple[int, ...]]:
        return [self.members[k : k + self.width] for k in range(len(self.members) - self.width + 1)]

    def excess(self, builder: Builder, lower: Floats) -> int:
        """The node for the total size of the members outside the fullest window."""
        sizes = {j: j if lower[j] >= 0 else builder.apply(Op.ABS, j) for j in self.members}
        held = [builder.sum(sizes[j] for j in window) for window in self.windows]
        fullest = reduce(partial(builder.apply, Op.MAX), held)
        return builder.apply(Op.SUB, builder.sum(sizes.values()), fullest)
