"""Lets a result count every known value, whether or not this run's search asked for it.

Such values come from the user, from a journal, or from workers that ran ahead of one that failed.
"""

import contextlib

import numpy as np

from expcore._evaluation._batch_caller import BatchCaller
from expcore._evaluation._caller import Stop
from expcore._evaluation._evaluator import Evaluator
from expmip._base._types import Floats
from expmip._problem._problem import Problem
from expmip._problem._space import Space


def adopt_records(problem: Problem, evaluator: Evaluator, records: Floats, called: bool) -> int:
    """Hand the search those of these results that it could have asked for.

    Returns how many it could not for being fractions. The others break a linear constraint.
    """
    if not len(records):
        return 0
    given, values = records[:, : problem.n], records[:, problem.n :]
    points, (lower, upper) = problem.space.coordinates(given) + 0.0, evaluator.box
    is_usable = ((lower <= points) & (points <= upper)).all(axis=1)
    is_usable &= problem.space.obeys_switches(given)
    is_whole = (points == np.rint(points))[:, problem.integer].all(axis=1)
    if problem.space.lists:  # what lies between two listed values may not come back exactly
        is_whole &= (problem.space.values(points) == given)[:, list(problem.space.lists)].all(
            axis=1
        )
    if problem.user_set is not None:
        is_whole &= [(problem.user_set.nearest_to(x) == x).all() for x in points]
    is_unfit = ~is_whole & (not called and (bool(problem.space.lists) or not evaluator.relax))
    is_usable &= ~is_unfit
    bent = [function.values(given) for function in problem.functions[problem.own_functions :]]
    evaluator.adopt(points[is_usable], np.hstack([values, *bent])[is_usable], called)
    return int(is_unfit.sum())


def adopt_known_points(caller: BatchCaller, space: Space, evaluator: Evaluator) -> None:
    """Call it once the search is over."""

    def adopt() -> None:
        given = caller.unclaimed()[:, : space.n]
        points = space.coordinates(given[space.obeys_switches(given)])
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
