"""The special ordered sets that the suffixes of a model's variables declare."""

from collections.abc import Iterator
from functools import partial, reduce
from itertools import pairwise
from typing import NamedTuple

from expcore._functions._expressions import Builder, Stream
from expcore._functions._tape import Op
from expmip._base._types import Floats

Suffixes = dict[str, dict[int, float]]  # by name and variable; what is left out is 0
SET_SUFFIXES = ("sosno", "ref", "sos", "sosref")
# The bits of `sos`, which AMPL writes for the sets that it makes itself.
_IS_SOS2, _IS_HELPER, _FLAG_BITS = 1, 2, 4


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


def ordered_sets(suffixes: Suffixes, stream: Stream) -> list[OrderedSet]:
    """Those that are large enough to restrict anything."""
    members: dict[tuple[str, int, str], list[int]] = {}
    for variable, key in sorted(_memberships(suffixes)):
        members.setdefault(key, []).append(variable)
    found = []
    for (name, width, suffix), variables in members.items():
        if len(variables) <= width:
            continue
        ranked = sorted((suffixes.get(suffix, {}).get(j, 0), j) for j in variables)
        if width > 1 and any(a == b for (a, _), (b, _) in pairwise(ranked)):
            stream.fail(f"{name} has no order: its members need distinct weights (suffix {suffix})")
        found.append(OrderedSet(name, tuple(j for _, j in ranked), width))
    return found


def _memberships(suffixes: Suffixes) -> Iterator[tuple[int, tuple[str, int, str]]]:
    """Each member with its set's name, its width, and the suffix that orders it."""
    for variable, value in suffixes.get("sosno", {}).items():
        if number := int(value):
            width = 1 if number > 0 else 2
            yield variable, (f"SOS{width} set {abs(number)}", width, "ref")
    marks = {variable: int(value) for variable, value in suffixes.get("sos", {}).items()}
    # With helpers, which are binaries, the model's rows say the same already.
    if not any(mark & _IS_HELPER for mark in marks.values()):
        for variable, mark in marks.items():
            if mark:
                width = 2 if mark & _IS_SOS2 else 1
                yield variable, (f"AMPL's SOS{width} set {mark >> _FLAG_BITS}", width, "sosref")
