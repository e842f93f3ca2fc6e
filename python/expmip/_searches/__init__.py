"""Local searches that improve Step 1's point, and the scheduler that shares the budget."""

from expcore._partitioning._penalised_partition import PenalisedPartition

from .._context import Context
from .._nlp import suits
from ._cma import CmaSearch
from ._lattice import LatticeSearch
from ._lines import AxisSearch
from ._milp_moves import MilpMoves
from ._priced_walk import PricedWalk
from ._scheduler import Scheduler, Search
from ._sqp import Sqp
from ._starts import Starts
from ._stencil import StencilSearch
from ._subproblems import Subproblems

__all__ = ["Scheduler", "Search", "Starts", "local_searches"]


def local_searches(context: Context, partition: PenalisedPartition) -> list[Search]:
    """The searches that suit the problem."""
    searches: list[Search] = []
    problem = context.problem
    has_integers = (problem.free & problem.integer).any()
    subproblems = Subproblems(context) if suits(problem) else None
    if subproblems and (context.evaluator.relax or (problem.free & ~problem.integer).any()):
        searches.append(Sqp(context, subproblems, Starts(context, partition)))
    if subproblems and has_integers and problem.has_rows:
        searches.append(MilpMoves(context, subproblems))
    if has_integers:
        searches.append(
            PricedWalk(context, subproblems) if problem.has_rows else LatticeSearch(context)
        )
    if problem.free.any() and not problem.has_rows:
        # The first turn goes to SQP only if it may move the integers too.
        searches.insert(int(context.evaluator.relax), StencilSearch(context))
        searches += [AxisSearch(context), CmaSearch(context, Starts(context, partition))]
    return [search for search in searches if search.name not in context.options._without]
