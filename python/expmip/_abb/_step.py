"""The tree as Step 1 of EXP.

Boxes are split at integers, so each integer side has whole ends. φ is 0 there and concave
between neighbouring integers, which makes 0 its convex envelope on every box, whatever ε is.
A bound on f is thus one on f + φ, and the tree needs no change when ε does. The open strips
that the splits remove hold no point of W, so X shrinks to the boxes and W ⊆ X still holds.
"""

import math
from dataclasses import replace

import numpy as np

from expcore._evaluation._caller import Limit, Stop
from expmip._abb._candidates import Candidates
from expmip._abb._formula_path import FormulaPath
from expmip._abb._known_values import KnownValues
from expmip._abb._polishing import Polisher
from expmip._abb._relaxation._formulation import Formulation
from expmip._abb._statement import read_statement, sample_points
from expmip._abb._trace_check import TraceCheck
from expmip._abb._tree import Tree
from expmip._base._machine import fills_memory
from expmip._base._types import Floats
from expmip._exp._state import RunState
from expmip._exp._units import weigh_rows
from expmip._formulas._clock import heeding
from expmip._formulas._lifting import OutOfRangeError
from expmip._formulas._tracer import TraceError
from expmip._local._rounding import Rounder
from expmip._local._solver import local_solver

# Bounding costs no evaluations, so maxfun cannot end a tree. Without maxtime, this does.
DEFAULT_NODES = 100_000
MOST_BYTES = 2**31  # in the boxes that wait
MOST_NARROWINGS = 3  # times that a tree is begun anew because the tolerances have shrunk
LEAST_SHARE = 1e-3  # of the tolerances, which is left if they are worth more than the gap
_LESS_TOLERANCE = (
    "Missing the constraints by feasibility_tol would gain more than the gap, so x and the bound "
    "are for {:.2g} times that tolerance."
)
_NEARLY_FEASIBLE = (
    "No point meets the nonlinear constraints within their estimated tolerances, but one may "
    "within feasibility_tol, so infeasibility is not proved. Raise it if the data are rounded."
)
# A tree that is to confirm infeasibility gets so many nodes, and so many times the first one's.
CONFIRMING_NODES, CONFIRMING_SHARE = 1000, 10
ROW_SAMPLES = 64  # of the tapes, from which the rows get their tolerances
# The first gap is 1 / this in f's units. That is the default δ, so every iteration narrows it.
GAPS_PER_UNIT = 100


