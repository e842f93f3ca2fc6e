"""Turns the relaxation's solutions into points for the evaluator, which keeps the incumbent."""

import math

import numpy as np

from expmip._abb._polishing import Polisher
from expmip._abb._relaxation._formulation import Formulation, Statement
from expmip._abb._statement import TraceCheck
from expmip._base._types import Floats
from expmip._exp._state import Context


class Candidates:
    def __init__(
        self, context: Context, statement: Statement, formulation: Formulation, polish: bool
    ) -> None:
        self._context, self._statement = context, statement
        self._stand_ins = formulation.stand_ins
        self._check = TraceCheck(context, statement)
        self.polisher = Polisher(context) if polish else None
        self._is_needed = formulation.is_needed
        self._verified = -1  # the incumbent at which the tapes were last checked
        self._relaxed: Floats | None = None  # the last solution that was not on the lattice
        self.gap = context.options.gap
        self.check_clock = context.evaluator.caller.check_clock

    @property
    def best_value(self) -> float:
        evaluator = self._context.evaluator
        if evaluator.best != self._verified:
            self._verified = evaluator.best
            self._check.verify(evaluator.best)
        return evaluator.best_value

    def consider(self, z: Floats, is_whole: bool, solves: int) -> None:
        """Looks for a better incumbent near z. `solves` measures the tree's effort so far."""
        x = self._rounded(z)
        if self._looks_better(x):
            self._evaluate(x)
        if not is_whole:
            self._relaxed = z
        if self.polisher and self.polisher.is_due(is_whole, solves):
            self.polisher.search(self._in_box(x if is_whole else z[: len(x)]), is_whole, solves)

    def offer_relaxed(self) -> None:
        """Lets the last fractional solution compete for x in (44), if it lies in C."""
        z, self._relaxed = self._relaxed, None
        if z is not None and self._context.evaluator.relax:
            x = self._completed(z[: self._context.problem.n].copy())
            if self._looks_better(x):
                self._evaluate(x)

    def settle(self, z: Floats) -> bool:
        """Evaluates z. Returns whether that shows that its point holds nothing better."""
        store, x = self._context.store, self._rounded(z)
        if not self._context.problem.meets_linear_rows(x):
            return True
        point = self._evaluate(x)
        is_moved = self._context.problem.discrete.values(store.x(point)) != x
        if is_moved[self._is_needed].any():
            return False
        if not self._stand_ins or not np.isfinite(store.values(point)).all():
            self._context.judge.suspect(point)  # propagation has not ruled it out
            return True
        # A stand-in's row may be missed by a rounding error, which says nothing of the point.
        return store.is_feasible(point) and not is_moved.any()

    def _rounded(self, z: Floats) -> Floats:
        statement = self._statement
        x = z[: len(statement.lb)].clip(statement.lb, statement.ub)
        for j, values in statement.lists.items():
            x[j] = values[np.abs(values - x[j]).argmin()]
        return self._completed(np.where(statement.integral, np.rint(x), x) + 0.0)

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
        context = self._context
        return context.problem.meets_linear_rows(x) and context.judge.admits(
            statement.nonlinear[0](x)
        )

    def _evaluate(self, x: Floats) -> int:
        return self._context.evaluator.id(self._in_box(x))

    def _in_box(self, x: Floats) -> Floats:
        """x as the evaluator holds it, after any invented box has grown to take it in."""
        problem = self._context.problem
        x = problem.discrete.indices(x)
        if problem.invented.cover(x.clip(-1e100, 1e100)):
            problem.lower, problem.upper = problem.invented.box()
            self._context.evaluator.set_box(*problem.box)
        return x.clip(*problem.box)
