"""Where a local search begins: x0, and then the partition's best distinct basins."""

import numpy as np
from scipy.spatial.distance import cdist

from expcore._penalised import PenalisedPartition
from expmip._base._types import Floats
from expmip._exp._state import Context

_LEADERS_PER_CLASS = 4
_MOST_CANDIDATES = 64
_MOST_REMEMBERED = 128


class Starts:
    """One search's supply of starts. It remembers where that search has been."""

    def __init__(self, context: Context, partition: PenalisedPartition) -> None:
        self._context, self._partition = context, partition
        self._used: set[int] = set()
        self._visited = np.empty((0, context.problem.n))

    def next(self) -> int | None:
        """The id of a start, or None until the partition has a new one.

        The first is x0 or the centre. Each later one is the best of the partition's leading
        samples, among those far from all that was visited.
        """
        context = self._context
        start = self._best_distant() if self._used else self._first()
        if start is not None:
            self.visit(start)
            context.evaluator.caller.check_clock()
        return start

    def visit(self, point: int) -> None:
        """Keep later starts away from this point, such as the end of a search."""
        if point not in self._used:
            self._used.add(point)
            latest = self._in_unit_box(self._context.store.x([point]))
            self._visited = np.concatenate([self._visited[1 - _MOST_REMEMBERED :], latest])

    def _first(self) -> int:
        return self._context.evaluator.id(self._context.problem.first_point)

    def _best_distant(self) -> int | None:
        merit = self._context.merit
        leaders = dict.fromkeys(self._partition.leaders(_LEADERS_PER_CLASS).tolist())
        # The largest rectangles come first, and the small ones all lie in one basin.
        ids = [point for point in leaders if point not in self._used][:_MOST_CANDIDATES]
        ids = [point for point in ids if merit.at(point) < np.inf]
        if not ids:
            return None
        candidates = self._in_unit_box(self._context.store.x(ids))
        distances = cdist(candidates, self._visited, "sqeuclidean").min(axis=1)
        distant = np.flatnonzero(distances >= 0.5 * distances.max())
        return min((ids[k] for k in distant), key=merit.at)

    def _in_unit_box(self, x: Floats) -> Floats:
        lower, upper = self._context.problem.box
        half_width = 0.5 * upper - 0.5 * lower
        return (0.5 * x - 0.5 * lower) / np.where(half_width > 0, half_width, 1)
