"""Builds tapes one operation at a time, or from other tapes."""

from collections.abc import Callable

from expcore._functions._expressions import Builder
from expcore._functions._tape import Op, Tape
from expmip._formulas._clock import paced

JUMPS = (Op.STEP, Op.FLOOR, Op.ROUND)
Rewrite = Callable[[int, Op, int, int], int]


def operations(tape: Tape) -> list[tuple[int, Op, int, int]]:
    """Each operation's node, its kind and its two operands, in order."""
    nodes = range(tape.first_operation, tape.size)
    return [(k, Op(tape.op[k]), tape.left[k], tape.right[k]) for k in paced(nodes)]


def has_jumps(tape: Tape) -> bool:
    return not set(JUMPS).isdisjoint(tape.op)


class TapeBuilder(Builder):
    def copy(self, tape: Tape, apply: Rewrite | None = None) -> list[int]:
        """The nodes of a tape's outputs. apply(k, op, left, right) may rewrite its node k."""
        nodes = self.copy_nodes(tape, apply)
        return [nodes[root] for root in tape.roots]

    def copy_nodes(self, tape: Tape, apply: Rewrite | None = None) -> list[int]:
        """The same for all of its nodes."""
        nodes = [*range(tape.n), *map(self.constant, tape.constant[tape.n : tape.first_operation])]
        for k, op, u, v in paced(operations(tape)):
            operation = op, nodes[u], nodes[v]
            nodes.append(apply(k, *operation) if apply else self.apply(*operation))
        return nodes
