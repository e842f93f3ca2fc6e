"""Joins a journal to the caller of a run."""

from collections.abc import Callable

import numpy as np

from expcore._evaluation._batch_caller import BatchCaller
from expmip._base._settings import Lists
from expmip._base._types import Floats
from expmip._hosting._journal._file import Journal
from expmip._hosting._journal._identity import formulas_differ, header_of
from expmip._problem._problem import Problem


def resume(
    journal: Journal, problem: Problem, discrete: Lists | None, caller: BatchCaller, scouted: Floats
) -> tuple[Floats, Callable[[], None]]:
    """Let the caller replay and extend the journal, which gets the records that were `scouted`.

    Returns those of the run that began it, and what must be done as this one ends.
    """
    count = journal.scouted
    records = journal.begin(header_of(problem, discrete, len(scouted)), problem.sign)
    if formulas_differ(problem, records):
        journal.refuse("the model's formulas give other values")
    problem.space.coordinates(records[:, : problem.n])  # so that a logarithm gives each again
    caller.preload(records)
    caller.record = journal.append
    journal.append(scouted.tobytes())

    def write_out() -> None:
        caller.flush_all()
        journal.sync()

    return np.concatenate([records[:count], scouted]), write_out
