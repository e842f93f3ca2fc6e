"""Local searches that improve Step 1's point."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from expcore._evaluation._evaluator import Evaluator, Merit
from expcore._partitioning._penalised_partition import PenalisedPartition
from expcore._search._cma import Cma
from expcore._search._lattice._lattice import LatticeSearch, PricedWalk
from expcore._search._search import Starts
from expcore._search._searches import (
    ChoiceMoves,
    LineSearch,
    MilpMoves,
    Multistart,
    Stencil,
)
from expmip._exp._driver import EPS_FLOOR
from expmip._local._solver import local_solver
from expmip._problem._problem import Problem
from expmip._sampling._master import master_by_highs


class Search(Protocol):
    """The first of a run may also have a `least_share` of the evaluations, and then a `turn`."""

    name: str

    @property
    def weight(self) -> float:
        """Its prior share, or 0 to sit out. It is read at every turn, so it may change."""

    def advance(self, effort: int) -> None:
        """Spend about `effort` evaluations, or none if there is nothing to do just now."""


Searches = Callable[[Problem, Evaluator, Merit, PenalisedPartition], list[Search]]


def local_searches(
    problem: Problem, evaluator: Evaluator, merit: Merit, partition: PenalisedPartition
) -> list[Search]:
    """The searches that suit the problem, in the order of their first turns."""
    starts = partial(Starts, merit, partition)
    searches: list[Search] = []
    free, has_rows = problem.sliding, problem.has_rows
    has_integers, has_continuous = (free & problem.integer).any(), (free & ~problem.integer).any()
    solver = local_solver(problem, evaluator, merit)
    if solver and (evaluator.relax or has_continuous):
        searches.append(Multistart(solver, starts(), EPS_FLOOR))
    if solver and has_integers and has_rows:
        by_highs = partial(master_by_highs, problem.integer, evaluator.caller)
        searches.append(MilpMoves(solver, by_highs))
    if has_integers:
        searches.append(PricedWalk(evaluator, solver) if has_rows else LatticeSearch(evaluator))
    if (has_integers or has_continuous) and not has_rows:
        # The first turn goes to SQP only if it may move the integers too.
        searches.insert(int(evaluator.relax), Stencil(evaluator))
        searches += [LineSearch(evaluator), Cma(evaluator, starts())]
    if np.count_nonzero(problem.space.unordered):
        searches.insert(1, ChoiceMoves(evaluator, solver))
    return searches
