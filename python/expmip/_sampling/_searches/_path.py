"""The penalty path, for problems with exact derivatives."""

from expcore._path._path import PenaltyPath
from expmip._exp._state import RunState

_MOST_NONLINEAR_ROWS = 32  # each is held as a dense one


def suits_path(state: RunState) -> bool:
    problem = state.problem
    return (
        None not in problem.jacobians[state.evaluator.has_gradient :]
        and problem.row_lower.size <= _MOST_NONLINEAR_ROWS
        and bool(problem.sliding.any())
    )


class PathSearch:
    name = "path"

    def __init__(self, state: RunState, weight: float) -> None:
        problem, options, evaluator = state.problem, state.options, state.evaluator
        is_known = any(not evaluator.store.was_called(point) for point in evaluator.starts)
        is_warm = problem.has_x0 or is_known
        self.path = PenaltyPath(evaluator, problem.jacobians, options.eps0, options.alpha, is_warm)
        self.weight = weight

    def advance(self, effort: int) -> None:
        self.path.advance(effort)
