"""Local searches that improve Step 1's point."""

import math
from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from expcore._domain._polytope import Projector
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

_RANDOM_WEIGHT, _MOST_DRAWS = 4, 64  # the second for a turn


class Search(Protocol):
    """The first of a run may also have a `least_share` of the evaluations, and then a `turn`."""

    name: str

    @property
    def weight(self) -> float:
        """Its prior share, or 0 to sit out. It is read at every turn, so it may change."""

    def advance(self, effort: int) -> None:
        """Spend about `effort` evaluations, or none if there is nothing to do just now."""


Searches = Callable[[Problem, Evaluator, Merit, PenalisedPartition], list[Search]]


class RandomPoints:
    """While every point has failed, no other search has a start, and the partition is slow."""

    name = "random"

    def __init__(self, problem: Problem, evaluator: Evaluator) -> None:
        self._problem, self._evaluator = problem, evaluator
        self._turns = 0

    @property
    def weight(self) -> float:
        has_failed = self._evaluator.store.violation(self._evaluator.best) == math.inf
        return _RANDOM_WEIGHT * has_failed

    def advance(self, effort: int) -> None:
        problem, (lower, upper), self._turns = self._problem, self._evaluator.box, self._turns + 1
        random = np.random.default_rng([self._evaluator.seed, self._turns])
        shares, projector = (
            random.random((min(effort, _MOST_DRAWS), problem.n)),
            Projector(problem.polytope),
        )
        draws = ((1 - shares) * lower + shares * upper).clip(lower, upper)
        points = [projector.projected(x, lower, upper, whole=True) for x in draws]
        self._evaluator.ids([x for x in points if x is not None])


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
    if problem.own_rows:
        searches.append(RandomPoints(problem, evaluator))
    return searches
