"""Where a local search begins: x0, and then the partition's best distinct basins."""

import numpy as np
from scipy.spatial.distance import cdist

from expcore._evaluation._evaluator import Evaluator, Merit
from expcore._partitioning._penalised_partition import PenalisedPartition
from expmip._base._types import Floats
from expmip._problem._problem import Problem

LEADERS_PER_CLASS = 4  # of each size of rectangle, as the very best has often been used already
# Choosing a start takes the distance from each candidate to each remembered point.
_MOST_CANDIDATES, _MOST_REMEMBERED = 64, 128
_DISTANT = 0.5  # of the largest squared distance; less favours a low value, more a new basin


class Starts:
    """One search's supply of starts. It remembers where that search has been."""

    def __init__(
        self, problem: Problem, evaluator: Evaluator, merit: Merit, partition: PenalisedPartition
    ) -> None:
        self._problem, self._evaluator, self._merit = problem, evaluator, merit
        self._partition = partition
        self._used: set[int] = set()
        self._visited = np.empty((0, problem.n))

    def next(self) -> int | None:
        """The id of a start, or None until the partition has a new one.

        The first is x0 or the centre. Each later one is the best of the partition's leading
        samples, among those far from all that was visited.
        """
        start = self._best_distant() if self._used else self._first()
        if start is not None:
            self.visit(start)
            self._evaluator.caller.check_clock()
        return start

    def visit(self, point: int) -> None:
        """Keep later starts away from this point, such as the end of a search."""
        if point not in self._used:
            self._used.add(point)
            latest = self._in_unit_box(self._evaluator.store.x([point]))
            self._visited = np.concatenate([self._visited[1 - _MOST_REMEMBERED :], latest])

    def _first(self) -> int:
        return self._evaluator.id(self._problem.first_point)

    def _best_distant(self) -> int | None:
        merit = self._merit
        leaders = dict.fromkeys(self._partition.leaders(LEADERS_PER_CLASS).tolist())
        # The largest rectangles come first, and the small ones all lie in one basin.
        ids = [point for point in leaders if point not in self._used][:_MOST_CANDIDATES]
        ids = [point for point in ids if merit.at(point) < np.inf]
        if not ids:
            return None
        candidates = self._in_unit_box(self._evaluator.store.x(ids))
        distances = cdist(candidates, self._visited, "sqeuclidean").min(axis=1)
        distant = np.flatnonzero(distances >= _DISTANT * distances.max())
        return min((ids[k] for k in distant), key=merit.at)

    def _in_unit_box(self, x: Floats) -> Floats:
        lower, upper = self._problem.box
        half_width = 0.5 * upper - 0.5 * lower
        return (0.5 * x - 0.5 * lower) / np.where(half_width > 0, half_width, 1)
