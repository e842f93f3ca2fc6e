"""The check that each traced formula is the user's function."""

import math
import threading
import warnings
from collections.abc import Iterator
from itertools import chain

import numpy as np

from expcore._bounding._interval import node_ranges, rounded_outputs
from expcore._evaluation._evaluator import Evaluator
from expcore._functions._tape import Op, Tape
from expmip._abb._failure_search import MOST_BOXES, FailureSearch, Finding
from expmip._abb._statement import Trace, covered_limits, sample_points
from expmip._base._types import Flags, Floats
from expmip._formulas._clock import paced
from expmip._formulas._failures import Failure, signed_zeros
from expmip._formulas._tape_builder import TapeBuilder
from expmip._formulas._tracer import HIDES_FAILURES, TraceError
from expmip._problem._problem import Problem

CHECK_POINTS = 4  # randomness or state shows at nearly any point, and each costs an evaluation
FIRST_BOXES = 4  # for each failure, which settles most; the rest then share MOST_BOXES
_UNDECIDED = (
    "it could hide a failure, as it catches errors or uses pandas or SciPy, and it could not be "
    "shown where its formula is undefined. Write it with NumPy alone, or narrow the bounds"
)
_PAST_A_POLE = (
    "it passes through a pole to a value that cannot be bounded, as when it catches the error or "
    "depends on the sign of a zero. Narrow the bounds, leave out any try, or add 0.0 to the divisor"
)
MOVED_POLE_ERROR = 1e-9  # the most by which moving a pole may change the value there
_WARNINGS_LOCK = threading.RLock()  # catch_warnings swaps state that all threads share


class TraceCheck:
    """Compares the tapes with what the functions return.

    A few points and each incumbent catch a function that is random or keeps state. A probe for
    each way in which a formula can fail catches one that hides the failure, by whatever means.
    """

    def __init__(self, problem: Problem, evaluator: Evaluator, traces: tuple[Trace, ...]) -> None:
        self._problem, self._evaluator, self._traces = problem, evaluator, traces
        self._limits = covered_limits(problem)
        if not self._traces:
            return
        for point in evaluator.ids(sample_points(problem, CHECK_POINTS)).tolist():
            self.verify(point)
        for trace in paced(self._traces):
            self._try_failures(trace)

    def verify(self, point: int) -> None:
        """A value from `known` says nothing about the function, and is left out."""
        store = self._evaluator.store
        if not (self._traces and store.was_called(point)):
            return
        for trace, k in self.differences(point):
            x = self._problem.space.values(store.x(point))
            called, traced = store.values(point)[trace.outputs], trace.tape(x)[k]
            if np.isnan(traced):
                raise TraceError(self._label(trace, k), _why_it_differs(trace, x, k))
            raise TraceError(
                self._label(trace, k),
                f"at x = {x} it returns {called[k]}, while the formula traced from it gives "
                f"{traced}. Make it depend on the values in x alone: no random numbers, no "
                "state, no tests of type, and no single precision",
            )

    def differences(self, point: int) -> Iterator[tuple[Trace, int]]:
        """Each trace that does not give the stored values, and the first output that differs."""
        store = self._evaluator.store
        for trace in self._traces:
            x = self._problem.space.values(store.x(point))
            stored = store.values(point)[trace.outputs]
            if (differs := self._outside(trace, stored, rounded_outputs(trace.tape, x))).any():
                yield trace, int(differs.argmax())

    def _try_failures(self, trace: Trace) -> None:
        search = FailureSearch(self._problem, trace.tape)
        probed: dict[bytes, Floats] = {}
        for finding in paced(chain(_findings(search), _minus_zeros(search, trace.tape))):
            if finding.point is not None:
                x = self._problem.space.values(finding.point) + 0.0
                if x.tobytes() not in probed:
                    probed[x.tobytes()] = _probe(trace, x)
                self._judge(trace, search, finding.failure, finding.point, probed[x.tobytes()])
            elif trace.is_opaque and not (finding.is_settled or finding.is_unlikely):
                raise TraceError(trace.label, _UNDECIDED)

    def _judge(
        self, trace: Trace, search: FailureSearch, failure: Failure, point: Floats, called: Floats
    ) -> None:
        x = self._problem.space.values(point) + 0.0
        differs = self._outside(trace, called, rounded_outputs(trace.tape, x, True))
        if differs.any() and not search.is_clear(failure, point):
            # With its sums in another order, the function may just miss the failure.
            if failure.is_pole:
                ends = search.rounded_range(failure, point)
                misses = [_beside_pole(trace.tape, x, failure, end) for end in ends]
            else:
                misses = [rounded_outputs(trace.tape, x)]
            for ranges in misses:
                differs &= self._outside(trace, called, ranges)
        if differs.any():
            k = int(differs.argmax())
            raise TraceError(self._label(trace, k), _why_it_differs(trace, x, k))
        if trace.covering is not None and failure.is_pole:
            self._judge_covering(trace, x, called, rounded_outputs(trace.covering, x))

    def _judge_covering(self, trace: Trace, x: Floats, called: Floats, ranges: Floats) -> None:
        """Where the function is infinite, the formula with moved poles need only meet the row."""
        lower, upper = (side[trace.outputs] for side in self._limits)
        least, most = ranges[:, 0] - MOVED_POLE_ERROR, ranges[:, 1] + MOVED_POLE_ERROR
        least[np.isneginf(called) & (least <= upper)] = -math.inf
        most[np.isposinf(called) & (most >= lower)] = math.inf
        if (differs := self._outside(trace, called, np.c_[least, most])).any():
            label = self._label(trace, int(differs.argmax()))
            raise TraceError(label, f"at x = {x} {_PAST_A_POLE}")

    def _outside(self, trace: Trace, called: Floats, ranges: Floats) -> Flags:
        """The values that a bound would have to cover, and that lie outside their ranges."""
        lower, upper = (side[trace.outputs] for side in self._limits)
        counts = np.isfinite(called) | ((lower <= called) & (called <= upper))
        return counts & ~((ranges[:, 0] <= called) & (called <= ranges[:, 1]))

    def _label(self, trace: Trace, output: int) -> str:
        first = trace.outputs.start
        return self._problem.row_names[first + output - 1] if first else trace.label


