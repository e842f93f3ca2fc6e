"""Step 1 by the penalty path, for many variables with exact derivatives."""

import math

from expcore._path._path import PenaltyPath
from expmip._base._limits import MOST_PATH_ROWS
from expmip._base._warnings import warn
from expmip._exp._state import RunState
from expmip._local._solver import suits_local_solver
from expmip._sampling._partition_step import PartitionStep
from expmip._sampling._searches import Searches

# With bounds alone the path leads. Under constraints it leads from the first of these counts of
# integers, and shares from the second. With fewer, SQP and its MILPs leave it nothing to gain.
_LEADING_WITH_ROWS, _SHARING_WITH_ROWS = 50, 20
_SHARED_WEIGHT, _WEIGHT = 3, 15
# The other searches take turns of 2 n evaluations. They join after so many for each variable, or
# after so many without a gain, which is fewer where the MILPs of SQP can help.
_LEAD, _PATIENCE, _PATIENCE_WITH_ROWS = 50, 30, 5


def sampling_step(state: RunState, searches: Searches | None) -> PartitionStep:
    """With the path in the lead, among the searches, or left out."""
    problem = state.problem
    if not (searches and problem.sliding.any()):
        return PartitionStep(state, searches)
    if reason := _why_no_path(state):
        note_missing_path(state, reason)
        return PartitionStep(state, searches)
    integers, relax = (problem.free & problem.integer).sum(), state.evaluator.relax
    if problem.has_rows:
        shares = relax and integers >= _SHARING_WITH_ROWS
        is_plain = problem.is_lattice and (problem.row_lower < problem.row_upper).all()
        leads = shares and is_plain and integers >= _LEADING_WITH_ROWS
    else:
        shares, leads = not problem.is_lattice, relax or not integers
    if leads or not suits_local_solver(problem):
        return PathStep(state, searches)
    if not shares:
        return PartitionStep(state, searches)
    return PartitionStep(state, lambda *t: [*searches(*t), _penalty_path(state, _SHARED_WEIGHT)])


def _why_no_path(state: RunState) -> str | None:
    problem = state.problem
    for k in range(state.evaluator.has_gradient, len(problem.functions)):
        if problem.jacobians[k] is None:
            return f"{problem.sources[k].label} has no jac"
    if problem.row_lower.size > MOST_PATH_ROWS:
        return f"there are over {MOST_PATH_ROWS} nonlinear constraints"
    return None


def _penalty_path(state: RunState, weight: float) -> PenaltyPath:
    problem, options, evaluator = state.problem, state.options, state.evaluator
    is_known = any(not evaluator.store.was_called(point) for point in evaluator.starts)
    is_warm = problem.has_x0 or is_known
    path = PenaltyPath(evaluator, problem.jacobians, options.eps0, options.alpha, is_warm)
    path.weight = weight
    return path


def note_missing_path(state: RunState, reason: str) -> None:
    if state.evaluator.has_gradient and not suits_local_solver(state.problem):
        warn(f"jac goes unused with so many variables, as {reason}", RuntimeWarning)


class PathStep(PartitionStep):
    """The driver's ε steers the first path. The later ones are part of Step 1 at its last ε."""

    least_share, turn = 0.02, 4

    def __init__(self, state: RunState, searches: Searches) -> None:
        path = _penalty_path(state, _WEIGHT)
        super().__init__(state, lambda *tools: [path, *searches(*tools)])
        self._path, self._followed_to = path, math.inf
        has_milps = state.problem.has_rows and suits_local_solver(state.problem)
        path.lead = _LEAD * state.problem.n
        path.patience = (_PATIENCE_WITH_ROWS if has_milps else _PATIENCE) * state.problem.n

    def solve(self, eps: float, delta: float) -> int:
        path, state = self._path, self._state
        if eps < self._followed_to and not path.paths:
            self._followed_to = eps
            while path.eps > eps and not path.paths:
                path.advance(path.turn, eps)
            if path.unit and path.point >= 0:
                state.merit.set_units(state.evaluator.store.f(path.point), path.unit)
                return path.point
        self.partition.on_lattice = True
        return super().solve(eps, delta)

    def rounded(self, point: int) -> int | None:
        return self._path.rounded if point == self._path.point else super().rounded(point)

    def _minimiser(self, eps: float) -> int:
        return self._state.evaluator.best
