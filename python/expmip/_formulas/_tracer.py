"""Records a NumPy function onto a tape, by calling it once on symbols in place of numbers."""

import math
import numbers
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from expcore._bounding._interval import operation_range
from expcore._functions._tape import Op
from expmip._base._types import Floats
from expmip._formulas._array_rules import ARRAY_RULES
from expmip._formulas._clock import check_clock
from expmip._formulas._symbols import Symbol, as_objects, wrapped
from expmip._formulas._tape_builder import TapeBuilder
from expmip._formulas._watch import Watch

_OPERANDS_PER_CHECK = 256  # of the clock, which takes a pause of the watch
HIDES_FAILURES = (
    "it replaces or skips NaN or an error, as np.nan_to_num, try and the sums of pandas do. Leave "
    "that out, as an undefined point is infeasible anyway, or narrow the bounds"
)
_TESTS_TYPES = (
    "the formula traced from it changes when its symbols pass for floats. Make it depend on the "
    "values in x alone: no tests of type, no random numbers and no state"
)


class TraceError(TypeError, ValueError):
    def __init__(self, label: str, reason: str) -> None:
        super().__init__(label, reason)

    def __str__(self) -> str:
        return (
            f"method='abb' needs a formula for {self.args[0]}, but {self.args[1]}. "
            "method='direct' takes any function."
        )


class Recording:
    """The trace of one function, for x within a box."""

    def __init__(
        self, builder: TapeBuilder, label: str, box: tuple[Floats, Floats] | None = None
    ) -> None:
        self.builder, self.label = builder, label
        self.is_opaque = False  # whether the function is seen to handle failures
        self.is_type_asked = self.is_disguised = False
        self._ranges = [(-math.inf, math.inf)] * builder.n
        if box is not None:
            self._ranges = list(zip(box[0].tolist(), box[1].tolist(), strict=True))
        # Kept, as the function or NumPy may catch the error and carry on down another path.
        self.refusal: TraceError | None = None
        self._watch, self._operands = Watch(self._note_nan_to_num), 0

    def refuse(self, reason: str) -> NoReturn:
        self.refusal = self.refusal or TraceError(self.label, reason)
        raise self.refusal

    def node(self, value: Any) -> int:
        self._operands += 1
        if self._operands % _OPERANDS_PER_CHECK == 0:
            self._watch.unwatched(check_clock)
        if type(value) is float:
            return self.builder.constant(value)
        if type(value) is not Symbol and isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        if isinstance(value, Symbol):
            if value.recording is not self:
                self.refuse("it uses a value kept from an earlier call. Remove that cache")
            return value.node
        if not isinstance(value, numbers.Real | np.bool_):
            self.refuse(f"it computes with a {type(value).__name__}, which is no real number")
        return self.builder.constant(float(value))

    def apply(self, op: Op, u: Any, *other: Any) -> int:
        """The node for an operation. It keeps the sign of a zero, on which 1 / 0 depends."""
        builder, left = self.builder, self.node(u)
        if not other:
            return builder.apply(op, left)
        [v] = other
        right = self.node(v)
        if op == Op.SUB and builder.value_of(left) == 0 and _is_minus_zero(u):
            return builder.apply(Op.NEG, right)
        node = builder.apply(op, left, right)
        if node in (left, right) and op in (Op.ADD, Op.SUB):  # the other operand is a zero
            is_plus_zero = _is_minus_zero(v if node == left else u) == (op == Op.SUB)
            return builder.plus_zero(node) if is_plus_zero else node
        return node

    def range(self, value: Any) -> tuple[float, float]:
        node, ranges = self.node(value), self._ranges
        for k in range(len(ranges), node + 1):
            if k % _OPERANDS_PER_CHECK == 0:
                self._watch.unwatched(check_clock)
            (op, u, v), fixed = self.builder.entry(k), self.builder.value_of(k)
            ranges.append(
                operation_range(op, ranges[u], ranges[v]) if fixed is None else (fixed, fixed)
            )
        return ranges[node]

    def outputs(self, fun: Callable[..., Any], args: tuple) -> list[int]:
        """The node of each value that fun(x, *args) returns."""
        nodes = self._call(fun, args)
        if self.is_type_asked:
            self.is_disguised = True
            try:
                is_same = self._call(fun, args) == nodes
            except TraceError as error:
                raise TraceError(self.label, _TESTS_TYPES) from error
            if not is_same:
                raise TraceError(self.label, _TESTS_TYPES)
        return nodes

    def _call(self, fun: Callable[..., Any], args: tuple) -> list[int]:
        x = wrapped(np.array([Symbol(self, j) for j in range(self.builder.n)], dtype=object))
        watch = self._watch = Watch(self._note_nan_to_num)
        try:
            with ARRAY_RULES, watch:
                result = fun(x, *args)
            if watch.error:
                raise watch.error  # the function caught it, and went a way that numbers do not
            nodes = [self.node(value) for value in as_objects(result).flat]
        except Exception as error:
            reason = (
                f"calling it on symbols raised {type(error).__name__}: {error}. "
                "Write it with operators, indexing, sum, @ and NumPy's ufuncs"
            )
            refusal = self.refusal or TraceError(self.label, reason)
            if refusal is error:
                raise
            raise refusal from error
        if self.refusal:
            raise self.refusal
        self.is_opaque |= watch.is_opaque
        return nodes

    def _note_nan_to_num(self, values: Any) -> None:
        """On objects it does nothing, in silence."""
        if any(isinstance(entry, Symbol) for entry in np.array(values, dtype=object).flat):
            self.refusal = self.refusal or TraceError(self.label, HIDES_FAILURES)


def _is_minus_zero(zero: Any) -> bool:
    return not isinstance(zero, Symbol) and math.copysign(1, zero) < 0


def trace(builder: TapeBuilder, fun: Callable[..., Any], args: tuple, label: str) -> list[int]:
    """The node of each value that fun(x, *args) returns, for any x."""
    return Recording(builder, label).outputs(fun, args)
