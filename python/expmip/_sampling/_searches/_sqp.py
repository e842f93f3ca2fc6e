"""SQP from many starts: on the relaxation, on the penalised problem, and with integers fixed."""

import numpy as np

from expcore._evaluation._evaluator import Evaluator, Merit
from expmip._base._types import Floats
from expmip._exp._driver import EPS_FLOOR
from expmip._local._derivatives import FINE_STEP
from expmip._local._subproblems import Subproblems, has_gained
from expmip._problem._problem import Problem
from expmip._sampling._searches._starts import Starts

_WEIGHT = 2.0  # it need not fade, as the search rests while it gains nothing
_COARSE_STEP = 1e-3  # differences that see through noise and small steps
_EPS_FALL = 10  # between two penalised solves; a like ε would steer to the same rounding
_CAREFUL_ROUNDS = 3  # these get the nearest rounding, which may take a MILP; later, any will do
# The kinds of start take turns. The partition's samples lie on a grid, where models are
# often degenerate, so most starts are at least partly random.
_KINDS_OF_START = 5
_BASIN, _SAME_INTEGERS, _RANDOM = 1, 2, 3  # the other two redraw a part of the incumbent
_REDRAWN = 0.3  # of the continuous variables: enough to leave a basin, while most stay good
# Relaxed solves are rough, so values this close, relatively and absolutely, are one minimum.
_SAME_RELATIVE, _SAME_ABSOLUTE = 1e-4, 1e-9
_WHOLE = 1e-9  # an integer this near a whole number missed it only by rounding


class Sqp:
    """A turn is one start, taken all the way to a point of the lattice."""

    name = "sqp"
    weight = _WEIGHT

    def __init__(
        self,
        problem: Problem,
        evaluator: Evaluator,
        merit: Merit,
        subproblems: Subproblems,
        starts: Starts,
    ) -> None:
        self._problem, self._evaluator, self._merit = problem, evaluator, merit
        self._subproblems, self._starts = subproblems, starts
        self._can_relax = evaluator.relax and bool((problem.integer & problem.free).any())
        self._relaxed: list[int] = []  # the feasible solutions of the relaxation
        self._steered_at = np.inf
        self._rounds = 0
        self._fruitless = 0  # rounds since one gave a new incumbent
        self._resting_until = 0
        self._just_polished = False
        self._random = np.random.default_rng(0)

    def advance(self, effort: int) -> None:
        evaluator = self._evaluator
        if evaluator.nfev < self._resting_until:
            return
        before = evaluator.best_value
        if self._rounds and not self._just_polished and self._incumbent_is_unpolished:
            self._subproblems.polish_incumbent()
            self._just_polished = True
        else:
            self._just_polished = False
            self._round()
        self._fruitless = 0 if has_gained(before, evaluator.best_value) else self._fruitless + 1
        self._resting_until = self._subproblems.rest_until(self._fruitless)

    @property
    def _incumbent_is_unpolished(self) -> bool:
        problem = self._problem
        unpolished = not self._subproblems.is_solution(self._evaluator.best)
        return unpolished and bool((problem.free & ~problem.integer).any())

    def _round(self) -> None:
        subproblems, store = self._subproblems, self._evaluator.store
        self._rounds += 1
        x = start = self._next_start()
        step = _COARSE_STEP if self._is_blind else FINE_STEP
        if self._can_relax:
            if (
                self._relaxed
                and self._steered_at > _EPS_FALL * self._merit.eps > _EPS_FALL * EPS_FLOOR
            ):
                x = self._steer(min(self._relaxed, key=store.f), step)
            elif self._rounds == 1 or (self._rounds % 2 and not self._relaxation_is_settled):
                x = self._relax(x, step)
        candidates = [subproblems.rounding.onto_rows(x, cheaply=self._rounds > _CAREFUL_ROUNDS)]
        held = None if x is start else subproblems.rounding.integers_alone(x)
        if held is not None and (
            candidates[0] is None or (held != candidates[0])[self._problem.integer].any()
        ):
            candidates.append(held)
        for z in candidates:
            point = None if z is None else subproblems.solve(z, self._evaluator.best_value, step)
            if point is not None:
                self._starts.visit(point)
                subproblems.offer_centre(point)

    def _next_start(self) -> Floats:
        problem, store = self._problem, self._evaluator.store
        kind = self._rounds % _KINDS_OF_START
        start = self._starts.next() if kind == _BASIN else None
        if start is not None:
            return store.x(start)
        share = self._random.random(problem.n)
        x = (1 - share) * problem.lower + share * problem.upper
        if kind in (_BASIN, _RANDOM):
            return x
        best = store.x(self._evaluator.best)
        if kind == _SAME_INTEGERS:
            return np.where(problem.integer, best, x)
        redrawn = ~problem.integer & (self._random.random(problem.n) < _REDRAWN)
        return np.where(redrawn, x, best)

    @property
    def _is_blind(self) -> bool:
        """Whether fine differences have mostly led nowhere, and it is the coarse ones' turn."""
        solver = self._subproblems.solver
        return self._rounds % 2 == 0 and solver.stuck > solver.solves / 2

    @property
    def _relaxation_is_settled(self) -> bool:
        values = [self._evaluator.store.f(point) for point in self._relaxed]
        if len(values) < 2:
            return False
        agree = max(values) - min(values) <= _SAME_RELATIVE * abs(values[0]) + _SAME_ABSOLUTE
        return bool(agree) and self._subproblems.tangents.problem_looks_convex

    def _relax(self, x: Floats, step: float) -> Floats:
        point = self._subproblems.relax(x, step)
        if not self._evaluator.store.violation(point):
            self._relaxed.append(point)
        return self._evaluator.store.x(point)

    def _steer(self, point: int, step: float) -> Floats:
        """Solve (23) from a relaxed solution, within its cell, where φ has no convex kink."""
        problem, store = self._problem, self._evaluator.store
        self._steered_at = eps = self._merit.eps
        x = store.x(point)
        x = np.where(problem.integer & (np.abs(x - np.rint(x)) < _WHOLE), np.rint(x), x)
        cell = (
            np.where(problem.integer, np.floor(x), problem.lower),
            np.where(problem.integer, np.ceil(x), problem.upper),
        )
        return store.x(self._subproblems.solver.minimise(x, cell, exact=False, eps=eps, step=step))
