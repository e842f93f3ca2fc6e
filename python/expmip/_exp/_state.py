"""What the driver, Step 1 and the searches of one run share."""

from dataclasses import dataclass, field

import numpy as np

from expcore._evaluator import Evaluator
from expcore._merit import Merit
from expcore._projector import Projector
from expcore._store import Store
from expmip._base._options import Options
from expmip._exp._judge import Judge
from expmip._problem._problem import Problem


@dataclass
class Context:
    problem: Problem
    options: Options
    evaluator: Evaluator
    merit: Merit
    notes: list[str] = field(default_factory=list)  # sentences for the result's message
    store: Store = field(init=False)
    projector: Projector = field(init=False)
    judge: Judge = field(init=False)

    def __post_init__(self) -> None:
        self.store = self.evaluator.store
        self.projector = Projector(self.problem.polytope)
        self.judge = Judge(self.problem, self.evaluator, self.options.feasibility_tol)
        self._errstate = np.geterr()

    def user_errstate(self) -> np.errstate:
        """NumPy's error handling as the user had it, for calls from code that silences it."""
        return np.errstate(**self._errstate)

    @property
    def seconds_left(self) -> float:
        return self.evaluator.caller.seconds_left
