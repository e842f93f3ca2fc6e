"""The penalty path, for problems with exact derivatives."""

from expcore._path._path import PenaltyPath
from expmip._base._limits import MOST_PATH_ROWS
from expmip._exp._state import RunState


def why_no_path(state: RunState) -> str | None:
    problem = state.problem
    for k in range(state.evaluator.has_gradient, len(problem.functions)):
        if problem.jacobians[k] is None:
            return f"{problem.sources[k].label} has no jac"
    if problem.row_lower.size > MOST_PATH_ROWS:
        return f"there are over {MOST_PATH_ROWS} nonlinear constraints"
    return None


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
