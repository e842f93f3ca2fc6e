"""The local solver's front: where it applies, and its two jobs."""

import math

import numpy as np

from expcore._evaluation._evaluator import Evaluator, Merit
from expmip._base._types import Box, Floats
from expmip._local._derivatives import FINE_STEP
from expmip._local._descent import Descent
from expmip._local._quadratic import natural_units
from expmip._local._smooth_model import SmoothModel
from expmip._problem._problem import Problem

# The subproblems are dense, so their cost is cubic.
_MOST_VARIABLES = 400
_MOST_ROWS = 2000
# In natural units. A solve that moves less has probably followed slopes that were noise.
_STUCK = 1e-4


def fits_dense_solver(problem: Problem) -> bool:
    rows = len(problem.linear) + problem.row_lower.size
    return problem.n <= _MOST_VARIABLES and rows <= _MOST_ROWS


class LocalSolver(SmoothModel):
    def __init__(self, problem: Problem, evaluator: Evaluator, merit: Merit) -> None:
        super().__init__(problem, evaluator, merit)
        self.solves = 0
        self.stuck = 0  # solves that hardly left their start

    def minimise(
        self,
        x: Floats,
        box: Box,
        *,
        cutoff: float = math.inf,
        exact: bool = True,
        eps: float | None = None,
        step: float = FINE_STEP,
    ) -> int:
        """The id of a local minimiser in the box of f, or with `eps` of f + φ, starting near x.

        It gives up on a basin that cannot get below `cutoff`. `step` is that of differences.
        """
        start = self.projector.projected(x, *box)
        point = self.evaluator.id(np.clip(x, *box) if start is None else start)
        if start is None:
            return point
        with np.errstate(all="ignore"):
            end = Descent(self, box, eps, step).run(point, cutoff, exact)
            moved = np.abs(self.evaluator.store.x(end) - start) > _STUCK * natural_units(start, box)
        self.solves += 1
        self.stuck += not moved.any()
        return end

    def restore(self, point: int, box: Box) -> int:
        """The id of a point in the box that meets the rows, or comes nearer to it."""
        with np.errstate(all="ignore"):
            return Descent(self, box, None, FINE_STEP).run(point, None)
