"""Gives the tree good points from the penalty path, where constraints are few.

The path works on the formulas, with an evaluator of its own, so it spends none of the budget.
"""

from functools import cached_property

from expcore._domain._target import Lattice
from expcore._evaluation._caller import Caller
from expcore._evaluation._evaluator import Evaluator
from expcore._path._path import PenaltyPath
from expmip._abb._candidates import Candidates
from expmip._abb._statement import TracedStatement
from expmip._base._limits import MOST_PATH_ROWS, NO_BUDGET
from expmip._exp._state import RunState

# It has a turn once the tree has done this much work on LPs, and whenever that has doubled.
_FIRST_WORK, _EVALUATIONS = 5e7, 1000


class FormulaPath:
    def __init__(self, state: RunState, statement: TracedStatement, candidates: Candidates) -> None:
        self._state, self._candidates, problem = state, candidates, state.problem
        self._tapes = statement.objective, statement.nonlinear[0]
        rows, integers = state.evaluator.m, (problem.integer & problem.free).sum()
        suits = 2 * (rows + len(problem.linear)) < integers and rows <= MOST_PATH_ROWS
        self._turn = _FIRST_WORK if suits and not problem.space.lists else float("inf")

    def follow(self, work: int) -> None:
        if work < self._turn:
            return
        self._turn, (evaluator, path) = 2 * work, self._parts
        path.advance(_EVALUATIONS)
        self._candidates.offer(evaluator.store.x(evaluator.best))

    @cached_property
    def _parts(self) -> tuple[Evaluator, PenaltyPath]:
        problem, options, own = self._state.problem, self._state.options, self._state.evaluator
        caller = Caller(self._tapes, NO_BUDGET, own.caller.seconds_left)
        sides, lattice = (problem.row_lower, problem.row_upper), Lattice(problem.integer)
        evaluator = Evaluator(
            caller,
            lattice,
            problem.polytope,
            own.box,
            sides,
            own.row_scales[0],
            True,
            seed=own.seed,
        )
        evaluator.id(own.store.x(own.best))
        return evaluator, PenaltyPath(evaluator, self._tapes, options.eps0, options.alpha, False)
