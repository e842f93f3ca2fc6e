"""Values of the user's functions that exist before a run knows how long each constraint is."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from expcore._functions._function import Function, PythonFunction, is_excused, real_values
from expmip._base._types import Floats
from expmip._problem._problem import Problem


class Result(NamedTuple):
    x: Floats  # in values
    outputs: list[Floats]  # of each function, where one NaN stands for any number of them


def failure() -> Floats:
    return np.full(1, np.nan)


def output_of(function: Function, x: Floats) -> Floats | None:
    """A function's values, however many they are; None if it raised and was excused."""
    if not isinstance(function, PythonFunction) or function.reader:
        output = function.values(x[None])[0]
        return None if output.size and is_excused(output[0]) else output
    try:
        return real_values(function.fun(x.copy(), *function.args), function.label).copy()
    except BaseException as error:
        if function.excuse and function.excuse(x, error):
            return None
        raise


def learnt_lengths(lengths: Sequence[int | None], results: Sequence[Result]) -> list[int | None]:
    """The length of each nonlinear constraint, if it was known or a result tells it."""
    learnt = list(lengths)
    for _, outputs in results:
        for k, output in enumerate(outputs[1:]):
            if learnt[k] is None and not (output.size == 1 and math.isnan(output[0])):
                learnt[k] = output.size
        if None not in learnt:
            break
    return learnt


def as_records(problem: Problem, results: Sequence[Result]) -> Floats:
    """A row for each, as in a journal: x, f, any gradient and the user's nonlinear rows."""
    records = np.empty((len(results), problem.n + 1 + problem.slopes + problem.own_rows))
    for record, (x, (objective, *outputs)) in zip(records, results, strict=True):
        # An earlier result may have come with a gradient where this run has none, or without.
        objective = np.r_[objective, np.full(problem.slopes, np.nan)][: 1 + problem.slopes]
        parts = zip(outputs, problem.constraint_labels, problem.constraint_lengths, strict=True)
        record[:] = np.concatenate([x, objective, *(real_values(*part) for part in parts)])
    return records
