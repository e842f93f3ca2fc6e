"""`solve`: hands a model to `minimize`, in minimisation form and with tighter bounds."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np
from scipy.optimize import OptimizeResult

from expcore._bounding._narrowing import narrow_box
from expcore._domain._polytope import first_empty_range
from expcore._functions._tape import Op, Tape
from expmip._api._parts import Parts
from expmip._api._study import open_study
from expmip._base._settings import Keywords, Settings, SolveKeywords, read_settings
from expmip._base._types import Box, Flags, Floats
from expmip._formulas._tape_builder import has_jumps
from expmip._models._model import Model
from expmip._models._selectors import open_windows, selected, with_selectors
from expmip._problem._bounds import real_array, whole_bounds
from expmip._problem._constraints import read_matrix
from expmip._problem._reading import ModelFacts
from expmip._problem._region import box_to_search
from expmip._problem._space import Hidden, holds_zero, read_lists

# Propagation through exp or a power can give a bound like 1e40. A box that starts small and
# grows is the better place to search, so a derived bound past this counts as none.
_LARGEST_DERIVED_BOUND = 1e9
_HAIR = 1e-9  # of a row's scale: so far past it a search's box ends, where it still counts as met


def solve(model: Model, **keywords: Unpack[SolveKeywords]) -> OptimizeResult:
    """Find the global optimum of a model.

    Bounds are first tightened by propagation through the constraints. A variable that is still
    unbounded is searched in a box that grows, and the result's message says so.

    Parameters
    ----------
    model : Model
        From `read_nl`.
    **keywords
        Those of `minimize`, except `args`, `jac`, `integrality` and `constraints`, which the
        model settles. `x0` replaces the model's start, and is moved inside the bounds.

    Returns
    -------
    OptimizeResult
        As from `minimize`. `fun`, `dual_bound` and `f_target` are in the model's own sense,
        and `x` is in the order of ``model.variable_names``.
    """
    if not isinstance(model, Model):
        raise TypeError(f"solve takes the Model that read_nl returns, not {type(model).__name__}")
    for name in ("fun", "bounds", "args", "jac", "integrality", "constraints"):
        if name in keywords:
            raise TypeError(f"solve takes no {name!r}: the model settles it")
    stated: Keywords = {
        **keywords,
        "integrality": model.integrality,
        "constraints": [model.linear, model.nonlinear],
        "x0": model.x0 if keywords.get("x0") is None else keywords["x0"],
    }
    settings = read_settings(stated)
    _check_ranges(model)
    covering = _tightened(model, settings, covers_all=True)
    box, hidden = covering and _box_to_search(model, settings, covering), None
    is_covered = box is covering or not model.nonlinear_names
    formulas = model.objective, model.nonlinear.fun
    if model._ordered_sets:
        model, settings, box, hidden = _without_sets(model, settings, box)
    objective = model.objective
    facts = ModelFacts(
        own_box=(model.bounds.lb, model.bounds.ub),
        variable_names=model.variable_names,
        linear_row_names=model.linear_names,
        nonlinear_row_names=model.nonlinear_names,
        formulas=formulas,
        maximise=model.maximize,
        proved_infeasible=covering is None,
        constant_objective=objective.op[objective.roots[0]] == Op.CONSTANT,
        hidden=hidden,
        covering_box=None if is_covered else covering,
    )
    objective = _negated(objective) if model.maximize else objective
    pairs = np.array(box or facts.own_box).T
    with open_study(objective, pairs, (), settings, Parts(model=facts)) as study:
        return study.result()


def _without_sets(
    model: Model, settings: Settings, box: Box | None
) -> tuple[Model, Settings, Box | None, Hidden]:
    """The same, with hidden binaries in place of the model's special ordered sets."""
    n, sets, slopes = model.integrality.size, model._ordered_sets, settings.lipschitz
    wider, switches = with_selectors(model, box or (model.bounds.lb, model.bounds.ub))
    zeros = wider.bounds.lb[n:]
    if slopes is not None and np.shape(slopes) == (n,):
        slopes = np.r_[slopes, zeros]
    rows = [wider.linear, wider.nonlinear]
    settings = replace(settings, integrality=wider.integrality, constraints=rows, lipschitz=slopes)
    if box:
        lists = read_lists(settings.discrete, *box, model.integrality, model.variable_names)
        box = np.r_[box[0], zeros], np.r_[box[1], open_windows(sets, holds_zero(box, lists))]
    hidden = Hidden(
        zeros.size,
        partial(selected, sets),
        switches,
        linear_rows=range(len(model.linear_names), len(wider.linear_names)),
        nonlinear_rows=range(len(model.nonlinear_names) - len(sets), len(wider.nonlinear_names)),
    )
    return wider, settings, box, hidden


