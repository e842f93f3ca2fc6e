"""Solves for the continuous variables with the integers fixed, and remembers the outcome."""

import numpy as np

from expcore._evaluation._evaluator import Evaluator, Merit
from expmip._base._types import Floats
from expmip._local._derivatives import FINE_STEP
from expmip._local._rounding import RowRounding
from expmip._local._solver import LocalSolver
from expmip._local._tangents import Tangents
from expmip._problem._problem import Problem

_LEAST_GAIN = 1e-9  # of f; less is the same minimum, polished once more
# With rows, these searches are the strongest, and hardly rest in a run's first evaluations.
# Past so many, a fruitless turn adds one evaluation of rest for each `_REST_DIVISOR` made since.
_UNHURRIED, _REST_DIVISOR = 20_000, 200
# With bounds alone, a rest is this share of the run times the square of the fruitless turns. It
# has a limit, in lengths of the run, so that they do come back.
_REST_SHARE, _LONGEST_REST = 0.1, 3


def has_gained(before: float, after: float) -> bool:
    return after < before - _LEAST_GAIN * abs(after)


class Subproblems:
    """What the searches that use derivatives share."""

    def __init__(self, problem: Problem, evaluator: Evaluator, merit: Merit) -> None:
        self._problem, self._evaluator = problem, evaluator
        self.solver = LocalSolver(problem, evaluator, merit)
        self.tangents = Tangents(self.solver)
        self.rounding = RowRounding(problem, evaluator)
        self._tried: dict[bytes, Floats] = {}
        self._solutions: dict[int, Floats] = {}  # the multipliers at each point where one ended
        self._fresh: list[int] = []  # points of the lattice that no MILP has moved from yet
        self._relaxed: list[int] = []  # solutions of the relaxation whose tangents are not taken

    @property
    def assignments(self) -> Floats:
        """The values of the integers in each solve so far."""
        return np.array(list(self._tried.values())).reshape(-1, self._problem.integer.sum())

    def rest_until(self, fruitless: int) -> int:
        """The evaluation count until which a search rests after so many turns with no gain.

        These searches run in Python, so in a long run they must leave the field to the others.
        With bounds alone, the compiled ones can do all that they do.
        """
        done = self._evaluator.nfev
        if self._problem.has_rows:
            return done + fruitless // 2 + max(done - _UNHURRIED, 0) * fruitless // _REST_DIVISOR
        return done + int(done * min(_LONGEST_REST, _REST_SHARE * fruitless * fruitless))

    def is_new(self, z: Floats) -> bool:
        return (z[self._problem.integer] + 0.0).tobytes() not in self._tried

    def solve(self, z: Floats, cutoff: float = np.inf, step: float = FINE_STEP) -> int | None:
        """The id of a local minimiser with z's integers; None if the linear rows exclude them."""
        assignment = z[self._problem.integer] + 0.0
        self._tried[assignment.tobytes()] = assignment
        box = self.rounding.fixed_box(z)
        if box is None:
            return None
        point = self.solver.minimise(np.clip(z, *box), box, cutoff=cutoff, step=step)
        self._solutions.setdefault(point, self.solver.multipliers)
        return point

    def is_solution(self, point: int) -> bool:
        return point in self._solutions

    def multipliers_at(self, point: int) -> Floats:
        """Those with which a solve ended there, or else the latest."""
        return self._solutions.get(point, self.solver.multipliers)

    def polish_incumbent(self) -> None:
        evaluator = self._evaluator
        self.solve(evaluator.store.x(evaluator.best))
        self._solutions.setdefault(evaluator.best, self.solver.multipliers)

    def relax(self, x: Floats, step: float) -> int:
        """The id of a rough local minimiser with the integers let go."""
        self._relaxed.append(self.solver.minimise(x, self._evaluator.box, exact=False, step=step))
        return self._relaxed[-1]

    def take_relaxed_tangents(self) -> None:
        while self._relaxed:
            self.tangents.add(self._relaxed.pop())

    def offer_centre(self, point: int) -> None:
        """Keep a solution for the integer moves to start from."""
        self._fresh.append(point)

    def next_centre(self) -> int | None:
        """The best of those, which is then forgotten."""
        store = self._evaluator.store
        self._fresh.sort(key=lambda point: (store.violation(point), store.f(point)))
        return self._fresh.pop(0) if self._fresh else None
