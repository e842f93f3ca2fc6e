"""Solves for the continuous variables with the integers fixed, and remembers the outcome."""

import numpy as np

from expmip._base._types import Floats
from expmip._exp._state import Context
from expmip._local import LocalSolver
from expmip._local._rounding import fixed_box
from expmip._local._tangents import Tangents

_UNHURRIED = 20_000


class Subproblems:
    """What the searches that use derivatives share."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.solver = LocalSolver(context)
        self.tangents = Tangents(context, self.solver)
        self._tried: dict[bytes, Floats] = {}
        self.solutions: dict[int, Floats] = {}  # the multipliers at each point where one ended
        self.fresh: list[int] = []  # points of the lattice that no MILP has moved from yet
        self.relaxed: list[int] = []  # solutions of the relaxation whose tangents are not taken

    @property
    def assignments(self) -> Floats:
        """The values of the integers in each solve so far."""
        return np.array(list(self._tried.values())).reshape(-1, self._context.problem.integer.sum())

    def rest_until(self, fruitless: int) -> int:
        """The evaluation count until which a search rests after so many turns with no gain.

        These searches run in Python, so in a long run they must leave the field to the others.
        With bounds alone, the compiled ones can do all that they do.
        """
        done = self._context.evaluator.nfev
        if self._context.problem.has_rows:
            return done + fruitless // 2 + max(done - _UNHURRIED, 0) * fruitless // 200
        return done + int(done * min(3, 0.1 * fruitless * fruitless))

    def is_new(self, z: Floats) -> bool:
        return (z[self._context.problem.integer] + 0.0).tobytes() not in self._tried

    def solve(self, z: Floats, beat: float = np.inf) -> int | None:
        """The id of a local minimiser with z's integers; None if the linear rows exclude them."""
        assignment = z[self._context.problem.integer] + 0.0
        self._tried[assignment.tobytes()] = assignment
        box = fixed_box(self._context, z)
        if box is None:
            return None
        point = self.solver.minimise(np.clip(z, *box), box, beat=beat)
        self.solutions.setdefault(point, self.solver.multipliers)
        return point
