"""Step 2's z: the rounded point, repaired if rounding takes it out of C."""

import numpy as np

from expmip._base._types import Floats
from expmip._exp._state import Context
from expmip._local import LocalSolver, natural_units, suits


def round_onto_rows(context: Context, x: Floats, cheaply: bool = False) -> Floats | None:
    """The point of W near x that meets the linear rows, if one is found. It costs no evaluation."""
    problem = context.problem
    z = context.evaluator.target.nearest_to(x)
    if problem.polytope.contains(z):
        return z
    # Proposition 3 is about boxes. With rows, first let the continuous variables absorb the move.
    repaired = project_continuous(context, z)
    if repaired is None and cheaply:  # any near point will do, so try without the MILP
        repaired = context.projector.projected(x, *problem.box, whole=True)
    if repaired is None and problem.integer.any():
        nearest = problem.linear.nearest(x, problem.box, problem.integer, context.seconds_left).x
        context.evaluator.caller.check_clock()
        repaired = None if nearest is None else project_continuous(context, nearest)
    return repaired


def round_integers_alone(context: Context, x: Floats) -> Floats | None:
    """A rounding that meets the linear rows with the continuous variables all but unmoved.

    Under a row such as flow ≤ M·y, this switches y on where plain rounding stops the flow.
    """
    problem = context.problem
    reach = np.where(problem.integer, np.inf, 1e-6 * natural_units(x, problem.box))
    box = problem.polytope.tightened(
        np.maximum(problem.lower, x - reach), np.minimum(problem.upper, x + reach)
    )
    return None if box is None else context.projector.projected(x, *box, whole=True)


def fixed_box(context: Context, z: Floats) -> tuple[Floats, Floats] | None:
    """The box with the integers fixed as in z, as the linear rows narrow it."""
    problem = context.problem
    return problem.polytope.tightened(
        np.where(problem.integer, z, problem.lower), np.where(problem.integer, z, problem.upper)
    )


def project_continuous(context: Context, z: Floats) -> Floats | None:
    box = fixed_box(context, z)
    return None if box is None else context.projector.projected(z, *box)


class Rounder:
    """Maps the id of x to the id of z, or to None if no repair is found."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._solver: LocalSolver | None = None
        self._known: dict[int, int | None] = {}

    def __call__(self, point: int) -> int | None:
        if point not in self._known:
            self._known[point] = self._round(point)
        return self._known[point]

    def _round(self, point: int) -> int | None:
        context, problem = self._context, self._context.problem
        if problem.origin.target is not None:  # a repair would take z out of the user's W
            return context.evaluator.id(problem.origin.target.nearest_to(context.store.x(point)))
        z = round_onto_rows(context, context.store.x(point))
        z = None if z is None else problem.discrete.repaired(z, problem.box)
        if z is None:
            return None
        point = context.evaluator.id(z)
        box = fixed_box(context, z)
        if box is None or not context.store.violation(point) or not suits(problem):
            return point
        # Sampling never lands on a nonlinear equality, so Newton's method takes z there.
        self._solver = self._solver or LocalSolver(context)
        return self._solver.restore(point, box)
