"""Says what a run found and why it stopped."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import OptimizeResult

from expcore._evaluation._evaluator import called_points, improvements
from expmip._base._history import History, Trace
from expmip._base._status import UNBOUNDED, Status
from expmip._base._types import Floats
from expmip._exp._repeats import Repeats
from expmip._exp._state import RunState

REASONS = {
    Status.OPTIMAL: "The point is proved optimal.",
    Status.MAXFUN: "The budget of evaluations is spent.",
    Status.MAXTIME: "The time is up.",
    Status.F_TARGET: "The objective reached f_target.",
    Status.CALLBACK: "The callback stopped the run.",
    Status.EXHAUSTED: "The search finds no new point to try.",
    Status.INFEASIBLE: "The problem is proved infeasible.",
    Status.MEMORY: "The points fill half of the memory that the process may use.",
    Status.INTERRUPTED: "An exception stopped the run.",
    Status.RUNNING: "The run is in progress.",
    Status.MAXNODES: "The tree has reached its default size. Pass maxtime to go further.",
}
_OVERFLOWS = "The objective overflows at x, so it may be unbounded."
_IS_INFINITE = (
    "The objective is unbounded: it is infinite at x. If an overflow or an underflow is the cause, "
    "narrow the bounds or rescale."
)


def is_closed(state: RunState, bound: float) -> bool:
    """Whether the bound proves the incumbent optimal, should the judge accept that."""
    value = state.evaluator.best_value
    return math.isfinite(value) and value - bound <= state.options.gap(value)


def build_result(
    state: RunState,
    status: Status,
    reason: str,
    bound: float,
    notes: Sequence[str],
    trace: Sequence[OptimizeResult],
) -> OptimizeResult:
    problem, best = state.problem, state.evaluator.best
    x, values = state.evaluator.store.x(best), state.evaluator.store.values(best)
    success, excesses = state.judge.accepts_incumbent(), state.judge.excesses()
    certified, worst = success and is_closed(state, bound), float(excesses.max(initial=0))
    sentences = [reason]
    if problem.infeasible:
        points = "integer point" if problem.integer.any() else "point"
        sentences = [f"The problem is infeasible: the linear rows admit no {points} in the bounds."]
    if values[0] == -math.inf and success:
        sentences = [_OVERFLOWS if problem.model else _IS_INFINITE]
    if is_unbounded := state.runaway.is_proved and success:
        sentences = [UNBOUNDED]
    if not success:
        sentences.append(_diagnosis(state, status, excesses))
    if (certified or bound == math.inf) and (failures := state.evaluator.failures):
        points = "1 point" if failures == 1 else f"{failures} points"
        sentences.append(f"{points} failed, which the proof counts as infeasible.")
    if status == Status.EXHAUSTED and state.judge.doubts.least_value < math.inf:
        sentences.append(
            "A better point misses a constraint by what may be a rounding error, so there is no "
            "proof. Widen that constraint's bounds a little if the point should count."
        )
    if success and state.judge.stretches_an_equality:
        sentences.append(
            "A constraint's values are rounded, so that x meets its equality only to their last "
            "digit, and nothing is proved."
        )
    if problem.invented.any and bound == -math.inf and not is_unbounded:
        sentences.append(_invented_box_note(state))
    return OptimizeResult(
        x=problem.space.shown(x),
        fun=problem.sign * float(values[0]) + 0.0,
        success=success,
        maxcv=math.inf if math.isnan(worst) else worst,
        status=int(status),
        message=" ".join([*sentences, *notes]),
        nfev=state.evaluator.nfev,
        nfail=state.evaluator.nfail,
        nit=len(trace),
        certified=certified,
        dual_bound=problem.sign * min(bound, state.evaluator.best_value) + 0.0,
        trace=Trace(trace, [(k, problem.sign * f) for k, f in improvements(state.evaluator)]),
    )


def history_of(state: RunState, repeats: Repeats | None) -> History:
    problem, store, ids = state.problem, state.evaluator.store, called_points(state.evaluator)
    values = store.values(ids)
    if repeats and repeats.log:
        before, points, draws = map(np.array, zip(*repeats.log, strict=True))
        places = np.minimum(before - np.arange(before.size), ids.size)
        ids, values = np.insert(ids, places, points), np.insert(values, places, draws, axis=0)
    values = values[:, : 1 + problem.own_rows]
    values[:, 0] *= problem.sign
    feasible = np.fromiter(map(store.is_feasible, ids.tolist()), bool, ids.size)
    naming = problem.space.naming
    logs = [axis.name for axis in naming.axes if axis.log] if naming else []
    return History.of(problem.space.columns(store.x(ids)), values, problem.sign, feasible, logs)


def _diagnosis(state: RunState, status: Status, excesses: Floats) -> str:
    problem = state.problem
    names = problem.linear.names + problem.row_names
    x = state.evaluator.store.x(state.evaluator.best)
    failed = state.evaluator.store.violation(state.evaluator.best) == math.inf
    if failed and problem.polytope.contains(x) and problem.stated.meets_listed(x):
        if not state.evaluator.nfev and np.count_nonzero(problem.row_kept):
            return (
                "No point was found that meets the constraints with keep_feasible, so the "
                "objective was never called. Pass an x0 that meets them."
            )
        if problem.faults.first_reason:
            reason = problem.faults.first_reason.removesuffix(".")
            return f"Every point failed. The first error was: {reason}."
        undefined = np.flatnonzero(np.isnan(excesses))
        culprit = f"{names[undefined[0]]} was NaN" if undefined.size else "the objective failed"
        return (
            f"Every point failed: at x, {culprit} (NaN or +inf marks a failure). "
            "Check the function, narrow the bounds, or pass an x0 at which it works."
        )
    worst = int(np.fmax(excesses, -1).argmax())  # never a NaN
    text = f"x is the least infeasible; {names[worst]} is violated most, by {excesses[worst]:.3g}."
    if status == Status.INFEASIBLE:
        return text
    return f"No feasible point was found. {text} Try a larger budget or a feasible x0."


def _invented_box_note(state: RunState) -> str:
    problem = state.problem
    indices = problem.invented.variables.nonzero()[0]
    ranges = ", ".join(
        f"{problem.space.name(int(i))} in [{problem.lower[i]:g}, {problem.upper[i]:g}]"
        for i in indices[:3]
    )
    more = f" and {indices.size - 3} more" if indices.size > 3 else ""
    return f"Unbounded variables were searched in an invented box that grows: {ranges}{more}."
