"""Builds tapes one operation at a time."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from expcore._functions._tape import Op, Tape, operate


class TapeBuilder:
    """A growing graph of expressions in n variables.

    A node is an int, and node i < n is x[i]. Equal expressions get the same node, and
    operations on constants are folded. No rewrite changes a value or a domain, so
    0 * log(x) stays undefined at x = -1.
    """

    def __init__(self, n: int) -> None:
        self.n = n
        self._nodes: list[tuple[int, int, int]] = []  # (op, left, right) of node n + k
        self._constants: dict[int, float] = {}
        self._known: dict[tuple[int, int, int] | float, int] = {}

    def constant(self, value: float) -> int:
        value = float(value) + 0.0  # -0.0 is the same key as 0.0, so make it the same value
        node = self._intern(value, (Op.CONSTANT, 0, 0))
        self._constants[node] = value
        return node

    def value_of(self, node: int) -> float | None:
        """The node's value if it is a constant."""
        return self._constants.get(node)

    def entry(self, node: int) -> tuple[int, int, int]:
        """The node's operation and its two operands."""
        return (Op.VARIABLE, 0, 0) if node < self.n else self._nodes[node - self.n]

    def apply(self, op: Op, left: int, right: int | None = None) -> int:
        """The node for op(left, right). POW becomes POWC where the exponent is constant."""
        if right is None:
            right = left
        a, b = self._constants.get(left), self._constants.get(right)
        if a is not None and b is not None:
            return self.constant(operate(op, a, b))
        if op in (Op.ADD, Op.MUL) and (b is not None or (a is None and right < left)):
            left, right, a, b = right, left, b, a  # one spelling, with any constant first
        if (op == Op.ADD and a == 0) or (op == Op.MUL and a == 1):
            return right
        if op == Op.POW and b is not None:
            op = Op.POWC
        if (op == Op.SUB and b == 0) or (op in (Op.DIV, Op.POWC) and b == 1):
            return left
        if op == Op.MUL and left == right:
            op, right = Op.POWC, self.constant(2)
        return self._intern((op, left, right), (op, left, right))

    def sum(self, nodes: Iterable[int]) -> int:
        total = self.constant(0)
        for node in nodes:
            total = self.apply(Op.ADD, total, node)
        return total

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

    def tape(self, roots: Sequence[int]) -> Tape:
        """A tape with these outputs, and only the nodes that they use."""
        n = self.n
        used = {root for root in roots if root >= n}
        pending = list(used)
        while pending:
            for operand in self._nodes[pending.pop() - n][1:]:
                if operand >= n and operand not in used:
                    used.add(operand)
                    pending.append(operand)
        kept = sorted(used, key=lambda node: (node not in self._constants, node))
        renumbered = np.arange(n + len(self._nodes))
        renumbered[kept] = np.arange(n, n + len(kept))
        table = np.zeros((n + len(kept), 3), dtype=np.intp)
        table[n:] = np.reshape([self._nodes[node - n] for node in kept], (-1, 3))
        constant = np.zeros(len(table))
        constant[n:] = [self._constants.get(node, 0.0) for node in kept]
        left, right = renumbered[table[:, 1:]].T
        return Tape(n, table[:, 0], left, right, constant, renumbered[list(roots)])

    def _intern(self, key: tuple[int, int, int] | float, entry: tuple[int, int, int]) -> int:
        fresh = self.n + len(self._nodes)
        node = self._known.setdefault(key, fresh)
        if node == fresh:
            self._nodes.append(entry)
        return node