def _check_ranges(model: Model) -> None:
    """Refuses, by name, a variable or a row whose own bounds leave it no value."""
    for item, names in [
        (model.bounds, model.variable_names),
        (model.linear, model.linear_names),
        (model.nonlinear, model.nonlinear_names),
    ]:
        if (k := first_empty_range(np.asarray(item.lb, float), np.asarray(item.ub, float))) >= 0:
            raise ValueError(f"no value fits {names[k]}: its bounds are {item.lb[k]}, {item.ub[k]}")
    whole_bounds(model.bounds.lb, model.bounds.ub, model.integrality, model.variable_names)


def tighten_box(
    lb: Floats,
    ub: Floats,
    integral: Flags,
    linear: tuple[Floats, Floats, Floats],
    nonlinear: tuple[Tape, Floats, Floats],
    tolerance: float | None = None,
) -> Box | None:
    """A box inside [lb, ub] that holds every feasible point, or None if there is no such point.

    `linear` is (A, lo, hi) for lo <= A x <= hi, and `nonlinear` has a range for each output.
    A point counts if a run with this `tolerance` could accept it. Without one, it must all but
    meet the rows.
    """
    box, matrix = (real_array(lb), real_array(ub)), read_matrix(linear[0], len(lb), "model.linear")
    lo = real_array(np.concatenate([linear[1], nonlinear[1]]))
    hi = real_array(np.concatenate([linear[2], nonlinear[2]]))
    widening = (tolerance, True) if tolerance else (_HAIR, False)
    rows = *matrix[:3], nonlinear[0], lo, hi
    return box if narrow_box(box[0], box[1], integral, *rows, *widening) else None


def _box_to_search(model: Model, settings: Settings, covering: Box) -> Box | None:
    """None, which stands for the model's own box, if only tolerance lets its rows be met."""
    tight = covering if settings.method == "abb" else _tightened(model, settings, covers_all=False)
    return tight and box_to_search(covering, tight, model.integrality, settings)


def _tightened(model: Model, settings: Settings, covers_all: bool) -> Box | None:
    """Bounds from the rows, or None if they admit no point: within tolerance, if `covers_all`."""
    discrete, tolerance = settings.discrete, settings.parameters.feasibility_tol
    lower, upper, linear, rows = model.bounds.lb, model.bounds.ub, model.linear, model.nonlinear
    is_listed = np.zeros(len(lower), bool)
    if isinstance(discrete, Mapping):
        is_listed[:] = [
            k in discrete or name in discrete for k, name in enumerate(model.variable_names)
        ]
    if has_jumps(model.objective) or has_jumps(rows.fun):
        lower, upper = _with_rows_as_bounds(model, ~is_listed & ~model.integrality)
    if not rows.fun.outputs:
        return lower, upper  # minimize does the same for linear rows
    box = tighten_box(
        lower,
        upper,
        model.integrality,
        (linear.A, linear.lb, linear.ub),
        (rows.fun, rows.lb, rows.ub),
        tolerance if covers_all else None,
    )
    if box is None:
        return None
    # A list of values is checked against the bounds, and those must be the user's own.
    return (
        np.where(is_listed | (box[0] < -_LARGEST_DERIVED_BOUND), lower, box[0]),
        np.where(is_listed | (box[1] > _LARGEST_DERIVED_BOUND), upper, box[1]),
    )


def _with_rows_as_bounds(model: Model, is_real: Flags) -> Box:
    """Within the tolerance of the row x >= 3, floor(x) could be 2. A bound has no tolerance."""
    lower, upper, rows = real_array(model.bounds.lb), real_array(model.bounds.ub), model.linear
    starts, columns, values, _ = read_matrix(rows.A, lower.size, "model.linear")
    for i in np.flatnonzero(np.diff(starts) == 1):
        j, sign = columns[starts[i]], values[starts[i]]
        lo, hi = sorted((sign * rows.lb[i], sign * rows.ub[i]))
        if is_real[j] and abs(sign) == 1 and max(lo, lower[j]) <= min(hi, upper[j]):
            lower[j], upper[j] = max(lo, lower[j]), min(hi, upper[j])
    return lower, upper


def _negated(tape: Tape) -> Tape:
    operand = tape.roots[0]
    return Tape(
        tape.n,
        op=np.append(tape.op, Op.NEG),
        left=np.append(tape.left, operand),
        right=np.append(tape.right, operand),
        constant=np.append(tape.constant, 0),
        roots=[tape.size],
    )
