"""A linear program that is changed and solved many times, each from the last basis."""

import enum
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from expmip._base._types import Floats

HUGE = 1e14  # HiGHS refuses a coefficient or a lower bound much above this
_ITERATIONS = 1000  # of one run, so that the clock and Ctrl-C get their turn
_MOST_RUNS = 50
# The simplex method can cycle without counting an iteration or calling back, and then only a
# time limit ends it. This one is tens of times what a run needs, so that it decides nothing else.
_LEAST_SECONDS = 0.5
_SECONDS_PER_ENTRY = 1e-4
_OPTIONS: dict[str, bool | float | str] = {
    "output_flag": False,
    "threads": 1,
    "presolve": "off",  # it would discard the basis
    "solver": "simplex",
    "primal_feasibility_tolerance": 1e-8,
    "dual_feasibility_tolerance": 1e-8,
    "infinite_bound": 1e15,
    "small_matrix_value": 1e-12,
    "simplex_dual_edge_weight_strategy": 1,  # Devex: exact weights cost more than a re-solve
    "simplex_iteration_limit": _ITERATIONS,
}


class Outcome(enum.Enum):
    OPTIMAL = enum.auto()
    INFEASIBLE = enum.auto()
    UNBOUNDED = enum.auto()
    UNKNOWN = enum.auto()


# By the names of HiGHS's statuses.
_OUTCOMES = {
    "kOptimal": Outcome.OPTIMAL,
    "kInfeasible": Outcome.INFEASIBLE,
    "kUnbounded": Outcome.UNBOUNDED,
    "kUnboundedOrInfeasible": Outcome.UNBOUNDED,
}


def _within_reach(lower: Any, upper: Any) -> tuple[Any, Any]:
    return np.minimum(lower, HUGE), np.maximum(upper, -HUGE)


class LinearProgram:
    """It calls `check_clock` before each run of the simplex method."""

    def __init__(self, columns: int, check_clock: Callable[[], object] = lambda: None) -> None:
        import highspy  # most runs never load it

        self._check_clock, self._error = check_clock, highspy.HighsStatus.kError
        self._columns = np.arange(columns, dtype=np.int32)
        self._box = b""  # the column bounds that HiGHS has
        self.rows = 0
        self._highs: Any = highspy.Highs()  # its stubs lack getDualRay
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        self._highs.addVars(columns, np.zeros(columns), np.zeros(columns))

    def add_rows(
        self, lower: Floats, upper: Floats, starts: NDArray, columns: NDArray, values: Floats
    ) -> None:
        """`starts` says where each row's entries begin."""
        sides = _within_reach(lower, upper)
        self._highs.addRows(len(lower), *sides, len(values), starts, columns, values)
        self.rows += len(lower)

    def delete_rows(self, places: NDArray[np.int32]) -> None:
        self._highs.deleteRows(len(places), places)
        self.rows -= len(places)

    def set_row_bounds(self, row: int, lower: float, upper: float) -> None:
        self._highs.changeRowBounds(row, *_within_reach(lower, upper))

    def set_cost(self, cost: Floats) -> None:
        self._highs.changeColsCost(len(cost), self._columns, cost)

    def set_box(self, lower: Floats, upper: Floats) -> None:
        if (box := lower.tobytes() + upper.tobytes()) != self._box:
            self._box = box
            self._highs.changeColsBounds(len(lower), self._columns, *_within_reach(lower, upper))

    def forget_basis(self) -> None:
        self._highs.clearSolver()

    def solve(self) -> Outcome:
        for _ in range(_MOST_RUNS):
            self._check_clock()
            if self._run(self._highs.run) is None:
                return Outcome.UNKNOWN
            status = self._highs.getModelStatus().name
            if status != "kIterationLimit":
                break
        return _OUTCOMES.get(status, Outcome.UNKNOWN)

    def point(self) -> Floats:
        """After `Outcome.OPTIMAL`."""
        return np.fromiter(self._highs.getSolution().col_value, float, len(self._columns))

    def duals(self) -> Floats:
        """After `Outcome.OPTIMAL`: positive where a row is at its lower bound."""
        return np.fromiter(self._highs.getSolution().row_dual, float, self.rows)

    def ray(self) -> Floats | None:
        """After `Outcome.INFEASIBLE`: multipliers that show the conflict, signed as duals are."""
        answer = self._run(self._highs.getDualRay)  # it may solve again
        return answer[2] if answer is not None and answer[1] else None

    def _run(self, call: Callable[[], Any]) -> Any:
        """What the call returns, or None if it fails.

        A run starts a scheduler on its thread, and fails if it finds one of another size. So
        ours is taken down at once, and one that the user has started is borrowed.
        """
        highs = self._highs
        seconds = _LEAST_SECONDS + _SECONDS_PER_ENTRY * highs.getNumNz()
        highs.setOptionValue("time_limit", highs.getRunTime() + seconds)
        answer = call()
        if not self._is_error(answer):
            highs.resetGlobalScheduler(True)
            return answer
        if not self._is_error(self._empty.run()):  # so the scheduler is not what failed
            highs.resetGlobalScheduler(True)
            return None
        highs.setOptionValue("threads", 0)
        answer = call()
        highs.setOptionValue("threads", 1)
        return None if self._is_error(answer) else answer

    def _is_error(self, answer: Any) -> bool:
        return (answer[0] if isinstance(answer, tuple) else answer) == self._error

    @cached_property
    def _empty(self) -> Any:
        empty = type(self._highs)()
        empty.silent()
        empty.setOptionValue("threads", 1)
        return empty
