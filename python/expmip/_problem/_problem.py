"""The checked problem: arguments in, everything that a run needs to know out."""

import functools
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from expcore._function import Function
from expcore._polytope import Polytope
from expcore._projector import Projector
from expcore._tape import Tape
from expcore._target import TargetSet
from expmip._base._feasibility import misses
from expmip._base._types import Flags, Floats
from expmip._problem import _bounds as _box
from expmip._problem._constraints import (
    NonlinearBlock,
    check_row_count,
    read_constraints,
    row_names,
)
from expmip._problem._functions import as_function
from expmip._problem._invented_box import InventedBox
from expmip._problem._linear import LinearRows
from expmip._problem._linear_proofs import admits_no_point, implied_box
from expmip._problem._stated_rows import Discrete, read_lists

_FIRST_POINT_NODES = 5000


@dataclass(frozen=True)
class Origin:
    """What a model knows beyond the arguments of `minimize`."""

    variable_names: Sequence[str] = ()
    linear_row_names: Sequence[str] = ()
    nonlinear_row_names: Sequence[str] = ()
    maximise: bool = False  # the objective is the negative of the model's
    free_variables: bool = False  # whether to invent a bound where none follows
    proved_infeasible: bool = False  # by propagation through the rows
    constant_objective: bool = False  # so any feasible point is optimal
    given_box: tuple[Floats, Floats] | None = None  # its own bounds, before any tightening
    target: TargetSet | None = None  # W, if it is no lattice

    @property
    def sign(self) -> float:
        return -1.0 if self.maximise else 1.0


@dataclass
class Problem:
    """Minimise functions[0] over the box, the linear rows and the nonlinear rows.

    Points hold the index of each discrete variable's value. Only `functions`, `sources` and
    `stated_box` speak of the values themselves.
    """

    lower: Floats  # finite, tightened by the linear rows, and whole for integers
    upper: Floats
    integer: Flags
    discrete: Discrete
    given_box: tuple[Floats, Floats]  # the bounds exactly as given
    stated_box: tuple[Floats, Floats]  # the bounds as given, but whole for integers
    invented: InventedBox  # which of those bounds are not the problem's own
    linear: LinearRows
    polytope: Polytope  # the same rows, for expcore
    infeasible: bool  # the linear rows are proved to admit no lattice point
    functions: tuple[Function, ...]  # the objective, then the nonlinear constraints
    sources: tuple[tuple[str, Any, tuple], ...]  # of each function: label, fun and args as given
    jacobians: tuple[Callable[[Floats], Floats] | None, ...]  # of each function, if exact
    row_lower: Floats  # bounds of the nonlinear rows
    row_upper: Floats
    row_names: tuple[str, ...]
    first_point: Floats  # x0 or the centre, on the lattice and if possible the linear rows
    has_x0: bool
    origin: Origin

    @property
    def n(self) -> int:
        return self.lower.size

    @property
    def box(self) -> tuple[Floats, Floats]:
        return self.lower, self.upper

    @property
    def has_rows(self) -> bool:
        return len(self.linear) + self.row_lower.size > 0

    @property
    def free(self) -> Flags:
        """The variables that their bounds do not fix."""
        return self.lower < self.upper

    @property
    def lattice_size(self) -> float:
        """The number of points in the box; inf if a continuous variable is free."""
        if (self.free & ~self.integer).any():
            return math.inf
        return math.prod((self.upper - self.lower + 1).tolist())

    @property
    def stated_polytope(self) -> Polytope:
        """The linear rows in the user's values."""
        return self.discrete.polytope or self.polytope

    def meets_linear_rows(self, values: Floats) -> bool:
        allowed = self.stated_polytope.allowances(values)
        return bool((self._linear_excesses(values) <= allowed).all())

    def _linear_excesses(self, values: Floats) -> Floats:
        linear = self.discrete.stated_rows
        return misses(linear.matrix @ values, linear.lower, linear.upper)

    def excesses(self, x: Floats, rows: Floats) -> Floats:
        """How far each linear and then each nonlinear row lies outside its bounds."""
        own = slice(rows.size - self.discrete.bent_rows.size)
        nonlinear = misses(rows[own], self.row_lower[own], self.row_upper[own])
        return np.r_[self._linear_excesses(self.discrete.values(x)), nonlinear]


