"""Says what a run found and why it stopped."""

import math
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy.optimize import OptimizeResult

from expcore._evaluation._evaluator import improvements
from expcore._evaluation._ledger import State
from expmip._base._history import NO_NUMBER, History, Trace
from expmip._base._status import UNBOUNDED, Status
from expmip._base._types import Floats
from expmip._exp._state import RunState
from expmip._problem._faults import AT_A_FRACTION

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
_MOST_REASONS, _LONGEST_REASON = 3, 200
_NUMBER = re.compile(r"0x[0-9a-fA-F]+|[-+]?\d[\d.]*([eE][-+]?\d+)?")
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
    if _errors(state):
        sentences.append(_failures_by_reason(state))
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


def history_of(state: RunState) -> History:
    problem, store, ledger = state.problem, state.evaluator.store, state.evaluator.ledger
    entries = np.flatnonzero(ledger.entries["counts"] & ledger.entries["is_taken"])
    entries = entries[np.argsort(ledger.entries["turn"][entries])]
    table = ledger.entries[entries]
    values = np.delete(ledger.values(entries), np.s_[1 : 1 + problem.slopes], axis=1)
    values[:, 0] *= problem.sign
    feasible = np.array([k >= 0 and store.is_feasible(k) for k in table["point"].tolist()], bool)
    feasible &= table["state"] == State.DONE
    reasons = {k: ledger.reasons[e] for k, e in enumerate(entries.tolist()) if e in ledger.reasons}
    naming, columns = problem.space.naming, problem.space.columns(ledger.points(entries))
    logs = [axis.name for axis in naming.axes if axis.log] if naming else []
    seconds = table["end"] - table["start"]
    return History.of(columns, values, reasons, seconds, problem.sign, feasible, logs)


def _errors(state: RunState) -> list[str]:
    """The reasons for failures that were caught, in the order in which they first came."""
    return [k for k in state.evaluator.ledger.tally if k and not k.startswith(AT_A_FRACTION)]


def _failures_by_reason(state: RunState) -> str:
    """Texts that differ only in their numbers count as one, which the first stands for."""
    counts, texts = Counter[str](), dict[str, str]()
    for reason, count in state.evaluator.ledger.tally.items():
        kind = _NUMBER.sub("0", reason)
        texts.setdefault(kind, " ".join((reason or NO_NUMBER).split())[:_LONGEST_REASON])
        counts[kind] += count
    commonest = counts.most_common(_MOST_REASONS)
    parts = [f"{count} with {texts[kind].removesuffix('.')}" for kind, count in commonest]
    if rest := counts.total() - sum(count for _, count in commonest):
        parts.append(f"{rest} for other reasons")
    return f"{counts.total()} of {state.evaluator.nfev} evaluations failed: {'; '.join(parts)}."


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
        if errors := _errors(state):
            return f"Every point failed. The first error was: {errors[0].removesuffix('.')}."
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
