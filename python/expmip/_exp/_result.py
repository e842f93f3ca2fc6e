"""Says what a run found and why it stopped."""

import contextlib
import enum
import math
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import OptimizeResult

from expmip._problem._bounds import variable_name

if TYPE_CHECKING:
    from expmip._exp._state import Context


class Status(enum.IntEnum):
    OPTIMAL = 0
    MAXFUN = 1
    MAXTIME = 2
    F_TARGET = 3
    CALLBACK = 4
    EXHAUSTED = 5
    INFEASIBLE = 6
    MEMORY = 7
    INTERRUPTED = 8
    RUNNING = 9
    MAXNODES = 10


_REASONS = {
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


def attach_result(error: BaseException, result: OptimizeResult) -> None:
    """Let whoever catches `error` have the best point so far."""
    with contextlib.suppress(AttributeError):  # a frozen exception
        error.expmip_result = result  # type: ignore[attr-defined]


def is_proved(context: "Context", bound: float) -> bool:
    value = context.evaluator.best_value
    is_closed = math.isfinite(value) and value - bound <= context.options.gap(value)
    return is_closed and context.judge.accepts_incumbent()


def build_result(
    context: "Context", status: Status, bound: float, trace: list[OptimizeResult]
) -> OptimizeResult:
    problem, best = context.problem, context.evaluator.best
    x, values = context.store.x(best), context.store.values(best)
    success, certified = context.judge.accepts_incumbent(), is_proved(context, bound)
    excesses = problem.excesses(x, values[1:])
    sentences = [_REASONS[status]]
    if problem.infeasible:
        points = "integer point" if problem.integer.any() else "point"
        sentences = [f"The problem is infeasible: the linear rows admit no {points} in the bounds."]
    if values[0] == -math.inf and success:
        sentences = ["The objective is unbounded: it is infinite at x."]
    if not success:
        sentences.append(_diagnosis(context, status, excesses))
    if (certified or bound == math.inf) and (failures := context.evaluator.failures):
        points = "1 point" if failures == 1 else f"{failures} points"
        sentences.append(f"{points} failed (NaN or +inf), which the proof counts as infeasible.")
    if status == Status.EXHAUSTED and context.judge.least_in_doubt < math.inf:
        sentences.append(
            "A better point misses a constraint by what may be a rounding error, so there is no "
            "proof. Widen that constraint's bounds a little if the point should count."
        )
    if problem.invented.any and bound == -math.inf:
        sentences.append(_invented_box_note(context))
    return OptimizeResult(
        x=problem.discrete.values(x),
        fun=problem.origin.sign * float(values[0]) + 0.0,
        success=success,
        maxcv=float(np.where(np.isnan(excesses), np.inf, excesses).max(initial=0)),
        status=int(status),
        message=" ".join(sentences + context.notes),
        nfev=context.evaluator.nfev,
        nit=len(trace),
        certified=certified,
        dual_bound=problem.origin.sign * min(bound, context.evaluator.best_value) + 0.0,
        trace=list(trace),
    )


def _diagnosis(context: "Context", status: Status, excesses: np.ndarray) -> str:
    problem = context.problem
    names = problem.linear.names + problem.row_names
    x = context.store.x(context.evaluator.best)
    failed = context.store.violation(context.evaluator.best) == math.inf
    if failed and problem.polytope.contains(x) and problem.discrete.meets_rows(x):
        undefined = np.flatnonzero(np.isnan(excesses))
        culprit = f"{names[undefined[0]]} was NaN" if undefined.size else "the objective failed"
        return (
            f"Every point failed: at x, {culprit} (NaN or +inf marks a failure). "
            "Check the function, narrow the bounds, or pass an x0 at which it works."
        )
    worst = int(np.nanargmax(excesses))
    text = f"x is the least infeasible; {names[worst]} is violated most, by {excesses[worst]:.3g}."
    if status == Status.INFEASIBLE:
        return text
    return f"No feasible point was found. {text} Try a larger budget or a feasible x0."


def _invented_box_note(context: "Context") -> str:
    problem = context.problem
    indices = np.flatnonzero(problem.invented.variables)
    ranges = ", ".join(
        f"{variable_name(int(i), problem.origin.variable_names)} in "
        f"[{problem.lower[i]:g}, {problem.upper[i]:g}]"
        for i in indices[:3]
    )
    more = f" and {indices.size - 3} more" if indices.size > 3 else ""
    return f"Unbounded variables were searched in an invented box that grows: {ranges}{more}."
