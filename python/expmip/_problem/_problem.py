"""The checked problem: everything that a run needs to know of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from types import UnionType
from typing import Any

import numpy as np

from expcore._domain._polytope import InventedBox, Polytope
from expcore._domain._target import TargetSet
from expcore._functions._function import Function, real_values
from expcore._functions._tape import Tape
from expmip._base._types import Box, Flags, Floats, Jacobian
from expmip._problem._constraints import NonlinearBlock, check_row_count, row_names
from expmip._problem._faults import Faults
from expmip._problem._functions import Source, innermost
from expmip._problem._naming import WeightedSum
from expmip._problem._objective import KeptRows
from expmip._problem._outcome import Outcome, Reader
from expmip._problem._reading import Given, ModelFacts
from expmip._problem._region import Region
from expmip._problem._rows._linear import LinearRows
from expmip._problem._rows._stated_rows import StatedRows
from expmip._problem._space import Space

Lengths = Sequence[int | None]  # of the nonlinear constraints; None where no call has told it yet


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise functions[0] over the box, the linear rows and the nonlinear rows.

    Points are in the coordinates of `space`. Only `functions` and `sources` take the user's values.
    """

    space: Space
    invented: InventedBox
    stated: StatedRows
    polytope: Polytope  # `linear`, for expcore
    user_set: TargetSet | None  # W, if it is no lattice
    starts: tuple[Floats, ...]  # the first points
    has_x0: bool
    infeasible: bool  # the linear rows are proved to admit no lattice point
    functions: tuple[Function, ...]  # the objective, the nonlinear constraints, any uneven rows
    sources: tuple[Source, ...]  # of each function
    jacobians: tuple[Tape | Jacobian | None, ...]  # of each function, in values, if exact
    faults: Faults
    reader: Reader
    # Of each nonlinear constraint, though one that is compiled and empty has no function.
    lengths: Lengths
    has_function: tuple[bool, ...]
    row_lower: Floats  # bounds of the nonlinear rows
    row_upper: Floats
    row_kept: Flags
    row_names: tuple[str, ...]
    model: ModelFacts | None

    @property
    def n(self) -> int:
        return self.space.n

    @property
    def integer(self) -> Flags:
        return self.space.integer

    @property
    def box(self) -> Box:
        """Finite, tightened by the linear rows, and whole for integers."""
        return self.invented.box

    @property
    def lower(self) -> Floats:
        return self.invented.box[0]

    @property
    def upper(self) -> Floats:
        return self.invented.box[1]

    @cached_property
    def free(self) -> Flags:
        """The variables that their bounds do not fix."""
        return self.lower < self.upper

    @cached_property
    def sliding(self) -> Flags:
        """Those of them whose values have an order."""
        return self.free & ~self.space.unordered

    @property
    def linear(self) -> LinearRows:
        return self.stated.in_coordinates

    @property
    def has_rows(self) -> bool:
        return len(self.linear) + self.row_lower.size > 0

    @property
    def own_functions(self) -> int:
        """How many of `functions` are the user's own."""
        return len(self.functions) - bool(self.stated.uneven.size)

    @cached_property
    def own_rows(self) -> int:
        """How many of the nonlinear rows are."""
        return self.row_lower.size - self.stated.uneven.size

    @property
    def own_width(self) -> int:
        """The values of the user's own functions at a point."""
        return 1 + self.slopes + self.own_rows

    @cached_property
    def called_functions(self) -> list[int]:
        """Those of the user's own that make up an evaluation. Gates are called before it."""
        return [j for j in range(self.own_functions) if not self.is_gate[j]]

    def _constraints_of(self, kind: type | UnionType) -> list[int]:
        own = range(1, self.own_functions)
        return [j for j in own if isinstance(innermost(self.sources[j].fun), kind)]

    @cached_property
    def told_constraints(self) -> list[int]:
        """The functions whose values come with the objective's."""
        return self._constraints_of(KeptRows)

    @cached_property
    def callable_constraints(self) -> list[int]:
        """The functions that run code of the user's, apart from the objective."""
        others = self._constraints_of(Tape | WeightedSum | KeptRows)
        return [j for j in range(1, self.own_functions) if j not in others]

    def outcome_of(self, returned: object, source: str, needs_gradient: bool = False) -> Outcome:
        """From what the objective has returned at one point."""
        value, rows = self.reader.parts(returned, source, needs_gradient=needs_gradient)
        is_paired = self.reader.gradient and isinstance(value, np.ndarray) and value.size > 1
        outputs = {0: real_values(value, source, 1 + self.n if is_paired else 1)[None]}
        for j in self.told_constraints:
            fun: Any = innermost(self.sources[j].fun)
            outputs[j] = fun.part_of(rows)[None]
        return Outcome.of(outputs)

    @cached_property
    def slopes(self) -> int:
        """How many derivatives follow f among the objective's outputs: n with ``jac=``, or none."""
        return self.functions[0].outputs - 1

    @property
    def sign(self) -> float:
        """The factor between functions[0] and the user's objective."""
        return -1.0 if self.model and self.model.maximise else 1.0

    @cached_property
    def is_lattice(self) -> bool:
        """Whether every free variable is an integer."""
        return not np.count_nonzero(self.free & ~self.integer)

    @cached_property
    def lattice_size(self) -> float:
        """The number of points in the box; inf if a continuous variable is free."""
        return self.space.count_points(*self.box) if self.is_lattice else math.inf

    def rows_of(self, function: int) -> slice:
        """A constraint's place among the nonlinear rows."""
        first = sum(f.outputs for f in self.functions[1:function])
        return slice(first, first + self.functions[function].outputs)

    @cached_property
    def is_gate(self) -> list[bool]:
        """Of each function: whether it has keep_feasible, and so is called before the objective."""
        gates = [False] * len(self.functions)
        if np.count_nonzero(self.row_kept):
            for j in range(1, len(gates)):
                gates[j] = bool(self.row_kept[self.rows_of(j)].any())
        return gates

    def passes_gate(self, function: int, output: Floats) -> bool:
        rows = self.rows_of(function)
        if rows.stop - rows.start > 1:
            output = real_values(output, self.sources[function].label, rows.stop - rows.start)
        is_met = (self.row_lower[rows] <= output) & (output <= self.row_upper[rows])
        return bool((is_met | ~self.row_kept[rows]).all())

    @property
    def stated_polytope(self) -> Polytope:
        """The linear rows, in the user's values."""
        return self.stated.polytope or self.polytope

    def meets_linear_rows(self, values: Floats) -> bool:
        rows = self.stated_polytope
        return not rows.rows or bool((rows.misses(values) <= rows.allowances(values)).all())


