"""Local searches that improve Step 1's point, and the scheduler that shares the budget."""

from expcore._penalised import PenalisedPartition
from expmip._exp._state import Context
from expmip._local import suits
from expmip._local._subproblems import Subproblems
from expmip._sampling._scheduler import Scheduler, Search
from expmip._sampling._searches._cma import CmaSearch
from expmip._sampling._searches._lattice import LatticeSearch
from expmip._sampling._searches._lines import AxisSearch
from expmip._sampling._searches._milp_moves import MilpMoves
from expmip._sampling._searches._priced_walk import PricedWalk
from expmip._sampling._searches._sqp import Sqp
from expmip._sampling._searches._starts import Starts
from expmip._sampling._searches._stencil import StencilSearch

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
