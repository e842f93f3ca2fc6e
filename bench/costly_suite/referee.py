"""Counts and judges the points of one run."""

import ctypes
import math
import multiprocessing
import time

import numpy as np
from harness import Stop

from .problem import Point, Problem

POINTS = 300
# For each point of the budget. One may go to asking for the objective and the rows apart.
# A solver that repeats itself more than this has nothing new to offer.
MOST_REPEATS = 4


class Tally(ctypes.Structure):
    _fields_ = (
        ("points", ctypes.c_long),  # distinct points evaluated
        ("repeats", ctypes.c_long),
        ("seconds", ctypes.c_double),  # of CPU time spent on evaluating and judging
    )


class Referee:
    """Raises Stop at the budget, or once a feasible point reaches `goal`.

    Its counts live in shared memory, so that they outlast a peer's child process.
    """

    def __init__(self, problem: Problem, budget: int, goal: float = -math.inf) -> None:
        self.problem, self.budget = problem, budget
        self.tally = multiprocessing.RawValue(Tally)
        self._values = multiprocessing.RawArray(ctypes.c_double, [math.inf] * budget)
        self._goal = goal
        self._seen: dict[tuple, tuple[float, np.ndarray]] = {}

    def __call__(self, point: Point) -> tuple[float, np.ndarray]:
        key, tally = tuple(point.values() if isinstance(point, dict) else point), self.tally
        if key in self._seen:
            tally.repeats += 1
        elif tally.points < self.budget:
            self._seen[key] = self._judge(point)
        if tally.points == self.budget or tally.repeats > MOST_REPEATS * self.budget:
            raise Stop
        value, rows = self._seen[key]
        return value, rows.copy()

    def _judge(self, point: Point) -> tuple[float, np.ndarray]:
        start = time.process_time()
        if not self.problem.contains(point):
            raise RuntimeError(f"{point} is outside the box or off the lattice")
        value, rows = self.problem.evaluate(point)
        feasible = self.problem.is_feasible(point, value, rows)
        self._values[self.tally.points] = value if feasible else math.inf
        self.tally.points += 1
        self.tally.seconds += time.process_time() - start
        if feasible and value <= self._goal:
            raise Stop
        return value, rows

    def trace(self) -> list[tuple[int, float]]:
        """The number and the value of each feasible point that was the best so far."""
        best = np.minimum.accumulate([math.inf, *self._values])
        falls = 1 + np.flatnonzero(best[1:] < best[:-1])
        return [(i, float(f"{best[i]:.12g}")) for i in falls.tolist()]
