"""A problem in closed form, and the same with whole variables in place of what is not continuous."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from expcore._functions._tape import Op, Tape
from expmip._abb._relaxation._jumps import JumpVariables, Link
from expmip._base._types import Flags, Floats
from expmip._formulas._branches import with_defined_branches
from expmip._formulas._ordered_sets import OrderedSet
from expmip._formulas._tape_builder import TapeBuilder, has_jumps


@dataclass(frozen=True)
class Statement:
    """Bounds are the true ones, and may be infinite."""

    lb: Floats
    ub: Floats
    integral: Flags
    lists: dict[int, Floats]  # sorted values of the variables that are restricted to a list
    objective: Tape  # to be minimised
    linear: tuple[sparse.csr_array, Floats, Floats]
    nonlinear: tuple[Tape, Floats, Floats]
    # By the nonlinear row that states each.
    ordered_sets: dict[int, OrderedSet] = field(default_factory=dict, kw_only=True)
    is_traced: bool = field(default=False, kw_only=True)  # from functions that NumPy computes


class Continuous:
    """The statement's formulas, in further variables that are whole and follow from its own."""

    def __init__(self, statement: Statement) -> None:
        self.lb, self.ub, self.integral = statement.lb, statement.ub, statement.integral
        self.objective, self.rows = statement.objective, statement.nonlinear[0]
        self.links: tuple[Tape, list[Link]] | None = None  # the rows that tie the new variables
        self.jumps: JumpVariables | None = None
        if statement.ordered_sets or has_jumps(self.objective) or has_jumps(self.rows):
            self._rewrite(statement)

    def _rewrite(self, statement: Statement) -> None:
        sets, builder = statement.ordered_sets, TapeBuilder(self.lb.size)
        objective, rows = builder.copy(self.objective), builder.copy(self.rows)
        rows = [builder.constant(0) if i in sets else row for i, row in enumerate(rows)]
        tape = with_defined_branches(builder.tape(objective + rows), self.lb, self.ub)
        self._add([(0.0, 1.0)] * (tape.n - self.lb.size))
        spare = sum(len(each.windows) for each in sets.values())
        jumps = JumpVariables(tape, (self.lb, self.ub), self.integral, statement.is_traced, spare)
        self._add(jumps.ranges)
        builder, outputs, end = jumps.builder, jumps.outputs, 1 + len(rows)
        links = [*(Link(miss, 0, 0) for miss in outputs[end:]), *jumps.links]
        for each in sets.values():
            links += self._choose_window(builder, each)
        self.objective, self.rows = builder.tape(outputs[:1]), builder.tape(outputs[1:end])
        self.links = builder.tape([link.node for link in links]), links
        self.jumps = jumps if jumps.ranges else None

    def _add(self, ranges: list[tuple[float, float]]) -> None:
        lb, ub = np.reshape(ranges, (-1, 2)).T
        self.lb, self.ub = np.r_[self.lb, lb], np.r_[self.ub, ub]
        self.integral = np.r_[self.integral, np.ones(len(ranges), bool)]

    def _choose_window(self, builder: TapeBuilder, ordered: OrderedSet) -> Iterator[Link]:
        """A binary for each window. One is 1, and the members outside that window are 0."""
        first, count = self.lb.size, len(ordered.windows)
        self._add([(0.0, 1.0)] * count)
        yield Link(builder.sum(range(first, first + count)), 1, 1)
        for place, j in enumerate(ordered.members):
            around = range(max(place - ordered.width + 1, 0), min(place + 1, count))
            is_inside = builder.sum(first + k for k in around)
            for end, lo, hi in ((self.lb[j], 0.0, math.inf), (self.ub[j], -math.inf, 0.0)):
                limit = builder.constant(end) if math.isfinite(end) else j
                allowed = builder.apply(Op.MUL, limit, is_inside)
                yield Link(builder.apply(Op.SUB, j, allowed), lo, hi)
