"""A problem in closed form, and the same with whole variables in place of its jumps."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from expcore._functions._tape import Tape
from expmip._abb._relaxation._jumps import JumpVariables, Link
from expmip._base._types import Flags, Floats
from expmip._formulas._branches import with_defined_branches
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
    tolerances: Floats  # by which each row may be missed; the nonlinear rows are counted first
    exact_rows: frozenset[int]  # those that may not be missed at all
    is_traced: bool  # from functions that NumPy computes


class Continuous:
    """The statement's formulas, in further variables that are whole and follow from its own."""

    def __init__(self, statement: Statement) -> None:
        self.lb, self.ub, self.integral = statement.lb, statement.ub, statement.integral
        self.objective, self.rows = statement.objective, statement.nonlinear[0]
        self.links: list[Link] = []  # the rows that tie the new variables
        self.jumps: JumpVariables | None = None
        self.switches = range(0)
        if has_jumps(self.objective) or has_jumps(self.rows):
            self._rewrite(statement.is_traced)

    def _rewrite(self, is_traced: bool) -> None:
        builder = TapeBuilder(self.lb.size)
        tape = builder.tape(builder.copy(self.objective) + builder.copy(self.rows))
        end, tape = tape.outputs, with_defined_branches(tape, self.lb, self.ub)
        self.switches = range(self.lb.size, tape.n)
        self._add([(0.0, 1.0)] * len(self.switches))
        self.jumps = jumps = JumpVariables(tape, (self.lb, self.ub), self.integral, is_traced)
        self._add(jumps.ranges)
        self.objective = jumps.builder.tape(jumps.outputs[:1])
        self.rows = jumps.builder.tape(jumps.outputs[1:end])
        self.links = [*(Link(miss, 0, 0) for miss in jumps.outputs[end:]), *jumps.links]

    def _add(self, ranges: list[tuple[float, float]]) -> None:
        lb, ub = np.reshape(ranges, (-1, 2)).T
        self.lb, self.ub = np.r_[self.lb, lb], np.r_[self.ub, ub]
        self.integral = np.r_[self.integral, np.ones(len(ranges), bool)]
