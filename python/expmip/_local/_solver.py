"""Where the core's local solver applies, and how it is put together."""

import numpy as np

from expcore._evaluation._evaluator import Evaluator, Merit
from expcore._smooth._local import LocalSolver, RowRounding
from expmip._base._types import Floats
from expmip._problem._problem import Problem

# The subproblems are dense, so their cost is cubic.
_MOST_VARIABLES = 400
_MOST_ROWS = 2000


def row_rounding(problem: Problem, evaluator: Evaluator) -> RowRounding:
    def by_highs(x: list[float]) -> Floats | None:
        seconds = evaluator.caller.seconds_left
        return problem.linear.nearest(np.array(x), evaluator.box, problem.integer, seconds).x

    return RowRounding(evaluator, by_highs)


def suits_local_solver(problem: Problem) -> bool:
    rows = len(problem.linear) + problem.row_lower.size
    return problem.n <= _MOST_VARIABLES and rows <= _MOST_ROWS


def local_solver(
    problem: Problem, evaluator: Evaluator, merit: Merit, uses_highs: bool = True
) -> LocalSolver | None:
    """None if the problem is too large. HiGHS rounds the points that are hard to round."""
    if not suits_local_solver(problem):
        return None
    rounding = (
        row_rounding(problem, evaluator) if uses_highs else RowRounding(evaluator, lambda x: None)
    )
    return LocalSolver(merit, rounding, problem.jacobians)
