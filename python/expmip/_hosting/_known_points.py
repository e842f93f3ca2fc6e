"""Lets a result count every known value, whether or not this run's search asked for it.

Such values come from a journal, or from workers that ran ahead of one that failed.
"""

import contextlib

import numpy as np

from expcore._evaluation._batch_caller import BatchCaller
from expcore._evaluation._caller import Stop
from expcore._evaluation._evaluator import Evaluator
from expmip._problem._space import Space


def adopt_known_points(caller: BatchCaller, space: Space, evaluator: Evaluator) -> None:
    """Call it once the search is over."""

    def adopt() -> None:
        points = space.coordinates(caller.unclaimed())
        points = points[(points == np.rint(points))[:, space.integer].all(axis=1)]
        if not len(points):
            return
        # The box of the run that found them may have been less tight, or have grown further.
        lower, upper = evaluator.box
        evaluator.set_box(
            np.minimum(lower, points.min(axis=0)), np.maximum(upper, points.max(axis=0))
        )
        with contextlib.suppress(Stop):  # they may reach f_target
            evaluator.ids(points)

    caller.recall(adopt)
