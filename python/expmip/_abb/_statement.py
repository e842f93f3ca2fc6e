"""A run's problem in closed form, and the check that the form is the user's function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from expcore._bounding._interval import rounded_outputs
from expcore._evaluation._evaluator import Evaluator
from expcore._functions._tape import Tape
from expmip._abb._failures import HUGE, FailureSearch, UndecidedError
from expmip._abb._poles import covering_poles
from expmip._abb._relaxation._formulation import Statement
from expmip._base._types import Floats, Jacobian
from expmip._formulas._tape_builder import TapeBuilder
from expmip._formulas._tracer import HIDES_FAILURES, Recording, TraceError
from expmip._problem._functions import is_pointer
from expmip._problem._problem import Problem

CHECK_POINTS = 4
TAPE_POINTS = 64  # among which to look for one where a formula is undefined
_UNDECIDED = (
    "it could hide a failure, as it catches errors, tests types or uses pandas, and it could not "
    "be shown where its formula is undefined. Write it with NumPy alone, or narrow the bounds"
)


@dataclass(frozen=True)
class Trace:
    """The formula of one Python function, just as it was recorded."""

    label: str
    tape: Tape
    outputs: slice  # its place among the values of a point
    is_opaque: bool  # whether the function has the means to hide a failure


@dataclass(frozen=True)
class TracedStatement(Statement):
    traces: tuple[Trace, ...]
    jacobians: tuple[Jacobian | None, ...]  # exact ones for the local searches, in coordinates


def read_statement(
    problem: Problem, check_clock: Callable[[], None] = lambda: None
) -> TracedStatement:
    builder = TapeBuilder(problem.n)
    lower, upper = _limits(problem)
    roots: list[int] = []
    traces, jacobians = [], []
    for function, (label, fun, args), jacobian in zip(
        problem.functions, problem.sources, problem.jacobians, strict=True
    ):
        if isinstance(fun, Tape):
            nodes, tape = builder.copy(fun), fun
        else:
            recording = Recording(builder, label, problem.space.stated_box)
            nodes = _record(recording, fun, args, function.outputs)
            tape, place = builder.tape(nodes), slice(len(roots), len(roots) + len(nodes))
            traces.append(Trace(label, tape, place, recording.is_opaque))
            limits = lower[place], upper[place]
            nodes = covering_poles(problem, builder, nodes, limits, label, check_clock)
        roots += nodes
        jacobians.append(jacobian or problem.space.chained(tape.jacobian))
    linear = problem.stated.in_values
    return TracedStatement(
        *problem.space.stated_box,
        integral=problem.space.stated_integer,
        lists=problem.space.lists,
        objective=builder.tape(roots[:1]),
        linear=(linear.matrix, linear.lower, linear.upper),
        nonlinear=(builder.tape(roots[1:]), problem.row_lower, problem.row_upper),
        traces=tuple(traces),
        jacobians=tuple(jacobians),
    )


def _limits(problem: Problem) -> tuple[Floats, Floats]:
    """On the values of a point that a bound must cover: the objective's is finite."""
    return np.r_[-HUGE, problem.row_lower], np.r_[HUGE, problem.row_upper]


def _record(recording: Recording, fun: Any, args: tuple, count: int) -> list[int]:
    if is_pointer(fun):
        reason = "it is a C function. Write it in Python with NumPy's operations"
        raise TraceError(recording.label, reason)
    nodes = recording.outputs(getattr(fun, "py_func", fun), args)  # numba keeps the original
    # With fastmath, numba may compile a NaN away.
    recording.is_opaque |= bool(getattr(fun, "targetoptions", {}).get("fastmath"))
    if len(nodes) != count:
        reason = f"it returns {len(nodes)} values for symbols and {count} for numbers"
        raise TraceError(recording.label, reason)
    return nodes


def sample_points(problem: Problem, count: int, on_bounds: float = 0) -> Floats:
    """`on_bounds` is the share of the entries that lie on a bound."""
    shares = np.random.default_rng(0).random((count, problem.n))
    shares = np.clip((shares - on_bounds / 2) / (1 - on_bounds), 0, 1)
    points = (1 - shares) * problem.lower + shares * problem.upper
    return np.where(problem.integer, np.rint(points), points)


class TraceCheck:
    """Compares the tapes with what the functions return.

    A few points and each incumbent catch a function that is random or keeps state. One that could
    hide a failure is also called at a point for each way in which its formula can fail.
    """

    def __init__(self, problem: Problem, evaluator: Evaluator, traces: tuple[Trace, ...]) -> None:
        self._problem, self._evaluator, self._traces = problem, evaluator, traces
        self._limits = _limits(problem)
        if not self._traces:
            return
        for point in evaluator.ids(sample_points(problem, CHECK_POINTS)).tolist():
            self.verify(point)
        # Compiled code is not watched, and could hide failures too.
        for x in sample_points(problem, TAPE_POINTS, on_bounds=0.5):
            if self._is_undefined_around(problem.space.values(x)):
                self.verify(evaluator.id(x))
                break
        for trace in self._traces:
            if trace.is_opaque:
                self._try_failures(trace)

    def _is_undefined_around(self, x: Floats) -> bool:
        """A mere pole is left alone, as the function may raise an error there."""
        nudge = np.random.default_rng(0).uniform(1e-9, 2e-9, x.size) * np.clip(abs(x), 1, 1e300)
        points = [x, x + nudge, x - nudge]
        return any(np.isnan(t.tape.values(points)).all(axis=0).any() for t in self._traces)

    def _try_failures(self, trace: Trace) -> None:
        evaluator = self._evaluator
        search = FailureSearch(self._problem, trace.tape, evaluator.caller.check_clock)
        for failure in search.failures:
            # What stands in for a hidden failure may make a later operation fail, at some points.
            for _ in range(CHECK_POINTS if search.feeds_another(failure) else 1):
                try:
                    x = search.witness(failure)
                except UndecidedError:
                    raise TraceError(trace.label, _UNDECIDED) from None
                if x is None:
                    break
                self._compare(trace, evaluator.id(x), is_strict=True)

    def verify(self, point: int) -> None:
        for trace in self._traces:
            self._compare(trace, point)

    def _compare(self, trace: Trace, point: int, is_strict: bool = False) -> None:
        store, place = self._evaluator.store, trace.outputs
        x, called = (
            self._problem.space.values(store.x(point)),
            store.values(point)[place],
        )
        lo, hi = rounded_outputs(trace.tape, x, is_strict).T
        is_feasible = (self._limits[0][place] <= called) & (called <= self._limits[1][place])
        differs = (np.isfinite(called) | is_feasible) & ~((lo <= called) & (called <= hi))
        if not differs.any():
            return
        k = int(differs.argmax())
        label = self._problem.row_names[place.start + k - 1] if place.start else trace.label
        traced = trace.tape(x)[k]
        if is_strict or np.isnan(traced):
            raise TraceError(label, f"at x = {x} {HIDES_FAILURES}")
        raise TraceError(
            label,
            f"at x = {x} it returns {called[k]}, while the formula traced from it gives "
            f"{traced}. Make it depend on the values in x alone: no random numbers, no "
            "state, no tests of type, and no single precision",
        )
