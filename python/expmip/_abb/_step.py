"""The tree as Step 1 of EXP.

Boxes are split at integers, so each integer side has whole ends. φ is 0 there and concave
between neighbouring integers, which makes 0 its convex envelope on every box, whatever ε is.
A bound on f is thus one on f + φ, and the tree needs no change when ε does. The open strips
that the splits remove hold no point of W, so X shrinks to the boxes and W ⊆ X still holds.
"""

import math
from dataclasses import replace

from expcore._evaluation._caller import Limit, Stop
from expmip._abb._candidates import Candidates
from expmip._abb._formula_path import FormulaPath
from expmip._abb._polishing import Polisher
from expmip._abb._relaxation._formulation import Formulation
from expmip._abb._statement import read_statement, sample_points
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
ROW_SAMPLES = 64  # of the tapes, from which the rows get their tolerances
# The first gap is 1 / this in f's units. That is the default δ, so every iteration narrows it.
GAPS_PER_UNIT = 100


class BranchAndBoundStep:
    confined = has_long_turns = False
    notes = ()

    def __init__(self, state: RunState, polish: bool) -> None:
        self._state = state
        with heeding(state.evaluator.caller.check_clock):
            self._set_up(state, polish)

    def _set_up(self, state: RunState, polish: bool) -> None:
        evaluator, caller = state.evaluator, state.evaluator.caller
        statement = read_statement(state.problem)
        if evaluator.m:

            def rows_at(points: Floats) -> Floats:
                return statement.nonlinear[0].values(state.problem.space.values(points))

            points = sample_points(state.problem, ROW_SAMPLES)
            rows = rows_at(points)
            state.judge.set_formula(rows_at)
            weigh_rows(evaluator, rows)
            state.judge.set_fair_samples(points, rows)
            state.judge.review()
        try:
            formulation = Formulation(statement)
        except OverflowError:
            raise OutOfRangeError from None
        smooth = replace(state.problem, jacobians=statement.jacobians)
        self._rounder = Rounder(smooth, evaluator, state.merit)
        # The tree's own dives find a point on hard rows sooner than a MILP does.
        solver = local_solver(smooth, evaluator, state.merit, uses_highs=False) if polish else None
        polisher = Polisher(solver, evaluator, state.options.gap) if solver else None
        self._candidates = Candidates(state, statement, formulation, polisher)
        self._tree = Tree(formulation, self._candidates, polish)
        self._path = FormulaPath(state, statement, self._candidates) if polish else None
        self._most_nodes = DEFAULT_NODES if caller.seconds_left == math.inf else math.inf
        self._has_units = False
        self._is_refuted = False

    @property
    def dual_bound(self) -> float:
        return -math.inf if self._is_refuted else self._tree.bound

    @property
    def finished(self) -> bool:
        return self._tree.finished

    def solve(self, eps: float, delta: float) -> int:
        """Branches until the gap is at most δ, so that (44) is proved and not just hoped for."""
        try:
            while not self._tree.finished:
                self._advance()
                if self._scaled_gap() <= delta:
                    break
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
        if self._tree.nodes >= self._most_nodes:
            raise Stop(Limit.MAXNODES)
        if self._tree.stored_bytes > MOST_BYTES or fills_memory(self._tree.stored_bytes):
            raise Stop(Limit.MEMORY)
        if self._tree.bound == -math.inf and self._state.runaway.proves_unbounded():
            raise Stop(Limit.F_TARGET)
        self._candidates.check_clock()
        self._tree.work()
        if self._path and not self._tree.finished:
            self._path.follow(self._tree.bounder.lp.work())

    def _scaled_gap(self) -> float:
        value, merit = self._candidates.best_value, self._state.merit
        gap = value - self._tree.bound
        if gap <= self._state.options.gap(value) < math.inf:
            return 0.0
        if not self._has_units and gap < 1e300:
            merit.set_units(value, GAPS_PER_UNIT * gap)
            self._has_units = True
        return gap / merit.spread
