"""SQP from many starts: on the relaxation, on the penalised problem, and with integers fixed."""

import numpy as np

from expmip._base._types import Floats
from expmip._exp._driver import EPS_FLOOR
from expmip._exp._state import Context
from expmip._local import FINE_STEP
from expmip._local._rounding import round_integers_alone, round_onto_rows
from expmip._local._subproblems import Subproblems
from expmip._sampling._searches._starts import Starts

_COARSE_STEP = 1e-3  # differences that see through noise and small steps


class Sqp:
    """A turn is one start, taken all the way to a point of the lattice."""

    name = "sqp"

    def __init__(self, context: Context, subproblems: Subproblems, starts: Starts) -> None:
        self._context, self._subproblems, self._starts = context, subproblems, starts
        self._can_relax = context.evaluator.relax and bool(
            (context.problem.integer & context.problem.free).any()
        )
        self._relaxed: list[int] = []  # the feasible solutions of the relaxation
        self._steered_at = np.inf
        self._rounds = 0
        self._fruitless = 0  # rounds since one gave a new incumbent
        self._resting_until = 0
        self._just_polished = False
        self._random = np.random.default_rng(0)

    @property
    def weight(self) -> float:
        return 2.0

    def advance(self, effort: int) -> None:
        context, evaluator = self._context, self._context.evaluator
        if evaluator.nfev < self._resting_until:
            return
        before = evaluator.best_value
        if self._rounds and not self._just_polished and self._incumbent_is_unpolished:
            self._subproblems.solve(context.store.x(evaluator.best))
            self._subproblems.solutions.setdefault(
                evaluator.best, self._subproblems.solver.multipliers
            )
            self._just_polished = True
        else:
            self._just_polished = False
            self._round()
        gained = evaluator.best_value < before - 1e-9 * abs(evaluator.best_value)
        self._fruitless = 0 if gained else self._fruitless + 1
        self._resting_until = self._subproblems.rest_until(self._fruitless)

    @property
    def _incumbent_is_unpolished(self) -> bool:
        problem = self._context.problem
        unpolished = self._context.evaluator.best not in self._subproblems.solutions
        return unpolished and bool((problem.free & ~problem.integer).any())

    def _round(self) -> None:
        context, subproblems = self._context, self._subproblems
        store = context.store
        self._rounds += 1
        x = start = self._next_start()
        subproblems.solver.derivatives.step = _COARSE_STEP if self._is_blind else FINE_STEP
        if self._can_relax:
            if self._relaxed and self._steered_at > 10 * context.merit.eps > 10 * EPS_FLOOR:
                x = self._steer(min(self._relaxed, key=store.f))
            elif self._rounds == 1 or (self._rounds % 2 and not self._relaxation_is_settled):
                x = self._relax(x)
        candidates = [round_onto_rows(context, x, cheaply=self._rounds > 3)]
        held = None if x is start else round_integers_alone(context, x)
        if held is not None and (
            candidates[0] is None or (held != candidates[0])[context.problem.integer].any()
        ):
            candidates.append(held)
        for z in candidates:
            point = None if z is None else subproblems.solve(z, context.evaluator.best_value)
            if point is not None:
                self._starts.visit(point)
                subproblems.fresh.append(point)
        subproblems.solver.derivatives.step = FINE_STEP

    def _next_start(self) -> Floats:
        # The partition's samples lie on a grid, where models are often degenerate.
        context, problem = self._context, self._context.problem
        kind = self._rounds % 5
        start = self._starts.next() if kind == 1 else None
        if start is not None:
            return context.store.x(start)
        share = self._random.random(problem.n)
        x = (1 - share) * problem.lower + share * problem.upper
        if kind in (1, 3):
            return x
        best = context.store.x(context.evaluator.best)
        if kind == 2:  # the incumbent's integers, with the rest drawn anew
            return np.where(problem.integer, best, x)
        redrawn = ~problem.integer & (self._random.random(problem.n) < 0.3)
        return np.where(redrawn, x, best)

    @property
    def _is_blind(self) -> bool:
        """Whether fine differences have mostly led nowhere, and it is the coarse ones' turn."""
        solver = self._subproblems.solver
        return self._rounds % 2 == 0 and solver.stuck > solver.solves / 2

    @property
    def _relaxation_is_settled(self) -> bool:
        values = [self._context.store.f(point) for point in self._relaxed]
        agree = len(values) >= 2 and max(values) - min(values) <= 1e-4 * abs(values[0]) + 1e-9
        return bool(agree) and self._subproblems.tangents.problem_looks_convex

    def _relax(self, x: Floats) -> Floats:
        context, subproblems = self._context, self._subproblems
        point = subproblems.solver.minimise(x, context.problem.box, exact=False)
        subproblems.relaxed.append(point)
        if not context.store.violation(point):
            self._relaxed.append(point)
        return context.store.x(point)

    def _steer(self, point: int) -> Floats:
        """Solve (23) from a relaxed solution, within its cell, where φ has no convex kink."""
        context, problem = self._context, self._context.problem
        self._steered_at = context.merit.eps
        x = context.store.x(point)
        x = np.where(problem.integer & (np.abs(x - np.rint(x)) < 1e-9), np.rint(x), x)
        cell = (
            np.where(problem.integer, np.floor(x), problem.lower),
            np.where(problem.integer, np.ceil(x), problem.upper),
        )
        solver = self._subproblems.solver
        return context.store.x(solver.minimise(x, cell, exact=False, eps=context.merit.eps))
