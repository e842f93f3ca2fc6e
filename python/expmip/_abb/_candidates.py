"""Turns the relaxation's solutions into points for the evaluator, which keeps the incumbent."""

import math

import numpy as np

from expmip._abb._polishing import Polisher
from expmip._abb._relaxation._formulation import Formulation
from expmip._abb._relaxation._jumps import JumpVariables
from expmip._abb._statement import TracedStatement
from expmip._abb._trace_check import TraceCheck
from expmip._base._types import Floats
from expmip._exp._state import RunState

# Beyond this, a free variable's rounding may be more than a linear row excuses.
_FAR_OUT = 1e9


class Candidates:
    def __init__(
        self,
        state: RunState,
        statement: TracedStatement,
        formulation: Formulation,
        polisher: Polisher | None,
    ) -> None:
        self._state, self._statement = state, statement
        self._evaluator, self._judge = state.evaluator, state.judge
        self._space = state.problem.space
        self.n = self._space.n  # the formulation may have more
        self._stand_ins, self._jumps = formulation.stand_ins, formulation.jumps
        self._discrete = formulation.discrete
        self._check = TraceCheck(state.problem, state.evaluator, statement.traces)
        self.polisher = polisher
        self._is_needed = formulation.is_needed[: self.n]
        self._verified = -1  # the incumbent at which the tapes were last checked
        self._relaxed: Floats | None = None  # the last solution that was not on the lattice
        self.seed = state.evaluator.seed
        self.gap = state.options.gap
        self.check_clock = state.evaluator.caller.check_clock

    @property
    def best_value(self) -> float:
        evaluator = self._evaluator
        if evaluator.best != self._verified:
            # The tree cuts off all that is worse, so this one must really be feasible.
            if evaluator.best_value < math.inf and not self._judge.accepts_incumbent():
                self._judge.review()
            self._verified = evaluator.best
            self._check.verify(evaluator.best)
        return evaluator.best_value

    @property
    def best_point(self) -> Floats:
        return self._space.values(self._evaluator.store.x(self._evaluator.best))

    def consider(self, z: Floats, is_whole: bool, may_improve: bool, solves: int) -> None:
        """Looks for a better incumbent near z. `solves` measures the tree's effort so far."""
        if is_whole and self._jumps:
            z = self._beside_jumps(self._jumps, z)
        if may_improve:
            self.offer(z)
        if not is_whole:
            self._relaxed = z.copy()
        if self.polisher and self.polisher.is_due(is_whole, solves):
            x = self._rounded(z) if is_whole else z[: self.n].copy()
            self.polisher.search(self._in_box(x), is_whole, solves)

    def offer(self, z: Floats) -> None:
        if self._looks_better(x := self._rounded(z)):
            self._evaluate(x)

    def offer_relaxed(self) -> None:
        """Lets the last fractional solution compete for x in (44), if it lies in C."""
        z, self._relaxed = self._relaxed, None
        if z is not None and self._evaluator.relax:
            x = self._completed(z[: self.n].copy())
            if self._looks_better(x):
                self._evaluate(x)

    def settle(self, z: Floats) -> bool:
        """Evaluates z. Returns whether that shows that its point holds nothing better."""
        problem, store, x = self._state.problem, self._evaluator.store, self._rounded(z)
        if not problem.meets_linear_rows(x):
            return not (problem.invented.any and np.abs(x).max() > _FAR_OUT)
        point = self._evaluate(x)
        is_moved = self._space.values(store.x(point)) != x
        if is_moved[self._is_needed].any():
            return False
        if not self._stand_ins or not np.isfinite(store.values(point)).all():
            self._judge.doubts.suspect(point)  # propagation has not ruled it out
            return True
        # A stand-in's row may be missed by a rounding error, which says nothing of the point.
        return store.is_feasible(point) and not is_moved.any()

    def _beside_jumps(self, jumps: JumpVariables, z: Floats) -> Floats:
        z = np.r_[self._space.nearest_values(z[: self.n]), np.rint(z[self.n : self._discrete.size])]
        return jumps.moved_aside(z, self._space.stated_box, ~self._discrete[: self.n])

    def _rounded(self, z: Floats) -> Floats:
        return self._completed(self._space.nearest_values(z[: self.n]))

    def _completed(self, x: Floats) -> Floats:
        """x, with each stand-in set so that its row is tight."""
        if self._stand_ins:
            x[[stand_in.variable for stand_in in self._stand_ins]] = 0
            rows = self._statement.nonlinear[0](x)
            for variable, row, limit, slope, _ in self._stand_ins:
                x[variable] = (limit - rows[row]) / slope if math.isfinite(rows[row]) else 0
        return x

    def _looks_better(self, x: Floats) -> bool:
        """A screen on the tapes, which spends none of the budget."""
        statement = self._statement
        if not statement.objective(x)[0] < self.best_value:
            return False
        problem = self._state.problem
        return problem.meets_linear_rows(x) and self._judge.admits(statement.nonlinear[0](x))

    def _evaluate(self, x: Floats) -> int:
        return self._evaluator.id(self._in_box(x))

    def _in_box(self, x: Floats) -> Floats:
        """x as the evaluator holds it, after any invented box has grown to take it in."""
        x = self._space.coordinates(x)
        self._state.box.cover(x.clip(-1e100, 1e100))
        return x.clip(*self._evaluator.box)
