"""Reads the arguments that state a problem. It solves nothing, and calls no user code."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from expcore._domain._polytope import first_empty_range
from expcore._functions._function import Function
from expcore._functions._tape import Tape
from expmip._base._settings import Settings
from expmip._base._types import Box, Floats, UserBounds, UserFunction
from expmip._problem import _bounds
from expmip._problem._constraints import NonlinearBlock, read_constraints
from expmip._problem._faults import Faults
from expmip._problem._functions import Source, for_one_point
from expmip._problem._naming import Naming, read_naming
from expmip._problem._objective import objective_of, reader_for
from expmip._problem._outcome import GradientReader, Reader
from expmip._problem._rows._stated_rows import StatedRows
from expmip._problem._space import Hidden, Space, read_lists


@dataclass(frozen=True)
class ModelFacts:
    """What a model knows beyond the arguments of `minimize`."""

    own_box: Box  # before any tightening
    variable_names: Sequence[str]
    linear_row_names: Sequence[str]
    nonlinear_row_names: Sequence[str]
    formulas: tuple[Tape, ...]  # the objective and the nonlinear rows, as the file has them
    maximise: bool  # the objective is the negative of the model's
    proved_infeasible: bool  # by propagation through the rows
    constant_objective: bool  # so any feasible point is optimal
    hidden: Hidden | None = None
    covering_box: Box | None = None  # of every feasible point, if the search has a smaller box


@dataclass(frozen=True)
class Given:
    space: Space
    starts: tuple[Floats, ...]  # x0, in coordinates
    share: Floats | None  # of each range: where to start without x0, if not at the centre
    objective: Function
    source: Source  # of the objective
    reader: Reader  # of what it returns
    rows: StatedRows
    blocks: tuple[NonlinearBlock, ...]
    model: ModelFacts | None
    faults: Faults
    doubts_fractions: bool  # the user has not said whether the functions take them


def read_given(
    fun: UserFunction,
    bounds: UserBounds,
    args: object,
    settings: Settings,
    model: ModelFacts | None = None,
) -> Given:
    naming, x0 = read_naming(bounds, settings), _read_starts(settings.x0)
    space, box = _read_space(bounds, x0, settings, model, naming)
    doubts = settings.relax is None and settings.method == "direct" and not naming
    doubted = space.stated_integer & doubts, space.lists if doubts else {}
    faults = Faults(settings.errors, *doubted)

    row_names = model.linear_row_names if model else ()
    linear, blocks = read_constraints(settings.constraints, space.n, row_names)
    if settings.method == "abb" and any(block.kept.any() for block in blocks):
        raise ValueError("with method='abb', keep_feasible works on linear constraints only")
    if naming:
        fun, (linear, blocks) = naming.caller(fun, "the objective"), naming.restated(linear, blocks)
    reader, blocks = reader_for(fun, blocks, GradientReader(space.n, naming), settings)
    if settings.vectorized:
        blocks = [replace(block, fun=for_one_point(block.fun, True)) for block in blocks]
    source = Source("the objective", for_one_point(fun, settings.vectorized), _read_args(args))
    return Given(
        space,
        tuple(space.coordinates(_read_start(x, space, box, model)) for x in x0),
        np.random.default_rng(settings.entropy).random(space.n) if settings.entropy else None,
        objective_of(source, reader, settings, space.n, naming, faults),
        source,
        reader,
        StatedRows(linear, space, settings.parameters.feasibility_tol),
        tuple(blocks),
        model,
        faults,
        doubts and bool(np.count_nonzero(space.integer)),
    )


def _read_space(
    bounds: UserBounds,
    starts: list[Any],
    settings: Settings,
    model: ModelFacts | None,
    naming: Naming | None,
) -> tuple[Space, Box]:
    """Also the bounds as they were passed, which for a model may be tighter than its own."""
    if naming:
        box, axes = naming.box, naming.axes
        integer = np.array([axis.step > 0 for axis in axes])
        lists = {j: values for j, a in enumerate(axes) if (values := a.listed) is not None}
        if first_empty_range(*box) >= 0:
            _refuse_fixed_at_infinity(*box, naming.names)
        return Space(box, box, integer, lists, naming.names, naming), box
    names = model.variable_names if model else ()
    sizes = [np.size(k) for k in (*starts[:1], settings.integrality) if k is not None]
    lower, upper = _bounds.read_bounds(bounds, max([1, *sizes]))
    if first_empty_range(lower, upper) >= 0:
        _bounds.check_order(lower, upper, names)
        _refuse_fixed_at_infinity(lower, upper)
    integer = _bounds.read_integrality(settings.integrality, lower.size)
    box = _bounds.whole_bounds(lower, upper, integer, names)
    lists = read_lists(settings.discrete, *box, integer, names)
    given = model.own_box if model else (lower, upper)
    hidden = model.hidden if model else None
    return Space(given, box, integer, lists, names, hidden=hidden), (lower, upper)


def _refuse_fixed_at_infinity(lower: Floats, upper: Floats, names: Sequence[str] = ()) -> None:
    is_infinite = np.isinf(lower) & (lower == upper)
    _bounds.refuse_bounds(is_infinite, "Bounds must not be inf", lower, upper, names)


def _read_starts(x0: Any) -> list[Any]:
    """Each of them, not yet checked."""
    if x0 is None:
        return []
    if isinstance(x0, list | tuple):
        is_several = all(np.iterable(x) and not isinstance(x, str) for x in x0) and len(x0) > 0
    else:
        is_several = getattr(x0, "ndim", 1) == 2 and len(x0) > 0
    if not is_several:
        return [x0]
    if hasattr(x0, "iterrows"):
        return [row for _, row in x0.iterrows()]
    return list(np.asarray(x0) if hasattr(x0, "ndim") else x0)


def _read_start(x0: Any, space: Space, box: Box, model: ModelFacts | None) -> Floats:
    if model:  # its start is a hint, and often out of bounds
        x0 = _bounds.read_point(x0, space.own, "x0").clip(box[0][: space.own], box[1][: space.own])
    return space.read_point(x0, "x0")


def _read_args(args: object) -> tuple:
    # differential_evolution unpacks a list, and scipy.optimize.minimize wraps a lone value.
    if args is None:
        return ()
    return tuple(args) if isinstance(args, tuple | list) else (args,)
