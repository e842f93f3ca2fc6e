"""Keeps a proof from resting on values in `known` that the formulas do not give."""

import math

from expmip._abb._trace_check import TraceCheck
from expmip._base._warnings import warn
from expmip._exp._state import RunState
from expmip._formulas._clock import paced

_ROUNDED = 1e-6  # of an objective's value: what seven digits or single precision may lose
_CONTRADICTED = (
    "At x = {}, known gives {} for {}, but its formula gives {}, so nothing is proved. "
    "Correct that point or leave it out."
)


class KnownValues:
    def __init__(self, state: RunState, check: TraceCheck) -> None:
        self._evaluator, store = state.evaluator, state.evaluator.store
        self._rounded: dict[int, float] = {}  # the formula's value, where known has rounded it
        self.notes: list[str] = []
        for point in paced(range(store.count)):
            if store.was_called(point):
                continue
            for trace, k in check.differences(point):
                x = state.problem.space.values(store.x(point))
                given, traced = store.values(point)[trace.outputs][k], float(trace.tape(x)[k])
                if trace.outputs.start or not math.isclose(given, traced, rel_tol=_ROUNDED):
                    self.notes.append(_CONTRADICTED.format(x, given, trace.label, traced))
                    warn(self.notes[0], RuntimeWarning)
                    return
                self._rounded[point] = traced

    def allow_for(self, bound: float) -> float:
        """What is left of a bound that took the known values as exact."""
        if self.notes:
            return -math.inf
        store, best = self._evaluator.store, self._evaluator.best
        if best in self._rounded:  # the gap must close on its true value
            bound -= max(self._rounded[best] - store.f(best), 0)
        return min([bound, *(f for point, f in self._rounded.items() if store.is_feasible(point))])
