"""Values of the user's functions that exist before a run knows how long each constraint is."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from expcore._functions._function import Function, PythonFunction, real_values
from expmip._base._types import Floats
from expmip._problem._problem import Problem


class Result(NamedTuple):
    x: Floats  # in values
    outputs: list[Floats]  # of each function, where one NaN stands for any number of them


def failure() -> Floats:
    return np.full(1, np.nan)


def output_of(function: Function, x: Floats) -> Floats | None:
    """A function's values, however many they are; None if it raised and was excused."""
    if not isinstance(function, PythonFunction):
        return function.values(x[None])[0]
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
    """A row for each, as in a journal: x, f and the user's nonlinear rows."""
    records = np.empty((len(results), problem.n + 1 + problem.own_rows))
    labels, lengths = (
        ["the objective", *problem.constraint_labels],
        [1, *problem.constraint_lengths],
    )
    for record, (x, outputs) in zip(records, results, strict=True):
        parts = zip(outputs, labels, lengths, strict=True)
        record[:] = np.concatenate([x, *(real_values(*part) for part in parts)])
    return records