class BranchAndBoundStep:
    confined = has_long_turns = False

    def __init__(self, state: RunState, polish: bool) -> None:
        self._state = state
        with heeding(state.evaluator.caller.check_clock):
            self._set_up(state, polish)

    def _set_up(self, state: RunState, polish: bool) -> None:
        evaluator, caller = state.evaluator, state.evaluator.caller
        statement = read_statement(state.problem)
        self._widest = np.zeros(state.problem.own_rows)
        self._confirming_nodes = 0  # until a tree has come out empty
        if evaluator.m:

            def rows_at(points: Floats) -> Floats:
                return statement.nonlinear[0].values(state.problem.space.values(points))

            points = sample_points(state.problem, ROW_SAMPLES)
            rows = rows_at(points)
            state.judge.set_formula(rows_at)
            weigh_rows(evaluator, rows)
            state.judge.set_fair_samples(points, rows)
            state.judge.allow_for_pinned(points)
            self._widest = state.judge.widest_tolerances(points)
            state.judge.review()
        self._statement, self._polish = statement, polish
        self.notes: list[str] = []
        self._may_forgo = True
        self._formulate()
        smooth = replace(state.problem, jacobians=statement.jacobians)
        self._rounder = Rounder(smooth, evaluator, state.merit)
        # The tree's own dives find a point on hard rows sooner than a MILP does.
        solver = local_solver(smooth, evaluator, state.merit, uses_highs=False) if polish else None
        self._polisher = Polisher(solver, evaluator, state.options.gap) if solver else None
        self._check = TraceCheck(state.problem, evaluator, statement.traces)
        self._known = KnownValues(state, self._check)
        self.notes += self._known.notes
        self._build_tree()
        self._nodes_left = DEFAULT_NODES if caller.seconds_left == math.inf else math.inf
        self._narrowings_left, self._proved = MOST_NARROWINGS, -math.inf
        self._has_units = False
        self._is_refuted = False

    def _formulate(self) -> None:
        """State the problem with the tolerances that the judge has in force."""
        problem, frozen = self._state.problem, self._state.judge.freeze_tolerances()
        if self._is_confirming:
            frozen = np.maximum(frozen, self._widest)
        linear = problem.stated_polytope.tolerances()
        tolerances = np.r_[frozen, linear[problem.stated.uneven], linear]
        self._statement = replace(self._statement, tolerances=tolerances)
        try:
            self._formulation = Formulation(self._statement)
        except OverflowError:
            raise OutOfRangeError from None

    def _build_tree(self) -> None:
        state, statement, formulation = self._state, self._statement, self._formulation
        self._candidates = Candidates(
            state, statement, formulation, self._check, self._polisher, self._may_forgo
        )
        self._tree = Tree(formulation, self._candidates, self._polish)
        self._path = FormulaPath(state, statement, self._candidates) if self._polish else None
        self._covered = statement.tolerances[: state.problem.own_rows]

    @property
    def _is_confirming(self) -> bool:
        return self._confirming_nodes > 0 and self._state.evaluator.best_value == math.inf

    @property
    def _is_unconfirmed(self) -> bool:
        """Whether the tree is empty, but only for tolerances that may have been underestimated."""
        is_empty = self._tree.bound == self._state.evaluator.best_value == math.inf
        return is_empty and bool((self._covered < self._widest).any())

    @property
    def _fails_to_confirm(self) -> bool:
        is_over = self._tree.finished or self._tree.nodes >= self._confirming_nodes
        return self._is_confirming and is_over and self._tree.bound < math.inf

    @property
    def _is_too_narrow(self) -> bool:
        """Whether the judge has come to accept points that the tree leaves out."""
        return bool(self._covered.size and (self._state.judge.in_force > self._covered).any())

    @property
    def _is_too_wide(self) -> bool:
        """Whether the gap may be held open by points that the judge no longer accepts."""
        if self._is_confirming:
            return False
        rests_on_tolerances = self._tree.bounder.lp.pool.releases or self._tree.finished
        if not (self._narrowings_left and self._covered.size and rests_on_tolerances):
            return False
        return bool((self._state.judge.in_force < self._covered).any()) and self._gap() > 0

    @property
    def _wants_less_tolerance(self) -> bool:
        """Whether the tree has found nothing better than the incumbent but what tolerance buys."""
        return self._tree.finished and self._candidates.has_forgone and self._gap() > 0

    @property
    def _is_outdated(self) -> bool:
        must_widen = self._is_too_narrow or self._is_unconfirmed
        return must_widen or self._is_too_wide or self._wants_less_tolerance

    def _restart(self) -> None:
        """With the judge's tolerances. The bound so far stands, unless they have grown."""
        self._proved, self._nodes_left = self.dual_bound, self._nodes_left - self._tree.nodes
        if self._is_unconfirmed:
            self._confirming_nodes = CONFIRMING_NODES + CONFIRMING_SHARE * self._tree.nodes
        elif self._wants_less_tolerance:
            self._may_forgo, share = False, max(LEAST_SHARE, 2 * self._state.judge.share_used())
            if share < 1:
                self._state.judge.scale_tolerances(share)
                self.notes.append(_LESS_TOLERANCE.format(share))
        elif not self._is_too_narrow:
            self._narrowings_left -= 1
        with heeding(self._state.evaluator.caller.check_clock):
            self._formulate()
            self._build_tree()

    @property
    def dual_bound(self) -> float:
        if self._is_refuted or self._is_too_narrow or self._is_unconfirmed:
            return -math.inf
        bound, formulation = self._tree.bound, self._tree.bounder.formulation
        if formulation.stand_in_gain and math.isfinite(bound):
            bound = math.nextafter(bound - formulation.stand_in_gain, -math.inf)
            bound = max(bound, formulation.floor)
        return max(self._known.allow_for(bound), self._proved)

    @property
    def finished(self) -> bool:
        return (self._tree.finished or self._fails_to_confirm) and not self._is_outdated

    def solve(self, eps: float, delta: float) -> int:
        """Branches until the gap is at most δ, so that (44) is proved and not just hoped for."""
        try:
            while not self.finished:
                self._advance()
                if self._scaled_gap() <= delta:
                    break
            if self._fails_to_confirm and _NEARLY_FEASIBLE not in self.notes:
                self.notes.append(_NEARLY_FEASIBLE)
            if self._scaled_gap() > 0:
                self._candidates.offer_relaxed()
            elif self._candidates.polisher:
                self._candidates.polisher.finish()
        except TraceError:
            self._is_refuted = True
            raise
        return self._state.merit.minimiser()

    def rounded(self, point: int) -> int | None:
        return self._rounder(point)

    def _advance(self) -> None:
        if self._is_outdated:
            self._restart()
        if self._tree.nodes >= self._nodes_left:
            raise Stop(Limit.MAXNODES)
        if self._tree.stored_bytes > MOST_BYTES or fills_memory(self._tree.stored_bytes):
            raise Stop(Limit.MEMORY)
        if self._tree.bound == -math.inf and self._state.runaway.proves_unbounded():
            raise Stop(Limit.F_TARGET)
        self._candidates.check_clock()
        self._tree.work()
        if self._path and not self._tree.finished:
            self._path.follow(self._tree.bounder.lp.work())

    def _gap(self) -> float:
        """It is 0 once it is within what is allowed, or there is proved to be no solution."""
        value, bound = self._candidates.best_value, self.dual_bound
        is_closed = bound == math.inf or value - bound <= self._state.options.gap(value) < math.inf
        return 0.0 if is_closed else value - bound

    def _scaled_gap(self) -> float:
        gap, merit = self._gap(), self._state.merit
        if not self._has_units and 0 < gap < 1e300:
            merit.set_units(self._candidates.best_value, GAPS_PER_UNIT * gap)
            self._has_units = True
        return gap / merit.spread