def build_problem(
    origin: Origin,
    fun: Any,
    bounds: Any,
    args: Any,
    integrality: Any,
    constraints: Any,
    x0: Any,
    tolerance: float,
    seconds: float = math.inf,
    discrete: Any = None,
    adapt: Callable[[list[NonlinearBlock]], list[NonlinearBlock]] = list,
) -> Problem:
    names, deadline = origin.variable_names, time.monotonic() + seconds

    def seconds_left() -> float:
        return deadline - time.monotonic()

    lower, upper = _box.read_bounds(bounds, max(np.size(x0), np.size(integrality)))
    _box.check_order(lower, upper, names)
    _box.refuse_bounds(np.isinf(lower) & (lower == upper), "Bounds must not be inf", lower, upper)
    n, given_box = lower.size, origin.given_box or (lower.copy(), upper.copy())
    integer = _box.read_integrality(integrality, n)
    if origin.free_variables and x0 is not None:
        x0 = np.clip(x0, lower, upper)  # a model's start is a hint, and often out of bounds
    start = _box.read_start(x0, lower, upper)
    lower, upper = _box.whole_bounds(lower, upper, integer, names)
    lists = read_lists(discrete, lower, upper, integer, names)
    objective = as_function(fun, _read_args(args), n)
    linear, blocks = read_constraints(constraints, n, origin.linear_row_names)
    listed = Discrete(lists, (lower, upper), given_box, integer, linear, tolerance)
    (lower, upper), integer, linear = listed.index_box, listed.integer, listed.index_rows
    start = None if start is None else listed.indices(start)

    @functools.cache
    def is_proved_empty() -> bool:
        stated = listed.stated_rows, listed.stated_box, listed.stated_integer, lists
        return admits_no_point(*stated, seconds_left)

    tightened, is_bounded = _tighten(linear, lower, upper, integer, is_proved_empty, seconds_left)
    if tightened and origin.target is None:  # a map onto W knows only the user's own box
        lower, upper = tightened
    # With the time up, a bound may be missing for that reason alone.
    if tightened and not origin.free_variables and (seconds_left() > 0 or not len(linear)):
        reason = "Bounds must not be inf, unless the linear rows imply finite ones"
        _box.refuse_bounds(~is_bounded, reason, lower, upper, names)
    _box.whole_bounds(lower, upper, integer, names)
    invented = InventedBox(lower, upper, start)
    first_point = None
    if tightened and invented.any and len(linear):
        # The invented box must not miss the rows altogether.
        answer = linear.nearest(invented.anchor, (lower, upper), integer, seconds_left())
        tightened = None if answer.looks_infeasible and is_proved_empty() else tightened
        invented.cover(answer.x)
    box = invented.box()
    polytope = linear.polytope(*box, integer)
    wanted = np.clip(invented.middle() if start is None else start, *box)
    if tightened:
        first_point, looks_empty = _onto_rows(wanted, linear, polytope, box, integer, seconds_left)
        tightened = None if looks_empty and is_proved_empty() else tightened
    if first_point is None:
        first_point = linear.least_infeasible(box, integer, seconds_left())
    first_point = wanted if first_point is None else first_point
    first_point = np.where(integer, np.rint(first_point), first_point) + 0.0

    if tightened and not listed.meets_rows(first_point):
        first_point, looks_empty = listed.onto_rows(first_point, box, seconds_left())
        tightened = None if looks_empty and is_proved_empty() else tightened

    if origin.target is not None:
        first_point = origin.target.nearest_to(first_point)

    may_call = not linear.kept.any() or (
        polytope.contains(first_point) and listed.meets_rows(first_point)
    )
    blocks = adapt(blocks) + listed.bent_blocks()
    pairs = [(block, block.function(listed.values(first_point), may_call)) for block in blocks]
    # A Python function with no rows stays, so that it is caught if its length changes.
    pairs = [(block, f) for block, f in pairs if f.outputs or not f.compiled]
    check_row_count(len(linear) + sum(f.outputs for _, f in pairs) - listed.bent_rows.size)
    jacobians = [block.jacobian if block.jac else _tape_jacobian(f) for block, f in pairs]
    nonlinear_names = [name for block, f in pairs for name in row_names(block.label, f.outputs)]
    nonlinear_names[: len(origin.nonlinear_row_names)] = origin.nonlinear_row_names
    return Problem(
        *box,
        integer=integer,
        discrete=listed,
        given_box=given_box,
        stated_box=listed.stated_box,
        invented=invented,
        linear=linear,
        polytope=polytope,
        infeasible=tightened is None,
        functions=(objective, *(function for _, function in pairs)),
        sources=(
            ("the objective", fun, _read_args(args)),
            *((block.label, block.fun, block.args) for block, _ in pairs),
        ),
        jacobians=tuple(map(listed.chained, [_tape_jacobian(objective), *jacobians])),
        row_lower=np.concatenate([[], *(np.resize(b.lower, f.outputs) for b, f in pairs)]),
        row_upper=np.concatenate([[], *(np.resize(b.upper, f.outputs) for b, f in pairs)]),
        row_names=tuple(nonlinear_names),
        first_point=first_point,
        has_x0=start is not None,
        origin=origin,
    )


