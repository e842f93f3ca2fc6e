"""Restates special ordered sets with binaries, which both methods handle better than their rows.

Each window of a set gets a selector. One of them is 1, and the members outside its window are 0.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from expcore._functions._tape import Op
from expmip._base._types import Box, Flags, Floats
from expmip._formulas._tape_builder import TapeBuilder
from expmip._models._model import Model, sparse_rows
from expmip._models._ordered_sets import OrderedSet
from expmip._models._segments import Terms

# As a selector's coefficient, a larger bound would let a member grow within the LP's tolerance.
_LARGEST_COEFFICIENT = 1e6


def with_selectors(model: Model, box: Box) -> tuple[Model, list[tuple[int, int, int]]]:
    """The selectors follow the model's own variables. `box` holds every feasible point.

    With the model comes each member, and the start and end of the selectors that let it be nonzero.
    """
    sets, n = model._ordered_sets, model.integrality.size
    names = [f"{each.name} at {k}" for each in sets for k in range(len(each.windows))]
    builder, kept = TapeBuilder(n + len(names)), len(model.nonlinear_names) - len(sets)
    linear: list[tuple[str, Terms, float, float]] = []
    products: list[tuple[str, int]] = []
    switches, end = [], n
    for each in sets:
        first, end = end, end + len(each.windows)
        linear.append((each.name, dict.fromkeys(range(first, end), 1.0), 1.0, 1.0))
        for place, j in enumerate(each.members, first):
            around = range(max(place - each.width + 1, first), min(place + 1, end))
            switches.append((j, around.start, around.stop))
            lo, hi = float(box[0][j]), float(box[1][j])
            if max(-lo, hi) > _LARGEST_COEFFICIENT:
                is_outside = builder.negation(builder.sum(around))
                products.append((each.name, builder.apply(Op.MUL, j, is_outside)))
                continue
            for limit, sides in ((lo, (0.0, np.inf)), (hi, (-np.inf, 0.0))):
                if limit:
                    linear.append((each.name, {j: 1.0} | dict.fromkeys(around, -limit), *sides))
    linear_names, terms, lower, upper = zip(*linear, strict=True)
    own = sparse.hstack([model.linear.A, sparse.csr_array((len(model.linear_names), len(names)))])
    matrix = sparse.csr_array(sparse.vstack([own, sparse_rows(terms, builder.n)]))
    rows = builder.tape([*builder.copy(model.nonlinear.fun)[:kept], *(row for _, row in products)])
    row_bounds = (
        np.r_[side[:kept], np.zeros(len(products))]
        for side in (model.nonlinear.lb, model.nonlinear.ub)
    )
    zeros, ones = np.zeros(len(names)), np.ones(len(names))
    wider = replace(
        model,
        objective=builder.tape(builder.copy(model.objective)),
        bounds=Bounds(np.r_[model.bounds.lb, zeros], np.r_[model.bounds.ub, ones]),
        integrality=np.r_[model.integrality, ones > 0],
        linear=LinearConstraint(
            matrix, np.r_[model.linear.lb, lower], np.r_[model.linear.ub, upper]
        ),
        nonlinear=NonlinearConstraint(rows, *row_bounds, jac=rows.jacobian),
        variable_names=[*model.variable_names, *names],
        linear_names=[*model.linear_names, *linear_names],
        nonlinear_names=[*model.nonlinear_names[:kept], *(name for name, _ in products)],
        _ordered_sets=(),
    )
    return wider, switches


def open_windows(sets: Sequence[OrderedSet], can_be_zero: Flags) -> list[bool]:
    """Whether each selector can be 1. Its rows would take a member of 1e-6 for 0."""
    needed = [{j for j in each.members if not can_be_zero[j]} for each in sets]
    pairs = zip(sets, needed, strict=True)
    return [members.issubset(window) for each, members in pairs for window in each.windows]


def selected(sets: Sequence[OrderedSet], x: Floats) -> Floats:
    """The selectors that suit a point: each set's fullest window is chosen."""
    sizes = [np.abs(x[np.array(each.windows)]).sum(axis=1) for each in sets]
    return np.concatenate([np.arange(own.size) == own.argmax() for own in sizes], dtype=float)
