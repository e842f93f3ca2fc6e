"""Builds tapes one operation at a time, or from other tapes."""

from collections.abc import Callable

from expcore._functions._expressions import Builder
from expcore._functions._tape import Op, Tape


class TapeBuilder(Builder):
    def copy(
        self, tape: Tape, apply: Callable[[int, Op, int, int], int] | None = None
    ) -> list[int]:
        """The nodes of a tape's outputs. apply(k, op, left, right) may rewrite its node k."""
        first = tape.first_operation
        nodes = [*range(tape.n), *map(self.constant, tape.constant[tape.n : first])]
        for k in range(first, tape.size):
            operation = Op(tape.op[k]), nodes[tape.left[k]], nodes[tape.right[k]]
            nodes.append(apply(k, *operation) if apply else self.apply(*operation))
        return [nodes[root] for root in tape.roots]