def _read_args(args: Any) -> tuple:
    # differential_evolution unpacks a list, and scipy.optimize.minimize wraps a lone value.
    if args is None:
        return ()
    return tuple(args) if isinstance(args, tuple | list) else (args,)


def _tape_jacobian(function: Function) -> Callable[[Floats], Floats] | None:
    return function.jacobian if isinstance(function, Tape) else None


def _tighten(
    linear: LinearRows,
    lower: Floats,
    upper: Floats,
    integer: Flags,
    is_proved_empty: Callable[[], bool],
    seconds_left: Callable[[], float],
) -> tuple[tuple[Floats, Floats] | None, Flags]:
    """The box as the linear rows narrow it, or None if they admit no lattice point.

    Also, which variables are bounded or at least look so.
    """
    if not len(linear):
        return (lower, upper), np.isfinite(lower) & np.isfinite(upper)
    polytope = linear.polytope(lower, upper, integer)
    box = polytope.tightened(lower, upper)
    if box is None or np.isfinite(box).all():
        return box, np.ones(lower.size, bool)
    box, is_bounded, looks_empty = implied_box(linear, box, seconds_left)
    lower = np.where(integer, np.ceil(box[0]), box[0])
    upper = np.where(integer, np.floor(box[1]), box[1])
    if (lower > upper).any() or (looks_empty and is_proved_empty()):
        return None, is_bounded
    return polytope.tightened(lower, upper), is_bounded


def _onto_rows(
    x: Floats,
    linear: LinearRows,
    polytope: Polytope,
    box: tuple[Floats, Floats],
    integer: Flags,
    seconds_left: Callable[[], float],
) -> tuple[Floats | None, bool]:
    """A lattice point on the rows near x, if one is found, and whether HiGHS finds none."""
    if not len(linear):
        return x, False
    if polytope.contains(x) and (x == np.rint(x))[integer].all():
        return x, False
    projector = Projector(polytope)
    relaxed = projector.projected(x, *box)
    point = None if relaxed is None else projector.projected(relaxed, *box, whole=True)
    if point is not None:
        return point, False
    answer = linear.nearest(x, box, integer, seconds_left())
    if answer.x is None and not answer.looks_infeasible:
        answer = linear.nearest(x, box, integer, seconds_left(), _FIRST_POINT_NODES)
    if answer.x is None:
        return None, answer.looks_infeasible
    point = projector.projected(answer.x, *box, whole=True)
    return answer.x if point is None else point, False
