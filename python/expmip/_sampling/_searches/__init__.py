"""Local searches that improve Step 1's point. Each is one file behind the protocol `Search`."""

from collections.abc import Callable

from expcore._evaluation._evaluator import Evaluator, Merit
from expcore._partitioning._penalised_partition import PenalisedPartition
from expmip._local._solver import fits_dense_solver
from expmip._local._subproblems import Subproblems
from expmip._problem._problem import Problem
from expmip._sampling._scheduler import Search
from expmip._sampling._searches._cma import CmaSearch
from expmip._sampling._searches._lattice import LatticeSearch
from expmip._sampling._searches._lines import AxisSearch
from expmip._sampling._searches._milp_moves import MilpMoves
from expmip._sampling._searches._priced_walk import PricedWalk
from expmip._sampling._searches._sqp import Sqp
from expmip._sampling._searches._starts import Starts
from expmip._sampling._searches._stencil import StencilSearch

Searches = Callable[[Problem, Evaluator, Merit, PenalisedPartition], list[Search]]


def local_searches(
    problem: Problem, evaluator: Evaluator, merit: Merit, partition: PenalisedPartition
) -> list[Search]:
    """The searches that suit the problem, in the order of their first turns."""

    def starts() -> Starts:
        return Starts(problem, evaluator, merit, partition)

    searches: list[Search] = []
    has_integers = (problem.free & problem.integer).any()
    subproblems = Subproblems(problem, evaluator, merit) if fits_dense_solver(problem) else None
    if subproblems and (evaluator.relax or (problem.free & ~problem.integer).any()):
        searches.append(Sqp(problem, evaluator, merit, subproblems, starts()))
    if subproblems and has_integers and problem.has_rows:
        searches.append(MilpMoves(problem, evaluator, subproblems))
    if has_integers and problem.has_rows:
        searches.append(PricedWalk(problem, evaluator, subproblems))
    elif has_integers:
        searches.append(LatticeSearch(problem, evaluator))
    if problem.free.any() and not problem.has_rows:
        # The first turn goes to SQP only if it may move the integers too.
        searches.insert(int(evaluator.relax), StencilSearch(problem, evaluator))
        searches += [AxisSearch(evaluator), CmaSearch(problem, evaluator, starts())]
    return searches
