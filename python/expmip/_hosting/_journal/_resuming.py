"""Joins a journal to the caller of a run."""

from collections.abc import Callable

from expcore._evaluation._batch_caller import BatchCaller
from expmip._base._settings import Lists
from expmip._hosting._journal._file import Journal
from expmip._hosting._journal._identity import formulas_differ, header_of
from expmip._problem._problem import Problem


def resume(
    journal: Journal, problem: Problem, discrete: Lists | None, caller: BatchCaller
) -> Callable[[], None]:
    """Let the caller replay and extend the journal. Returns what must be done as the run ends."""
    records = journal.begin(header_of(problem, discrete), problem.sign)
    if formulas_differ(problem, records):
        journal.refuse("the model's formulas give other values")
    caller.preload(records)
    caller.record = journal.append

    def write_out() -> None:
        caller.flush_all()
        journal.sync()

    return write_out
