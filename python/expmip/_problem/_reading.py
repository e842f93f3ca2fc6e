"""Reads the arguments that state a problem. It solves nothing, and calls no user code."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from expcore._domain._polytope import first_empty_range
from expcore._functions._function import Function
from expmip._base._settings import Settings
from expmip._base._types import Box, Floats, UserBounds, UserFunction
from expmip._problem import _bounds
from expmip._problem._constraints import NonlinearBlock, read_constraints
from expmip._problem._functions import Source, as_function, for_one_point
from expmip._problem._space import Space, read_lists
from expmip._problem._stated_rows import StatedRows


@dataclass(frozen=True)
class ModelFacts:
    """What a model knows beyond the arguments of `minimize`."""

    own_box: Box  # before any tightening
    variable_names: Sequence[str]
    linear_row_names: Sequence[str]
    nonlinear_row_names: Sequence[str]
    maximise: bool  # the objective is the negative of the model's
    proved_infeasible: bool  # by propagation through the rows
    constant_objective: bool  # so any feasible point is optimal


@dataclass(frozen=True)
class Given:
    space: Space
    start: Floats | None  # x0, in coordinates
    objective: Function
    source: Source  # of the objective
    rows: StatedRows
    blocks: tuple[NonlinearBlock, ...]
    model: ModelFacts | None


def read_given(
    fun: UserFunction,
    bounds: UserBounds,
    args: object,
    settings: Settings,
    model: ModelFacts | None = None,
) -> Given:
    names, x0 = model.variable_names if model else (), settings.x0
    sizes = [np.size(entries) for entries in (x0, settings.integrality) if entries is not None]
    lower, upper = _bounds.read_bounds(bounds, max([1, *sizes]))
    if first_empty_range(lower, upper) >= 0:
        _bounds.check_order(lower, upper, names)
        is_infinite = np.isinf(lower) & (lower == upper)
        _bounds.refuse_bounds(is_infinite, "Bounds must not be inf", lower, upper)
    integer = _bounds.read_integrality(settings.integrality, lower.size)
    if model and x0 is not None:
        x0 = np.clip(x0, lower, upper)  # a model's start is a hint, and often out of bounds
    start = _bounds.read_start(x0, lower, upper)
    box = _bounds.whole_bounds(lower, upper, integer, names)
    lists = read_lists(settings.discrete, *box, integer, names)
    space = Space(model.own_box if model else (lower, upper), box, integer, lists, names)

    source = Source("the objective", for_one_point(fun, settings.vectorized), _read_args(args))
    objective = as_function(source.fun, source.args, space.n)
    row_names = model.linear_row_names if model else ()
    linear, blocks = read_constraints(settings.constraints, space.n, row_names)
    if settings.vectorized:
        blocks = [replace(block, fun=for_one_point(block.fun, True)) for block in blocks]
    return Given(
        space,
        None if start is None else space.coordinates(start),
        objective,
        source,
        StatedRows(linear, space, settings.parameters.feasibility_tol),
        tuple(blocks),
        model,
    )


def _read_args(args: object) -> tuple:
    # differential_evolution unpacks a list, and scipy.optimize.minimize wraps a lone value.
    if args is None:
        return ()
    return tuple(args) if isinstance(args, tuple | list) else (args,)
