"""What the driver and Step 1 of one run share. A search is handed only the parts that it uses."""

from dataclasses import dataclass, replace

from expcore._domain._polytope import InventedBox
from expcore._evaluation._evaluator import Evaluator, Merit
from expmip._base._options import Options
from expmip._base._types import Floats
from expmip._exp._judge import Judge
from expmip._exp._runaway import Runaway
from expmip._problem._problem import Problem


class GrowingBox:
    """The one place that changes the box during a search. The evaluator's box follows."""

    def __init__(self, problem: Problem, evaluator: Evaluator) -> None:
        self.problem, self._evaluator = problem, evaluator

    def cover(self, x: Floats) -> bool:
        """Grow until x is far from every invented bound. Return whether anything grew."""
        return self._become(self.problem.invented.covering(x))

    def widen(self) -> bool:
        """Grow every invented side. Return whether anything grew."""
        return self._become(self.problem.invented.widened())

    def _become(self, invented: InventedBox) -> bool:
        if invented is self.problem.invented:
            return False
        self.problem = replace(self.problem, invented=invented)
        self._evaluator.set_box(*invented.box)
        return True


@dataclass(frozen=True)
class RunState:
    box: GrowingBox
    options: Options
    evaluator: Evaluator
    merit: Merit
    judge: Judge
    runaway: Runaway

    @classmethod
    def start(cls, problem: Problem, options: Options, evaluator: Evaluator) -> "RunState":
        merit = Merit(evaluator, options.eps0)
        judge = Judge(problem, evaluator, options.feasibility_tol)
        runaway = Runaway(problem, evaluator, judge)
        return cls(GrowingBox(problem, evaluator), options, evaluator, merit, judge, runaway)

    @property
    def problem(self) -> Problem:
        """With the box as it is now."""
        return self.box.problem
