"""The checked problem: everything that a run needs to know of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from expcore._domain._polytope import InventedBox, Polytope
from expcore._domain._target import TargetSet
from expcore._functions._function import Function
from expcore._functions._tape import Tape
from expmip._base._types import Box, Flags, Floats, Jacobian
from expmip._problem._constraints import NonlinearBlock, check_row_count, row_names
from expmip._problem._functions import Source, SuppliedByTell
from expmip._problem._linear import LinearRows
from expmip._problem._reading import Given, ModelFacts
from expmip._problem._region import Region
from expmip._problem._space import Space
from expmip._problem._stated_rows import StatedRows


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
    first_point: Floats
    infeasible: bool  # the linear rows are proved to admit no lattice point
    functions: tuple[Function, ...]  # the objective, the nonlinear constraints, any bent rows
    sources: tuple[Source, ...]  # of each function
    jacobians: tuple[Tape | Jacobian | None, ...]  # of each function, in values, if exact
    constraint_lengths: tuple[int, ...]  # of each nonlinear constraint, empty ones included
    row_lower: Floats  # bounds of the nonlinear rows
    row_upper: Floats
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

    @property
    def linear(self) -> LinearRows:
        return self.stated.in_coordinates

    @property
    def has_rows(self) -> bool:
        return len(self.linear) + self.row_lower.size > 0

    @property
    def own_functions(self) -> int:
        """How many of `functions` are the user's own."""
        return len(self.functions) - bool(self.stated.bent.size)

    @property
    def own_rows(self) -> int:
        """How many of the nonlinear rows are."""
        return self.row_lower.size - self.stated.bent.size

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
        return math.prod((self.upper - self.lower + 1).tolist()) if self.is_lattice else math.inf

    @property
    def stated_polytope(self) -> Polytope:
        """The linear rows, in the user's values."""
        return self.stated.polytope or self.polytope

    def meets_linear_rows(self, values: Floats) -> bool:
        rows = self.stated_polytope
        return not rows.rows or bool((rows.misses(values) <= rows.allowances(values)).all())


def build_problem(
    given: Given, region: Region, user_set: TargetSet | None = None, lengths: Sequence[int] = ()
) -> Problem:
    """A constraint whose length is not among `lengths`, nor told by its bounds, is called once."""
    space, stated, x = given.space, given.rows, region.first_point
    may_call = not region.polytope.has_kept or (
        region.polytope.contains(x) and stated.meets_listed(x)
    )
    blocks = _with_lengths(given.blocks, lengths) + stated.bent_blocks()
    every = [(block, block.function(space.values(x), may_call)) for block in blocks]
    # A Python function with no rows stays, so that it is caught if its length changes.
    pairs = [(block, f) for block, f in every if f.outputs or not f.compiled]
    check_row_count(len(stated.in_values) + sum(f.outputs for _, f in pairs) - stated.bent.size)
    jacobians = [_tape(f) or (block.jacobian if block.jac else None) for block, f in pairs]
    names = [name for block, f in pairs for name in row_names(block.label, f.outputs)]
    if given.model:
        names[: len(given.model.nonlinear_row_names)] = given.model.nonlinear_row_names
    return Problem(
        space=space,
        invented=region.invented,
        stated=stated,
        polytope=region.polytope,
        user_set=user_set,
        first_point=x,
        infeasible=region.is_empty,
        functions=(given.objective, *(function for _, function in pairs)),
        sources=(given.source, *(Source(b.label, b.fun, b.args) for b, _ in pairs)),
        jacobians=(_tape(given.objective), *jacobians),
        constraint_lengths=tuple(f.outputs for _, f in every[: len(given.blocks)]),
        row_lower=np.concatenate([[], *(np.full(f.outputs, b.lower) for b, f in pairs)]),
        row_upper=np.concatenate([[], *(np.full(f.outputs, b.upper) for b, f in pairs)]),
        row_names=tuple(names),
        model=given.model,
    )


def _with_lengths(blocks: Sequence[NonlinearBlock], lengths: Sequence[int]) -> list[NonlinearBlock]:
    if len(lengths) == len(blocks):
        blocks = [replace(block, rows=rows) for block, rows in zip(blocks, lengths, strict=True)]
    return [
        replace(block, rows=block.lower.size) if isinstance(block.fun, SuppliedByTell) else block
        for block in blocks
    ]


def _tape(function: Function) -> Tape | None:
    return function if isinstance(function, Tape) else None
