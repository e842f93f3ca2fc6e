"""Turns the relaxation's solutions into points for the evaluator, which keeps the incumbent."""

import math

import numpy as np

from expcore._bounding._interval import rounded_outputs
from expmip._abb._polishing import Polisher
from expmip._abb._relaxation._formulation import Formulation
from expmip._abb._relaxation._jumps import JumpVariables
from expmip._abb._statement import TracedStatement
from expmip._abb._trace_check import TraceCheck
from expmip._base._types import Floats
from expmip._exp._state import RunState

# Beyond this, a free variable's rounding may be more than a linear row's tolerance.
_FAR_OUT = 1e9
_UNUSED = 0.01  # of a tolerance: a point that misses its rows by no more does not rest on it
# A root is steeper at 0 than its tangent at the tolerance. So a gain of up to so many times the
# tolerances' worth is put down to them.
_WORTHS = 4
_TYPED_DIGITS = 11
_MOST_USED = 0.999999  # of a tolerance, so that rounding cannot take a point past it


class Candidates:
    def __init__(
        self,
        state: RunState,
        statement: TracedStatement,
        formulation: Formulation,
        check: TraceCheck,
        polisher: Polisher | None,
        may_forgo: bool,
    ) -> None:
        self._state, self._statement = state, statement
        self._evaluator, self._judge = state.evaluator, state.judge
        self._space = state.problem.space
        self.n = self._space.n  # the formulation may have more
        self._stand_ins, self._jumps = formulation.stand_ins, formulation.jumps
        self._discrete, self._stand_in_gain = formulation.discrete, formulation.stand_in_gain
        self._check, self._has_edges = check, formulation.has_edges
        self.polisher = polisher
        self._is_needed = formulation.is_needed[: self.n]
        self._verified = -1  # the incumbent at which the tapes were last checked
        self._relaxed: Floats | None = None  # the last solution that was not on the lattice
        self._may_forgo, self.has_forgone = may_forgo, False
        self._forgone, self._worth = math.inf, 0.0
        self.seed = state.evaluator.seed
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
            if self._gain_needed(evaluator.best_value):
                self.offer(self.best_point)
        return evaluator.best_value

    @property
    def level(self) -> float:
        """The value for the tree to beat. It takes each stand-in's row as tight."""
        value = self.best_value
        return min(value + self._gain_needed(value), self._forgone)

    def forgo(self, bound: float, worth: float) -> None:
        """Lets a box close without a better point, if all that it offers is bought with tolerance.

        A point that misses the rows only to gain more than the gap would be a poor answer.
        `worth` is what their tolerances are worth by the multipliers of the box's LP.
        """
        value, worth = self.best_value, max(worth, self._worth)
        if self._state.options.gap(value) < value - bound <= _WORTHS * worth and self._can_forgo:
            self._forgone, self._worth, self.has_forgone = min(self._forgone, bound), worth, True

    @property
    def _can_forgo(self) -> bool:
        """Not if the incumbent needs the tolerances itself."""
        return self._may_forgo and self._judge.share_used() <= _UNUSED

    def gap(self, level: float) -> float:
        """What is left of the allowed gap, once the stand-ins' tolerances have had their part."""
        gap = self._state.options.gap(level)
        return gap - min(self._stand_in_gain, gap / 2)

    def _gain_needed(self, value: float) -> float:
        """How much a point must gain by missing its stand-ins' rows, for the gap to close."""
        if not (self._stand_in_gain and math.isfinite(value)):
            return 0.0
        gap = self._state.options.gap(value)
        gain = max(self._stand_in_gain - gap / 2, 0.0)
        if gain > gap and self._may_forgo:
            self.has_forgone = True
            return 0.0
        return gain

    @property
    def best_point(self) -> Floats:
        return self._space.values(self._evaluator.store.x(self._evaluator.best))

    def consider(self, z: Floats, is_whole: bool, may_improve: bool, solves: int) -> None:
        """Looks for a better incumbent near z. `solves` measures the tree's effort so far."""
        if is_whole and self._jumps:
            z = self._beside_jumps(self._jumps, z)
        if may_improve:
            self.offer(z)
        if is_whole and self._has_edges:
            # The LP stops a rounding error away from the edge, which is often a number as typed.
            typed = [float(f"{value:.{_TYPED_DIGITS}g}") for value in z[: self.n].tolist()]
            self.offer(np.clip(typed, *self._space.stated_box))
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
            if self._may_meet_rows(x):
                self._judge.doubts.suspect(point)
            return True
        # A stand-in's row may be missed by a rounding error, which says nothing of the point.
        return store.is_feasible(point) and not is_moved.any()

    def _may_meet_rows(self, x: Floats) -> bool:
        """Whether x could count as feasible, were it not for the rounding of the rows' values."""
        tape, lower, _ = self._statement.nonlinear
        least, most = rounded_outputs(tape, x).T
        return self._judge.admits(np.where(least <= most, np.clip(lower, least, most), lower))

    def _beside_jumps(self, jumps: JumpVariables, z: Floats) -> Floats:
        z = np.r_[self._space.nearest_values(z[: self.n]), np.rint(z[self.n : self._discrete.size])]
        return jumps.moved_aside(z, self._space.stated_box, ~self._discrete[: self.n])

    def _rounded(self, z: Floats) -> Floats:
        return self._completed(self._space.nearest_values(z[: self.n]))

    def _completed(self, x: Floats) -> Floats:
        """x, with each stand-in's row tight, or missed by as little as lets the gap close."""
        if not self._stand_ins:
            return x
        statement = self._statement
        x[[stand_in.variable for stand_in in self._stand_ins]] = 0
        rows = statement.nonlinear[0](x)
        for variable, row, limit, slope, *_ in self._stand_ins:
            x[variable] = (limit - rows[row]) / slope if math.isfinite(rows[row]) else 0
        if gain := self._gain_needed(statement.objective(x)[0]):
            share = min(gain / self._stand_in_gain, _MOST_USED)
            lower, upper = self._space.stated_box
            for j, row, _, slope, _, price in self._stand_ins:
                miss = math.copysign(share * statement.tolerances[row], price)
                x[j] = np.clip(x[j] + miss / slope, lower[j], upper[j])
        return x

    def _looks_better(self, x: Floats) -> bool:
        """A screen on the tapes, which spends none of the budget."""
        statement = self._statement
        if not statement.objective(x)[0] < min(self.best_value, self._forgone):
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
