"""A run's problem in closed form."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from expcore._functions._function import Function
from expcore._functions._tape import Tape
from expmip._abb._poles import covering_poles
from expmip._abb._relaxation._statement import Statement
from expmip._base._types import Floats, Jacobian
from expmip._formulas._clock import paced
from expmip._formulas._failures import HUGE
from expmip._formulas._tape_builder import TapeBuilder, has_jumps
from expmip._formulas._tracer import Recording, TraceError
from expmip._problem._functions import is_pointer, uncompiled
from expmip._problem._problem import Problem


@dataclass(frozen=True)
class Trace:
    """The formula of one Python function, just as it was recorded."""

    label: str
    function: Function
    tape: Tape
    outputs: slice  # its place among the values of a point
    is_opaque: bool  # whether the function is seen to handle failures
    covering: Tape | None = None  # what is bounded in its place, if it has poles that were moved


@dataclass(frozen=True)
class TracedStatement(Statement):
    traces: tuple[Trace, ...]
    jacobians: tuple[Tape | Jacobian | None, ...]  # exact ones, for the local searches


def read_statement(problem: Problem) -> TracedStatement:
    builder = TapeBuilder(problem.n)
    lower, upper = covered_limits(problem)
    roots: list[int] = []
    traces: list[Trace] = []
    jacobians = []
    for function, (label, fun, args), jacobian in paced(
        zip(problem.functions, problem.sources, problem.jacobians, strict=True)
    ):
        if isinstance(fun, Tape):
            nodes, tape = builder.copy(fun), fun
        else:
            recording = Recording(builder, label, problem.space.stated_box)
            nodes = _record(recording, fun, args, function.outputs)
            tape, place = builder.tape(nodes), slice(len(roots), len(roots) + len(nodes))
            traces.append(Trace(label, function, tape, place, recording.is_opaque))
        roots += nodes
        jacobians.append(jacobian or tape)
    is_continuous = not has_jumps(builder.tape(roots))
    for k, trace in enumerate(paced(traces)):
        place = trace.outputs
        limits = lower[place], upper[place]
        nodes = covering_poles(problem, builder, roots[place], limits, trace.label, is_continuous)
        if nodes != roots[place]:
            roots[place], traces[k] = nodes, replace(trace, covering=builder.tape(nodes))
    linear = problem.stated.in_values
    return TracedStatement(
        *problem.space.stated_box,
        integral=problem.space.stated_integer,
        lists=problem.space.lists,
        objective=builder.tape(roots[:1]),
        linear=(linear.matrix, linear.lower, linear.upper),
        nonlinear=(builder.tape(roots[1:]), problem.row_lower, problem.row_upper),
        tolerances=np.r_[np.zeros(problem.row_lower.size), problem.stated_polytope.tolerances()],
        exact_rows=_exact_rows(problem),
        is_traced=bool(traces),
        traces=tuple(traces),
        jacobians=tuple(jacobians),
    )


def _exact_rows(problem: Problem) -> frozenset[int]:
    if (hidden := problem.space.hidden) is None:
        return frozenset()
    linear = (problem.row_lower.size + i for i in hidden.linear_rows)
    return frozenset((*hidden.nonlinear_rows, *linear))


def covered_limits(problem: Problem) -> tuple[Floats, Floats]:
    """On the values of a point that a bound must cover: the objective's is finite."""
    return np.r_[-HUGE, problem.row_lower], np.r_[HUGE, problem.row_upper]


def _record(recording: Recording, fun: Any, args: tuple, count: int) -> list[int]:
    if is_pointer(fun):
        reason = "it is a C function. Write it in Python with NumPy's operations"
        raise TraceError(recording.label, reason)
    nodes = recording.outputs(uncompiled(fun), args)
    # With fastmath, numba may compile a NaN away.
    if getattr(fun, "targetoptions", {}).get("fastmath"):
        recording.is_opaque = True
        if has_jumps(recording.builder.tape(nodes)):
            reason = "fastmath can move the jumps of np.where, np.floor and np.ceil. Turn it off"
            raise TraceError(recording.label, reason)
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