def build_problem(
    given: Given,
    region: Region,
    user_set: TargetSet | None = None,
    lengths: Lengths = (),
) -> Problem:
    """`lengths` may tell those of the nonlinear constraints. One that stays unknown counts as 1."""
    space, stated, count = given.space, given.rows, len(given.blocks)
    blocks = [*given.blocks, *stated.uneven_blocks()]
    told = [block.length for block in blocks]
    for k, length in enumerate(lengths):
        told[k] = length if told[k] is None else told[k]
    every = [
        (block, block.function(space.n, 1 if length is None else length, given.faults))
        for block, length in zip(blocks, told, strict=True)
    ]
    # A Python function with no rows stays, so that it is caught if its length changes.
    pairs = [(block, f) for block, f in every if f.outputs or not f.compiled]
    check_row_count(len(stated.in_values) + sum(f.outputs for _, f in pairs) - stated.uneven.size)
    jacobians = [_tape(f) or _jacobian(block, given.faults) for block, f in pairs]
    names = [name for block, f in pairs for name in row_names(block.label, f.outputs)]
    if given.model:
        names[: len(given.model.nonlinear_row_names)] = given.model.nonlinear_row_names
    return Problem(
        space=space,
        invented=region.invented,
        stated=stated,
        polytope=region.polytope,
        user_set=user_set,
        starts=region.starts,
        has_x0=bool(given.starts),
        infeasible=region.is_empty,
        functions=(given.objective, *(function for _, function in pairs)),
        sources=(given.source, *(Source(b.label, b.fun, b.args) for b, _ in pairs)),
        jacobians=(_tape(given.objective), *jacobians),
        faults=given.faults,
        reader=given.reader,
        lengths=tuple(told[:count]),
        has_function=tuple(bool(f.outputs or not f.compiled) for _, f in every[:count]),
        row_lower=np.concatenate([[], *(np.full(f.outputs, b.lower) for b, f in pairs)]),
        row_upper=np.concatenate([[], *(np.full(f.outputs, b.upper) for b, f in pairs)]),
        row_kept=np.concatenate(
            [np.zeros(0, bool), *(np.resize(b.kept, f.outputs) for b, f in pairs)]
        ),
        row_names=tuple(names),
        model=given.model,
    )


def _jacobian(block: NonlinearBlock, faults: Faults) -> Jacobian | None:
    return None if block.jac is None else partial(block.jacobian, faults)


def _tape(function: Function) -> Tape | None:
    return function if isinstance(function, Tape) else None