def _why_it_differs(trace: Trace, x: Floats, output: int) -> str:
    """For a point at which the formula fails. NumPy may carry on from there to a number."""
    goes_on = np.isfinite(rounded_outputs(trace.tape, x, True)[output]).all()
    is_past_pole = goes_on and np.isnan(trace.tape(x)[output])
    return f"at x = {x} {_PAST_A_POLE if is_past_pole else HIDES_FAILURES}"


def _findings(search: FailureSearch) -> Iterator[Finding]:
    feeding, unsettled = search.feeding_others(), []
    for failure in search.failures:
        # What stands in for a hidden failure may make a later operation fail, at some points.
        tries = CHECK_POINTS if failure in feeding else 1
        for _ in range(tries):
            finding = search.find(failure, FIRST_BOXES)
            if not finding.is_settled:
                unsettled.append(finding)
                break
            yield finding
            if finding.point is None:
                break
    for finding in unsettled:
        boxes = MOST_BOXES // len(unsettled)
        search.persist(finding, boxes if boxes > 2 * FIRST_BOXES else 0)
        yield finding


def _minus_zeros(search: FailureSearch, tape: Tape) -> Iterator[Finding]:
    """A sum is -0.0 only where all its terms are, so one witness does not show both signs."""
    poles = [failure for failure in search.failures if failure.is_pole]
    is_signed = signed_zeros(tape, search.ranges) if poles else []
    for pole in paced(poles):
        if is_signed[pole.node] and (finding := search.at_origin(pole)).point is not None:
            yield finding


def _probe(trace: Trace, x: Floats) -> Floats:
    """The function's values, or NaN if it raises an error, which hides nothing."""
    # Warnings are recorded rather than filtered, as the function may depend on the filters.
    with _WARNINGS_LOCK, warnings.catch_warnings(record=True):
        try:
            return trace.function.values([x])[0]
        except Exception:
            return np.full(trace.tape.outputs, np.nan)


def _beside_pole(tape: Tape, x: Floats, pole: Failure, end: float) -> Floats:
    """The outputs' ranges at x, with the pole's operand anywhere between the pole and `end`."""
    builder = TapeBuilder(tape.n + 1)

    def apply(k: int, op: Op, u: int, v: int) -> int:
        return tape.n if k == pole.node else builder.apply(op, u, v)

    freed = builder.tape(builder.copy(tape, apply))
    lo, hi = sorted([math.nextafter(pole.lo, end), end])
    return node_ranges(freed, np.r_[x, lo], np.r_[x, hi])[np.asarray(freed.roots)]
